"""The Schur complement, for graphs in which one kind of variable is many and never joins itself.

These are the points of bundle adjustment. With index p for them and c for the rest, Hₚₚ = LLᵀ is
block diagonal. With Y = H꜀ₚL⁻ᵀ and z = L⁻¹bₚ,

    (H꜀꜀ − YYᵀ) δ꜀ = b꜀ − Yz,    δₚ = L⁻ᵀ(z − Yᵀδ꜀).

A link is a block of Y: one node and one point in one factor. YYᵀ is a sum over the pairs of links
that share a point. Pairs are sorted by the block that they add to, and summed in runs.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from jaxlm.control import Index, fori_loop
from jaxlm.linear.sparse import cholesky
from jaxlm.linear.sparse.blocks import (
    Incidence,
    Nodes,
    Slot,
    add_rows,
    flatten,
    inner,
    invert_lower,
    product,
    rows_of,
    semidefinite_cholesky,
    with_spare_row,
)
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.plan import Machine
from jaxlm.numerics import Array, dot, namespace
from jaxlm.pytrees import pytree

_LONGEST_RUN = 32
# Pairs that are summed at once, which keeps them in cache.
_PAIRS_A_STEP = 2048
# The memory that a pair takes while it is sorted, in entries of the factor.
_ENTRIES_A_PAIR = 4


def separable_kinds(incidence: Incidence) -> list[int]:
    """The kinds that could be eliminated first, the one with the most variables in front."""
    kinds, groups = incidence.kinds, incidence.slot_kinds
    alone = (k for k in range(len(kinds)) if all(group.count(k) <= 1 for group in groups))
    linked = [k for k in alone if any(k in group and len(group) > 1 for group in groups)]
    return sorted(linked, key=lambda kind: -kinds[kind].variables)


def _point_slots(incidence: Incidence, kind: int | None) -> Iterator[tuple[int, Slot]]:
    for group in incidence.groups:
        yield from ((group, slot) for slot in incidence.slots(group) if slot.kind == kind)


def count_pairs(incidence: Incidence, kind: int) -> tuple[int, int]:
    """The number of links, and of ordered pairs of them."""
    nodes, degrees = Nodes.of(incidence.kinds, kind), np.zeros(incidence.kinds[kind].variables, int)
    for group, slot in _point_slots(incidence, kind):
        np.add.at(degrees, slot.indices, sum(map(nodes.pieces, incidence.slot_kinds[group])))
    return int(degrees.sum()), int((degrees**2).sum())


@pytree
class Schur:
    """`left` and `right` are links over steps, runs and pairs; `targets` has each run's block."""

    reduced: Direct
    link_nodes: Any
    link_points: Any
    left: Any
    right: Any
    targets: Any

    @classmethod
    def of(
        cls, incidence: Incidence, kind: int, machine: Machine, most_entries: float
    ) -> "Schur | None":
        if count_pairs(incidence, kind)[1] * _ENTRIES_A_PAIR > most_entries:
            return None
        nodes = Nodes.of(incidence.kinds, kind)
        links = [
            np.broadcast_arrays(nodes.of_factors(incidence, group), slot.indices[:, None])
            for group, slot in _point_slots(incidence, kind)
        ]
        ends, points = (np.concatenate([each[i].ravel() for each in links]) for i in (0, 1))
        left, right = _sharing(points)
        keys, which = np.unique(ends[left] * nodes.count + ends[right], return_inverse=True)
        fill = np.column_stack(np.divmod(keys, nodes.count))
        found = Direct.with_fill(incidence, nodes, fill, machine, most_entries)
        if found is None:
            return None
        reduced, storage = found
        runs = _in_runs(left, right, storage.locate(*fill.T)[which], len(ends), storage.spare)
        return cls(reduced, ends.astype(np.int32), points.astype(np.int32), *runs)

    def inverse(
        self, incidence: Incidence, jacobians: Sequence[Array], shift: Array
    ) -> Callable[[Array], Array]:
        plan, nodes, shifts = self.reduced.plan, self.reduced.nodes, incidence.tables(shift)
        kind = nodes.left_out
        assert kind is not None
        whiten, links = self._eliminate(incidence, jacobians, shifts[kind])
        blocks = self._subtract_pairs(self.reduced.assemble(incidence, jacobians), links)
        factor = cholesky.factorize(plan, blocks, nodes.pack(shifts, padding=1))

        def solve(right: Array) -> Array:
            tables = incidence.tables(right)
            z = inner(whiten, tables[kind][:, None], 2)
            pushed = inner(links, rows_of(z, self.link_points)[:, :, None], 1)
            reduced = add_rows(nodes.pack(tables), self.link_nodes, -pushed)
            rest = cholesky.solve(plan, factor, reduced)
            pulled = inner(links, rows_of(rest, self.link_nodes)[:, None], 2)
            points = inner(whiten, add_rows(z, self.link_points, -pulled)[:, :, None], 1)
            tables = nodes.unpack(rest)
            return flatten([*tables[:kind], points, *tables[kind:]])

        return solve

    def _eliminate(
        self, incidence: Incidence, jacobians: Sequence[Array], shift: Array
    ) -> tuple[Array, Array]:
        """L⁻¹ for each point, and the transpose of each link."""
        nodes, dim = self.reduced.nodes, shift.shape[1]
        slots = list(_point_slots(incidence, nodes.left_out))
        own, links = shift[:, :, None] * np.eye(dim, dtype=shift.dtype)[None], []
        for group, slot in slots:
            columns = jacobians[group][..., slot.columns]
            own = add_rows(own, slot.indices, product(columns.mT, columns))
        whiten = invert_lower(semidefinite_cholesky(own))
        for group, slot in slots:
            white = product(rows_of(whiten, slot.indices), jacobians[group][..., slot.columns].mT)
            cut = nodes.columns(incidence, group, jacobians[group]).swapaxes(1, 2)
            links.append(product(white[:, None], cut).reshape(-1, dim, nodes.block))
        return whiten, namespace(whiten).concatenate(links)

    def _subtract_pairs(self, blocks: Array, links: Array) -> Array:
        padded, (steps, runs, _) = with_spare_row(links), self.left.shape

        def step(index: Index, blocks: Array) -> Array:
            left, right = (
                rows_of(padded, rows_of(side, index)).reshape(runs, -1, links.shape[2])
                for side in (self.left, self.right)
            )
            return add_rows(blocks, rows_of(self.targets, index), -dot(left.mT, right))

        return fori_loop(steps, step, blocks, blocks)


def _within_runs(lengths: np.ndarray) -> np.ndarray:
    return cast(
        np.ndarray, np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    )


def _sharing(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of links to one point."""
    order, degrees = np.argsort(points, kind="stable"), np.bincount(points)
    partners, first = degrees[points], (np.cumsum(degrees) - degrees)[points]
    left = np.repeat(np.arange(len(points)), partners)
    return left, order[first[left] + _within_runs(partners)]


def _in_runs(
    left: np.ndarray, right: np.ndarray, targets: np.ndarray, links: int, spare: int
) -> tuple[np.ndarray, ...]:
    order = np.argsort(targets, kind="stable")[: np.count_nonzero(targets != spare)]
    blocks, counts = np.unique(targets[order], return_counts=True)
    length = int(np.clip(counts.mean() // 2, 1, _LONGEST_RUN))
    runs = -(-counts // length)
    width = min(_PAIRS_A_STEP // length, runs.sum())
    steps = -(-runs.sum() // width)
    pairs = np.full((2, steps * width * length), links, np.int32)
    places = np.repeat((np.cumsum(runs) - runs) * length, counts) + _within_runs(counts)
    pairs[:, places] = left[order], right[order]
    sums = np.pad(np.repeat(blocks, runs), (0, steps * width - runs.sum()), constant_values=spare)
    return *pairs.reshape(2, steps, width, length), sums.reshape(steps, width)
