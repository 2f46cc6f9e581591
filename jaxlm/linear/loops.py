"""QR and the SVD of a small matrix by loops of plain arithmetic, for code that cannot call LAPACK.

Modified Gram-Schmidt gives a triangle that is as accurate as Householder's (Björck and Paige,
1992). One-sided Jacobi turns pairs of columns of A V until all are orthogonal; their lengths are
then the singular values. A round turns n/2 pairs at once, and n − 1 rounds meet every pair.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.codegen.fusion import Loops
from jaxlm.codegen.sums import reduce_products
from jaxlm.linear.factorizations import axes_p, eigh_p, svd_p, triangle_p
from jaxlm.numerics import Array, dot, epsilon, norm, safe_divisor, scaled_by_largest

# Convergence is quadratic, and takes fewer than ten sweeps.
_MOST_SWEEPS = 30


def _project_out(columns: Array, j: Array, least: Array | float) -> tuple[Array, Array]:
    """Take the direction of column j out of all, unless its square is below `least`.

    Each row of `columns` is a column. The second result has their lengths in that direction.
    """
    pivot = lax.dynamic_index_in_dim(columns, j, keepdims=False, allow_negative_indices=False)
    products = dot(columns, pivot)
    square = lax.dynamic_index_in_dim(products, j, allow_negative_indices=False)
    # The pivot's own share must be exact, so that nothing is left of it.
    shares = jnp.where(jnp.arange(len(columns)) == j, 1, products / square)
    shares = jnp.where(square < least, 0, shares)
    return columns - shares[:, None] * pivot[None], shares * jnp.sqrt(square)


def triangle(matrix: Array) -> Array:
    """R of the QR factorization, for a matrix with no more columns than rows."""
    columns, unit = scaled_by_largest(matrix.T, 1)
    step = partial(_project_out, least=float(jnp.finfo(matrix.dtype).tiny) / epsilon(matrix))
    return lax.scan(step, columns, jnp.arange(matrix.shape[1]))[1] * unit.T


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, in no order. A singular value of zero may have a vector of zeros."""
    rows, columns = matrix.shape
    if rows < columns:
        left, values, right = svd(matrix.T)
        return right.T, values, left.T
    scaled, unit = scaled_by_largest(matrix, None)
    half, rounding = (columns + 1) // 2, epsilon(matrix)
    # Each row holds a column of A V, and then that of V.
    table = jnp.hstack([scaled.T, jnp.eye(columns, dtype=matrix.dtype)])
    table = jnp.pad(table, ((0, 2 * half - columns), (0, 0)))

    def rotate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """One round. `calm` counts the rounds in a row that found their pairs orthogonal."""
        table, calm, rounds = state
        a, b = table[:half], table[half:]
        p, q = a[:, :rows], b[:, :rows]
        aa, bb, ab = reduce_products((p, q), ((0, 0), (1, 1), (0, 1)), axis=1)
        # What is left of a dependent column is rounding error, which has no direction to settle in.
        ab = jnp.where(jnp.minimum(aa, bb) > rounding**3, ab, 0)
        gap = bb - aa
        span = jnp.abs(gap) + jnp.sqrt(gap * gap + 4 * ab * ab)
        tangent = jnp.where(gap < 0, -2, 2) * ab / safe_divisor(span)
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
    table = jnp.asarray(lax.while_loop(unsettled, rotate, start)[0])[:columns]
    values = jnp.sqrt(jnp.sum(table[:, :rows] ** 2, 1))
    return (table[:, :rows] / safe_divisor(values)[:, None]).T, values * unit[0], table[:, rows:]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, by the SVD of the matrix shifted to be positive definite."""
    shift = 2 * norm(matrix.ravel())
    raised = (matrix + matrix.T) / 2 + shift * jnp.eye(len(matrix), dtype=matrix.dtype)
    _, values, right = svd(raised)
    return values - shift, right.T


def axes(matrix: Array) -> Array:
    """Q of the QR factorization, by Gram-Schmidt twice, which is enough for orthogonality."""

    def add(found: jax.Array, j: Array) -> tuple[jax.Array, None]:
        column = matrix[:, j]
        for _ in range(2):
            column = column - dot(found, dot(column, found))
        return found.at[:, j].set(column / safe_divisor(norm(column))), None

    return lax.scan(add, jnp.zeros_like(matrix), jnp.arange(matrix.shape[1]))[0]


FACTORIZATIONS: Loops = {triangle_p: triangle, svd_p: svd, eigh_p: eigh, axes_p: axes}
