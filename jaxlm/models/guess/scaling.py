"""From the user's data to the unit-free data of the search, and from its θ back to parameters.

The search runs in float32, on sorted points in the unit interval, a chunk of fits at a time. Long
data are averaged in bins of equal count, unless the model oscillates.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxlm.batch.chunks import cores
from jaxlm.inputs.arrays import is_array_like
from jaxlm.models.guess.crowd import crowded_peaks, search_crowd
from jaxlm.models.guess.projection import Data, Key, SeparableModel, Term, Theta, take_rows
from jaxlm.models.guess.search import Search
from jaxlm.models.parts import Formula, Frame, Outline
from jaxlm.numerics import Array, HostArray, absolute, ignore_fp_errors, namespace, safe_divisor
from jaxlm.pytrees import PyTree, map_leaves

# By the name of a parameter: one value, or one for each fit.
Values = dict[str, Array]
# By the label of a part that is the user's own function: its curve, followed by its slopes.
Curves = dict[str, list[Array]]

# The work of the search grows with the square of its points, and that of a fit with their number.
# So a batch of m points gets this multiple of √m bins.
_BINS_PER_ROOT = 9
_FEWEST_LONE_BINS = 600  # a lone fit can afford to resolve narrow peaks
_MOST_BINS = 1024  # limits the work on long data
# The search of a crowd takes time in proportion to its points, and so can resolve narrower peaks.
_BINS_PER_PEAK = 256
_MOST_CROWDED_BINS = 4096
_LONE_STEPS = 5  # the corrections of θ in a lone fit
_BATCH_STEPS = 2  # in a batch, where their time counts for more
CHUNK_ENTRIES = 1 << 18  # of y, so that the columns of a chunk stay in cache
_CANDIDATE_ENTRIES = 1 << 23  # in a chunk whose fits each have candidates of their own
# On a logarithmic axis, x = 0 lies this far below the least positive x.
_LOG_GAP_TO_ZERO = 8.0
# The share of its gain that counts if a part that is subtracted has a negative height.
_WRONG_SIGN_SHARE = 0.25


class Evidence(NamedTuple):
    """All that a guess is made from. Each array has one row, or one for each fit."""

    x: PyTree  # as the model takes it, behind that row
    y: Array  # NaN at the gaps
    sigma: Array | None  # the deviation of each flattened point, or one for all
    given: Values  # the starts that the user chose
    bounds: dict[str, tuple[Array, Array]]  # of those parameters that have any


def searched_starts(
    outline: Outline, evidence: Evidence, curves: Curves, has_outliers: bool
) -> Values:
    """The parameters of all the shapes in a model, for each fit."""
    size, points = len(evidence.y), math.prod(evidence.y.shape[1:])
    model, evidence = SeparableModel(outline, evidence.given), flattened(outline, evidence)
    bins = max(_BINS_PER_ROOT * math.isqrt(points), _FEWEST_LONE_BINS if size == 1 else 0)
    bins = min(bins, _MOST_BINS) if len(evidence.x) == 1 else _MOST_BINS
    if crowd := crowd_in(outline, evidence):
        bins = min(max(_BINS_PER_PEAK * len(crowd), _MOST_BINS), _MOST_CROWDED_BINS)
    if any(shape._kind == "wave" for shape in model.shapes.values()):
        bins, has_outliers = points, False
    search = Search(model, _LONE_STEPS if size == 1 else _batch_steps(model, evidence.x))

    @ignore_fp_errors
    def solve(evidence: Evidence, curves: Curves) -> Values:
        data, level, scale = _scaled(model, evidence, curves, bins, has_outliers)
        if crowd:
            theta, coefficients = search_crowd(model, data)
        else:
            theta = search.run(data)
            coefficients = model.linear_fit(data, theta).coefficients
        return _parameters(model, data, theta, coefficients, evidence.given, level, scale)

    if namespace(evidence) is not np:
        return solve(evidence, curves)
    hints = jax.tree.leaves((evidence.x, evidence.given, evidence.bounds))
    length = CHUNK_ENTRIES // min(points, 4 * bins)
    if any(len(hint) > 1 for hint in hints) or any(term.envelopes for term in model.terms):
        length = min(length, _CANDIDATE_ENTRIES // (4 * min(points, bins) ** 2))
    # Fits without gaps share their weights, and so most of their work.
    has_gaps, length = ~np.isfinite(evidence.y.sum(-1)), 1 if crowd else max(length, 1)
    groups = np.flatnonzero(~has_gaps), np.flatnonzero(has_gaps)
    chunks = [rows[i : i + length] for rows in groups for i in range(0, len(rows), length)]
    values: Values = {k: np.ones(size) for shape in model.shapes.values() for k in shape.names}

    def solve_chunk(rows: HostArray) -> None:
        for name, found in solve(*take_rows((evidence, curves), rows)).items():
            values[name][rows] = found

    with ThreadPoolExecutor(cores()) as pool:
        list((pool.map if len(chunks) > 1 and not crowd else map)(solve_chunk, chunks))
    return values


def crowd_in(outline: Outline, evidence: Evidence) -> list[str]:
    """The labels of the peaks, if each fit gets the search of a crowd. A trace cannot hold that."""
    model = SeparableModel(outline, evidence.given)
    return crowded_peaks(model, len(evidence.y)) if namespace(evidence) is np else []


def _batch_steps(model: SeparableModel, x: list[Array]) -> int:
    """Zero for a single shape, which the fit corrects faster than the search could.

    But the fit is slow to turn a round peak, and to move the rate of a decay far from x = 0. And
    it cannot take the q of a resonance through infinity.
    """
    axes = [shape._axes for shape in model.nonlinear.values()]
    is_far = namespace(x) is not np or np.any(absolute(x[0]).min(-1) > np.ptp(x[0], -1) / 2)
    is_hard = any("shear" in own or "angle" in own or ("rate" in own and is_far) for own in axes)
    return _BATCH_STEPS * (is_hard or len(axes) > 1 or any(term.envelopes for term in model.terms))


def flattened(outline: Outline, evidence: Evidence) -> Evidence:
    """The evidence with each data set as a real vector, and x as a list of such vectors."""
    x, (size, *shape), count = evidence.x, evidence.y.shape, outline.predictors
    points = math.prod(shape)
    given = [x] if count == 1 else [x[:, 0], x[:, 1]] if count and is_array_like(x) else x
    if not count:
        # The only shape is a constant, for which any points will do.
        given = [np.arange(float(points)).reshape(1, *shape)]
    try:
        padded = (a.reshape(len(a), *(1,) * (len(shape) + 1 - a.ndim), *a.shape[1:]) for a in given)
        spread = [namespace(a).broadcast_to(a, (len(a), *shape)) for a in padded]
    except (ValueError, TypeError, AttributeError):
        wanted = f"{'one array' if count == 1 else 'two arrays'} of the shape {tuple(shape)} of y"
        raise ValueError(f"{outline.description} needs x to be {wanted}.") from None
    for part in outline.shapes.values() if count == 1 and len(x) == 1 else ():
        part._check_points(spread[0])
    x = [a.reshape(len(a), points) * 1.0 for a in spread]
    return evidence._replace(x=x, y=evidence.y.reshape(size, points).real)


def _scaled(
    model: SeparableModel, evidence: Evidence, curves: Curves, bins: int, has_outliers: bool
) -> tuple[Data, Array, Array]:
    """The data of the search, and the level and the scale that were taken out of y."""
    xp, y = namespace(evidence), evidence.y
    x = [_without_nan(a) for a in evidence.x]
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
    if _background(model) is not None:
        level = xp.vecdot(y, totals)[:, None] / safe_divisor(totals.sum(-1, keepdims=True))
    y = (y - level) * (totals > 0)
    scale = safe_divisor(absolute(y).max(-1, keepdims=True))

    frames = {k: _frame(x, k) for k in {shape._is_logarithmic for shape in model.shapes.values()}}
    frames = {k: frame._replace(t=tuple(map(averaged, frame.t))) for k, frame in frames.items()}
    known, limits = _hints(model, frames, evidence)
    data = Data(
        y=(y * (1 / scale)).astype(np.float32),
        weights=totals,
        frames=frames,
        known=known,
        limits=limits,
        sign_shares=dict(_sign_shares(model, evidence)),
        curves=map_leaves(averaged, curves),
    )
    return data, level, scale


def _without_nan(x: Array) -> Array:
    """x in the widest floats, with its largest value in place of any that is not finite."""
    xp = namespace(x)
    x = x.astype(float)
    return xp.where(xp.isfinite(x), x, xp.where(xp.isfinite(x), x, -np.inf).max(-1, keepdims=True))


def _bins(x: list[Array], most: int) -> Array:
    """The indices of the points: a column for each bin. Some are in two bins, to fill all bins."""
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
    """Two median filters of three points: over the nearest neighbours, then the next nearest."""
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
        x = [xp.where(x[0] > 0, logs, logs.min(-1, keepdims=True) - _LOG_GAP_TO_ZERO)]
    origin = tuple(a.min(-1, keepdims=True) for a in x)
    shifted = [a - low for a, low in zip(x, origin, strict=True)]
    span = safe_divisor(xp.maximum(*(a.max(-1, keepdims=True) for a in (shifted[0], shifted[-1]))))
    return Frame(tuple(a / span for a in shifted), origin, span)


def _hints(
    model: SeparableModel, frames: dict[bool, Frame], evidence: Evidence
) -> tuple[Theta, dict[Key, tuple[Array, Array]]]:
    """The user's starts and bounds, as entries of θ."""
    xp, known, limits = namespace(evidence), {}, {}
    for label, shape in model.shapes.items():
        frame = frames[shape._is_logarithmic]
        for key, axis in shape._axes.items():
            name = shape._prefixed(axis.parameter or "")
            values = [evidence.given.get(name), *evidence.bounds.get(name, (None, None))]
            start, low, high = (
                v if v is None else shape._to_theta(frame, axis, v[:, None]).astype(np.float32)
                for v in values
            )
            if start is not None:
                known[label, key] = absolute(start) if axis.limits[0] > 0 else start
            if low is not None and high is not None:
                limits[label, key] = xp.minimum(low, high), xp.maximum(low, high)
    return known, limits


def _sign_shares(
    model: SeparableModel, evidence: Evidence
) -> Iterator[tuple[str, tuple[Array, Array]]]:
    """A height takes the sign of its start, or that which its bounds allow."""
    xp = namespace(evidence)
    for term in model.terms:
        shape = model.nonlinear.get(term.label)
        if shape is None or len(shape._linear) > 1:
            continue
        name = shape._prefixed(shape._linear[0])
        ends = [evidence.given[name]] * 2 if name in evidence.given else evidence.bounds.get(name)
        # Beside a constant, a resonance has a twin of the other sign.
        prefers_positive = term.sign < 0 or shape._kind == "resonance"
        if ends is None and not prefers_positive:
            continue
        above: Array = np.ones((1, 1), np.float32)
        below = above * (_WRONG_SIGN_SHARE if prefers_positive else 1)
        if ends is not None:
            low, high = (end[:, None] for end in ends)
            below = xp.where((low >= 0) & (high > 0), 0, below)
            above = xp.where((high <= 0) & (low < 0), 0, above)
        yield term.label, (below, above) if term.sign > 0 else (above, below)


def _background(model: SeparableModel) -> Term | None:
    """The term that can take up a constant."""
    plain = (term for term in model.terms if not term.envelopes)
    return next((term for term in plain if model.is_a(term.label, "polynomial")), None)


def _parameters(
    model: SeparableModel,
    data: Data,
    theta: Theta,
    solved: list[list[Array]],
    given: Values,
    level: Array,
    scale: Array,
) -> Values:
    xp, responses = namespace(data), [k for k in model.shapes if model.is_a(k, "response")]
    # Behind a causal response, time is counted from the first point.
    timed = {term.label for term in model.terms if any(map(term.contains, responses))}

    def parameters_of(label: str, coefficients: list[Array]) -> Values:
        shape = model.shapes[label]
        frame, own = data.frames[shape._is_logarithmic], {k: theta[label, k] for k in shape._axes}
        if label in timed:
            frame = frame._replace(origin=(0 * frame.origin[0],))
        names = zip(shape._own_names, shape.names, strict=True)
        starts = {k: given[name][:, None] for k, name in names if name in given}
        own, coefficients = map_leaves(lambda a: a.astype(float), (own, coefficients))
        found = shape._parameters_at(frame, own, coefficients, starts)
        return {shape._prefixed(k): v for k, v in found.items()}

    values = {k: v for label in responses for k, v in parameters_of(label, []).items()}
    # An envelope whose size was given takes that size, and its term makes up for the factor.
    factors: dict[Formula, Array] = {}
    for label in (label for label, name in theta if name == "#0"):
        shape = model.shapes[label]
        own = [theta[label, f"#{i}"] for i in range(len(shape._linear))]
        found = parameters_of(label, own)
        name = next((k for k in map(shape._prefixed, shape._linear) if k in given), None)
        if name is not None and any(label in term.envelopes for term in model.terms):
            ratio = given[name][:, None] / found[name]
            factors[label] = xp.where(xp.isfinite(ratio) & (ratio != 0), ratio, 1)
            found = parameters_of(label, [factors[label] * c for c in own])
        values |= found
    for term, own in zip(model.terms, solved, strict=True):
        if term.label in model.shapes:
            size = scale / math.prod(factors.get(envelope, 1) for envelope in term.envelopes)
            own = [c * size for c in own]
            own[0] = own[0] + level if term is _background(model) else own[0]
            values |= parameters_of(term.label, [term.sign * c for c in own])
    return {name: xp.broadcast_to(v[:, 0], len(data.y)) for name, v in values.items()}
