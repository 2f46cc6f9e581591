"""The Schur complement, for graphs with many variables of a kind of which no factor joins two.

These are the points of bundle adjustment. With H = JᵀJ, index p for the points and c for the rest,
Hₚₚ = LLᵀ is block diagonal. With Y = H꜀ₚL⁻ᵀ and z = L⁻¹bₚ,

    (H꜀꜀ − YYᵀ) δ꜀ = b꜀ − Yz,    δₚ = L⁻ᵀ(z − Yᵀδ꜀).

A link is a block of Y: one node and one point in one factor. YYᵀ is a sum over the pairs of links
that share a point. Pairs are sorted by the block that they add to, and summed in runs.
"""

from collections.abc import Sequence

import numpy as np

from jaxlm.control import Index, Product, fori_loop
from jaxlm.linear.sparse import cholesky
from jaxlm.linear.sparse.blocks import Incidence, Nodes, add_rows, inner, product, take_rows
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.fronts import positions_in_runs
from jaxlm.linear.sparse.plan import CostModel
from jaxlm.numerics import Array, dot, namespace
from jaxlm.pytrees import pytree

# Each block's pairs are padded to whole runs, so a long run wastes work on blocks with few pairs.
_MAX_RUN_LENGTH = 32
# Pairs that are summed at once, which keeps them in cache.
_PAIRS_PER_STEP = 2048
# The memory that a pair takes while it is sorted, in entries of the factor.
_ENTRIES_PER_PAIR = 4


def separable_kinds(incidence: Incidence) -> list[int]:
    """The kinds that could be eliminated first, by falling number of variables."""
    kinds, groups = incidence.kinds, incidence.slot_kinds
    alone = (k for k in range(len(kinds)) if all(group.count(k) <= 1 for group in groups))
    linked = [k for k in alone if any(k in group and len(group) > 1 for group in groups)]
    return sorted(linked, key=lambda kind: -kinds[kind].variables)


def count_pairs(incidence: Incidence, kind: int) -> tuple[int, int]:
    """The number of links, and of ordered pairs of links that share a point."""
    nodes, degrees = Nodes.of(incidence.kinds, kind), np.zeros(incidence.kinds[kind].variables, int)
    for group, slot in incidence.slots_of_kind(kind):
        np.add.at(degrees, slot.indices, sum(map(nodes.pieces, incidence.slot_kinds[group])))
    return int(degrees.sum()), int((degrees**2).sum())


@pytree
class Schur:
    reduced: Direct  # the solver for δ꜀
    link_nodes: Array  # the node of each link
    link_points: Array  # the point of each link
    left: Array  # the first link of each pair, over steps, runs, and the pairs of a run
    right: Array  # the second link of each pair
    targets: Array  # the stored block that each run adds to

    @classmethod
    def of(
        cls, incidence: Incidence, kind: int, machine: CostModel, max_entries: float
    ) -> "Schur | None":
        if count_pairs(incidence, kind)[1] * _ENTRIES_PER_PAIR > max_entries:
            return None
        nodes = Nodes.of(incidence.kinds, kind)
        links = [
            np.broadcast_arrays(nodes.of_factors(incidence, group), slot.indices[:, None])
            for group, slot in incidence.slots_of_kind(kind)
        ]
        ends, points = (np.concatenate([each[i].ravel() for each in links]) for i in (0, 1))
        left, right = _pairs_sharing_a_point(points)
        keys, which = np.unique(ends[left] * nodes.count + ends[right], return_inverse=True)
        fill = np.column_stack(np.divmod(keys, nodes.count))
        found = Direct.with_fill(incidence, nodes, fill, machine, max_entries)
        if found is None:
            return None
        reduced, storage = found
        runs = _in_runs(left, right, storage.locate(*fill.T)[which], len(ends), storage.spare)
        return cls(reduced, ends.astype(np.int32), points.astype(np.int32), *runs)

    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        plan, nodes, shifts = self.reduced.plan, self.reduced.nodes, incidence.tables(shift)
        kind = nodes.left_out
        assert kind is not None
        inverse_factors = incidence.inverse_factors(jacobians, kind, shifts[kind])
        links = self._links(incidence, jacobians, kind, inverse_factors)
        blocks = self._subtract_pairs(self.reduced.assemble(incidence, jacobians), links)
        factor = cholesky.factorize(plan, blocks, nodes.pack(shifts, padding=1))

        def solve(right: Array) -> Array:
            tables = incidence.tables(right)
            z = inner(inverse_factors, tables[kind][:, None], 2)
            to_nodes = inner(links, take_rows(z, self.link_points)[:, :, None], 1)
            reduced = add_rows(nodes.pack(tables), self.link_nodes, -to_nodes)
            rest = cholesky.solve(plan, factor, reduced)
            to_points = inner(links, take_rows(rest, self.link_nodes)[:, None], 2)
            points = inner(inverse_factors, add_rows(z, self.link_points, -to_points)[..., None], 1)
            return nodes.unpack(rest, points)

        return solve

    def _links(
        self, incidence: Incidence, jacobians: Sequence[Array], kind: int, inverse_factors: Array
    ) -> Array:
        """The transpose of each link, given L⁻¹ for each point."""
        nodes, dim, links = self.reduced.nodes, inverse_factors.shape[1], []
        for group, (_, indices, columns) in incidence.slots_of_kind(kind):
            whitened = product(
                take_rows(inverse_factors, indices), jacobians[group][..., columns].mT
            )
            cut = nodes.columns(incidence, group, jacobians[group]).swapaxes(1, 2)
            links.append(product(whitened[:, None], cut).reshape(-1, dim, nodes.block))
        return namespace(inverse_factors).concatenate(links)

    def _subtract_pairs(self, blocks: Array, links: Array) -> Array:
        padded, (steps, runs, _) = cholesky.with_spare_row(links), self.left.shape

        def step(index: Index, blocks: Array) -> Array:
            left, right = (
                take_rows(padded, take_rows(side, index)).reshape(runs, -1, links.shape[2])
                for side in (self.left, self.right)
            )
            return add_rows(blocks, take_rows(self.targets, index), -dot(left.mT, right))

        return fori_loop(steps, step, blocks, blocks)


def _pairs_sharing_a_point(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order, degrees = np.argsort(points, kind="stable"), np.bincount(points)
    partners, first = degrees[points], (np.cumsum(degrees) - degrees)[points]
    left = np.repeat(np.arange(len(points)), partners)
    return left, order[first[left] + positions_in_runs(partners)]


def _in_runs(
    left: np.ndarray, right: np.ndarray, targets: np.ndarray, links: int, spare: int
) -> tuple[np.ndarray, ...]:
    """`left`, `right` and `targets` of a `Schur`, padded with a spare link and a `spare` block."""
    order = np.argsort(targets, kind="stable")[: np.count_nonzero(targets != spare)]
    blocks, counts = np.unique(targets[order], return_counts=True)
    length = int(np.clip(counts.mean() // 2, 1, _MAX_RUN_LENGTH))
    runs = -(-counts // length)
    width = min(_PAIRS_PER_STEP // length, runs.sum())
    steps = -(-runs.sum() // width)
    pairs = np.full((2, steps * width * length), links, np.int32)
    places = np.repeat((np.cumsum(runs) - runs) * length, counts) + positions_in_runs(counts)
    pairs[:, places] = left[order], right[order]
    sums = np.pad(np.repeat(blocks, runs), (0, steps * width - runs.sum()), constant_values=spare)
    return *pairs.reshape(2, steps, width, length), sums.reshape(steps, width)
