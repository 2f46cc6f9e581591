"""The plan of a sparse Cholesky factorization: its steps, and where its blocks lie.

Storage is one array of b × b blocks. Each front has a panel in it: its pivots' columns, over the
rows of its pivots and then of its boundary, padded to the stage's shape. Panels follow in the
order of elimination. One spare block at the end, and one spare node, take all padding.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxlm.linear.sparse.ordering import Fronts, find_fronts
from jaxlm.linear.sparse.schedules import Batches, Machine
from jaxlm.pytrees import pytree, static

lower_triangle = lru_cache(maxsize=256)(np.tril_indices)


@pytree
class Stage:
    """Axes are steps, then fronts. `updates` locates the lower triangle of each boundary."""

    pivots: Any
    boundary: Any
    updates: Any
    offset: int = static()

    def step(self, index: int) -> "Stage":
        return Stage(self.pivots[index], self.boundary[index], self.updates[index], self.offset)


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
    def of(
        cls, nodes: int, pairs: np.ndarray, block: int, machine: Machine, most_entries: float
    ) -> "Storage | None":
        """None if the factor would hold more than `most_entries` numbers."""
        fronts = find_fronts(nodes, pairs, machine.front_cost(block), most_entries / block**2)
        storage = fronts and cls(fronts, machine.schedule(machine, fronts, block), block)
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

    @cached_property
    def _unranked(self) -> np.ndarray:
        return np.append(np.argsort(self.fronts.rank), len(self.fronts.rank)).astype(np.int32)

    @cached_property
    def _rows(self) -> np.ndarray:
        """Those of all boundaries, and then the spare node."""
        return np.append(self.fronts.rows, len(self.fronts.rank))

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
        boundary = self._rows[runs(first_row, batches.boundary, -1)]
        i, j = lower_triangle(batches.boundary)
        updates = [self._locate_ranked(b[:, i], b[:, j], b[:, i] < nodes) for b in boundary]
        return Stage(self._unranked[pivots], self._unranked[boundary], np.stack(updates), offset)
