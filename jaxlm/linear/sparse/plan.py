"""The schedule and the storage of a sparse Cholesky factorization, given its elimination tree.

A step eliminates several independent fronts at once, padded to one shape (k, r), and a stage is a
loop of steps of one shape.

On the host a new shape is free, but each step is slow. A child joins its parent's front when the
saving in overhead outweighs the added zeros. The tree is then taken level by level from its leaves,
and the fronts of a level share a step wherever the padding costs less than another step would.

In a trace each shape must be compiled, so a few are chosen first, and the fronts are cut to fit
them. A node's need is the longest boundary in its subtree. Each stage takes the nodes of one range
of needs. Dynamic programming finds the ranges with the least padded work plus a price for each.

Storage. One array holds all b × b blocks. Each front has a panel in it: its pivots' columns, over
the rows of its pivots and then of its boundary, padded to the stage's shape. Panels follow in the
order of elimination. One spare block at the end, and one spare node, take all padding.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from jaxlm.linear.sparse.fronts import Fronts, Tree, run_starts
from jaxlm.linear.sparse.sweep import Sweep
from jaxlm.numerics import Array
from jaxlm.pytrees import pytree, static

# The time that a front of k pivots and r boundary nodes takes, for numbers or arrays of them.
Cost = Callable[[Any, Any], Any]

# What a stage must save to be worth compiling: this many nanoseconds, plus a share of all the work,
_STAGE_PRICE = 100_000
_STAGE_SHARE = 0.04
# but at most this many, which ten factorizations add up to the time that it takes to compile.
_HIGHEST_STAGE_PRICE = 25_000_000
# A step's fronts should stay in the second-level cache.
_STEP_ENTRIES = 1 << 16
# The boundaries that are tried for a stage differ by this factor, which keeps their table small.
_SHAPE_RATIO = 1.15
# The numbers of pivots that are tried for a stage.
_PIVOTS = np.unique(np.geomspace(1, 256, 25).round().astype(int))

lower_triangle = lru_cache(maxsize=256)(np.tril_indices)


class Batches(NamedTuple):
    pivots: int  # k of the shape that these fronts are padded to
    boundary: int  # r of that shape
    fronts: np.ndarray  # in a finished schedule, a row for each step, padded with −1


class CostModel(NamedTuple):
    """The costs of factorizing on a CPU, in nanoseconds. Only their ratios matter."""

    per_front: float
    per_step: float
    per_flop: float
    per_entry: float
    schedule: Callable[["CostModel", Tree, int], tuple[Fronts, list[Batches]]]

    def front_cost(self, block: int) -> Cost:
        per_front, _, per_flop, per_entry, _ = self

        def cost(pivots: Any, boundary: Any) -> Any:
            k, r = pivots * block, boundary * block
            flops = k * (k * k / 3 + k * r + 2 * r * r)
            return per_front + per_flop * flops + per_entry * (r * r / 2 + 3 * k * (k + r))

        return cost


def _by_levels(machine: CostModel, tree: Tree, block: int) -> tuple[Fronts, list[Batches]]:
    cost = machine.front_cost(block)
    fronts = tree.fronts(_amalgamate(tree, cache(cost)))
    heights = fronts.heights()
    keys = np.stack([fronts.pivots, -cost(fronts.pivots, fronts.boundaries), heights])
    order = np.lexsort(keys)
    firsts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(0))
    alike = (
        Batches(int(fronts.pivots[members[0]]), int(fronts.boundaries[members[0]]), members)
        for members in np.split(order, firsts[1:])
    )
    levels = groupby(alike, lambda batch: heights[batch.fronts[0]])
    merged = (batch for _, level in levels for batch in _merge_level(level, cost, machine.per_step))
    return fronts, [_cut_into_steps(batch, block) for batch in merged]


def _amalgamate(tree: Tree, cost: Cost) -> list[bool]:
    """Whether each node joins its parent's front, because the two then cost less."""
    parents, counts = tree.parents, tree.counts().tolist()
    pivots, joins = [1] * len(parents), [False] * len(parents)
    # Parents go in order, so each child's front is complete. The longest boundary is tried first.
    for child in np.lexsort([np.negative(counts), np.array(parents)]).tolist():
        if (node := parents[child]) >= 0:
            k, r, added = pivots[node], counts[node], pivots[child]
            if cost(k + added, r) <= cost(k, r) + cost(added, counts[child]):
                pivots[node], joins[child] = k + added, True
    return joins


def _merge_level(level: Iterator[Batches], cost: Cost, price: float) -> list[Batches]:
    """Largest first, each batch joins the step to which it adds the least cost, or opens one."""
    steps: list[Batches] = []
    for batch in level:
        k, r, members = batch
        least, best = price + len(members) * cost(k, r), None
        for index, (pivots, boundary, others) in enumerate(steps):
            both = (len(others) + len(members)) * cost(max(k, pivots), max(r, boundary))
            if (added := both - len(others) * cost(pivots, boundary)) < least:
                least, best = added, index
        if best is None:
            steps.append(batch)
        else:
            pivots, boundary, others = steps[best]
            steps[best] = Batches(max(k, pivots), max(r, boundary), np.append(others, members))
    return steps


def _cut_into_steps(batch: Batches, block: int) -> Batches:
    """Share independent fronts evenly among steps that fit the cache."""
    count, widest = len(batch.fronts), _max_fronts_per_step((batch.pivots, batch.boundary), block)
    steps = -(-count // widest)
    padded = np.append(batch.fronts, np.full(-count % steps, -1))
    return batch._replace(fronts=padded.reshape(steps, -1))


def _max_fronts_per_step(shape: tuple[int, int], block: int) -> int:
    return max(_STEP_ENTRIES // (sum(shape) * block) ** 2, 1)


def _by_stages(machine: CostModel, tree: Tree, block: int) -> tuple[Fronts, list[Batches]]:
    needs = tree.counts().tolist()
    for child, parent in enumerate(tree.parents):
        if parent >= 0 and needs[child] > needs[parent]:
            needs[parent] = needs[child]
    _, ranges = np.unique(np.ceil(np.log1p(needs) / np.log(_SHAPE_RATIO)), return_inverse=True)
    times = _stage_times(machine, tree, ranges, np.array(needs), block)
    work, _ = _cheapest_cuts(times.min(2))
    price = min(_STAGE_PRICE + _STAGE_SHARE * work, _HIGHEST_STAGE_PRICE)
    _, cuts = _cheapest_cuts(times.min(2) + price)
    stage_of = np.searchsorted(cuts, ranges, "right") - 1
    room = _PIVOTS[times[cuts[:-1], cuts[1:]].argmin(1)]
    joins = _pack(tree.parents, stage_of.tolist(), room[stage_of].tolist())
    fronts, stages = tree.fronts(joins), stage_of[np.logical_not(joins)]
    members = (np.flatnonzero(stages == stage) for stage in np.unique(stages))
    return fronts, [_schedule_stage(machine, fronts, each, block) for each in members]


def _stage_times(
    machine: CostModel, tree: Tree, ranges: np.ndarray, needs: np.ndarray, block: int
) -> np.ndarray:
    """At [i, j, p], the estimated time of a stage for the `ranges` in [i, j) and `_PIVOTS[p]`."""
    cost, count = machine.front_cost(block), ranges.max() + 1
    # At [node, j], how many nodes of its subtree are in the ranges below j.
    below = (ranges[:, None] < np.arange(count + 1)).astype(np.int32)
    for child, parent in enumerate(tree.parents):
        if parent >= 0:
            below[parent] += below[child]
    above = np.append(ranges, [count])[tree.parents]
    times = np.full((count, count + 1, len(_PIVOTS)), np.inf)
    for j in range(1, count + 1):
        subtrees = below[(ranges < j) & (above >= j)]
        each = cost(_PIVOTS, needs[ranges < j].max())
        for i in range(j):
            sizes, repeats = np.unique(subtrees[:, j] - subtrees[:, i], return_counts=True)
            fronts = -(-sizes[:, None] // _PIVOTS)
            times[i, j] = repeats @ fronts * each + fronts[-1] * machine.per_step
    return times


def _cheapest_cuts(times: np.ndarray) -> tuple[float, list[int]]:
    """The least sum of `times[i, j]` along a path from 0 to the last j, and that path."""
    paths = [(0.0, [0])]
    for j in range(1, times.shape[1]):
        paths.append(min((time + times[path[-1], j], [*path, j]) for time, path in paths))
    return paths[-1]


def _pack(parents: list[int], stages: list[int], room: list[int]) -> list[bool]:
    """Whether each node joins its parent, in the fewest fronts that have `room` for their pivots.

    Within a stage, each node takes its smallest children first (Kundu and Misra, 1977).
    """
    pivots, joins, tops = [1] * len(parents), [False] * len(parents), list(range(len(parents)))

    def join(child: int, top: int) -> None:
        if pivots[top] + pivots[child] <= room[top]:
            pivots[top] += pivots[child]
            joins[child] = True

    children: list[list[int]] = [[] for _ in parents]
    for node, parent in enumerate(parents):
        for child in sorted(children[node], key=pivots.__getitem__):
            join(child, node)
        if parent >= 0 and stages[parent] == stages[node]:
            children[parent].append(node)
    # What room is left goes to the fronts of earlier stages.
    for node in reversed(range(len(parents))):
        if (parent := parents[node]) >= 0 and not joins[node]:
            join(node, tops[parent])
        if joins[node]:
            tops[node] = tops[parent]
    return joins


def _parents_within(fronts: Fronts, members: np.ndarray) -> list[int]:
    """The position in `members` of each member's parent, or −1 if it is not a member."""
    position = np.full(len(fronts.parents) + 1, -1)
    position[members] = np.arange(len(members))
    parents: list[int] = position[fronts.parents[members]].tolist()
    return parents


def _schedule_stage(machine: CostModel, fronts: Fronts, members: np.ndarray, block: int) -> Batches:
    """Hu's rule: of the fronts that are ready, take those farthest from a root."""
    shape = int(fronts.pivots[members].max()), int(fronts.boundaries[members].max())
    parents, depths = _parents_within(fronts, members), [0] * len(members)
    for child in reversed(range(len(members))):
        depths[child] = depths[parents[child]] + 1 if parents[child] >= 0 else 0
    width = _best_width(machine, np.bincount(depths), shape, block)
    children_left = np.bincount(np.add(parents, 1), minlength=len(members) + 1)[1:].tolist()
    ready = [(-depths[i], i) for i, count in enumerate(children_left) if count == 0]
    heapq.heapify(ready)
    steps = []
    while ready:
        step = [heapq.heappop(ready)[1] for _ in range(min(width, len(ready)))]
        for parent in (parents[i] for i in step if parents[i] >= 0):
            children_left[parent] -= 1
            if children_left[parent] == 0:
                heapq.heappush(ready, (-depths[parent], parent))
        steps.append(step + [-1] * (width - len(step)))
    return Batches(*shape, np.append(members, [-1])[np.array(steps)])


def _best_width(
    machine: CostModel, at_depth: np.ndarray, shape: tuple[int, int], block: int
) -> int:
    deeper = np.cumsum(at_depth[::-1])[::-1]

    def time(width: int) -> float:
        steps = np.max(np.arange(len(deeper)) + -(-deeper // width))
        return float(steps * (machine.per_step + width * machine.front_cost(block)(*shape)))

    return min(range(1, min(deeper[0], _max_fronts_per_step(shape, block)) + 1), key=time)


COMPILED = CostModel(
    per_front=1000, per_step=4000, per_flop=0.05, per_entry=1.5, schedule=_by_stages
)
# Tuned on public and generated pose graphs, where half or twice any of these does nearly as well.
HOST = CostModel(per_front=5000, per_step=70_000, per_flop=0.03, per_entry=6, schedule=_by_levels)


@pytree
class Stage:
    """The first axes of each array are the steps, and the fronts of a step."""

    pivots: Array  # the nodes that are eliminated
    boundary: Array  # the nodes that are updated
    updates: Array  # where the lower triangle of the boundary's blocks is stored
    offset: int = static()  # where the stage's first block is stored

    def step(self, index: int) -> "Stage":
        return Stage(self.pivots[index], self.boundary[index], self.updates[index], self.offset)


@pytree
class Plan:
    stages: tuple[Stage, ...]
    diagonal: Array  # where the diagonal block of each node is stored, and then of each padding
    sweep: Sweep | None  # for the solves in a trace
    block: int = static()  # b
    blocks: int = static()  # how many are stored, with the spare one


@dataclass(frozen=True)
class Storage:
    """The analysis of one pattern of blocks."""

    fronts: Fronts
    batches: list[Batches]
    block: int
    machine: CostModel

    @classmethod
    def of(
        cls, nodes: int, pairs: np.ndarray, block: int, machine: CostModel, max_entries: float
    ) -> "Storage | None":
        """None if the factor would hold more than `max_entries` numbers."""
        tree = Tree.of(nodes, pairs, max_entries / block**2)
        storage = tree and cls(*machine.schedule(machine, tree, block), block, machine)
        return storage if storage and storage.spare * block**2 <= max_entries else None

    @property
    def spare(self) -> int:
        return int(self._offsets[-1])

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these blocks are stored. Those above the diagonal go to the spare one."""
        rows, columns = np.broadcast_arrays(self.fronts.rank[rows], self.fronts.rank[columns])
        return self._locate_ranked(rows, columns, rows >= columns)

    def plan(self) -> Plan:
        (_, _, first_pivot, first_row), nodes = self._lookup, len(self.fronts.rank)
        # Both end in the spare node.
        node_of_rank = np.append(np.argsort(self.fronts.rank), [nodes]).astype(np.int32)
        rows = np.append(self.fronts.rows, [nodes])

        def runs(fronts: np.ndarray, starts: np.ndarray, length: int, padding: int) -> np.ndarray:
            positions = starts[fronts] + np.arange(length)
            return np.where((fronts >= 0) & (positions < starts[fronts + 1]), positions, padding)

        stages, diagonal, padding = [], np.empty(nodes + 1, np.int32), []
        for (k, r, fronts), start in zip(self.batches, self._offsets.tolist(), strict=False):
            pivots = node_of_rank[runs(fronts[..., None], first_pivot, k, nodes)]
            boundary = rows[runs(fronts[..., None], first_row, r, -1)]
            stages.append(Stage(pivots, node_of_rank[boundary], self._updates(boundary), start))
            panels = start + np.arange(fronts.size, dtype=np.int32) * k * (k + r)
            places = panels.reshape(*fronts.shape, 1) + np.arange(k, dtype=np.int32) * (k + 1)
            diagonal[pivots] = places
            padding.append(places[pivots == nodes])
        is_host = self.machine is HOST
        return Plan(
            stages=tuple(stages),
            diagonal=np.concatenate([diagonal[:-1], *padding]),
            sweep=None if is_host else Sweep.of(self.fronts, *self._panels, self.block),
            block=self.block,
            blocks=self.spare + 1,
        )

    def _updates(self, boundary: np.ndarray) -> np.ndarray:
        """Where the lower triangle of each boundary is stored, given the ranks of its nodes."""
        (steps, fronts, r), front_of = boundary.shape, self._lookup[0]
        ranks, (i, j) = boundary.reshape(steps * fronts, r), lower_triangle(r)
        # The columns that one front owns lie side by side, so only the first is looked up.
        is_first = np.diff(front_of.take(ranks, mode="clip"), prepend=-1) != 0
        rows, firsts = np.broadcast_arrays(ranks[is_first.nonzero()[0]], ranks[is_first][:, None])
        places = self._locate_ranked(rows, firsts, (rows >= firsts) & (rows < len(front_of)))
        run = is_first.cumsum().reshape(ranks.shape) - 1
        by_columns = places[run]
        by_columns += (ranks - ranks[is_first][run]).astype(np.int32)[..., None]
        updates: np.ndarray = by_columns.reshape(steps, fronts, r * r).take(j * r + i, 2)
        np.minimum(updates, self.spare, out=updates)
        return updates

    @cached_property
    def _offsets(self) -> np.ndarray:
        return run_starts(np.array([f.size * k * (k + r) for k, r, f in self.batches]))

    @cached_property
    def _panels(self) -> tuple[np.ndarray, np.ndarray]:
        """The first block of each front's panel, and its width."""
        first, width = np.zeros((2, len(self.fronts.pivots) + 1), int)
        for (k, r, fronts), offset in zip(self.batches, self._offsets, strict=False):
            first[fronts.ravel()] = offset + np.arange(fronts.size) * k * (k + r)
            width[fronts.ravel()] = k
        return first, width

    @cached_property
    def _lookup(self) -> tuple[np.ndarray, ...]:
        """Each node's front, sorted keys of the boundary rows, each front's first pivot and row."""
        fronts, each = self.fronts, np.arange(len(self.fronts.pivots))
        keys = np.repeat(each, fronts.boundaries) * len(fronts.rank) + fronts.rows
        front_of = np.repeat(each, fronts.pivots)
        return front_of, keys, run_starts(fronts.pivots), run_starts(fronts.boundaries)

    def _locate_ranked(self, rows: np.ndarray, columns: np.ndarray, real: np.ndarray) -> np.ndarray:
        front_of, keys, first_pivot, first_row = self._lookup
        (first, width), rows, columns = self._panels, rows[real], columns[real]
        front = front_of[columns]
        in_boundary = np.searchsorted(keys, front * len(front_of) + rows) - first_row[front]
        is_pivot = front_of[rows] == front
        row = np.where(is_pivot, rows - first_pivot[front], width[front] + in_boundary)
        found = np.full(real.shape, self.spare, np.int32)
        found[real] = first[front] + row * width[front] + columns - first_pivot[front]
        return found
