"""A task as a `Problem`: one residual with any linear model, on any array library."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm import varying
from jaxlm.control import select
from jaxlm.core import iteration
from jaxlm.core.bounds import Box
from jaxlm.core.checks import ProbedRows
from jaxlm.core.constraints import Constraints, Linearized
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State, Watch
from jaxlm.core.minimize import Minimum, Problem, minimize
from jaxlm.core.rows import Rows
from jaxlm.core.status import Status, first_status
from jaxlm.linear.covariance import Information, invert
from jaxlm.linear.factorizations import rounding_level
from jaxlm.linear.pivoted import PivotedQR
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, norm, on_host, probing
from jaxlm.problems import conditions, evaluators, policies, sparse
from jaxlm.problems.differences import is_floor_of_bowl
from jaxlm.problems.on_host import plain_calls
from jaxlm.problems.summary import information_at, summarize
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import stop_gradient_unless, tree_like


class DenseProblem(Problem):
    """For a task that has been prepared."""

    def __init__(self, task: Task, watch: Watch[Evaluation] | None = None) -> None:
        self.task, self.watch = task, watch
        self.start, self.box, self.constraints = task.start, task.box, task.constraints
        self.rows = self._rows()
        self.max_iterations, self.fallback = task.options.max_iterations, task.options.fallback

    @property
    def tolerance(self) -> float:
        return policies.tolerance(self.task)

    @property
    def jacobian_error(self) -> float:
        calls = plain_calls(self.task.objective)
        return 0.0 if calls is None else calls.least_tolerance

    def method(self, rows: ProbedRows) -> Method[Evaluation]:
        return policies.method(self.task)

    def evaluator(self, rows: ProbedRows) -> Evaluate:
        return policies.evaluator(self.task, cast(Rows, rows))

    def input_status(self) -> Array:
        return self.task.input_status()

    def accurate_step(self, rows: ProbedRows) -> Callable[[Evaluation], Array] | None:
        name = policies.linear_solver(self.task)
        is_matrix_free = name == "cg" and not on_host(self.start.coordinates)
        step = partial(evaluators.accurate_step, cast(Rows, rows), is_matrix_free)
        return None if name in ("qr", "sparse") else step

    def offset(self, state: State[Evaluation]) -> Array:
        return sparse.offset_of(state)

    def estimated_offset(self, state: State[Evaluation]) -> Array:
        return sparse.estimated_offset(state)

    def linearized_constraints(self, constraints: Constraints, x: Point) -> Linearized:
        if self.task.solver is None:
            return super().linearized_constraints(constraints, x)
        rows = constraints.rows
        return Linearized(*rows.linearize_sparse(x, self.box, True), rows.rounding(x))

    def is_minimum_along(self, rows: ProbedRows, x: Point, direction: Array) -> bool:
        if not self.task.objective.is_differenced:
            return False
        with probing():
            return is_floor_of_bowl(cast(Rows, rows), self.box or Box.unbounded(x), x, direction)

    def next_attempt(self, end: Minimum) -> Self | None:
        """Solve again if noise in an untraced function caused a stall, or hid a column."""
        if not self.task.objective.is_untraced or not self._may_be_noisy(end):
            return None
        with probing():
            return self if self._finds_noise(end.x) else None

    def first_norm(self) -> Array:
        """The norm of the residual where the solve began."""
        return norm(self.task.objective.residual(self.start))

    def _rows(self) -> ProbedRows:
        return self.task.objective if self.constraints else policies.rows_of(self.task)

    def _may_be_noisy(self, end: Minimum) -> bool:
        if end.status != int(Status.CONVERGED) or end.model is None:
            return int(end.status) in (Status.STALLED, Status.FLAT)
        idle, box = end.model.column_norms() == 0, self.box_around(end.x)
        return bool((idle if box is None else idle & ~box.fixed).any())

    def _finds_noise(self, end: Point) -> bool:
        calls = plain_calls(self.task.objective)
        return calls is not None and calls.finds_noise(self.task.objective, self.first_norm(), end)


def ending(task: Task, watch: Watch[Evaluation] | None = None) -> tuple[Minimum, Array | None]:
    """Where the solve ends, as plain arrays, and any triangular factor of J there."""
    end = minimize(DenseProblem(task, watch))
    # Under a loss or for counts, the iteration's weights are not those of the covariance.
    model = end.model if task.objective.is_plain else None
    factor = model.factor if isinstance(model, QR | PivotedQR) else None
    return end._replace(state=None), factor


def report(task: Task, end: Minimum, factor: Array | None = None) -> Outcome:
    """For a prepared task. `summary.finished` adds the function's values and the errors."""

    def information(free: Array) -> Information:
        if factor is None:
            return information_at(task, end.x, end.multipliers, free)
        return invert(factor, rounding_level(end.norm, task.rows), free)

    outcome = summarize(task, end, information)
    if not policies.has_sensitivity(task):
        return outcome
    inverse = conditions.dense_inverse(task, outcome, factor, end.on_kinks)
    return replace(outcome, sensitivity=inverse)


class SmoothSteps:
    """Steps that are differentiated as they ran, for `Options(derivative="unrolled")`.

    Reverse mode cannot pass a loop of unknown length, and a branch that is not taken still passes
    it NaN. So these steps have neither. Every point is tried on `constant`, the task without
    derivatives, and differentiated only where that was finite. Both tasks are prepared.
    """

    def __init__(self, task: Task) -> None:
        self.constant = lax.stop_gradient(task).prepare().with_finite_slopes()
        self.evaluate_constant = _smooth_evaluator(self.constant)
        is_finite = self.evaluate_constant(self.constant.start, None).is_finite()
        self.task = stop_gradient_unless(is_finite, task).prepare().with_finite_slopes()
        self._method = policies.method(self.task, smooth=True)
        self._evaluate = _smooth_evaluator(self.task)

    def first_state(self) -> State[Evaluation]:
        start, refusal = self.task.start, self.task.input_status()
        return iteration.evaluated_state(self._method, self._evaluate, start, refusal)

    def step(self, state: State[Evaluation]) -> State[Evaluation]:
        trial = iteration.propose(self._method, state)
        is_finite = self.evaluate_constant(*lax.stop_gradient((trial.x, state.current))).is_finite()
        reached = self._evaluate(select(is_finite, trial.x, state.current.x), state.current)
        # A trial that is not finite is replaced by one that is plainly worse, and so is rejected.
        norms = reached.norms._replace(residual=jnp.where(is_finite, 1, 2) * reached.norm)
        reached = replace(reached, norms=norms)
        return iteration.update(self._method, state, trial, reached, in_lockstep=True)


def _smooth_evaluator(task: Task) -> Evaluate:
    return iteration.traced_once(policies.evaluator(task, task.objective, smooth=True), task.start)


class _AfterTheSteps(DenseProblem):
    """A problem that takes no step, so that `minimize` only checks where the steps ended."""

    def __init__(self, steps: SmoothSteps, end: State[Evaluation]) -> None:
        super().__init__(steps.constant)
        # A sparse model names the evaluator that made it in its static part.
        like = jax.eval_shape(steps.evaluate_constant, end.current.x, None)
        current = tree_like(like, jax.tree.leaves(end.current))
        self._evaluate, self._end = steps.evaluate_constant, end._replace(current=current)

    def evaluator(self, rows: object) -> Evaluate:
        return self._evaluate

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        return self._end

    def pause(self, state: State[Evaluation]) -> Flag:
        return np.True_


def solve_unrolled(task: Task) -> Outcome:
    """`max_iterations` steps, of which those after the end change nothing."""
    steps = SmoothSteps(varying.like(task, task))
    advance = jax.checkpoint(lambda state, _: (varying.like(task, steps.step(state)), None))
    first = varying.like(task, steps.first_state())
    state, _ = lax.scan(advance, first, length=task.options.max_iterations)
    end = lax.stop_gradient(state)
    checked = minimize(_AfterTheSteps(steps, end))
    # A step off a saddle is not among those that are differentiated.
    has_left = checked.iterations > end.iterations
    checked = checked._replace(
        x=end.current.x,
        norm=end.current.norm,
        status=first_status((has_left, Status.STALLED), otherwise=checked.status),
        iterations=end.iterations,
        history=state.history,
    )
    outcome = report(steps.constant, checked)
    seen = conditions.observe(steps.task, outcome, state.current.x, None)
    return replace(seen, cost=jnp.where(end.current.is_finite(), seen.cost, outcome.cost))
