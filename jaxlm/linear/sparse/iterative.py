"""Conjugate gradients on the normal equations, preconditioned by each variable's own block."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linear.sparse.incidence import Incidence, flatten
from jaxlm.linear.sparse.indexing import add_rows
from jaxlm.linear.sparse.small import inner, invert_lower, product, semidefinite_cholesky
from jaxlm.numerics import dot, nonzero, norm
from jaxlm.pytrees import pytree

Product = Callable[[Array], Array]

# The optimality test trusts the decrease that a step predicts, so the step must be fairly exact.
_STEP_TOLERANCE = 1e-4
_MOST_ITERATIONS = 20_000


def conjugate_gradients(
    matrix: Product, right: Array, precondition: Product, tolerance: float
) -> Array:
    """The residual is measured in the preconditioner's norm, which may ignore a null space."""
    unit = nonzero(norm(right))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, rest, direction, square, first, count = state
        smoothed = precondition(rest)
        remaining = dot(rest, smoothed)
        direction = smoothed + remaining / square * direction
        image = matrix(direction)
        curvature = dot(direction, image)
        reach = jnp.where(curvature <= 0, 0, remaining / nonzero(curvature))
        first = jnp.where(count == 0, remaining, first)
        remaining = jnp.where(curvature > 0, remaining, 0)
        moved = solution + reach * direction
        return moved, rest - reach * image, direction, remaining, first, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > tolerance**2 * state[4]) & (state[5] < _MOST_ITERATIONS)

    zero, one = jnp.zeros_like(right), jnp.ones_like(unit)
    start: tuple[Array, ...] = (zero, right / unit, zero, one, 0 * one, jnp.int32(0))
    return unit * lax.while_loop(unfinished, advance, start)[0]


def block_jacobi(incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
    blocks = [
        t[..., None] * np.eye(t.shape[1], dtype=t.dtype)[None] for t in incidence.tables(shift)
    ]
    for group, jacobian in enumerate(jacobians):
        for kind, indices, columns in incidence.slots(group):
            own = jacobian[..., columns]
            blocks[kind] = add_rows(blocks[kind], indices, product(own.mT, own))
    whiteners = [invert_lower(semidefinite_cholesky(block)) for block in blocks]
    inverses = [product(whitener.mT, whitener) for whitener in whiteners]

    def precondition(vector: Array) -> Array:
        pairs = zip(inverses, incidence.tables(vector), strict=True)
        return flatten([inner(inverse, table[:, None], 2) for inverse, table in pairs])

    return precondition


@pytree
class Iterative:
    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        precondition = block_jacobi(incidence, jacobians, shift)

        def matrix(vector: Array) -> Array:
            return incidence.normal(jacobians, vector) + shift * vector

        return lambda right: conjugate_gradients(matrix, right, precondition, _STEP_TOLERANCE)
