"""Fronts, gathered into a few stages so that compile time does not grow with their number.

A stage pads its fronts to one shape, and runs a loop whose every step eliminates a batch of them.
It can take any front whose descendants it can take too. Each stage is chosen greedily, as the shape
with the best ratio of useful work to padded work plus a price for compiling it.
"""

import heapq
from typing import NamedTuple

import numpy as np

from jaxlm.linear.sparse.ordering import Cost, Fronts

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
        return _PER_FRONT + _PER_FLOP * flops + _PER_ENTRY * (r * r / 2 + 3 * k * (k + r))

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
    return position[fronts.parents[members]].tolist()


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
    return (bins[0] <= best[0]) & (bins[1] <= best[1])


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
