"""Telling an optimum from a plateau.

A column of J that is exactly zero passes any first-order test. That is right when the parameter
has no effect anywhere, or sits at a minimum. It is wrong when the start was so far off that its
effect underflowed. Moving such parameters a little and a lot tells these cases apart.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core.box import Box
from jaxlm.core.objective import Rows
from jaxlm.manifolds.point import Point
from jaxlm.numerics import epsilon, nonzero, norm

# Moves, in units of the parameter: none, a little, almost to zero, to zero, and far out.
_MOVES = (0.0, 1e-2, 1e-6 - 1, -1.0, 1e6)
# So many parameters are moved singly, after all of them together.
_MOST_PROBED = 32


def on_plateau(rows: Rows, box: Box | None, x: Point, idle: Array) -> Array:
    """Whether the residual responds to the `idle` parameters, whose columns are zero at `x`."""
    if box is not None:
        idle = idle & ~box.fixed
    rank = jnp.cumsum(idle)

    def probe(state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = state[0]
        direction = jnp.where(idle & ((index == 0) | (rank == index)), nonzero(x.coordinates), 0)

        def measure(move: Array) -> tuple[Array, Array]:
            step = move * direction
            residual = rows.residual(x.move(step) if box is None else box.move(x, step))
            terms = rows.terms(residual, 1.0)
            return residual, norm(residual) if terms is None else jnp.sum(terms.square)

        residuals, costs = jax.vmap(measure)(jnp.array(_MOVES, direction.dtype))
        changes = norm(residuals[1:] - residuals[:1], axis=1)
        responds = jnp.any(changes > epsilon(changes) ** 0.5 * norm(residuals[0]))
        return index + 1, responds & ~(costs[1] > costs[0])

    def more(state: tuple[Array, Array]) -> Array:
        return jnp.any(idle) & (state[0] <= jnp.minimum(rank[-1], _MOST_PROBED)) & ~state[1]

    return lax.while_loop(more, probe, (jnp.int32(0), jnp.array(False)))[1]
