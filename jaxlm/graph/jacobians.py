"""The Jacobians of the ready residuals, in closed form, so that the host needs no compiler.

A row of the Jacobian for a pose has a part f for the translation and a part τ for the rotation. It
changes frames as a force and a torque do. If it is that for P·T, with T = (R, t), the row for P is

    (f, τ) Ad(T⁻¹) = (Rf, Rτ + t × Rf).

For r = log(Z⁻¹X), the Jacobian for X is g(ad r), where g(z) = z / (1 − e⁻ᶻ). With W and V the
cross-product matrices of r = (v, ω), and c as in `manifolds.lie`:

    g(W) = I + ½W + cW²,
    g(ad r) = [[g(W), Q], [0, g(W)]],    Q = ½V + c(WV + VW) + 2c′(ω·v)W².

A function with gradient f of the point q = P⁻¹p has the row (−f, f × q) for P, and Rf for p.

Each Jacobian takes the residual r, then the residual's arguments. It returns rows of components, or
one array that all factors share.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlm.graph import residuals
from jaxlm.graph.residuals import Offset, Pose, axes_along, in_axes, in_sensor_frame
from jaxlm.manifolds import angles, lie
from jaxlm.numerics import Array, HostArray, namespace, safe_divisor, where
from jaxlm.pytrees import PyTree

# An entry that is the same for all factors may be a number.
Matrix = Sequence[Sequence[Array | float]]
# A residual, its number of variables, the types of its arguments after the first, and its rows.
_Signature = tuple[object, int, list[object], int]


class _Row(NamedTuple):
    """A row (f, τ) of the Jacobian for a pose. An empty `force` is zero."""

    force: lie.Parts
    torque: Sequence[Any]

    def entries(self, group: lie.Group) -> list[Array | float]:
        zeros = [0.0] * (group.translation - len(self.force))
        return [*zeros, *self.force, *self.torque]


def between(r: Array, a: object, b: object, measured: object) -> Matrix | HostArray:
    group = lie.group_of(a)
    if group is None:
        return np.kron([-1, 1], np.eye(r.shape[1]))
    rows = _log_jacobian(group, lie.components(r))
    back = _transported(group, group.between(lie.components_of(a), lie.components_of(b)), rows)
    pairs = zip(back, rows, strict=True)
    return [[*(-e for e in first.entries(group)), *last.entries(group)] for first, last in pairs]


def prior(r: Array, value: object, mean: object, offset: Offset = None) -> Matrix | HostArray:
    group = lie.group_of(value)
    if group is None:
        return np.eye(r.shape[1])
    rows = _log_jacobian(group, lie.components(r))
    rows = rows if offset is None else _transported(group, lie.components_of(offset), rows)
    return [row.entries(group) for row in rows]


def position(r: Array, pose: Pose, measured: Array, offset: Offset = None) -> Matrix:
    rotation = _rotation_of(pose)
    if offset is None:
        return [[*row, *[0.0] * (2 * len(row) - 3)] for row in rotation]
    lever = lie.components_of(offset)[-len(rotation) :]
    return [[*row, *lie.moment(lever, row)] for row in rotation]


def sighting(r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None) -> Matrix:
    identity: Sequence[Any] = np.eye(r.shape[1]).tolist()
    return _pose_point_rows(identity, pose, point, offset)


def bearing(r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None) -> Matrix:
    seen = in_sensor_frame("bearing", pose, point, offset)
    axes = axes_along([measured] if len(seen) == 2 else lie.components(measured))
    return _pose_point_rows(_angle_gradients(axes, seen), pose, point, offset)


def distance(r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None) -> Matrix:
    seen = in_sensor_frame("distance", pose, point, offset)
    gradient = _range_gradient(seen, np.eye(len(seen))[0].tolist())
    return _pose_point_rows([gradient], pose, point, offset)


def bearing_range(
    r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None
) -> Matrix:
    seen = in_sensor_frame("bearing_range", pose, point, offset)
    axes = axes_along(lie.components(measured)[:-1])
    gradients = [*_angle_gradients(axes, seen), _range_gradient(seen, axes[0])]
    return _pose_point_rows(gradients, pose, point, offset)


def reprojection(r: Array, camera: Array, point: Array, pixel: Array) -> Matrix:
    *omega, tx, ty, tz, focal, k1, k2 = lie.components(camera)
    square = lie.inner(omega, omega)
    sinc, cosine, sine = (
        f(square) for f in (angles.sinc, angles.cosine_remainder, angles.sine_remainder)
    )
    x, y, z = rotated = lie.quadratic(omega, sinc, cosine, lie.components(point))
    inverse = -1 / (z + tz)
    image = [(x + tx) * inverse, (y + ty) * inverse]
    r2 = lie.inner(image, image)
    distortion = 1 + r2 * (k1 + k2 * r2)
    scale, growth, rows = focal * distortion, 2 * focal * (k1 + 2 * k2 * r2), []
    for i, coordinate in enumerate(image):
        slopes = [growth * coordinate * part for part in image]
        slopes[i] = slopes[i] + scale
        f = [inverse * part for part in (*slopes, lie.inner(slopes, image))]
        spin = lie.quadratic(omega, -cosine, sine, lie.cross(rotated, f))
        lens = [distortion * coordinate, focal * r2 * coordinate, focal * r2**2 * coordinate]
        rows.append([*spin, *f, *lens, *lie.quadratic(omega, -sinc, cosine, f)])
    return rows


OF_RESIDUAL: dict[Callable[..., Array], Callable[..., Matrix | HostArray]] = {
    residuals.between: between,
    residuals.prior: prior,
    residuals.position: position,
    residuals.sighting: sighting,
    residuals.bearing: bearing,
    residuals.distance: distance,
    residuals.bearing_range: bearing_range,
    residuals.reprojection: reprojection,
}


def closed_form_rows(residual: object, variables: list[PyTree], data: PyTree) -> int | None:
    """The rows of one of our residuals, if examples of a factor's arguments have the usual types.

    Any other call is traced as the user's own residuals are, which also reports what is wrong.
    """
    first, *rest = map(_argument_type, (*variables, *data))
    group = lie.group_of(variables[0])
    size = variables[0].tangent_dim if group else math.prod(first) if type(first) is tuple else 0
    usual: list[_Signature] = [
        (residuals.between, 2, [first, first], size),
        (residuals.prior, 1, [first], size),
    ]
    if first == (9,):
        usual.append((residuals.reprojection, 2, [(3,), (2,)], 2))
    if group and (dim := group.translation):
        with_sensor: list[_Signature] = [
            (residuals.prior, 1, [first], size),
            (residuals.position, 1, [(dim,)], dim),
            (residuals.sighting, 2, [(dim,), (dim,)], dim),
            (residuals.bearing, 2, [(dim,), () if dim == 2 else (3,)], dim - 1),
            (residuals.distance, 2, [(dim,), ()], 1),
            (residuals.bearing_range, 2, [(dim,), (2 * dim - 2,)], dim),
        ]
        usual += with_sensor
        usual += [(f, n, [*types, first], rows) for f, n, types, rows in with_sensor]
    given = len(variables), rest
    found = (rows for f, n, types, rows in usual if f is residual and (n, types) == given)
    return next(found, None) or None


def _argument_type(example: PyTree) -> object:
    """The class of one element of a Lie group, the shape of a real array, or else no match."""
    if lie.group_of(example):
        is_one = lie.parameters(example).shape == (example.parameters_dim,)
        return type(example) if is_one else object()
    is_array = isinstance(example, jax.ShapeDtypeStruct)
    return example.shape if is_array and example.dtype.kind in "fiu" else object()


def _log_jacobian(group: lie.Group, r: lie.Parts) -> list[_Row]:
    """g(ad r)."""
    v, omega = r[: group.translation], r[group.translation :]
    square = lie.inner(omega, omega)
    c = angles.cotangent_remainder(square)
    if len(omega) == 1:
        if not v:
            return [_Row([], [1.0])]
        straight, half, bend = 1 - c * square, omega[0] / 2, c * omega[0]
        return [
            _Row([straight, -half], [bend * v[0] + v[1] / 2]),
            _Row([half, straight], [bend * v[1] - v[0] / 2]),
            _Row([], [1.0]),
        ]
    # W² = ωωᵀ − θ²I, and WV + VW = vωᵀ + ωvᵀ − 2(ω·v)I.
    rotation = _block(1 - c * square, omega, [c / 2 * part for part in omega], omega)
    if not v:
        return [_Row([], row) for row in rotation]
    twist = lie.inner(omega, v)
    slope = angles.cotangent_remainder_slope(square) * twist
    mixed = [c * p + slope * q for p, q in zip(v, omega, strict=True)]
    coupling = _block(-2 * (c * twist + slope * square), v, mixed, omega)
    return [*map(_Row, rotation, coupling), *(_Row([], row) for row in rotation)]


def _block(diagonal: Array, skew: lie.Parts, a: lie.Parts, b: lie.Parts) -> list[lie.Parts]:
    """diagonal · I + ½[skew]× + abᵀ + baᵀ."""
    xx, yy, zz = (diagonal + 2 * a[i] * b[i] for i in range(3))
    xy, xz, yz = (a[i] * b[j] + b[i] * a[j] for i, j in ((0, 1), (0, 2), (1, 2)))
    x, y, z = (part / 2 for part in skew)
    return [[xx, xy - z, xz + y], [xy + z, yy, yz - x], [xz - y, yz + x, zz]]


def _transported(group: lie.Group, motion: lie.Parts, rows: Sequence[_Row]) -> list[_Row]:
    """The rows times Ad(motion⁻¹)."""
    rotation, shift = lie.rotation_matrix(motion[: group.rotation]), motion[group.rotation :]

    def transport(force: lie.Parts, torque: lie.Parts) -> _Row:
        torque = _times(rotation, torque) if len(torque) == 3 else torque
        if not force:
            return _Row([], torque)
        force = _times(rotation, force)
        return _Row(force, [p + q for p, q in zip(torque, lie.moment(shift, force), strict=True)])

    return [transport(*row) for row in rows]


def _pose_point_rows(
    gradients: Sequence[lie.Parts], pose: Pose, point: Array, offset: Offset
) -> Matrix:
    """The rows for a pose and a point, from the gradients in the sensor's frame."""
    if offset is not None:
        sensor_rotation = _rotation_of(offset)
        gradients = [_times(sensor_rotation, f) for f in gradients]
    rotation, seen = _rotation_of(pose), in_sensor_frame("", pose, point, None)
    return [[*(-part for part in f), *lie.moment(f, seen), *_times(rotation, f)] for f in gradients]


def _range_gradient(seen: lie.Parts, fallback: lie.Parts) -> list[Array]:
    """The gradient of the range. A point at the sensor itself moves away along `fallback`."""
    square = lie.inner(seen, seen)
    inverse = 1 / namespace(square).sqrt(safe_divisor(square))
    return [where(square == 0, q, p * inverse) for p, q in zip(seen, fallback, strict=True)]


def _angle_gradients(axes: list[list[Array]], seen: lie.Parts) -> list[lie.Parts]:
    """The gradients of the angles from the first axis to the point."""
    ahead, *across = in_axes(axes, seen)
    aside = lie.inner(across, across)
    inverse = 1 / (aside + ahead**2)
    if len(across) == 1:
        rows = [[-across[0] * inverse, ahead * inverse]]
    else:
        factor = angles.angle_over_sine(aside, ahead)
        bend = (ahead * inverse - factor) / safe_divisor(aside)
        rows = [[-own * inverse, *(bend * own * part for part in across)] for own in across]
        for i, row in enumerate(rows, 1):
            row[i] = row[i] + factor
    return [_times(list(zip(*axes, strict=True)), row) for row in rows]


def _rotation_of(pose: Pose) -> list[list[Array]]:
    parts = lie.components_of(pose)
    return lie.rotation_matrix(parts[: 2 if len(parts) == 4 else 4])


def _times(matrix: Sequence[lie.Parts], vector: lie.Parts) -> list[Array]:
    return [lie.inner(row, vector) for row in matrix]
