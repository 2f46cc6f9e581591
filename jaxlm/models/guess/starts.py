"""A start for each fit of a model, which heeds the user's starts, bounds and ties.

The user's own functions bring their own guesses, and the shapes beside them are searched for. Many
sets of parameters may give the curve that the search found. Of those, the start has its like parts
in order, and its angles within their bounds.

The search knows no ties, so each part with tied parameters then has its turn: the free parameters
are solved for so that the ties give that part as it was guessed. They are kept if they fit the data
better, on a background that is fitted again. So a strong line decides where a weak one is,
whichever of the two is free. Like parts trade places where the start then fits the data better.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.inputs.arrays import as_array, is_array_like, is_number_list
from jaxlm.inputs.functions import needs_concrete_values, returned_array
from jaxlm.models.guess.projection import take_rows, terms_of
from jaxlm.models.guess.scaling import (
    CHUNK_ENTRIES,
    Evidence,
    Values,
    crowd_in,
    flattened,
    searched_starts,
)
from jaxlm.models.parts import Outline, Part, Shape, evaluate
from jaxlm.numerics import Array, absolute, dot, ignore_fp_errors, namespace, norm, safe_divisor
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host
from jaxlm.pytrees import PyTree, T, map_leaves
from jaxlm.tracing.proxy import with_proxies
from jaxlm.tracing.settings import solver_settings

_Pairs = Iterable[tuple[Shape, Shape]]

_RELATIVE_STEP = 1e-3  # of a difference: long enough for float32
_TIE_STEPS = 3  # of Gauss-Newton, of which a linear tie needs one
_RIDGE = 1e-6  # on a unit diagonal, it holds a parameter that has no effect
# Like parts trade places if that leaves less than this share of the misfit to the data.
_BETTER_MISFIT = 0.99
# Each exchange solves for all the ties again. With more pairs than eight parts make, none is tried.
_MOST_EXCHANGES = 28
# Beside the user's own functions, parts trade places if that leaves this share of the ties'
# disagreement.
_BETTER_AGREEMENT = 0.5


class Ties(Protocol):
    @property
    def functions(self) -> Mapping[str, object]:
        """By the names of the tied parameters."""

    def resolved(self, params: Values) -> Values:
        """The parameters, with the value that its tie gives to each tied one."""


def guess_one(outline: Outline, x: PyTree, y: object) -> Values:
    def with_fit_axis(leaf: object) -> object:
        return as_array(leaf, "x")[None] if is_array_like(leaf) or is_number_list(leaf) else leaf

    rows, x = as_array(y, "y")[None], jax.tree.map(with_fit_axis, x, is_leaf=is_number_list)
    if rows.size == 0:
        raise ValueError("y is empty. Give at least one data point.")
    evidence = Evidence(x=x, y=rows, sigma=None, given={}, bounds={})
    return {name: values[0] for name, values in guess(outline, evidence).items()}


@ignore_fp_errors
@solver_settings()
def guess(outline: Outline, evidence: Evidence, has_outliers: bool = False) -> Values:
    values, curves, size = dict(evidence.given), {}, len(evidence.y)
    for label, part in outline.parts.items():
        if label not in outline.shapes:
            values |= _clipped(_users_guess(part, evidence), evidence) | _own(part, evidence.given)
            if outline.shapes:
                curves[label] = _users_columns(part, evidence, values)
    if outline.shapes and any(name not in values for name in outline.names):
        found = searched_starts(outline, evidence, curves, has_outliers)
        found = _like_parts_in_order(outline, evidence, found)
        for shape in outline.shapes.values():
            if shape._angle is not None:
                found |= _turned_into_bounds(shape, *shape._angle, found, evidence)
        found = _clipped(found, evidence)
        values = found | values | _refined(outline, evidence, found)
    xp, values = namespace(values, evidence.y), dict.fromkeys(outline.names, np.ones(size)) | values
    return {k: xp.broadcast_to(values[k], (size, *values[k].shape[1:])) for k in outline.names}


def _refined(outline: Outline, evidence: Evidence, found: Values) -> Values:
    """What was found of the peaks in a crowd whose starts are given only in part.

    Among peaks that overlap, a fit from rough centres and exact widths often loses its way.
    """
    peaks = (outline.shapes[label] for label in crowd_in(outline, evidence))
    rough = (peak for peak in peaks if len(_own(peak, evidence.given)) < len(peak.names))
    return {name: found[name] for peak in rough for name in peak.names}


def _own(part: Part, values: Values) -> Values:
    return {name: values[name] for name in part.names if name in values}


def _clipped(values: Values, evidence: Evidence) -> Values:
    xp, bounds = namespace(values, evidence.bounds), evidence.bounds
    return {k: xp.clip(v, *bounds[k]) if k in bounds else v for k, v in values.items()}


def _difference_step(value: Array) -> Array:
    return _RELATIVE_STEP * safe_divisor(absolute(value))


def _for_each_data_set(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a user's function of one data set. The result has one row if all the arguments do."""

    def as_batch(tree: PyTree) -> Batch[PyTree]:
        is_per_fit = [is_array_like(a) and len(a) != 1 for a in jax.tree.leaves(tree)]
        stacked = jax.tree.map(lambda a: a[0] if is_array_like(a) and len(a) == 1 else a, tree)
        return Batch.of(stacked, is_per_fit)

    def traceable(*given: PyTree) -> T:
        try:
            return function(*given)
        except Exception as error:
            if not needs_concrete_values(error):
                raise
        traced: T = with_proxies(function, *given)
        return traced

    def on_copies(*given: PyTree) -> T:
        return function(*jax.tree.map(lambda a: a.copy()[()] if is_array_like(a) else a, given))

    rows = list(map(as_batch, arguments))
    is_plain = namespace(arguments) is np
    found = for_each_fit_on_host(on_copies, *rows) if is_plain else for_each_fit(traceable, *rows)
    is_shared = all(len(a) == 1 for a in jax.tree.leaves(arguments) if is_array_like(a))
    return map_leaves(lambda a: as_array(a, "guess")[None], found) if is_shared else found


def _users_guess(part: Part, evidence: Evidence) -> Values:
    own_guess, names = part._guess, dict(zip(part.names, part._own_names, strict=True))
    defaults = part._placeholders
    if own_guess is None or not len(evidence.y) or names.keys() <= evidence.given.keys():
        return {k: as_array(v, "p0")[None] * 1.0 for k, v in defaults.items()}

    def starts(x: PyTree, y: Array) -> Values:
        is_numpy = isinstance(x, np.ndarray) and isinstance(y, np.ndarray)
        if is_numpy and x.shape == y.shape == (y.size,):
            x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        # With too few points a guess may raise, where the fit only gets a status.
        found = {} if y.size < len(names) else own_guess(x, y)
        if not isinstance(found, Mapping) or not found.keys() <= {*names, *part._own_names}:
            raise ValueError(
                f"The guess of {part!r} returned {found!r}. Return a dict of starts for some of "
                f"{list(part._own_names)}."
            )
        chosen = {k: found.get(own, found.get(k, defaults[k])) for k, own in names.items()}
        return {k: returned_array(v, "guess") * 1.0 for k, v in chosen.items()}

    return _for_each_data_set(starts, evidence.x, evidence.y)


def _users_columns(part: Part, evidence: Evidence, values: Values) -> list[Array]:
    """The curve and its slopes, which leave it some room to move while the others are placed."""

    def columns(x: PyTree, params: Values) -> list[Array]:
        def curve(changed: Values) -> Array:
            value = returned_array(part._term(x, params | changed), "model")
            return namespace(value).broadcast_to(value, evidence.y.shape[1:]).ravel().real

        at = curve({})
        return [at, *(curve({k: v - _difference_step(v)}) - at for k, v in params.items())]

    def scaled(column: Array) -> Array:
        column = namespace(column).nan_to_num(column, posinf=0, neginf=0)
        return column / safe_divisor(absolute(column).max(-1, keepdims=True))

    return list(map(scaled, _for_each_data_set(columns, evidence.x, _own(part, values))))


def _turned_into_bounds(
    shape: Shape, angle: str, period: float, values: Values, evidence: Evidence
) -> Values:
    """Of the sets of parameters that give this very curve, the nearest to their bounds."""
    xp, name, bounds = namespace(values, evidence.bounds), shape._prefixed(angle), evidence.bounds
    changes = shape._half_turned(shape._unprefixed(values))
    others = {shape._prefixed(k): v for k, v in changes.items()}
    if name in evidence.given or bounds.keys().isdisjoint([name, *others]):
        return {}

    def wrapped(value: Array) -> Array:
        if name not in bounds:
            return value
        low, high = bounds[name]
        # The middle of a period that holds as much of the allowed range as one can.
        middle = xp.clip(value, low + period / 2, high - period / 2)
        middle = xp.where(high - low < period, (low + high) / 2, middle)
        return value - period * xp.round((value - middle) / period)

    def excess(some: Values) -> Array:
        inside = _clipped(some, evidence)
        sizes = {k: period / 4 if k == name else safe_divisor(absolute(v)) for k, v in some.items()}
        return xp.stack([absolute(some[k] - inside[k]) / sizes[k] for k in some]).sum(0)

    own = {k: values[k] for k in others} | {name: wrapped(values[name])}
    if not evidence.given.keys().isdisjoint(others):
        return own
    turned = others | {name: wrapped(values[name] + period / 2)}
    is_better = excess(turned) < excess(own)
    return {k: xp.where(is_better, turned[k], own[k]) for k in own}


def _like_parts(outline: Outline, evidence: Evidence) -> _Pairs:
    """Pairs of shapes that nothing tells apart but their names, in the order of a bubble sort."""
    terms = (term for term in terms_of(outline, evidence.given) if term.label in outline.shapes)
    for first, second in itertools.combinations(terms, 2):
        a, b = outline.shapes[first.label], outline.shapes[second.label]
        if type(a) is not type(b) or first._replace(label=second.label) != second:
            continue
        (ends_a, tree_a), (ends_b, tree_b) = (
            jax.tree.flatten([evidence.bounds.get(name) for name in part.names]) for part in (a, b)
        )
        is_alike = tree_a == tree_b and namespace(ends_a, ends_b) is np
        is_alike = is_alike and all(map(np.array_equal, ends_a, ends_b))
        if is_alike and a._axes and not (_own(a, evidence.given) or _own(b, evidence.given)):
            yield a, b


def _exchanged(values: Values, a: Shape, b: Shape, condition: Array) -> Values:
    xp, pairs = namespace(values, condition), list(zip(a.names, b.names, strict=True))
    others = dict(pairs) | {second: first for first, second in pairs}
    return values | {k: xp.where(condition, values[o], values[k]) for k, o in others.items()}


def _like_parts_in_order(outline: Outline, evidence: Evidence, values: Values) -> Values:
    """Of like parts, the one that is written first gets the lowest centre, rate or frequency."""
    for a, b in _like_parts(outline, evidence):
        name = next(axis.parameter for axis in a._axes.values() if axis.parameter)
        values = _exchanged(values, a, b, values[a._prefixed(name)] > values[b._prefixed(name)])
    return values


@ignore_fp_errors
def aligned_with_ties(outline: Outline, ties: Ties, evidence: Evidence, values: Values) -> Values:
    try:
        ties.resolved(values)
    except (TypeError, ValueError):
        # A tie need not take the values of many fits at once.
        return values
    if len(outline.shapes) < len(outline.parts):
        disagreement = partial(_disagreement, ties)
        return _best_order(_like_parts(outline, evidence), values, disagreement, _BETTER_AGREEMENT)
    size, length = len(evidence.y), max(CHUNK_ENTRIES // math.prod(evidence.y.shape[1:]), 1)
    if size <= length or namespace(evidence, values) is not np:
        return _Alignment(outline, ties, evidence).best(values)
    pieces = (take_rows((evidence, values), slice(i, i + length)) for i in range(0, size, length))
    chunks = [_Alignment(outline, ties, some).best(own) for some, own in pieces]
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in values}


def _disagreement(ties: Ties, values: Values) -> Array:
    wanted = ties.resolved(values)
    pairs = ((wanted[name], values[name]) for name in ties.functions)
    gaps = [absolute(a - b) / safe_divisor(absolute(a) + absolute(b)) for a, b in pairs]
    return namespace(gaps).stack(gaps).sum(0)


def _best_order(
    pairs: _Pairs, values: Values, misfit: Callable[[Values], Array], share: float
) -> Values:
    """Exchange like parts wherever that leaves less than this `share` of the misfit."""
    least = misfit(values)
    for a, b in pairs:
        other = misfit(_exchanged(values, a, b, np.ones(1, bool)))
        is_better = other < share * least
        values = _exchanged(values, a, b, is_better)
        least = namespace(other).where(is_better, other, least)
    return values


class _Alignment:
    """Aligns a guess with ties by its misfit. Only shapes take the parameters of many fits."""

    def __init__(self, outline: Outline, ties: Ties, evidence: Evidence) -> None:
        self._outline, self._ties, self._evidence = outline, ties, flattened(outline, evidence)
        self._free = [k for k in outline.names if k not in (*evidence.given, *ties.functions)]
        polynomials = (shape for shape in outline.shapes.values() if shape._kind == "polynomial")
        self._background = [k for shape in polynomials for k in shape.names if k in self._free]

    def best(self, guess: Values) -> Values:
        def misfit(guess: Values) -> Array:
            return self._misfit(self._start_from(guess))

        if not self._free:
            return guess
        pairs = list(_like_parts(self._outline, self._evidence))
        pairs = pairs if len(pairs) <= _MOST_EXCHANGES else []
        return self._start_from(_best_order(pairs, guess, misfit, _BETTER_MISFIT))

    def _start_from(self, guess: Values) -> Values:
        start, least = guess, self._misfit(guess)
        for shape in self._outline.shapes.values():
            if not self._ties.functions.keys().isdisjoint(shape.names):
                trial = self._solved_for(_own(shape, guess), start)
                if self._background:
                    trial = _gauss_newton_step(self._residual, 0, trial, self._background)
                misfit = self._misfit(trial)
                xp, is_better = namespace(misfit), misfit < least
                start = {k: xp.where(is_better, trial[k], value) for k, value in start.items()}
                least = xp.where(is_better, misfit, least)
        return start

    def _solved_for(self, wanted: Values, start: Values) -> Values:
        """The start, changed as little as it takes for the ties to give what is `wanted`."""
        xp = namespace(start, self._evidence.y)

        def ratios(values: Values) -> Array:
            tied = self._ties.resolved(values)
            return xp.stack([tied[k] / safe_divisor(v) for k, v in wanted.items()], -1)

        target = xp.stack([v / safe_divisor(v) for v in wanted.values()], -1)
        for _ in range(_TIE_STEPS):
            start = _gauss_newton_step(ratios, target, start, self._free)
        return _clipped(start, self._evidence)

    def _residual(self, values: Values) -> Array:
        outline, y = self._outline, self._evidence.y
        x = self._evidence.x if outline.predictors == 2 else self._evidence.x[0]
        xp, tied = namespace(values, y), self._ties.resolved(values)
        params = {k: xp.broadcast_to(tied[k], len(y))[:, None] for k in outline.names}
        curve = evaluate(outline.formula, lambda label: outline.parts[label]._term(x, params))
        return xp.where(xp.isfinite(y), curve - y, 0)

    def _misfit(self, values: Values) -> Array:
        return norm(self._residual(values), 1)


def _gauss_newton_step(
    function: Callable[[Values], Array], target: Array | float, values: Values, names: list[str]
) -> Values:
    """For each fit, a step in the named parameters towards function(values) = target.

    The search's elimination does not suit it: that assumes unit-free data, and unrolls in a trace.
    """
    here, steps = function(values), {k: _difference_step(values[k]) for k in names}
    xp = namespace(here)
    columns = xp.stack([function(values | {k: values[k] + steps[k]}) - here for k in names], 1)
    lengths = safe_divisor(xp.sqrt((columns**2).sum(-1, keepdims=True)))
    unit = xp.nan_to_num(columns / lengths)
    gram = dot(unit, unit.mT) + _RIDGE * np.eye(len(names), dtype=unit.dtype)[None]
    solve = np.linalg.solve if xp is np else jnp.linalg.solve
    moves = solve(gram, dot(unit, (here - target)[..., None])) / lengths
    return values | {k: values[k] - moves[:, i, 0] * steps[k] for i, k in enumerate(names)}
