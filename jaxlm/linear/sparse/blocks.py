"""Arithmetic on many tiny matrices, for which a library call on each would be mostly overhead.

They are gathered and scattered as whole rows, at indices that were checked when they were made.
On the host, a table that is added to or set is changed in place.
"""

from contextlib import suppress
from functools import reduce
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxlm.control import Index, scan
from jaxlm.numerics import Array, HostArray, epsilon, namespace, on_host, reciprocal_root, where

# Sums of more terms are left to the compiler.
_WRITTEN_OUT = 16
# From so many, a sparse product is the fastest way to add to much of a table.
_MANY_ENTRIES = 30_000
_UNCHECKED = "promise_in_bounds"


def inner(a: Array, b: Array, axis: int) -> Array:
    """The sum of a·b along a short axis."""
    if on_host(a) and on_host(b):
        axes = list(range(a.ndim))
        return cast(Array, np.einsum(a, axes, b, axes, [i for i in axes if i != axis % a.ndim]))
    if a.shape[axis] > _WRITTEN_OUT:
        return jnp.sum(a * b, axis)
    return reduce(jnp.add, map(jnp.multiply, jnp.unstack(a, axis=axis), jnp.unstack(b, axis=axis)))


def product(a: Array, b: Array) -> Array:
    if on_host(a) and on_host(b):
        # For two views of one array NumPy calls a routine that is slow on small matrices.
        return a @ (b.copy() if np.may_share_memory(a, b) else b)
    return inner(a[..., :, :, None], b[..., None, :, :], -2)


def semidefinite_cholesky(matrices: Array) -> Array:
    """Lower triangular L with LLᵀ = A. A pivot at rounding level, or below, gives a zero column."""
    xp, size = namespace(matrices), matrices.shape[1]
    least = epsilon(matrices) * matrices.diagonal(axis1=1, axis2=2)
    if on_host(matrices):
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(matrices)
            if (lower.diagonal(axis1=1, axis2=2) ** 2 > least).all():
                return lower

    def eliminate(rest: Array, j: Index) -> tuple[Array, Array]:
        pivot = rest[:, j, j]
        vanishes = pivot <= least[:, j]
        scale = where(vanishes, 0, reciprocal_root(where(vanishes, 1, pivot)))
        column = where(xp.arange(size)[None] >= j, rest[:, j], 0) * scale[:, None]
        return rest - column[:, :, None] * column[:, None], column

    return xp.moveaxis(scan(eliminate, matrices, size, matrices), 0, 2)


def invert_lower(lower: Array) -> Array:
    xp, size = namespace(lower), lower.shape[1]

    def substitute(rest: Array, j: Index) -> tuple[Array, Array]:
        row = rest[:, j] / lower[:, j, j, None]
        return rest - lower[:, :, j, None] * row[:, None], row

    unit = xp.broadcast_to(xp.eye(size, dtype=lower.dtype), lower.shape)
    return xp.moveaxis(scan(substitute, unit, size, lower), 0, 1)


def rows_of(table: Any, indices: Any) -> Array:
    if on_host(table) and on_host(indices):
        return cast(Array, table.take(indices, 0))
    return jnp.asarray(table).at[indices].get(mode=_UNCHECKED, wrap_negative_indices=False)


def add_rows(table: Array, indices: Array, rows: Array) -> Array:
    """Add `rows`, which may have any shape of the right size. Indices may repeat."""
    if isinstance(table, np.ndarray) and on_host(rows):
        return _add_in_place(np.ascontiguousarray(table), indices.ravel(), rows)
    flat = rows.reshape(indices.size, *table.shape[1:])
    return (
        jnp.asarray(table)
        .at[indices.ravel()]
        .add(flat, mode=_UNCHECKED, wrap_negative_indices=False)
    )


def _add_in_place(table: HostArray, indices: Array, rows: Array) -> HostArray:
    count, width = len(indices), table[0].size
    if rows.size > _MANY_ENTRIES and 4 * count > len(table):
        from scipy.sparse import csc_array

        layout = np.ones(count, table.dtype), indices, np.arange(count + 1, dtype=np.int32)
        table += (csc_array(layout, (len(table), count)) @ rows.reshape(count, -1)).reshape(
            table.shape
        )
    else:
        # NumPy is fast only at adding single entries.
        entries = (indices[:, None] * np.intp(width) + np.arange(width)).ravel()
        np.add.at(table.reshape(-1), entries, rows.ravel())
    return table


def set_rows(table: Array, indices: Array, rows: Array) -> Array:
    flat = rows.reshape(indices.size, *table.shape[1:])
    if isinstance(table, np.ndarray) and on_host(rows):
        table[indices.ravel()] = flat
        return table
    return (
        jnp.asarray(table)
        .at[indices.ravel()]
        .set(flat, mode=_UNCHECKED, wrap_negative_indices=False)
    )


def with_spare_row(table: Array, value: float = 0) -> Array:
    xp = namespace(table)
    return xp.concatenate([table, xp.full((1, *table.shape[1:]), value, table.dtype)])
