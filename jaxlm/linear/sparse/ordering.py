"""The order in which to eliminate the nodes of a graph, and their grouping into fronts.

Eliminating a node joins its neighbours. Minimum degree keeps that fill low. The first of a node's
later neighbours is its parent in the elimination tree. A front is a connected piece of that tree:
k pivots that are eliminated together by dense kernels, and update a boundary of r later nodes.
A child joins its parent's front when the saving in overhead outweighs the added zeros.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

# The time that a front of k pivots and r boundary nodes takes.
Cost = Callable[[Any, Any], Any]

# Times the root of the number of nodes, as in the AMD of Amestoy, Davis and Duff.
_HUB_DEGREE = 10


class Fronts(NamedTuple):
    """Nodes are renumbered by `rank`. Each front's pivots are then a run, and its boundary is a
    sorted run of `rows`. Children come before parents; a root's parent is −1.
    """

    rank: np.ndarray
    pivots: np.ndarray
    boundaries: np.ndarray
    rows: np.ndarray
    parents: np.ndarray


def find_fronts(nodes: int, pairs: np.ndarray, cost: Cost, most_blocks: float) -> Fronts | None:
    """`pairs` are the nodes that are joined. None if the factor would exceed `most_blocks`."""
    rank = _minimum_degree(nodes, pairs)
    parents, counts, total = [], [], 0
    for parent, boundary in _eliminate(rank[pairs], np.arange(nodes)):
        parents.append(parent)
        counts.append(len(boundary))
        total += len(boundary) + 1
        if total > most_blocks:
            return None
    _, front_of = np.unique(_amalgamate(parents, counts, cost), return_inverse=True)
    order = np.argsort(front_of, kind="stable")
    rank = np.argsort(order)[rank]
    found = [(parent, sorted(rows)) for parent, rows in _eliminate(rank[pairs], front_of[order])]
    return Fronts(
        rank,
        pivots=np.bincount(front_of),
        boundaries=np.array([len(rows) for _, rows in found]),
        rows=np.array([row for _, rows in found for row in rows], int),
        parents=np.array([parent for parent, _ in found]),
    )


def _minimum_degree(nodes: int, pairs: np.ndarray) -> np.ndarray:
    """SciPy offers Liu's multiple minimum degree only through SuperLU, so that is asked for an
    incomplete factor which drops everything.
    """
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
    rank = spilu(dominant, 1, 1, diag_pivot_thresh=0, **settings).perm_c
    return np.argsort(np.lexsort([rank, is_hub]))


def _eliminate(pairs: np.ndarray, front_of: np.ndarray) -> Iterator[tuple[int, set[int]]]:
    """Each front's parent and boundary, in order. A boundary is valid until the next is asked."""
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
    # Each node takes its children once theirs are settled, the one with the longest boundary first.
    for child in np.lexsort([np.negative(counts), np.array(parents)]).tolist():
        if (node := parents[child]) >= 0:
            together = cost(pivots[node] + pivots[child], counts[node])
            if together <= costs[node] + costs[child]:
                pivots[node] += pivots[child]
                costs[node], tops[child] = together, node
    for node in reversed(range(len(tops))):
        tops[node] = tops[tops[node]]
    return tops
