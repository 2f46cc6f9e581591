"""A sparse Jacobian, and the way into it from a pattern of single entries.

Most rows are held as the blocks of `sparse.blocks`. A row that touches k variables would put k²
entries into JᵀJ, so the few rows that touch very many are held apart, as a small dense matrix.
"""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Self

import numpy as np
import scipy.sparse

from jaxlm.linear.sparse.blocks import Incidence, Kind, flatten, inner, set_rows, take_rows
from jaxlm.numerics import Array, HostArray, dot, namespace, where
from jaxlm.pytrees import pytree

# A row of up to this many entries is never held as a dense one.
_NARROW_ROW = 32
# A dense row costs about as much as this many more entries in the widest of the others.
_DENSE_ROW_PRICE = 2
# Each group is more to compile, so rows are padded to a wider one unless that adds more than this
# share to the products that form JᵀJ.
_GROUP_PRICE = 0.15


@pytree
class SparseMatrix:
    """`order` gives the row of J for each row of the `blocks`, and then of `dense`, if it moved."""

    blocks: list[Array]  # for each group, of shape (blocks, rows, columns)
    dense: Array
    incidence: Incidence
    order: Array | None = None

    @classmethod
    def of_blocks(cls, blocks: list[Array], incidence: Incidence) -> Self:
        size = sum(kind.variables * kind.dim for kind in incidence.kinds)
        return cls(blocks, namespace(blocks[0]).zeros((0, size), blocks[0].dtype), incidence)

    def times(self, vector: Array) -> Array:
        parts = self.incidence.times(self.blocks, vector)
        stored = flatten([*parts, dot(self.dense, vector)] if len(self.dense) else parts)
        if self.order is None:
            return stored
        return set_rows(namespace(stored).zeros_like(stored), self.order, stored)

    def transposed(self, rows: Array) -> Array:
        """Jᵀ rows."""
        parts, rest = self._split(rows)
        return self._summed(
            lambda: self.incidence.transposed(self.blocks, parts), lambda: dot(rest, self.dense)
        )

    def normal(self, vector: Array) -> Array:
        """JᵀJ vector."""
        return self._summed(
            lambda: self.incidence.normal(self.blocks, vector),
            lambda: dot(dot(self.dense, vector), self.dense),
        )

    def column_squares(self) -> Array:
        squares = [inner(block, block, 1) for block in self.blocks]
        return self._summed(lambda: self.incidence.scatter(squares), lambda: (self.dense**2).sum(0))

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Apply a function that keeps zeros to each entry."""
        return replace(self, blocks=list(map(function, self.blocks)), dense=function(self.dense))

    def with_rows_scaled(self, factors: Array) -> Self:
        """A factor of zero clears its row, even one that is not finite."""

        def scaled(rows: Array, factors: Array) -> Array:
            return where(factors[..., None] == 0, 0, rows * factors[..., None])

        parts, rest = self._split(factors)
        blocks = list(map(scaled, self.blocks, parts))
        return replace(self, blocks=blocks, dense=scaled(self.dense, rest))

    def without_columns(self, dropped: Array) -> Self:
        flags = (self.incidence.gather(dropped, group) for group in self.incidence.groups)
        blocks = [where(f[:, None], 0, block) for f, block in zip(flags, self.blocks, strict=True)]
        return replace(self, blocks=blocks, dense=where(dropped[None], 0, self.dense))

    def stacked_on(self, other: Self) -> "SparseMatrix":
        """The rows of both, in turn."""
        xp = namespace(self, other)
        (top, top_dense), (bottom, bottom_dense) = self._row_numbers(), other._row_numbers()
        shift = len(top) + len(top_dense)
        return SparseMatrix(
            blocks=self.blocks + other.blocks,
            dense=xp.concatenate([self.dense, other.dense]),
            incidence=joined(self.incidence, other.incidence),
            order=xp.concatenate([top, bottom + shift, top_dense, bottom_dense + shift]),
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        """On the host."""
        size, (numbers, dense_numbers) = self.dense.shape[1], self._row_numbers()
        count = len(numbers) + len(dense_numbers)
        parts: list[tuple[Array, ...]] = [
            (self.dense, dense_numbers[:, None], np.arange(size)[None])
        ]
        for group, rows in enumerate(self._split(np.arange(count))[0]):
            columns = self.incidence.gather(np.arange(size), group)
            parts.append((self.blocks[group], rows[:, :, None], columns[:, None]))
        entries, i, j = map(flatten, zip(*(np.broadcast_arrays(*p) for p in parts), strict=True))
        return scipy.sparse.csr_array((entries, (i, j)), (count, size))

    def _summed(self, of_blocks: Callable[[], Array], of_dense: Callable[[], Array]) -> Array:
        """Either part of the matrix may be empty."""
        if not len(self.dense):
            return of_blocks()
        return of_blocks() + of_dense() if self.blocks else of_dense()

    def _split(self, rows: Array) -> tuple[list[Array], Array]:
        """A value for each row of J, as an array for each group and one for the dense rows."""
        rows, parts = rows if self.order is None else take_rows(rows, self.order), []
        for count, height, _ in (block.shape for block in self.blocks):
            parts.append(rows[: count * height].reshape(count, height))
            rows = rows[count * height :]
        return parts, rows

    def _row_numbers(self) -> tuple[Array, Array]:
        count = sum(block.shape[0] * block.shape[1] for block in self.blocks)
        order = self.order
        if order is None:
            order = np.arange(count + len(self.dense), dtype=np.int32)
        return order[:count], order[count:]


def joined(first: Incidence, *others: Incidence) -> Incidence:
    """The groups of all of them, which have the same variables."""
    indices = sum((other.indices for other in others), first.indices)
    slot_kinds = sum((other.slot_kinds for other in others), first.slot_kinds)
    return Incidence(indices, slot_kinds, first.kinds)


class Pattern:
    """Where a matrix has entries, which go row by row. Patterns compare by content."""

    def __init__(self, entries: scipy.sparse.csr_array) -> None:
        """`entries` is in canonical form, and those of them that are zero count too."""
        self.shape: tuple[int, int] = entries.shape
        self.starts, self.columns = (a.astype(np.int32) for a in (entries.indptr, entries.indices))
        digest = hashlib.sha256(self.starts.tobytes() + self.columns.tobytes()).digest()
        self._key = self.shape, digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def widths(self) -> HostArray:
        widths: HostArray = np.diff(self.starts)
        return widths

    @property
    def rows(self) -> HostArray:
        """The row of each entry."""
        return np.arange(self.shape[0], dtype=np.int32).repeat(self.widths)

    def dense_rows(self) -> HostArray:
        """Which rows are cheaper to hold apart."""
        widths = self.widths
        falling = np.append(-np.sort(-widths), [0])
        costs = _DENSE_ROW_PRICE * np.arange(len(falling)) + np.maximum(falling, _NARROW_ROW)
        # Colours, like the width, must halve to pay for a further kind of product.
        pays = 2 * costs.min() <= costs[0] + _NARROW_ROW
        is_dense: HostArray = pays & (widths > max(falling[costs.argmin()], _NARROW_ROW))
        return is_dense


@pytree
class Packing:
    """Turns the entries of a pattern into a `SparseMatrix`. The index after the last gives zero."""

    places: tuple[HostArray, ...]  # for each group, the entry at each place of its blocks
    dense_places: HostArray
    incidence: Incidence
    order: HostArray | None

    def matrix(self, entries: Array) -> SparseMatrix:
        xp = namespace(entries)
        padded = xp.concatenate([entries, xp.zeros(1, entries.dtype)])
        blocks = [take_rows(padded, places) for places in self.places]
        return SparseMatrix(
            blocks, take_rows(padded, self.dense_places), self.incidence, self.order
        )


@lru_cache(maxsize=8)
def packing_of(pattern: Pattern, kinds: tuple[Kind, ...]) -> Packing:
    """Each row becomes a block over whole variables, in a group with rows of about its width."""
    (count, size), rows, spare = pattern.shape, pattern.rows, len(pattern.columns)
    is_dense = pattern.dense_rows()
    dense_places = np.full((is_dense.sum(), size), spare, np.int32)
    held_apart = np.flatnonzero(is_dense[rows])
    dense_places[is_dense.cumsum()[rows[held_apart]] - 1, pattern.columns[held_apart]] = held_apart

    # For each kind: the entries in its columns, and their variable, coordinate and slot in the row.
    of_kinds, used, first = [], np.zeros((len(kinds), count), int), 0
    for kind, (variables, dim) in enumerate(kinds):
        columns = pattern.columns - first
        entries = np.flatnonzero((columns >= 0) & (columns < variables * dim) & ~is_dense[rows])
        variable, coordinate = np.divmod(columns[entries], dim)
        is_new = np.diff(rows[entries] * np.int64(variables) + variable, prepend=-1) != 0
        used[kind] = np.bincount(rows[entries[is_new]], minlength=count)
        slot = is_new.cumsum() - 1 - (used[kind].cumsum() - used[kind])[rows[entries]]
        of_kinds.append((entries, variable, coordinate, slot))
        first += variables * dim

    members = _rows_by_width(np.array([kind.dim for kind in kinds]) @ used, ~is_dense)
    places, indices, slot_kinds = [], [], []
    for group in members:
        position = np.full(count, -1)
        position[group] = np.arange(len(group))
        slots = used[:, group].max(1)
        slots[0] += not slots.any()
        tables, variables_in = [], []
        for kind, (entries, variable, coordinate, slot) in enumerate(of_kinds):
            mine = position[rows[entries]] >= 0
            row, table = position[rows[entries[mine]]], (len(group), slots[kind])
            tables.append(np.full((*table, kinds[kind].dim), spare, np.int32))
            tables[-1][row, slot[mine], coordinate[mine]] = entries[mine]
            chosen = np.zeros(table, np.int32)
            chosen[row, slot[mine]] = variable[mine]
            # Spare slots repeat the row's last variable, which joins nothing new.
            variables_in += list(np.maximum.accumulate(chosen, 1).T.copy())
        places.append(np.hstack([table.reshape(len(group), -1) for table in tables])[:, None])
        indices.append(tuple(variables_in))
        slot_kinds.append(tuple(np.arange(len(kinds)).repeat(slots).tolist()))
    order = np.concatenate([*members, np.flatnonzero(is_dense)]).astype(np.int32)
    incidence = Incidence(tuple(indices), tuple(slot_kinds), kinds)
    is_in_order = (order == np.arange(count)).all()
    return Packing(tuple(places), dense_places, incidence, None if is_in_order else order)


def _rows_by_width(widths: HostArray, is_kept: HostArray) -> list[HostArray]:
    """The kept rows in groups. From the widest down, a group ends where padding gets too dear."""
    counts = np.bincount(widths[is_kept])
    squares = np.arange(len(counts)) ** 2
    price, group_of = _GROUP_PRICE * (counts @ squares), np.zeros(len(counts), int)
    tops: list[int] = []
    for width in np.flatnonzero(counts)[::-1].tolist():
        if not tops or counts[: width + 1].sum() * (tops[-1] ** 2 - width**2) > price:
            tops.append(width)
        group_of[width] = len(tops) - 1
    kept = np.flatnonzero(is_kept)
    return [kept[group_of[widths[kept]] == group] for group in range(len(tops))]
