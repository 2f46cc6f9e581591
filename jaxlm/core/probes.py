"""Finite moves that expose points which pass the optimality test for the wrong reason.

A column of J that is exactly zero passes any first-order test. That is right when the parameter
has no effect anywhere, or sits at a minimum. It is wrong when the start was so far off that its
effect underflowed. Moving such parameters a little and a lot tells these cases apart.

A parameter so large that its last digit spans a whole period of the model makes any residual look
like rounding error. The model then responds far less to a nudge than J predicts.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core.box import Box, move
from jaxlm.core.objective import Rows
from jaxlm.core.strips import Strips
from jaxlm.manifolds.point import Point
from jaxlm.numerics import epsilon, nonzero, norm, root

# Moves, in units of the parameter: none, a little, almost to zero, to zero, and far out.
MOVES = (0.0, 1e-2, 1e-6 - 1, -1.0, 1e6)
# So many parameters are moved singly, after all of them together.
MOST_PROBED = 32
# A nudge in rounding units, and the share of its predicted effect that it must have.
_NUDGE, _LEAST_RESPONSE = 1024, 0.01


class _Probing(NamedTuple):
    done: Array
    waiting: Array
    flat: Array


def _responses(rows: Rows | Strips, points: Point) -> tuple[Array, ...]:
    """The residual's norm at the first point, its changes at the others, and √(2 cost) at all."""

    def measure(rows: Rows, points: Point) -> tuple[Array, ...]:
        residuals = jax.vmap(rows.residual)(points)
        terms = jax.vmap(lambda residual: rows.terms(residual, 1.0))(residuals)
        costs = norm(residuals, 1) if terms is None else root(jnp.sum(terms.square, 1))
        return norm(residuals[0]), norm(residuals[1:] - residuals[:1], 1), costs

    if isinstance(rows, Strips):
        return tuple(map(norm, rows.each(measure, points)))
    return measure(rows, points)


def on_plateau(rows: Rows | Strips, box: Box | None, x: Point, idle: Array) -> Array:
    """Whether the residual responds to the `idle` parameters, whose columns are zero at `x`."""
    if box is not None:
        idle = idle & ~box.fixed

    def probe(state: _Probing) -> _Probing:
        next_one = jnp.arange(x.size) == jnp.argmax(state.waiting)
        chosen = state.waiting & ((state.done == 0) | next_one)
        direction = jnp.where(chosen, nonzero(x.coordinates), 0)

        steps = jnp.array(MOVES, direction.dtype)[:, None] * direction[None]
        size, changes, costs = _responses(rows, jax.vmap(partial(move, box, x))(steps))
        waiting = state.waiting & ((state.done == 0) | ~next_one)
        return _Probing(state.done + 1, waiting, is_plateau(size, changes, costs))

    def more(state: _Probing) -> Array:
        return jnp.any(state.waiting) & (state.done <= MOST_PROBED) & ~state.flat

    return lax.while_loop(more, probe, _Probing(jnp.int32(0), idle, jnp.array(False))).flat


def beyond_resolution(
    rows: Rows | Strips, box: Box | None, x: Point, column_norms: Array, size: Array
) -> Array:
    """Whether the parameter with the largest effect is too coarsely rounded for J to mean much.

    `size` is √(2 cost). A nudge whose effect is below that needs no trial.
    """
    move_by = nudge(x.coordinates, column_norms)
    points = jax.vmap(partial(move, box, x))(jnp.stack([0 * move_by, move_by]))
    predicted = norm(column_norms * (points.coordinates[1] - x.coordinates))

    def probe() -> Array:
        size, changes, _ = _responses(rows, points)
        return is_coarse(size, predicted, changes[0])

    return lax.cond(predicted > size, probe, lambda: jnp.array(False))


# The rest takes NumPy arrays too, for callers who evaluate the residual themselves.


def is_plateau(size: Any, changes: Any, costs: Any) -> Any:
    """From the residual's norm, the norms of its changes under `MOVES`, and the costs there."""
    return (changes > epsilon(changes) ** 0.5 * size).any() & ~(costs[1] > costs[0])


def nudge(coordinates: Any, column_norms: Any) -> Any:
    arrays = coordinates.__array_namespace__()
    largest = arrays.arange(len(coordinates)) == arrays.argmax(column_norms * abs(coordinates))
    return arrays.where(largest, -_NUDGE * epsilon(coordinates) * coordinates, 0)


def is_coarse(size: Any, predicted: Any, response: Any) -> Any:
    """From the residual's norm, and the predicted and actual norm of its change under `nudge`."""
    return (predicted > size) & (response > 0) & (response < _LEAST_RESPONSE * predicted)
