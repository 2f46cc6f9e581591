"""A start for the variables that have none, from the nearest measurement of each."""

import heapq
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlm.graph import landmarks
from jaxlm.graph.poses import (
    BETWEEN,
    POSITION,
    PRIOR,
    Form,
    Measurements,
    applied,
    group_of_rows,
)


def completed_poses(measurements: Mapping[Form, Measurements], poses: np.ndarray) -> np.ndarray:
    """Rows of NaN are filled by composing the edges along a spanning forest.

    It grows from the poses that are given, then from a prior or a fix, and else from the identity.
    Edges between neighbouring poses are preferred: they are the odometry, and are seldom false.
    """
    is_given = ~np.isnan(poses[:, 0])
    if is_given.all():
        return poses
    group = group_of_rows(poses)
    identity: Any = [1.0] + [0.0] * (poses.shape[1] - 1)
    leaving: list[list[tuple[int, int, int, Any]]] = [[] for _ in poses]
    if edges := measurements.get(BETWEEN):
        for (i, j), motion in zip(edges.indices.tolist(), edges.measured.tolist(), strict=True):
            leaving[i].append((abs(i - j), j, i, motion))
            leaving[j].append((abs(i - j), i, j, group.between(motion, identity)))

    found: dict[int, Any] = {}

    def grow(roots: dict[int, Any]) -> None:
        found.update(roots)
        frontier = sorted(edge for root in roots for edge in leaving[root])
        while frontier:
            _, pose, source, motion = heapq.heappop(frontier)
            if pose not in found:
                found[pose] = group.compose(found[source], motion)
                for edge in leaving[pose]:
                    heapq.heappush(frontier, edge)

    grow(dict(zip(np.flatnonzero(is_given).tolist(), poses[is_given].tolist(), strict=True)))
    roots: list[tuple[int, Any]] = []
    if rows := measurements.get(PRIOR):
        back = (group.between(offset, identity) for offset in rows.offsets.tolist())
        roots += zip(rows.indices[:, 0], map(group.compose, rows.measured, back), strict=True)
    if rows := measurements.get(POSITION):
        places = ([*identity[: group.rotation], *place] for place in rows.measured)
        roots += zip(rows.indices[:, 0], places, strict=True)
    for pose, value in [*roots, *((pose, identity) for pose in range(len(poses)))]:
        if pose not in found:
            grow({int(pose): value})
    return np.array([found[pose] for pose in range(len(poses))])


def completed_points(
    measurements: Mapping[Form, Measurements], poses: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Rows of NaN are filled from the first sighting of each, or else from its bearings."""
    seen = landmarks.sightings(measurements, points.shape[1])
    found = np.nan_to_num(landmarks.triangulated(measurements, poses, points))
    sighted, first = np.unique(seen.indices[:, 1], return_index=True)
    found[sighted] = applied(poses[seen.indices[first, 0]], seen.seen[first])
    return np.where(np.isnan(points), found, points)
