"""The firmware's float32 arithmetic, rounding for rounding, in NumPy or in JAX.

Every sum runs in index order, and every product is rounded before it is added. Library routines
promise neither, and one different rounding can change a count of iterations.

The Cholesky factor of A is Lᵢⱼ = (Aᵢⱼ − Σₖ Lᵢₖ Lⱼₖ) / Lⱼⱼ over k < j, where Lⱼⱼ is the root of
the pivot Aⱼⱼ − Σₖ Lⱼₖ². With gᵀ as one more row of A, that row of L solves L y = g.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.pytrees import T

# The firmware's limit is absolute, whatever the scale of the problem.
_LEAST_PIVOT = np.float32(1e-6)


def library(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def rounded(value: Any) -> Any:
    """`value`, which the compiler can no longer merge with the operation that uses it."""
    return jnp.where(value == value, value, np.nan) if isinstance(value, jax.Array) else value


def dot(a: Any, b: Any) -> Any:
    """Σᵢ aᵢbᵢ over the first axis. The other axes broadcast."""
    if library(a) is np and len(a):
        return np.add.accumulate(a * b)[-1]
    zero = np.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]), np.float32)
    return _repeat(len(a), lambda i, total: total + rounded(a[i] * b[i]), zero, like=a)


def largest(vector: Any) -> Any:
    """The maximum as a C loop finds it: a NaN counts in first place, and nowhere else."""
    xp = library(vector)
    first = vector[0]
    return xp.where(first != first, first, xp.where(vector > first, vector, first).max())


def solve_by_cholesky(matrix: Any, right: Any) -> tuple[Any, Any]:
    """The solution, and whether a pivot was too small. A NaN pivot is not."""
    xp, size = library(matrix), len(right)
    system, index = xp.concatenate([matrix, right[None]]), np.arange(size + 1)

    def factor_column(j: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        # The columns before j hold L, and the others the sums so far.
        table, failed = carry
        reduced = system[:, j] - table[:, j]
        # Given one divisor for the whole column, the compiler would multiply by its reciprocal.
        root = rounded(xp.where(index >= j, xp.sqrt(reduced[j]), 1))
        column = xp.where(index == j, root, reduced / root)[:, None]
        summed = xp.where(index[None, :size] > j, table + rounded(column * column[:size].T), table)
        failed = failed | (reduced[j] < _LEAST_PIVOT)
        return xp.where(index[None, :size] == j, column, summed), failed

    low, failed = _repeat(size, factor_column, (xp.zeros_like(system), np.False_), like=matrix)

    def substitute(done: Any, solution: Any) -> Any:
        i = size - 1 - done
        known = dot(xp.where(index[:size] > i, low[:size, i], 0), solution)
        return xp.where(index[:size] == i, (low[size, i] - known) / low[i, i], solution)

    return _repeat(size, substitute, xp.zeros_like(right), like=matrix), failed


def _repeat(count: int, body: Callable[[Any, T], T], carry: T, like: Any) -> T:
    if library(like) is jnp and count:
        return lax.fori_loop(0, count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry
