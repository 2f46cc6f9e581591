"""Parameters that are functions of the others.

The solver holds each tied parameter fixed at a stand-in value, which the model never sees.
Afterwards the stand-in gives way to the function's value, and its rows of the covariance C to those
of G C Gᵀ, where G is the function's Jacobian.

A helper parameter is fitted like any other, but only the ties see it.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.fitting.derived_values import derived_by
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
from jaxlm.models.parts import Part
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
from jaxlm.uncertainty.derived import measure_each_fit, propagated_errors

Tie = Callable[[Mapping[str, Any]], Any]
Tied = Mapping[str, Tie]

_STAND_IN = 1.0  # any finite value would do


def coordinates_of(names: Iterable[str], layout: Layout, argument: str) -> HostArray:
    """Flags for the coordinates of the named parameters. Errors name the user's `argument`."""
    flags = per_coordinate(dict.fromkeys(names, True), False, argument, layout, None)
    return np.asarray(flags, bool)


def takes_any_name(model: Callable[..., object]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in parameters_after_x(model))


def require_starts(model: Callable[..., object], given: Collection[str], owner: str) -> None:
    """Each parameter without a default must be among the `given` names."""
    named = (
        p for p in parameters_after_x(model) if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    )
    if missing := [p.name for p in named if p.default is p.empty and p.name not in given]:
        raise ValueError(
            f"p0 has the names {list(given)}, but {owner} needs {missing[0]!r}. Give it a start."
        )


class LazyParameters(Mapping[str, Array]):
    """The parameters as a tie sees them. A tied or derived one is computed when it is first read.

    Attributes:
        read: The names that other values have been computed from so far.
    """

    def __init__(self, ties: "Ties", free: Mapping[str, Array]) -> None:
        self._ties, self._names = ties, list({**free, **ties.functions})
        self._known = {k: v for k, v in free.items() if k not in ties.functions}
        self._free, self._waiting, self.read = set(self._known), list[str](), set[str]()

    def __getitem__(self, name: str) -> Array:
        ties = self._ties
        if name in self._waiting:
            names = [*self._waiting[self._waiting.index(name) :], name]
            raise ValueError(f"tied has a cycle: {' → '.join(names)}. Leave one of these free.")
        if name not in self:
            raise ValueError(
                f"tied[{ties.as_given(self._waiting[-1])!r}] reads {name!r}, which is no "
                f"parameter. Use {self.names}, or give it a start in a dict p0."
            )
        if self._waiting:
            self.read.add(name)
        if name not in self._known:
            self._waiting.append(name)
            self._known[name] = (ties.functions.get(name) or ties.derived[name])(self)
            self._waiting.pop()
        return absolute(self._known[name]) if name in ties.even else self._known[name]

    @property
    def names(self) -> list[str]:
        """All that can be read, which includes the derived values."""
        return list(dict.fromkeys([*self._names, *self._ties.derived]))

    def sources(self, name: str) -> frozenset[str]:
        """The free parameters that `name` follows, if nothing else has been read."""
        return frozenset({name, *self.read} & self._free)

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self._ties.derived

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Ties:
    """The user's ties. They see an `even` parameter without its sign, as the result shows it.

    Attributes:
        functions: By the parameters that they set. A tie of a derived value sets its scale.
        derived: What the model's ready `parts` derive from their parameters, by name.
        helpers: The names in `p0` or in `tied` that the model lacks.
    """

    def __init__(
        self,
        tied: Tied,
        model: Callable[..., object],
        parts: Iterable[Part],
        even: Sequence[str],
        p0: object,
    ) -> None:
        if not isinstance(tied, Mapping):
            raise TypeError(f"tied is a {type(tied).__name__}. Use a dict from names to functions.")
        parameters = parameters_after_x(model)
        self._names = [
            p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        self.positional, self.even = positional_names(signature_of(model)), even
        started = list(p0) if isinstance(p0, Mapping) else []
        self.derived = {k: v for k, v in derived_by(parts).items() if k not in self._names}
        self.functions: dict[str, Tie] = {}
        self._tied_through: dict[str, str] = {}
        for name, function in tied.items():
            require_callable(function, f"tied[{name!r}]")
            if name not in self.derived:
                self.functions[name] = function
                continue
            scale = self.derived[name].scale()
            if scale in tied or scale in self._tied_through:
                raise ValueError(f"tied[{name!r}] sets {scale!r}, which is tied too. Tie only one.")
            self._tied_through[scale] = name
            self.functions[scale] = partial(self.derived[name].scale_for, function)
        if known := [name for name in started if name in self.derived and tied]:
            raise ValueError(
                f"p0 names {known[0]!r}, which the model derives from its parameters. For a helper "
                "parameter, choose another name."
            )
        given = (
            () if takes_any_name(model) or not tied else dict.fromkeys([*started, *self.functions])
        )
        self.helpers = [name for name in given if name not in self._names]
        if self.helpers and not isinstance(p0, Mapping):
            raise self._unread(self.helpers[0], ", or give p0 as a dict for a helper parameter")
        if self.helpers:
            require_starts(model, [*started, *self.functions], "model")

    def _unread(self, helper: str, remedy: str = "") -> ValueError:
        return ValueError(
            f"{'tied' if helper in self.functions else 'p0'} names {helper!r}, which is no "
            f"parameter, and which no tie reads. Use {self._names}{remedy}."
        )

    def as_given(self, name: str) -> str:
        """The key in `tied` of the tie that sets this parameter."""
        return self._tied_through.get(name, name)

    def view(self, params: PyTree) -> LazyParameters:
        if not isinstance(params, Mapping):
            params = dict(zip(self.positional, params, strict=False))
        return LazyParameters(self, params)

    def resolved(self, params: Mapping[str, Array]) -> dict[str, Array]:
        """The parameters, with the value that its tie gives to each tied one."""
        every = self.view(params)
        return dict(params) | {name: every[name] for name in self.functions}

    def by_name(self, params: PyTree) -> dict[str, Array]:
        if not isinstance(params, Mapping):
            params = dict(zip(self.positional, params, strict=False))
        return self.resolved(params)

    def around(self, model: Callable[..., object]) -> Callable[..., object]:
        """The model as a function of the free parameters, the helpers and the stand-ins."""

        def tied_model(x: PyTree, /, *args: Array, **named: Array) -> object:
            params = {k: v for k, v in self.by_name(args or named).items() if k not in self.helpers}
            return model(x, *params.values()) if args else model(x, **params)

        # With helpers, the names have been checked, and need not even be those of variables.
        if not self.helpers:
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
                how = (
                    "" if both[0] not in self._tied_through else f", by {self.as_given(both[0])!r}"
                )
                raise ValueError(f"{both[0]!r} is both fixed and tied{how}. Leave it out of one.")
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
        like, read = layout.build(layout.parts), set[str]()

        def values(parts: list[Array], _: object) -> Array:
            every, pieces = self.view(layout.build(parts)), []
            for name in names:
                own = like[name] if isinstance(like, Mapping) else like[0]
                value = returned_array(every[name], f"tied[{name!r}]")
                if value.size != own.size:
                    raise ValueError(
                        f"tied[{name!r}] has shape {value.shape}. Give p0 one of that."
                    )
                pieces.append(as_real((value + 0j if own.dtype.kind == "c" else value).ravel()))
            read.update(every.read)
            return namespace(pieces).concatenate(pieces)

        function = traced_or_plain(
            values, "tied", (layout.examples(precision), ()), (layout.parts, ())
        )
        if unread := [name for name in self.helpers if name not in read]:
            raise self._unread(unread[0])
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
