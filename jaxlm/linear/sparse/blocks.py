"""Arithmetic on many tiny matrices, for which a library call on each would be mostly overhead.

They are gathered and scattered as whole rows, at indices that were checked when they were made.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.numerics import Array, epsilon

# Sums of more terms are left to the compiler.
_WRITTEN_OUT = 16
_UNCHECKED = "promise_in_bounds"


def inner(a: Array, b: Array, axis: int) -> Array:
    """The sum of a·b along a short axis."""
    if a.shape[axis] > _WRITTEN_OUT:
        return jnp.sum(a * b, axis)
    return reduce(jnp.add, map(jnp.multiply, jnp.unstack(a, axis=axis), jnp.unstack(b, axis=axis)))


def product(a: Array, b: Array) -> Array:
    return inner(a[..., :, :, None], b[..., None, :, :], -2)


def semidefinite_cholesky(matrices: Array) -> Array:
    """Lower triangular L with LLᵀ = A. A pivot at rounding level, or below, gives a zero column."""
    size = matrices.shape[1]
    least = epsilon(matrices) * jnp.diagonal(matrices, axis1=1, axis2=2)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[:, j, j]
        vanishes = pivot <= least[:, j]
        scale = jnp.where(vanishes, 0, lax.rsqrt(jnp.where(vanishes, 1, pivot)))
        column = jnp.where(jnp.arange(size)[None] >= j, rest[:, j], 0) * scale[:, None]
        return rest - column[:, :, None] * column[:, None], column

    return jnp.moveaxis(lax.scan(eliminate, matrices, jnp.arange(size))[1], 0, 2)


def invert_lower(lower: Array) -> Array:
    size = lower.shape[1]

    def substitute(rest: Array, j: Array) -> tuple[Array, Array]:
        row = rest[:, j] / lower[:, j, j, None]
        return rest - lower[:, :, j, None] * row[:, None], row

    unit: Array = jnp.broadcast_to(jnp.eye(size, dtype=lower.dtype), lower.shape)
    return jnp.moveaxis(lax.scan(substitute, unit, jnp.arange(size))[1], 0, 1)


def rows_of(table: Any, indices: Any) -> Array:
    return jnp.asarray(table).at[indices].get(mode=_UNCHECKED, wrap_negative_indices=False)


def add_rows(table: Array, indices: Array, rows: Array) -> jax.Array:
    """Add `rows`, which may have any shape of the right size. Indices may repeat."""
    flat = rows.reshape(indices.size, *table.shape[1:])
    return (
        jnp.asarray(table)
        .at[indices.ravel()]
        .add(flat, mode=_UNCHECKED, wrap_negative_indices=False)
    )


def set_rows(table: Array, indices: Array, rows: Array) -> jax.Array:
    flat = rows.reshape(indices.size, *table.shape[1:])
    return (
        jnp.asarray(table)
        .at[indices.ravel()]
        .set(flat, mode=_UNCHECKED, wrap_negative_indices=False)
    )
