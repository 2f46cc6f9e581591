"""The first pass of a batch: the one iteration, on the unrolled normal equations.

It certifies a fit only when the optimality test passes with clearly positive pivots. A fit that
stalls gets a second try with short steps. If that fails too and the data hold only noise, the fit
is FLAT. Any other is left for the second pass, which is the solver of a single fit.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp

from jaxlm.control import select
from jaxlm.core.damping import Nielsen, cautious_scale
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.retraction import Feasible
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.stopping import UntilOptimalOrIdle
from jaxlm.drivers import choose, compiled, hessian
from jaxlm.drivers.noise_only import holds_only_noise
from jaxlm.drivers.summary import summarize
from jaxlm.linear.covariance import Information, ScaledInverse
from jaxlm.linear.unrolled import Unrolled, scaled_inverse
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, count, epsilon, nonzero
from jaxlm.problem import evaluators
from jaxlm.problem.task import Outcome, Task

# The unrolled code grows with the cube of this, and its compile time with it.
MOST_PARAMETERS = 16
_BUDGET = 100
# A smaller fall of χ², in units of the noise's variance, is no progress.
_LEAST_GAIN = 0.05
# How near, in standard errors, is near enough in float32.
_STANDARD_ERRORS = 2e-3
# Starts in a batch are mostly good, so damping may vanish faster than Nielsen's third.
_FASTEST_DECAY = 0.1
# That of a second try, whose first step is about half of Gauss-Newton's.
_CAUTIOUS_DAMPING = 1.0


class Solve(NamedTuple):
    state: State[Evaluation]
    is_second_try: Array


class Ending(NamedTuple):
    """As much of the last state as a result needs."""

    x: Point
    model: Unrolled
    norm: Array
    status: Array
    iterations: Array
    was_regular: Array


def applies(task: Task) -> bool:
    options, objective = task.options, task.objective
    return (
        task.start.size <= min(MOST_PARAMETERS, task.rows)
        and task.constraints is None
        and objective.jacobian is None
        and objective.forward
        and not options.history
        and options.linear_solver is None
        and options.damping != "trust_region"
    )


def _tolerance(task: Task) -> float:
    """A point within tolerance t is within t·√rows standard errors of the optimum."""
    tolerance = choose.tolerance(task)
    if task.options.tolerance is not None or task.start.coordinates.dtype != jnp.float32:
        return tolerance
    return max(
        tolerance, min(_STANDARD_ERRORS / task.rows**0.5, epsilon(task.start.coordinates) ** 0.5)
    )


def _parts(task: Task, is_second_try: Array) -> tuple[Method[Evaluation], Evaluate]:
    options = task.options
    budget = min(_BUDGET, options.max_iterations)
    damping = jnp.where(is_second_try, _CAUTIOUS_DAMPING, choose.initial_damping(options))
    method: Method[Evaluation] = Method(
        Feasible(task.box, rounds=1),
        Nielsen(damping, _FASTEST_DECAY),
        UntilOptimalOrIdle(_tolerance(task), budget, _LEAST_GAIN / task.rows),
    )
    return method, partial(evaluators.unrolled, task.objective, task.box)


def prepare(task: Task) -> Task:
    # This pass has no finite differences to fall back on.
    return replace(task, objective=replace(task.objective, slope_at_zero=math.inf)).prepare()


def begin(task: Task, spent: Solve | None = None) -> Solve:
    """As much of a `spent` solve is kept as the first step will not read."""
    no = jnp.array(False)
    if spent is not None:
        return Solve(compiled.restarted(spent.state, task.start), no)
    return Solve(compiled.begin(*_parts(task, no), task.start, jnp.int32(Status.RUNNING)), no)


def advance(task: Task, solve: Solve) -> Solve:
    method, evaluate = _parts(task, solve.is_second_try)
    state = compiled.step(method, solve.state, evaluate)
    has_stalled = (state.status == int(Status.STALLED)) & state.stopping.was_regular
    again = has_stalled & ~solve.is_second_try
    fresh = compiled.restarted(state, task.start, cautious_scale(task.start, state.current.norm))
    return Solve(select(again, fresh, state), solve.is_second_try | again)


def ending(solve: Solve) -> Ending:
    state, at = solve.state, solve.state.current
    model = cast(Unrolled, at.model)
    return Ending(at.x, model, at.norm, state.status, state.iterations, state.stopping.was_regular)


def gave_up(task: Task, end: Ending) -> Array:
    """Whether the fit drifted, as opposed to meeting the user's limit or a singular start."""
    is_spent = (end.status == int(Status.MAX_ITERATIONS)) & (task.options.max_iterations > _BUDGET)
    return end.was_regular & (is_spent | (end.status == int(Status.STALLED)))


def diagnosed(task: Task, end: Ending) -> Ending:
    """The ending, which is FLAT if the fit gave up on pure noise."""
    is_flat = gave_up(task, end) & holds_only_noise(task, end.norm)
    if task.box is not None:
        # A height that rests on its bound of zero leaves others without effect, at a true optimum.
        is_held = (end.x.coordinates == 0) & ((task.box.lower == 0) | (task.box.upper == 0))
        is_flat &= ~(is_held & ~task.box.fixed).any()
    return end._replace(status=first_status((is_flat, Status.FLAT), otherwise=end.status))


def _unless_refused(task: Task, end: Ending) -> Ending:
    """Inputs are checked last, when a schedule can check many together."""
    refusal = task.input_status()
    unstarted = end._replace(x=task.start, status=refusal, iterations=jnp.int32(-1))
    return select(refusal != int(Status.RUNNING), unstarted, end)


def finish(task: Task, end: Ending) -> Outcome:
    end = _unless_refused(task, end)

    def information(free: Array) -> Information:
        model = end.model
        if not task.objective.is_plain:
            model, _, _ = evaluators.unrolled_model(task.objective, end.x, None)
        scale = nonzero(model.column_norms())
        matrix, _ = scaled_inverse(model.gram, scale, free)
        rank = count(free)
        return Information(ScaledInverse(matrix, scale), jnp.zeros_like(free), rank)

    outcome = summarize(task, end.x, end.norm, end.status, end.iterations, None, information)
    if not task.sensitivity:
        return outcome
    inverse, definite = hessian.unrolled_inverse(task, outcome, nonzero(end.model.column_norms()))
    status = first_status(
        (is_success(end.status) & ~definite, Status.STALLED), otherwise=end.status
    )
    return replace(outcome, status=status, sensitivity=inverse)


def is_settled(status: Array) -> Array:
    """Whether the second pass would have nothing to add."""
    refused = (status == int(Status.INVALID_INPUT)) | (status == int(Status.TOO_FEW_POINTS))
    return is_success(status) | refused | (status == int(Status.FLAT))
