"""Going on from a saddle, which passes every first-order test.

Two like components that start alike get like steps, and so end where they coincide. J loses rank
there. Along its null space the linear model sees nothing, and the cost may fall, rise or stay.

So where a solve converges with dependent columns, central differences of the gradient give the
full Hessian, in the units of the scale D. If it has a direction of negative curvature, a few steps
are tried from points along that. If the best gets below the cost at which the solve had ended,
that counts as one step, and it goes on. Otherwise the ending stands, as in a valley.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from jaxlm.control import cond, fori_loop, select, surely, while_loop
from jaxlm.core import history
from jaxlm.core.bounds import Box, move
from jaxlm.core.evaluation import ROUNDING_MARGIN, Evaluation
from jaxlm.core.iteration import Pause, State
from jaxlm.core.status import Status, first_status
from jaxlm.linear.model import inverse_scale
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, absolute, epsilon, namespace, nonzero, norm, where

# With more parameters, dependent columns are the rule, and the Hessian is dear.
_MOST_PARAMETERS = 64
# The trials start so many residual norms away, in the units of D. Steps crawl close to a saddle, so
# most reach far. They were chosen on sums of two and three peaks, started alike.
_REACHES = (8.0, -8.0, 4.0, -4.0, 2.0, -2.0, 0.3, -0.3)
_TRIAL_STEPS = 12
# As a share of the Hessian's error, of which the estimate is high.
_LEAST_CURVATURE = 0.1
# Saddles of three like peaks are as weak as this. Where the Hessian's error is larger, as it is in
# float32, a curvature that may be zero is tried too, if two parameters agree to this share.
_WEAKEST_SADDLE, _TWINS = 1e-6, 1e-2
# Each squaring doubles the power of a power iteration.
_SQUARINGS = 24
# Near a singular minimum the offset is large, and says nothing of what steps could still gain.
_LARGEST_OFFSET = 1e-2

Solve = State[Evaluation]


class Loop(NamedTuple):
    """What a driver offers. `run` is also told whether this is a trial, which nobody watches."""

    run: Callable[[Solve, Pause[Evaluation], Flag], Solve]
    restart: Callable[[Solve, Point], Solve]


class _Search(NamedTuple):
    """Turn 0 runs the solve. Then 2n turns measure gradients, some try, and one takes the best."""

    held: Solve  # the solve proper
    turn: Array
    gradients: Array  # a row for each of the 2n points
    offsets: Array  # how far each of those lies along its coordinate
    best: Point  # the lowest that a trial has reached
    least: Array  # √(2 cost) there
    goes_on: Flag


def run_past_saddles(
    loop: Loop, state: Solve, box: Box | None, max_iterations: int, pause: Pause[Evaluation] | None
) -> Solve:
    """Run until the solve ends, or `pause` holds. All turns share one loop, which compiles once."""
    xp, like = namespace(state.status), state.current.gradient
    no, size = xp.bool_(False), len(like)
    is_paused, last = pause or (lambda state: no), 2 * size + len(_REACHES) + 1
    if size > _MOST_PARAMETERS:
        return loop.run(state, is_paused, no)

    def advance(search: _Search) -> _Search:
        held, turn, gradients, offsets, best, least, _ = search
        is_aside, is_trial, is_last = turn > 0, (turn > 2 * size) & (turn < last), turn == last
        if surely(~is_aside):
            end = loop.run(held, is_paused, is_aside)
            return _Search(
                end, turn + 1, gradients, offsets, best, np.inf + least, _is_suspect(end)
            )

        def stops(state: Solve) -> Array:
            is_done = state.iterations >= is_trial * _TRIAL_STEPS
            return (is_aside & is_done) | (~is_aside & is_paused(state))

        at, trial = held.current, turn - 2 * size - 1
        step = cond(
            is_trial, lambda: _descent(at, gradients, offsets, trial), lambda: _probe(at, turn)
        )
        x = select(is_last, best, move(box, at.x, step))
        end = loop.run(select(is_aside, loop.restart(held, x), held), stops, is_aside)
        reached, is_row = end.current, xp.arange(2 * size) == turn - 1
        gradients = where(is_row[:, None], (reached.gradient * reached.norm)[None], gradients)
        offsets = where(is_row, at.x.step_taken(x, step).sum(), offsets)
        is_lower = is_trial & (reached.norm < least) & (reached.norm < _clearly_below(at))
        best, least = select(is_lower, (reached.x, reached.norm), (best, least))

        is_new = ~is_aside | is_last
        held = select(is_new, select(is_aside, _as_one_step(held, end, max_iterations), end), held)
        is_suspect = cond(is_aside, lambda: no, lambda: _is_suspect(held))
        has_more = ~is_trial | ((step != 0).any() & ((turn < last - 1) | (least < np.inf)))
        turn, least = (
            where(is_new, is_suspect.astype(turn.dtype), turn + 1),
            where(is_new, np.inf, least),
        )
        # After the step off a saddle, turn 0 shows it to any watcher, even if it ended the solve.
        goes_on = is_suspect | is_last | (~is_new & has_more)
        return _Search(held, turn, gradients, offsets, best, least, goes_on)

    rows = xp.zeros((2 * size, size), like.dtype)
    first = _Search(state, xp.int32(0), rows, rows[:, 0], state.current.x, rows[0, 0], ~no)
    return while_loop(lambda search: search.goes_on, advance, first).held


def one_step(loop: Loop, state: Solve, box: Box | None, max_iterations: int) -> Solve:
    """One step, and if that ends on a saddle, the step off it."""
    return run_past_saddles(
        loop, state, box, max_iterations, lambda now: now.iterations > state.iterations
    )


def off_any_saddle(loop: Loop, state: Solve, box: Box | None) -> Solve:
    return run_past_saddles(loop, state, box, np.iinfo(np.int32).max, lambda now: now.running)


def _is_suspect(state: Solve) -> Flag:
    is_converged = state.status == int(Status.CONVERGED)
    return cond(is_converged, state.current.model.may_lack_rank, lambda: is_converged)


def _units(at: Evaluation) -> Array:
    """D⁻¹. Parameters without a column are left to the check for a plateau."""
    return inverse_scale(at.scale, at.free & (at.column_norms > 0))


def _length(at: Evaluation) -> Array:
    """That of a difference, in residual norms. Its square is about the error of the Hessian."""
    return cast(Array, (at.norms.rounding / nonzero(at.norm)) ** (1 / 3))


def _probe(at: Evaluation, turn: Array) -> Array:
    """A move along one coordinate."""
    length = at.norm * _length(at)
    is_moved = namespace(turn).arange(at.x.size) == (turn - 1) // 2
    return where(is_moved, where(turn % 2 == 1, length, -length) * _units(at), 0)


def _descent(at: Evaluation, gradients: Array, offsets: Array, trial: Array) -> Array:
    """A move along the direction of least curvature, or none unless that may be negative."""
    xp, units = namespace(gradients), _units(at)
    changes, spans = (rows.reshape(len(units), 2, -1) for rows in (gradients, offsets))
    slopes = (changes[:, 0] - changes[:, 1]) * units[None] / nonzero(spans[:, 0] - spans[:, 1])
    hessian = where(xp.isfinite(slopes), slopes, 0) * units[:, None]
    hessian = (hessian + hessian.T) / 2
    # Its least eigenvalue is the greatest of this matrix, which is zero on what cannot move.
    shift = 2 * norm(hessian.ravel()) * (units > 0)
    power = where(np.eye(len(units), dtype=bool), shift[None], 0) - hessian

    def squared(_: object, power: Array) -> Array:
        power = power / nonzero(absolute(power).max())
        return (power[:, :, None] * power[None]).sum(1)

    power = fori_loop(_SQUARINGS, squared, power, power)
    # Among directions of equal curvature, an uneven mix parts all like components at once.
    mix = np.random.default_rng(0).normal(size=(len(units), 1)).astype(units.dtype)
    direction = (power * mix).sum(0)
    direction = direction / nonzero(norm(direction))
    curvature = (hessian * direction[:, None] * direction[None]).sum()
    reach = where(xp.arange(len(_REACHES)) == trial, np.array(_REACHES, units.dtype), 0).sum()
    error = _length(at) ** 2
    is_unsure = (error > _WEAKEST_SADDLE) & _has_twins(at)
    may_fall = curvature < where(is_unsure, error, -_LEAST_CURVATURE * error)
    return where(may_fall, reach * at.norms.influence, 0 * reach) * units * direction


def _has_twins(at: Evaluation) -> Flag:
    """Whether two parameters agree in their values and in their effects, as in like components."""
    values, effects = (
        absolute(a[:, None] - a[None]) < _TWINS * absolute(a)[None]
        for a in (at.x.coordinates, at.column_norms)
    )
    return (values & effects & ~np.eye(at.x.size, dtype=bool)).any()


def _clearly_below(at: Evaluation) -> Array:
    """A norm that neither rounding nor the steps that the tolerance left out could reach."""
    unit, norms = nonzero(at.norm), at.norms
    rounding = epsilon(unit) + (norms.rounding / unit) * (norms.influence / unit)
    left = where(at.offset < _LARGEST_OFFSET * unit, at.offset / unit, _LARGEST_OFFSET)
    return cast(Array, at.norm * (1 - ROUNDING_MARGIN * rounding - left**2))


def _as_one_step(held: Solve, trial: Solve, max_iterations: int) -> Solve:
    """The solve after a step to where the trial has got, if its budget allows for one."""
    iterations, trace, at = held.iterations + 1, held.history, trial.current
    if trace is not None:
        unknown, step = np.nan * at.norm, at.x.coordinates - held.current.x.coordinates
        trace = history.record(trace, iterations, at, unknown, unknown, step, iterations > 0)
    is_spent = trial.running & (iterations >= max_iterations)
    status = first_status((is_spent, Status.MAX_ITERATIONS), otherwise=trial.status)
    spent = held._replace(status=namespace(status).int32(int(Status.MAX_ITERATIONS)))
    stepped = trial._replace(status=status, iterations=iterations, history=trace)
    return select(iterations <= max_iterations, stepped, spent)
