"""The ready residuals: of poses, of the points that they see, and of bundle adjustment.

Each takes one factor's arguments, or arrays of them, in NumPy or in JAX. Poses are jaxlie's SE2 or
SE3. An `offset` is the pose of a sensor on the robot: the sensor is at pose · offset.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlm.manifolds import angles, elements, lie
from jaxlm.numerics import Array, epsilon, namespace, safe_sqrt, where

if TYPE_CHECKING:
    import jaxlie

Pose: TypeAlias = "jaxlie.SE2 | jaxlie.SE3"
Offset: TypeAlias = "Pose | None"


def between(a: Any, b: Any, measured: Any) -> Array:
    """How the motion from `a` to `b` differs from the `measured` one: log(measured⁻¹ a⁻¹ b).

    All three are of one of jaxlie's groups. The translation comes first in the result. For plain
    arrays this is b − a − measured.

    >>> between(np.array([1.0]), np.array([3.0]), np.array([1.5])).tolist()
    [0.5]
    """
    if not any(map(elements.is_element, (a, b, measured))):
        difference: Array = b - a - measured
        return difference
    group = lie.group_of(a)
    if group is None or not type(a) is type(b) is type(measured):
        given = _types(a, b, measured)
        raise TypeError(f"between got {given}. Give three of one of SO2, SE2, SO3 and SE3.")
    motion = group.between(lie.components_of(a), lie.components_of(b))
    return lie.from_components(group.log(group.between(lie.components_of(measured), motion)))


def prior(value: Any, mean: Any, offset: Offset = None) -> Array:
    """The tangent step from `mean` to `value`, on any manifold: log(mean⁻¹ value) in a group.

    For plain arrays this is value − mean. With an `offset`, `mean` is the pose of the sensor.

    >>> prior(np.array([1.0, 3.0]), np.array([1.0, 2.0])).tolist()
    [0.0, 1.0]
    """
    if any(map(elements.is_element, (value, mean))) and type(value) is not type(mean):
        raise TypeError(f"prior got {_types(value, mean)}. Give a mean of the variable's type.")
    group = lie.group_of(value) if offset is None else _group_of_poses("prior", value, offset)
    if group is None:
        return elements.local(mean, value)
    sensor = _sensor_pose(group, value, offset)
    return lie.from_components(group.log(group.between(lie.components_of(mean), sensor)))


def position(pose: Pose, measured: ArrayLike, offset: Offset = None) -> Array:
    """Where the pose, or its sensor, is in the world, less the `measured` position: a fix by GPS.

    >>> import jaxlie
    >>> position(jaxlie.SE2(np.array([0.0, 1.0, 3.0, 4.0])), np.array([3.0, 3.5])).tolist()
    [0.0, 0.5]
    """
    group = _group_of_poses("position", pose, offset)
    place = _sensor_pose(group, pose, offset)[group.rotation :]
    return _difference(place, _components("position", "measured", measured, group.translation))


def sighting(pose: Pose, point: ArrayLike, measured: ArrayLike, offset: Offset = None) -> Array:
    """The point in the frame of the pose, or of its sensor, less the `measured` one.

    >>> import jaxlie
    >>> facing_up = jaxlie.SE2(np.array([0.0, 1.0, 1.0, 1.0]))
    >>> sighting(facing_up, np.array([1.0, 4.0]), np.array([2.5, 0.0])).tolist()
    [0.5, 0.0]
    """
    seen = in_sensor_frame("sighting", pose, point, offset)
    return _difference(seen, _components("sighting", "measured", measured, len(seen)))


def bearing(pose: Pose, point: ArrayLike, measured: Any, offset: Offset = None) -> Array:
    """How far the direction of the point, from the pose or its sensor, is from the `measured` one.

    In the plane that is an angle from the x axis, and the result is wrapped. In space it is a
    vector of any length, and the result is two angles across it, which should share one deviation.

    >>> import jaxlie
    >>> origin = jaxlie.SE2(np.array([1.0, 0.0, 0.0, 0.0]))
    >>> print(bearing(origin, np.array([-1.0, 0.0]), -3.0).round(4))
    -0.1416
    """
    seen = in_sensor_frame("bearing", pose, point, offset)
    direction = [measured] if len(seen) == 2 else _components("bearing", "measured", measured, 3)
    error = _angles_to(in_axes(axes_along(direction), seen))
    return error[0] if len(seen) == 2 else lie.from_components(error)


def distance(pose: Pose, point: ArrayLike, measured: Array | float, offset: Offset = None) -> Array:
    """The range of the point from the pose, or from its sensor, less the `measured` one.

    >>> import jaxlie
    >>> print(distance(jaxlie.SE2(np.array([1.0, 0.0, 0.0, 0.0])), np.array([3.0, 4.0]), 4.5))
    0.5
    """
    return _length(in_sensor_frame("distance", pose, point, offset)) - measured


def bearing_range(
    pose: Pose, point: ArrayLike, measured: ArrayLike, offset: Offset = None
) -> Array:
    """`bearing` and `distance` as one factor. `measured` is the bearing, then the range.

    >>> import jaxlie
    >>> origin = jaxlie.SE2(np.array([1.0, 0.0, 0.0, 0.0]))
    >>> bearing_range(origin, np.array([2.0, 0.0]), np.array([0.25, 1.5])).tolist()
    [-0.25, 0.5]
    """
    seen = in_sensor_frame("bearing_range", pose, point, offset)
    *direction, length = _components("bearing_range", "measured", measured, 2 * len(seen) - 2)
    return lie.from_components(
        [*_angles_to(in_axes(axes_along(direction), seen)), _length(seen) - length]
    )


def reprojection(camera: Array, point: Array, pixel: Array) -> Array:
    """Where `camera` sees `point`, less the `pixel` at which it was seen.

    The camera is that of the BAL data sets: a rotation vector, a translation, the focal length,
    and two terms of radial distortion. It looks down its negative z axis.

    >>> camera = jnp.array([0, 0, 0, 0, 0, 0, 100.0, 0, 0])
    >>> reprojection(camera, jnp.array([1.0, 2.0, -4.0]), jnp.array([25.0, 49.0])).tolist()
    [0.0, 1.0]
    """
    *omega, tx, ty, tz, focal, k1, k2 = lie.components(camera)
    square = lie.inner(omega, omega)
    x, y, z = lie.quadratic(
        omega, angles.sinc(square), angles.cosine_remainder(square), lie.components(point)
    )
    u, v = -(x + tx) / (z + tz), -(y + ty) / (z + tz)
    r2 = u**2 + v**2
    scale = focal * (1 + r2 * (k1 + k2 * r2))
    return lie.from_components([scale * u, scale * v]) - pixel


def in_sensor_frame(name: str, pose: Pose, point: ArrayLike, offset: Offset) -> list[Array]:
    """The point as the sensor sees it. `name` is that of the residual, for error messages."""
    group = _group_of_poses(name, pose, offset)
    seen = group.apply_inverse(
        lie.components_of(pose), _components(name, "point", point, group.translation)
    )
    return seen if offset is None else group.apply_inverse(lie.components_of(offset), seen)


def axes_along(direction: lie.Parts) -> list[list[Array]]:
    """Orthonormal axes, the first of which has this angle or direction (Duff et al., 2017)."""
    xp = namespace(direction)
    if len(direction) == 1:
        cosine, sine = xp.cos(direction[0]), xp.sin(direction[0])
        return [[cosine, sine], [-sine, cosine]]
    length = xp.sqrt(lie.inner(direction, direction))
    x, y, z = (part / length for part in direction)
    sign = where(z < 0, -1, xp.ones_like(z)[()])
    a = -1 / (sign + z)
    b = x * y * a
    return [[x, y, z], [1 + sign * x * x * a, sign * b, -sign * x], [b, sign + y * y * a, -y]]


def in_axes(axes: list[list[Array]], seen: lie.Parts) -> list[Array]:
    """A point in these axes. One at the sensor itself has no direction, and is put on the first."""
    ahead, *across = (lie.inner(axis, seen) for axis in axes)
    aside = lie.inner(across, across)
    if len(across) == 2:
        # Straight behind, any way round is as short.
        across[0] = where((aside == 0) & (ahead < 0), epsilon(ahead) * ahead, across[0])
    return [where(aside + ahead**2 == 0, 1, ahead), *across]


def _angles_to(point: lie.Parts) -> list[Array]:
    """The step on the circle or the sphere from the first axis to the point."""
    ahead, *across = point
    if len(across) == 1:
        return [namespace(ahead).arctan2(across[0], ahead)]
    factor = angles.angle_over_sine(lie.inner(across, across), ahead)
    return [factor * part for part in across]


def _length(vector: lie.Parts) -> Array:
    return safe_sqrt(lie.inner(vector, vector))


def _difference(a: lie.Parts, b: lie.Parts) -> Array:
    return lie.from_components([p - q for p, q in zip(a, b, strict=True)])


def _sensor_pose(group: lie.Group, pose: Pose, offset: Offset) -> list[Array]:
    parts = lie.components_of(pose)
    return parts if offset is None else group.compose(parts, lie.components_of(offset))


def _group_of_poses(name: str, pose: Pose, offset: Offset) -> lie.Group:
    group = lie.group_of(pose)
    if group is None or not group.translation:
        raise TypeError(f"{name} got {_types(pose)} for its pose. Give a jaxlie.SE2 or SE3 first.")
    if offset is not None and type(offset) is not type(pose):
        raise TypeError(f"{name} got {_types(offset)} for its offset. Give one {_types(pose)}.")
    return group


def _components(name: str, argument: str, value: ArrayLike, size: int) -> list[Array]:
    shape = None if elements.is_element(value) else np.shape(value)
    if shape is None or shape[-1:] != (size,):
        given = _types(value) if shape is None else f"shape {shape}"
        raise ValueError(f"{name} got {given} for {argument}. Give {size} numbers for each.")
    return lie.components(value)


def _types(*values: object) -> str:
    arrays = jax.Array | np.ndarray
    return ", ".join("an array" if isinstance(x, arrays) else type(x).__name__ for x in values)
