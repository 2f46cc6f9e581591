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
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import chain, groupby, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxlm.numerics import Array
from jaxlm.pytrees import pytree, static

if TYPE_CHECKING:
    from scipy.sparse import csr_array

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
    from scipy.sparse import csr_array

    first, second = pairs[pairs[:, 0] != pairs[:, 1]].T
    joined = csr_array((np.ones(len(first), bool), (first, second)), (nodes, nodes))
    joined = joined + joined.T
    rank = _minimum_degree(joined)
    found = _eliminate(_later_neighbours(joined, rank), cost, max_blocks)
    if found is None:
        return None
    tops, boundaries = found
    last_pivots, front_of = np.unique(tops, return_inverse=True)
    order = np.argsort(front_of, kind="stable")
    renumbered, sets = np.argsort(order), [boundaries[top] for top in last_pivots.tolist()]
    lengths = np.fromiter(map(len, sets), int)
    shifts = np.repeat(np.arange(len(sets)) * nodes, lengths)
    rows = np.sort(renumbered[np.fromiter(chain.from_iterable(sets), int)] + shifts) - shifts
    parents = np.full(len(sets), -1)
    parents[lengths > 0] = front_of[order][rows[_starts(lengths)[:-1][lengths > 0]]]
    return Fronts(renumbered[rank], np.bincount(front_of), lengths, rows, parents)


def _minimum_degree(joined: "csr_array") -> np.ndarray:
    """Each node's rank, by Liu's multiple minimum degree."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    joined, degrees = joined.astype(np.float32), np.diff(joined.indptr)
    # A node that very many others touch would take quadratic time, and belongs last anyway.
    if (is_hub := degrees > _HUB_DEGREE * len(degrees) ** 0.5).any():
        joined.data[is_hub[joined.indices] | is_hub.repeat(degrees)] = 0
        joined.eliminate_zeros()
    dominant = sparse.csc_matrix((joined + sparse.diags_array(1.0 + 2 * degrees)).T)
    settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    # SciPy offers the ordering only through SuperLU, so ask for a factor that drops everything.
    rank = spilu(dominant, 1, 1, diag_pivot_thresh=0, panel_size=1, **settings).perm_c
    return np.argsort(np.lexsort([rank, is_hub]))


def _later_neighbours(joined: "csr_array", rank: np.ndarray) -> Iterator[list[int]]:
    """For each node in the order of elimination, the ranks of its neighbours that come later."""
    ordered = joined[np.argsort(rank)]
    neighbours = rank[ordered.indices]
    is_later = neighbours > np.arange(len(rank)).repeat(np.diff(ordered.indptr))
    later, ends = neighbours[is_later].tolist(), _starts(is_later)[ordered.indptr].tolist()
    return (later[start:end] for start, end in pairwise(ends))


def _eliminate(
    neighbours: Iterator[list[int]], cost: Cost, max_blocks: float
) -> tuple[list[int], dict[int, Collection[int]]] | None:
    """For each node the last pivot of its front, and for each such pivot the front's boundary."""
    cost, blocks = cache(cost), 0
    tops: list[int] = []
    boundaries: dict[int, Collection[int]] = {}
    # The fronts that wait for each parent, as minus the boundary's length, last pivot, pivots.
    children: defaultdict[int, list[tuple[int, int, int]]] = defaultdict(list)
    for node, later in enumerate(neighbours):
        waiting, boundary = children.pop(node, []), set(later)
        for _, child, _ in waiting:
            boundary.update(boundaries[child])
        boundary.discard(node)
        k, r = 1, len(boundary)
        if (blocks := blocks + r + 1) > max_blocks:
            return None
        # The longest boundary is tried first.
        for length, child, pivots in sorted(waiting):
            if cost(k + pivots, r) <= cost(k, r) + cost(pivots, -length):
                k, tops[child] = k + pivots, node
                del boundaries[child]
            else:
                # A tuple takes less memory, and the garbage collector leaves it alone.
                boundaries[child] = tuple(boundaries[child])
        tops.append(node)
        boundaries[node] = boundary
        if boundary:
            children[node + 1 if node + 1 in boundary else min(boundary)].append((-r, node, k))
    for node in reversed(range(len(tops))):
        tops[node] = tops[tops[node]]
    return tops, boundaries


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
            stages.append(Stage(pivots, node_of_rank[boundary], self._updates(boundary), start))
        return Plan(tuple(stages), self.block, self.spare + 1)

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
