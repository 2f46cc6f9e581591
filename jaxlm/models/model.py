"""A function with named parameters, and sums and products of such."""

import inspect
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import Any, Literal, cast

import jax
import numpy as np

from jaxlm.inputs.functions import require_callable
from jaxlm.numerics import Array, namespace
from jaxlm.pytrees import PyTree

Params = Mapping[str, Array]
Operator = Literal["+", "-", "*"]

_OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_Parameter = inspect.Parameter


def defaults_of(function: Callable[..., Any], name: str) -> dict[str, Any]:
    """For each parameter after x, its default, or 1. One whose default is no number is left out."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    named = (_Parameter.POSITIONAL_OR_KEYWORD, _Parameter.KEYWORD_ONLY)
    given = {p.name: p.default for p in parameters[1:] if p.kind in named}
    # What a `partial` has set is no parameter.
    given = {k: v for k, v in given.items() if k not in getattr(function, "keywords", ())}
    starts = {k: 1.0 if v is _Parameter.empty else v for k, v in given.items() if is_start(v)}
    if not starts or any(p.kind is _Parameter.POSITIONAL_ONLY for p in parameters[1:]):
        raise ValueError(
            f"The signature of {name} does not name its parameters. Write it as f(x, a, b), or "
            "give jaxlm.fit a p0."
        )
    return starts


def is_start(default: object) -> bool:
    is_number = isinstance(default, numbers.Number) and not isinstance(default, bool)
    return default is _Parameter.empty or is_number or isinstance(default, np.ndarray | jax.Array)


class Model:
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

    # How many predictors x must hold; zero if it may be anything.
    _predictors = 0

    def __init__(
        self,
        function: Callable[..., Any],
        prefix: str = "",
        guess: Callable[[PyTree, Array], Mapping[str, Any]] | None = None,
    ) -> None:
        require_callable(function, "function")
        if guess is not None:
            require_callable(guess, "guess")
        self._function, self._guess = function, guess
        self._defaults = defaults_of(function, "function")
        name = getattr(function, "__name__", "")
        self._name(prefix, tuple(self._defaults), name if name.isidentifier() else "model")

    def _name(self, prefix: str, own: tuple[str, ...], kind: str) -> None:
        if not isinstance(prefix, str) or (prefix and not prefix.isidentifier()):
            raise ValueError(f"prefix is {prefix!r}. Use a word that could name a variable.")
        self._prefix, self._label = prefix, prefix.removesuffix("_") or kind
        self._own = own
        self._take(tuple(map(self._full, own)))

    def _take(self, names: tuple[str, ...]) -> None:
        self.names = names
        first = _Parameter("x_" if "x" in names else "x", _Parameter.POSITIONAL_OR_KEYWORD)
        self.__signature__ = inspect.Signature([first, *(first.replace(name=n) for n in names)])

    def _full(self, name: str) -> str:
        return f"{self._prefix.removesuffix('_')}_{name}" if self._prefix else name

    def __call__(self, *args: Any, **params: Any) -> Array:
        return self._evaluate(*self._bound(args, params))

    def _bound(self, args: tuple[Any, ...], params: Params) -> tuple[PyTree, Params]:
        if len(args) == 1 and params.keys() == set(self.names):
            return args[0], params
        try:
            x, *values = self.__signature__.bind(*args, **params).args
        except TypeError as error:
            raise TypeError(f"{self!r} takes x and {list(self.names)}: {error}.") from None
        return x, dict(zip(self.names, values, strict=True))

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        return cast(Array, self._function(x, **self._unprefixed(params)))

    def _term(self, x: PyTree, params: Params) -> Array:
        """Its value in a combination. The other parts must not see what it does to x in place."""
        return self._evaluate(
            jax.tree.map(lambda a: a.copy() if hasattr(a, "ndim") else a, x), params
        )

    def _unprefixed(self, params: Params) -> dict[str, Array]:
        return {own: params[name] for own, name in zip(self._own, self.names, strict=True)}

    @property
    def _placeholders(self) -> dict[str, Any]:
        """A value for each parameter, until it is guessed."""
        own = ((part, getattr(part, "_defaults", {})) for part in self._parts.values())
        return {p._full(k): defaults.get(k, 1.0) for p, defaults in own for k in p._own}

    @property
    def _parts(self) -> dict[str, "Model"]:
        """The models that are not combinations, by their labels."""
        return {self._label: self}

    def components(self, *args: Any, **params: Any) -> dict[str, Array]:
        """The curve of each part at `x`, by its prefix or else by its kind, such as `"linear"`."""
        x, values = self._bound(args, params)
        whole = namespace(total := self._evaluate(x, values)).zeros_like(total)
        return {label: part._term(x, values) + whole for label, part in self._parts.items()}

    def guess(self, x: PyTree, y: Any) -> dict[str, Any]:
        """A start for a fit to one data set, in which NaN is a missing point."""
        # The guess is made of all kinds of models, which are built on this one.
        from jaxlm.models.guess.starts import guess_one

        return guess_one(self, x, y)

    def __add__(self, other: "Model") -> "Model":
        return Combination(self, "+", other)

    def __radd__(self, other: "Model | int") -> "Model":
        # `sum` begins with zero.
        is_zero = isinstance(other, int) and other == 0
        return self if is_zero else Combination(cast(Model, other), "+", self)

    def __sub__(self, other: "Model") -> "Model":
        return Combination(self, "-", other)

    def __rsub__(self, other: "Model") -> "Model":
        return Combination(other, "-", self)

    def __mul__(self, other: "Model") -> "Model":
        return Combination(self, "*", other)

    def __rmul__(self, other: "Model") -> "Model":
        return Combination(other, "*", self)

    def _arguments(self) -> tuple[Any, ...]:
        """Those that make it again."""
        return self._function, self._prefix, self._guess

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and other._arguments() == self._arguments()

    def __hash__(self) -> int:
        return hash((type(self), self.names))

    def __repr__(self) -> str:
        name = getattr(self._function, "__name__", "function")
        return f"Model({name}, {self._prefix!r})"


class Combination(Model):
    def __init__(self, left: Model, operator: Operator, right: Model) -> None:
        for side in (left, right):
            if not isinstance(side, Model):
                remedy = "Model(function, prefix)" if callable(side) else "Constant(), fixed in p0"
                raise TypeError(
                    f"A model combines only with models, not with a {type(side).__name__}. Use "
                    f"jaxlm.models.{remedy}."
                )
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
        self._take(left.names + right.names)

    def _evaluate(self, x: PyTree, params: Params) -> Array:
        return self.combined(self.left._term(x, params), self.right._term(x, params))

    _term = _evaluate

    def combined(self, left: Array | float, right: Array | float) -> Array:
        return cast(Array, _OPERATIONS[self.operator](left, right))

    @property
    def _parts(self) -> dict[str, Model]:
        parts = dict(self.left._parts)
        for label, part in self.right._parts.items():
            while label in parts:
                label += "_"
            parts[label] = part
        return parts

    def _arguments(self) -> tuple[Any, ...]:
        return self.left, self.operator, self.right

    def __repr__(self) -> str:
        def shown(side: Model, binds: bool) -> str:
            is_sum = isinstance(side, Combination) and side.operator != "*"
            return f"({side!r})" if is_sum and binds else repr(side)

        left, right = (
            shown(self.left, self.operator == "*"),
            shown(self.right, self.operator != "+"),
        )
        return f"{left} {self.operator} {right}"
