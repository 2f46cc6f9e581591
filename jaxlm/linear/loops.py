"""QR and the SVD of a small matrix by loops of plain arithmetic, for code that cannot call LAPACK.

Modified Gram-Schmidt gives a triangle that is as accurate as Householder's (Björck and Paige,
1992). One-sided Jacobi turns pairs of columns of A V until all are orthogonal; their lengths are
then the singular values. A round turns n/2 pairs at once, and n − 1 rounds meet every pair.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.numerics import epsilon, nonzero

# Convergence is quadratic, and takes fewer than ten.
_MOST_SWEEPS = 30


def _unit(matrix: Array, axis: int | None) -> Array:
    tiny = float(jnp.finfo(matrix.dtype).tiny)
    return jnp.clip(jnp.max(jnp.abs(matrix), axis, keepdims=True), tiny, 1 / tiny)


def triangle(matrix: Array) -> Array:
    """R, for a matrix with no more columns than rows."""
    unit, size = _unit(matrix.T, 1), matrix.shape[1]
    least = float(jnp.finfo(matrix.dtype).tiny) / epsilon(matrix)

    def remove(columns: Array, j: Array) -> tuple[Array, Array]:
        pivot = lax.dynamic_index_in_dim(columns, j, allow_negative_indices=False)
        products = jnp.sum(columns * pivot, 1)
        square = lax.dynamic_index_in_dim(products, j, allow_negative_indices=False)
        shares = products * jnp.where(square < least, 0, 1 / square)
        # The pivot's own share must be exact, so that nothing is left of it.
        shares = jnp.where(jnp.arange(size) == j, 1, shares)
        return columns - shares[:, None] * pivot, shares * jnp.sqrt(square)

    return lax.scan(remove, matrix.T / unit, jnp.arange(size))[1] * unit.T


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """As the thin SVD, but in no order, and with zeros for the vectors of a value of zero."""
    rows, columns = matrix.shape
    if rows < columns:
        left, values, right = svd(matrix.T)
        return right.T, values, left.T
    unit, half, rounding = _unit(matrix, None), (columns + 1) // 2, epsilon(matrix)
    # Each row holds a column of A V, and then that of V.
    table = jnp.hstack([matrix.T / unit, jnp.eye(columns, dtype=matrix.dtype)])
    table = jnp.pad(table, ((0, 2 * half - columns), (0, 0)))

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, calm, rounds = state
        a, b = table[:half], table[half:]
        p, q = a[:, :rows], b[:, :rows]
        zero = np.zeros((), table.dtype)
        aa, bb, ab = lax.reduce((p * p, q * q, p * q), (zero,) * 3, _add_each, (1,))
        # What is left of a dependent column is rounding error, which has no direction to settle in.
        ab = jnp.where(jnp.minimum(aa, bb) > rounding**3, ab, 0)
        gap = bb - aa
        span = jnp.abs(gap) + jnp.sqrt(gap * gap + 4 * ab * ab)
        tangent = jnp.where(gap < 0, -2, 2) * ab / nonzero(span)
        cosine, tangent = (1 / jnp.sqrt(1 + tangent * tangent))[:, None], tangent[:, None]
        a, b = cosine * (a - tangent * b), cosine * (b + tangent * a)
        # The circle method: the first keeps its seat, and the others move on by one.
        seats = [a[:1], b[:1], a[1:-1], b[1:], a[-1:]] if half > 1 else [a, b]
        settled = jnp.all(ab * ab <= rounding ** (4 / 3) * aa * bb)
        return jnp.concatenate(seats), jnp.where(settled, calm + 1, 0), rounds + 1

    def unsettled(state: tuple[Array, ...]) -> Array:
        _, calm, rounds = state
        sweep = 2 * half - 1
        # After whole sweeps, the padding is back in the last seat.
        return (rounds % sweep != 0) | ((calm < sweep) & (rounds < _MOST_SWEEPS * sweep))

    start: tuple[Array, ...] = (table, jnp.int32(0), jnp.int32(0))
    table = lax.while_loop(unsettled, turn, start)[0][:columns]
    values = jnp.sqrt(jnp.sum(table[:, :rows] ** 2, 1))
    return (table[:, :rows] / nonzero(values)[:, None]).T, values * unit[0], table[:, rows:]


def _add_each(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(lax.add, a, b))
