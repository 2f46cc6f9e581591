"""Rotations as unit complex numbers and as Hamilton quaternions, both perturbed on the right.

    retract(a, θ) = a · (cos θ + i sin θ)
    retract(a, ω) = a ⊗ (ω sin(θ/2) / θ, cos(θ/2)),  θ = √(ωᵀω + ε²)

Every product is normalized again. A quaternion keeps its sign.
"""

from typing import Any, Self

import numpy as np

from jaxlm.compat.symforce.group import Group, as_floats, as_vectors, components, length, stack
from jaxlm.inputs.arrays import namespace


class Rotation(Group):
    POINT_DIM: int

    def __init__(self, data: Any = None) -> None:
        self.data = self.from_storage(self._IDENTITY if data is None else data).data

    def to_rotation_matrix(self) -> Any:
        return stack(*(self.compose_with_point(axis) for axis in np.eye(self.POINT_DIM)))

    @classmethod
    def _normalized(cls, *parts: Any) -> Self:
        data = stack(*parts)
        return cls._of(data / length(data)[..., None])


class Rot2(Rotation):
    """A rotation of the plane, stored as (cos, sin).

    >>> (Rot2.from_angle(np.pi / 2) * [1.0, 0.0]).round(12).tolist()
    [0.0, 1.0]
    """

    _IDENTITY, _TANGENT_DIM, POINT_DIM = (1.0, 0.0), 1, 2

    @classmethod
    def from_angle(cls, theta: Any) -> Self:
        return cls.from_tangent(as_floats(theta, "theta")[..., None])

    def inverse(self) -> Self:
        cos, sin = components(self.data)
        return self._of(stack(cos, -sin))

    def compose_with_point(self, right: Any) -> Any:
        (cos, sin), (x, y) = components(self.data), components(as_vectors(right, 2, "The point"))
        return stack(cos * x - sin * y, sin * x + cos * y)

    def _compose(self, b: Self) -> Self:
        return self._normalized(*components(self.compose_with_point(b.data)))

    def _retract(self, vec: Any, epsilon: Any) -> Self:
        xp, theta = namespace(vec), vec[..., 0]
        return self._compose(self._of(stack(xp.cos(theta), xp.sin(theta))))

    def _local_coordinates(self, b: Self, epsilon: Any) -> Any:
        cos, sin = components(self.between(b).data)
        return namespace(cos).arctan2(sin, cos)[..., None]


class Rot3(Rotation):
    """A rotation of space, stored as the quaternion (x, y, z, w).

    >>> quarter_turn = Rot3().retract([0.0, 0.0, np.pi / 2])
    >>> (quarter_turn * [1.0, 0.0, 0.0]).round(12).tolist()
    [0.0, 1.0, 0.0]
    """

    _IDENTITY, _TANGENT_DIM, POINT_DIM = (0.0, 0.0, 0.0, 1.0), 3, 3

    @classmethod
    def from_angle_axis(cls, angle: Any, axis: Any) -> Self:
        """`axis` is a unit vector."""
        angle = as_floats(angle, "angle")
        return cls.from_tangent(
            stack(*(angle * a for a in components(as_vectors(axis, 3, "axis"))))
        )

    @classmethod
    def from_yaw_pitch_roll(cls, yaw: Any = 0.0, pitch: Any = 0.0, roll: Any = 0.0) -> Self:
        """Roll about x, then pitch about y, then yaw about z."""
        x, y, z = np.eye(3)
        turn = cls.from_angle_axis
        return turn(yaw, z) * turn(pitch, y) * turn(roll, x)

    def inverse(self) -> Self:
        x, y, z, w = components(self.data)
        return self._of(stack(-x, -y, -z, w))

    def compose_with_point(self, right: Any) -> Any:
        *axis, w = components(self.data)
        point = components(as_vectors(right, 3, "The point"))
        inner = [c + w * p for c, p in zip(_cross(axis, point), point, strict=True)]
        return stack(*(p + 2 * c for p, c in zip(point, _cross(axis, inner), strict=True)))

    def _compose(self, b: Self) -> Self:
        (*u, s), (*v, t) = components(self.data), components(b.data)
        vector = (s * v[i] + t * u[i] + c for i, c in enumerate(_cross(u, v)))
        return self._normalized(*vector, s * t - u[0] * v[0] - u[1] * v[1] - u[2] * v[2])

    def _retract(self, vec: Any, epsilon: Any) -> Self:
        theta = length(vec, epsilon)
        xp = namespace(theta)
        vector = vec * (xp.sin(theta / 2) / theta)[..., None]
        return self._compose(self._of(stack(*components(vector), xp.cos(theta / 2))))

    def _local_coordinates(self, b: Self, epsilon: Any) -> Any:
        data = self.between(b).data
        xp, vector, w = namespace(data), data[..., :3], data[..., 3]
        sign, sine = xp.where(w < 0, -1.0, 1.0), length(vector, epsilon)
        return vector * (2 * sign * xp.arctan2(sine, sign * w) / sine)[..., None]


def _cross(a: list[Any], b: list[Any]) -> list[Any]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]
