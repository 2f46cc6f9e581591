"""A task as a `Problem`: one residual with a dense or a matrix-free model, on any array library."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, cast

from jaxlm.core.bounds import Box
from jaxlm.core.checks import ProbedRows
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, Watch
from jaxlm.core.minimize import Minimum, Problem, minimize
from jaxlm.core.rows import Rows
from jaxlm.core.status import Status
from jaxlm.linear.covariance import Information, invert
from jaxlm.linear.factorizations import rounding_level
from jaxlm.linear.pivoted import PivotedQR
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, norm, on_host, probing
from jaxlm.problems import conditions, evaluators, policies
from jaxlm.problems.callbacks import is_floor_of_bowl
from jaxlm.problems.on_host import plain_calls
from jaxlm.problems.summary import information_at, summarize
from jaxlm.problems.task import Outcome, Task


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
        return None if name == "qr" else step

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


def solve(task: Task, watch: Watch[Evaluation] | None = None) -> Outcome:
    """Solve a prepared task. `summary.finished` adds the function's values and the errors."""
    return report(task, *ending(task, watch))


def ending(task: Task, watch: Watch[Evaluation] | None = None) -> tuple[Minimum, Array | None]:
    """Where the solve ends, as plain arrays, and any triangular factor of J there."""
    end = minimize(DenseProblem(task, watch))
    # Under a loss or for counts, the iteration's weights are not those of the covariance.
    model = end.model if task.objective.is_plain else None
    factor = model.factor if isinstance(model, QR | PivotedQR) else None
    return end._replace(state=None), factor


def report(task: Task, end: Minimum, factor: Array | None = None) -> Outcome:
    def information(free: Array) -> Information:
        if factor is None:
            return information_at(task, end.x, end.multipliers, free)
        return invert(factor, rounding_level(end.norm, task.rows), free)

    outcome = summarize(task, end, information)
    if not policies.has_sensitivity(task):
        return outcome
    inverse = conditions.dense_inverse(task, outcome, factor, end.on_kinks)
    return replace(outcome, sensitivity=inverse)
