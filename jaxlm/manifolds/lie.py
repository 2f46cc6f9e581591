"""The maps of SO(2), SE(2), SO(3) and SE(3), on the parameters of jaxlie's groups.

jaxlie's own logarithms have wrong derivatives at a half turn and, in SE(2), near the identity.
These do not. A tangent is (v, ω), translation first. With W the cross-product matrix of ω:

    exp(v, ω) = (exp W, V v),   V = I + (1 − cos θ)/θ² W + (θ − sin θ)/θ³ W²,
    V⁻¹ = I − ½W + c W²,        c = (1 − ½θ cot ½θ) / θ².

Every function takes and returns lists of components, which are arrays of any one shape, of NumPy
or of JAX.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlm.manifolds import angles
from jaxlm.numerics import Array, along_last_axis, epsilon, namespace, where
from jaxlm.pytrees import T, map_leaves

Parts = Sequence[Array]


def components(array: ArrayLike) -> list[Array]:
    """Split an array along its last axis."""
    if namespace(array) is not namespace():
        return list(jnp.unstack(jnp.asarray(array), axis=-1))
    array = np.asarray(array)
    last_first = array.transpose(-1, *range(array.ndim - 1))
    return list(np.ascontiguousarray(last_first, np.result_type(array.dtype, np.float32)))


def from_components(parts: Parts) -> Array:
    """The inverse of `components`."""
    return namespace(parts).stack(parts, -1)


def inner(a: Parts, b: Parts) -> Array:
    return sum((x * y for x, y in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


def cross(omega: Parts, v: Parts) -> list[Array]:
    """W v, in the plane or in space."""
    if len(omega) == 1:
        return [-omega[0] * v[1], omega[0] * v[0]]
    return [omega[i - 2] * v[i - 1] - omega[i - 1] * v[i - 2] for i in range(3)]


def moment(a: Parts, b: Parts) -> list[Array]:
    """a × b, which in the plane has one component."""
    return cross(a, b) if len(a) == 3 else [a[0] * b[1] - a[1] * b[0]]


def quadratic(omega: Parts, first: Array | float, second: Array | float, v: Parts) -> list[Array]:
    """(I + first · W + second · W²) v."""
    once = cross(omega, v)
    return [a + first * b + second * c for a, b, c in zip(v, once, cross(omega, once), strict=True)]


def rotate(q: Parts, v: Parts) -> list[Array]:
    """Apply a unit complex number or quaternion."""
    if len(q) == 2:
        return _product(q, v)
    return quadratic(q[1:], 2 * q[0], 2, v)


def rotation_matrix(q: Parts) -> list[list[Array]]:
    """The rotation by `q`, as a list of rows."""
    if len(q) == 2:
        return [[q[0], -q[1]], [q[1], q[0]]]
    w, x, y, z = q
    xx, yy, zz = 2 * x * x, 2 * y * y, 2 * z * z
    xy, xz, yz = 2 * x * y, 2 * x * z, 2 * y * z
    wx, wy, wz = (2 * w * a for a in (x, y, z))
    return [
        [1 - yy - zz, xy - wz, xz + wy],
        [xy + wz, 1 - xx - zz, yz - wx],
        [xz - wy, yz + wx, 1 - xx - yy],
    ]


def _product(p: Parts, q: Parts) -> list[Array]:
    vector = [p[0] * b + q[0] * a for a, b in zip(p[1:], q[1:], strict=True)]
    if len(p) == 4:
        vector = [a + b for a, b in zip(vector, cross(p[1:], q[1:]), strict=True)]
    return [p[0] * q[0] - inner(p[1:], q[1:]), *vector]


def _conjugate(q: Parts) -> list[Array]:
    return [q[0], *(-part for part in q[1:])]


def _rotation_exp(omega: Parts) -> list[Array]:
    if len(omega) == 1:
        xp = namespace(omega[0])
        return [xp.cos(omega[0]), xp.sin(omega[0])]
    half_square = inner(omega, omega) / 4
    factor = angles.sinc(half_square) / 2
    return [angles.cosine(half_square), *(factor * part for part in omega)]


def _rotation_log(q: Parts) -> list[Array]:
    if len(q) == 2:
        return [namespace(q[0]).arctan2(q[1], q[0])]
    # q and −q are one rotation. `abs` would lose the derivative at a half turn.
    sign = where(q[0] < 0, -1, namespace(q[0]).ones_like(q[0])[()])
    factor = 2 * sign * angles.angle_over_sine(inner(q[1:], q[1:]), sign * q[0])
    return [factor * part for part in q[1:]]


@dataclass(frozen=True)
class Group:
    rotation: int  # how many parameters hold the unit complex number or quaternion
    translation: int  # how many follow for the translation

    def exp(self, tangent: Parts) -> list[Array]:
        v, omega = tangent[: self.translation], tangent[self.translation :]
        if v:
            square = inner(omega, omega)
            v = quadratic(omega, angles.cosine_remainder(square), angles.sine_remainder(square), v)
        return [*_rotation_exp(omega), *v]

    def first_order_exp(self, tangent: Parts) -> list[Array]:
        """`exp` to first order. The rotation is not of unit length, but `compose` normalizes."""
        v, omega = tangent[: self.translation], tangent[self.translation :]
        turn = omega if len(omega) == 1 else [part / 2 for part in omega]
        return [namespace(omega[0]).ones_like(omega[0]), *turn, *v]

    def log(self, x: Parts) -> list[Array]:
        omega, t = _rotation_log(x[: self.rotation]), x[self.rotation :]
        if t:
            t = quadratic(omega, -0.5, angles.cotangent_remainder(inner(omega, omega)), t)
        return [*t, *omega]

    def compose(self, a: Parts, b: Parts) -> list[Array]:
        """a b, put back on the manifold."""
        n = self.rotation
        q = _product(a[:n], b[:n])
        square = inner(q, q)
        scale = 1 / namespace(square).sqrt(square)
        return [*(scale * p for p in q), *(self.apply(a, b[n:]) if self.translation else [])]

    def between(self, a: Parts, b: Parts) -> list[Array]:
        """a⁻¹ b."""
        n = self.rotation
        shift = self.apply_inverse(a, b[n:]) if self.translation else []
        return [*_product(_conjugate(a[:n]), b[:n]), *shift]

    def apply_inverse(self, a: Parts, point: Parts) -> list[Array]:
        """a⁻¹ point."""
        n = self.rotation
        # Subtracting first keeps the digits of poses that are far from the origin.
        return rotate(_conjugate(a[:n]), [u - t for t, u in zip(a[n:], point, strict=True)])

    def apply(self, a: Parts, point: Parts) -> list[Array]:
        """a point."""
        n = self.rotation
        return [t + u for t, u in zip(a[n:], rotate(a[:n], point), strict=True)]


# In units of ε: the error of a squared length that a few products leave.
_LENGTH_ROUNDING = 16
_GROUPS = {"SO2": Group(2, 0), "SE2": Group(2, 2), "SO3": Group(4, 0), "SE3": Group(4, 3)}


def _is_instance(value: object, name: str) -> bool:
    # Nobody holds a jaxlie element without having imported jaxlie.
    return isinstance(value, getattr(sys.modules.get("jaxlie"), name, ()))


def is_group(value: object) -> bool:
    return _is_instance(value, "MatrixLieGroup")


def group_of(value: object) -> Group | None:
    """The maps for `value`, if it is of one of the four groups."""
    return next((group for name, group in _GROUPS.items() if _is_instance(value, name)), None)


def parameters(element: object) -> Array:
    """`element.parameters()`, without jaxlie's `jit`, which would round NumPy's float64."""
    fields: dict[str, Array] = vars(element)
    (array,) = fields.values()
    return array


def components_of(element: object) -> list[Array]:
    return components(parameters(element))


def with_unit_rotation(element: T) -> T:
    """Normalize the rotation: a quaternion typed with a few digits would stretch what it turns."""
    group = group_of(element)
    if group is None:
        return element
    array = parameters(element)
    xp, is_rotation = namespace(array), np.arange(array.shape[-1]) < group.rotation
    square = (array[..., : group.rotation] ** 2).sum(-1, keepdims=True)
    # What is within rounding of unit length stays exact.
    is_off = (abs(square - 1) > _LENGTH_ROUNDING * epsilon(array)) & (square > 0)
    is_scaled = is_off & along_last_axis(is_rotation, array)
    scaled = array / xp.sqrt(xp.where(is_scaled, square, 1))
    return map_leaves(lambda _: scaled, element)
