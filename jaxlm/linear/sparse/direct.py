"""Solving the normal equations (JᵀJ + diag shift) δ = b by a sparse Cholesky factorization."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxlm.linear.sparse import cholesky
from jaxlm.linear.sparse.blocks import add_rows, inner, product, rows_of
from jaxlm.linear.sparse.incidence import Incidence, Nodes, flatten, joined
from jaxlm.linear.sparse.plan import Plan, Storage
from jaxlm.linear.sparse.schedules import Machine
from jaxlm.numerics import Array, namespace, norm, on_host, where
from jaxlm.pytrees import pytree, static


def _among(storage: Storage, nodes: np.ndarray) -> np.ndarray:
    return storage.locate(nodes[:, :, None], nodes[:, None, :])


def _products(cut: Array) -> Array:
    """The blocks of JᵀJ for each factor, given J over factors, rows, nodes and their columns."""
    if not on_host(cut):
        return inner(cut[:, :, :, None, :, None], cut[:, :, None, :, None], 1)
    factors, rows, nodes, b = cut.shape
    whole = cut.reshape(factors, rows, nodes * b)
    return product(whole.mT, whole).reshape(factors, nodes, b, nodes, b).swapaxes(2, 3)


@pytree
class Direct:
    """`of_factors` locates the blocks of each factor, and `of_variables` those of each variable."""

    plan: Plan
    of_factors: list[Any]
    of_variables: list[Any]
    nodes: Nodes = static()

    @classmethod
    def of(cls, incidence: Incidence, machine: Machine, most_entries: float) -> "Direct | None":
        nodes = Nodes.of(incidence.kinds)
        found = cls.with_fill(incidence, nodes, np.zeros((0, 2), int), machine, most_entries)
        return found and found[0]

    @classmethod
    def with_fill(
        cls,
        incidence: Incidence,
        nodes: Nodes,
        fill: np.ndarray,
        machine: Machine,
        most_entries: float,
    ) -> "tuple[Direct, Storage] | None":
        """Leave room for the pairs of nodes in `fill` too."""
        factors = [nodes.of_factors(incidence, group) for group in incidence.groups]
        variables = [nodes.of_variables(k, np.arange(nodes.kinds[k].variables)) for k in nodes.kept]
        pairs = np.concatenate([joined([*factors, *variables]), fill])
        storage = Storage.of(nodes.count, pairs, nodes.block, machine, most_entries)
        if storage is None:
            return None
        located = [[_among(storage, table) for table in each] for each in (factors, variables)]
        return cls(storage.plan(), located[0], located[1], nodes), storage

    def assemble(self, incidence: Incidence, jacobians: Sequence[Array]) -> Array:
        """The stored blocks of JᵀJ."""
        shape = self.plan.blocks, self.nodes.block**2
        blocks = namespace(jacobians[0]).zeros(shape, jacobians[0].dtype)
        for group, jacobian in enumerate(jacobians):
            cut = self.nodes.columns(incidence, group, jacobian)
            blocks = add_rows(blocks, self.of_factors[group], _products(cut))
        return blocks

    def inverse(
        self, incidence: Incidence, jacobians: Sequence[Array], shift: Array
    ) -> Callable[[Array], Array]:
        return self.inverse_from(incidence, self.factorize(incidence, jacobians, shift))

    def factorize(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Array:
        return self.factor_of(incidence, self.assemble(incidence, jacobians), shift)

    def factor_of(self, incidence: Incidence, blocks: Array, shift: Array) -> Array:
        """On the host it takes the place of the `blocks`."""
        shift = self.nodes.pack(incidence.tables(shift), padding=1)
        return cholesky.factorize(self.plan, blocks, shift)

    def inverse_from(self, incidence: Incidence, factor: Array) -> Callable[[Array], Array]:
        def solve(right: Array) -> Array:
            packed = cholesky.solve(self.plan, factor, self.nodes.pack(incidence.tables(right)))
            return flatten(self.nodes.unpack(packed))

        return solve

    def dual_norm(self, incidence: Incidence, factor: Array, vector: Array) -> Array:
        """√(vᵀA⁻¹v)."""
        packed = self.nodes.pack(incidence.tables(vector))
        return norm(cholesky.half_solve(self.plan, factor, packed).ravel())

    def own_blocks(self, stored: Array) -> list[Array]:
        """For each kind, the diagonal block of a stored matrix that belongs to each variable."""
        b, result = self.nodes.block, []
        for places, (count, dim) in zip(self.of_variables, self.nodes.kinds, strict=True):
            tiles = rows_of(stored, places).reshape(*places.shape, b, b)
            is_stored = (places != self.plan.blocks - 1)[..., None, None]
            tiles = where(is_stored, tiles, tiles.transpose(0, 2, 1, 4, 3))
            whole = tiles.swapaxes(2, 3).reshape(count, places.shape[1] * b, -1)[:, :dim, :dim]
            result.append((whole + whole.mT) / 2)
        return result

    def add_own_blocks(self, stored: Array, blocks: Sequence[Array]) -> Array:
        """The blocks are symmetric."""
        for kind, (places, block) in enumerate(zip(self.of_variables, blocks, strict=True)):
            tiles = self.nodes.cut(kind, self.nodes.cut(kind, block).transpose(0, 2, 3, 1))
            stored = add_rows(stored, places, tiles.swapaxes(2, 3))
        return stored

    def diagonal_of_inverse(self, factor: Array) -> list[Array]:
        return self.own_blocks(cholesky.selected_inverse(self.plan, factor))

    def part_of_inverse(self, factor: Array, rows: Array, columns: Array) -> Array:
        """The entries of A⁻¹ at these tangent coordinates."""
        count, b = self.nodes.count, self.nodes.block
        entries = namespace(factor).arange(count * b)
        places = flatten(self.nodes.unpack(entries.reshape(count, b)))
        units = (entries[:, None] == places[columns][None]).astype(factor.dtype)
        solved = cholesky.solve(self.plan, factor, units.reshape(count, -1))
        return solved.reshape(count * b, -1)[places[rows]]
