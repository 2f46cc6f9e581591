"""What a ready model defines: its curve, and the form in which a guess searches for it.

In the search a curve is Σ cₗ columnₗ(t; θ). The coefficients c are solved for. The coordinate t
runs from 0 to 1 over the data, so neither it nor θ has units.
"""

import math
from collections.abc import Mapping, Sized
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from jaxlm.inputs.arrays import as_array
from jaxlm.models.model import Model, Params
from jaxlm.numerics import Array, HostArray, absolute, namespace, tiny
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import unwrapped

# By name. Each array has one row, or one for each fit.
Theta = Mapping[str, Array]

# In the search, nothing decays further: subnormal numbers would slow its products down.
_DEEPEST = 30
# The share by which the widths of candidates grow, and that of a width between their centres.
_WIDTH_RATIO, _STRIDE = 1.6, 0.7


class Frame(NamedTuple):
    """The points of the search: x = origin + span · t, or the logarithm of x is.

    Attributes:
        t: For each predictor, the points along the last axis. The first predictor ascends.
        origin: One for each predictor.
        span: One for all.
    """

    t: tuple[Array, ...]
    origin: tuple[Array, ...]
    span: Array


class Axis(NamedTuple):
    """One entry of θ. The `parameter` that it stands for, if any, is `factor` times its value."""

    kind: Literal["position", "length", "inverse", "number"]
    parameter: str | None = None
    factor: float = 1.0
    predictor: int = 0
    limits: tuple[float, float] = (-math.inf, math.inf)


class Shape(Model):
    """A ready model.

    Attributes:
        _parameters: Their names, without the prefix.
        _linear: Those that the coefficients stand for.
        _axes: The entries of θ. Like parts are put in the order of the first.
        _derived_names: Those of the quantities that a report adds.
        _even: The parameters whose sign has no effect.
        _not_negative: Those with a bound of zero.
        _shares: Those that lie between 0 and 1, unless the user bounds them otherwise.
        _angle: Any parameter that is one, and its period.
        _is_logarithmic: Whether the search is over the logarithm of x.
        _turn: Parts are searched for in this order, the smoothest first.
    """

    _parameters: tuple[str, ...]
    _linear: tuple[str, ...]
    _axes: ClassVar[Mapping[str, Axis]] = {}
    _derived_names: ClassVar[tuple[str, ...]] = ()
    _even: ClassVar[tuple[str, ...]] = ()
    _not_negative: ClassVar[tuple[str, ...]] = ()
    _shares: ClassVar[tuple[str, ...]] = ()
    _angle: ClassVar[tuple[str, float] | None] = None
    _is_logarithmic: ClassVar[bool] = False
    _predictors = 1
    _turn: ClassVar[int] = 0

    def __init__(self, prefix: str = "") -> None:
        self._name(prefix, self._parameters, type(self).__name__.lower())

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        x, own = unwrapped((x, [params[name] for name in self.names]))
        is_single = not isinstance(x, Sized) or getattr(x, "ndim", 1) == 0
        if isinstance(x, Mapping) or (self._predictors == 2 and (is_single or len(x) != 2)):
            wanted = "one array" if self._predictors < 2 else "two arrays, as in x=(X, Y)"
            raise ValueError(f"{self!r} needs x to be {wanted}.")
        given = [x] if self._predictors < 2 else list(x)
        arrays = [a if type(a) in (int, float) else as_array(a, "x") for a in (*given, *own)]
        xp = namespace(arrays)
        dtype = xp.result_type(*arrays, 1.0)
        with np.errstate(under="ignore"):
            return self._curve(*(xp.asarray(array, dtype) for array in arrays))

    def _term(self, x: PyTree, params: Params) -> Array:
        return self._evaluate(x, params)

    def _curve(self, *predictors_and_parameters: Array) -> Array:
        raise NotImplementedError

    def _derived(self, params: Params) -> dict[str, Array]:
        """What a report adds, from the parameters without their prefix."""
        return {}

    def _columns(self, t: tuple[Array, ...], theta: Theta) -> list[Array]:
        raise NotImplementedError

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        """Values of θ along the last axis. `residual` is what the other parts leave, weighted."""
        raise NotImplementedError

    def _units(self, theta: Theta) -> dict[str, Array]:
        """For each entry of θ, a change that alters the curve by about its own size."""
        raise NotImplementedError

    def _values(
        self, frame: Frame, theta: Theta, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        """The parameters that no axis stands for. Those that are `given` need not be right."""
        return dict(zip(self._linear, coefficients, strict=True))

    def _half_turned(self, params: Params) -> dict[str, Array]:
        """The others that change, if the `_angle` moves by half its period and the curve stays."""
        raise NotImplementedError

    def _to_parameter(self, frame: Frame, axis: Axis, value: Array) -> Array:
        if axis.kind != "position":
            return axis.factor * value * frame.span ** _POWERS[axis.kind]
        place = frame.origin[axis.predictor] + frame.span * value
        return namespace(place).exp(place) if self._is_logarithmic else place

    def _to_search(self, frame: Frame, axis: Axis, value: Array) -> Array:
        if axis.kind != "position":
            return value / axis.factor / frame.span ** _POWERS[axis.kind]
        xp = namespace(value)
        place = xp.log(xp.maximum(value, 0)) if self._is_logarithmic else value
        return (place - frame.origin[axis.predictor]) / frame.span

    def _arguments(self) -> tuple[Any, ...]:
        return (self._prefix,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({repr(self._prefix) if self._prefix else ''})"


_POWERS = {"length": 1, "inverse": -1, "number": 0}


def positive(width: Array) -> Array:
    """Its size, but no less than a number whose reciprocal can be squared."""
    least = 4 * math.sqrt(tiny(width))
    return namespace(width).where(absolute(width) < least, least, absolute(width))


def in_widths(distance: Array, width: Array, farthest: float) -> Array:
    """A peak has no slope left beyond so many widths, where a square might overflow."""
    u = distance * (1 / positive(width))
    return namespace(u).where(absolute(u) > farthest, farthest, u)


def sigmoid(u: Array) -> Array:
    """1 / (1 + e⁻ᵘ), with the value and the slope accurate in both tails."""
    xp = namespace(u)
    small = xp.exp(xp.where(u > 0, -u, u))
    share = small / (1 + small)
    return xp.where(u > 0, 1 - share, share)


def decayed(exponent: Array) -> Array:
    """For the search: e to this power, but not too near to zero."""
    xp = namespace(exponent)
    return xp.exp(xp.maximum(exponent, -_DEEPEST))


def windows(t: Array) -> tuple[Array, Array]:
    """The centres and half widths of windows of all sizes, as dense as the points are."""
    count, reach = t.shape[-1], 1.0
    centres: list[HostArray] = []
    reaches: list[HostArray] = []
    while not centres or reach < 0.7 * count:
        places = np.linspace(0, count - 1, math.ceil((count - 1) / max(_STRIDE * reach, 1)) + 1)
        centres.append(places.round().astype(int))
        reaches.append(np.full(len(places), reach))
        reach *= _WIDTH_RATIO
    centre, half = np.concatenate(centres), np.concatenate(reaches)
    low, high = (
        np.clip(centre + side * np.ceil(half).astype(int), 0, count - 1) for side in (-1, 1)
    )
    spacing = (t[:, high] - t[:, low]) / np.maximum(high - low, 1).astype(t.dtype)[None]
    return t[:, centre], namespace(t).maximum(spacing * half.astype(t.dtype)[None], 1e-6)


def names_of(model: object, which: Literal["_even", "_not_negative", "_shares"]) -> list[str]:
    """Those parameters of the ready parts of any model."""
    parts = model._parts.values() if isinstance(model, Model) else ()
    return [part._full(name) for part in parts for name in getattr(part, which, ())]


def is_ready_made(model: object) -> bool:
    return isinstance(model, Model) and all(isinstance(p, Shape) for p in model._parts.values())
