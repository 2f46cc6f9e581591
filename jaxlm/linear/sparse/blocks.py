"""Arithmetic on many tiny matrices, for which a library call on each would be mostly overhead.

They are gathered and scattered as whole rows, at indices that were checked when they were made.
On the host, a table that is added to or set is changed in place.

Which variables each factor joins: the block structure of J.

Variables come in kinds, each an array of `count` variables with `dim` coordinates, and a tangent
vector lists them kind by kind. Factors come in groups. A group's Jacobian is an array over its
factors, their rows, and the coordinates of the variables in each of its slots in turn.

For a factorization in blocks of b × b, variables are cut and padded into nodes of one size b.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from jaxlm.control import Index, scan
from jaxlm.numerics import Array, HostArray, epsilon, namespace, on_host, reciprocal_root, where
from jaxlm.pytrees import pytree, static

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


# Moving a block costs about as much as this many entries more than it has.
_BLOCK_OVERHEAD = 8


class Kind(NamedTuple):
    variables: int
    dim: int


class Slot(NamedTuple):
    """One argument of a group: its kind, each factor's variable, and its columns of J."""

    kind: int
    indices: Any
    columns: slice


@pytree
class Incidence:
    """For each group, the kind in each slot, and an array of indices for each slot."""

    indices: tuple[tuple[Any, ...], ...]
    slot_kinds: tuple[tuple[int, ...], ...] = static()
    kinds: tuple[Kind, ...] = static()

    @property
    def groups(self) -> range:
        return range(len(self.indices))

    def slots(self, group: int) -> Iterator[Slot]:
        start = 0
        for kind, indices in zip(self.slot_kinds[group], self.indices[group], strict=True):
            yield Slot(kind, indices, slice(start, start + self.kinds[kind].dim))
            start += self.kinds[kind].dim

    def tables(self, vector: Array) -> list[Array]:
        """A tangent vector as one table for each kind."""
        tables, start = [], 0
        for count, dim in self.kinds:
            tables.append(vector[start : start + count * dim].reshape(count, dim))
            start += count * dim
        return tables

    def gather(self, vector: Array, group: int) -> Array:
        """The coordinates that each factor of the group sees."""
        tables = self.tables(vector)
        seen = [rows_of(tables[slot.kind], slot.indices) for slot in self.slots(group)]
        return namespace(seen).concatenate(seen, 1)

    def scatter(self, seen: Sequence[Array]) -> Array:
        """The transpose of `gather`, over all groups."""
        tables = [namespace(seen[0]).zeros(kind, seen[0].dtype) for kind in self.kinds]
        for group, values in enumerate(seen):
            for kind, indices, columns in self.slots(group):
                tables[kind] = add_rows(tables[kind], indices, values[:, columns])
        return flatten(tables)

    def times(self, jacobians: Sequence[Array], vector: Array) -> list[Array]:
        """J vector, for each group."""
        return [inner(j, self.gather(vector, g)[:, None], 2) for g, j in enumerate(jacobians)]

    def transposed(self, jacobians: Sequence[Array], rows: Sequence[Array]) -> Array:
        """Jᵀ rows."""
        pairs = zip(jacobians, rows, strict=True)
        return self.scatter([inner(j, r[:, :, None], 1) for j, r in pairs])

    def normal(self, jacobians: Sequence[Array], vector: Array) -> Array:
        """JᵀJ vector."""
        return self.transposed(jacobians, self.times(jacobians, vector))


def flatten(tables: Sequence[Array]) -> Array:
    return namespace(*tables).concatenate([table.ravel() for table in tables])


@dataclass(frozen=True)
class Nodes:
    """The nodes of all `kinds` of variable but the one that is `left_out`."""

    kinds: tuple[Kind, ...]
    left_out: int | None
    block: int

    @classmethod
    def of(cls, kinds: tuple[Kind, ...], left_out: int | None = None) -> "Nodes":
        def cost(block: int) -> int:
            nodes = cls(kinds, left_out, block)
            blocks = sum(kinds[k].variables * nodes.pieces(k) ** 2 for k in nodes.kept)
            return blocks * (block**2 + _BLOCK_OVERHEAD)

        return cls(kinds, left_out, min(range(1, max(k.dim for k in kinds) + 1), key=cost))

    @property
    def kept(self) -> list[int]:
        return [kind for kind in range(len(self.kinds)) if kind != self.left_out]

    @property
    def count(self) -> int:
        return self._first(len(self.kinds))

    def pieces(self, kind: int) -> int:
        """How many nodes one variable takes."""
        return 0 if kind == self.left_out else -(-self.kinds[kind].dim // self.block)

    def of_variables(self, kind: int, indices: np.ndarray) -> np.ndarray:
        pieces = self.pieces(kind)
        return cast(np.ndarray, self._first(kind) + indices[:, None] * pieces + np.arange(pieces))

    def of_factors(self, incidence: Incidence, group: int) -> np.ndarray:
        """The nodes that each factor of the group joins."""
        return np.hstack([self.of_variables(s.kind, s.indices) for s in incidence.slots(group)])

    def columns(self, incidence: Incidence, group: int, array: Array) -> Array:
        """Cut a last axis over the group's coordinates into two: over its nodes, and within one."""
        slots = list(incidence.slots(group))
        if all(self.pieces(s.kind) * self.block == self.kinds[s.kind].dim for s in slots):
            return array.reshape(*array.shape[:-1], -1, self.block)
        cut = [self.cut(slot.kind, array[..., slot.columns]) for slot in slots]
        return namespace(array).concatenate(cut, -2)

    def pack(self, tables: Sequence[Array], padding: float = 0) -> Array:
        """A table with a row for each node, from one for each kind."""
        cut = (self.cut(kind, tables[kind], padding) for kind in self.kept)
        return namespace(*tables).concatenate([table.reshape(-1, self.block) for table in cut])

    def unpack(self, packed: Array) -> list[Array]:
        """The inverse of `pack`, for the kinds that are kept."""
        parts = ((packed[self._first(k) : self._first(k + 1)], self.kinds[k]) for k in self.kept)
        return [part.reshape(count, -1)[:, :dim] for part, (count, dim) in parts]

    def cut(self, kind: int, array: Array, padding: float = 0) -> Array:
        """A last axis over one variable's coordinates, as two."""
        xp, width = namespace(array), self.pieces(kind) * self.block
        if width > array.shape[-1]:
            spare = xp.full((*array.shape[:-1], width - array.shape[-1]), padding, array.dtype)
            array = xp.concatenate([array, spare], -1)
        return array[..., :width].reshape(*array.shape[:-1], self.pieces(kind), self.block)

    def _first(self, kind: int) -> int:
        return sum(self.kinds[k].variables * self.pieces(k) for k in range(kind))


def joined(nodes: Sequence[np.ndarray]) -> np.ndarray:
    """All pairs of nodes that stand in one row of any of these tables."""
    pairs = [table[:, np.column_stack(np.tril_indices(table.shape[1], -1))] for table in nodes]
    return np.concatenate([each.reshape(-1, 2) for each in pairs])
