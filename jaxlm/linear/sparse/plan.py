"""The symbolic analysis for a sparse Cholesky factorization: ordering, schedule and storage.

Ordering. Eliminating a node joins its neighbours, and minimum degree keeps that fill low. A node's
first later neighbour is its parent in the elimination tree. A front is a connected piece of that
tree: k pivots that are eliminated together by dense kernels, and update a boundary of r later
nodes. A child joins its parent's front when the saving in overhead outweighs the added zeros.

Schedule. A step eliminates several independent fronts at once, padded to one shape (k, r), and a
stage is a loop of steps of one shape. In a trace there are few stages, so that the compile time
does not grow with the number of fronts. A stage can take any front whose remaining descendants it
can take too, and is chosen greedily, as the shape with the best ratio of useful work to padded work
plus a price for compiling it. On the host a new shape is free, but each step is slow. So the tree
is taken level by level from its leaves, and the fronts of a level share a step wherever the padding
costs less than another step would.

Storage. One array holds all b × b blocks. Each front has a panel in it: its pivots' columns, over
the rows of its pivots and then of its boundary, padded to the stage's shape. Panels follow in the
order of elimination. One spare block at the end, and one spare node, take all padding.
"""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from jaxlm.numerics import Array
from jaxlm.pytrees import pytree, static

# The time that a front of k pivots and r boundary nodes takes, for numbers or arrays of them.
Cost = Callable[[Any, Any], Any]

# A node is a hub if its degree exceeds this times √nodes, as in the AMD of Amestoy, Davis and Duff.
_HUB_DEGREE = 10
# What a stage must save to be worth compiling: this many nanoseconds, plus a share of all the work.
_STAGE_PRICE = 50_000
_STAGE_SHARE = 0.02
# Each stage compiles for about half a second, so there should be no more than this many.
_STAGE_BUDGET = 12
# The price of a stage rises by each of these factors in turn, until the budget is met.
_MARKUPS = (1, 1.4, 2, 2.8)
# A step's fronts should stay in the second-level cache.
_STEP_ENTRIES = 1 << 16
# The shapes that are tried for a stage differ by this factor, which keeps their table small.
_SHAPE_RATIO = 1.08

lower_triangle = lru_cache(maxsize=256)(np.tril_indices)


class Fronts(NamedTuple):
    """Nodes are renumbered by `rank`, so that the pivots of each front are consecutive."""

    rank: np.ndarray  # each node's place in the order of elimination
    pivots: np.ndarray  # k for each front
    boundaries: np.ndarray  # r for each front
    rows: np.ndarray  # the sorted nodes of each boundary, front after front
    parents: np.ndarray  # −1 for a root; children come before their parents


def _find_fronts(nodes: int, pairs: np.ndarray, cost: Cost, max_blocks: float) -> Fronts | None:
    """`pairs` are the nodes that are joined. None if the factor would exceed `max_blocks`."""
    rank = _minimum_degree(nodes, pairs)
    parents, counts, total = [], [], 0
    for parent, boundary in _symbolic_factorization(rank[pairs], np.arange(nodes)):
        parents.append(parent)
        counts.append(len(boundary))
        total += len(boundary) + 1
        if total > max_blocks:
            return None
    _, front_of = np.unique(_amalgamate(parents, counts, cost), return_inverse=True)
    order = np.argsort(front_of, kind="stable")
    rank = np.argsort(order)[rank]
    found = [
        (parent, sorted(rows))
        for parent, rows in _symbolic_factorization(rank[pairs], front_of[order])
    ]
    return Fronts(
        rank=rank,
        pivots=np.bincount(front_of),
        boundaries=np.array([len(rows) for _, rows in found]),
        rows=np.array([row for _, rows in found for row in rows], int),
        parents=np.array([parent for parent, _ in found]),
    )


def _minimum_degree(nodes: int, pairs: np.ndarray) -> np.ndarray:
    """Each node's rank, by Liu's multiple minimum degree."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    joined = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (nodes, nodes))
    joined = (joined + joined.T).tocsr()
    # A node that very many others touch would take quadratic time, and belongs last anyway.
    if (is_hub := np.diff(joined.indptr) > _HUB_DEGREE * nodes**0.5).any():
        joined.data[is_hub[joined.indices] | is_hub.repeat(np.diff(joined.indptr))] = 0
        joined.eliminate_zeros()
    dominant = sparse.csc_matrix(joined + sparse.diags_array(1 + 2 * joined.sum(0)))
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    # SciPy offers the ordering only through SuperLU, so ask for a factor that drops everything.
    rank = spilu(dominant, 1, 1, diag_pivot_thresh=0, **settings).perm_c
    return np.argsort(np.lexsort([rank, is_hub]))


def _symbolic_factorization(
    pairs: np.ndarray, front_of: np.ndarray
) -> Iterator[tuple[int, set[int]]]:
    """Each front's parent and boundary, in order. The set changes when the iterator advances."""
    owners, later = front_of[pairs.min(1)], pairs.max(1)
    order = np.argsort(owners, kind="stable")
    fronts = np.arange(front_of[-1] + 2)
    edges = np.searchsorted(owners[order], fronts).tolist()
    pivots = np.searchsorted(front_of, fronts).tolist()
    neighbours, owner = later[order].tolist(), front_of.tolist()
    inherited: dict[int, set[int]] = {}
    for front in range(len(fronts) - 1):
        boundary = inherited.pop(front, None) or set()
        boundary.update(neighbours[edges[front] : edges[front + 1]])
        boundary.difference_update(range(pivots[front], pivots[front + 1]))
        parent = owner[min(boundary)] if boundary else -1
        yield parent, boundary
        # The smaller set goes into the larger.
        if (other := inherited.setdefault(parent, boundary)) is not boundary:
            if len(other) < len(boundary):
                boundary, other = other, boundary
                inherited[parent] = other
            other |= boundary


def _amalgamate(parents: list[int], counts: list[int], cost: Cost) -> list[int]:
    """For each node, the last pivot of its front."""
    pivots, tops = [1] * len(parents), list(range(len(parents)))
    costs = cost(1, np.array(counts)).tolist()
    # Parents go in order, so each child's front is complete. The longest boundary is tried first.
    for child in np.lexsort([np.negative(counts), np.array(parents)]).tolist():
        if (node := parents[child]) >= 0:
            together = cost(pivots[node] + pivots[child], counts[node])
            if together <= costs[node] + costs[child]:
                pivots[node] += pivots[child]
                costs[node], tops[child] = together, node
    for node in reversed(range(len(tops))):
        tops[node] = tops[tops[node]]
    return tops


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
    schedule: Callable[["CostModel", Fronts, int], list[Batches]]

    def front_cost(self, block: int) -> Cost:
        per_front, _, per_flop, per_entry, _ = self

        def cost(pivots: Any, boundary: Any) -> Any:
            k, r = pivots * block, boundary * block
            flops = k * (k * k / 3 + k * r + 2 * r * r)
            return per_front + per_flop * flops + per_entry * (r * r / 2 + 3 * k * (k + r))

        return cost


def _by_levels(machine: CostModel, fronts: Fronts, block: int) -> list[Batches]:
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
    merged = (batch for _, level in levels for batch in _merge_level(level, cost, machine.per_step))
    return [_cut_into_steps(batch, block) for batch in merged]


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


def _by_stages(machine: CostModel, fronts: Fronts, block: int) -> list[Batches]:
    cost = machine.front_cost(block)
    work = cost(fronts.pivots, fronts.boundaries)
    for markup in _MARKUPS:
        price = markup * (_STAGE_PRICE + _STAGE_SHARE * work.sum())
        waiting, stages = np.arange(len(work)), []
        while waiting.size:
            needs = _subtree_maxima(fronts, waiting)
            taken = _fronts_of_best_shape(needs, work[waiting], cost, price)
            stages.append(waiting[taken])
            waiting = waiting[~taken]
        if len(stages) <= _STAGE_BUDGET:
            break
    return [_schedule_stage(machine, fronts, members, block) for members in stages]


def _parents_within(fronts: Fronts, members: np.ndarray) -> list[int]:
    """The position in `members` of each member's parent, or −1 if it is not a member."""
    position = np.full(len(fronts.parents) + 1, -1)
    position[members] = np.arange(len(members))
    parents: list[int] = position[fronts.parents[members]].tolist()
    return parents


def _subtree_maxima(fronts: Fronts, members: np.ndarray) -> list[np.ndarray]:
    """The most pivots and the longest boundary in the subtree of each of the `members`."""
    parents, needs = _parents_within(fronts, members), []
    for sizes in (fronts.pivots[members].tolist(), fronts.boundaries[members].tolist()):
        for child, parent in enumerate(parents):
            if parent >= 0 and sizes[child] > sizes[parent]:
                sizes[parent] = sizes[child]
        needs.append(np.array(sizes))
    return needs


def _fronts_of_best_shape(
    needs: list[np.ndarray], work: np.ndarray, cost: Cost, price: float
) -> np.ndarray:
    bins = tuple(np.ceil(np.log1p(sizes) / np.log(_SHAPE_RATIO)).astype(int) for sizes in needs)

    def covered(combine: np.ufunc, values: np.ndarray | float) -> np.ndarray:
        """For each shape, combine the `values` of all the fronts that it can take."""
        table = np.zeros([each.max() + 1 for each in bins])
        combine.at(table, bins, values)
        return combine.accumulate(combine.accumulate(table, 0), 1)

    padded = covered(np.add, 1) * cost(*(covered(np.maximum, sizes) for sizes in needs))
    merit = covered(np.add, work) / (padded + price)
    best = np.unravel_index(np.argmax(merit), merit.shape)
    return np.asarray((bins[0] <= best[0]) & (bins[1] <= best[1]))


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
    return Batches(*shape, np.append(members, -1)[np.array(steps)])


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
    block: int = static()  # b
    blocks: int = static()  # how many are stored, with the spare one


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])


@dataclass(frozen=True)
class Storage:
    """The analysis of one pattern of blocks."""

    fronts: Fronts
    batches: list[Batches]
    block: int

    @classmethod
    def of(
        cls, nodes: int, pairs: np.ndarray, block: int, machine: CostModel, max_entries: float
    ) -> "Storage | None":
        """None if the factor would hold more than `max_entries` numbers."""
        fronts = _find_fronts(nodes, pairs, machine.front_cost(block), max_entries / block**2)
        storage = fronts and cls(fronts, machine.schedule(machine, fronts, block), block)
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
        node_of_rank = np.append(np.argsort(self.fronts.rank), nodes).astype(np.int32)
        rows = np.append(self.fronts.rows, nodes)

        def runs(fronts: np.ndarray, starts: np.ndarray, length: int, padding: int) -> np.ndarray:
            positions = starts[fronts] + np.arange(length)
            return np.where((fronts >= 0) & (positions < starts[fronts + 1]), positions, padding)

        stages = []
        for (k, r, fronts), start in zip(self.batches, self._offsets.tolist(), strict=False):
            pivots = node_of_rank[runs(fronts[..., None], first_pivot, k, nodes)]
            boundary = rows[runs(fronts[..., None], first_row, r, -1)]
            i, j = lower_triangle(r)
            updates = [self._locate_ranked(b[:, i], b[:, j], b[:, i] < nodes) for b in boundary]
            stages.append(Stage(pivots, node_of_rank[boundary], np.stack(updates), start))
        return Plan(tuple(stages), self.block, self.spare + 1)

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
        """Each node's front, sorted keys of the boundary rows, each front's first pivot and row."""
        fronts, each = self.fronts, np.arange(len(self.fronts.pivots))
        keys = np.repeat(each, fronts.boundaries) * len(fronts.rank) + fronts.rows
        front_of = np.repeat(each, fronts.pivots)
        return front_of, keys, _starts(fronts.pivots), _starts(fronts.boundaries)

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
