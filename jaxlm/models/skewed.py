"""Lines whose two sides differ.

A decay of rate λ, blurred by a Gaussian of σ, is ½ exp(k²/2 − kv) erfc(z), where k = λσ, v = u/σ
and z = (k − v)/√2. On the rising side one factor overflows and the other underflows. So with
g = ½ exp(−v²/2) erfcx(|z|), it is evaluated as g for z ≥ 0, and else as exp(k²/2 − λu) − g.

The cosine of Doniach and Šunjić (1970) nears a zero in its tails. With φ = arccot |ε|, it equals
sin((1 − α)φ) for ε ≥ 0 and sin(πα + (1 − α)φ) for ε < 0, which keep their digits.
"""

import math
from typing import ClassVar

from jaxlm.models.faddeeva import erfcx
from jaxlm.models.parts import Axis, Frame, Params, Range, in_signed_widths, safe_width
from jaxlm.models.peaks import CENTER, GAUSSIAN_REACH, HALF_WIDTH_PER_SIGMA, WIDTHS, Peak, gaussian
from jaxlm.numerics import Array, absolute, namespace, reciprocal_root

# With this many half widths as its length, a decay alone has about the width of a peak.
_DECAY_PER_HALF_WIDTH = 2.5
# The arctangents of the q that are tried. They leave out 0 and ∞, where a fit could go either way.
_FANO_ANGLES = tuple(math.pi * (i - 3.5) / 8 for i in range(8))


class SplitGaussian(Peak):
    """A Gaussian of `height` with `sigma_left` below its `center`, and `sigma_right` above."""

    _ranges: ClassVar = {"sigma_left": Range.EVEN, "sigma_right": Range.EVEN}
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", limits=WIDTHS),
        "skew": Axis("number", limits=(-0.9, 0.9), trials=(0.0,)),
    }

    def _curve(
        self, x: Array, height: Array, center: Array, sigma_left: Array, sigma_right: Array
    ) -> Array:
        sigma = namespace(x).where(x < center, sigma_left, sigma_right)
        return height * gaussian(x - center, sigma)

    def _derived(self, params: Params) -> dict[str, Array]:
        both = absolute(params["sigma_left"]) + absolute(params["sigma_right"])
        area = math.sqrt(math.pi / 2) * both * params["height"]
        return {"fwhm": HALF_WIDTH_PER_SIGMA * both, "area": area}

    def _form(self, half_width: Array, theta: Params) -> dict[str, Array]:
        sigma, skew = half_width / HALF_WIDTH_PER_SIGMA, theta["skew"]
        return {"sigma_left": sigma * (1 - skew), "sigma_right": sigma * (1 + skew)}


class ExpModifiedGaussian(Peak):
    """amplitude · exp(−rate · (x − center)) from `center` on, blurred by a Gaussian of `sigma`."""

    _ranges: ClassVar = {"sigma": Range.EVEN, "rate": Range.EVEN}
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", limits=WIDTHS),
        "tail": Axis("number", limits=(0.1, 0.98), trials=(0.5,)),  # its share of the width
    }

    def _curve(self, x: Array, amplitude: Array, center: Array, sigma: Array, rate: Array) -> Array:
        xp, u, rate = namespace(x), x - center, absolute(rate)
        k, v = rate * safe_width(sigma), in_signed_widths(u, sigma, GAUSSIAN_REACH)
        is_tail = v > k
        blur = xp.exp(-0.5 * v * v) * erfcx(xp.where(is_tail, v - k, k - v) * 0.5**0.5) / 2
        k, u = xp.where(is_tail, k, 0), xp.where(is_tail, u, 0)
        return amplitude * xp.where(is_tail, xp.exp(0.5 * k * k - rate * u) - blur, blur)

    def _derived(self, params: Params) -> dict[str, Array]:
        length = 1 / safe_width(namespace(dict(params)).asarray(params["rate"]) * 1.0)
        profile = self._profile(params, absolute(params["sigma"]) + length)
        return {"fwhm": profile.fwhm, "area": params["amplitude"] * length}

    def _form(self, half_width: Array, theta: Params) -> dict[str, Array]:
        length = _DECAY_PER_HALF_WIDTH * half_width * theta["tail"]
        return {"sigma": half_width * (1 - theta["tail"]), "rate": 1 / length}


class DoniachSunjic(Peak):
    """amplitude · cos(πα/2 + (1 − α) arctan ε) / (1 + ε²)^((1 − α)/2), the line of a metal's core.

    Here ε = (x − center) / gamma, and α is the `asymmetry`, which a fit bounds at 0 and 1. The tail
    lies towards low x, and has no finite area. A negative start for `gamma` puts it towards high x.
    """

    _derived_names = ("fwhm",)
    _ranges: ClassVar = {"asymmetry": Range.FRACTION}
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", "gamma", limits=WIDTHS),
        # Only its sign counts, which the user may give. A width in the search is always positive.
        "side": Axis("length", "gamma", trials=(1.0,)),
        "asymmetry": Axis("number", "asymmetry", limits=(0.0, 0.8), trials=(0.15,)),
    }

    def _curve(
        self, x: Array, amplitude: Array, center: Array, gamma: Array, asymmetry: Array
    ) -> Array:
        xp, u = namespace(x), in_signed_widths(x - center, gamma)
        u = xp.where(gamma < 0, -u, u)
        angle = (1 - asymmetry) * xp.arctan2(xp.ones_like(u), xp.where(u < 0, -u, u))
        angle = angle + xp.where(u < 0, math.pi * asymmetry, 0)
        return amplitude * xp.sin(angle) * xp.exp((asymmetry - 1) / 2 * xp.log1p(u * u))

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        xp, width = namespace(dict(theta)), absolute(theta["width"])
        return super()._columns(t, {**theta, "width": xp.where(theta["side"] < 0, -width, width)})


class Fano(Peak):
    """amplitude · (q + ε)² / (1 + ε²), with ε = (x − center) / gamma.

    Beside a constant, −amplitude · q² and −1/q give the same curve. A guess takes the positive one.
    """

    _kind = "resonance"
    _derived_names = ()
    _ranges: ClassVar = {"gamma": Range.EVEN}
    # In the arctangent of q, the search passes through the Lorentzian that an infinite q gives.
    _axes: ClassVar = {
        "center": CENTER,
        "width": Axis("length", "gamma", limits=WIDTHS),
        "angle": Axis("number", "q", trials=_FANO_ANGLES),
    }

    def _curve(self, x: Array, amplitude: Array, center: Array, gamma: Array, q: Array) -> Array:
        u = in_signed_widths(x - center, gamma)
        return amplitude * ((q + u) * reciprocal_root(1 + u * u)) ** 2

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        u, angle = (t[0] - theta["center"]) * (1 / theta["width"]), theta["angle"]
        xp = namespace(angle)
        return [(xp.sin(angle) + xp.cos(angle) * u) ** 2 / (1 + u * u)]

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        return {"amplitude": coefficients[0] * namespace(theta["angle"]).cos(theta["angle"]) ** 2}

    def _to_parameter(self, frame: Frame, axis: Axis, value: Array) -> Array:
        own = namespace(value).tan(value) if axis.parameter == "q" else value
        return super()._to_parameter(frame, axis, own)

    def _to_theta(self, frame: Frame, axis: Axis, value: Array) -> Array:
        own = namespace(value).arctan(value) if axis.parameter == "q" else value
        return super()._to_theta(frame, axis, own)
