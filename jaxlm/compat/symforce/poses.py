"""Rigid poses, which compose as usual but retract on the product of rotations and vectors.

    retract((R, t), (ω, v)) = (retract(R, ω), t + v)

So v is in the world's frame, unlike in the exponential of SE(n).
"""

from typing import Any, ClassVar, Self

import numpy as np

from jaxlm.compat.symforce.group import Group, as_vectors, components, stack
from jaxlm.compat.symforce.rotations import Rot2, Rot3, Rotation


def _join(*vectors: Any) -> Any:
    return stack(*(part for vector in vectors for part in components(vector)))


class Pose(Group):
    _ROTATION: ClassVar[type[Rotation]]

    def __init__(self, R: Any = None, t: Any = None) -> None:
        """From a rotation and a position, or from the storage vector alone."""
        if t is None and not isinstance(R, Group | None):
            self.data = self.from_storage(R).data
            return
        identity, size = self._ROTATION(), self._ROTATION.POINT_DIM
        rotation = identity if R is None else identity._same_kind(R)
        self.data = _join(rotation.data, np.zeros(size) if t is None else as_vectors(t, size, "t"))

    def rotation(self) -> Any:
        return self._ROTATION._of(self.data[..., : self._ROTATION.storage_dim()])

    def position(self) -> Any:
        return self.data[..., self._ROTATION.storage_dim() :]

    R = property(rotation)
    t = property(position)

    def inverse(self) -> Self:
        back = self.R.inverse()
        return type(self)(back, -(back * self.t))

    def compose_with_point(self, right: Any) -> Any:
        pairs = zip(components(self.R * right), components(self.t), strict=True)
        return stack(*(turned + shift for turned, shift in pairs))

    def inverse_compose(self, point: Any) -> Any:
        """A point of the world in this pose's frame."""
        return self.inverse().compose_with_point(point)

    def _compose(self, b: Self) -> Self:
        return type(self)(self.R * b.R, self.compose_with_point(b.t))

    def _retract(self, vec: Any, epsilon: Any) -> Self:
        turn = self._ROTATION.tangent_dim()
        return type(self)(self.R.retract(vec[..., :turn], epsilon), self.t + vec[..., turn:])

    def _local_coordinates(self, b: Self, epsilon: Any) -> Any:
        return _join(self.R.local_coordinates(b.R, epsilon), b.t - self.t)


class Pose2(Pose):
    """A pose in the plane, stored as (cos, sin, x, y), with the tangent (θ, vx, vy).

    >>> Pose2(Rot2(), [1.0, 2.0]).retract([0.0, 0.5, 0.5]).to_storage()
    [1.0, 0.0, 1.5, 2.5]
    """

    _IDENTITY, _TANGENT_DIM, _ROTATION = (1.0, 0.0, 0.0, 0.0), 3, Rot2


class Pose3(Pose):
    """A pose in space, stored as (qx, qy, qz, qw, x, y, z), with the tangent (ω, v).

    >>> (Pose3(t=[1.0, 2.0, 3.0]) * [1.0, 0.0, 0.0]).tolist()
    [2.0, 2.0, 3.0]
    """

    _IDENTITY, _TANGENT_DIM, _ROTATION = (0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0), 6, Rot3
