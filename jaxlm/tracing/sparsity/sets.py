"""Sets of a Jacobian's columns, held once in a table and referred to by number.

A pattern is an array of such numbers, one for each element of a variable. To move elements is then
to move numbers, and only a union makes new sets. All unions of an operation are one product S·T of
boolean matrices, where the rows of T are the sets and each row of S selects those to unite.

Where that product would be too large, all its rows share one set, the union of everything. That is
cheap and never wrong. It also keeps a dense intermediate harmless if it ends in a few rows.
"""

import hashlib
import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jax.extend import core
from numpy.typing import NDArray
from scipy.sparse import csr_array

from jaxlm.numerics import HostArray

Pattern: TypeAlias = NDArray[np.int32]

# The pattern of an element without a derivative.
EMPTY: Pattern = np.zeros((), np.int32)
# An intermediate with this many entries costs only milliseconds, so it is always allowed.
_LEAST_LIMIT = 2**18
# This keeps the table's indices within 32 bits.
_GREATEST_LIMIT = 2**27
# In units of the limit on entries: what one operation may read, and what the table may hold.
_MOST_WORK = 4
_MOST_STORED = 8
_LOW_WORD = 2**32 - 1


def compact(pattern: Pattern) -> Pattern:
    """The pattern with length 1 along each axis on which it does not vary."""
    pattern = without_repeats(pattern)
    for axis in range(pattern.ndim if pattern.size else 0):
        before = (slice(None),) * axis
        first, last = pattern[*before, :1], pattern[*before, -1:]
        if pattern.shape[axis] > 1 and first.flat[0] == last.flat[0] and (pattern == first).all():
            pattern = first
    return pattern


def without_repeats(array: HostArray) -> HostArray:
    """Undo a broadcast."""
    return array[..., *(slice(None) if stride else slice(1) for stride in array.strides)]


def boolean_matrix(rows: HostArray, columns: HostArray, shape: tuple[int, int]) -> csr_array:
    places = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return csr_array((np.ones(len(rows), bool), places), shape=shape)


def _appended(buffer: HostArray, used: int, values: HostArray) -> HostArray:
    end = used + len(values)
    if end > len(buffer):
        buffer, old = np.empty(2 * end, buffer.dtype), buffer
        buffer[:used] = old[:used]
    buffer[used:end] = values
    return buffer


class ColumnSets:
    """Set 0 is empty, and set j + 1 holds column j alone. Equal sets may have several numbers."""

    def __init__(self, columns: int, max_entries: int) -> None:
        self.columns = columns
        self.limit = min(max(max_entries, _LEAST_LIMIT), _GREATEST_LIMIT)
        self.most_work = _MOST_WORK * self.limit
        # The equations so far. New sets are put down to the last.
        self.equations: list[core.JaxprEqn | None] = [None]
        self._count = columns + 1
        self._indptr = np.arange(-1, columns + 1, dtype=np.int32).clip(0)
        self._indices = np.arange(columns, dtype=np.int32)
        self._ones = np.ones(columns, bool)
        self._lengths = np.diff(self._indptr).astype(np.int64)
        # For each set, the equation that brought most of its columns together.
        self._causes = np.zeros(self._count, np.int32)
        # Code under `vmap` asks for the same unions again and again.
        self._recalled: dict[bytes, Pattern] = {}

    def singletons(self) -> Pattern:
        return np.arange(1, self.columns + 1, dtype=np.int32)

    def entries(self, pattern: Pattern) -> int:
        """How many entries `matrix(pattern)` has."""
        distinct = without_repeats(pattern)
        return int(self._lengths[distinct].sum()) * (pattern.size // max(distinct.size, 1))

    def matrix(self, pattern: Pattern) -> csr_array:
        """A row for each element."""
        matrix = self._table()[pattern.ravel()]
        matrix.sort_indices()
        return matrix

    def cause(self, pattern: Pattern) -> core.JaxprEqn | None:
        """The equation to which the pattern owes most of its entries."""
        sets = without_repeats(pattern).ravel()
        return self.equations[np.bincount(self._causes[sets], self._lengths[sets]).argmax()]

    def are_equal(self, a: Pattern, b: Pattern) -> bool:
        lengths = self._lengths[a]
        if not np.array_equal(lengths, self._lengths[b]):
            return False
        return self.entries(np.broadcast_to(self.union(a, b), a.shape)) == int(lengths.sum())

    def union(self, *patterns: Pattern | None) -> Pattern:
        """Element by element. The result broadcasts to the shape of the operands."""
        first, *others = [compact(p) for p in patterns if p is not None] or [EMPTY]
        for other in others:
            first = self._union_of_two(first, other)
        return first

    def union_along(self, pattern: Pattern, axes: Iterable[int]) -> Pattern:
        """A reduction that keeps its axes, with length 1. The result may have to be broadcast."""
        axes, pattern = [axis % pattern.ndim for axis in axes], compact(pattern)
        shape = [1 if axis in axes else size for axis, size in enumerate(pattern.shape)]
        count = math.prod(shape)
        if count == pattern.size:
            return pattern
        groups = np.arange(count, dtype=np.int32).reshape(shape)
        return self.union_by(groups, pattern, count).reshape(shape)

    def union_of_all(self, *patterns: Pattern | None) -> Pattern:
        is_member = np.zeros(self._count, bool)
        for pattern in patterns:
            is_member[EMPTY if pattern is None else without_repeats(pattern)] = True
        members = np.flatnonzero(is_member)
        return self._unite(np.array([0, len(members)]), members).reshape(()) if patterns else EMPTY

    def union_by(self, groups: HostArray, pattern: Pattern, count: int) -> Pattern:
        """For each of `count` groups, the union of its elements. The arguments broadcast."""
        groups, pattern = np.broadcast_arrays(groups, pattern)
        if pattern.size > self.most_work:
            return np.broadcast_to(self.union_of_all(pattern), count)
        is_member = pattern != 0
        selection = boolean_matrix(groups[is_member], pattern[is_member], (count, self._count))
        sizes, result = np.diff(selection.indptr), np.zeros(count, np.int32)
        result[sizes == 1] = selection.indices[selection.indptr[:-1][sizes == 1]]
        if (several := sizes > 1).any():
            starts = np.concatenate([[0], np.cumsum(sizes[several])])
            result[several] = self._unite(starts, selection.indices[np.repeat(several, sizes)])
        return result

    def product(self, matrix: csr_array, pattern: Pattern) -> Pattern:
        """The pattern of a constant matrix times a matrix. Its columns may have to be broadcast."""
        pattern = np.broadcast_to(few := compact(pattern), (len(pattern), few.shape[1]))
        count, width = matrix.shape[0], pattern.shape[1]
        if max(matrix.nnz, count) * width > self.most_work:
            return np.broadcast_to(self.union_of_all(pattern), (count, 1))
        rows, columns = matrix.tocoo().coords
        groups = rows[:, None] * width + np.arange(width, dtype=np.int32)
        return self.union_by(groups, pattern[columns], count * width).reshape(count, width)

    def _union_of_two(self, a: Pattern, b: Pattern) -> Pattern:
        if a.shape == b.shape and (a == b).all():
            return a
        low, high = np.minimum(a, b), np.asarray(np.maximum(a, b))
        is_new = (low != high) & (low != 0)
        if np.count_nonzero(is_new) > self.limit:
            return self.union_of_all(a, b).reshape((1,) * high.ndim)
        if is_new.any():
            pairs = high[is_new].astype(np.int64) << 32 | low[is_new]
            key = hashlib.sha256(pairs.data).digest()
            if key not in self._recalled:
                pairs, inverse = np.unique(pairs, return_inverse=True)
                starts = np.arange(0, 2 * len(pairs) + 1, 2)
                self._recalled[key] = self._unite(starts, pairs.view(np.int32))[inverse]
            high[is_new] = self._recalled[key]
        return high

    def _unite(self, starts: HostArray, members: HostArray) -> Pattern:
        """The union of each run of `members`, of which none is empty."""
        count, lengths = len(starts) - 1, self._lengths[members]
        ranks = np.maximum.reduceat(lengths << 32 | members, starts[:-1])
        longest, least = (ranks & _LOW_WORD).astype(np.int32), ranks >> 32
        if count > 1 and (
            least.sum() > self.limit
            or lengths.sum() > self.most_work
            or self._indptr[self._count] > _MOST_STORED * self.limit
        ):
            return np.full(count, self.union_of_all(members))
        parts = np.ones(len(members), bool), members.astype(np.int32), starts.astype(np.int32)
        united = csr_array(parts, shape=(count, self._count)) @ self._table()
        sizes = np.diff(united.indptr)
        # A union that is no larger than its longest member is that member.
        grew = sizes > least
        causes = np.where(2 * least > sizes, self._causes[longest], len(self.equations) - 1)
        indices = united.indices if grew.all() else united.indices[np.repeat(grew, sizes)]
        longest[grew] = self._add(indices, sizes[grew], causes[grew])
        return longest

    def _add(self, indices: HostArray, lengths: HostArray, causes: HostArray) -> HostArray:
        count, stored = self._count, int(self._indptr[self._count])
        self._indptr = _appended(self._indptr, count + 1, stored + np.cumsum(lengths))
        self._indices = _appended(self._indices, stored, indices)
        self._ones = _appended(self._ones, stored, np.broadcast_to(True, indices.shape))
        self._lengths = _appended(self._lengths, count, lengths)
        self._causes = _appended(self._causes, count, causes)
        self._count += len(lengths)
        return np.arange(count, self._count)

    def _table(self) -> csr_array:
        indptr = self._indptr[: self._count + 1]
        parts = self._ones[: indptr[-1]], self._indices[: indptr[-1]], indptr
        return csr_array(parts, shape=(self._count, self.columns))
