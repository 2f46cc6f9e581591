"""The plan of a sparse Cholesky factorization: the order of its work, and where its blocks lie.

Fronts are gathered into a few stages, so that compile time does not grow with their number.
A stage pads its fronts to one shape, and runs a loop whose every step eliminates a batch of them.
It can take any front whose descendants it can take too. Each stage is chosen greedily, as the shape
with the best ratio of useful work to padded work plus a price for compiling it.

Storage is one array of b × b blocks. Each front has a panel in it: its pivots' columns, over the
rows of its pivots and then of its boundary, padded to the stage's shape. Panels follow in the
order of elimination. One spare block at the end, and one spare node, take all padding.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlm.linear.sparse.ordering import Cost, Fronts, find_fronts
from jaxlm.pytrees import pytree, static

# A model of a CPU, in nanoseconds. Only the ratios matter.
_PER_FRONT, _PER_STEP, _PER_FLOP, _PER_ENTRY = 1000, 4000, 0.05, 1.5
# The price of a stage: a least one, and a share of the whole factorization.
_PER_STAGE, _STAGE_SHARE = 50_000, 0.02
# Each stage compiles for about half a second. The price rises by these factors until they are few.
_FEW_STAGES, _MARKUPS = 12, (1, 1.4, 2, 2.8)
# A step's fronts should stay in the second-level cache.
_STEP_ENTRIES = 1 << 16
# Shapes that are tried differ by this factor.
_SHAPE_RATIO = 1.08


class Batches(NamedTuple):
    """`fronts` has a row for each step, padded with −1."""

    pivots: int
    boundary: int
    fronts: np.ndarray


def front_cost(block: int) -> Cost:
    def cost(pivots: np.ndarray, boundary: np.ndarray) -> np.ndarray:
        k, r = pivots * block, boundary * block
        flops = k * (k * k / 3 + k * r + 2 * r * r)
        return cast(
            np.ndarray, _PER_FRONT + _PER_FLOP * flops + _PER_ENTRY * (r * r / 2 + 3 * k * (k + r))
        )

    return cost


def schedule(fronts: Fronts, block: int) -> list[Batches]:
    cost = front_cost(block)
    work = cost(fronts.pivots, fronts.boundaries)
    for markup in _MARKUPS:
        stages = _stages(fronts, work, cost, markup * (_PER_STAGE + _STAGE_SHARE * work.sum()))
        if len(stages) <= _FEW_STAGES:
            break
    return [_in_steps(fronts, members, block) for members in stages]


def _stages(fronts: Fronts, work: np.ndarray, cost: Cost, price: float) -> list[np.ndarray]:
    waiting, stages = np.arange(len(work)), []
    while waiting.size:
        taken = _best_shape(_largest_below(fronts, waiting), work[waiting], cost, price)
        stages.append(waiting[taken])
        waiting = waiting[~taken]
    return stages


def _parents_within(fronts: Fronts, members: np.ndarray) -> list[int]:
    position = np.full(len(fronts.parents) + 1, -1)
    position[members] = np.arange(len(members))
    return cast(list[int], position[fronts.parents[members]].tolist())


def _largest_below(fronts: Fronts, members: np.ndarray) -> list[np.ndarray]:
    """The most pivots and the longest boundary in the subtree of each of the `members`."""
    parents, needs = _parents_within(fronts, members), []
    for sizes in (fronts.pivots[members].tolist(), fronts.boundaries[members].tolist()):
        for child, parent in enumerate(parents):
            if parent >= 0 and sizes[child] > sizes[parent]:
                sizes[parent] = sizes[child]
        needs.append(np.array(sizes))
    return needs


def _best_shape(needs: list[np.ndarray], work: np.ndarray, cost: Cost, price: float) -> np.ndarray:
    bins = tuple(np.ceil(np.log1p(sizes) / np.log(_SHAPE_RATIO)).astype(int) for sizes in needs)

    def covered(combine: np.ufunc, values: np.ndarray | float) -> np.ndarray:
        table = np.zeros([each.max() + 1 for each in bins])
        combine.at(table, bins, values)
        return combine.accumulate(combine.accumulate(table, 0), 1)

    padded = covered(np.add, 1) * cost(*(covered(np.maximum, sizes) for sizes in needs))
    merit = covered(np.add, work) / (padded + price)
    best = np.unravel_index(np.argmax(merit), merit.shape)
    return cast(np.ndarray, (bins[0] <= best[0]) & (bins[1] <= best[1]))


def _in_steps(fronts: Fronts, members: np.ndarray, block: int) -> Batches:
    """Hu's rule: of the fronts that are ready, take those farthest from a root."""
    shape = int(fronts.pivots[members].max()), int(fronts.boundaries[members].max())
    parents, depths = _parents_within(fronts, members), [0] * len(members)
    for child in reversed(range(len(members))):
        depths[child] = depths[parents[child]] + 1 if parents[child] >= 0 else 0
    width = _best_width(np.bincount(depths), shape, block)
    awaited = np.bincount(np.add(parents, 1), minlength=len(members) + 1)[1:].tolist()
    ready = [(-depths[i], i) for i, count in enumerate(awaited) if count == 0]
    heapq.heapify(ready)
    steps = []
    while ready:
        step = [heapq.heappop(ready)[1] for _ in range(min(width, len(ready)))]
        for parent in (parents[i] for i in step if parents[i] >= 0):
            awaited[parent] -= 1
            if awaited[parent] == 0:
                heapq.heappush(ready, (-depths[parent], parent))
        steps.append(step + [-1] * (width - len(step)))
    return Batches(*shape, np.append(members, -1)[np.array(steps)])


def _best_width(at_depth: np.ndarray, shape: tuple[int, int], block: int) -> int:
    deeper = np.cumsum(at_depth[::-1])[::-1]

    def time(width: int) -> float:
        steps = np.max(np.arange(len(deeper)) + -(-deeper // width))
        return float(steps * (_PER_STEP + width * front_cost(block)(*shape)))

    widest = min(deeper[0], _STEP_ENTRIES // (sum(shape) * block) ** 2)
    return min(range(1, max(widest, 1) + 1), key=time)


@pytree
class Stage:
    """Axes are steps, then fronts. `updates` locates the lower triangle of each boundary."""

    pivots: Any
    boundary: Any
    updates: Any
    offset: int = static()


@pytree
class Plan:
    stages: tuple[Stage, ...]
    nodes: int = static()
    block: int = static()
    blocks: int = static()


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])


@dataclass(frozen=True)
class Storage:
    """The analysis of one pattern of blocks."""

    fronts: Fronts
    batches: list[Batches]
    block: int

    @classmethod
    def of(cls, nodes: int, pairs: np.ndarray, block: int, most_entries: float) -> "Storage | None":
        """None if the factor would hold more than `most_entries` numbers."""
        fronts = find_fronts(nodes, pairs, front_cost(block), most_entries / block**2)
        storage = fronts and cls(fronts, schedule(fronts, block), block)
        return storage if storage and storage.spare * block**2 <= most_entries else None

    @property
    def spare(self) -> int:
        return int(self._offsets[-1])

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these blocks are stored. Those above the diagonal go to the spare one."""
        rows, columns = np.broadcast_arrays(self.fronts.rank[rows], self.fronts.rank[columns])
        return self._locate_ranked(rows, columns, rows >= columns)

    def plan(self) -> Plan:
        stages = map(self._stage, self.batches, self._offsets.tolist())
        return Plan(tuple(stages), len(self.fronts.rank), self.block, self.spare + 1)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return _starts(np.array([f.size * k * (k + r) for k, r, f in self.batches]))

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
        fronts, each = self.fronts, np.arange(len(self.fronts.pivots))
        keys = np.repeat(each, fronts.boundaries) * len(fronts.rank) + fronts.rows
        return np.repeat(each, fronts.pivots), keys, *map(_starts, fronts[1:3])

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

    def _stage(self, batches: Batches, offset: int) -> Stage:
        (_, _, first_pivot, first_row), nodes = self._lookup, len(self.fronts.rank)

        def runs(starts: np.ndarray, length: int, padding: int) -> np.ndarray:
            fronts = batches.fronts[..., None]
            positions = starts[fronts] + np.arange(length)
            return np.where((fronts >= 0) & (positions < starts[fronts + 1]), positions, padding)

        pivots = runs(first_pivot, batches.pivots, nodes)
        boundary = np.append(self.fronts.rows, nodes)[runs(first_row, batches.boundary, -1)]
        i, j = np.tril_indices(batches.boundary)
        updates = [self._locate_ranked(b[:, i], b[:, j], b[:, i] < nodes) for b in boundary]
        unranked = np.append(np.argsort(self.fronts.rank), nodes).astype(np.int32)
        return Stage(unranked[pivots], unranked[boundary], np.stack(updates), offset)
