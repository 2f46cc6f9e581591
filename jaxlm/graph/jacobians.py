"""The Jacobians of the ready residuals, in closed form, so that the host needs no compiler.

A row of the Jacobian for a pose has a part f for the translation and a part τ for the rotation. It
changes frames as a force and a torque do. If it is that for P·T, with T = (R, t), the row for P is

    (f, τ) Ad(T⁻¹) = (Rf, Rτ + t × Rf).

For r = log(Z⁻¹X), the Jacobian for X is g(ad r), where g(z) = z / (1 − e⁻ᶻ). With W and V the
cross-product matrices of r = (v, ω), and c as in `manifolds.lie`:

    g(W) = I + ½W + cW²,
    g(ad r) = [[g(W), Q], [0, g(W)]],    Q = ½V + c(WV + VW) + 2c′(ω·v)W².

A function with gradient f of the point q = P⁻¹p has the row (−f, f × q) for P, and Rf for p.

Each function takes the residual, then its arguments, and returns rows of components, or one array
that all factors share.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlm.graph.residuals import Offset, Pose, axes_along, in_axes, in_sensor_frame
from jaxlm.manifolds import angles, lie
from jaxlm.numerics import Array, HostArray, namespace, safe_divisor, where

# An entry that is the same for all factors may be a number.
Matrix = Sequence[Sequence[Array | float]]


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
    back = _transported(group, group.between(lie.parts_of(a), lie.parts_of(b)), rows)
    pairs = zip(back, rows, strict=True)
    return [[*(-e for e in first.entries(group)), *last.entries(group)] for first, last in pairs]


def prior(r: Array, value: object, mean: object, offset: Offset = None) -> Matrix | HostArray:
    group = lie.group_of(value)
    if group is None:
        return np.eye(r.shape[1])
    return _pose_rows(group, _log_jacobian(group, lie.components(r)), offset)


def position(r: Array, pose: Pose, measured: Array, offset: Offset = None) -> Matrix:
    turn = _rotation_of(pose)
    if offset is None:
        return [[*row, *[0.0] * (2 * len(row) - 3)] for row in turn]
    lever = lie.parts_of(offset)[-len(turn) :]
    return [[*row, *lie.moment(lever, row)] for row in turn]


def sighting(r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None) -> Matrix:
    identity: Sequence[Any] = np.eye(r.shape[1]).tolist()
    return _pose_point_rows(identity, pose, point, offset)


def bearing(r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None) -> Matrix:
    seen = in_sensor_frame("bearing", pose, point, offset)
    axes = axes_along([measured] if len(seen) == 2 else lie.components(measured))
    return _pose_point_rows(_angle_gradients(axes, seen), pose, point, offset)


def distance(r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None) -> Matrix:
    seen = in_sensor_frame("distance", pose, point, offset)
    return _pose_point_rows(
        [_range_gradient(seen, np.eye(len(seen))[0].tolist())], pose, point, offset
    )


def bearing_range(
    r: Array, pose: Pose, point: Array, measured: Array, offset: Offset = None
) -> Matrix:
    seen = in_sensor_frame("bearing_range", pose, point, offset)
    axes = axes_along(lie.components(measured)[:-1])
    return _pose_point_rows(
        [*_angle_gradients(axes, seen), _range_gradient(seen, axes[0])], pose, point, offset
    )


def reprojection(r: Array, camera: Array, point: Array, pixel: Array) -> Matrix:
    *omega, tx, ty, tz, focal, first, second = lie.components(camera)
    square = lie.inner(omega, omega)
    sinc, cosine, sine = (
        f(square) for f in (angles.sinc, angles.cosine_remainder, angles.sine_remainder)
    )
    x, y, z = turned = lie.quadratic(omega, sinc, cosine, lie.components(point))
    inverse = -1 / (z + tz)
    image = [(x + tx) * inverse, (y + ty) * inverse]
    radius = lie.inner(image, image)
    distortion = 1 + radius * (first + second * radius)
    scale, growth, rows = focal * distortion, 2 * focal * (first + 2 * second * radius), []
    for i, own in enumerate(image):
        slopes = [growth * own * part for part in image]
        slopes[i] = slopes[i] + scale
        f = [inverse * part for part in (*slopes, lie.inner(slopes, image))]
        spin = lie.quadratic(omega, -cosine, sine, lie.cross(turned, f))
        lens = [distortion * own, focal * radius * own, focal * radius**2 * own]
        rows.append([*spin, *f, *lens, *lie.quadratic(omega, -sinc, cosine, f)])
    return rows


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
    turn = _block(1 - c * square, omega, [c / 2 * part for part in omega], omega)
    if not v:
        return [_Row([], row) for row in turn]
    twist = lie.inner(omega, v)
    slope = angles.cotangent_remainder_slope(square) * twist
    mixed = [c * p + slope * q for p, q in zip(v, omega, strict=True)]
    coupling = _block(-2 * (c * twist + slope * square), v, mixed, omega)
    return [*map(_Row, turn, coupling), *(_Row([], row) for row in turn)]


def _block(diagonal: Array, skew: lie.Parts, a: lie.Parts, b: lie.Parts) -> list[lie.Parts]:
    """diagonal · I + ½[skew]× + abᵀ + baᵀ."""
    xx, yy, zz = (diagonal + 2 * a[i] * b[i] for i in range(3))
    xy, xz, yz = (a[i] * b[j] + b[i] * a[j] for i, j in ((0, 1), (0, 2), (1, 2)))
    x, y, z = (part / 2 for part in skew)
    return [[xx, xy - z, xz + y], [xy + z, yy, yz - x], [xz - y, yz + x, zz]]


def _transported(group: lie.Group, motion: lie.Parts, rows: Sequence[_Row]) -> list[_Row]:
    """The rows times Ad(motion⁻¹)."""
    turn, shift = lie.rotation_matrix(motion[: group.rotation]), motion[group.rotation :]

    def carry(force: lie.Parts, torque: lie.Parts) -> _Row:
        torque = _times(turn, torque) if len(torque) == 3 else torque
        if not force:
            return _Row([], torque)
        force = _times(turn, force)
        return _Row(force, [p + q for p, q in zip(torque, lie.moment(shift, force), strict=True)])

    return [carry(*row) for row in rows]


def _pose_rows(group: lie.Group, rows: Sequence[_Row], offset: Offset) -> Matrix:
    """The rows for a pose, from the rows for its sensor."""
    rows = rows if offset is None else _transported(group, lie.parts_of(offset), rows)
    return [row.entries(group) for row in rows]


def _pose_point_rows(
    gradients: Sequence[lie.Parts], pose: Pose, point: Array, offset: Offset
) -> Matrix:
    """The rows for a pose and a point, from the gradients in the sensor's frame."""
    if offset is not None:
        mount = _rotation_of(offset)
        gradients = [_times(mount, f) for f in gradients]
    turn, seen = _rotation_of(pose), in_sensor_frame("", pose, point, None)
    return [[*(-part for part in f), *lie.moment(f, seen), *_times(turn, f)] for f in gradients]


def _range_gradient(seen: lie.Parts, fallback: lie.Parts) -> list[Array]:
    """The gradient of the range. A point at the sensor itself moves away along `fallback`."""
    square = lie.inner(seen, seen)
    inverse = 1 / namespace(square).sqrt(safe_divisor(square))
    return [where(square == 0, q, p * inverse) for p, q in zip(seen, fallback, strict=True)]


def _angle_gradients(axes: list[list[Array]], seen: lie.Parts) -> list[lie.Parts]:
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
    parts = lie.parts_of(pose)
    return lie.rotation_matrix(parts[: 2 if len(parts) == 4 else 4])


def _times(matrix: Sequence[lie.Parts], vector: lie.Parts) -> list[Array]:
    return [lie.inner(row, vector) for row in matrix]
