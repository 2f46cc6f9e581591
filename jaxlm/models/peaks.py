"""Peaks over one and two predictors. `height` is the value at the centre; a dip's is negative.

The search describes every peak over one predictor by its centre and its half width at half height.
"""

import math
from typing import ClassVar

import numpy as np

from jaxlm.models import faddeeva
from jaxlm.models.model import Params
from jaxlm.models.shape import Axis, Frame, Shape, Theta, decayed, in_widths, positive, windows
from jaxlm.numerics import Array, absolute, largest_float, namespace

_LOG_2 = math.log(2)
_HALF_WIDTH_PER_SIGMA = math.sqrt(2 * _LOG_2)
# So many deviations out, a Gaussian has underflowed.
_GAUSSIAN_REACH = 40.0

_CENTER = Axis("position", "center", limits=(-0.5, 1.5))
_WIDTHS = (1e-6, 4.0)
_FRACTION = Axis("number", "fraction", limits=(0.0, 1.0))


def _gaussian(distance: Array, sigma: Array) -> Array:
    u = in_widths(distance, sigma, _GAUSSIAN_REACH)
    return namespace(u).exp(-0.5 * u * u)


def _lorentzian(distance: Array, gamma: Array) -> Array:
    u = in_widths(distance, gamma, largest_float(distance) ** 0.25 / 4)
    return 1 / (1 + u * u)


class Peak(Shape):
    _linear = ("height",)
    _derived_names: ClassVar[tuple[str, ...]] = ("fwhm", "area")
    _turn = 3

    def _squares(self, t: tuple[Array, ...], theta: Theta) -> Array:
        return ((t[0] - theta["center"]) * (1 / theta["width"])) ** 2

    def _columns(self, t: tuple[Array, ...], theta: Theta) -> list[Array]:
        squares, fraction = self._squares(t, theta), theta["fraction"]
        return [(1 - fraction) * decayed(-_LOG_2 * squares) + fraction / (1 + squares)]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        center, width = windows(frame.t[0])
        found = {"center": center, "width": width, "fraction": np.full((1, 1), 0.5, width.dtype)}
        return {name: found[name] for name in self._axes}

    def _units(self, theta: Theta) -> dict[str, Array]:
        return {
            name: 1 + 0 * v if name == "fraction" else theta["width"] for name, v in theta.items()
        }


class Gaussian(Peak):
    """height · exp(−(x − center)² / (2 sigma²))."""

    _parameters = ("height", "center", "sigma")
    _even = ("sigma",)
    _axes: ClassVar = {
        "center": _CENTER,
        "width": Axis("length", "sigma", 1 / _HALF_WIDTH_PER_SIGMA, limits=_WIDTHS),
    }

    def _curve(self, *given: Array) -> Array:
        x, height, center, sigma = given
        return height * _gaussian(x - center, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        sigma = absolute(params["sigma"])
        area = math.sqrt(2 * math.pi) * sigma * params["height"]
        return {"fwhm": 2 * _HALF_WIDTH_PER_SIGMA * sigma, "area": area}

    def _columns(self, t: tuple[Array, ...], theta: Theta) -> list[Array]:
        return [decayed(-_LOG_2 * self._squares(t, theta))]


class Lorentzian(Peak):
    """height / (1 + (x − center)² / gamma²), so that `gamma` is the half width."""

    _parameters = ("height", "center", "gamma")
    _even = ("gamma",)
    _axes: ClassVar = {"center": _CENTER, "width": Axis("length", "gamma", limits=_WIDTHS)}

    def _curve(self, *given: Array) -> Array:
        x, height, center, gamma = given
        return height * _lorentzian(x - center, gamma)

    def _derived(self, params: Params) -> dict[str, Array]:
        gamma = absolute(params["gamma"])
        return {"fwhm": 2 * gamma, "area": math.pi * gamma * params["height"]}

    def _columns(self, t: tuple[Array, ...], theta: Theta) -> list[Array]:
        return [1 / (1 + self._squares(t, theta))]


class PseudoVoigt(Peak):
    """A Lorentzian with the share `fraction` of the height, and a Gaussian of the same `fwhm`.

    A fit bounds `fraction` at 0 and 1, unless you give other bounds.
    """

    _parameters = ("height", "center", "fwhm", "fraction")
    _derived_names = ("area",)
    _even = ("fwhm",)
    _shares = ("fraction",)
    _axes: ClassVar = {
        "center": _CENTER,
        "width": Axis("length", "fwhm", 2, limits=_WIDTHS),
        "fraction": _FRACTION,
    }

    def _curve(self, *given: Array) -> Array:
        x, height, center, fwhm, fraction = given
        narrow = _gaussian(x - center, fwhm / (2 * _HALF_WIDTH_PER_SIGMA))
        return height * (1 - fraction) * narrow + height * fraction * _lorentzian(
            x - center, fwhm / 2
        )

    def _derived(self, params: Params) -> dict[str, Array]:
        fraction = params["fraction"]
        share = (1 - fraction) * math.sqrt(math.pi / _LOG_2) + fraction * math.pi
        return {"area": share * absolute(params["fwhm"]) / 2 * params["height"]}


class Voigt(Peak):
    """The convolution of a Gaussian of `sigma` and a Lorentzian of `gamma`, scaled to `height`.

    A fit bounds `gamma` at zero.
    """

    _parameters = ("height", "center", "sigma", "gamma")
    _even = ("sigma",)
    _not_negative = ("gamma",)
    # The search is for the pseudo-Voigt that resembles it.
    _axes: ClassVar = {
        "center": _CENTER,
        "width": Axis("length", limits=_WIDTHS),
        "fraction": Axis("number", limits=(0.05, 0.9)),
    }

    def _curve(self, *given: Array) -> Array:
        x, height, center, sigma, gamma = given
        top, _ = faddeeva.unnormalized(0 * sigma, sigma, gamma)
        return height / top * faddeeva.unnormalized(x - center, sigma, gamma)[0]

    def _derived(self, params: Params) -> dict[str, Array]:
        xp = namespace(dict(params))
        sigma, gamma = (xp.abs(xp.asarray(params[name])) for name in ("sigma", "gamma"))
        top, scale = faddeeva.unnormalized(0 * sigma, sigma, gamma)
        # Olivero and Longbothum's (1977) width is within 0.02%. Each chord gains three digits.
        half = positive(0.5346 * gamma + xp.hypot(0.4654 * gamma, _HALF_WIDTH_PER_SIGMA * sigma))

        def excess(half: Array) -> Array:
            return faddeeva.unnormalized(half, sigma, gamma)[0] - top / 2

        slope = (excess(1.01 * half) - excess(0.99 * half)) / (0.02 * half)
        for _ in range(3):
            half = half - excess(half) / slope
        return {"fwhm": 2 * half, "area": params["height"] * scale * math.sqrt(math.pi) / top}

    def _values(
        self, frame: Frame, theta: Theta, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        half, share = theta["width"] * frame.span, theta["fraction"]
        gaussian = ((1 - 0.5346 * share) ** 2 - (0.4654 * share) ** 2) ** 0.5
        sigma = half * gaussian / _HALF_WIDTH_PER_SIGMA
        return {"height": coefficients[0], "sigma": sigma, "gamma": half * share}


class Gaussian2D(Shape):
    """A round Gaussian over `x = (X, Y)`. Its `area` is its integral over the plane."""

    _parameters = ("height", "center_x", "center_y", "sigma")
    _linear = ("height",)
    _derived_names: ClassVar[tuple[str, ...]] = ("fwhm", "area")
    _even: ClassVar[tuple[str, ...]] = ("sigma",)
    _predictors = 2
    _turn = 3
    _axes: ClassVar = {
        "center": _CENTER._replace(parameter="center_x"),
        "center_y": _CENTER._replace(parameter="center_y", predictor=1),
        "width": Axis("length", "sigma", limits=_WIDTHS),
    }

    def _curve(self, *given: Array) -> Array:
        x, y, height, center_x, center_y, sigma = given
        return height * _on_the_plane(x - center_x, y - center_y, sigma, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        sigma = absolute(params["sigma"])
        area = 2 * math.pi * sigma**2 * params["height"]
        return {"fwhm": 2 * _HALF_WIDTH_PER_SIGMA * sigma, "area": area}

    def _offsets(self, t: tuple[Array, ...], theta: Theta) -> tuple[Array, Array]:
        inverse = 1 / theta["width"]
        return (t[0] - theta["center"]) * inverse, (t[1] - theta["center_y"]) * inverse

    def _columns(self, t: tuple[Array, ...], theta: Theta) -> list[Array]:
        u, v = self._offsets(t, theta)
        return [decayed(-0.5 * (u * u + v * v))]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        side = max(math.isqrt(frame.t[0].shape[-1]), 2)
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

    def _units(self, theta: Theta) -> dict[str, Array]:
        is_length = {name: axis.kind != "number" for name, axis in self._axes.items()}
        return {
            name: theta["width"] if is_length[name] else 1 + absolute(v)
            for name, v in theta.items()
        }


class EllipticalGaussian2D(Gaussian2D):
    """Like `Gaussian2D`. The axis of `sigma_x` is turned by `angle` radians from X towards Y."""

    _parameters = ("height", "center_x", "center_y", "sigma_x", "sigma_y", "angle")  # type: ignore[assignment]
    _derived_names = ("fwhm_x", "fwhm_y", "area")
    _even = ("sigma_x", "sigma_y")
    _angle = ("angle", math.pi)
    # Unlike an angle, these two have an effect on a round peak.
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
        return height * _on_the_plane(cos * x + sin * y, cos * y - sin * x, sigma_x, sigma_y)

    def _derived(self, params: Params) -> dict[str, Array]:
        wide, tall = (absolute(params[name]) for name in self._even)
        return {
            "fwhm_x": 2 * _HALF_WIDTH_PER_SIGMA * wide,
            "fwhm_y": 2 * _HALF_WIDTH_PER_SIGMA * tall,
            "area": 2 * math.pi * wide * tall * params["height"],
        }

    def _columns(self, t: tuple[Array, ...], theta: Theta) -> list[Array]:
        (u, v), stretch, shear = self._offsets(t, theta), theta["stretch"], theta["shear"]
        mean = (1 + stretch**2 + shear**2) ** 0.5
        return [
            decayed(u * (u * ((stretch - mean) / 2) + v * shear) - v * v * ((mean + stretch) / 2))
        ]

    def _values(
        self, frame: Frame, theta: Theta, coefficients: list[Array], given: Params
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


def _on_the_plane(x: Array, y: Array, sigma_x: Array, sigma_y: Array) -> Array:
    u, v = in_widths(x, sigma_x, _GAUSSIAN_REACH), in_widths(y, sigma_y, _GAUSSIAN_REACH)
    return namespace(u).exp(-0.5 * (u * u + v * v))
