"""Which variables each factor joins: the block structure of J.

Variables come in kinds, each an array of `count` variables with `dim` coordinates, and a tangent
vector lists them kind by kind. Factors come in groups. A group's Jacobian is an array over its
factors, their rows, and the coordinates of the variables in each of its slots in turn.

For a factorization in blocks of b × b, variables are cut and padded into nodes of one size b.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlm.linear.sparse.blocks import add_rows, inner, rows_of
from jaxlm.numerics import Array, namespace
from jaxlm.pytrees import pytree, static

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
