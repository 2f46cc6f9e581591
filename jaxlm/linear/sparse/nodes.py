"""Variables of mixed sizes, cut and padded into nodes of one size b, for blocks of b × b."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.linear.sparse.incidence import Incidence, Kind

# Moving a block costs about as much as this many entries more than it has.
_BLOCK_OVERHEAD = 8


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
        return self._first(kind) + indices[:, None] * pieces + np.arange(pieces)

    def of_factors(self, incidence: Incidence, group: int) -> np.ndarray:
        """The nodes that each factor of the group joins."""
        return np.hstack([self.of_variables(s.kind, s.indices) for s in incidence.slots(group)])

    def columns(self, incidence: Incidence, group: int, array: Array) -> Array:
        """Cut a last axis over the group's coordinates into two: over its nodes, and within one."""
        slots = incidence.slots(group)
        return jnp.concatenate([self._cut(s.kind, array[..., s.columns], 0) for s in slots], -2)

    def pack(self, tables: Sequence[Array], padding: float = 0) -> Array:
        """A table with a row for each node, from one for each kind."""
        cut = (self._cut(kind, tables[kind], padding) for kind in self.kept)
        return jnp.concatenate([table.reshape(-1, self.block) for table in cut])

    def unpack(self, packed: Array) -> list[Array]:
        """The inverse of `pack`, for the kinds that are kept."""
        parts = ((packed[self._first(k) : self._first(k + 1)], self.kinds[k]) for k in self.kept)
        return [part.reshape(count, -1)[:, :dim] for part, (count, dim) in parts]

    def _first(self, kind: int) -> int:
        return sum(self.kinds[k].variables * self.pieces(k) for k in range(kind))

    def _cut(self, kind: int, array: Array, padding: float) -> Array:
        width = self.pieces(kind) * self.block
        widths = [(0, 0)] * (array.ndim - 1) + [(0, max(width - array.shape[-1], 0))]
        padded = jnp.pad(array[..., :width], widths, constant_values=padding)
        return padded.reshape(*array.shape[:-1], self.pieces(kind), self.block)


def joined(nodes: Sequence[np.ndarray]) -> np.ndarray:
    """All pairs of nodes that stand in one row of any of these tables."""
    pairs = [table[:, np.column_stack(np.tril_indices(table.shape[1], -1))] for table in nodes]
    return np.concatenate([each.reshape(-1, 2) for each in pairs])
