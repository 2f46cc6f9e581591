"""The ufuncs of `scipy.special` in JAX, with the Bessel functions that JAX lacks.

Up to |x| = 8, J_n(x)/xⁿ is a smooth function of x². Beyond, J_n(x) = Re(h(x) e^{ix}) / √x, where
h(x) = √x e^{−ix} H_n(x) is a smooth function of 1/x. Both are fitted to SciPy's values at
Chebyshev's points, to better than 1e-14.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from numpy.polynomial import chebyshev

from jaxlm.numerics import Array, HostArray

_NEAR = 8.0
_DEGREE = 16


def namesake(name: str) -> Callable[..., Any] | None:
    """None if there is none."""
    return _OWN.get(name) or getattr(jax.scipy.special, name, None) or getattr(jnp, name, None)


@cache
def _series(order: int) -> tuple[HostArray, HostArray, HostArray]:
    from scipy.special import hankel1e, jv

    def near(t: HostArray) -> Any:
        x = _NEAR * np.sqrt((t + 1) / 2)
        return jv(order, x) / x**order

    def far(t: HostArray) -> Any:
        x = 2 * _NEAR / (t + 1)
        return np.sqrt(x) * hankel1e(order, x)

    t = chebyshev.chebpts1(4 * _DEGREE)
    series = chebyshev.chebfit(t, np.column_stack([near(t), far(t).real, far(t).imag]), _DEGREE)
    return series[:, 0], series[:, 1], series[:, 2]


def _summed(series: HostArray, t: Array) -> Array:
    """Clenshaw's rule."""
    last = before = 0 * t
    for coefficient in series[:0:-1].tolist():
        last, before = coefficient + 2 * t * last - before, last
    return float(series[0]) + t * last - before


def _bessel(order: int, x: Array) -> Array:
    near, real, imaginary = _series(order)
    is_near = jnp.abs(x) <= _NEAR
    small, large = jnp.where(is_near, x, 0), jnp.where(is_near, _NEAR, jnp.abs(x))
    t = 2 * _NEAR / large - 1
    wave = _summed(real, t) * jnp.cos(large) - _summed(imaginary, t) * jnp.sin(large)
    return jnp.where(
        is_near,
        _summed(near, 2 * (small / _NEAR) ** 2 - 1) * small**order,
        wave * jax.lax.rsqrt(large) * jnp.sign(x) ** order,
    )


def _voigt_profile(x: Array, sigma: Array, gamma: Array) -> Array:
    w = jax.scipy.special.wofz((x + 1j * gamma) / (sigma * 2**0.5))
    return jnp.real(w) / (sigma * math.sqrt(2 * math.pi))


_OWN: dict[str, Callable[..., Any]] = {
    "j0": partial(_bessel, 0),
    "j1": partial(_bessel, 1),
    "psi": jax.scipy.special.digamma,
    "voigt_profile": _voigt_profile,
}
