"""The order of elimination for a sparse Cholesky factorization, and its fronts.

Eliminating a node joins its neighbours, and minimum degree keeps that fill low. A node's first
later neighbour is its parent in the elimination tree. A front is a connected piece of that tree: k
pivots that are eliminated together by dense kernels, and update a boundary of r later nodes.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A node is a hub if its degree exceeds this times √nodes, as in the AMD of Amestoy, Davis and Duff.
_HUB_DEGREE = 10


class Fronts(NamedTuple):
    """Nodes are renumbered by `rank`, so that the pivots of each front are consecutive."""

    rank: np.ndarray  # each node's place in the order of elimination
    pivots: np.ndarray  # k for each front
    boundaries: np.ndarray  # r for each front
    rows: np.ndarray  # the sorted nodes of each boundary, front after front
    parents: np.ndarray  # −1 for a root; children come before their parents

    def heights(self) -> np.ndarray:
        """How far each front is from the farthest leaf below it."""
        heights = [0] * (len(self.parents) + 1)
        for child, parent in enumerate(self.parents.tolist()):
            if heights[parent] <= heights[child]:
                heights[parent] = heights[child] + 1
        return np.array(heights[:-1])


def run_starts(lengths: np.ndarray) -> np.ndarray:
    """Where each run of these lengths begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)])


def positions_in_runs(lengths: np.ndarray) -> np.ndarray:
    starts = run_starts(lengths)
    positions: np.ndarray = np.arange(starts[-1]) - starts[:-1].repeat(lengths)
    return positions


class Tree(NamedTuple):
    """The elimination tree. Nodes are renumbered by `rank`."""

    rank: np.ndarray
    parents: list[int]  # −1 for a root
    boundaries: list[tuple[int, ...]]  # the later nodes that each node updates

    @classmethod
    def of(cls, nodes: int, pairs: np.ndarray, max_blocks: float) -> "Tree | None":
        """`pairs` are the nodes that are joined. None if the factor would exceed `max_blocks`."""
        from scipy.sparse import csr_array

        first, second = pairs[pairs[:, 0] != pairs[:, 1]].T
        joined = csr_array((np.ones(len(first), bool), (first, second)), (nodes, nodes))
        joined = joined + joined.T
        tree, blocks = cls(_minimum_degree(joined), [], []), nodes
        inherited: dict[int, set[int]] = {}
        for node, later in enumerate(_later_neighbours(joined, tree.rank)):
            boundary = inherited.pop(node, None) or set()
            boundary.update(later)
            boundary.discard(node)
            if (blocks := blocks + len(boundary)) > max_blocks:
                return None
            parent = node + 1 if node + 1 in boundary else min(boundary, default=-1)
            tree.parents.append(parent)
            tree.boundaries.append(tuple(boundary))
            # The smaller set goes into the larger.
            if (other := inherited.setdefault(parent, boundary)) is not boundary:
                if len(other) < len(boundary):
                    boundary, other = other, boundary
                    inherited[parent] = other
                other |= boundary
        return tree

    def counts(self) -> np.ndarray:
        """The length of each node's boundary."""
        return np.fromiter(map(len, self.boundaries), int)

    def fronts(self, joins: Sequence[bool]) -> Fronts:
        """`joins` tells for each node whether it shares its parent's front."""
        tops = list(range(len(joins)))
        for node in np.flatnonzero(joins)[::-1].tolist():
            tops[node] = tops[self.parents[node]]
        last_pivots, front_of = np.unique(tops, return_inverse=True)
        renumbered = np.argsort(np.argsort(front_of, kind="stable"))
        boundaries = [self.boundaries[top] for top in last_pivots.tolist()]
        lengths = np.fromiter(map(len, boundaries), int)
        rows = renumbered[np.fromiter(chain.from_iterable(boundaries), int)]
        shifts = np.repeat(np.arange(len(lengths)) * len(tops), lengths)
        return Fronts(
            rank=renumbered[self.rank],
            pivots=np.bincount(front_of),
            boundaries=lengths,
            rows=np.sort(rows + shifts) - shifts,
            parents=np.append(front_of, [-1])[np.array(self.parents)[last_pivots]],
        )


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
    later, ends = neighbours[is_later].tolist(), run_starts(is_later)[ordered.indptr].tolist()
    return (later[start:end] for start, end in pairwise(ends))
