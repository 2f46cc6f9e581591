"""The order in which a factorization takes its fronts, in steps of several that share one shape.

For a compiler, fronts are gathered into a few stages, so that its time does not grow with their
number. A stage pads its fronts to one shape, and runs a loop whose every step eliminates a batch of
them. It can take any front whose descendants it can take too. Each stage is chosen greedily, as the
shape with the best ratio of useful work to padded work plus a price for compiling it.

On the host a shape is free, but a step is dear. So the tree is taken level by level from its
leaves, and the fronts of a level share a step wherever the padding costs less than another would.
"""

import heapq
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlm.linear.sparse.ordering import Cost, Fronts

# The price of a stage, in nanoseconds: a least one, and a share of the whole factorization.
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


class Machine(NamedTuple):
    """A model of a driver on a CPU, in nanoseconds. Only the ratios matter."""

    per_front: float
    per_step: float
    per_flop: float
    per_entry: float
    schedule: Callable[["Machine", Fronts, int], list[Batches]]

    def front_cost(self, block: int) -> Cost:
        per_front, _, per_flop, per_entry, _ = self

        def cost(pivots: Any, boundary: Any) -> Any:
            k, r = pivots * block, boundary * block
            flops = k * (k * k / 3 + k * r + 2 * r * r)
            return per_front + per_flop * flops + per_entry * (r * r / 2 + 3 * k * (k + r))

        return cost


def _by_levels(machine: Machine, fronts: Fronts, block: int) -> list[Batches]:
    cost, heights = machine.front_cost(block), [0] * (len(fronts.parents) + 1)
    for child, parent in enumerate(fronts.parents.tolist()):
        if heights[parent] <= heights[child]:
            heights[parent] = heights[child] + 1
    keys = np.stack([fronts.pivots, -cost(fronts.pivots, fronts.boundaries), heights[:-1]])
    order = np.lexsort(keys)
    firsts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(0))
    alike = (
        Batches(int(fronts.pivots[members[0]]), int(fronts.boundaries[members[0]]), members)
        for members in np.split(order, firsts[1:])
    )
    levels = groupby(alike, lambda batch: heights[batch.fronts[0]])
    merged = (batch for _, level in levels for batch in _merged(level, cost, machine.per_step))
    return [_cut(batch, block) for batch in merged]


def _merged(level: Iterator[Batches], cost: Cost, price: float) -> list[Batches]:
    """From the largest shape down, each joins the step to which it adds least, or opens one."""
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


def _cut(batch: Batches, block: int) -> Batches:
    """Independent fronts, in steps that fit the cache."""
    count, widest = len(batch.fronts), _widest((batch.pivots, batch.boundary), block)
    steps = -(-count // widest)
    padded = np.append(batch.fronts, np.full(-count % steps, -1))
    return batch._replace(fronts=padded.reshape(steps, -1))


def _widest(shape: tuple[int, int], block: int) -> int:
    return max(_STEP_ENTRIES // (sum(shape) * block) ** 2, 1)


def _in_stages(machine: Machine, fronts: Fronts, block: int) -> list[Batches]:
    cost = machine.front_cost(block)
    work = cost(fronts.pivots, fronts.boundaries)
    for markup in _MARKUPS:
        stages = _stages(fronts, work, cost, markup * (_PER_STAGE + _STAGE_SHARE * work.sum()))
        if len(stages) <= _FEW_STAGES:
            break
    return [_in_steps(machine, fronts, members, block) for members in stages]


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


def _in_steps(machine: Machine, fronts: Fronts, members: np.ndarray, block: int) -> Batches:
    """Hu's rule: of the fronts that are ready, take those farthest from a root."""
    shape = int(fronts.pivots[members].max()), int(fronts.boundaries[members].max())
    parents, depths = _parents_within(fronts, members), [0] * len(members)
    for child in reversed(range(len(members))):
        depths[child] = depths[parents[child]] + 1 if parents[child] >= 0 else 0
    width = _best_width(machine, np.bincount(depths), shape, block)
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


def _best_width(machine: Machine, at_depth: np.ndarray, shape: tuple[int, int], block: int) -> int:
    deeper = np.cumsum(at_depth[::-1])[::-1]

    def time(width: int) -> float:
        steps = np.max(np.arange(len(deeper)) + -(-deeper // width))
        return float(steps * (machine.per_step + width * machine.front_cost(block)(*shape)))

    return min(range(1, min(deeper[0], _widest(shape, block)) + 1), key=time)


COMPILED = Machine(1000, 4000, 0.05, 1.5, _in_stages)
# Tuned on public and generated pose graphs, where half or twice any of these does nearly as well.
HOST = Machine(5000, 70_000, 0.03, 6, _by_levels)
