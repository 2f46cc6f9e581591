"""Where points are, by what the poses saw of them.

A sighting, or a bearing with a range, gives a point outright. Rays from cₖ along dₖ meet nearest
where Σ (I − dₖdₖᵀ)(p − cₖ) = 0. Ranges ρₖ alone, less their mean, give the linear equations
2(cₖ − c̄)·(p − c̄) = ‖cₖ − c̄‖² − ρₖ² + constant.

A start for the variables that have none, from the nearest measurement of each.
"""

import heapq
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlm.graph.pose_graph import (
    BEARING,
    BEARING_RANGE,
    BETWEEN,
    DISTANCE,
    POSITION,
    PRIOR,
    SIGHTING,
    Form,
    Measurements,
    applied,
    group_of_rows,
    to_matrices,
    turned,
)

# Rays or centres whose spread is a smaller share of its largest leave a point undecided.
_LEAST_SPREAD = 1e-6


class Sightings(NamedTuple):
    """Rows of a pose and a point, the point in that pose's frame, and one weight for each."""

    indices: np.ndarray
    seen: np.ndarray
    weights: np.ndarray


def sightings(measurements: Mapping[Form, Measurements], dim: int) -> Sightings:
    """All that gives a whole point."""
    found = [Sightings(np.zeros((0, 2), int), np.zeros((0, dim)), np.zeros(0))]
    if rows := measurements.get(SIGHTING):
        seen = applied(rows.offsets, rows.measured)
        found.append(Sightings(rows.indices, seen, _weights(rows).mean(1)))
    if rows := measurements.get(BEARING_RANGE):
        found.append(_polar(rows.indices, rows.offsets, rows.measured, _weights(rows)))
    if (rays := measurements.get(BEARING)) and (ranges := measurements.get(DISTANCE)):
        keys = (each.indices @ [1 << 32, 1] for each in (rays, ranges))
        _, i, j = np.intersect1d(*keys, return_indices=True)
        measured = np.hstack([rays.measured[i], ranges.measured[j]])
        weights = np.hstack([_weights(rays)[i], _weights(ranges)[j]])
        found.append(_polar(rays.indices[i], rays.offsets[i], measured, weights))
    every = Sightings(*map(np.concatenate, zip(*found, strict=True)))
    return Sightings(*(column[every.weights > 0] for column in every))


def _weights(rows: Measurements) -> np.ndarray:
    return rows.information.diagonal(axis1=1, axis2=2)


def _polar(
    indices: np.ndarray, offsets: np.ndarray, measured: np.ndarray, weights: np.ndarray
) -> Sightings:
    """A bearing, then a range. The weight is that of the worse direction."""
    length = measured[:, -1:]
    across = weights[:, :-1].mean(1) / np.maximum(length[:, 0] ** 2, np.finfo(float).eps)
    seen = applied(offsets, length * _directions(measured[:, :-1]))
    return Sightings(indices, seen, np.minimum(across, weights[:, -1]))


def _directions(bearings: np.ndarray) -> np.ndarray:
    if bearings.shape[1] == 1:
        return np.hstack([np.cos(bearings), np.sin(bearings)])
    return cast(np.ndarray, bearings / np.linalg.norm(bearings, axis=1, keepdims=True))


def triangulated(
    measurements: Mapping[Form, Measurements], poses: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The points, with those moved that bearings alone, or ranges alone, have a place for."""
    if ranges := measurements.get(DISTANCE):
        points = _from_ranges(ranges, poses, points)
    if rays := measurements.get(BEARING):
        points = _from_rays(rays, poses, points)
    return points


def _from_rays(rays: Measurements, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where the rays do not meet ahead, a point goes on them, as far away as it was."""
    (pose, point), count = rays.indices.T, len(points)
    mounts, levers = to_matrices(rays.offsets)
    centres = applied(poses[pose], levers)
    ahead = turned(to_matrices(poses[pose])[0] @ mounts, _directions(rays.measured))
    across = np.eye(points.shape[1]) - ahead[:, :, None] * ahead[:, None]
    met, is_met = _solved(
        _means(point, count, across), _means(point, count, turned(across, centres))
    )
    is_met &= _means(point, count, np.sum(ahead * (met[point] - centres), 1) <= 0) == 0
    reach = np.linalg.norm(points[point] - centres, axis=1, keepdims=True)
    on_rays = _means(point, count, centres + ahead * np.where(reach > 0, reach, 1))
    is_seen = np.bincount(point, minlength=count) > 0
    return np.where(is_met[:, None], met, np.where(is_seen[:, None], on_rays, points))


def _from_ranges(ranges: Measurements, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    (pose, point), count = ranges.indices.T, len(points)
    centres = applied(poses[pose], to_matrices(ranges.offsets)[1])
    middle = _means(point, count, centres)
    arms = centres - middle[point]
    excess = np.sum(arms**2, 1, keepdims=True) - ranges.measured**2
    spread = _means(point, count, 2 * arms[:, :, None] * arms[:, None])
    shift, is_found = _solved(spread, _means(point, count, arms * excess))
    return np.where(is_found[:, None], middle + shift, points)


def _means(point: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """For each point, over its rows; zero if it has none."""
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, point, values)
    return cast(np.ndarray, (sums.T / np.maximum(np.bincount(point, minlength=count), 1)).T)


def _solved(matrices: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solutions, and which of them mean something."""
    values = np.linalg.eigvalsh(np.nan_to_num(matrices))
    is_regular = values[:, 0] > _LEAST_SPREAD * values[:, -1]
    regular = np.where(is_regular[:, None, None], matrices, np.eye(right.shape[1]))
    return np.linalg.solve(regular, right[..., None])[..., 0], is_regular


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
    seen = sightings(measurements, points.shape[1])
    found = np.nan_to_num(triangulated(measurements, poses, points))
    sighted, first = np.unique(seen.indices[:, 1], return_index=True)
    found[sighted] = applied(poses[seen.indices[first, 0]], seen.seen[first])
    return np.where(np.isnan(points), found, points)
