"""Peaks over one and two predictors. `height` is the value at the centre; a dip's is negative.

The search describes every peak over one predictor by its centre and its half width at half height.

A Voigt profile is Re w(z) for Faddeeva's function w and z = (x + iγ)/s, where s = σ√2. Weideman
("Computation of the complex error function", 1994) expands w in Z = (L + iz)/(L − iz), with a
polynomial p:

    w(z) = 2 p(Z) / (L − iz)² + 1 / (√π (L − iz)).

With a = Ls + γ, u = x/a, λ = Ls/a and q = 1/(1 − iu), that is Z = 2λq − 1 and

    (a/s) w = 2 (λ/L) q² p(Z) + q/√π,

which is evaluated in real arithmetic, and divides nothing by σ, so widths may be zero. The error is
about one rounding unit of the peak's value, and falls as 1/u² in the tails.
"""

import math
from functools import cache
from typing import ClassVar

import jax
import numpy as np
from numpy.polynomial import polynomial

from jaxlm.models.model import ReadyModel
from jaxlm.models.parts import Axis, Frame, Params, Range, floored_exp, safe_width, windows
from jaxlm.numerics import Array, absolute, largest_float, namespace

_Complex = tuple[Array, Array]  # the real and the imaginary part

_LOG_2 = math.log(2)
_HALF_WIDTH_PER_SIGMA = math.sqrt(2 * _LOG_2)
_GAUSSIAN_REACH = 40.0  # this many deviations out, a Gaussian has underflowed
_WEIDEMAN_TERMS = {4: 20, 8: 40}  # by the bytes of a float, the terms of p that reach its precision

# The search lets a peak lie a little outside the data, and be wider than they are.
_CENTER = Axis("position", "center", limits=(-0.5, 1.5))
_WIDTHS = (1e-6, 4.0)


def _in_widths(distance: Array, width: Array, farthest: float) -> Array:
    """distance / width, held at `farthest`, where no slope is left and a square might overflow."""
    u = distance * (1 / safe_width(width))
    return namespace(u).where(absolute(u) > farthest, farthest, u)


def _gaussian(distance: Array, sigma: Array) -> Array:
    u = _in_widths(distance, sigma, _GAUSSIAN_REACH)
    return namespace(u).exp(-0.5 * u * u)


def _lorentzian(distance: Array, gamma: Array) -> Array:
    u = _in_widths(distance, gamma, largest_float(distance) ** 0.25 / 4)
    return 1 / (1 + u * u)


class Peak(ReadyModel):
    """A new peak defines `_parameters`, `_curve`, `_derived` and its `_axes`.

    The axes are "center", "width" and, unless it has `_columns` of its own, the "fraction" of the
    pseudo-Voigt curve that the search looks for in its place.
    """

    _kind = "peak"
    _linear = ("height",)
    _derived_names: ClassVar[tuple[str, ...]] = ("fwhm", "area")

    def _squares(self, t: tuple[Array, ...], theta: Params) -> Array:
        return ((t[0] - theta["center"]) * (1 / theta["width"])) ** 2

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        squares, fraction = self._squares(t, theta), theta["fraction"]
        return [(1 - fraction) * floored_exp(-_LOG_2 * squares) + fraction / (1 + squares)]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        center, width = windows(frame.t[0])
        found = {"center": center, "width": width, "fraction": np.full((1, 1), 0.5, width.dtype)}
        return {name: found[name] for name in self._axes}

    def _scales(self, theta: Params) -> dict[str, Array]:
        return {k: 1 + 0 * v if k == "fraction" else theta["width"] for k, v in theta.items()}


class Gaussian(Peak):
    """height · exp(−(x − center)² / (2 sigma²))."""

    _parameters = ("height", "center", "sigma")
    _ranges: ClassVar = {"sigma": Range.EVEN}
    _axes: ClassVar = {
        "center": _CENTER,
        "width": Axis("length", "sigma", 1 / _HALF_WIDTH_PER_SIGMA, limits=_WIDTHS),
    }

    def _curve(self, x: Array, height: Array, center: Array, sigma: Array) -> Array:
        return height * _gaussian(x - center, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        sigma = absolute(params["sigma"])
        area = math.sqrt(2 * math.pi) * sigma * params["height"]
        return {"fwhm": 2 * _HALF_WIDTH_PER_SIGMA * sigma, "area": area}

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        return [floored_exp(-_LOG_2 * self._squares(t, theta))]


class Lorentzian(Peak):
    """height / (1 + (x − center)² / gamma²), so that `gamma` is the half width."""

    _parameters = ("height", "center", "gamma")
    _ranges: ClassVar = {"gamma": Range.EVEN}
    _axes: ClassVar = {"center": _CENTER, "width": Axis("length", "gamma", limits=_WIDTHS)}

    def _curve(self, x: Array, height: Array, center: Array, gamma: Array) -> Array:
        return height * _lorentzian(x - center, gamma)

    def _derived(self, params: Params) -> dict[str, Array]:
        gamma = absolute(params["gamma"])
        return {"fwhm": 2 * gamma, "area": math.pi * gamma * params["height"]}

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        return [1 / (1 + self._squares(t, theta))]


class PseudoVoigt(Peak):
    """A Lorentzian with the share `fraction` of the height, and a Gaussian of the same `fwhm`.

    A fit bounds `fraction` at 0 and 1, unless you give other bounds.
    """

    _parameters = ("height", "center", "fwhm", "fraction")
    _derived_names = ("area",)
    _ranges: ClassVar = {"fwhm": Range.EVEN, "fraction": Range.FRACTION}
    _axes: ClassVar = {
        "center": _CENTER,
        "width": Axis("length", "fwhm", 2, limits=_WIDTHS),
        "fraction": Axis("number", "fraction", limits=(0.0, 1.0)),
    }

    def _curve(self, x: Array, height: Array, center: Array, fwhm: Array, fraction: Array) -> Array:
        gaussian = _gaussian(x - center, fwhm / (2 * _HALF_WIDTH_PER_SIGMA))
        lorentzian = _lorentzian(x - center, fwhm / 2)
        return height * (1 - fraction) * gaussian + height * fraction * lorentzian

    def _derived(self, params: Params) -> dict[str, Array]:
        fraction = params["fraction"]
        share = (1 - fraction) * math.sqrt(math.pi / _LOG_2) + fraction * math.pi
        return {"area": share * absolute(params["fwhm"]) / 2 * params["height"]}


class Voigt(Peak):
    """The convolution of a Gaussian of `sigma` and a Lorentzian of `gamma`, scaled to `height`.

    A fit bounds `gamma` at zero.
    """

    _parameters = ("height", "center", "sigma", "gamma")
    _ranges: ClassVar = {"sigma": Range.EVEN, "gamma": Range.NOT_NEGATIVE}
    # The search is for the pseudo-Voigt that resembles it.
    _axes: ClassVar = {
        "center": _CENTER,
        "width": Axis("length", limits=_WIDTHS),
        "fraction": Axis("number", limits=(0.05, 0.9)),
    }

    def _curve(self, x: Array, height: Array, center: Array, sigma: Array, gamma: Array) -> Array:
        top, _ = _voigt(0 * sigma, sigma, gamma)
        return height / top * _voigt(x - center, sigma, gamma)[0]

    def _derived(self, params: Params) -> dict[str, Array]:
        xp = namespace(dict(params))
        sigma, gamma = (xp.abs(xp.asarray(params[name])) for name in ("sigma", "gamma"))
        top, scale = _voigt(0 * sigma, sigma, gamma)
        # Olivero and Longbothum's (1977) width is within 0.02%. A chord step gains three digits.
        half = safe_width(0.5346 * gamma + xp.hypot(0.4654 * gamma, _HALF_WIDTH_PER_SIGMA * sigma))

        def excess(half: Array) -> Array:
            return _voigt(half, sigma, gamma)[0] - top / 2

        slope = (excess(1.01 * half) - excess(0.99 * half)) / (0.02 * half)
        for _ in range(3):
            half = half - excess(half) / slope
        return {"fwhm": 2 * half, "area": params["height"] * scale * math.sqrt(math.pi) / top}

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        half, share = theta["width"] * frame.span, theta["fraction"]
        gaussian = ((1 - 0.5346 * share) ** 2 - (0.4654 * share) ** 2) ** 0.5
        sigma = half * gaussian / _HALF_WIDTH_PER_SIGMA
        return {"height": coefficients[0], "sigma": sigma, "gamma": half * share}


class Gaussian2D(ReadyModel):
    """A round Gaussian over `x = (X, Y)`. Its `area` is its integral over the plane."""

    _kind = "spot"
    _parameters: tuple[str, ...] = ("height", "center_x", "center_y", "sigma")
    _linear = ("height",)
    _derived_names: ClassVar[tuple[str, ...]] = ("fwhm", "area")
    _ranges: ClassVar = {"sigma": Range.EVEN}
    _predictors = 2
    _axes: ClassVar = {
        "center": _CENTER._replace(parameter="center_x"),
        "center_y": _CENTER._replace(parameter="center_y", predictor=1),
        "width": Axis("length", "sigma", limits=_WIDTHS),
    }

    def _curve(self, *given: Array) -> Array:
        x, y, height, center_x, center_y, sigma = given
        return height * _gaussian_2d(x - center_x, y - center_y, sigma, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        sigma = absolute(params["sigma"])
        area = 2 * math.pi * sigma**2 * params["height"]
        return {"fwhm": 2 * _HALF_WIDTH_PER_SIGMA * sigma, "area": area}

    def _offsets(self, t: tuple[Array, ...], theta: Params) -> tuple[Array, Array]:
        inverse = 1 / theta["width"]
        return (t[0] - theta["center"]) * inverse, (t[1] - theta["center_y"]) * inverse

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        u, v = self._offsets(t, theta)
        return [floored_exp(-0.5 * (u * u + v * v))]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        side = max(math.isqrt(frame.t[0].shape[-1]), 2)
        # Grids of centres for each size. `reach` is a deviation, in steps between the points.
        grids: list[Array] = []
        reach = 0.8
        while not grids or reach < side / 2:
            places = np.linspace(0, 1, math.ceil((side - 1) / max(reach, 1)) + 1)
            grids.append(np.reshape(np.meshgrid(places, places, [reach / (side - 1)]), (3, -1)))
            reach *= 1.6
        x, y, width = np.concatenate(grids, 1).astype(frame.t[0].dtype)[:, None]
        wide, tall = (t.max(-1, keepdims=True) for t in frame.t)
        size = namespace(wide).maximum(wide * tall, 1 / side**2) ** 0.5
        round_ = dict.fromkeys(self._axes, np.zeros((1, 1), x.dtype))
        return round_ | {"center": x * wide, "center_y": y * tall, "width": width * size}

    def _scales(self, theta: Params) -> dict[str, Array]:
        lengths = dict.fromkeys(Gaussian2D._axes, theta["width"])
        return {k: lengths[k] if k in lengths else 1 + absolute(v) for k, v in theta.items()}


class EllipticalGaussian2D(Gaussian2D):
    """Like `Gaussian2D`. The axis of `sigma_x` is turned by `angle` radians from X towards Y."""

    _parameters = ("height", "center_x", "center_y", "sigma_x", "sigma_y", "angle")
    _derived_names = ("fwhm_x", "fwhm_y", "area")
    _ranges: ClassVar = {"sigma_x": Range.EVEN, "sigma_y": Range.EVEN}
    _angle = ("angle", math.pi)
    # Unlike an angle, the stretch and the shear have an effect on a round peak.
    _axes: ClassVar = {
        **Gaussian2D._axes,
        "width": Axis("length", limits=_WIDTHS),
        "stretch": Axis("number", limits=(-10, 10)),
        "shear": Axis("number", limits=(-10, 10)),
    }

    def _curve(self, *given: Array) -> Array:
        x, y, height, center_x, center_y, sigma_x, sigma_y, angle = given
        xp, x, y = namespace(angle), x - center_x, y - center_y
        cos, sin = xp.cos(angle), xp.sin(angle)
        return height * _gaussian_2d(cos * x + sin * y, cos * y - sin * x, sigma_x, sigma_y)

    def _derived(self, params: Params) -> dict[str, Array]:
        wide, tall = (absolute(params[name]) for name in ("sigma_x", "sigma_y"))
        return {
            "fwhm_x": 2 * _HALF_WIDTH_PER_SIGMA * wide,
            "fwhm_y": 2 * _HALF_WIDTH_PER_SIGMA * tall,
            "area": 2 * math.pi * wide * tall * params["height"],
        }

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        (u, v), stretch, shear = self._offsets(t, theta), theta["stretch"], theta["shear"]
        mean = (1 + stretch**2 + shear**2) ** 0.5
        exponent = u * (u * ((stretch - mean) / 2) + v * shear) - v * v * ((mean + stretch) / 2)
        return [floored_exp(exponent)]

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        xp, stretch, shear = namespace(dict(theta)), theta["stretch"], theta["shear"]
        angle = xp.arctan2(xp.where(stretch < 0, -shear, shear), absolute(stretch)) / 2
        angle = given.get("angle", angle)
        along = stretch * xp.cos(2 * angle) + shear * xp.sin(2 * angle)
        mean, width = (1 + stretch**2 + shear**2) ** 0.5, theta["width"] * frame.span
        sigma_x, sigma_y = width / (mean - along) ** 0.5, width / (mean + along) ** 0.5
        return {"height": coefficients[0], "sigma_x": sigma_x, "sigma_y": sigma_y, "angle": angle}

    def _half_turned(self, params: Params) -> dict[str, Array]:
        return {"sigma_x": params["sigma_y"], "sigma_y": params["sigma_x"]}


def _gaussian_2d(x: Array, y: Array, sigma_x: Array, sigma_y: Array) -> Array:
    u, v = _in_widths(x, sigma_x, _GAUSSIAN_REACH), _in_widths(y, sigma_y, _GAUSSIAN_REACH)
    return namespace(u).exp(-0.5 * (u * u + v * v))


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
    return [float(c) for c in polynomial.polyder(series, derivative)]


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


def _voigt(x: Array, sigma: Array, gamma: Array) -> tuple[Array, Array]:
    """The unnormalized profile (a/s) Re w, whose integral over x is a√π, and the width a."""
    terms = _WEIDEMAN_TERMS[max(x.dtype.itemsize, 4)]
    scale = _weideman_scale(terms)
    gaussian = scale * math.sqrt(2) * absolute(sigma)
    whole = safe_width(gaussian + absolute(gamma))
    share, u = gaussian / whole, _in_widths(x, whole, largest_float(x) ** 0.25 / 4)
    q = 1 / (1 + u * u)
    p = _weideman_polynomial if namespace(u) is np else _differentiable_polynomial
    real, imaginary = p(terms, 0, 2 * share * q - 1, 2 * share * q * u)
    series = (real * (2 * q - 1) - imaginary * (2 * u * q)) * (2 * share / scale)
    return q * (series + 1 / math.sqrt(math.pi)), whole
