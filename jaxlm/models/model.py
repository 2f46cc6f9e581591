"""Models: the user's function, a ready shape, and sums, products and convolutions of such."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlm.inputs.functions import require_callable, returned_array
from jaxlm.inputs.model import signature_of
from jaxlm.models.guess.starts import guess_one
from jaxlm.models.parts import (
    OPERATIONS,
    Formula,
    Operator,
    Outline,
    Params,
    Part,
    Range,
    Shape,
    constant_vector,
)
from jaxlm.models.response import CausalResponse, Response, is_centred
from jaxlm.numerics import Array, HostArray, namespace
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import Proxy, unwrapped, with_proxies


def parameters_after_x(function: Callable[..., object]) -> list[inspect.Parameter]:
    signature = signature_of(function)
    return list(signature.parameters.values())[1:] if signature else []


def numeric_defaults(
    function: Callable[..., object], parameters: list[inspect.Parameter]
) -> dict[str, ArrayLike]:
    """The defaults that could be starts. What a `partial` has set is no parameter."""
    own = (p for p in parameters if p.name not in getattr(function, "keywords", ()))
    numeric = (p for p in own if isinstance(p.default, numbers.Number | np.ndarray | jax.Array))
    return {p.name: p.default for p in numeric if type(p.default) is not bool}


def defaults_of(function: Callable[..., object], name: str) -> dict[str, ArrayLike]:
    """For each parameter after x, its default, or 1. One whose default is no number is left out."""
    parameters = parameters_after_x(function)
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    defaults = numeric_defaults(function, named)
    names = [p.name for p in named if p.default is p.empty or p.name in defaults]
    if not names or any(p.kind is p.POSITIONAL_ONLY for p in parameters):
        raise ValueError(
            f"The signature of {name} does not name its parameters. Write it as f(x, a, b), or "
            "give jaxlm.fit a p0."
        )
    return dict.fromkeys(names, 1.0) | defaults


class Model(Part):
    """`function(x, a, b, ...)` as a model that combines with others.

    Args:
        function: Any function. Its parameters are those after `x`.
        prefix: With `"left"`, the parameter `a` is named `left_a`.
        guess: A function of `x` and one data set `y` that returns a dict of starts, without the
            prefix. Those that it leaves out are the defaults of `function`, or 1.

    Attributes:
        names: The parameters, in the order in which they may be passed by position.

    >>> root = Model(lambda x, gain: gain * np.sqrt(x), "root") + jaxlm.models.Constant()
    >>> print(root.names, root(np.array([4.0]), root_gain=3, offset=1))
    ('root_gain', 'offset') [7.]
    """

    def __init__(
        self,
        function: Callable[..., Any],
        prefix: str = "",
        guess: Callable[[PyTree, Array], Mapping[str, object]] | None = None,
    ) -> None:
        require_callable(function, "function")
        if guess is not None:
            require_callable(guess, "guess")
        self._function, self._guess = function, guess
        defaults = defaults_of(function, "function")
        name = getattr(function, "__name__", "")
        self._set_own_defaults(prefix, defaults, name if name.isidentifier() else "model")

    def __call__(self, *args: Any, **params: Any) -> Array:
        return self._evaluate(*self._x_and_params(args, params))

    def _x_and_params(self, args: tuple[object, ...], params: Params) -> tuple[PyTree, Params]:
        if len(args) == 1 and params.keys() == set(self.names):
            return args[0], params
        try:
            x, *values = self.__signature__.bind(*args, **params).args
        except TypeError as error:
            raise TypeError(f"{self!r} takes x and {list(self.names)}: {error}.") from None
        return x, dict(zip(self.names, values, strict=True))

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        value: Array = self._function(x, **self._unprefixed(params))
        return value

    def _term(self, x: PyTree, params: Params) -> Array:
        copy = jax.tree.map(lambda a: a.copy() if hasattr(a, "ndim") else a, x)
        return self._evaluate(copy, params)

    @property
    def _parts(self) -> dict[str, "Model"]:
        """The models in it that are not combinations, by their labels, from left to right."""
        return {self._label: self}

    @property
    def _part_curves(self) -> list["Model"]:
        """The `_parts` as they are seen, through any responses."""
        return [self]

    def components(self, *args: Any, **params: Any) -> dict[str, Array]:
        """The curve of each part at `x`, by its prefix or else by its kind, such as `"linear"`."""
        x, values = self._x_and_params(args, params)
        zeros = namespace(total := self._evaluate(x, values)).zeros_like(total)
        curves = zip(self._parts, self._part_curves, strict=True)
        return {label: curve._term(x, values) + zeros for label, curve in curves}

    def convolved(
        self,
        response: Any,
        prefix: str = "",
        *,
        causal: bool | None = None,
        step: float | None = None,
    ) -> "Model":
        """This model as an instrument sees it, with one more parameter: the response's `shift`.

        Args:
            response: Samples of the instrument's response, of any scale, as far apart as x.
            prefix: With `"irf"`, the shift is named `irf_shift`.
            causal: Whether the model begins at time zero, as a decay does. The response must then
                be measured at the points x. By default a model with a peak or a step is not causal,
                one with a decay or a wave is, and any other is unless the response is centred.
            step: The distance between the samples, if the model is not causal. With it, x may be
                any points.

        >>> decay = jaxlm.models.Exponential().convolved([0, 1, 1, 0, 0])
        >>> print(decay(np.arange(5.0), amplitude=16, rate=np.log(2), shift=0).round(9))
        [ 0.  8. 12.  6.  3.]
        """
        remedy = "Give the samples of a response whose sum is positive."
        samples = constant_vector(response, "response", remedy)
        if samples.sum() <= 0:
            raise ValueError(f"response sums to {samples.sum():g}. {remedy}")
        if self._predictors == 2:
            raise ValueError(
                f"{self!r} has two predictors. Convolve it within a function of yours."
            )
        if step is not None and (
            causal or not isinstance(step, numbers.Real) or not 0 < abs(step) < math.inf
        ):
            raise ValueError(
                f"step is {step!r}. Use the distance between the samples of response, or leave it "
                "out, as a causal model must."
            )
        if causal is None:
            kinds = {part._kind for part in self._parts.values() if isinstance(part, Shape)}
            is_line = step is not None or bool(kinds & {"peak", "resonance", "step"})
            causal = not is_line and (bool(kinds & {"decay", "wave"}) or not is_centred(samples))
        return Convolved(self, samples, prefix, bool(causal), step and float(step))

    def guess(self, x: PyTree, y: Any) -> dict[str, Any]:
        """A start for a fit to one data set, in which NaN is a missing point."""
        return guess_one(outline_of(self), x, y)

    def __add__(self, other: "Model") -> "Model":
        return Combination(self, "+", other)

    def __radd__(self, other: "Model | int") -> "Model":
        # `sum` begins with zero.
        is_zero = isinstance(other, int) and other == 0
        return self if is_zero else Combination(other, "+", self)

    def __sub__(self, other: "Model") -> "Model":
        return Combination(self, "-", other)

    def __rsub__(self, other: "Model") -> "Model":
        return Combination(other, "-", self)

    def __mul__(self, other: "Model") -> "Model":
        return Combination(self, "*", other)

    def __rmul__(self, other: "Model") -> "Model":
        return Combination(other, "*", self)

    def _arguments(self) -> tuple[object, ...]:
        """The arguments of the constructor, by which models are compared and pickled."""
        return self._function, self._prefix, self._guess

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._arguments()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._arguments() == self._arguments()

    def __hash__(self) -> int:
        return hash((type(self), self.names))

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        return f"Model({name}, {self._prefix!r})"


class ReadyModel(Shape, Model):
    """The base of the models in `peaks` and `curves`. `Shape` says what a new one defines."""

    def __init__(self, prefix: str = "") -> None:
        defaults = dict.fromkeys(self._parameters, 1.0)
        self._set_own_defaults(prefix, defaults, type(self).__name__.lower())

    def _arguments(self) -> tuple[object, ...]:
        return (self._prefix,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({repr(self._prefix) if self._prefix else ''})"


class Combination(Model):
    def __init__(self, left: object, operator: Operator, right: object) -> None:
        left, right = _checked_operand(left), _checked_operand(right)
        if twice := [name for name in left.names if name in right.names]:
            raise ValueError(
                f"Both {left!r} and {right!r} have a parameter {twice[0]!r}. Give one of them a "
                "prefix, as in Gaussian('left')."
            )
        if {left._predictors, right._predictors} == {1, 2}:
            raise ValueError(
                f"{left!r} and {right!r} take another number of predictors. Write the part for "
                "x = (X, Y) as a function, and use jaxlm.models.Model(function, prefix)."
            )
        self._predictors = max(left._predictors, right._predictors)
        self.left, self.operator, self.right = left, operator, right
        self._set_parameters(left._placeholders | right._placeholders)

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        return OPERATIONS[self.operator](self.left._term(x, params), self.right._term(x, params))

    _term = _evaluate

    @property
    def _parts(self) -> dict[str, Model]:
        parts = dict(self.left._parts)
        for label, part in self.right._parts.items():
            while label in parts:
                label += "_"
            parts[label] = part
        return parts

    @property
    def _part_curves(self) -> list[Model]:
        return self.left._part_curves + self.right._part_curves

    def _arguments(self) -> tuple[object, ...]:
        return self.left, self.operator, self.right

    def __repr__(self) -> str:
        def shown(side: Model, binds: bool) -> str:
            is_sum = isinstance(side, Combination) and side.operator != "*"
            return f"({side!r})" if is_sum and binds else repr(side)

        left = shown(self.left, binds=self.operator == "*")
        return f"{left} {self.operator} {shown(self.right, binds=self.operator != '+')}"


class Convolved(Model):
    """What `Model.convolved` returns, from arguments that it has checked."""

    _predictors = 1

    def __init__(
        self,
        inner: Model,
        samples: HostArray | tuple[float, ...],
        prefix: str,
        causal: bool,
        step: float | None,
    ) -> None:
        self.inner, self._settings = inner, (tuple(map(float, samples)), prefix, causal, step)
        self.response = (CausalResponse if causal else Response)(np.asarray(samples), prefix, step)
        if self.response.names[0] in inner.names:
            raise ValueError(
                f"{inner!r} has a parameter {self.response.names[0]!r} already. Give the response "
                "a prefix, as in convolved(response, 'irf')."
            )
        self._set_parameters(inner._placeholders | self.response._placeholders)

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        has_proxies = any(isinstance(leaf, Proxy) for leaf in jax.tree.leaves((x, dict(params))))
        params = unwrapped(dict(params))

        def curve(places: Array) -> Array:
            term = partial(with_proxies, self.inner._term) if has_proxies else self.inner._term
            values = returned_array(term(places, params), "model")
            return values + namespace(places, values).zeros_like(places)

        x, shift = self.response._as_arrays(x, params)
        if x.ndim == 0:
            return self.response.seen(curve, x[None], shift)[0]
        return self.response.seen(curve, x, shift)

    _term = _evaluate

    @property
    def _parts(self) -> dict[str, Model]:
        return self.inner._parts

    @property
    def _part_curves(self) -> list[Model]:
        return [Convolved(curve, *self._settings) for curve in self.inner._part_curves]

    def _arguments(self) -> tuple[object, ...]:
        return self.inner, *self._settings

    def __repr__(self) -> str:
        samples, prefix, *_ = self._settings
        inner = f"({self.inner!r})" if isinstance(self.inner, Combination) else repr(self.inner)
        return f"{inner}.convolved(<{len(samples)} samples>{f', {prefix!r}' if prefix else ''})"


def _checked_operand(operand: object) -> Model:
    if isinstance(operand, Model):
        return operand
    remedy = "Model(function, prefix)" if callable(operand) else "Constant(), fixed in p0"
    raise TypeError(
        f"A model combines only with models, not with a {type(operand).__name__}. Use "
        f"jaxlm.models.{remedy}."
    )


def outline_of(model: Model) -> Outline:
    labels, parts = iter(model._parts), dict[str, Part](model._parts)

    def formula_of(model: Model) -> Formula:
        if isinstance(model, Combination):
            return formula_of(model.left), model.operator, formula_of(model.right)
        if not isinstance(model, Convolved):
            return next(labels)
        inner, response = formula_of(model.inner), model.response
        parts[response._label] = response
        return (inner, "*", response._label) if response._axes else inner

    formula = formula_of(model)
    return Outline(
        formula=formula,
        parts=parts,
        shapes={label: part for label, part in parts.items() if isinstance(part, Shape)},
        names=model.names,
        predictors=model._predictors,
        description=repr(model),
    )


def parts_of(model: object) -> dict[str, Model]:
    """A plain function has none."""
    return model._parts if isinstance(model, Model) else {}


def is_ready_made(model: object) -> bool:
    """Whether it holds none of the user's code, in a function or in a class."""
    parts = parts_of(model).values()
    return bool(parts) and all(
        isinstance(part, Shape) and type(part).__module__.startswith("jaxlm.") for part in parts
    )


def names_with_range(model: object, wanted: Range) -> list[str]:
    shapes = (part for part in parts_of(model).values() if isinstance(part, Shape))
    return [s._prefixed(name) for s in shapes for name, own in s._ranges.items() if own is wanted]
