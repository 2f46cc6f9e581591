"""Initial values: poses by composing the edges, and points from what the poses saw of them.

A sighting, or a bearing with a range, gives a point outright. Rays from cₖ along dₖ meet nearest
where Σ (I − dₖdₖᵀ)(p − cₖ) = 0. Squared ranges ρₖ², less their mean, give the linear equations
2(cₖ − c̄)·(p − c̄) = ‖cₖ − c̄‖² − ρₖ² + constant.
"""

import heapq
from typing import Any, NamedTuple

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
    concatenated,
    lie_group_of,
    matvec,
    rows_where,
    segment_sum,
    to_matrices,
    to_world,
)
from jaxlm.manifolds import lie

# Rays or centres whose spread is a smaller share of its largest leave a point undecided.
_LEAST_SPREAD = 1e-6


class Sightings(NamedTuple):
    """Rows of a pose and a point, the point in that pose's frame, and one weight for each."""

    indices: np.ndarray
    seen: np.ndarray
    weights: np.ndarray


def sightings(measurements: dict[Form, Measurements], dim: int) -> Sightings:
    """All measurements that locate a point by themselves: sightings, and bearings with ranges."""
    found = [Sightings(np.zeros((0, 2), int), np.zeros((0, dim)), np.zeros(0))]
    if rows := measurements.get(SIGHTING):
        seen = to_world(rows.offsets, rows.measured)
        found.append(Sightings(rows.indices, seen, rows.weights.mean(1)))
    if rows := measurements.get(BEARING_RANGE):
        found.append(_from_polar(rows.indices, rows.offsets, rows.measured, rows.weights))
    if (rays := measurements.get(BEARING)) and (ranges := measurements.get(DISTANCE)):
        # One key for each pair of a pose and a point.
        keys = (each.indices @ [1 << 32, 1] for each in (rays, ranges))
        _, i, j = np.intersect1d(*keys, return_indices=True)
        measured = np.hstack([rays.measured[i], ranges.measured[j]])
        weights = np.hstack([rays.weights[i], ranges.weights[j]])
        found.append(_from_polar(rays.indices[i], rays.offsets[i], measured, weights))
    every = concatenated(*found)
    return rows_where(every, every.weights > 0)


def _from_polar(
    indices: np.ndarray, offsets: np.ndarray, measured: np.ndarray, weights: np.ndarray
) -> Sightings:
    """Sightings from rows of a bearing and a range, weighted by their less certain direction."""
    length = measured[:, -1:]
    across = weights[:, :-1].mean(1) / np.maximum(length[:, 0] ** 2, np.finfo(float).eps)
    seen = to_world(offsets, length * _directions(measured[:, :-1]))
    return Sightings(indices, seen, np.minimum(across, weights[:, -1]))


def _directions(bearings: np.ndarray) -> np.ndarray:
    if bearings.shape[1] == 1:
        return np.hstack([np.cos(bearings), np.sin(bearings)])
    units: np.ndarray = bearings / np.linalg.norm(bearings, axis=1, keepdims=True)
    return units


def triangulated(
    measurements: dict[Form, Measurements], poses: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Move each point that its bearings alone, or its ranges alone, can locate."""
    if ranges := measurements.get(DISTANCE):
        points = _from_ranges(ranges, poses, points)
    if rays := measurements.get(BEARING):
        points = _from_rays(rays, poses, points)
    return points


def _from_rays(rays: Measurements, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where the rays do not meet ahead, a point goes on them, as far away as it was."""
    (pose, point), count = rays.indices.T, len(points)
    sensor_rotations, levers = to_matrices(rays.offsets)
    centres = to_world(poses[pose], levers)
    ahead = matvec(to_matrices(poses[pose])[0] @ sensor_rotations, _directions(rays.measured))
    across = np.eye(points.shape[1]) - ahead[:, :, None] * ahead[:, None]
    matrices, right = _means(point, count, across), _means(point, count, matvec(across, centres))
    nearest, do_meet = _solve_regular(matrices, right)
    do_meet &= _means(point, count, np.sum(ahead * (nearest[point] - centres), 1) <= 0) == 0
    reach = np.linalg.norm(points[point] - centres, axis=1, keepdims=True)
    on_rays = _means(point, count, centres + ahead * np.where(reach > 0, reach, 1))
    is_seen = np.bincount(point, minlength=count) > 0
    return np.where(do_meet[:, None], nearest, np.where(is_seen[:, None], on_rays, points))


def _from_ranges(ranges: Measurements, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    (pose, point), count = ranges.indices.T, len(points)
    centres = to_world(poses[pose], to_matrices(ranges.offsets)[1])
    middle = _means(point, count, centres)
    arms = centres - middle[point]
    excess = np.sum(arms**2, 1, keepdims=True) - ranges.measured**2
    spread = _means(point, count, 2 * arms[:, :, None] * arms[:, None])
    shift, is_found = _solve_regular(spread, _means(point, count, arms * excess))
    return np.where(is_found[:, None], middle + shift, points)


def _means(point: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """The mean of the `values` of each point, or zero if it has none."""
    sizes = np.maximum(np.bincount(point, minlength=count), 1)
    return np.transpose(segment_sum(values, point, count).T / sizes)


def _solve_regular(matrices: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution of each system, and whether its matrix is regular."""
    values = np.linalg.eigvalsh(np.nan_to_num(matrices))
    is_regular = values[:, 0] > _LEAST_SPREAD * values[:, -1]
    regular = np.where(is_regular[:, None, None], matrices, np.eye(right.shape[1]))
    return np.linalg.solve(regular, right[..., None])[..., 0], is_regular


def completed_poses(measurements: dict[Form, Measurements], poses: np.ndarray) -> np.ndarray:
    """Rows of NaN are filled by composing the edges along a spanning forest.

    It grows from the poses that are given, then from a prior or a position fix, and else from the
    identity. Edges between neighbouring poses are preferred: they are odometry, and seldom false.
    """
    is_given = ~np.isnan(poses[:, 0])
    if is_given.all():
        return poses
    group = lie_group_of(poses)
    identity: list[Any] = [1.0] + [0.0] * (poses.shape[1] - 1)
    # For each pose, its edges as (gap in the numbering, target, source, motion).
    leaving: list[list[tuple[int, int, int, lie.Parts]]] = [[] for _ in poses]
    if edges := measurements.get(BETWEEN):
        for (i, j), motion in zip(edges.indices.tolist(), edges.measured.tolist(), strict=True):
            leaving[i].append((abs(i - j), j, i, motion))
            leaving[j].append((abs(i - j), i, j, group.between(motion, identity)))

    found: dict[int, lie.Parts] = {}

    def grow(roots: dict[int, lie.Parts]) -> None:
        found.update(roots)
        frontier = sorted(edge for root in roots for edge in leaving[root])
        while frontier:
            _, pose, source, motion = heapq.heappop(frontier)
            if pose not in found:
                found[pose] = group.compose(found[source], motion)
                for edge in leaving[pose]:
                    heapq.heappush(frontier, edge)

    grow(dict(zip(np.flatnonzero(is_given).tolist(), poses[is_given].tolist(), strict=True)))
    roots: list[tuple[int, lie.Parts]] = []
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
    measurements: dict[Form, Measurements], poses: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Rows of NaN are filled from the first sighting of each, or else from its bearings."""
    seen = sightings(measurements, points.shape[1])
    found = np.nan_to_num(triangulated(measurements, poses, points))
    sighted, first = np.unique(seen.indices[:, 1], return_index=True)
    found[sighted] = to_world(poses[seen.indices[first, 0]], seen.seen[first])
    return np.where(np.isnan(points), found, points)
