"""The residuals of pose graphs and of bundle adjustment.

For r = log(Z⁻¹A⁻¹B), the Jacobians for A and B are −f(−ad r) Ad(Z⁻¹) and f(ad r), where
f(z) = z / (1 − e⁻ᶻ). With W and V the cross-product matrices of r = (v, ω), and c as in
`manifolds.lie`:

    f(W) = I + ½W + cW²,
    f(ad r) = [[f(W), Q], [0, f(W)]],    Q = ½V + c(WV + VW) + 2c′(ω·v)W².
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.manifolds import angles, elements, lie
from jaxlm.numerics import Array
from jaxlm.tracing.derivatives import without_zero_terms


def between(a: Any, b: Any, measured: Any) -> Array:
    """How the motion from `a` to `b` differs from the `measured` one: log(measured⁻¹ a⁻¹ b).

    All three are of one of jaxlie's groups. The translation comes first in the result. For plain
    arrays this is b − a − measured.

    >>> between(np.array([1.0]), np.array([3.0]), np.array([1.5])).tolist()
    [0.5]
    """
    if not any(map(elements.is_element, (a, b, measured))):
        return cast(Array, b - a - measured)
    group = lie.group_of(a)
    if group is None or not type(a) is type(b) is type(measured):
        given = ", ".join(type(x).__name__ for x in (a, b, measured))
        raise TypeError(f"between got {given}. Give three of one of SO2, SE2, SO3 and SE3.")
    start, end = (lie.components(lie.parameters(x)) for x in (a, b))
    return elements.local(measured, type(a)(jnp.stack(group.between(start, end), -1)))


def between_jacobians(a: Any, b: Any, measured: Any) -> Array:
    """Side by side, for SE(2) and SE(3), where autodiff would cost more than the factorization."""
    r, pose = lie.components(between(a, b, measured)), lie.components(lie.parameters(measured))
    group, size = lie.group_of(measured), len(r)
    assert group is not None
    (v, omega), (turn, t) = _cut(r, group.translation), _cut(pose, group.rotation)
    square = lie.inner(omega, omega)
    c, slope = jax.jvp(angles.cotangent_remainder, (square,), (jnp.ones_like(square),))
    back = [turn[0], *(-part for part in turn[1:])]

    def bracket(x: lie.Parts) -> list[Array]:
        """ad r applied to a tangent."""
        u, phi = _cut(x, len(v))
        spin = lie.cross(omega, phi) if len(omega) > 1 else [0 * phi[0]]
        return [*map(jnp.subtract, lie.cross(omega, u), lie.cross(phi, v)), *spin]

    def f(sign: int, x: lie.Parts) -> list[Array]:
        once = bracket(x)
        result = [p + sign / 2 * q + c * s for p, q, s in zip(x, once, bracket(once), strict=True)]
        if len(omega) > 1:
            twice = lie.cross(omega, lie.cross(omega, x[3:]))
            along = 2 * slope * lie.inner(omega, v)
            result[:3] = [p + along * q for p, q in zip(result, twice, strict=False)]
        return result

    def moved(x: lie.Parts) -> list[Array]:
        """−Ad(Z⁻¹) applied to a tangent."""
        u, phi = _cut([-part for part in x], len(v))
        shifted = list(map(jnp.add, u, lie.cross(phi, t)))
        return [*lie.rotate(back, shifted), *(lie.rotate(back, phi) if len(phi) > 1 else phi)]

    def entries() -> list[Array]:
        units = [list(unit) for unit in np.eye(size, dtype=square.dtype)]
        columns = [f(-1, moved(unit)) for unit in units] + [f(1, unit) for unit in units]
        return [entry for row in zip(*columns, strict=True) for entry in row]

    return jnp.stack(without_zero_terms(entries)).reshape(size, 2 * size)


def _cut(parts: lie.Parts, at: int) -> tuple[lie.Parts, lie.Parts]:
    return parts[:at], parts[at:]


def reprojection(camera: Array, point: Array, pixel: Array) -> Array:
    """Where `camera` sees `point`, less the `pixel` at which it was seen.

    The camera is that of the BAL data sets: a rotation vector, a translation, the focal length,
    and two terms of radial distortion. It looks down its negative z axis.

    >>> camera = jnp.array([0, 0, 0, 0, 0, 0, 100.0, 0, 0])
    >>> reprojection(camera, jnp.array([1.0, 2.0, -4.0]), jnp.array([25.0, 49.0])).tolist()
    [0.0, 1.0]
    """
    *omega, tx, ty, tz, focal, first, second = lie.components(camera)
    square = lie.inner(omega, omega)
    x, y, z = lie.quadratic(
        omega, angles.sinc(square), angles.cosine_remainder(square), lie.components(point)
    )
    u, v = -(x + tx) / (z + tz), -(y + ty) / (z + tz)
    radius = u**2 + v**2
    scale = focal * (1 + radius * (first + second * radius))
    return jnp.stack([scale * u, scale * v], -1) - pixel
