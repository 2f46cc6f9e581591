"""Finite differences for the entries of a Jacobian that autodiff left NaN or infinite."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core.box import Box, move
from jaxlm.manifolds.point import Point
from jaxlm.numerics import dot, epsilon, nonzero

# The power of the largest float from which a parameter's square is about to overflow.
_EXTREME = 0.4


def repair(
    function: Callable[[Point], Array], x: Point, value: Array, jacobian: Array, box: Box | None
) -> Array:
    """Mend `jacobian`, the derivative of `function`, whose value at `x` is `value`.

    This is a loop and not a branch, so that under `vmap` too it costs nothing unless needed.
    """
    columns = jacobian.T
    if box is not None:
        columns = jnp.where(box.fixed[:, None] & ~jnp.isfinite(columns), 0, columns)

    def quotient(step: Array) -> tuple[Array, Array]:
        moved = move(box, x, step)
        taken = jnp.sum(x.step_taken(moved, step))
        return (function(moved) - value) / taken, taken

    def mend_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, tries_left = state
        column = jnp.arange(x.size) == jnp.argmax(tries_left)
        # Upward first; downward if the function is not defined there, or a bound is in the way.
        length = epsilon(value) ** (1 / 3) * nonzero(x.magnitude())
        step = jnp.where(column, jnp.where(tries_left == 2, length, -length), 0)
        (near, far), (short, long) = jax.vmap(quotient)(jnp.stack([step / 2, step]))
        # Extrapolating to a step of zero gives second order without crossing a kink.
        slope = near + (near - far) * jnp.where(long == short, 0, short / nonzero(long - short))
        columns = jnp.where(column[:, None] & ~jnp.isfinite(columns), slope[None], columns)
        return columns, jnp.where(broken(columns), tries_left - column, 0)

    def broken(columns: Array) -> Array:
        return ~jnp.isfinite(dot(columns, jnp.full_like(value, epsilon(value))))

    # A parameter that has run off to the end of the floating-point range overflows for good reason.
    size, extreme = nonzero(x.magnitude()), float(jnp.finfo(value.dtype).max) ** _EXTREME
    hopeful = jnp.all(jnp.isfinite(value)) & (size < extreme) & (size > 1 / extreme)
    tries = jnp.where(broken(columns) & hopeful, jnp.int32(2), 0)
    return lax.while_loop(lambda state: jnp.any(state[1] > 0), mend_one, (columns, tries))[0].T
