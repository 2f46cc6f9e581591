"""A graph of poses and points as plain NumPy arrays, for starts and for files.

Poses are rows of jaxlie's parameters: (cos, sin, x, y), or (qw, qx, qy, qz, x, y, z).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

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
from jaxlm.numerics import namespace
from jaxlm.pytrees import PyTree

POSES, POINTS = "poses", "points"


class Form(NamedTuple):
    """A ready residual and the variables that it joins."""

    residual: Callable[..., Any]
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
    def joined(cls, parts: list["Measurements"]) -> "Measurements":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def has_offsets(self) -> bool:
        return bool((self.offsets != np.eye(self.offsets.shape[1])[0]).any())


@dataclass(frozen=True)
class PoseGraph:
    """The `points` are those of all the arrays of values that have a point's shape, in turn.

    `others` are the groups that have none of the forms, each with the variables that it joins.
    """

    poses: np.ndarray
    points: np.ndarray
    measurements: dict[Form, Measurements]
    others: list[tuple[Factors, tuple[str | None, ...]]]
    fixed_poses: np.ndarray
    fixed_points: np.ndarray
    values: PyTree
    pose_name: Any
    point_names: list[Any]

    @classmethod
    def of(cls, graph: FactorGraph, values: PyTree, fixed: Any) -> "PoseGraph":
        if not isinstance(graph, FactorGraph):
            raise TypeError(f"graph is a {type(graph).__name__}. Give a FactorGraph, then values.")
        if not is_concrete(graph, values, fixed):
            raise TypeError("graph or values is traced. Make this call outside jit, vmap and grad.")
        variables = Variables.of(values)
        parts, slots = variables.layout.parts, variables.layout.slots
        kinds = [k for k, p in enumerate(parts) if getattr(lie.group_of(p), "translation", 0)]
        if len(kinds) != 1:
            raise ValueError("values must hold one array of poses, as a jaxlie.SE2 or jaxlie.SE3.")
        poses = np.asarray(lie.parameters(parts[kinds[0]]), float)
        dim = group_of_rows(poses).translation
        arrays = [k for k, s in enumerate(slots) if (s.kind, s.shape[1:]) == ("real", (dim,))]
        roles = {kinds[0]: POSES, **dict.fromkeys(arrays, POINTS)}
        counts = [len(parts[kind]) for kind in arrays]
        firsts = {kinds[0]: 0, **dict(zip(arrays, np.cumsum([0, *counts]), strict=False))}

        found: dict[Form, list[Measurements]] = {}
        others = []
        for factors in filter(len, graph.factors):
            joined = kinds_joined(factors._wiring, variables)
            joins = tuple(map(roles.get, joined))
            form = next((f for f in FORMS if f == (factors.residual, joins)), None)
            if form and (rows := _measurements(factors, joined, variables, poses.shape[1])):
                indices = rows.indices + [firsts[kind] for kind in joined]
                found.setdefault(form, []).append(rows._replace(indices=indices))
            else:
                others.append((factors, joins))

        ends = np.cumsum([slot.size for slot in slots])
        held = np.split(np.asarray(variables.fixed_coordinates(graph._fixed_or_own(fixed))), ends)
        return cls(
            poses,
            np.concatenate([np.zeros((0, dim)), *(np.asarray(parts[k]) for k in arrays)]),
            {form: Measurements.joined(found[form]) for form in FORMS if form in found},
            others,
            held[kinds[0]].reshape(len(poses), -1)[:, 0],
            np.concatenate([np.zeros(0, bool), *(held[k] for k in arrays)]).reshape(-1, dim),
            values,
            variables.names[kinds[0]],
            [variables.names[kind] for kind in arrays],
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


def _like(old: Any, new: np.ndarray) -> Any:
    if namespace(old) is np:
        return new.astype(real_dtype([np.asarray(old)]))
    return jax.device_put(new.astype(real_dtype([old])))


def _measurements(
    factors: Factors, kinds: tuple[int, ...], variables: Variables, width: int
) -> Measurements | None:
    """None unless the data have their usual form."""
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
        factors.indices,
        np.broadcast_to(measured, (count, *measured.shape[1:])).reshape(count, -1),
        offsets[0] if offsets else identities(count, width),
        np.broadcast_to(information, (count, rows, rows)),
    )


def group_of_rows(poses: np.ndarray) -> lie.Group:
    return lie.Group(2, 2) if poses.shape[1] == 4 else lie.Group(4, 3)


def identities(count: int, width: int) -> np.ndarray:
    return np.tile(np.eye(width)[0], (count, 1))


def to_matrices(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotation matrices and the translations."""
    size = group_of_rows(poses).rotation
    rotations: np.ndarray = np.array(lie.rotation_matrix(lie.components(poses[:, :size])))
    return np.moveaxis(rotations, 2, 0), poses[:, size:]


def from_matrices(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    if rotations.shape[1] == 2:
        return np.hstack([rotations[:, :, 0], translations])
    from scipy.spatial.transform import Rotation

    return np.hstack([np.roll(Rotation.from_matrix(rotations).as_quat(), 1, 1), translations])


def turned(rotations: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return cast(np.ndarray, np.einsum("nij,nj->ni", rotations, vectors))


def applied(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point, from the frame of its pose."""
    rotations, translations = to_matrices(poses)
    return cast(np.ndarray, translations + turned(rotations, points))
