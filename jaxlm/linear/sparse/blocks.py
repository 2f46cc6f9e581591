"""The block structure of a sparse J, and arithmetic on its many tiny blocks.

Variables come in kinds, each an array of variables with `dim` coordinates, and a tangent vector
lists them kind by kind. Factors come in groups. A group's Jacobian is an array over its factors,
their rows, and the coordinates of the variables in each of its slots in turn. For a factorization
in blocks of b × b, variables are cut and padded into nodes of one size b.

A library call on each block would be mostly overhead. So blocks are gathered and scattered as the
rows of a table. On the host, a table that is added to or set is changed in place.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.control import Index, fori_loop, scan
from jaxlm.numerics import Array, HostArray, epsilon, namespace, on_host, reciprocal_root, where
from jaxlm.pytrees import pytree, static

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Up to this many rows, a block's JᵀJ is written out, which spares it two changes of layout.
_MAX_UNROLLED_ROWS = 16
# With more entries, a sparse product is the fastest way to add to a large part of a table.
_MIN_ENTRIES_FOR_SPARSE_ADD = 30_000
# Indices were checked when they were made.
_UNCHECKED = "promise_in_bounds"
# Moving a block costs about as much as this many entries more than it has.
_BLOCK_OVERHEAD = 8


def inner(a: Array, b: Array, axis: int) -> Array:
    """The sum of a·b along a short axis."""
    axes = list(range(a.ndim))
    operands = a, axes, b, axes, [i for i in axes if i != axis % a.ndim]
    if on_host(a) and on_host(b):
        sums: Array = np.einsum(*operands)
        return sums
    # XLA would copy whatever computes `a` and `b` into each term of a sum that is written out.
    return jnp.einsum(*operands, precision=lax.Precision.HIGHEST)


def product(a: Array, b: Array) -> Array:
    if on_host(a) and on_host(b):
        if a.shape[-1] == 1:
            # `matmul` is slow at outer products.
            outer: Array = np.einsum("...ij,...jk->...ik", a, b)
            return outer
        # For two views of one array NumPy calls a routine that is slow on small matrices.
        return a @ (b.copy() if np.may_share_memory(a, b) else b)
    return inner(a[..., :, :, None], b[..., None, :, :], -2)


def semidefinite_cholesky(matrices: Array) -> Array:
    """Lower triangular L with LLᵀ = A. A pivot at rounding level, or below, gives a zero column."""
    xp, size = namespace(matrices), matrices.shape[1]
    if on_host(matrices):
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(matrices)
            least = epsilon(matrices) * matrices.diagonal(axis1=1, axis2=2)
            if (lower.diagonal(axis1=1, axis2=2) ** 2 > least).all():
                return lower

    def eliminate(j: Index, rest: Array) -> Array:
        """The rows before j are those of Lᵀ."""
        pivot, places = rest[:, j, j], xp.arange(size)[None]
        vanishes = pivot <= epsilon(matrices) * matrices[:, j, j]
        scale = where(vanishes, 0, reciprocal_root(where(vanishes, 1, pivot)))
        row = (where(places >= j, rest[:, j], 0) * scale[:, None])[:, None]
        return where(places[..., None] == j, row, rest - row.mT * row)

    return fori_loop(size, eliminate, matrices, matrices).mT


def _invert_lower(lower: Array) -> Array:
    xp, size = namespace(lower), lower.shape[1]

    def substitute(rest: Array, j: Index) -> tuple[Array, Array]:
        row = rest[:, j] / lower[:, j, j, None]
        return rest - lower[:, :, j, None] * row[:, None], row

    unit = xp.broadcast_to(xp.eye(size, dtype=lower.dtype), lower.shape)
    return xp.moveaxis(scan(substitute, unit, size, lower), 0, 1)


def take_rows(table: Array, indices: Index) -> Array:
    if on_host(table) and on_host(indices):
        return table.take(indices, 0)
    return jnp.asarray(table).at[indices].get(mode=_UNCHECKED, wrap_negative_indices=False)


def add_rows(table: Array, indices: Array, rows: Array) -> Array:
    """Add `rows`, which may have any shape of the right size. Indices may repeat."""
    if isinstance(table, np.ndarray) and on_host(rows):
        return _add_in_place(np.ascontiguousarray(table), indices.ravel(), rows)
    flat = rows.reshape(indices.size, *table.shape[1:])
    targets = jnp.asarray(table).at[indices.ravel()]
    return targets.add(flat, mode=_UNCHECKED, wrap_negative_indices=False)


def _add_in_place(table: HostArray, indices: Array, rows: Array) -> HostArray:
    count, width = len(indices), table[0].size
    if width == 1:
        np.add.at(table.reshape(-1), indices, rows.ravel())
    elif rows.size > _MIN_ENTRIES_FOR_SPARSE_ADD and 4 * count > len(table):
        from scipy.sparse import csc_array

        layout = np.ones(count, table.dtype), indices, np.arange(count + 1, dtype=np.int32)
        selection = csc_array(layout, (len(table), count))
        table += (selection @ rows.reshape(count, -1)).reshape(table.shape)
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
    targets = jnp.asarray(table).at[indices.ravel()]
    return targets.set(flat, mode=_UNCHECKED, wrap_negative_indices=False)


class Kind(NamedTuple):
    variables: int
    dim: int


class Slot(NamedTuple):
    """One argument of a group: its kind, each factor's variable, and its columns of J."""

    kind: int
    indices: HostArray
    columns: slice


@pytree
class Incidence:
    """Which variables each factor joins. `indices` and `slot_kinds` go by group, then by slot."""

    indices: tuple[tuple[HostArray, ...], ...]
    slot_kinds: tuple[tuple[int, ...], ...] = static()
    kinds: tuple[Kind, ...] = static()

    # By identity, so that the analysis of one that is cached can be cached too.
    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def groups(self) -> range:
        return range(len(self.indices))

    def slots(self, group: int) -> Iterator[Slot]:
        start = 0
        for kind, indices in zip(self.slot_kinds[group], self.indices[group], strict=True):
            yield Slot(kind, indices, slice(start, start + self.kinds[kind].dim))
            start += self.kinds[kind].dim

    def slots_of_kind(self, kind: int) -> list[tuple[int, Slot]]:
        """Each slot that takes this kind of variable, with its group."""
        return [(g, slot) for g in self.groups for slot in self.slots(g) if slot.kind == kind]

    def tables(self, vector: Array) -> list[Array]:
        """A tangent vector as one table for each kind."""
        tables, start = [], 0
        for count, dim in self.kinds:
            tables.append(vector[start : start + count * dim].reshape(count, dim))
            start += count * dim
        return tables

    def gather(self, vector: Array, group: int) -> Array:
        """The entries of a tangent vector that belong to the variables of each factor."""
        tables = self.tables(vector)
        seen = [
            take_rows(tables[kind], indices).reshape(len(indices), columns.stop - columns.start)
            for kind, indices, columns in self._runs(group)
        ]
        return namespace(seen).concatenate(seen, 1)

    def scatter(self, seen: Sequence[Array]) -> Array:
        """The transpose of `gather`, over all groups."""
        tables = [namespace(seen[0]).zeros(kind, seen[0].dtype) for kind in self.kinds]
        for group, values in enumerate(seen):
            for kind, indices, columns in self._runs(group):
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

    def inverse_factors(self, jacobians: Sequence[Array], kind: int, shift: Array) -> Array:
        """L⁻¹ for each variable of a kind, where LLᵀ is its own block of JᵀJ + diag `shift`."""
        blocks = shift[:, :, None] * np.eye(shift.shape[1], dtype=shift.dtype)[None]
        for group, slot in self.slots_of_kind(kind):
            columns = jacobians[group][..., slot.columns]
            blocks = add_rows(blocks, slot.indices, product(columns.mT, columns))
        return _invert_lower(semidefinite_cholesky(blocks))

    def _runs(self, group: int) -> Iterator[tuple[int, Array, slice]]:
        """Neighbouring slots of one kind as one slot, with a row of variables for each factor."""
        for kind, run in groupby(self.slots(group), lambda slot: slot.kind):
            _, indices, columns = zip(*run, strict=True)
            stacked = namespace(indices[0]).stack(indices, 1)
            yield kind, stacked, slice(columns[0].start, columns[-1].stop)


def flatten(tables: Sequence[Array]) -> Array:
    return namespace(*tables).concatenate([table.ravel() for table in tables])


@dataclass(frozen=True)
class Nodes:
    """The variables of all `kinds` but `left_out`, cut into nodes of `block` coordinates."""

    kinds: tuple[Kind, ...]
    left_out: int | None
    block: int

    @classmethod
    def of(cls, kinds: tuple[Kind, ...], left_out: int | None = None) -> "Nodes":
        """Choose the size of a node that makes the variables' diagonal blocks cheapest to move."""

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

    def of_variables(self, kind: int, indices: HostArray) -> HostArray:
        pieces = self.pieces(kind)
        nodes: HostArray = self._first(kind) + indices[:, None] * pieces + np.arange(pieces)
        return nodes

    def of_factors(self, incidence: Incidence, group: int) -> np.ndarray:
        """The nodes that each factor of the group joins."""
        return np.hstack([self.of_variables(s.kind, s.indices) for s in incidence.slots(group)])

    def adjacency(self, incidence: Incidence) -> "csr_array":
        """True for the pairs of nodes that share a factor or a variable, and on the diagonal."""
        from scipy.sparse import csr_array

        cliques = [self.of_factors(incidence, group) for group in incidence.groups]
        cliques += [self.of_variables(k, np.arange(self.kinds[k].variables)) for k in self.kept]
        sizes = np.concatenate([[0], *(np.full(len(table), table.shape[1]) for table in cliques)])
        members = flatten(cliques)
        layout = np.ones(len(members), bool), members, sizes.cumsum()
        membership = csr_array(layout, (len(sizes) - 1, self.count))
        return membership.T.tocsr() @ membership

    def columns(self, incidence: Incidence, group: int, array: Array) -> Array:
        """Cut a last axis over the group's coordinates into two: over its nodes, and within one."""
        slots = list(incidence.slots(group))
        if all(self.pieces(s.kind) * self.block == self.kinds[s.kind].dim for s in slots):
            return array.reshape(*array.shape[:-1], -1, self.block)
        cut = [self.cut(slot.kind, array[..., slot.columns]) for slot in slots]
        return namespace(array).concatenate(cut, -2)

    def gram(self, incidence: Incidence, group: int, jacobian: Array) -> Array:
        """The blocks of JᵀJ for each factor of the group, over the pairs of its nodes."""
        cut = self.columns(incidence, group, jacobian)
        if not on_host(cut):
            if cut.shape[1] > _MAX_UNROLLED_ROWS:
                return inner(cut[:, :, :, None, :, None], cut[:, :, None, :, None], 1)
            each = jnp.unstack(cut, axis=1)
            return reduce(jnp.add, (a[:, :, None, :, None] * a[:, None, :, None] for a in each))
        factors, rows, nodes, b = cut.shape
        whole = cut.reshape(factors, rows, nodes * b)
        return product(whole.mT, whole).reshape(factors, nodes, b, nodes, b).swapaxes(2, 3)

    def pack(self, tables: Sequence[Array], padding: float = 0) -> Array:
        """Join the tables of the kinds into one table, with a row for each node."""
        cut = (self.cut(kind, tables[kind], padding) for kind in self.kept)
        return namespace(*tables).concatenate([table.reshape(-1, self.block) for table in cut])

    def unpack(self, packed: Array, left_out: Array | None = None) -> Array:
        """The tangent vector, from what `pack` made and the table of the kind that it left out."""
        parts = ((packed[self._first(k) : self._first(k + 1)], self.kinds[k]) for k in self.kept)
        tables = [part.reshape(count, -1)[:, :dim] for part, (count, dim) in parts]
        if left_out is not None:
            tables = [*tables[: self.left_out], left_out, *tables[self.left_out :]]
        return flatten(tables)

    def cut(self, kind: int, array: Array, padding: float = 0) -> Array:
        """Cut a last axis over a variable's coordinates into two: its nodes, and within one."""
        xp, width = namespace(array), self.pieces(kind) * self.block
        if width > array.shape[-1]:
            spare = xp.full((*array.shape[:-1], width - array.shape[-1]), padding, array.dtype)
            array = xp.concatenate([array, spare], -1)
        return array[..., :width].reshape(*array.shape[:-1], self.pieces(kind), self.block)

    def _first(self, kind: int) -> int:
        return sum(self.kinds[k].variables * self.pieces(k) for k in range(kind))
