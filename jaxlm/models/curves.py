"""Polynomials, decays, steps and oscillations."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from jaxlm.inputs.arrays import checked_count
from jaxlm.models.model import ReadyModel
from jaxlm.models.parts import (
    Axis,
    Frame,
    Params,
    Range,
    floored_exp,
    in_signed_widths,
    safe_width,
    special,
    windows,
)
from jaxlm.numerics import Array, absolute, largest_float, namespace, on_host, safe_divisor
from jaxlm.pytrees import PyTree

# The candidates of the search. A rate is in e-folds over the range of the data.
_GROWTH_RATES = -np.geomspace(0.3, 60, 10)
_SLOWEST_DECAY = 0.2  # a slower one is nearly a straight line
_DECAY_COUNT = 20  # from the slowest decay to one that is over within the first step of x
_DAMPING_RATES = (0.5, 3.0, 12.0)  # few, since each is tried with every frequency
# Frequencies that are tried for each cycle over the data.
_OVERSAMPLING = 4
# With more points, trying every frequency would cost more than the fit. An FFT picks some.
_MOST_POINTS_FOR_ALL_FREQUENCIES = 400
_ERF_REACH = 30.0  # this many widths out, the tail of an error function has underflowed


class Polynomial(ReadyModel):
    """c0 + c1 x + c2 x² + ..., up to the given `degree`."""

    _kind = "polynomial"

    def __init__(self, prefix: str = "", degree: int = 2) -> None:
        count = checked_count(degree, "degree", 0) + 1
        self._parameters = self._linear = tuple(f"c{power}" for power in range(count))
        super().__init__(prefix)

    def _curve(self, x: Array, *coefficients: Array) -> Array:
        by_name = dict(zip(self._parameters, coefficients, strict=True))
        *lower, highest = (by_name[name] for name in self._linear)
        total = highest * namespace(x).ones_like(x)
        for coefficient in reversed(lower):
            total = total * x + coefficient
        return total

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        """Legendre's polynomials, which stay apart where powers would not."""
        u = 2 * t[0] - 1
        columns = [1 + 0 * u, u]
        for n in range(1, len(self._linear) - 1):
            columns.append(((2 * n + 1) * u * columns[n] - n * columns[n - 1]) / (n + 1))
        return columns[: len(self._linear)]

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        # The polynomials are in u = slope · x + shift.
        slope, count = 2 / frame.span, len(coefficients)
        shift, totals = -1 - slope * frame.origin[0], [0 * slope] * count
        for order, coefficient in enumerate(coefficients):
            for n, share in enumerate(legendre.leg2poly(np.eye(order + 1)[order]).tolist()):
                for k in range(n + 1):
                    term = share * math.comb(n, k) * slope**k * shift ** (n - k)
                    totals[k] = totals[k] + coefficient * term
        return dict(zip(self._linear, totals, strict=True))

    def _arguments(self) -> tuple[object, ...]:
        return self._prefix, len(self._linear) - 1

    def __repr__(self) -> str:
        return f"Polynomial({self._prefix!r}, degree={len(self._linear) - 1})"


# The methods of a polynomial whose degree is no argument.
_WITHOUT_DEGREE = ReadyModel.__init__, ReadyModel._arguments, ReadyModel.__repr__


class Linear(Polynomial):
    """slope · x + intercept."""

    _parameters, _linear = ("slope", "intercept"), ("intercept", "slope")
    __init__, _arguments, __repr__ = _WITHOUT_DEGREE


class Constant(Polynomial):
    """`offset` at every point. It combines with models over any x."""

    _parameters = _linear = ("offset",)
    _predictors = 0
    __init__, _arguments, __repr__ = _WITHOUT_DEGREE

    def _term(self, x: PyTree, params: Params) -> Array:
        return params[self.names[0]]


class Exponential(ReadyModel):
    """amplitude · exp(−rate · x)."""

    _kind = "decay"
    _parameters: tuple[str, ...] = ("amplitude", "rate")
    _linear = ("amplitude",)
    _axes: ClassVar = {"rate": Axis("inverse", "rate")}

    def _curve(self, x: Array, amplitude: Array, rate: Array) -> Array:
        return amplitude * namespace(x).exp(-rate * x)

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        return [_decay(t[0], theta["rate"])]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        t = frame.t[0]
        xp, shares = namespace(t), np.linspace(0, 1, _DECAY_COUNT, dtype=t.dtype)[None]
        first_step = xp.where(t > t[:, :1], t - t[:, :1], 1).min(-1, keepdims=True)
        decays = _SLOWEST_DECAY * (2 / _SLOWEST_DECAY / first_step) ** shares
        growths = _GROWTH_RATES.astype(t.dtype)[None] + 0 * first_step
        return {"rate": xp.concatenate([decays, growths], -1)}

    def _scales(self, theta: Params) -> dict[str, Array]:
        return {"rate": 1 + absolute(theta["rate"])}

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        return {"amplitude": coefficients[0] * _decay_at_zero(frame, theta["rate"])}


def _decay(t: Array, rate: Array) -> Array:
    """exp(−rate · t), scaled so that its largest value over the data is 1."""
    return floored_exp(namespace(rate).minimum(rate, 0) - rate * t)


def _decay_at_zero(frame: Frame, rate: Array) -> Array:
    xp = namespace(rate, frame)
    return xp.exp(xp.minimum(rate, 0) + rate * frame.origin[0] / frame.span)


class PowerLaw(Exponential):
    """amplitude · x^exponent, for x ≥ 0."""

    _parameters = ("amplitude", "exponent")
    _axes: ClassVar = {"rate": Axis("inverse", "exponent", -1)}
    _is_logarithmic = True

    def _curve(self, x: Array, amplitude: Array, exponent: Array) -> Array:
        xp = namespace(x)
        at_zero = xp.where(exponent > 0, 0, xp.where(exponent < 0, np.inf, 1))
        return amplitude * xp.where(x == 0, at_zero, xp.where(x == 0, 1, x) ** exponent)


def _sigmoid(u: Array) -> Array:
    """1 / (1 + e⁻ᵘ), with the value and the slope accurate in both tails."""
    xp = namespace(u)
    small = xp.exp(xp.where(u > 0, -u, u))
    share = small / (1 + small)
    return xp.where(u > 0, 1 - share, share)


class Logistic(ReadyModel):
    """height / (1 + exp(−(x − center) / width)). With a negative `width` it falls to zero."""

    _kind = "step"
    _parameters: tuple[str, ...] = ("height", "center", "width")
    _linear = ("height",)
    _axes: ClassVar = {
        "center": Axis("position", "center", limits=(-2, 3)),
        "width": Axis("length", "width"),
    }

    def _curve(self, x: Array, height: Array, center: Array, width: Array) -> Array:
        xp = namespace(x)
        u = (x - center) * (xp.where(width < 0, -1, 1).astype(x.dtype) / safe_width(width))
        farthest = 2 * math.log(largest_float(u))
        u = xp.where(u > farthest, farthest, xp.where(u < -farthest, -farthest, u))
        return height * _sigmoid(u)

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        u = (t[0] - theta["center"]) * (0.5 / self._width(theta))
        return [0.5 + 0.5 * namespace(u).tanh(u)]

    def _width(self, theta: Params) -> Array:
        return theta["width"]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        center, half = windows(frame.t[0])
        xp = namespace(center)
        # Beside a constant, a rise and a fall fit alike, and the first of equals is taken.
        widths = xp.concatenate([half, -half], -1) / 2
        return {"center": xp.concatenate([center, center], -1), "width": widths}

    def _scales(self, theta: Params) -> dict[str, Array]:
        return {"center": 2 * absolute(self._width(theta)), "width": absolute(theta["width"])}


class Step(Logistic):
    """height · (1 + erf((x − center) / width)) / 2. With a negative `width` it falls to zero."""

    def _curve(self, x: Array, height: Array, center: Array, width: Array) -> Array:
        xp, u = namespace(x), in_signed_widths(x - center, width, _ERF_REACH)
        return height / 2 * special(u).erfc(xp.where(width < 0, u, -u))

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        """This is within 0.0002 of the curve, and on the host several times faster."""
        u = (t[0] - theta["center"]) * (1 / theta["width"])
        return [0.5 + 0.5 * namespace(u).tanh(u * (1.1284 + 0.1009 * u * u))]


class Hill(Logistic):
    """height · xⁿ / (midpointⁿ + xⁿ) for x ≥ 0, where n is `exponent`."""

    _parameters = ("height", "midpoint", "exponent")
    _ranges: ClassVar = {"midpoint": Range.EVEN}
    _axes: ClassVar = {
        "center": Axis("position", "midpoint", limits=(-2, 3)),
        "width": Axis("inverse", "exponent"),
    }
    _is_logarithmic = True

    def _curve(self, x: Array, height: Array, midpoint: Array, exponent: Array) -> Array:
        xp, middle = namespace(x), safe_width(midpoint)
        share = _sigmoid(exponent * (xp.log(xp.where(x == 0, 1, x)) - xp.log(middle)))
        return height * xp.where(x == 0, (1 - xp.sign(exponent)) / 2, share)

    def _width(self, theta: Params) -> Array:
        return 1 / safe_divisor(theta["width"])

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        found = super()._candidates(frame, residual)
        return found | {"width": 1 / found["width"]}


class Sine(ReadyModel):
    """amplitude · sin(2π · frequency · x + phase). A guess stays below the Nyquist frequency."""

    _kind = "wave"
    _parameters: tuple[str, ...] = ("amplitude", "frequency", "phase")
    _linear = ("amplitude", "phase")
    _axes: ClassVar = {"frequency": Axis("inverse", "frequency")}
    _angle = ("phase", 2 * math.pi)

    def _curve(self, *given: Array) -> Array:
        x, amplitude, frequency, phase = given
        return amplitude * namespace(x).sin(2 * math.pi * frequency * x + phase)

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        angle = 2 * math.pi * theta["frequency"] * t[0]
        xp = namespace(angle)
        waves = [xp.sin(angle), xp.cos(angle)]
        if "rate" not in theta:
            return waves
        envelope = _decay(t[0], theta["rate"])
        return [envelope * wave for wave in waves]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        t = frame.t[0]
        xp, points = namespace(t), t.shape[-1]
        rates = np.array(_DAMPING_RATES if "rate" in self._axes else [0], t.dtype)
        steps = xp.diff(t, prepend=-1)
        spacing = xp.nanmedian(xp.where(steps > 0, steps, np.nan), -1, keepdims=True)
        # Gaps in x call for more frequencies than there are points.
        cycles = min(math.ceil(0.5 / spacing.min()), 4 * points) if on_host(t) else points
        if points > _MOST_POINTS_FOR_ALL_FREQUENCIES:
            frequency = _strongest_frequencies(t, residual, rates, 2 * cycles)
        else:
            count = max(_OVERSAMPLING * cycles, 2)
            shares = np.arange(1, count, dtype=t.dtype) / count
            frequency = 0.5 / spacing * np.tile(shares, (1, len(rates)))
            rates = np.repeat(rates, count - 1)
        found = {"frequency": frequency, "rate": rates[None]}
        return {name: found[name] for name in self._axes}

    def _scales(self, theta: Params) -> dict[str, Array]:
        rate = absolute(theta.get("rate", 0 * theta["frequency"]))
        found = {"frequency": 0.4 + rate / 4, "rate": 2 + rate}
        return {name: found[name] for name in theta}

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        xp = namespace(coefficients, frame)
        size = xp.hypot(*coefficients)
        turns = theta["frequency"] * frame.origin[0] / frame.span
        phase = xp.arctan2(*coefficients[::-1]) - 2 * math.pi * turns
        if "rate" in theta:
            size = size * _decay_at_zero(frame, theta["rate"])
        if "phase" in given:
            size = xp.where(xp.cos(phase - given["phase"]) < 0, -size, size)
        elif "amplitude" in given:
            phase = xp.where(given["amplitude"] < 0, phase + math.pi, phase)
        return {"amplitude": size, "phase": (phase + math.pi) % (2 * math.pi) - math.pi}

    def _half_turned(self, params: Params) -> dict[str, Array]:
        return {"amplitude": -params["amplitude"]}


class DampedSine(Sine):
    """A `Sine` times exp(−rate · x)."""

    _parameters = (*Sine._parameters, "rate")
    _axes: ClassVar = {**Sine._axes, "rate": Axis("inverse", "rate")}

    def _curve(self, *given: Array) -> Array:
        x, rate = given[0], given[-1]
        return super()._curve(*given[:-1]) * namespace(x).exp(-rate * x)


def _strongest_frequencies(t: Array, residual: Array, rates: Array, samples: int) -> Array:
    """For each rate, the frequency with most power, from the nearest points to an even grid."""
    xp, grid = namespace(t, residual), np.linspace(0, 1, samples + 1, dtype=t.dtype)
    between = (t[:, 1:] + t[:, :-1]) / 2
    nearest = xp.stack([xp.searchsorted(row, grid) for row in between])
    # A point stands for its own surroundings only, and not for a gap.
    is_near = absolute(xp.take_along_axis(t, nearest, -1) - grid[None]) <= 2 / samples
    even = xp.take_along_axis(residual, nearest + np.zeros((len(residual), 1), int), -1) * is_near
    length = 2 ** math.ceil(math.log2(_OVERSAMPLING * samples))
    rfft: Callable[..., Array] = np.fft.rfft if xp is np else jnp.fft.rfft
    spectra = (rfft(even * np.exp(-rate * grid)[None], length)[:, 1:-1] for rate in rates)
    bins = xp.stack([absolute(spectrum).argmax(-1) + 1 for spectrum in spectra], -1)
    return xp.multiply(bins.astype(t.dtype), samples / length)
