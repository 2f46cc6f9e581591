"""Finite moves that expose points which pass the optimality test for the wrong reason.

A column of J that is exactly zero passes any first-order test. That is right when the parameter
has no effect anywhere, or sits at a minimum. It is wrong when the start was so far off that its
effect underflowed. Moving such parameters a little and a lot tells these cases apart.

A parameter so large that its last digit spans a whole period of the model makes any residual look
like rounding error. The model then responds far less to a nudge than J predicts.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxlm.control import cond, for_each_row, surely, while_loop
from jaxlm.core.bounds import Box, move
from jaxlm.core.rows import Probe
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, absolute, epsilon, namespace, nonzero, norm, where
from jaxlm.pytrees import PyTree

# Moves, in units of the parameter: none, a little, almost to zero, to zero, and far out.
_MOVES = (0.0, 1e-2, 1e-6 - 1, -1.0, 1e6)
# So many parameters are moved singly, after all of them together.
_MOST_PROBED = 32
# A nudge in rounding units, and the share of its predicted effect that it must have.
_NUDGE, _LEAST_RESPONSE = 1024, 0.01


class Probed(Protocol):
    """`Rows`, a long residual in blocks of them, or a graph."""

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]: ...


class Evaluated(Protocol):
    """As much of `Rows` as a probe uses."""

    def residual(self, x: Point) -> Array: ...
    def cost_norm(self, residual: Array) -> Array: ...


class Ending(Protocol):
    """Where a solve ended, with √(2 cost) and the column norms there."""

    @property
    def x(self) -> Point: ...
    @property
    def norm(self) -> Array: ...
    @property
    def column_norms(self) -> Array: ...


def checked_status(
    rows: Probed,
    box: Box | None,
    at: Ending,
    status: Array,
    is_minimum_along: Callable[[Array], bool] = lambda direction: False,
) -> Array:
    """Withdraw a success that rests on underflow or on coarse rounding.

    An evaluator whose columns vanish for other reasons too says so by `is_minimum_along`.
    """
    if surely(~is_success(status)):
        return status
    idle = (status == int(Status.CONVERGED)) & (at.column_norms == 0)
    coarse = is_success(status) & _is_beyond_resolution(rows, box, at)
    flat = _is_on_plateau(rows, box, at.x, idle, is_minimum_along)
    return first_status((coarse, Status.STALLED), (flat, Status.FLAT), otherwise=status)


def _responses(rows: Evaluated, box: Box | None, x: Point, steps: Array) -> tuple[Array, ...]:
    """The residual's norm after the first step, its changes by the others, and each √(2 cost)."""
    residuals = for_each_row(lambda step: rows.residual(move(box, x, step)), steps)
    costs = for_each_row(rows.cost_norm, residuals)
    return norm(residuals[0]), norm(residuals[1:] - residuals[:1], 1), costs


class _Probing(NamedTuple):
    done: Array
    waiting: Array
    flat: Array


def _is_on_plateau(
    rows: Probed, box: Box | None, x: Point, idle: Array, is_minimum_along: Callable[[Array], bool]
) -> Array:
    """Whether the residual responds to the `idle` parameters, whose columns are zero at `x`."""
    xp = namespace(idle)

    def probe(state: _Probing) -> _Probing:
        next_one = xp.arange(x.size) == state.waiting.argmax()
        chosen = state.waiting & ((state.done == 0) | next_one)
        direction = where(chosen, nonzero(x.coordinates), 0)
        steps = np.array(_MOVES, direction.dtype)[:, None] * direction[None]
        size, changes, costs = rows.probe(_responses, box, x, steps)
        flat = (changes > epsilon(changes) ** 0.5 * size).any() & ~(costs[1] > costs[0])
        if surely(flat) and is_minimum_along(direction):
            flat = ~flat
        return _Probing(state.done + 1, state.waiting & ((state.done == 0) | ~next_one), flat)

    def more(state: _Probing) -> Array:
        return state.waiting.any() & (state.done <= _MOST_PROBED) & ~state.flat

    waiting = idle if box is None else idle & ~box.fixed
    return while_loop(more, probe, _Probing(xp.int32(0), waiting, xp.bool_(False))).flat


def _is_beyond_resolution(rows: Probed, box: Box | None, at: Ending) -> Array:
    """Whether the parameter with the largest effect is too coarsely rounded for J to mean much.

    A nudge whose effect is below the residual's own size needs no trial.
    """
    x, xp = at.x.coordinates, namespace(at.column_norms)
    is_largest = xp.arange(len(x)) == (at.column_norms * absolute(x)).argmax()
    nudge = where(is_largest, -_NUDGE * epsilon(x) * x, 0)
    predicted = norm(at.column_norms * ((x + nudge if box is None else box.clip(x + nudge)) - x))

    def probe() -> Array:
        size, changes, _ = rows.probe(_responses, box, at.x, xp.stack([0 * nudge, nudge]))
        return (predicted > size) & (changes[0] > 0) & (changes[0] < _LEAST_RESPONSE * predicted)

    return cond(predicted > at.norm, probe, lambda: xp.bool_(False))
