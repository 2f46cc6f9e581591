"""SymForce's rotations and poses.

An element holds its storage vector along the last axis of `data`, in NumPy or in JAX. Any axes
before that are a batch, which lets `Values` retract all its poses at once.

Rotations are unit complex numbers and Hamilton quaternions, both perturbed on the right:

    retract(a, θ) = a · (cos θ + i sin θ)
    retract(a, ω) = a ⊗ (ω sin(θ/2) / θ, cos(θ/2)),  θ = √(ωᵀω + ε²)

Every product is normalized again. A quaternion keeps its sign.

Poses compose as usual, but retract on the product of rotations and vectors:

    retract((R, t), (ω, v)) = (retract(R, ω), t + v)

So v is in the world's frame, unlike in the exponential of SE(n).
"""

from typing import Any, ClassVar, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.inputs.arrays import as_array
from jaxlm.manifolds.lie import cross
from jaxlm.numerics import EPSILON, Array, namespace

# SymForce's default ε, which keeps formulas away from their singular points.
DEFAULT_EPSILON = 10 * EPSILON


def as_floats(value: object, name: str) -> Array:
    """float64 on the host, where JAX's precision does not apply. Tracers stay as they are."""
    array = as_array(value, name)
    if array.dtype.kind == "c" or value is None:
        raise TypeError(f"{name} is {'None' if value is None else 'complex'}. Give real numbers.")
    return array if isinstance(array, jax.core.Tracer) else np.array(array, np.float64)


def as_vectors(value: object, size: int, name: str) -> Array:
    """Vectors of `size` entries along the last axis. A single column counts as one vector."""
    array = as_floats(value, name)
    if array.size == size and (array.ndim == 0 or array.shape == (size, 1)):
        array = array.reshape(size)
    if array.shape[-1:] != (size,):
        raise ValueError(f"{name} has shape {array.shape}. Give a vector of {size} numbers.")
    return array


def _components(array: Array) -> list[Array]:
    return [array[..., i] for i in range(array.shape[-1])]


def _stack(*parts: Array) -> Array:
    """The inverse of `_components`."""
    xp = namespace(*parts)
    return xp.stack(xp.broadcast_arrays(*parts), axis=-1)


def _length(array: Array, epsilon: float = 0.0) -> Array:
    """√(vᵀv + ε²), which is never quite zero and so has a derivative everywhere."""
    square = (array * array).sum(axis=-1) + epsilon**2
    xp = namespace(square)
    return xp.sqrt(xp.maximum(square, np.finfo(square.dtype).tiny ** 0.5))


class Group:
    """What rotations and poses share. Subclasses give the methods that are left open."""

    _IDENTITY: ClassVar[tuple[float, ...]]
    _TANGENT_DIM: ClassVar[int]
    data: Array
    # `array * element` is an error, not an array of elements.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda element: ([element.data], None), lambda _, leaves: cls._of(*leaves)
        )

    @classmethod
    def _of(cls, data: Array) -> Self:
        element = object.__new__(cls)
        element.data = data
        return element

    @classmethod
    def storage_dim(cls) -> int:
        return len(cls._IDENTITY)

    @classmethod
    def tangent_dim(cls) -> int:
        return cls._TANGENT_DIM

    @classmethod
    def identity(cls) -> Self:
        return cls.from_storage(cls._IDENTITY)

    @classmethod
    def from_storage(cls, vec: ArrayLike) -> Self:
        """The element with exactly this storage, which is not normalized."""
        return cls._of(as_vectors(vec, cls.storage_dim(), f"The storage of a {cls.__name__}"))

    def to_storage(self) -> list[float] | Array:
        """A list, as in SymForce; an array while JAX is tracing."""
        return self.data if isinstance(self.data, jax.core.Tracer) else self.data.tolist()

    @classmethod
    def from_tangent(cls, vec: ArrayLike, epsilon: float = DEFAULT_EPSILON) -> Self:
        return cls.identity().retract(vec, epsilon)

    def to_tangent(self, epsilon: float = DEFAULT_EPSILON) -> Array:
        return self.identity().local_coordinates(self, epsilon)

    def retract(self, vec: ArrayLike, epsilon: float = DEFAULT_EPSILON) -> Self:
        """Move by a tangent vector. Rotations are perturbed on the right."""
        name = f"The tangent vector of a {type(self).__name__}"
        return self._retract(as_vectors(vec, self._TANGENT_DIM, name), epsilon)

    def local_coordinates(self, b: Self, epsilon: float = DEFAULT_EPSILON) -> Array:
        """The tangent vector that retracts this element to `b`, turning by at most π."""
        return self._local_coordinates(self._same_kind(b), epsilon)

    def compose(self, b: Self) -> Self:
        return self._compose(self._same_kind(b))

    def between(self, b: Self) -> Self:
        return self.inverse().compose(b)

    def __mul__(self, other: Any) -> Any:
        """Compose with another element, or transform points."""
        return self.compose(other) if isinstance(other, Group) else self.compose_with_point(other)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and np.array_equal(self.data, other.data)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.data}>"

    def _same_kind(self, other: object) -> Self:
        if not isinstance(other, type(self)):
            raise TypeError(f"Got a {type(other).__name__}. Give a {type(self).__name__}.")
        return other

    def inverse(self) -> Self:
        raise NotImplementedError

    def compose_with_point(self, right: ArrayLike) -> Array:
        raise NotImplementedError

    def _compose(self, b: Self) -> Self:
        raise NotImplementedError

    def _retract(self, vec: Array, epsilon: float) -> Self:
        raise NotImplementedError

    def _local_coordinates(self, b: Self, epsilon: float) -> Array:
        raise NotImplementedError


class Rotation(Group):
    POINT_DIM: int

    def __init__(self, data: ArrayLike | None = None) -> None:
        self.data = self.from_storage(self._IDENTITY if data is None else data).data

    def to_rotation_matrix(self) -> Array:
        return _stack(*(self.compose_with_point(axis) for axis in np.eye(self.POINT_DIM)))

    @classmethod
    def _normalized(cls, *parts: Array) -> Self:
        data = _stack(*parts)
        return cls._of(data / _length(data)[..., None])


class Rot2(Rotation):
    """A rotation of the plane, stored as (cos, sin).

    >>> (Rot2.from_angle(np.pi / 2) * [1.0, 0.0]).round(12).tolist()
    [0.0, 1.0]
    """

    _IDENTITY, _TANGENT_DIM, POINT_DIM = (1.0, 0.0), 1, 2

    @classmethod
    def from_angle(cls, theta: ArrayLike) -> Self:
        return cls.from_tangent(as_floats(theta, "theta")[..., None])

    def inverse(self) -> Self:
        cos, sin = _components(self.data)
        return self._of(_stack(cos, -sin))

    def compose_with_point(self, right: ArrayLike) -> Array:
        (cos, sin), (x, y) = _components(self.data), _components(as_vectors(right, 2, "The point"))
        return _stack(cos * x - sin * y, sin * x + cos * y)

    def _compose(self, b: Self) -> Self:
        return self._normalized(*_components(self.compose_with_point(b.data)))

    def _retract(self, vec: Array, epsilon: float) -> Self:
        xp, theta = namespace(vec), vec[..., 0]
        return self._compose(self._of(_stack(xp.cos(theta), xp.sin(theta))))

    def _local_coordinates(self, b: Self, epsilon: float) -> Array:
        cos, sin = _components(self.between(b).data)
        return namespace(cos).arctan2(sin, cos)[..., None]


class Rot3(Rotation):
    """A rotation of space, stored as the quaternion (x, y, z, w).

    >>> quarter_turn = Rot3().retract([0.0, 0.0, np.pi / 2])
    >>> (quarter_turn * [1.0, 0.0, 0.0]).round(12).tolist()
    [0.0, 1.0, 0.0]
    """

    _IDENTITY, _TANGENT_DIM, POINT_DIM = (0.0, 0.0, 0.0, 1.0), 3, 3

    @classmethod
    def from_angle_axis(cls, angle: ArrayLike, axis: ArrayLike) -> Self:
        """`axis` is a unit vector."""
        angles, unit = as_floats(angle, "angle"), as_vectors(axis, 3, "axis")
        return cls.from_tangent(_stack(*(angles * a for a in _components(unit))))

    @classmethod
    def from_yaw_pitch_roll(
        cls, yaw: ArrayLike = 0.0, pitch: ArrayLike = 0.0, roll: ArrayLike = 0.0
    ) -> Self:
        """Roll about x, then pitch about y, then yaw about z."""
        x, y, z = np.eye(3)
        turn = cls.from_angle_axis
        return turn(yaw, z).compose(turn(pitch, y)).compose(turn(roll, x))

    def inverse(self) -> Self:
        x, y, z, w = _components(self.data)
        return self._of(_stack(-x, -y, -z, w))

    def compose_with_point(self, right: ArrayLike) -> Array:
        *axis, w = _components(self.data)
        point = _components(as_vectors(right, 3, "The point"))
        inner = [c + w * p for c, p in zip(cross(axis, point), point, strict=True)]
        return _stack(*(p + 2 * c for p, c in zip(point, cross(axis, inner), strict=True)))

    def _compose(self, b: Self) -> Self:
        (*u, s), (*v, t) = _components(self.data), _components(b.data)
        vector = (s * v[i] + t * u[i] + c for i, c in enumerate(cross(u, v)))
        return self._normalized(*vector, s * t - u[0] * v[0] - u[1] * v[1] - u[2] * v[2])

    def _retract(self, vec: Array, epsilon: float) -> Self:
        theta = _length(vec, epsilon)
        xp = namespace(theta)
        vector = vec * (xp.sin(theta / 2) / theta)[..., None]
        return self._compose(self._of(_stack(*_components(vector), xp.cos(theta / 2))))

    def _local_coordinates(self, b: Self, epsilon: float) -> Array:
        data = self.between(b).data
        xp, vector, w = namespace(data), data[..., :3], data[..., 3]
        sign, sine = xp.where(w < 0, -1.0, 1.0), _length(vector, epsilon)
        return vector * (2 * sign * xp.arctan2(sine, sign * w) / sine)[..., None]


def _join(*vectors: Array) -> Array:
    return _stack(*(part for vector in vectors for part in _components(vector)))


class Pose(Group):
    _ROTATION: ClassVar[type[Rotation]]

    def __init__(self, R: Rotation | ArrayLike | None = None, t: ArrayLike | None = None) -> None:
        """From a rotation and a position, or from the storage vector alone."""
        if t is None and not isinstance(R, Group | None):
            self.data = self.from_storage(R).data
            return
        identity, size = self._ROTATION(), self._ROTATION.POINT_DIM
        rotation = identity if R is None else identity._same_kind(R)
        self.data = _join(rotation.data, np.zeros(size) if t is None else as_vectors(t, size, "t"))

    def rotation(self) -> Rotation:
        return self._ROTATION._of(self.data[..., : self._ROTATION.storage_dim()])

    def position(self) -> Array:
        return self.data[..., self._ROTATION.storage_dim() :]

    R = property(rotation)
    t = property(position)

    def inverse(self) -> Self:
        back = self.R.inverse()
        return type(self)(back, -(back * self.t))

    def compose_with_point(self, right: ArrayLike) -> Array:
        pairs = zip(_components(self.R * right), _components(self.t), strict=True)
        return _stack(*(turned + shift for turned, shift in pairs))

    def inverse_compose(self, point: ArrayLike) -> Array:
        """A point of the world in this pose's frame."""
        return self.inverse().compose_with_point(point)

    def _compose(self, b: Self) -> Self:
        return type(self)(self.R * b.R, self.compose_with_point(b.t))

    def _retract(self, vec: Array, epsilon: float) -> Self:
        turn = self._ROTATION.tangent_dim()
        return type(self)(self.R.retract(vec[..., :turn], epsilon), self.t + vec[..., turn:])

    def _local_coordinates(self, b: Self, epsilon: float) -> Array:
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
