"""From data and hints to a start for each fit: the search's input, and its answer as parameters.

The search runs in float32, on sorted points in the unit interval. Long data are averaged in bins
of equal count, unless the model oscillates.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxlm.batch.chunks import cores
from jaxlm.inputs.arrays import as_array, is_array_like, is_number_list
from jaxlm.inputs.functions import needs_numbers, returned_array
from jaxlm.models.curves import Polynomial, Sine
from jaxlm.models.guess.search import Data, Search, Term
from jaxlm.models.model import Combination, Model
from jaxlm.models.shape import Frame, Shape
from jaxlm.numerics import Array, absolute, ignore_fp_errors, namespace, safe_divisor
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import with_proxies

# By the name of a parameter: one value, or one for each fit.
Values = dict[str, Array]

# The work of the search grows with the square of its points, and that of a fit with their number.
# So a batch of m points gets this multiple of √m bins.
_BINS_PER_ROOT, _FEWEST_LONE_BINS, _MOST_BINS = 9, 600, 1024
_LONE_STEPS, _BATCH_STEPS = 5, 2
# The entries of y in a chunk, whose columns should stay in cache, and those of all its candidates.
_CHUNK_ENTRIES, _CANDIDATE_ENTRIES = 1 << 18, 1 << 23
# On a logarithmic axis, x = 0 lies so far below the least positive x.
_BELOW_LEAST = 8.0
# The share of its gain that counts if a part that is subtracted has a negative height.
_AGAINST_ITS_SIGN = 0.25
_RELATIVE_STEP = 1e-3


class Evidence(NamedTuple):
    """All that a guess is made from. Each array has one row, or one for each fit.

    Attributes:
        x: As the model takes it, behind that row.
        y: The data sets, with NaN at their gaps.
        sigma: The deviation of each flattened point, or one for all.
        given: The starts that the user chose.
        bounds: The lower and the upper one, of those parameters that have any.
    """

    x: PyTree
    y: Array
    sigma: Array | None
    given: Values
    bounds: dict[str, tuple[Array, Array]]


def guess_one(model: Model, x: PyTree, y: Any) -> dict[str, Any]:
    y = as_array(y, "y")
    x = jax.tree.map(
        lambda a: as_array(a, "x")[None] if is_array_like(a) or is_number_list(a) else a,
        x,
        is_leaf=is_number_list,
    )
    if y.size == 0:
        raise ValueError("y is empty. Give at least one data point.")
    return {k: v[0] for k, v in guess(model, Evidence(x, y[None], None, {}, {})).items()}


@ignore_fp_errors
def guess(model: Model, evidence: Evidence, has_outliers: bool = False) -> Values:
    """A start for each fit."""
    parts, size = model._parts, len(evidence.y)
    values, curves = dict(evidence.given), {}
    has_shapes = any(isinstance(part, Shape) for part in parts.values())
    for label, part in parts.items():
        if not isinstance(part, Shape):
            values |= _within(_users_guess(part, evidence), evidence) | _own(part, evidence.given)
            if has_shapes:
                curves[label] = _users_columns(part, evidence, values)
    if has_shapes and any(name not in values for name in model.names):
        found = _in_order(model, evidence, _in_chunks(model, evidence, curves, has_outliers))
        for part in parts.values():
            if isinstance(part, Shape) and part._angle is not None:
                found |= _turned_into_bounds(part, *part._angle, found, evidence)
        values = _within(found, evidence) | values
    xp, ones = namespace(values, evidence.y), np.ones(size)
    return {
        name: xp.broadcast_to(values.get(name, ones), (size, *values.get(name, ones).shape[1:]))
        for name in model.names
    }


def _own(part: Model, values: Mapping[str, Any]) -> Values:
    return {name: values[name] for name in part.names if name in values}


def _within(values: Values, evidence: Evidence) -> Values:
    xp, bounds = namespace(values, evidence.bounds), evidence.bounds
    return {k: xp.clip(v, *bounds[k]) if k in bounds else v for k, v in values.items()}


def _turned_into_bounds(
    part: Shape, angle: str, period: float, values: Values, evidence: Evidence
) -> Values:
    """Of the parameters that give this very curve, those that are nearest to their bounds."""
    xp, name, bounds = namespace(values, evidence.bounds), part._full(angle), evidence.bounds
    others = {part._full(k): v for k, v in part._half_turned(part._unprefixed(values)).items()}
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
        inside = _within(some, evidence)
        sizes = {k: period / 4 if k == name else safe_divisor(absolute(v)) for k, v in some.items()}
        return xp.stack([absolute(some[k] - inside[k]) / sizes[k] for k in some]).sum(0)

    own = {k: values[k] for k in others} | {name: wrapped(values[name])}
    if not evidence.given.keys().isdisjoint(others):
        return own
    turned = others | {name: wrapped(values[name] + period / 2)}
    is_better = excess(turned) < excess(own)
    return {k: xp.where(is_better, turned[k], own[k]) for k in own}


def _for_each(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """A user's function of one data set. The result has one row if all the arguments do."""

    def as_batch(tree: PyTree) -> Batch[PyTree]:
        is_per_fit = [is_array_like(a) and len(a) != 1 for a in jax.tree.leaves(tree)]
        stacked = jax.tree.map(lambda a: a[0] if is_array_like(a) and len(a) == 1 else a, tree)
        return Batch.of(stacked, is_per_fit)

    def traceable(*given: PyTree) -> PyTree:
        try:
            return function(*given)
        except Exception as error:
            if not needs_numbers(error):
                raise
        return with_proxies(function, *given)

    def on_copies(*given: PyTree) -> PyTree:
        return function(*jax.tree.map(lambda a: a.copy()[()] if is_array_like(a) else a, given))

    rows = list(map(as_batch, arguments))
    is_plain = namespace(arguments) is np
    found = for_each_fit_on_host(on_copies, *rows) if is_plain else for_each_fit(traceable, *rows)
    is_shared = all(len(a) == 1 for a in jax.tree.leaves(arguments) if is_array_like(a))
    return jax.tree.map(lambda a: as_array(a, "guess")[None], found) if is_shared else found


def _users_guess(part: Model, evidence: Evidence) -> Values:
    def starts(x: PyTree, y: Array) -> Values:
        if (
            isinstance(x, np.ndarray)
            and isinstance(y, np.ndarray)
            and x.shape == y.shape == (y.size,)
        ):
            x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        # With too few points a guess may raise, where the fit only gets a status.
        found = {} if part._guess is None or y.size < len(part.names) else part._guess(x, y)
        names = dict(zip(part.names, part._own, strict=True))
        if not isinstance(found, Mapping) or any(k not in (*names, *part._own) for k in found):
            raise ValueError(
                f"The guess of {part!r} returned {found!r}. Return a dict of starts for some of "
                f"{list(part._own)}."
            )
        chosen = {k: found.get(own, found.get(k, part._defaults[own])) for k, own in names.items()}
        return {k: returned_array(v, "guess") * 1.0 for k, v in chosen.items()}

    if (
        part._guess is None
        or not len(evidence.y)
        or _own(part, evidence.given).keys() == set(part.names)
    ):
        return {k: as_array(v, "p0")[None] * 1.0 for k, v in part._placeholders.items()}
    return cast(Values, _for_each(starts, evidence.x, evidence.y))


def _users_columns(part: Model, evidence: Evidence, values: Values) -> list[Array]:
    """The curve and its slopes, which leave it some room to move while the others are placed."""

    def columns(x: PyTree, params: Values) -> list[Array]:
        def curve(changed: Values) -> Array:
            value = returned_array(part._term(x, params | changed), "model")
            return namespace(value).broadcast_to(value, evidence.y.shape[1:]).ravel().real

        at = curve({})
        steps = {k: _RELATIVE_STEP * (absolute(v) + (v == 0)) for k, v in params.items()}
        return [at, *(curve({k: params[k] - step}) - at for k, step in steps.items())]

    def scaled(column: Array) -> Array:
        column = namespace(column).nan_to_num(column, posinf=0, neginf=0)
        return column / safe_divisor(absolute(column).max(-1, keepdims=True))

    return list(map(scaled, _for_each(columns, evidence.x, _own(part, values))))


def _terms(model: Model, whole: Model, given: Values) -> Iterator[Term]:
    """Of two factors, the richer keeps its columns, and the other becomes their envelope."""
    if not isinstance(model, Combination):
        yield Term(next(k for k, part in whole._parts.items() if part is model), 1, ())
    elif model.operator == "*":

        def richness(side: Model) -> tuple[Any, ...]:
            shapes = [part for part in side._parts.values() if isinstance(part, Shape)]
            is_free = [part._full(part._linear[0]) not in given for part in shapes]
            oscillates = any(isinstance(part, Sine) for part in shapes)
            return oscillates, any(is_free), len(shapes), max((p._turn for p in shapes), default=0)

        carrier, envelope = sorted((model.left, model.right), key=richness, reverse=True)
        for term in _terms(carrier, whole, given):
            yield term._replace(envelopes=(*term.envelopes, envelope))
    else:
        yield from _terms(model.left, whole, given)
        for term in _terms(model.right, whole, given):
            yield term._replace(sign=-term.sign) if model.operator == "-" else term


def _in_chunks(
    model: Model, evidence: Evidence, curves: dict[str, list[Array]], has_outliers: bool
) -> Values:
    size, points = len(evidence.y), math.prod(evidence.y.shape[1:])
    parts, terms = model._parts, tuple(_terms(model, model, evidence.given))
    evidence = evidence._replace(
        x=flat_predictors(model, evidence), y=evidence.y.reshape(size, points).real
    )
    bins = max(_BINS_PER_ROOT * math.isqrt(points), _FEWEST_LONE_BINS if size == 1 else 0)
    bins = min(bins, _MOST_BINS) if len(evidence.x) == 1 else _MOST_BINS
    if any(isinstance(part, Sine) for part in parts.values()):
        bins, has_outliers = points, False
    search = Search(parts, terms, _LONE_STEPS if size == 1 else _steps(parts, terms, evidence.x))

    @ignore_fp_errors
    def solve(evidence: Evidence, curves: dict[str, list[Array]]) -> Values:
        data, level, scale = _prepared(search, evidence, curves, bins, has_outliers)
        return _parameters(search, data, search.run(data), evidence.given, level, scale)

    if namespace(evidence) is not np:
        return solve(evidence, curves)
    hints = jax.tree.leaves((evidence.x, evidence.given, evidence.bounds))
    length = _CHUNK_ENTRIES // min(points, 4 * bins)
    if any(len(hint) > 1 for hint in hints) or any(term.envelopes for term in terms):
        length = min(length, _CANDIDATE_ENTRIES // (4 * min(points, bins) ** 2))
    # Fits without gaps share their weights, and so most of their work.
    has_gaps, length = ~np.isfinite(evidence.y.sum(-1)), max(length, 1)
    groups = np.flatnonzero(~has_gaps), np.flatnonzero(has_gaps)
    chunks = [rows[i : i + length] for rows in groups for i in range(0, len(rows), length)]
    values: Values = {
        k: np.ones(size) for p in parts.values() if isinstance(p, Shape) for k in p.names
    }

    def solve_chunk(rows: Array) -> None:
        some = jax.tree.map(lambda a: a[rows] if len(a) > 1 else a, (evidence, curves))
        for name, found in solve(*some).items():
            values[name][rows] = found

    with ThreadPoolExecutor(cores()) as pool:
        list((pool.map if len(chunks) > 1 else map)(solve_chunk, chunks))
    return values


def _steps(parts: Mapping[str, Model], terms: tuple[Term, ...], x: list[Array]) -> int:
    """In a batch, the fit corrects a lone shape faster than the search could.

    But it is slow to turn a round peak, and to move the rate of a decay that is far from x = 0.
    """
    axes = [part._axes for part in parts.values() if isinstance(part, Shape) and part._axes]
    is_far = namespace(x) is not np or np.any(absolute(x[0]).min(-1) > np.ptp(x[0], -1) / 2)
    is_hard = any("shear" in own or ("rate" in own and is_far) for own in axes)
    return _BATCH_STEPS * (is_hard or len(axes) > 1 or any(term.envelopes for term in terms))


def flat_predictors(model: Model, evidence: Evidence) -> list[Array]:
    """Flat, like y. Beside the user's own functions, a constant needs none."""
    x, shape = evidence.x, evidence.y.shape[1:]
    count = model._predictors
    given = [x] if count == 1 else [x[:, 0], x[:, 1]] if count and is_array_like(x) else x
    if not count:
        given = [np.arange(float(math.prod(shape))).reshape(1, *shape)]
    try:
        padded = (a.reshape(len(a), *(1,) * (len(shape) + 1 - a.ndim), *a.shape[1:]) for a in given)
        spread = [namespace(a).broadcast_to(a, (len(a), *shape)) for a in padded]
    except (ValueError, TypeError, AttributeError):
        wanted = "one array" if count == 1 else "two arrays"
        raise ValueError(f"{model!r} needs x to be {wanted} of the shape {shape} of y.") from None
    return [a.reshape(len(a), math.prod(shape)) * 1.0 for a in spread]


def _prepared(
    search: Search,
    evidence: Evidence,
    curves: dict[str, list[Array]],
    bins: int,
    has_outliers: bool,
) -> tuple[Data, Array, Array]:
    """The data of the search, and the level and the scale that were taken out of y."""
    xp, y = namespace(evidence), evidence.y
    x = [_filled(a) for a in evidence.x]
    order = _bins(x, bins)

    def gathered(values: Array) -> Array:
        if len(order) == 1:
            return values[:, order[0]]
        return xp.take_along_axis(values[:, None], order, -1)

    def averaged(values: Array) -> Array:
        return gathered(values).mean(1).astype(np.float32)

    weights: Array = np.ones((1, y.shape[1]), np.float32)
    if evidence.sigma is not None:
        sigma = xp.where(evidence.sigma > 0, evidence.sigma, np.inf)
        weights = weights * ((sigma.min(-1, keepdims=True) / sigma) ** 2).astype(np.float32)
    if has_outliers and len(x) == 1:
        y = _without_spikes(y, x[0])
    if xp is not np or not np.isfinite(y.sum()):
        y, weights = xp.where(xp.isfinite(y), y, 0), xp.where(xp.isfinite(y), weights, 0)
    totals = gathered(weights).sum(1)
    y = (gathered(y) * gathered(weights)).sum(1) / safe_divisor(totals)
    level = xp.zeros_like(y[:, :1])
    if _floor_of(search) is not None:
        level = xp.vecdot(y, totals)[:, None] / safe_divisor(totals.sum(-1, keepdims=True))
    y = (y - level) * (totals > 0)
    scale = safe_divisor(absolute(y).max(-1, keepdims=True))

    shapes = {label: part for label, part in search.parts.items() if isinstance(part, Shape)}
    frames = {kind: _frame(x, kind) for kind in {part._is_logarithmic for part in shapes.values()}}
    frames = {k: frame._replace(t=tuple(map(averaged, frame.t))) for k, frame in frames.items()}
    data = Data(
        (y * (1 / scale)).astype(np.float32),
        totals,
        frames,
        *_hints(shapes, frames, evidence),
        dict(_penalties(search, evidence)),
        jax.tree.map(averaged, curves),
    )
    return data, level, scale


def _filled(x: Array) -> Array:
    """With the widest floats, and its largest value in place of NaN."""
    xp = namespace(x)
    x = x.astype(float)
    return xp.where(xp.isfinite(x), x, xp.where(xp.isfinite(x), x, -np.inf).max(-1, keepdims=True))


def _bins(x: list[Array], most: int) -> Array:
    """The indices of the points: a column for each bin. Some are in two, to fill them all."""
    xp, points = namespace(x), x[0].shape[-1]
    order = xp.argsort(x[0], -1, stable=True)
    if points <= most:
        return order[:, None]
    side = math.isqrt(most)
    count = side**2 if len(x) == 2 else -(-points // -(-points // most))
    entries = -(-points // count) * count
    order = order[:, np.arange(entries) * points // entries]
    if len(x) == 2:
        strips = order.reshape(len(order), side, -1)
        within = xp.argsort(xp.take_along_axis(x[1][:, None], strips, -1), -1, stable=True)
        order = xp.take_along_axis(strips, within, -1)
    return order.reshape(len(order), count, -1).swapaxes(1, 2)


def _without_spikes(y: Array, x: Array) -> Array:
    """The median of each point and its neighbours, twice."""
    xp, places = namespace(y, x), np.arange(y.shape[-1])
    order = xp.argsort(x, -1, stable=True)
    values = xp.take_along_axis(y, order, -1)
    for reach in (1, 2):
        mirrored = (places[-1] - abs(places[-1] - abs(places + s)) for s in (-reach, reach))
        a, b = (values[:, abs(index).clip(0, places[-1])] for index in mirrored)
        values = xp.fmax(xp.fmin(a, b), xp.fmin(xp.fmax(a, b), values))
    return xp.where(y == y, xp.take_along_axis(values, xp.argsort(order, -1), -1), np.nan)


def _frame(x: list[Array], is_logarithmic: bool) -> Frame:
    xp = namespace(x)
    if is_logarithmic:
        logs = xp.log(xp.where(x[0] > 0, x[0], np.inf))
        x = [xp.where(x[0] > 0, logs, logs.min(-1, keepdims=True) - _BELOW_LEAST)]
    origin = tuple(a.min(-1, keepdims=True) for a in x)
    shifted = [a - low for a, low in zip(x, origin, strict=True)]
    span = safe_divisor(xp.maximum(*(a.max(-1, keepdims=True) for a in (shifted[0], shifted[-1]))))
    return Frame(tuple(a / span for a in shifted), origin, span)


def _hints(
    shapes: Mapping[str, Shape], frames: dict[bool, Frame], evidence: Evidence
) -> tuple[dict[Any, Array], dict[Any, tuple[Array, Array]]]:
    """The starts and the bounds, as entries of θ."""
    xp, known, limits = namespace(evidence), {}, {}
    for label, part in shapes.items():
        frame = frames[part._is_logarithmic]
        for key, axis in part._axes.items():
            name = part._full(axis.parameter or "")
            values = [evidence.given.get(name), *evidence.bounds.get(name, (None, None))]
            start, low, high = (
                v if v is None else part._to_search(frame, axis, v[:, None]).astype(np.float32)
                for v in values
            )
            if start is not None:
                known[label, key] = absolute(start) if axis.limits[0] > 0 else start
            if low is not None and high is not None:
                limits[label, key] = xp.minimum(low, high), xp.maximum(low, high)
    return known, limits


def _penalties(search: Search, evidence: Evidence) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """A height takes the sign of its start, or that which its bounds allow."""
    xp = namespace(evidence)
    for term in search.terms:
        part = search.searched.get(term.label)
        if part is None or len(part._linear) > 1:
            continue
        name = part._full(part._linear[0])
        ends = [evidence.given[name]] * 2 if name in evidence.given else evidence.bounds.get(name)
        if ends is None and term.sign > 0:
            continue
        above: Array = np.ones((1, 1), np.float32)
        below = above * (_AGAINST_ITS_SIGN if term.sign < 0 else 1)
        if ends is not None:
            low, high = (end[:, None] for end in ends)
            below = xp.where((low >= 0) & (high > 0), 0, below)
            above = xp.where((high <= 0) & (low < 0), 0, above)
        yield term.label, (below, above) if term.sign > 0 else (above, below)


def _floor_of(search: Search) -> Term | None:
    """The term that takes up a constant."""
    plain = (term for term in search.terms if not term.envelopes)
    return next((term for term in plain if isinstance(search.parts[term.label], Polynomial)), None)


def _parameters(
    search: Search, data: Data, theta: dict[Any, Array], given: Values, level: Array, scale: Array
) -> Values:
    xp = namespace(data)

    def values_of(label: str, coefficients: list[Array]) -> Values:
        part = cast(Shape, search.parts[label])
        frame, own = data.frames[part._is_logarithmic], {k: theta[label, k] for k in part._axes}
        starts = {k: given[part._full(k)][:, None] for k in part._own if part._full(k) in given}
        own, coefficients = jax.tree.map(lambda a: a.astype(float), (own, coefficients))
        found = part._values(frame, own, coefficients, starts) | {
            axis.parameter: part._to_parameter(frame, axis, own[k])
            for k, axis in part._axes.items()
            if axis.parameter
        }
        return {part._full(k): v for k, v in found.items()}

    values: Values = {}
    # An envelope whose size was given takes it, and the term makes up for that.
    resized: dict[Model, Array] = {}
    for label in {key[0] for key in theta if key[1] == "#0"}:
        part = cast(Shape, search.parts[label])
        own = [theta[label, f"#{i}"] for i in range(len(part._linear))]
        found = values_of(label, own)
        name = next((k for k in map(part._full, part._linear) if k in given), None)
        if name is not None and any(part is e for term in search.terms for e in term.envelopes):
            ratio = given[name][:, None] / found[name]
            resized[part] = xp.where(xp.isfinite(ratio) & (ratio != 0), ratio, 1)
            found = values_of(label, [resized[part] * c for c in own])
        values |= found
    for term, own in zip(search.terms, search.linear_fit(data, theta).coefficients, strict=True):
        if isinstance(search.parts[term.label], Shape):
            size = scale / math.prod(resized.get(envelope, 1) for envelope in term.envelopes)
            own = [c * size for c in own]
            own[0] = own[0] + level if term is _floor_of(search) else own[0]
            values |= values_of(term.label, [term.sign * c for c in own])
    return {name: xp.broadcast_to(v[:, 0], len(data.y)) for name, v in values.items()}


def like_parts(model: Model, evidence: Evidence) -> Iterator[tuple[Shape, Shape]]:
    """Pairs of parts that nothing tells apart but their names, in the order of a bubble sort."""
    terms = list(_terms(model, model, evidence.given))

    def limits(part: Model) -> list[Any]:
        return [evidence.bounds.get(name) for name in part.names]

    for first, second in itertools.combinations(terms, 2):
        a, b = model._parts[first.label], model._parts[second.label]
        if type(a) is not type(b) or first[1:] != second[1:] or not isinstance(a, Shape):
            continue
        sides, others = (jax.tree.flatten(limits(part)) for part in (a, b))
        is_alike = sides[1] == others[1] and namespace(sides[0], others[0]) is np
        is_alike = is_alike and all(map(np.array_equal, sides[0], others[0]))
        if is_alike and a._axes and not (_own(a, evidence.given) or _own(b, evidence.given)):
            yield a, cast(Shape, b)


def exchanged(values: Values, a: Model, b: Model, condition: Array) -> Values:
    xp, pairs = namespace(values, condition), list(zip(a.names, b.names, strict=True))
    others = dict(pairs) | {second: first for first, second in pairs}
    return values | {k: xp.where(condition, values[o], values[k]) for k, o in others.items()}


def _in_order(model: Model, evidence: Evidence, values: Values) -> Values:
    """Of like parts, the one that is written first gets the lowest centre, rate or frequency."""
    for a, b in like_parts(model, evidence):
        own = cast(str, next(iter(a._axes.values())).parameter)
        values = exchanged(values, a, b, values[a._full(own)] > values[b._full(own)])
    return values
