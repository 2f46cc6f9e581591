"""A start for a pose graph that came without vertices."""

import heapq
from typing import Any

import numpy as np

from jaxlm.manifolds import lie


def chain_edges(count: int, edges: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Compose the measurements along a spanning forest, whose roots are at the identity.

    Edges between neighbouring poses are preferred: they are the odometry, and are seldom false.
    """
    group = lie.Group(2, 2) if measured.shape[1] == 4 else lie.Group(4, 3)
    identity: Any = [1.0] + [0.0] * (measured.shape[1] - 1)
    leaving: list[list[tuple[int, int, int, Any]]] = [[] for _ in range(count)]
    for (i, j), motion in zip(edges.tolist(), measured.tolist(), strict=True):
        leaving[i].append((abs(i - j), j, i, motion))
        leaving[j].append((abs(i - j), i, j, group.between(motion, identity)))

    poses: dict[int, Any] = {-1: identity}
    for root in range(count):
        frontier = [(0, root, -1, identity)]
        while frontier:
            _, pose, source, motion = heapq.heappop(frontier)
            if pose not in poses:
                poses[pose] = group.compose(poses[source], motion)
                for edge in leaving[pose]:
                    heapq.heappush(frontier, edge)
    return np.array([poses[pose] for pose in range(count)])
