"""Peaks over one and two predictors. `height` is the value at the centre; a dip's is negative.

The search describes every peak over one predictor by its centre and its half width at half height.
"""

import inspect
import itertools
import math
from typing import ClassVar

import numpy as np

from jaxlm.models.faddeeva import voigt
from jaxlm.models.measures import Profile, profile_of
from jaxlm.models.model import ReadyModel
from jaxlm.models.parts import (
    POWER_OF_X,
    Axis,
    Frame,
    Params,
    Range,
    ShapeKind,
    floored_exp,
    in_widths,
    safe_width,
    special,
    windows,
)
from jaxlm.numerics import Array, HostArray, absolute, ignore_fp_errors, namespace

_LOG_2 = math.log(2)
HALF_WIDTH_PER_SIGMA = math.sqrt(2 * _LOG_2)
GAUSSIAN_REACH = 40.0  # this many deviations out, a Gaussian has underflowed
# Curves whose difference is below this share are the same, though they be computed in float32.
_SAME_CURVE = 1e-4

# The search lets a peak lie a little outside the data, and be wider than they are.
CENTER = Axis("position", "center", limits=(-0.5, 1.5))
WIDTHS = (1e-6, 4.0)


def gaussian(distance: Array, sigma: Array) -> Array:
    u = in_widths(distance, sigma, GAUSSIAN_REACH)
    return namespace(u).exp(-0.5 * u * u)


def _lorentzian(distance: Array, gamma: Array) -> Array:
    u = in_widths(distance, gamma)
    return 1 / (1 + u * u)


def _squares(t: tuple[Array, ...], theta: Params) -> Array:
    return ((t[0] - theta["center"]) * (1 / theta["width"])) ** 2


class Peak(ReadyModel):
    """A new peak needs only `_curve(self, x, height, center, width, ...)`, with any such names.

    Each further parameter has a default, which is its start for a width of 1. The axes of the
    search then follow from the curve, and `fwhm` and `area` are measured on it. A peak may define
    either itself. Its axes begin with "center" and "width", and the others have `trials`.
    """

    _kind: ClassVar[ShapeKind] = "peak"
    _derived_names: tuple[str, ...] = ("fwhm", "area")
    _height_power = 0  # of the unit of x in the first parameter, which is 1 if that is an area

    def __init__(self, prefix: str = "") -> None:
        _, *parameters = inspect.signature(self._curve).parameters.values()
        if not hasattr(self, "_parameters"):
            self._parameters = tuple(p.name for p in parameters)
        self._linear = self._parameters[:1]
        self._derived_names = tuple(k for k in self._derived_names if k not in self._parameters)
        super().__init__(prefix)
        if not self._axes:
            self._read_axes(parameters)

    @ignore_fp_errors
    def _read_axes(self, parameters: list[inspect.Parameter]) -> None:
        if len(parameters) < 3 or any(p.default is p.empty for p in parameters[3:]):
            raise TypeError(
                f"{self!r} needs _curve(self, x, height, center, width, ...), with a default for "
                "each further parameter."
            )
        (_, center, width, *further), starts = self._parameters, [p.default for p in parameters[3:]]
        self._height_power, *powers = self._powers_of_x(starts)
        values = np.array([1.0, 0, 1, *starts])
        half = float(self._profile(dict(zip(self._parameters, values, strict=True))).fwhm) / 2
        kinds = {power: kind for kind, power in POWER_OF_X.items()}
        # They belong to this instance, so that a subclass with another curve reads its own.
        vars(self)["_axes"] = {
            "center": CENTER._replace(parameter=center),
            "width": Axis("length", width, 1 / half, limits=WIDTHS),
        } | {
            f"form_{name}": Axis(kinds[power], name, trials=(start / half**power,))
            for name, start, power in zip(further, starts, powers, strict=True)
        }

    def _powers_of_x(self, starts: list[float]) -> tuple[int, ...]:
        """The power of the unit of x in the height and in each further parameter.

        With the right ones, a change of that unit leaves the curve as it is.
        """

        def curve(unit: float, powers: tuple[int, ...]) -> HostArray:
            # At zero, a parameter would not show its unit.
            values = np.array([1, 0.3, 1, *(start or 0.1 for start in starts)])
            values *= unit ** np.array([powers[0], 1, 1, *powers[1:]])
            params = dict(zip(self._parameters, values, strict=True))
            return np.asarray(self._curve_at(np.linspace(-2, 3, 12) * unit, params))

        for powers in itertools.product((0, 1, -1), repeat=1 + len(starts)):
            plain = curve(1.0, powers)
            if abs(curve(2.0, powers) - plain).max() < _SAME_CURVE * abs(plain).max():
                return powers
        raise TypeError(
            f"The curve of {self!r} is not finite, or changes with the unit of x. Make its second "
            "parameter the centre and its third a width, or use jaxlm.models.Model with a guess."
        )

    def _profile(self, params: Params, width: Array | None = None) -> Profile:
        """The curve about its centre, for a height of 1. `width` is its rough size."""
        height, center, third = self._parameters[:3]
        xp = namespace(dict(params))
        own = {name: xp.asarray(params[name]) * 1.0 for name in self._parameters}
        own |= {height: xp.ones_like(own[third]), center: xp.zeros_like(own[third])}
        return profile_of(self._curve_at, own, safe_width(own[third] if width is None else width))

    def _derived(self, params: Params) -> dict[str, Array]:
        profile, height = self._profile(params), params[self._linear[0]]
        names = self._derived_names
        return {name: profile.fwhm if name == "fwhm" else height * profile.area for name in names}

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        center, width = windows(frame.t[0])
        further = {k: axis for k, axis in self._axes.items() if k not in ("center", "width")}
        trials = np.array([*itertools.product(*(a.trials for a in further.values()))], width.dtype)
        xp, count = namespace(width), width.shape[-1] if len(trials) > 1 else 1
        center, width = (xp.tile(a, (1, len(trials))) for a in (center, width))
        found = {"center": center, "width": width}
        for (name, axis), values in zip(further.items(), trials.T, strict=True):
            row, power = np.repeat(values, count)[None], POWER_OF_X[axis.kind]
            found[name] = row * width**power if power else row
        return found

    def _scales(self, theta: Params) -> dict[str, Array]:
        def scale(name: str) -> Array:
            if name in ("center", "width"):
                return theta["width"]
            least = theta["width"] ** POWER_OF_X[self._axes[name].kind]
            return namespace(least, theta[name]).maximum(least, absolute(theta[name]))

        return {name: scale(name) for name in theta}

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        height = coefficients[0] * frame.span**self._height_power
        return {self._linear[0]: height} | self._form(theta["width"] * frame.span, theta)

    def _form(self, half_width: Array, theta: Params) -> dict[str, Array]:
        """The parameters, other than the height, that no axis stands for."""
        return {}


class Gaussian(Peak):
    """height · exp(−(x − center)² / (2 sigma²))."""

    _ranges: ClassVar = {"sigma": Range.EVEN}
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", "sigma", 1 / HALF_WIDTH_PER_SIGMA, limits=WIDTHS),
    }

    def _curve(self, x: Array, height: Array, center: Array, sigma: Array) -> Array:
        return height * gaussian(x - center, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        sigma = absolute(params["sigma"])
        area = math.sqrt(2 * math.pi) * sigma * params["height"]
        return {"fwhm": 2 * HALF_WIDTH_PER_SIGMA * sigma, "area": area}

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        return [floored_exp(-_LOG_2 * _squares(t, theta))]


class Lorentzian(Peak):
    """height / (1 + (x − center)² / gamma²), so that `gamma` is the half width."""

    _ranges: ClassVar = {"gamma": Range.EVEN}
    _axes: ClassVar = {"center": CENTER, "width": Axis("length", "gamma", limits=WIDTHS)}

    def _curve(self, x: Array, height: Array, center: Array, gamma: Array) -> Array:
        return height * _lorentzian(x - center, gamma)

    def _derived(self, params: Params) -> dict[str, Array]:
        gamma = absolute(params["gamma"])
        return {"fwhm": 2 * gamma, "area": math.pi * gamma * params["height"]}

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        return [1 / (1 + _squares(t, theta))]


class PseudoVoigt(Peak):
    """A Lorentzian with the share `fraction` of the height, and a Gaussian of the same `fwhm`.

    A fit bounds `fraction` at 0 and 1, unless you give other bounds.
    """

    _ranges: ClassVar = {"fwhm": Range.EVEN, "fraction": Range.FRACTION}
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", "fwhm", 2, limits=WIDTHS),
        "fraction": Axis("number", "fraction", limits=(0.0, 1.0), trials=(0.5,)),
    }

    def _curve(self, x: Array, height: Array, center: Array, fwhm: Array, fraction: Array) -> Array:
        core = gaussian(x - center, fwhm / (2 * HALF_WIDTH_PER_SIGMA))
        wings = _lorentzian(x - center, fwhm / 2)
        return height * (1 - fraction) * core + height * fraction * wings

    def _derived(self, params: Params) -> dict[str, Array]:
        fraction = params["fraction"]
        share = (1 - fraction) * math.sqrt(math.pi / _LOG_2) + fraction * math.pi
        return {"area": share * absolute(params["fwhm"]) / 2 * params["height"]}

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        squares, fraction = _squares(t, theta), theta["fraction"]
        return [(1 - fraction) * floored_exp(-_LOG_2 * squares) + fraction / (1 + squares)]


class Voigt(Peak):
    """The convolution of a Gaussian of `sigma` and a Lorentzian of `gamma`, scaled to `height`.

    A fit bounds `gamma` at zero.
    """

    _ranges: ClassVar = {"sigma": Range.EVEN, "gamma": Range.NOT_NEGATIVE}
    # The search is for the pseudo-Voigt that resembles it.
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", limits=WIDTHS),
        "fraction": Axis("number", limits=(0.05, 0.9), trials=(0.5,)),
    }
    _columns = PseudoVoigt._columns

    def _curve(self, x: Array, height: Array, center: Array, sigma: Array, gamma: Array) -> Array:
        top, _ = voigt(0 * sigma, sigma, gamma)
        return height / top * voigt(x - center, sigma, gamma)[0]

    def _derived(self, params: Params) -> dict[str, Array]:
        xp = namespace(dict(params))
        sigma, gamma = (xp.abs(xp.asarray(params[name])) for name in ("sigma", "gamma"))
        top, scale = voigt(0 * sigma, sigma, gamma)
        # Olivero and Longbothum's (1977) width is within 0.02%. A chord step gains three digits.
        half = safe_width(0.5346 * gamma + xp.hypot(0.4654 * gamma, HALF_WIDTH_PER_SIGMA * sigma))

        def excess(half: Array) -> Array:
            return voigt(half, sigma, gamma)[0] - top / 2

        slope = (excess(1.01 * half) - excess(0.99 * half)) / (0.02 * half)
        for _ in range(3):
            half = half - excess(half) / slope
        return {"fwhm": 2 * half, "area": params["height"] * scale * math.sqrt(math.pi) / top}

    def _form(self, half_width: Array, theta: Params) -> dict[str, Array]:
        share = theta["fraction"]
        rest = ((1 - 0.5346 * share) ** 2 - (0.4654 * share) ** 2) ** 0.5
        return {"sigma": half_width * rest / HALF_WIDTH_PER_SIGMA, "gamma": half_width * share}


class Pearson7(Peak):
    """height · (1 + (x − center)² / width²)^−exponent, which is also Moffat's profile.

    A fit bounds `exponent` at zero. Up to ½, the `area` is infinite.
    """

    _ranges: ClassVar = {"width": Range.EVEN, "exponent": Range.NOT_NEGATIVE}
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", limits=WIDTHS),
        # A larger exponent gives nearly a Gaussian, which leaves a fit no slope to follow.
        "exponent": Axis("number", "exponent", limits=(0.2, 20.0), trials=(1.5,)),
    }

    def _curve(
        self, x: Array, height: Array, center: Array, width: Array, exponent: Array
    ) -> Array:
        xp, u = namespace(x), in_widths(x - center, width)
        return height * xp.exp(-exponent * xp.log1p(u * u))

    def _derived(self, params: Params) -> dict[str, Array]:
        xp = namespace(dict(params))
        width, exponent = absolute(params["width"]), xp.asarray(params["exponent"])
        excess = xp.where(exponent <= 0.5, 1, exponent - 0.5)
        beta = xp.exp(special(excess).betaln(excess, 0.5))
        area = params["height"] * width * beta * xp.where(exponent <= 0.5, np.inf, 1)
        return {"fwhm": 2 * width * _half_width_of_pearson(exponent), "area": area}

    def _form(self, half_width: Array, theta: Params) -> dict[str, Array]:
        return {"width": half_width / _half_width_of_pearson(theta["exponent"])}


def _half_width_of_pearson(exponent: Array) -> Array:
    """For a `width` of 1."""
    return namespace(exponent).expm1(_LOG_2 / exponent) ** 0.5


class Gaussian2D(ReadyModel):
    """A round Gaussian over `x = (X, Y)`. Its `area` is its integral over the plane."""

    _kind = "spot"
    _parameters: tuple[str, ...] = ("height", "center_x", "center_y", "sigma")
    _linear = ("height",)
    _derived_names: tuple[str, ...] = ("fwhm", "area")
    _ranges: ClassVar = {"sigma": Range.EVEN}
    _predictors = 2
    _axes: ClassVar = {
        "center": CENTER._replace(parameter="center_x"),
        "center_y": CENTER._replace(parameter="center_y", predictor=1),
        "width": Axis("length", "sigma", limits=WIDTHS),
    }

    def _curve(self, *given: Array) -> Array:
        x, y, height, center_x, center_y, sigma = given
        return height * _gaussian_2d(x - center_x, y - center_y, sigma, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        sigma = absolute(params["sigma"])
        area = 2 * math.pi * sigma**2 * params["height"]
        return {"fwhm": 2 * HALF_WIDTH_PER_SIGMA * sigma, "area": area}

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
        "width": Axis("length", limits=WIDTHS),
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
            "fwhm_x": 2 * HALF_WIDTH_PER_SIGMA * wide,
            "fwhm_y": 2 * HALF_WIDTH_PER_SIGMA * tall,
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
    u, v = in_widths(x, sigma_x, GAUSSIAN_REACH), in_widths(y, sigma_y, GAUSSIAN_REACH)
    return namespace(u).exp(-0.5 * (u * u + v * v))
