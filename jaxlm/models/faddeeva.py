"""The Voigt profile in real arithmetic, for any widths down to zero.

It is Re w(z) for Faddeeva's function w and z = (x + iγ)/s, where s = σ√2. Weideman ("Computation of
the complex error function", 1994) expands w in Z = (L + iz)/(L − iz), with a polynomial p:

    w(z) = 2 p(Z) / (L − iz)² + 1 / (√π (L − iz)).

With a = Ls + γ, u = x/a, λ = Ls/a and q = 1/(1 − iu), that is Z = 2λq − 1 and

    (a/s) w = 2 (λ/L) q² p(Z) + q/√π,

in which nothing is divided by σ. The error is about one rounding unit of the peak's value, and
falls as 1/u² in the tails.
"""

import math
from functools import cache, partial

import jax
import numpy as np
from numpy.polynomial import polynomial

from jaxlm.models.shape import in_widths, positive
from jaxlm.numerics import Array, absolute, largest_float, namespace

# By the bytes of a float: the terms of p that reach its precision.
_TERMS = {4: 20, 8: 40}


def _scale(terms: int) -> float:
    """L."""
    return math.sqrt(terms / math.sqrt(2))


@cache
def _coefficients(terms: int, derivative: int) -> list[float]:
    """They are the Fourier coefficients of (L² + t²) e^(−t²) over θ, where t = L tan(θ/2)."""
    angles = np.arange(1 - 2 * terms, 2 * terms) * np.pi / (2 * terms)
    t = _scale(terms) * np.tan(angles / 2)
    waves = np.cos(np.outer(np.arange(1, terms + 1), angles))
    series = waves @ (np.exp(-(t**2)) * (_scale(terms) ** 2 + t**2)) / (4 * terms)
    return [float(c) for c in polynomial.polyder(series, derivative)]


def _at_complex(terms: int, derivative: int, real: Array, imaginary: Array) -> tuple[Array, Array]:
    """Real coefficients need only two real products each (Knuth, TAOCP 4.6.4)."""
    *lower, second, first = _coefficients(terms, derivative)
    twice, square = 2 * real, real * real + imaginary * imaginary
    a, b = first + 0 * real, second + 0 * real
    for coefficient in reversed(lower):
        a, b = b + twice * a, coefficient - square * a
    return real * a + b, imaginary * a


# One polynomial for the derivative, in place of one for each parameter.
_differentiable = jax.custom_jvp(_at_complex, nondiff_argnums=(0, 1))


@_differentiable.defjvp
def _(
    terms: int, derivative: int, z: tuple[Array, Array], change: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    a, b = _differentiable(terms, derivative + 1, *z)
    tangent = a * change[0] - b * change[1], a * change[1] + b * change[0]
    return _differentiable(terms, derivative, *z), tangent


def unnormalized(x: Array, sigma: Array, gamma: Array) -> tuple[Array, Array]:
    """(a/s) Re w, whose integral over x is a√π, and a."""
    terms = _TERMS[max(x.dtype.itemsize, 4)]
    scale = _scale(terms)
    gaussian = scale * math.sqrt(2) * absolute(sigma)
    whole = positive(gaussian + absolute(gamma))
    share, u = gaussian / whole, in_widths(x, whole, largest_float(x) ** 0.25 / 4)
    q = 1 / (1 + u * u)
    evaluate = partial(_at_complex if namespace(u) is np else _differentiable, terms, 0)
    real, imaginary = evaluate(2 * share * q - 1, 2 * share * q * u)
    series = (real * (2 * q - 1) - imaginary * (2 * u * q)) * (2 * share / scale)
    return q * (series + 1 / math.sqrt(math.pi)), whole
