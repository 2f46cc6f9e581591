"""The residuals of pose graphs and of bundle adjustment.

For r = log(Z⁻¹A⁻¹B), the Jacobians for A and B are −f(−ad r) Ad(Z⁻¹) and f(ad r), where
f(z) = z / (1 − e⁻ᶻ). With W and V the cross-product matrices of r = (v, ω), and c as in
`manifolds.lie`:

    f(W) = I + ½W + cW²,
    f(ad r) = [[f(W), Q], [0, f(W)]],    Q = ½V + c(WV + VW) + 2c′(ω·v)W².
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linear.sparse.small import product
from jaxlm.manifolds import angles, elements, lie


def between(a: Any, b: Any, measured: Any) -> Array:
    """How the motion from `a` to `b` differs from the `measured` one: log(measured⁻¹ a⁻¹ b).

    All three are of one of jaxlie's groups. The translation comes first in the result. For plain
    arrays this is b − a − measured.

    >>> between(np.array([1.0]), np.array([3.0]), np.array([1.5])).tolist()
    [0.5]
    """
    if not any(map(elements.is_element, (a, b, measured))):
        return b - a - measured
    group = lie.group_of(a)
    if group is None or not type(a) is type(b) is type(measured):
        given = ", ".join(type(x).__name__ for x in (a, b, measured))
        raise TypeError(f"between got {given}. Give three of one of SO2, SE2, SO3 and SE3.")
    start, end = (lie.components(lie.parameters(x)) for x in (a, b))
    return elements.local(measured, type(a)(jnp.stack(group.between(start, end), -1)))


def between_jacobians(a: Any, b: Any, measured: Any) -> tuple[Array, Array]:
    """For SE(3), where differentiating `between` would cost more than the factorization."""
    r = between(a, b, measured)
    v, omega = r[:3], r[3:]
    square, along, unit = jnp.sum(omega**2), jnp.sum(omega * v), jnp.eye(3, dtype=r.dtype)
    c, slope = jax.jvp(angles.cotangent_remainder, (square,), (jnp.ones_like(square),))
    twice = jnp.outer(omega, omega) - square * unit
    mixed = jnp.outer(v, omega) + jnp.outer(omega, v) - 2 * along * unit
    even = _triangular(unit + c * twice, c * mixed + 2 * slope * along * twice)
    odd = _triangular(_skew(omega), _skew(v)) / 2

    pose = lie.parameters(measured)
    turn = _skew(pose[1:4])
    back = unit - 2 * pose[0] * turn + 2 * product(turn, turn)
    return product(odd - even, _triangular(back, -product(back, _skew(pose[4:])))), even + odd


def _skew(vector: Array) -> Array:
    x, y, z = lie.components(vector)
    zero = jnp.zeros_like(x)
    return jnp.stack([zero, -z, y, z, zero, -x, -y, x, zero]).reshape(3, 3)


def _triangular(diagonal: Array, corner: Array) -> Array:
    return jnp.block([[diagonal, corner], [jnp.zeros_like(corner), diagonal]])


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
