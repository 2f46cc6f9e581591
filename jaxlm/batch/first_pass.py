"""The first pass of a batch: `core.iteration` on the unrolled normal equations.

It certifies a fit only when the optimality test passes with clearly positive pivots. A fit that
stalls gets a second try with short steps. If that fails too and the data hold only noise, the fit
is FLAT. Any other is left for the second pass, which is the solver of a single fit. Before that,
an eager call on a CPU repeats this pass with sums in float64 for fits that float32 found singular.

Under `vmap` a fit must end as it would alone (`Task.as_single`), so it is held to the single
solver's tolerance. It begins with shorter steps, and goes to the second pass at its first stall.

Data hold only noise, as far as a fit can show, if two things are true. The fit's χ² is about that
of the data's mean: with the variance s² = χ²/dof, they differ by less than the 16 s² that a signal
of four standard errors gains. And the deviations d from that mean are not serially correlated:
Σ dᵢdᵢ₊₁ / Σ dᵢ² is within its scatter of 1/√m for m points. The second test finds a signal that
the fit has missed altogether.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.sums import sum_products
from jaxlm.control import select
from jaxlm.core import iteration
from jaxlm.core.damping import Nielsen, cautious_scale
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.minimize import Minimum
from jaxlm.core.retraction import FeasibleRetraction
from jaxlm.core.rows import Terms
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.stopping import UntilOptimalOrIdle, default_tolerance
from jaxlm.linear.covariance import Information, ScaledInverse
from jaxlm.linear.unrolled import Unrolled, scaled_inverse
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, as_real, count_true, epsilon, safe_divisor
from jaxlm.problems import conditions, evaluators, policies
from jaxlm.problems.summary import summarize
from jaxlm.problems.task import Outcome, Task
from jaxlm.tracing.derivatives import takes_roots

# Beyond this, LAPACK is faster than the loops of `linear.unrolled`.
MAX_PARAMETERS = 128
# A weak signal leaves a large residual, on which the steps converge only linearly.
_MAX_ITERATIONS = 400
# A smaller fall of χ², in units of the noise's variance, is no progress.
_MIN_PROGRESS = 0.05
# In float32, a point within this many standard errors of the optimum is near enough.
_FLOAT32_STANDARD_ERRORS = 2e-3
# Starts in a batch are mostly good, so damping may vanish faster than Nielsen's third.
_FASTEST_DECAY = 0.1
# It makes the first step of a second try about half of Gauss-Newton's.
_SECOND_TRY_DAMPING = 1.0
# With this and a cautious scale, far starts reach the best minimum at least as often as within a
# trust region, and good ones take at most a step more. It was chosen on spots and rows of peaks.
_AS_SINGLE_DAMPING = 0.05
# Good starts must shed that damping quickly.
_AS_SINGLE_DECAY = 0.03
# Up to this multiple of the default tolerance, an offset that stops falling is rounding error.
_ROUNDING_FLOOR = 30
# The fall of χ² from that of the mean, in units of s², that shows a signal.
_MIN_SIGNAL = 15
# A fit that has collapsed onto the largest spikes of the noise gains this too, for each parameter.
_GAIN_OF_SPIKES = 5
# A serial correlation shows a signal from this multiple of its scatter on.
_SIGNIFICANT_SCATTERS = 4
# A correlation this strong shows one even in points too few to make it significant.
_STRONG_CORRELATION = 0.5
# A fit is poor if it leaves more than this share of the χ² of the mean.
_POOR_SHARE = 0.1


class Solve(NamedTuple):
    state: State[Evaluation]
    is_second_try: Flag


class Ending(NamedTuple):
    """As much of the last state as a result needs."""

    x: Point
    model: Unrolled | None  # only for errors and derivatives
    norm: Array  # √(2 cost)
    relative_offset: Array
    status: Array
    iterations: Array
    was_regular: Array  # whether the model could ever tell the offset


def applies(task: Task) -> bool:
    options, objective = task.options, task.objective
    return (
        task.start.size <= min(MAX_PARAMETERS, task.rows)
        and task.constraints is None
        and objective.jacobian is None
        and objective.forward
        and not options.history
        and options.linear_solver is None
        and options.damping != "trust_region"
    )


def _tolerance(task: Task) -> float:
    """A point within tolerance t is within t·√rows standard errors of the optimum."""
    tolerance = policies.tolerance(task)
    is_chosen = task.as_single or task.options.tolerance is not None
    if is_chosen or task.start.coordinates.dtype != jnp.float32:
        return tolerance
    near_enough = _FLOAT32_STANDARD_ERRORS / task.rows**0.5
    return max(tolerance, min(near_enough, epsilon(task.start.coordinates) ** 0.5))


def _method_and_evaluator(task: Task, is_second_try: Flag) -> tuple[Method[Evaluation], Evaluate]:
    options = task.options
    budget = min(_MAX_ITERATIONS, options.max_iterations)
    if task.as_single and options.initial_damping is None:
        damping = Nielsen(_AS_SINGLE_DAMPING, _AS_SINGLE_DECAY, is_cautious=True)
    else:
        first = jnp.where(is_second_try, _SECOND_TRY_DAMPING, policies.initial_damping(options))
        damping = Nielsen(first, _FASTEST_DECAY)
    floor = _ROUNDING_FLOOR * default_tolerance(task.start.coordinates.dtype) * task.as_single
    method: Method[Evaluation] = Method(
        FeasibleRetraction(task.box, rounds=1),
        damping,
        UntilOptimalOrIdle(_tolerance(task), budget, _MIN_PROGRESS / task.rows, floor),
    )
    evaluate = partial(evaluators.unrolled, task.objective, task.box)
    return method, iteration.traced_once(evaluate, task.start)


def prepare(task: Task) -> Task:
    # This pass has no finite differences to fall back on.
    return replace(task, objective=replace(task.objective, slope_at_zero=math.inf)).prepare()


def needs_wider_sums(task: Task, outcome: Outcome) -> Flag:
    """Whether a fit stalled where its normal equations are singular, perhaps only in float32."""
    is_narrow = task.start.coordinates.dtype == np.float32
    return is_narrow & (outcome.status == int(Status.STALLED)) & (outcome.optimality == np.inf)


def with_wider_sums(task: Task) -> Task:
    return replace(task, objective=replace(task.objective, widens_sums=True))


def begin(task: Task, ended: Solve | None = None) -> Solve:
    """The first state. It reuses those arrays of an `ended` solve that the first step ignores."""
    no = jnp.array(False)
    if ended is not None:
        return Solve(iteration.restarted_state(ended.state, task.start), no)
    return Solve(iteration.unevaluated_state(*_method_and_evaluator(task, no), task.start), no)


def advance(task: Task, solve: Solve) -> Solve:
    method, evaluate = _method_and_evaluator(task, solve.is_second_try)
    state = iteration.step(method, solve.state, evaluate, in_lockstep=True)
    if task.as_single:
        return Solve(state, solve.is_second_try)
    has_stalled = (state.status == int(Status.STALLED)) & state.stopping.was_regular
    tries_again = has_stalled & ~solve.is_second_try
    fresh = iteration.restarted_state(
        state, task.start, cautious_scale(task.start, state.current.norm)
    )
    return Solve(select(tries_again, fresh, state), solve.is_second_try | tries_again)


def solve_alone(task: Task) -> Ending:
    """This pass on a single task, which is all that a solve without the fallback gets."""
    method, evaluate = _method_and_evaluator(task, np.False_)
    end = iteration.run(method, iteration.unevaluated_state(method, evaluate, task.start), evaluate)
    return ending(task, Solve(end, np.False_))


def needs_model(task: Task) -> bool:
    return task.errors is not None or task.sensitivity


def ending(task: Task, solve: Solve) -> Ending:
    state, at = solve.state, solve.state.current
    assert isinstance(at.model, Unrolled)
    return Ending(
        x=at.x,
        model=at.model if needs_model(task) else None,
        norm=at.norm,
        relative_offset=at.relative_offset,
        status=state.status,
        iterations=state.iterations,
        was_regular=state.stopping.was_regular,
    )


def gave_up(task: Task, end: Ending) -> Array:
    """Whether the fit drifted, as opposed to meeting the user's limit or a singular start."""
    is_own_limit = task.options.max_iterations > _MAX_ITERATIONS
    is_spent = (end.status == int(Status.MAX_ITERATIONS)) & is_own_limit
    return end.was_regular & (is_spent | (end.status == int(Status.STALLED)))


def tests_for_noise(task: Task) -> bool:
    return not (task.reports_values or task.as_single)


def diagnosed(task: Task, end: Ending) -> Ending:
    """The ending, which is FLAT if the fit gave up on pure noise.

    If it gave up far from the data, wider sums would not help it, and it NEEDS_FALLBACK.
    """
    if not tests_for_noise(task):
        return end
    is_flat, is_poor = (gave_up(task, end) & flag for flag in _beside_the_mean(task, end))
    if task.box is not None:
        # A height that rests on its bound of zero leaves others without effect, at a true optimum.
        is_held = (end.x.coordinates == 0) & ((task.box.lower == 0) | (task.box.upper == 0))
        is_flat &= ~(is_held & ~task.box.fixed).any()
    verdicts = (is_flat, Status.FLAT), (is_poor, Status.NEEDS_FALLBACK)
    return end._replace(status=first_status(*verdicts, otherwise=end.status))


def finish(task: Task, end: Ending) -> Outcome:
    # Inputs are checked last, when a schedule can check many together.
    refusal = task.input_status()
    unstarted = end._replace(x=task.start, status=refusal, iterations=jnp.int32(-1))
    end = select(refusal != int(Status.RUNNING), unstarted, end)

    def information(free: Array) -> Information:
        model = end.model
        assert model is not None
        if not task.objective.is_plain:
            model, _, _ = evaluators.unrolled_model(task.objective, end.x, None)
        scale = safe_divisor(model.column_norms())
        matrix, _ = scaled_inverse(model.gram, scale, free)
        rank = count_true(free)
        return Information(
            ScaledInverse(matrix.astype(scale.dtype), scale), jnp.zeros_like(free), rank
        )

    # An offset that succeeds although it exceeds the tolerance is rounding error.
    is_rounding = is_success(end.status) & (end.relative_offset > _tolerance(task))
    found = Minimum(
        x=end.x,
        norm=end.norm,
        status=end.status,
        iterations=end.iterations,
        optimality=jnp.where(is_rounding, 0, end.relative_offset),
    )
    outcome = summarize(task, found, information)
    is_sound = ~_may_be_on_cusp(task, end)
    if task.sensitivity:
        assert end.model is not None
        scale = safe_divisor(end.model.column_norms())
        inverse, has_sound_hessian = conditions.unrolled_inverse(task, outcome, scale)
        is_sound &= has_sound_hessian
        outcome = replace(outcome, sensitivity=inverse)
    return replace(outcome, status=_final_status(task, end.status, is_sound))


def _may_be_on_cusp(task: Task, end: Ending) -> Flag:
    """Whether the start passed the test with no slope at all, as it may at the tip of a norm.

    That tip may be a maximum. A start from an earlier solution has a larger offset, and stays here.
    """
    if not takes_roots(task.objective.function.computation.program):
        return np.False_
    has_no_slope = end.relative_offset <= 4 * epsilon(end.x.coordinates)
    return (end.iterations == 0) & has_no_slope & (end.norm > 0)


def _final_status(task: Task, status: Array, is_sound: Flag) -> Array:
    """A doubtful ending becomes STALLED, for the second pass, or NEEDS_FALLBACK without one."""
    options = task.options
    is_doubtful = conditions.has_derivative(options, status) & ~is_sound
    if options.fallback:
        return first_status((is_doubtful, Status.STALLED), otherwise=status)
    is_users_limit = options.max_iterations <= _MAX_ITERATIONS
    is_at_limit = (status == int(Status.MAX_ITERATIONS)) & is_users_limit
    is_final = is_settled(status) | is_at_limit | (status == int(Status.NONFINITE_RESIDUAL))
    return first_status((is_doubtful | ~is_final, Status.NEEDS_FALLBACK), otherwise=status)


def is_settled(status: Array) -> Array:
    """Whether the second pass would have nothing to add."""
    refused = (status == int(Status.INVALID_INPUT)) | (status == int(Status.TOO_FEW_POINTS))
    return is_success(status) | refused | (status == int(Status.FLAT))


def _beside_the_mean(task: Task, end: Ending) -> tuple[Flag, Flag]:
    """Whether the data hold only noise, and whether the fit is poor. Neither, without data."""
    is_singular = ~(end.relative_offset < np.inf)
    objective, observations = task.objective, task.objective.observations
    mean, points, present = observations.mean(), observations.count(), observations.present()
    if mean is None or points is None or present is None:
        return np.False_, np.False_

    def vectors() -> list[Array]:
        rows = as_real(observations.residual(mean))
        terms = objective.terms(rows, None) or Terms.plain(rows)
        deviations = jnp.where(present, terms.influence, 0)
        return [terms.square, deviations, jnp.roll(deviations, len(rows) // len(mean))]

    chi2_of_mean, spread, serial = sum_products(vectors, ((0,), (1, 1), (1, 2)))
    chi2, unknowns, points = end.norm**2, task.start.size, points.astype(end.norm.dtype)
    gain = _MIN_SIGNAL + _GAIN_OF_SPIKES * unknowns * is_singular.astype(chi2.dtype)
    allowed = gain * jnp.minimum(chi2_of_mean, chi2)
    significant = jnp.minimum(_SIGNIFICANT_SCATTERS / jnp.sqrt(points), _STRONG_CORRELATION)
    is_white = serial < significant * spread
    is_level = jnp.abs(chi2_of_mean - chi2) * (points - unknowns) < allowed
    return is_white & is_level, chi2 > _POOR_SHARE * chi2_of_mean
