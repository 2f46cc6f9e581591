"""A graph of poses and points as plain NumPy arrays, and the values that its measurements imply.

Poses are rows of jaxlie's parameters: (cos, sin, x, y), or (qw, qx, qy, qz, x, y, z).

A sighting, or a bearing with a range, gives a point outright. Rays from cₖ along dₖ meet nearest
where Σ (I − dₖdₖᵀ)(p − cₖ) = 0. Squared ranges ρₖ², less their mean, give the linear equations
2(cₖ − c̄)·(p − c̄) = ‖cₖ − c̄‖² − ρₖ² + constant.
"""

import heapq
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxlm.graph import residuals
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.groups import ClosedForm, Deviations
from jaxlm.graph.problem import group_of, in_numpy, kinds_joined
from jaxlm.graph.variables import Variables
from jaxlm.inputs.arrays import Precision, is_concrete, real_dtype
from jaxlm.manifolds import lie
from jaxlm.numerics import Array, namespace
from jaxlm.pytrees import PyTree

# The roles that a variable can have.
POSES, POINTS = "poses", "points"
# Rays or centres whose spread is a smaller share of its largest leave a point undecided.
_LEAST_SPREAD = 1e-6

# A named tuple of arrays that have one first axis.
Columns = TypeVar("Columns", bound=tuple[np.ndarray, ...])


class Form(Enum):
    """The form of a factor: its residual, and the roles of the variables that it joins."""

    BETWEEN = residuals.between, (POSES, POSES)
    PRIOR = residuals.prior, (POSES,)
    POSITION = residuals.position, (POSES,)
    SIGHTING = residuals.sighting, (POSES, POINTS)
    BEARING = residuals.bearing, (POSES, POINTS)
    DISTANCE = residuals.distance, (POSES, POINTS)
    BEARING_RANGE = residuals.bearing_range, (POSES, POINTS)
    POINT_PRIOR = residuals.prior, (POINTS,)

    def __init__(self, residual: Callable[..., Array], joins: tuple[str, ...]) -> None:
        self.residual, self.joins = residual, joins


class Measurements(NamedTuple):
    """Factors of one form, with a row for each. Without a sensor, an offset is the identity."""

    indices: np.ndarray
    measured: np.ndarray
    offsets: np.ndarray
    information: np.ndarray

    @classmethod
    def empty(cls, form: Form, width: int) -> Self:
        """No `between` factors or priors, on poses of `width` parameters."""
        rows, size = np.zeros((0, width)), width - 1
        return cls(np.zeros((0, len(form.joins)), int), rows, rows, np.zeros((0, size, size)))

    @property
    def weights(self) -> np.ndarray:
        return self.information.diagonal(axis1=1, axis2=2)

    @property
    def has_offsets(self) -> bool:
        return bool((self.offsets != np.eye(self.offsets.shape[1])[0]).any())


@dataclass(frozen=True)
class PoseGraph:
    """A graph and its values. `points` joins all the arrays of values that have a point's shape.

    `custom` has the groups that have no `Form`, with the roles of their variables.
    """

    poses: np.ndarray
    points: np.ndarray
    measurements: dict[Form, Measurements]
    custom: list[tuple[Factors, tuple[str, ...]]]
    fixed_poses: np.ndarray
    fixed_points: np.ndarray
    values: PyTree
    pose_name: Hashable
    point_names: list[Hashable]

    @classmethod
    def of(cls, graph: FactorGraph, values: PyTree, fixed: object) -> Self:
        if not isinstance(graph, FactorGraph):
            raise TypeError(f"graph is a {type(graph).__name__}. Give a FactorGraph, then values.")
        if not is_concrete(graph, values, fixed):
            raise TypeError("graph or values is traced. Make this call outside jit, vmap and grad.")
        variables = Variables.of(values)
        parts, slots = variables.layout.parts, variables.layout.slots
        pose_kinds = [k for k, p in enumerate(parts) if getattr(lie.group_of(p), "translation", 0)]
        if len(pose_kinds) != 1:
            raise ValueError("values must hold one array of poses, as a jaxlie.SE2 or jaxlie.SE3.")
        (pose_kind,) = pose_kinds
        poses = np.asarray(lie.parameters(parts[pose_kind]), float)
        dim = _lie_group_of(poses).translation
        point_kinds = [k for k, s in enumerate(slots) if (s.kind, s.shape[1:]) == ("real", (dim,))]
        points = [np.asarray(parts[kind]) for kind in point_kinds]
        roles = {pose_kind: POSES, **dict.fromkeys(point_kinds, POINTS)}
        starts = dict(zip(point_kinds, np.cumsum([0, *map(len, points)]), strict=False))

        known: dict[Form, list[Measurements]] = {form: [] for form in Form}
        custom = []
        for factors in filter(len, graph.factors):
            kinds = kinds_joined(factors._wiring, variables)
            joins = tuple(roles.get(kind, "other") for kind in kinds)
            form = next((form for form in Form if form.value == (factors.residual, joins)), None)
            if form and (rows := _measurements(factors, kinds, variables, poses.shape[1])):
                indices = rows.indices + [starts.get(kind, 0) for kind in kinds]
                known[form].append(rows._replace(indices=indices))
            else:
                custom.append((factors, joins))

        ends = np.cumsum([slot.size for slot in slots])
        flags = np.split(np.asarray(variables.fixed_coordinates(graph._fixed_or_own(fixed))), ends)
        fixed_points = np.concatenate([np.zeros(0, bool), *(flags[kind] for kind in point_kinds)])
        return cls(
            poses=poses,
            points=np.concatenate([np.zeros((0, dim)), *points]),
            measurements={form: concatenated(*rows) for form, rows in known.items() if rows},
            custom=custom,
            fixed_poses=flags[pose_kind].reshape(len(poses), -1)[:, 0],
            fixed_points=fixed_points.reshape(-1, dim),
            values=values,
            pose_name=variables.names[pose_kind],
            point_names=[variables.names[kind] for kind in point_kinds],
        )

    def values_with(self, poses: np.ndarray, points: np.ndarray) -> PyTree:
        """The values, with other poses and points in the same kinds of array."""
        is_named = isinstance(self.values, Mapping)
        old = self.values[self.pose_name] if is_named else self.values
        new = type(old)(_like(lie.parameters(old), poses))
        if not is_named:
            return new
        values, start = {**self.values, self.pose_name: new}, 0
        for name in self.point_names:
            rows = slice(start, start := start + len(values[name]))
            if not np.array_equal(points[rows], self.points[rows], equal_nan=True):
                values[name] = _like(values[name], points[rows])
        return values


def _like(old: Array, new: np.ndarray) -> Array:
    if namespace(old) is np:
        return new.astype(real_dtype([np.asarray(old)]))
    on_device: jax.Array = jax.device_put(new.astype(real_dtype([old])))
    return on_device


def _measurements(
    factors: Factors, kinds: tuple[int, ...], variables: Variables, width: int
) -> Measurements | None:
    """The factors as arrays, or None unless their data have the usual types and shapes."""
    plain = in_numpy(factors.replace(jac=None) if callable(factors.jac) else factors)
    precision, count = Precision(np.dtype(float), to_numpy=True), len(factors)
    with precision.scope():
        group, _ = group_of(plain, kinds, variables, None, precision)
    if not isinstance(group.kernel, ClosedForm):
        return None
    measured, *offsets = jax.tree.leaves(group.kernel.data)
    rows, noise = group.kernel.rows, group.noise or Deviations(np.ones((1, 1)))
    if isinstance(noise, Deviations):
        information = np.eye(rows) / np.asarray(noise.sigma)[:, None] ** 2
    else:
        information = np.asarray(noise.matrices)
    return Measurements(
        indices=factors.indices,
        measured=np.broadcast_to(measured, (count, *measured.shape[1:])).reshape(count, -1),
        offsets=offsets[0] if offsets else identities(count, width),
        information=np.broadcast_to(information, (count, rows, rows)),
    )


def concatenated(*tables: Columns) -> Columns:
    build: Callable[..., Columns] = type(tables[0])
    return build(*map(np.concatenate, zip(*tables, strict=True)))


def rows_where(table: Columns, mask: np.ndarray) -> Columns:
    build: Callable[..., Columns] = type(table)
    return build(*(column[mask] for column in table))


def segment_sum(rows: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, *rows.shape[1:]))
    np.add.at(sums, segments, rows)
    return sums


def _lie_group_of(poses: np.ndarray) -> lie.Group:
    return lie.Group(2, 2) if poses.shape[1] == 4 else lie.Group(4, 3)


def identities(count: int, width: int) -> np.ndarray:
    return np.tile(np.eye(width)[0], (count, 1))


def rotations_of(poses: np.ndarray) -> np.ndarray:
    parts = lie.components(poses[:, : _lie_group_of(poses).rotation])
    return np.moveaxis(np.array(lie.rotation_matrix(parts)), 2, 0)


def translations_of(poses: np.ndarray) -> np.ndarray:
    return poses[:, _lie_group_of(poses).rotation :]


def poses_from(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    if rotations.shape[1] == 2:
        return np.hstack([rotations[:, :, 0], translations])
    from scipy.spatial.transform import Rotation

    return np.hstack([np.roll(Rotation.from_matrix(rotations).as_quat(), 1, 1), translations])


def matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    products: np.ndarray = np.einsum("nij,nj->ni", matrices, vectors)
    return products


def to_world(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Take each point from the frame of its pose to the world."""
    moved: np.ndarray = translations_of(poses) + matvec(rotations_of(poses), points)
    return moved


class Sightings(NamedTuple):
    """Rows of a pose and a point, the point in that pose's frame, and one weight for each."""

    indices: np.ndarray
    seen: np.ndarray
    weights: np.ndarray


def sightings(measurements: dict[Form, Measurements], dim: int) -> Sightings:
    """All measurements that locate a point by themselves: sightings, and bearings with ranges."""
    found = [Sightings(np.zeros((0, 2), int), np.zeros((0, dim)), np.zeros(0))]
    if rows := measurements.get(Form.SIGHTING):
        seen = to_world(rows.offsets, rows.measured)
        found.append(Sightings(rows.indices, seen, rows.weights.mean(1)))
    if rows := measurements.get(Form.BEARING_RANGE):
        found.append(_from_polar(rows.indices, rows.offsets, rows.measured, rows.weights))
    if (rays := measurements.get(Form.BEARING)) and (ranges := measurements.get(Form.DISTANCE)):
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
    if ranges := measurements.get(Form.DISTANCE):
        points = _from_ranges(ranges, poses, points)
    if rays := measurements.get(Form.BEARING):
        points = _from_rays(rays, poses, points)
    return points


def _from_rays(rays: Measurements, poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where the rays do not meet ahead, a point goes on them, as far away as it was."""
    (pose, point), count = rays.indices.T, len(points)
    centres = to_world(poses[pose], translations_of(rays.offsets))
    ahead = matvec(
        rotations_of(poses[pose]) @ rotations_of(rays.offsets), _directions(rays.measured)
    )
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
    centres = to_world(poses[pose], translations_of(ranges.offsets))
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
    group = _lie_group_of(poses)
    identity: list[Any] = [1.0] + [0.0] * (poses.shape[1] - 1)
    # For each pose, its edges as (gap in the numbering, target, source, motion).
    leaving: list[list[tuple[int, int, int, lie.Parts]]] = [[] for _ in poses]
    if edges := measurements.get(Form.BETWEEN):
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
    if rows := measurements.get(Form.PRIOR):
        back = (group.between(offset, identity) for offset in rows.offsets.tolist())
        roots += zip(rows.indices[:, 0], map(group.compose, rows.measured, back), strict=True)
    if rows := measurements.get(Form.POSITION):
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
