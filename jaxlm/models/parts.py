"""The parts of a model, and the outline of how they combine: all that a guess knows of a model.

A ready part is a `Shape`. Beside its curve it defines the form in which a guess searches for it,
Σ cₗ columnₗ(t; θ). The coefficients c are solved for. The coordinate t runs from 0 to 1 over the
data, so neither t nor θ has units. Each array of the search has one row, or one for each fit.
"""

import enum
import importlib
import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sized
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlm.inputs.arrays import as_array, is_concrete
from jaxlm.numerics import (
    Array,
    ArrayLibrary,
    HostArray,
    absolute,
    largest_float,
    namespace,
    on_host,
    tiny,
)
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import unwrapped

Params = Mapping[str, Array]
Operator = Literal["+", "-", "*"]
AxisKind = Literal["position", "length", "inverse", "number"]
ShapeKind = Literal["polynomial", "decay", "step", "wave", "peak", "resonance", "spot", "response"]

OPERATIONS: Mapping[Operator, Callable[[Array | float, Array | float], Array]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
}
# Each size of candidate is this multiple of the size before it.
_WIDTH_RATIO = 1.6
# Neighbouring candidates of one size lie this share of their half width apart.
_CANDIDATE_SPACING = 0.7
# In the search, nothing decays further: subnormal numbers would slow its products down.
_LEAST_EXPONENT = -30
# For each kind of axis but a position, the power of the unit of x in its parameter.
POWER_OF_X: Mapping[AxisKind, int] = {"length": 1, "inverse": -1, "number": 0}


class Part:
    """A function of x with named parameters. Its `names` are its own names behind a prefix."""

    names: tuple[str, ...]
    _predictors = 0  # how many x must hold; zero if x may be anything
    _placeholders: dict[str, ArrayLike]  # a value for each parameter, until it is guessed
    _guess: Callable[[PyTree, Array], Mapping[str, object]] | None = None  # the user's

    def _set_own_defaults(self, prefix: str, defaults: Mapping[str, ArrayLike], kind: str) -> None:
        if not isinstance(prefix, str) or (prefix and not prefix.isidentifier()):
            raise ValueError(f"prefix is {prefix!r}. Use a word that could name a variable.")
        self._prefix, self._label = prefix, prefix.removesuffix("_") or kind
        self._own_names = tuple(defaults)
        self._set_parameters({self._prefixed(own): value for own, value in defaults.items()})

    def _set_parameters(self, placeholders: dict[str, ArrayLike]) -> None:
        self.names, self._placeholders = tuple(placeholders), placeholders
        first = "x_" if "x" in self.names else "x"
        x = inspect.Parameter(first, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        self.__signature__ = inspect.Signature([x, *(x.replace(name=name) for name in self.names)])

    def _prefixed(self, name: str) -> str:
        return f"{self._prefix.removesuffix('_')}_{name}" if self._prefix else name

    def _unprefixed(self, params: Params) -> dict[str, Array]:
        return {own: params[name] for own, name in zip(self._own_names, self.names, strict=True)}

    def _term(self, x: PyTree, params: Params) -> Array:
        """The part's value in a combination, where it must leave x unchanged for the others."""
        raise NotImplementedError


class Frame(NamedTuple):
    """The points of the search: x, or its logarithm, is origin + span · t."""

    t: tuple[Array, ...]  # for each predictor, along the last axis; the first predictor ascends
    origin: tuple[Array, ...]  # for each predictor
    span: Array  # one for all predictors


class Axis(NamedTuple):
    """One entry of θ. The `parameter` that it stands for, if any, is `factor` times its value."""

    kind: AxisKind
    parameter: str | None = None
    factor: float = 1.0
    predictor: int = 0
    limits: tuple[float, float] = (-math.inf, math.inf)
    trials: tuple[float, ...] = ()  # a peak's candidates, for a half width of 1


class Range(enum.Enum):
    """What a fit knows of a parameter's values."""

    EVEN = enum.auto()  # its sign has no effect, and is reported as positive
    NOT_NEGATIVE = enum.auto()  # it is bounded at zero
    FRACTION = enum.auto()  # it lies between 0 and 1, unless the user gives other bounds


class Shape(Part):
    """What a ready model defines. All names of parameters here are without the prefix."""

    # It tells the search when to place the shape, and which moves to try.
    _kind: ClassVar[ShapeKind]
    _parameters: tuple[str, ...]
    _curve: Callable[..., Array]  # of the predictors, and then the parameters
    _linear: tuple[str, ...]  # the parameters that the coefficients stand for
    _axes: ClassVar[Mapping[str, Axis]] = {}  # the entries of θ; like parts are sorted by the first
    _derived_names: tuple[str, ...] = ()  # what `_derived` adds to a report
    _ranges: ClassVar[Mapping[str, Range]] = {}
    _angle: ClassVar[tuple[str, float] | None] = None  # the name and the period of any angle
    _is_logarithmic: ClassVar[bool] = False  # whether the search is over the logarithm of x
    _predictors = 1

    def _derived(self, params: Params) -> dict[str, Array]:
        return {}

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        """By default the curve itself, in the units of t. That suits a shape of one coefficient."""
        one = np.ones((), t[0].dtype)
        params = self._parameters_at(Frame(t, (0 * one,), one), theta, [one], {})
        return [floored(self._curve_at(t[0], params))]

    def _columns_in(self, frame: Frame, theta: Params) -> list[Array]:
        """What the search calls. A shape that has places of its own in x needs the whole frame."""
        return self._columns(frame.t, theta)

    def _filtered(self, columns: list[Array], theta: Params) -> list[Array]:
        """What a response makes of another part's columns. `theta` is empty until it is placed."""
        raise NotImplementedError

    def _check_points(self, x: Array) -> None:
        """Raise an error if the points along the last axis do not suit the shape."""

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        """Values of θ along the last axis. `residual` is what the other parts leave, weighted."""
        raise NotImplementedError

    def _scales(self, theta: Params) -> dict[str, Array]:
        """For each entry of θ, a change that alters the curve by about its own size."""
        raise NotImplementedError

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        """The parameters that no axis stands for. Values for those that are `given` are ignored."""
        return dict(zip(self._linear, coefficients, strict=True))

    def _parameters_at(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        """All the parameters. If two axes stand for one, the first gives its value."""
        return self._other_parameters(frame, theta, coefficients, given) | {
            axis.parameter: self._to_parameter(frame, axis, theta[name])
            for name, axis in reversed(list(self._axes.items()))
            if axis.parameter
        }

    def _half_turned(self, params: Params) -> dict[str, Array]:
        """The changes to other parameters that undo a move of the `_angle` by half its period."""
        raise NotImplementedError

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        with np.errstate(under="ignore"):
            return self._curve(*self._as_arrays(x, params))

    _term = _evaluate

    def _as_arrays(self, x: PyTree, params: Params) -> list[Array]:
        """The predictors and then the parameters, of one kind and dtype."""
        x, own = unwrapped((x, [params[name] for name in self.names]))
        is_scalar = not isinstance(x, Sized) or getattr(x, "ndim", 1) == 0
        if isinstance(x, Mapping) or (self._predictors == 2 and (is_scalar or len(x) != 2)):
            wanted = "one array" if self._predictors < 2 else "two arrays, as in x=(X, Y)"
            raise ValueError(f"{self!r} needs x to be {wanted}.")
        predictors = [x] if self._predictors < 2 else list(x)
        arrays = [a if type(a) in (int, float) else as_array(a, "x") for a in (*predictors, *own)]
        xp = namespace(arrays)
        dtype = xp.result_type(*arrays, 1.0)
        return [xp.asarray(array, dtype) for array in arrays]

    def _curve_at(self, x: Array, params: Params) -> Array:
        """NumPy's arrays give one of NumPy's, even if the curve is written with `jax.numpy`."""
        arrays = x, *(params[name] for name in self._own_names)
        if namespace(arrays) is not np:
            return self._curve(*map(jnp.asarray, arrays))
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return np.asarray(self._curve(*arrays))

    def _to_parameter(self, frame: Frame, axis: Axis, value: Array) -> Array:
        if axis.kind != "position":
            return axis.factor * value * frame.span ** POWER_OF_X[axis.kind]
        place = frame.origin[axis.predictor] + frame.span * value
        return namespace(place).exp(place) if self._is_logarithmic else place

    def _to_theta(self, frame: Frame, axis: Axis, value: Array) -> Array:
        if axis.kind != "position":
            return value / axis.factor / frame.span ** POWER_OF_X[axis.kind]
        xp = namespace(value)
        place = xp.log(xp.maximum(value, 0)) if self._is_logarithmic else value
        return (place - frame.origin[axis.predictor]) / frame.span


# The label of a part, or an operation on two formulas.
Formula: TypeAlias = "str | tuple[Formula, Operator, Formula]"


class Outline(NamedTuple):
    """A whole model, as a formula over the labels of its parts."""

    formula: Formula
    parts: Mapping[str, Part]
    shapes: Mapping[str, Shape]  # the parts that are ready-made
    names: tuple[str, ...]
    predictors: int
    description: str  # for messages


def labels_in(formula: Formula) -> list[str]:
    return [formula] if isinstance(formula, str) else labels_in(formula[0]) + labels_in(formula[2])


def evaluate(formula: Formula, value_of: Callable[[str], Array | float]) -> Array | float:
    if isinstance(formula, str):
        return value_of(formula)
    left, symbol, right = formula
    return OPERATIONS[symbol](evaluate(left, value_of), evaluate(right, value_of))


def constant_vector(value: object, name: str, remedy: str) -> HostArray:
    """A copy of an argument that becomes a part of a model."""
    array = as_array(value, name)
    if not is_concrete(array):
        raise TypeError(f"{name} is traced. Make the model outside of jit, vmap and grad.")
    if array.ndim != 1 or not array.size or np.iscomplexobj(array) or not np.isfinite(array).all():
        raise ValueError(f"{name} is no vector of finite real numbers. {remedy}")
    return np.array(array, float)


def safe_width(width: Array) -> Array:
    """|width|, but no less than a number whose reciprocal can be squared."""
    least = 4 * math.sqrt(tiny(width))
    return namespace(width).where(absolute(width) < least, least, absolute(width))


def in_widths(distance: Array, width: Array, farthest: float | None = None) -> Array:
    """distance / |width|, held at `farthest` on either side, where no slope is left.

    By default that is where a fourth power, as in the slope of 1 / (1 + u²), nears overflow.
    """
    farthest = farthest or largest_float(distance) ** 0.25 / 4
    u = distance * (1 / safe_width(width))
    return namespace(u).where(absolute(u) > farthest, farthest, u)


def in_signed_widths(distance: Array, width: Array, farthest: float | None = None) -> Array:
    """Like `in_widths`, for a curve whose two tails differ."""
    u = in_widths(distance, width, farthest)
    return namespace(u).where((distance < 0) & (u > 0), -u, u)


def special(like: Array) -> ArrayLibrary:
    """The special functions for this kind of array. They are slow to import, and rarely needed."""
    return importlib.import_module("scipy.special" if on_host(like) else "jax.scipy.special")


def floored(column: Array) -> Array:
    """For the columns of the search: zero in place of what is nearly so, or undefined."""
    return namespace(column).where(absolute(column) > math.exp(_LEAST_EXPONENT), column, 0)


def floored_exp(exponent: Array) -> Array:
    """For the columns of the search: the exponential, kept away from underflow."""
    xp = namespace(exponent)
    return xp.exp(xp.maximum(exponent, _LEAST_EXPONENT))


def windows(t: Array) -> tuple[Array, Array]:
    """The centres and half widths of windows of all sizes, as dense as the points are."""
    count, reach = t.shape[-1], 1.0
    centres: list[HostArray] = []
    reaches: list[HostArray] = []
    while not centres or reach < 0.7 * count:
        intervals = math.ceil((count - 1) / max(_CANDIDATE_SPACING * reach, 1))
        centres.append(np.linspace(0, count - 1, intervals + 1).round().astype(int))
        reaches.append(np.full(intervals + 1, reach))
        reach *= _WIDTH_RATIO
    centre, half = np.concatenate(centres), np.concatenate(reaches)
    margin = np.ceil(half).astype(int)
    low, high = np.maximum(centre - margin, 0), np.minimum(centre + margin, count - 1)
    spacing = (t[:, high] - t[:, low]) / np.maximum(high - low, 1).astype(t.dtype)[None]
    return t[:, centre], namespace(t).maximum(spacing * half.astype(t.dtype)[None], 1e-6)
