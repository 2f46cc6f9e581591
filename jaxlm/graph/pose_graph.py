"""A graph of poses and points as plain NumPy arrays, for starts and for files.

Poses are rows of jaxlie's parameters: (cos, sin, x, y), or (qw, qx, qy, qz, x, y, z).
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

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

# A named tuple of arrays that have one first axis.
Columns = TypeVar("Columns", bound=tuple[np.ndarray, ...])


class Form(NamedTuple):
    """The form of a factor: its residual, and the roles of the variables that it joins."""

    residual: Callable[..., Array]
    joins: tuple[str, ...]


BETWEEN = Form(residuals.between, (POSES, POSES))
PRIOR = Form(residuals.prior, (POSES,))
POSITION = Form(residuals.position, (POSES,))
SIGHTING = Form(residuals.sighting, (POSES, POINTS))
BEARING = Form(residuals.bearing, (POSES, POINTS))
DISTANCE = Form(residuals.distance, (POSES, POINTS))
BEARING_RANGE = Form(residuals.bearing_range, (POSES, POINTS))
POINT_PRIOR = Form(residuals.prior, (POINTS,))
FORMS = BETWEEN, PRIOR, POSITION, SIGHTING, BEARING, DISTANCE, BEARING_RANGE, POINT_PRIOR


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

    `custom` has the groups that have none of the `FORMS`, with the roles of their variables.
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
        dim = lie_group_of(poses).translation
        point_kinds = [k for k, s in enumerate(slots) if (s.kind, s.shape[1:]) == ("real", (dim,))]
        points = [np.asarray(parts[kind]) for kind in point_kinds]
        roles = {pose_kind: POSES, **dict.fromkeys(point_kinds, POINTS)}
        starts = dict(zip(point_kinds, np.cumsum([0, *map(len, points)]), strict=False))

        known: dict[Form, list[Measurements]] = {form: [] for form in FORMS}
        custom = []
        for factors in filter(len, graph.factors):
            kinds = kinds_joined(factors._wiring, variables)
            form = Form(factors.residual, tuple(roles.get(kind, "other") for kind in kinds))
            if form in FORMS and (rows := _measurements(factors, kinds, variables, poses.shape[1])):
                indices = rows.indices + [starts.get(kind, 0) for kind in kinds]
                known[form].append(rows._replace(indices=indices))
            else:
                custom.append((factors, form.joins))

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
        group = group_of(plain, kinds, variables, None, precision)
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


def lie_group_of(poses: np.ndarray) -> lie.Group:
    return lie.Group(2, 2) if poses.shape[1] == 4 else lie.Group(4, 3)


def identities(count: int, width: int) -> np.ndarray:
    return np.tile(np.eye(width)[0], (count, 1))


def to_matrices(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotation matrices and the translations."""
    size = lie_group_of(poses).rotation
    rotations: np.ndarray = np.array(lie.rotation_matrix(lie.components(poses[:, :size])))
    return np.moveaxis(rotations, 2, 0), poses[:, size:]


def from_matrices(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    if rotations.shape[1] == 2:
        return np.hstack([rotations[:, :, 0], translations])
    from scipy.spatial.transform import Rotation

    return np.hstack([np.roll(Rotation.from_matrix(rotations).as_quat(), 1, 1), translations])


def matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    products: np.ndarray = np.einsum("nij,nj->ni", matrices, vectors)
    return products


def to_world(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Take each point from the frame of its pose to the world."""
    rotations, translations = to_matrices(poses)
    moved: np.ndarray = translations + matvec(rotations, points)
    return moved
