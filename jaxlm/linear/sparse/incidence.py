"""Which variables each factor joins: the block structure of J.

Variables come in kinds, each an array of `count` variables with `dim` coordinates, and a tangent
vector lists them kind by kind. Factors come in groups. A group's Jacobian is an array over its
factors, their rows, and the coordinates of the variables in each of its slots in turn.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.linear.sparse.indexing import add_rows, rows_of
from jaxlm.linear.sparse.small import inner
from jaxlm.pytrees import pytree, static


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
        return jnp.hstack([rows_of(tables[slot.kind], slot.indices) for slot in self.slots(group)])

    def scatter(self, seen: Sequence[Array]) -> Array:
        """The transpose of `gather`, over all groups."""
        tables = [jnp.zeros(kind, seen[0].dtype) for kind in self.kinds]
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
    return jnp.concatenate([table.ravel() for table in tables])
