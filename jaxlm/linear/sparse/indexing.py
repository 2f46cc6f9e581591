"""Gathering and scattering whole rows, at indices that were checked when they were made."""

from typing import Any

import jax.numpy as jnp
from jax import Array

_UNCHECKED = "promise_in_bounds"


def rows_of(table: Any, indices: Any) -> Array:
    return jnp.asarray(table).at[indices].get(mode=_UNCHECKED, wrap_negative_indices=False)


def add_rows(table: Array, indices: Any, rows: Array) -> Array:
    """Add `rows`, which may have any shape of the right size. Indices may repeat."""
    flat = rows.reshape(indices.size, *table.shape[1:])
    return table.at[indices.ravel()].add(flat, mode=_UNCHECKED, wrap_negative_indices=False)


def set_rows(table: Array, indices: Any, rows: Array) -> Array:
    flat = rows.reshape(indices.size, *table.shape[1:])
    return table.at[indices.ravel()].set(flat, mode=_UNCHECKED, wrap_negative_indices=False)
