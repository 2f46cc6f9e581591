"""Finite moves that expose points which pass the optimality test for the wrong reason.

A column of J that is exactly zero passes any first-order test. That is right when the parameter
has no effect anywhere, or sits at a minimum. It is wrong when the start was so far off that its
effect underflowed. Moving such parameters a little and a lot tells these cases apart. One that has
no effect even then, but had one earlier in the solve, belongs to a part that has collapsed.

A parameter so large that its last digit spans a whole period of the model makes any residual look
like rounding error. So does a J that is far too large, which inflates the estimate of that error.
In both cases the residual responds far less to a nudge than J predicts.

A linear model that measures single columns, or squares J, is blind along the weakest directions of
a stiff problem. A step that is solved for more accurately then still lowers the cost.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxlm.control import for_each_row, is_known_true, while_loop
from jaxlm.core.bounds import Box, move
from jaxlm.core.constraints import Round
from jaxlm.core.evaluation import ROUNDING_MARGIN, Evaluation
from jaxlm.core.rows import Probe, Rows
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, absolute, epsilon, namespace, norm, safe_divisor, where
from jaxlm.pytrees import PyTree

# Moves, in units of the parameter: none, a little, almost to zero, to zero, and far out.
_MOVES = (0.0, 1e-2, 1e-6 - 1, -1.0, 1e6)
# Parameters with zero columns are moved all together, and then at most this many one by one.
_MAX_SINGLE_PROBES = 32
# The relative size of a nudge, in units of ε.
_NUDGE = 1024
# The relative size of a push: a larger move, for a function that rounds a nudge away.
_PUSH = 1e-3
# A nudge or push must have this share of the effect that J predicts.
_LEAST_RESPONSE = 0.01
# A parameter has gone to zero if less than this share of its start is left.
_AT_ZERO = 1e-2
# A step that lowers the residual by less than this power of ε changes no answer.
_LEAST_GAIN_POWER = 0.45

# Where a solve ended. The checks read x, √(2 cost), the column norms and the scale D.
_Ending = Evaluation | Round


class ProbedRows(Protocol):
    """A residual that the checks can evaluate: `Rows`, a long one in blocks, or a graph's."""

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]: ...


class _Probing(NamedTuple):
    turn: Array  # −1 for the nudge
    waiting: Array  # the parameters with zero columns that have not been moved alone
    status: Array


def checked_status(
    rows: ProbedRows,
    box: Box | None,
    origin: Point,
    at: _Ending,
    status: Array,
    is_minimum_along: Callable[[Array], bool],
) -> Array:
    """Withdraw a success that rests on coarse rounding, a wrong J or underflow.

    `is_minimum_along` can clear a direction, for an evaluator whose columns also vanish at minima.
    """
    if is_known_true(~is_success(status)):
        return status
    x, xp = at.x, namespace(at.column_norms)
    nudge, predicted = _nudge(box, at)
    has_faded = _has_faded(box, origin, at)
    push = max(_PUSH / (_NUDGE * epsilon(nudge)), 1.0)

    def probe(state: _Probing) -> _Probing:
        """First the nudge, then all parameters with zero columns together, then each alone."""
        is_nudge, is_all = state.turn < 0, state.turn == 0
        next_one = np.arange(x.size, dtype=np.int32) == state.waiting.argmax().astype(np.int32)
        direction = where(state.waiting & (is_all | next_one), safe_divisor(x.coordinates), 0)
        # There are as many nudges as moves, so that one loop serves both checks.
        moves, nudges = np.array([_MOVES, (0, 1, push, 0, 0)], direction.dtype)[:, :, None]
        if is_known_true(is_nudge):
            steps = nudges[:3] * nudge[None]
        else:
            steps = where(is_nudge, nudges * nudge[None], moves * direction[None])
        size, changes, costs = rows.probe(_responses, box, x, steps)
        response = where(changes[0] > 0, changes[0], changes[1] * (1 / push))
        is_coarse = (predicted > size) & (size + changes[0] > 0)
        is_coarse &= response < _LEAST_RESPONSE * predicted
        responds = (changes > epsilon(changes) ** 0.5 * size).any()
        is_flat = responds & ~(costs[1] > costs[0])
        if is_known_true(~is_nudge & is_flat) and is_minimum_along(direction):
            is_flat = ~is_flat
        is_flat |= ((direction != 0) & has_faded).any() & ~responds
        verdict = first_status(
            (is_nudge & is_coarse, Status.STALLED),
            (~is_nudge & is_flat, Status.FLAT),
            otherwise=state.status,
        )
        return _Probing(state.turn + 1, state.waiting & (is_nudge | is_all | ~next_one), verdict)

    def goes_on(state: _Probing) -> Flag:
        has_more = (state.turn < 0) | (state.waiting.any() & (state.turn <= _MAX_SINGLE_PROBES))
        return is_success(state.status) & has_more

    # A parameter whose effect is below the size of the residual needs no nudge.
    turn = where(predicted > at.norm, xp.int32(-1), 0)
    waiting = (status == int(Status.CONVERGED)) & (at.column_norms == 0)
    waiting = waiting if box is None else waiting & ~box.fixed
    return while_loop(goes_on, probe, _Probing(turn, waiting, status)).status


def is_lower_after(
    rows: ProbedRows, box: Box | None, at: Evaluation, step: Array, tolerance: float
) -> Flag:
    """Whether the step gains more than rounding, or the tolerance of the test, accounts for."""
    steps = np.array([[0], [1]], step.dtype) * step[None]
    _, _, (before, after) = rows.probe(_responses, box, at.x, steps)
    noise = ROUNDING_MARGIN * (at.norms.rounding / safe_divisor(before)) ** 2
    share = epsilon(step) ** _LEAST_GAIN_POWER + (ROUNDING_MARGIN * tolerance) ** 2 + noise
    is_lower: Flag = after < (1 - share) * before
    return is_lower


def _has_faded(box: Box | None, origin: Point, at: _Ending) -> Array:
    """The parameters that once had an effect, and did not lose it by going to zero themselves.

    None count while a bound is active: at a true minimum, a height of zero silences the others.
    """
    x = at.x.coordinates
    had_effect = (at.scale > 0) & (absolute(x) > _AT_ZERO * absolute(origin.coordinates))
    if box is None:
        return had_effect
    return had_effect & ~(((x <= box.lower) | (x >= box.upper)) & ~box.fixed).any()


def _nudge(box: Box | None, at: _Ending) -> tuple[Array, Array]:
    """A small move of the parameter with the largest effect, and the change that J predicts."""
    x = at.x.coordinates
    largest = (at.column_norms * absolute(x)).argmax().astype(np.int32)
    nudge = where(np.arange(len(x), dtype=np.int32) == largest, -_NUDGE * epsilon(x) * x, 0)
    taken = (x + nudge if box is None else box.clip(x + nudge)) - x
    return nudge, absolute(at.column_norms * taken).sum()


def _responses(rows: Rows, box: Box | None, x: Point, steps: Array) -> tuple[Array, ...]:
    """The residual's norm after the first step, its changes by the others, and each √(2 cost)."""
    residuals = for_each_row(lambda step: rows.residual(move(box, x, step, roughly=True)), steps)
    costs = for_each_row(rows.cost_norm, residuals)
    xp = namespace(residuals)
    sizes = norm(xp.concatenate([residuals[:1], residuals[1:] - residuals[:1]]), 1)
    return sizes[0], sizes[1:], costs
