"""Solving the normal equations (JᵀJ + diag shift) δ = b by a sparse Cholesky factorization."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm.linear.sparse import cholesky
from jaxlm.linear.sparse.blocks import add_rows, inner, rows_of
from jaxlm.linear.sparse.incidence import Incidence, Nodes, flatten, joined
from jaxlm.linear.sparse.plan import Plan, Storage
from jaxlm.numerics import Array, norm
from jaxlm.pytrees import pytree, static


def _among(storage: Storage, nodes: np.ndarray) -> np.ndarray:
    return storage.locate(nodes[:, :, None], nodes[:, None, :])


@pytree
class Direct:
    """`of_factors` locates the blocks of each factor, and `of_variables` those of each variable."""

    plan: Plan
    of_factors: list[Any]
    of_variables: list[Any]
    nodes: Nodes = static()

    @classmethod
    def of(cls, incidence: Incidence, most_entries: float) -> "Direct | None":
        nodes = Nodes.of(incidence.kinds)
        found = cls.with_fill(incidence, nodes, np.zeros((0, 2), int), most_entries)
        return found and found[0]

    @classmethod
    def with_fill(
        cls, incidence: Incidence, nodes: Nodes, fill: np.ndarray, most_entries: float
    ) -> "tuple[Direct, Storage] | None":
        """Leave room for the pairs of nodes in `fill` too."""
        factors = [nodes.of_factors(incidence, group) for group in incidence.groups]
        variables = [nodes.of_variables(k, np.arange(nodes.kinds[k].variables)) for k in nodes.kept]
        pairs = np.concatenate([joined([*factors, *variables]), fill])
        storage = Storage.of(nodes.count, pairs, nodes.block, most_entries)
        if storage is None:
            return None
        located = [[_among(storage, table) for table in each] for each in (factors, variables)]
        return cls(storage.plan(), located[0], located[1], nodes), storage

    def assemble(self, incidence: Incidence, jacobians: Sequence[Array]) -> Array:
        """The stored blocks of JᵀJ."""
        blocks = jnp.zeros((self.plan.blocks, self.nodes.block**2), jacobians[0].dtype)
        for group, jacobian in enumerate(jacobians):
            cut = self.nodes.columns(incidence, group, jacobian)
            products = inner(cut[:, :, :, None, :, None], cut[:, :, None, :, None], 1)
            blocks = add_rows(blocks, self.of_factors[group], products)
        return blocks

    def inverse(
        self, incidence: Incidence, jacobians: Sequence[Array], shift: Array
    ) -> Callable[[Array], Array]:
        return self.inverse_from(incidence, self.factorize(incidence, jacobians, shift))

    def factorize(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Array:
        shift = self.nodes.pack(incidence.tables(shift), padding=1)
        return cholesky.factorize(self.plan, self.assemble(incidence, jacobians), shift)

    def inverse_from(self, incidence: Incidence, factor: Array) -> Callable[[Array], Array]:
        def solve(right: Array) -> Array:
            packed = cholesky.solve(self.plan, factor, self.nodes.pack(incidence.tables(right)))
            return flatten(self.nodes.unpack(packed))

        return solve

    def dual_norm(self, incidence: Incidence, factor: Array, vector: Array) -> Array:
        """√(vᵀA⁻¹v)."""
        packed = self.nodes.pack(incidence.tables(vector))
        return norm(cholesky.half_solve(self.plan, factor, packed).ravel())

    def diagonal_of_inverse(self, factor: Array) -> Sequence[Array]:
        """For each kind, the block of the inverse that belongs to each variable."""
        stored, b, result = cholesky.selected_inverse(self.plan, factor), self.nodes.block, []
        for where, (count, dim) in zip(self.of_variables, self.nodes.kinds, strict=True):
            tiles = rows_of(stored, where).reshape(*where.shape, b, b)
            is_stored = (where != self.plan.blocks - 1)[..., None, None]
            tiles = jnp.where(is_stored, tiles, tiles.transpose(0, 2, 1, 4, 3))
            whole = tiles.swapaxes(2, 3).reshape(count, where.shape[1] * b, -1)[:, :dim, :dim]
            result.append((whole + whole.mT) / 2)
        return result
