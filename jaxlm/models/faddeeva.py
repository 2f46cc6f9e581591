"""Faddeeva's function w, for the Voigt profile and the scaled error function erfcx(y) = w(iy).

A Voigt profile is Re w(z) for z = (x + iγ)/s, where s = σ√2. Weideman ("Computation of the complex
error function", 1994) expands w in Z = (L + iz)/(L − iz), with a polynomial p:

    w(z) = 2 p(Z) / (L − iz)² + 1 / (√π (L − iz)).

With a = Ls + γ, u = x/a, λ = Ls/a and q = 1/(1 − iu), that is Z = 2λq − 1 and

    (a/s) w = 2 (λ/L) q² p(Z) + q/√π,

which is evaluated in real arithmetic, and divides nothing by σ, so widths may be zero. The error is
about one rounding unit of the peak's value, and falls as 1/u² in the tails.
"""

import math
from functools import cache

import jax
import numpy as np
from numpy.polynomial.polynomial import polyder

from jaxlm.models.parts import in_widths, safe_width
from jaxlm.numerics import Array, absolute, namespace, polynomial

_Complex = tuple[Array, Array]  # the real and the imaginary part

_WEIDEMAN_TERMS = {4: 20, 8: 40}  # by the bytes of a float, the terms of p that reach its precision


def _weideman_scale(terms: int) -> float:
    """Weideman's L for a polynomial p of this many terms."""
    return math.sqrt(terms / math.sqrt(2))


@cache
def _weideman_coefficients(terms: int, derivative: int) -> list[float]:
    """p has the Fourier coefficients of (L² + t²) e^(−t²) over φ, where t = L tan(φ/2)."""
    angles = np.arange(1 - 2 * terms, 2 * terms) * np.pi / (2 * terms)
    scale = _weideman_scale(terms)
    t = scale * np.tan(angles / 2)
    waves = np.cos(np.outer(np.arange(1, terms + 1), angles))
    series = waves @ (np.exp(-(t**2)) * (scale**2 + t**2)) / (4 * terms)
    return [float(c) for c in polyder(series, derivative)]


def _weideman_polynomial(terms: int, derivative: int, real: Array, imaginary: Array) -> _Complex:
    """A derivative of p at a complex point, by two real products a term (Knuth, TAOCP 4.6.4)."""
    *lower, second, first = _weideman_coefficients(terms, derivative)
    twice, square = 2 * real, real * real + imaginary * imaginary
    a, b = first + 0 * real, second + 0 * real
    for coefficient in reversed(lower):
        a, b = b + twice * a, coefficient - square * a
    return real * a + b, imaginary * a


# One polynomial for the derivative, in place of one for each parameter.
_differentiable_polynomial = jax.custom_jvp(_weideman_polynomial, nondiff_argnums=(0, 1))


@_differentiable_polynomial.defjvp
def _jvp(terms: int, derivative: int, z: _Complex, change: _Complex) -> tuple[_Complex, _Complex]:
    a, b = _differentiable_polynomial(terms, derivative + 1, *z)
    tangent = a * change[0] - b * change[1], a * change[1] + b * change[0]
    return _differentiable_polynomial(terms, derivative, *z), tangent


def voigt(x: Array, sigma: Array, gamma: Array) -> tuple[Array, Array]:
    """The unnormalized profile (a/s) Re w, whose integral over x is a√π, and the width a."""
    terms = _WEIDEMAN_TERMS[max(x.dtype.itemsize, 4)]
    scale = _weideman_scale(terms)
    gaussian = scale * math.sqrt(2) * absolute(sigma)
    whole = safe_width(gaussian + absolute(gamma))
    share, u = gaussian / whole, in_widths(x, whole)
    q = 1 / (1 + u * u)
    p = _weideman_polynomial if namespace(u) is np else _differentiable_polynomial
    real, imaginary = p(terms, 0, 2 * share * q - 1, 2 * share * q * u)
    series = (real * (2 * q - 1) - imaginary * (2 * u * q)) * (2 * share / scale)
    return q * (series + 1 / math.sqrt(math.pi)), whole


def erfcx(y: Array) -> Array:
    """exp(y²) erfc(y) for y ≥ 0. Unlike 2y erfcx(y) − 2/√π, its slope keeps its digits far out."""
    terms = _WEIDEMAN_TERMS[max(y.dtype.itemsize, 4)]
    scale = _weideman_scale(terms)
    q = 1 / (scale + y)
    p = polynomial(_weideman_coefficients(terms, 0), 2 * scale * q - 1)
    return q * (2 * q * p + 1 / math.sqrt(math.pi))
