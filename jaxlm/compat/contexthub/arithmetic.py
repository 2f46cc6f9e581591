"""The firmware's float32 arithmetic, rounding for rounding, in NumPy or in JAX.

Every sum runs in index order, and every product is rounded before it is added. Library routines
promise neither, and one different rounding can change a count of iterations.

The Cholesky factor of A is Lᵢⱼ = (Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ over k < j, where Lⱼⱼ is the root of
the pivot Aⱼⱼ − Σₖ Lⱼₖ². With gᵀ as one more row of A, that row of L solves L y = g.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxlm.control import fori_loop
from jaxlm.numerics import Array, namespace, on_host

# The firmware's limit is absolute, whatever the scale of the problem.
_LEAST_PIVOT = np.float32(1e-6)


def rounded(value: Array) -> Array:
    """`value`, which the compiler can no longer merge with the operation that uses it."""
    return value if on_host(value) else jnp.where(value == value, value, np.nan)


def dot(a: Array, b: Array) -> Array:
    """Σᵢ aᵢbᵢ over the first axis. The other axes broadcast."""
    if on_host(a) and len(a):
        return cast(Array, np.add.accumulate(a * b)[-1])
    zero = np.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]), np.float32)
    return fori_loop(len(a), lambda i, total: total + rounded(a[i] * b[i]), zero, like=a)


def largest(vector: Array) -> Array:
    """The maximum as a C loop finds it: a NaN counts in first place, and nowhere else."""
    xp = namespace(vector)
    first = vector[0]
    return xp.where(first != first, first, xp.where(vector > first, vector, first).max())


def solve_by_cholesky(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution, and whether a pivot was too small. A NaN pivot is not."""
    xp, size = namespace(matrix), len(right)
    system, index = xp.concatenate([matrix, right[None]]), np.arange(size + 1)

    def factor_column(j: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The columns before j hold L, and the others the sums so far.
        table, failed = carry
        reduced = system[:, j] - table[:, j]
        # Given one divisor for the whole column, the compiler would multiply by its reciprocal.
        root = rounded(xp.where(index >= j, xp.sqrt(reduced[j]), 1))
        column = xp.where(index == j, root, reduced / root)[:, None]
        summed = xp.where(index[None, :size] > j, table + rounded(column * column[:size].T), table)
        failed = failed | (reduced[j] < _LEAST_PIVOT)
        return xp.where(index[None, :size] == j, column, summed), failed

    low, failed = fori_loop(
        size, factor_column, (xp.zeros_like(system), xp.bool_(False)), like=matrix
    )

    def substitute(done: Array | int, solution: Array) -> Array:
        i = size - 1 - done
        known = dot(xp.where(index[:size] > i, low[:size, i], 0), solution)
        return xp.where(index[:size] == i, (low[size, i] - known) / low[i, i], solution)

    return fori_loop(size, substitute, xp.zeros_like(right), like=matrix), failed
