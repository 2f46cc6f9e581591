"""Parameters that are functions of the others.

The solver holds each tied parameter fixed at a stand-in value, which the model never sees.
Afterwards the stand-in gives way to the function's value, and its rows of the covariance C to those
of G C Gᵀ, where G is the function's Jacobian.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.inputs.arrays import Precision, as_array, is_concrete
from jaxlm.inputs.bounds import is_pair, per_coordinate
from jaxlm.inputs.constraints import Constraint, Equality, Inequality
from jaxlm.inputs.fit import FitProblem, as_flat_batch
from jaxlm.inputs.functions import count_rows, objective_of, require_callable, returned_array
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.model import positional_names, signature_of
from jaxlm.inputs.problem import Settings
from jaxlm.inputs.untraced import traced_or_plain
from jaxlm.manifolds.point import Point
from jaxlm.models.model import parameters_after_x
from jaxlm.numerics import (
    Array,
    HostArray,
    absolute,
    along_last_axis,
    as_real,
    dot,
    namespace,
    where,
)
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.proxy import unwrapped
from jaxlm.uncertainty.derived import measure_each_fit, propagated_errors

Tied = Mapping[str, Callable[[Mapping[str, Any]], Any]]

_STAND_IN = 1.0  # any finite value would do


def coordinates_of(names: Iterable[str], layout: Layout, argument: str) -> HostArray:
    """Flags for the coordinates of the named parameters. Errors name the user's `argument`."""
    flags = per_coordinate(dict.fromkeys(names, True), False, argument, layout, None)
    return np.asarray(flags, bool)


class _LazyParameters(Mapping[str, Array]):
    """The parameters as a tie sees them. A tied one is computed when it is first read."""

    def __init__(self, ties: "Ties", free: Mapping[str, Array]) -> None:
        self._ties, self._names = ties, list({**free, **ties.functions})
        self._known = {k: v for k, v in free.items() if k not in ties.functions}
        self._waiting: list[str] = []

    def __getitem__(self, name: str) -> Array:
        if name in self._waiting:
            cycle = " → ".join([*self._waiting[self._waiting.index(name) :], name])
            raise ValueError(f"tied has a cycle: {cycle}. Leave one of these free.")
        if name not in self._names:
            raise ValueError(
                f"tied[{self._waiting[-1]!r}] reads {name!r}, which is no parameter. Use "
                f"{self._names}."
            )
        if name not in self._known:
            self._waiting.append(name)
            self._known[name] = self._ties.functions[name](self)
            self._waiting.pop()
        return absolute(self._known[name]) if name in self._ties.even else self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Ties:
    """The user's ties. They see an `even` parameter without its sign, as the result shows it."""

    def __init__(self, tied: Tied, model: Callable[..., object], even: Sequence[str]) -> None:
        if not isinstance(tied, Mapping):
            raise TypeError(f"tied is a {type(tied).__name__}. Use a dict from names to functions.")
        parameters = parameters_after_x(model)
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        for name, function in tied.items():
            if name not in names and not any(p.kind is p.VAR_KEYWORD for p in parameters):
                raise ValueError(f"tied names {name!r}, which is no parameter. Use {names}.")
            require_callable(function, f"tied[{name!r}]")
        self.functions, self.even = dict(tied), even
        self.positional = positional_names(signature_of(model))

    def resolved(self, params: Mapping[str, Array]) -> dict[str, Array]:
        """The parameters, with the value that its tie gives to each tied one."""
        every = _LazyParameters(self, params)
        return dict(params) | {name: every[name] for name in self.functions}

    def by_name(self, params: PyTree) -> dict[str, Array]:
        if not isinstance(params, Mapping):
            params = dict(zip(self.positional, params, strict=False))
        return self.resolved(params)

    def around(self, model: Callable[..., object]) -> Callable[..., object]:
        def tied_model(x: PyTree, /, *args: Array, **named: Array) -> object:
            params = self.by_name(args or named)
            return model(x, *params.values()) if args else model(x, **params)

        vars(tied_model)["__signature__"] = signature_of(model)
        return tied_model

    def with_stand_ins(self, p0: Any, settings: Settings) -> tuple[Any, Settings]:
        """The start and the settings with a place for each tied parameter, which p0 may omit."""
        named = [settings.fixed] if isinstance(settings.fixed, str) else settings.fixed
        if isinstance(named, Mapping):
            named = [name for name, is_held in named.items() if np.any(is_held)]
        if isinstance(named, list | tuple | set | frozenset):
            both = [name for name in named if isinstance(name, str) and name in self.functions]
            if both:
                raise ValueError(f"{both[0]!r} is both fixed and tied. Leave it out of one.")
        settings = replace(settings, constraints=list(self._constraints(settings.constraints)))
        if isinstance(p0, Mapping):
            is_complex = any(np.iscomplexobj(start) for start in p0.values())
            stand_in = _STAND_IN + 0j if is_complex else _STAND_IN
            shapes = {name: np.shape(p0.get(name, 0)) for name in self.functions}
            return {**p0, **{k: np.full(shape, stand_in) for k, shape in shapes.items()}}, settings
        count = len(p0) if isinstance(p0, list | tuple) else (np.shape(p0) or (1,))[-1]
        lists_only_free = count + len(self.functions) <= len(self.positional)
        names = self.positional[: count + len(self.functions) * lists_only_free]
        if missing := [name for name in self.functions if name not in names]:
            raise ValueError(
                f"tied names {missing[0]!r}, which p0 does not reach. Give p0 as a dict."
            )
        listed = [name for name in names if not lists_only_free or name not in self.functions]

        def with_fillers(value: Any, filler: float) -> Any:
            if isinstance(value, Mapping | str | set | frozenset) or value is None:
                return value
            if not isinstance(value, list | tuple):
                if np.shape(value)[-1:] != (count,):
                    return value
                array = as_array(value, "p0")
                value = [array[..., i] for i in range(count)]
            if len(value) != count or any(isinstance(entry, str) for entry in value):
                return value
            given = dict(zip(listed, value, strict=True))
            return [filler if k in self.functions else given[k] for k in names]

        p0 = with_fillers(p0 if isinstance(p0, list | tuple) or np.ndim(p0) else [p0], _STAND_IN)
        if lists_only_free:
            bounds = settings.bounds
            if isinstance(bounds, list | tuple) and len(bounds) == 2:
                bounds = with_fillers(bounds[0], -np.inf), with_fillers(bounds[1], np.inf)
            settings = replace(settings, bounds=bounds, fixed=with_fillers(settings.fixed, False))
        return p0, settings

    def _constraints(self, given: Constraint | Iterable[Constraint] | None) -> Iterator[Constraint]:
        def seeing_ties(function: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
            def call(params: PyTree) -> T:
                every = self.by_name(params)
                is_named = isinstance(params, Mapping)
                return function(every if is_named else returned_array([*every.values()], "tied"))

            return call

        for item in [given] if isinstance(given, Constraint) or callable(given) else given or ():
            if isinstance(item, Equality | Inequality):
                yield type(item)(seeing_ties(item.fn))
            elif isinstance(item, Constraint):
                raise ValueError("A linear constraint cannot see tied. Use Equality or Inequality.")
            else:
                yield item

    def held(self, box: Box, flags: HostArray, bounds: object, layout: Layout) -> Box:
        """The box with the stand-ins fixed. One bound for all parameters skips the tied ones."""

        def hold(side: Array, given: object) -> Array:
            if is_concrete(side) and not (np.isscalar(given) or getattr(given, "ndim", 1) == 0):
                bounded = (np.isfinite(side) & flags).reshape(-1, len(flags)).any(0)
                if bounded.any():
                    raise ValueError(
                        f"bounds limit {layout.name_of(int(bounded.argmax()))}, which is tied. "
                        "Bound the parameters that it follows, or use an Inequality."
                    )
            return where(along_last_axis(flags, side), _STAND_IN, side)

        lower, upper = bounds if is_pair(bounds) else (0, 0)
        return Box(hold(box.lower, lower), hold(box.upper, upper))

    def objective(self, layout: Layout, precision: Precision) -> Objective:
        """The tied coordinates, as a function of all."""
        names = [k for k in layout.labels or sorted(self.functions) if k in self.functions]
        like = layout.build(layout.parts)

        def values(parts: list[Array], _: object) -> Array:
            every, pieces = unwrapped(self.by_name(layout.build(parts))), []
            for name in names:
                own = like[name] if isinstance(like, Mapping) else like[0]
                value = returned_array(every[name], f"tied[{name!r}]")
                if value.size != own.size:
                    raise ValueError(
                        f"tied[{name!r}] has shape {value.shape}. Give p0 one of that."
                    )
                pieces.append(as_real((value + 0j if own.dtype.kind == "c" else value).ravel()))
            return namespace(pieces).concatenate(pieces)

        function = traced_or_plain(
            values, "tied", (layout.examples(precision), ()), (layout.parts, ())
        )
        return objective_of(function, count_rows(function, "tied")[0], layout.size)


def with_ties(problem: FitProblem, ties: Ties | None, bounds: object) -> FitProblem:
    """The model must have been read as `ties.around` gave it, and p0 with its stand-ins."""
    if ties is None:
        return problem
    layout, flags = problem.layout, coordinates_of(ties.functions, problem.layout, "tied")
    problem = problem.with_box(lambda box: ties.held(box, flags, bounds, layout))
    fill_in = partial(_with_tied_values, ties.objective(layout, problem.precision), flags)
    return replace(problem, tied=flags, with_tied_values=fill_in)


def _with_tied_values(ties: Objective, is_tied: HostArray, outcome: Outcome) -> Outcome:
    batch, xp = outcome.status.shape, namespace(outcome.cost)
    assert outcome.covariance is not None
    ends = as_flat_batch(outcome.x, batch), as_flat_batch(outcome.covariance, batch)
    found = measure_each_fit(_filled_in, ties, *ends, is_tied)
    at, errors, covariance = (xp.asarray(a).reshape(batch + a.shape[bool(batch) :]) for a in found)
    stderr = xp.where(is_tied.reshape((1,) * len(batch) + (-1,)), errors, outcome.stderr)
    return replace(outcome, x=outcome.x.at(at), stderr=stderr, covariance=covariance)


def _filled_in(
    ties: Objective, x: Point, covariance: Array, is_tied: Array
) -> tuple[Array, Array, Array]:
    """For one fit: the coordinates, their errors and their covariance, the tied ones included."""
    values, gradients = ties.linearize(x)
    xp, source = namespace(values, covariance), is_tied.cumsum() - 1
    matrix = where(is_tied[:, None], gradients[source], np.eye(x.size, dtype=values.dtype))
    errors, known = propagated_errors(matrix, covariance), ~xp.isinf(covariance.diagonal())
    matrix = where((known & (covariance.diagonal() != 0))[None], matrix, 0)
    product = dot(dot(matrix, where(known[:, None] & known[None], covariance, 0)), matrix.T)
    product = where(xp.isinf(errors[:, None] + errors[None]), np.inf, product)
    covariance = where(is_tied[:, None] | is_tied[None], product, covariance)
    return where(is_tied, values[source], x.coordinates), errors, covariance
