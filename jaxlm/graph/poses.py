"""A pose graph as plain NumPy arrays, for the work that is done on the host.

Poses are rows of jaxlie's parameters: (cos, sin, x, y), or (qw, qx, qy, qz, x, y, z).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxlm.graph import groups
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.residuals import between
from jaxlm.graph.structure import kinds_joined
from jaxlm.graph.variables import Variables
from jaxlm.manifolds import lie
from jaxlm.numerics import namespace
from jaxlm.problem.inputs import is_concrete, real_dtype
from jaxlm.pytrees import PyTree


@dataclass(frozen=True)
class PoseGraph:
    """`is_whole` says that the graph holds nothing but these poses and edges."""

    poses: np.ndarray
    edges: np.ndarray
    measured: np.ndarray
    information: np.ndarray
    fixed: np.ndarray
    is_whole: bool
    values: PyTree
    name: Any

    @classmethod
    def of(cls, graph: FactorGraph, values: PyTree, fixed: Any) -> "PoseGraph":
        if not isinstance(graph, FactorGraph):
            raise TypeError(f"graph is a {type(graph).__name__}. Give a FactorGraph, then values.")
        if not is_concrete(graph, values, fixed):
            raise TypeError("graph or values is traced. Make this call outside jit, vmap and grad.")
        variables = Variables.of(values)
        parts, groups = variables.layout.parts, [group for group in graph.factors if len(group)]
        kinds = [k for k, p in enumerate(parts) if getattr(lie.group_of(p), "translation", 0)]
        if len(kinds) != 1:
            raise ValueError("values must hold one array of poses, as a jaxlie.SE2 or jaxlie.SE3.")
        (kind,), poses = kinds, parts[kinds[0]]
        chosen = [
            group
            for group in groups
            if group.residual is between and kinds_joined(group._wiring, variables) == (kind, kind)
        ]
        rows, dim = np.asarray(lie.parameters(poses), float), poses.tangent_dim
        none = np.zeros((0, 2), int), rows[:0], np.zeros((0, dim, dim))
        columns = zip(none, *(_edges(group, poses) for group in chosen), strict=True)
        edges, measured, information = map(np.concatenate, columns)
        held = np.asarray(variables.held(graph._fixed(fixed)))
        start = sum(slot.size for slot in variables.layout.slots[:kind])
        held = held[start : start + len(rows) * dim : dim]
        is_whole = len(parts) == 1 and len(chosen) == len(groups)
        return cls(
            rows, edges, measured, information, held, is_whole, values, variables.names[kind]
        )

    def values_with(self, poses: np.ndarray) -> PyTree:
        """The values, with other poses of the same type and kind of array."""
        is_named = isinstance(self.values, Mapping)
        old = self.values[self.name] if is_named else self.values
        like = lie.parameters(old)
        dtype = like.dtype if namespace(like) is not np else real_dtype([like])
        new = type(old)(namespace(like).asarray(poses.astype(dtype)))
        return {**self.values, self.name: new} if is_named else new


def _edges(group: Factors, poses: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, dim = len(group), poses.tangent_dim
    shape = (count, poses.parameters_dim)
    if [type(d) for d in group.data] != [type(poses)] or lie.parameters(*group.data).shape != shape:
        raise ValueError(f"data must be one {type(poses).__name__}, with a row for each factor.")
    groups.check_shapes(group.sigma, group.information, count, dim)
    information = group.information
    if information is None:
        sigma = np.asarray(1 if group.sigma is None else group.sigma, float)
        information = np.eye(dim) / np.broadcast_to(sigma, (count, dim))[:, None] ** 2
    information = np.broadcast_to(np.asarray(information, float), (count, dim, dim))
    return group.indices, np.asarray(lie.parameters(*group.data), float), information


def to_matrices(poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rotation matrices and the translations."""
    size, dim = (2, 2) if poses.shape[1] == 4 else (4, 3)
    rotation: Any = list(poses[:, :size].T)
    columns = [np.stack(lie.rotate(rotation, list(axis)), 1) for axis in np.eye(dim)]
    return np.stack(columns, 2), poses[:, size:]


def from_matrices(rotations: np.ndarray, translations: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    if rotations.shape[1] == 2:
        return np.hstack([rotations[:, :, 0], translations])
    return np.hstack([np.roll(Rotation.from_matrix(rotations).as_quat(), 1, 1), translations])
