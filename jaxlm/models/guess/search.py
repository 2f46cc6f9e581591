"""The search for the shapes of all parts of a model together, over a chunk of data sets.

For any θ the model is linear in its coefficients, which are solved for exactly. A part is placed
by trying all its candidates d beside the columns of the other parts. With r the residual and d′
what those columns leave of d, a candidate lowers the cost by (d′ᵀr)² / d′ᵀd′. Where the fits share
their points, that is one matrix product for all of them.

Candidates lie on a coarse grid. To compare two placements, the slopes of the columns join the
linear problem, which then corrects θ too. Placing parts in turn can still go wrong, so these
changes are tried, and kept where they lower the cost: unlike peaks trade places, a part is placed
again, and two that overlap are set side by side. Only the first is tried where the residual is
white noise. Among many parts only neighbours are paired, so that the changes grow with their number
and not with its square.

Every array has one row, or one for each fit. Nothing here depends on units.
"""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxlm.control import fori_loop
from jaxlm.models.curves import Logistic
from jaxlm.models.model import Combination, Model
from jaxlm.models.peaks import Peak
from jaxlm.models.shape import Frame, Shape
from jaxlm.numerics import Array, absolute, dot, namespace, on_host
from jaxlm.pytrees import T

# By the label of a part and the name of an axis. The coefficients of an envelope are in θ too.
Key = tuple[str, str]
Theta = dict[Key, Array]

# A column is dependent if the others leave less than this share of its square.
_LEAST_PIVOT = 3e-5
_LINEAR_RIDGE, _SLOPE_RIDGE = 3e-7, 1e-5
# In the units of θ: the step of a difference, and the longest correction.
_DIFFERENCE, _LONGEST_STEP = 0.01, 0.6
# Of candidates that fit alike to this share, the first is taken.
_TIE = 1e-3
# A residual is white unless it exceeds the level of its differences by so many standard errors.
_WHITE = 2.0
# Below this share of the data's square, a residual is the search's own error.
_EXACT = 1e-6
# Changes are tried in up to so many rounds, while each leaves less than this share of the cost.
_ROUNDS, _WORTH_ANOTHER_ROUND = 3, 0.8
# Peaks overlap within this multiple of the sum of their half widths.
_OVERLAP = 1.5
# Peaks of opposite signs that overlap must gain so many variances of the noise to be preferred.
_DOUBT_OF_DIP = 4
# Of up to so many parts, every pair is tried.
_FEW_PARTS = 5
# From so many columns on, one matrix product is faster than a product for each pair.
_MANY_COLUMNS = 16
# No part's candidates hold more entries for one fit.
_MOST_ENTRIES = 20_000_000


class Term(NamedTuple):
    """A model is a sum of these: the columns of one part, times the curves of its envelopes."""

    label: str
    sign: int
    envelopes: tuple[Model, ...]


class Data(NamedTuple):
    """A chunk of data sets, and what is known of their parameters.

    Attributes:
        y: The data, of size about one.
        weights: Their inverse variances; zero at a gap.
        frames: The points, by whether they are logarithms.
        known: The entries of θ that were given.
        limits: The bounds of others.
        penalties: For a part with one coefficient, the shares of its gain that count if that is
            negative, and if it is positive.
        curves: The columns of the user's own functions. The first is the function itself.
    """

    y: Array
    weights: Array
    frames: dict[bool, Frame]
    known: Theta
    limits: dict[Key, tuple[Array, Array]]
    penalties: dict[str, tuple[Array, Array]]
    curves: dict[str, list[Array]]


Change = Callable[[Data, Theta], Theta]


class Placement(NamedTuple):
    theta: Theta
    cost: Array
    is_settled: Array


class _Linear(NamedTuple):
    """The columns of each term, and the fit to them."""

    columns: list[list[Array]]
    coefficients: list[list[Array]]
    residual: Array
    cost: Array


@dataclass(frozen=True)
class Search:
    """`steps` is how often θ is corrected before two placements are compared."""

    parts: Mapping[str, Model]
    terms: tuple[Term, ...]
    steps: int

    @property
    def searched(self) -> dict[str, Shape]:
        return {k: p for k, p in self.parts.items() if isinstance(p, Shape) and p._axes}

    def label_of(self, part: Model) -> str:
        return next(label for label, other in self.parts.items() if other is part)

    def run(self, data: Data) -> Theta:
        theta, carriers = self._first_envelopes(data), {term.label for term in self.terms}

        def turn(label: str) -> tuple[bool, bool, int]:
            hints = [key[0] for key in (*data.known, *data.limits)] + list(data.penalties)
            return label not in carriers, label not in hints, self.searched[label]._turn

        order = sorted(self.searched, key=turn)
        for label in order:
            if label != order[0] and self.steps:
                theta = self._corrected(data, theta, 1).theta
            theta = self._placed(label, data, theta)
        if not self.steps or not theta:
            return theta
        best = self._corrected(data, theta, self.steps)
        swaps, repairs = self._changes(order, data)
        best = self._after(swaps, data, best)
        if len(data.y) == 1:
            # One fit can afford to doubt a residual that only looks white.
            best = best._replace(is_settled=best.is_settled & False)
        for _ in range(_ROUNDS if on_host(data.y) else 1):
            best = _where(~best.is_settled, partial(self._repaired, repairs, swaps), data, best)
        theta = best.theta
        for label in order:
            if any(key[0] == label for key in data.known):
                theta = self._placed(label, data, theta)
        return theta

    def _first_envelopes(self, data: Data) -> Theta:
        """Each envelope begins as about one."""
        theta: Theta = {}
        for envelope in {e: None for term in self.terms for e in term.envelopes}:
            for place, part in enumerate(envelope._parts.values()):
                for i in range(len(part._linear) if isinstance(part, Shape) else 0):
                    value = 0 if i else 0.3 if place else 1
                    theta[self.label_of(part), f"#{i}"] = value + 0 * data.y[:, :1]
        return theta

    def _own_columns(self, label: str, data: Data, theta: Theta) -> list[Array]:
        """None before the part is placed."""
        part = self.parts[label]
        if not isinstance(part, Shape):
            return data.curves[label]
        if any((label, name) not in theta for name in part._axes):
            return []
        own = {name: theta[label, name] for name in part._axes}
        return part._columns(data.frames[part._is_logarithmic].t, own)

    def _envelope(self, model: Model, data: Data, theta: Theta) -> Array | float:
        if isinstance(model, Combination):
            left, right = (self._envelope(side, data, theta) for side in (model.left, model.right))
            return model.combined(left, right)
        label = self.label_of(model)
        columns = self._own_columns(label, data, theta)
        if not isinstance(model, Shape):
            return columns[0]
        return (
            _total([theta[label, f"#{i}"] * c for i, c in enumerate(columns)]) if columns else 1.0
        )

    def _columns(self, term: Term, data: Data, theta: Theta) -> list[Array]:
        columns = self._own_columns(term.label, data, theta)
        for envelope in term.envelopes:
            factor = self._envelope(envelope, data, theta)
            columns = [column * factor for column in columns]
        return columns

    def _holds(self, term: Term, label: str) -> bool:
        inner = (part for envelope in term.envelopes for part in envelope._parts.values())
        return term.label == label or any(part is self.parts[label] for part in inner)

    def linear_fit(self, data: Data, theta: Theta) -> _Linear:
        columns = [self._columns(term, data, theta) for term in self.terms]
        flat = list(itertools.chain(*columns))
        solved = _least_squares(flat, data.y, data.weights, [_LINEAR_RIDGE] * len(flat))
        residual = data.y
        for coefficient, column in zip(solved, flat, strict=True):
            residual = residual - coefficient * column
        remaining, cost = iter(solved), _inner(residual, residual, data.weights)
        coefficients = [[next(remaining) for _ in own] for own in columns]
        for term, own, found in zip(self.terms, columns, coefficients, strict=True):
            if own and term.label in data.penalties:
                share = namespace(cost).where(found[0] < 0, *data.penalties[term.label])
                cost = cost + (1 - share) * found[0] ** 2 * _inner(own[0], own[0], data.weights)
        return _Linear(columns, coefficients, residual, cost)

    def _placed(self, label: str, data: Data, theta: Theta) -> Theta:
        """With the best candidate for one part."""
        xp, own = namespace(data), [term for term in self.terms if self._holds(term, label)]
        others = (self._columns(term, data, theta) for term in self.terms if term not in own)
        basis = _orthonormal(sorted(itertools.chain(*others), key=len), data.weights)
        residual = data.y
        for vector in basis:
            residual = residual - _inner(vector, residual, data.weights) * vector
        residual = residual * data.weights
        candidates = self._candidates(label, data, residual)
        lifted, at = jax.tree.map(lambda a: a[:, None], (data, theta))
        at |= {key: values[..., None] for key, values in candidates.items()}
        columns = [column for term in own for column in self._columns(term, lifted, at)]
        gains, slope = _gains(columns, basis, residual, data.weights)
        if label in data.penalties and own[0].label == label:
            gains = gains * xp.where(slope < 0, *data.penalties[label])
        best = gains.argmax(-1)[:, None]
        return theta | {
            key: xp.take_along_axis(values, xp.minimum(best, values.shape[1] - 1), -1)
            for key, values in candidates.items()
        }

    def _candidates(self, label: str, data: Data, residual: Array) -> Theta:
        part = self.searched[label]
        frame, points = data.frames[part._is_logarithmic], residual.shape[-1]
        if "frequency" not in part._axes:
            stride = min(-(-4 * points**2 // _MOST_ENTRIES), max(points // 16, 1))
            frame = frame._replace(t=tuple(t[:, ::stride] for t in frame.t))
        found = {(label, k): v for k, v in part._candidates(frame, residual).items()}
        free = {key: values for key, values in found.items() if key not in data.known}
        if len(free) < len(found):
            free = _distinct(free)
        return self._limited(data, free | {key: data.known[key] for key in found.keys() - free})

    def _limited(self, data: Data, theta: Theta) -> Theta:
        limited = {}
        for (label, name), values in theta.items():
            xp, axis = namespace(values, data), cast(Shape, self.parts[label])._axes.get(name)
            for low, high in filter(None, (axis and axis.limits, data.limits.get((label, name)))):
                values = xp.minimum(xp.maximum(values, low), high)
            limited[label, name] = values
        return limited

    def _units(self, theta: Theta) -> Theta:
        units = {key: 1 + absolute(value) for key, value in theta.items()}
        for label, part in self.searched.items():
            if own := {name: theta[label, name] for name in part._axes if (label, name) in theta}:
                units |= {(label, name): unit for name, unit in part._units(own).items()}
        return units

    def _correction(self, data: Data, theta: Theta, fit: _Linear) -> Theta:
        units, slopes = self._units(theta), []
        for key, value in theta.items():
            moved, changes = theta | {key: value + _DIFFERENCE * units[key]}, []
            for term, old, coefficients in zip(
                self.terms, fit.columns, fit.coefficients, strict=True
            ):
                if self._holds(term, key[0]):
                    rows = zip(coefficients, self._columns(term, data, moved), old, strict=True)
                    changes += [c * (after - before) for c, after, before in rows]
            slopes.append(_total(changes) if changes else 0 * data.y)
        linear = list(itertools.chain(*fit.columns))
        ridges = [_SLOPE_RIDGE] * len(slopes) + [_LINEAR_RIDGE] * len(linear)
        solved = _least_squares(slopes + linear, fit.residual, data.weights, ridges)
        return {
            key: (_DIFFERENCE * size).clip(-_LONGEST_STEP, _LONGEST_STEP) * units[key]
            for key, size in zip(theta, solved, strict=False)
        }

    def _corrected(self, data: Data, theta: Theta, steps: int) -> Placement:
        """A correction that raises the cost is not taken, and the next is shorter."""
        if not theta:
            return Placement(theta, data.y[:, :1], data.y[:, :1] > 0)
        xp = namespace(data)

        def advance(_: object, state: tuple[Theta, _Linear, Array]) -> tuple[Theta, _Linear, Array]:
            theta, fit, share = state
            step = self._correction(data, theta, fit)
            trial = self._limited(data, {key: theta[key] + share * step[key] for key in theta})
            reached = self.linear_fit(data, trial)
            is_lower = reached.cost < fit.cost
            held = _chosen(is_lower, (trial, reached), (theta, fit))
            return *held, xp.where(is_lower, xp.minimum(2 * share, 1), share / 4)

        fit = self.linear_fit(data, theta)
        first = theta, fit, xp.ones_like(fit.cost)
        theta, fit, _ = fori_loop(steps, advance, first, data.y)
        has_dip = self._has_dip(theta, fit)
        cost = fit.cost + fit.cost * has_dip * (_DOUBT_OF_DIP / data.y.shape[-1])
        return Placement(theta, cost, _is_white(data, fit) & ~has_dip)

    def _has_dip(self, theta: Theta, fit: _Linear) -> Array:
        """Whether a peak overlaps one of the other sign, as a pair within noise may seem to."""
        peaks = [
            (own[0], theta[term.label, "center"], theta[term.label, "width"])
            for term, own in zip(self.terms, fit.coefficients, strict=True)
            if own and isinstance(self.parts[term.label], Peak)
        ]
        if len(peaks) < 2:
            return fit.cost < 0
        xp = namespace(fit)
        heights, centers, widths = (
            xp.stack(xp.broadcast_arrays(fit.cost, *each)[1:]) for each in zip(*peaks, strict=True)
        )
        overlap = absolute(centers[None] - centers[:, None]) < _OVERLAP * (
            widths[None] + widths[:, None]
        )
        return cast(Array, (overlap & (heights[None] * heights[:, None] < 0)).any((0, 1)))

    def _tried(self, change: Change, data: Data, best: Placement) -> Placement:
        other = self._corrected(data, self._limited(data, change(data, best.theta)), self.steps)
        return _chosen(other.cost < best.cost, other, best)

    def _after(self, changes: list[Change], data: Data, best: Placement) -> Placement:
        for change in changes:
            best = self._tried(change, data, best)
        return best

    def _repaired(
        self, repairs: list[Change], swaps: list[Change], data: Data, first: Placement
    ) -> Placement:
        best = first
        for change in repairs:
            best = _where(~best.is_settled, partial(self._tried, change), data, best)
        swapped = _where(best.cost < first.cost, partial(self._after, swaps), data, best)
        is_done = ~(swapped.cost < _WORTH_ANOTHER_ROUND * first.cost)
        return swapped._replace(is_settled=swapped.is_settled | is_done)

    def _changes(self, order: list[str], data: Data) -> tuple[list[Change], list[Change]]:
        """Those that are always tried, and the others. A part with a known axis stays put."""
        swaps: list[Change] = []
        repairs: list[Change] = []
        free = [label for label in order if all(label != key[0] for key in data.known)]
        pairs = list(itertools.combinations(free, 2))
        if len(free) > _FEW_PARTS:
            groups = self._interchangeable(free, data)
            pairs = [p for p in itertools.pairwise(free) if not any({*p} <= {*g} for g in groups)]
            for group in groups:
                repairs += [partial(self._neighbours, group, i) for i in range(1, len(group))]
                repairs += [partial(self._weakest_moved, group, i) for i in range(1, len(group))]
        for a, b in pairs:
            first, second = self.parts[a], self.parts[b]
            is_unlike, both_ways = type(first) is not type(second), [(a, b), (b, a)]
            if isinstance(first, Peak) and isinstance(second, Peak):
                swaps += [partial(self._swapped, a, b)] * is_unlike
                repairs += [partial(self._side_by_side, *p) for p in both_ways[: 1 + is_unlike]]
                repairs += [partial(self._split, *pair) for pair in both_ways if len(order) > 2]
            elif not is_unlike:
                repairs += [partial(self._split, *pair) for pair in both_ways]
            for step, peak in both_ways:
                if type(self.parts[step]) is Logistic and isinstance(self.parts[peak], Peak):
                    repairs += [partial(self._beside, step, peak, side) for side in (-1, 1)]
        return swaps, repairs + [partial(self._placed, label) for label in order if len(order) > 1]

    def _interchangeable(self, labels: list[str], data: Data) -> list[list[str]]:
        """Groups of peaks that nothing tells apart."""
        groups: dict[object, list[str]] = {}
        hinted = {key[0] for key in data.limits}
        for label, sign, envelopes in self.terms:
            part = self.parts[label]
            if label in labels and label not in hinted and isinstance(part, Peak):
                kind = type(part), sign, envelopes, label in data.penalties
                groups.setdefault(kind, []).append(label)
        return [group for group in groups.values() if len(group) > 1]

    def _sorted(self, group: list[str], keys: list[Array], theta: Theta) -> Theta:
        """With the peaks of the group in the order of their keys."""
        xp, ordered = namespace(keys, theta), dict(theta)
        order = xp.argsort(xp.concatenate(xp.broadcast_arrays(*keys), -1), -1)
        for name in self.searched[group[0]]._axes:
            own = xp.broadcast_arrays(keys[0], *(theta[label, name] for label in group))[1:]
            values = xp.take_along_axis(xp.concatenate(own, -1), order, -1)
            ordered |= {(label, name): values[:, i : i + 1] for i, label in enumerate(group)}
        return ordered

    def _neighbours(self, group: list[str], place: int, data: Data, theta: Theta) -> Theta:
        """With the peak at this place from the left and the one before it side by side."""
        theta = self._sorted(group, [theta[label, "center"] for label in group], theta)
        return self._side_by_side(group[place - 1], group[place], data, theta)

    def _weakest_moved(self, group: list[str], rank: int, data: Data, theta: Theta) -> Theta:
        """With the weakest peak, or a dip among peaks, spent on splitting another."""
        fit = self.linear_fit(data, theta)
        own = zip(self.terms, fit.coefficients, strict=True)
        heights = {term.label: coefficients[0] for term, coefficients in own if coefficients}
        areas = [heights[label] * theta[label, "width"] ** 0.5 for label in group]
        sign = namespace(areas).where(_total(areas) < 0, -1, 1)
        theta = self._sorted(group, [sign * area for area in areas], theta)
        return self._split(group[rank], group[0], data, theta)

    def _beside(self, step: str, peak: str, side: int, data: Data, theta: Theta) -> Theta:
        """A peak before a step is easily mistaken for a step before a dip."""
        center = theta[peak, "center"] + side * theta[peak, "width"]
        return self._placed(peak, data, theta | {(step, "center"): center})

    def _swapped(self, a: str, b: str, data: Data, theta: Theta) -> Theta:
        names = "center", "width"
        return theta | {(new, n): theta[old, n] for old, new in ((a, b), (b, a)) for n in names}

    def _split(self, a: str, b: str, data: Data, theta: Theta) -> Theta:
        """With `a` and `b` to either side of where `a` is."""
        first, *rest = (name for name in self.searched[a]._axes if (b, name) in theta)
        reach, split = self._units(theta)[a, first] / 2, dict(theta)
        for label, side in ((a, -1), (b, 1)):
            split[label, first] = theta[a, first] + side * reach
            split |= {(label, n): theta[a, n] * (0.6 if n == "width" else 1) for n in rest}
        return split

    def _side_by_side(self, a: str, b: str, data: Data, theta: Theta) -> Theta:
        """Two peaks at the quartiles of their joint curve's square.

        A pair of peaks is easily mistaken for a wide one with a dip in it.
        """
        fit, t = self.linear_fit(data, theta), data.frames[False].t[0]
        own = zip(self.terms, fit.coefficients, fit.columns, strict=True)
        curves = [c[0] * columns[0] for term, c, columns in own if term.label in (a, b)]
        if not curves:
            return theta
        xp, mass = namespace(data), (_total(curves) ** 2).cumsum(-1)
        below = (mass[:, :-1] < share * mass[:, -1:] for share in (0.2, 0.8))
        left, right = (xp.take_along_axis(t, flags.sum(-1, keepdims=True), -1) for flags in below)
        width = xp.maximum((right - left) / 3, xp.minimum(theta[a, "width"], theta[b, "width"]) / 2)
        return theta | {
            (a, "center"): left,
            (b, "center"): right,
            (a, "width"): width,
            (b, "width"): width,
        }


def _where(
    wanted: Array, attempt: Callable[[Data, Placement], Placement], data: Data, best: Placement
) -> Placement:
    """On the host, only the fits that want the attempt pay for it."""
    if not on_host(wanted):
        return _chosen(wanted, attempt(data, best), best)
    rows = np.flatnonzero(wanted)
    if not rows.size:
        return best
    some = jax.tree.map(lambda a: a[rows] if len(a) > 1 else a, (data, best))

    def merged(whole: Array, part: Array) -> Array:
        whole = np.array(whole)
        whole[rows] = part
        return whole

    return cast(Placement, jax.tree.map(merged, best, attempt(*some)))


def _chosen(condition: Array, if_true: T, if_false: T) -> T:
    def pick(new: Array, old: Array) -> Array:
        # What all fits share does not depend on θ.
        if len(new) < len(condition):
            return new
        if not on_host(condition):
            return namespace(condition).where(condition, new, old)
        # Mostly few rows are to be put back, into an array that nothing else holds.
        new = np.array(new) if new.shape[1] == 1 else new
        new[rows] = old[rows]
        return new

    rows = np.flatnonzero(~condition) if on_host(condition) else None
    return cast(T, jax.tree.map(pick, if_true, if_false))


def _is_white(data: Data, fit: _Linear) -> Array:
    whitened = fit.residual * data.weights**0.5
    steps = whitened[:, 1:] - whitened[:, :-1]
    level = namespace(steps).vecdot(steps, steps)[:, None] / 2
    allowed = level * (1 + _WHITE / whitened.shape[-1] ** 0.5)
    return cast(Array, fit.cost <= allowed + _EXACT * _inner(data.y, data.y, data.weights))


def _distinct(candidates: Theta) -> Theta:
    """Without those that differed only in what is now known."""
    varied = {key: values for key, values in candidates.items() if values.shape[1] > 1}
    if not varied or not all(on_host(a) and len(a) == 1 for a in varied.values()):
        return candidates
    mantissas, exponents = np.frexp(np.concatenate(list(varied.values())))
    _, kept = np.unique(np.ldexp(mantissas.round(3), exponents), axis=1, return_index=True)
    return candidates | {key: values[:, np.sort(kept)] for key, values in varied.items()}


def _total(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def _inner(a: Array, b: Array, weights: Array) -> Array:
    a, b = sorted((a, b), key=len)
    return namespace(a, b, weights).vecdot(a * weights, b)[:, None]


def _orthonormal(columns: list[Array], weights: Array) -> list[Array]:
    """By Gram and Schmidt. A dependent column becomes zero."""
    basis: list[Array] = []
    for column in columns:
        whole = _inner(column, column, weights)
        for vector in basis:
            column = column - _inner(vector, column, weights) * vector
        basis.append(column * _reciprocal(_inner(column, column, weights), whole) ** 0.5)
    return basis


def _reciprocal(pivot: Array, whole: Array) -> Array:
    least = _LEAST_PIVOT * whole + 1e-20
    return (pivot > least) / namespace(pivot).maximum(pivot, least)


def _against(vectors: Array, candidates: Array) -> Array:
    """The product of each fit's vector with each of its candidates."""
    if len(candidates) == 1:
        return dot(vectors, candidates[0].T)
    return namespace(vectors, candidates).vecdot(vectors[:, None], candidates)


def _gains(
    columns: list[Array], basis: list[Array], residual: Array, weights: Array
) -> tuple[Array, Array]:
    """By how much each candidate lowers the cost, and its first coefficient, up to a factor."""
    overlaps = [[_against(vector * weights, column) for vector in basis] for column in columns]
    gains, slopes = [], [_against(residual, column) for column in columns]
    inverses: list[Array] = []
    factor: list[list[Array]] = []
    for i, column in enumerate(columns):
        row: list[Array] = []
        for j in range(i + 1):
            entry = whole = _against(weights, column * columns[j])
            for a, b in zip(overlaps[i], overlaps[j], strict=True):
                entry = entry - a * b
            for k in range(j):
                entry = entry - row[k] * (row if j == i else factor[j])[k] * inverses[k]
            row.append(entry)
        for k in range(i):
            slopes[i] = slopes[i] - slopes[k] * (row[k] * inverses[k])
        factor.append(row)
        inverses.append(_reciprocal(entry, whole))
        gains.append(slopes[i] * slopes[i] * inverses[i])
    total = _total(gains)
    return total * np.linspace(1, 1 - _TIE, total.shape[-1], dtype=total.dtype)[None], slopes[0]


def _least_squares(
    columns: list[Array], y: Array, weights: Array, ridges: list[float]
) -> list[Array]:
    """The coefficient of each column, from the normal equations."""
    if not columns:
        return []
    xp, size = namespace(columns, y), len(columns)
    is_even = on_host(weights) and len(weights) == 1 and (weights == weights[0, 0]).all()
    weighted = columns if is_even and weights[0, 0] else [column * weights for column in columns]
    # The fits lie along the last axis, where the elimination runs in vectors.
    if size >= _MANY_COLUMNS:
        left, right = (xp.stack(xp.broadcast_arrays(*a, y), 1) for a in (weighted, columns))
        system = xp.moveaxis(dot(left[:, :-1], right.mT), 0, -1)
    else:
        lower = [[xp.vecdot(a, b) for b in columns[: i + 1]] for i, a in enumerate(weighted)]
        rows = [
            [*(lower[max(i, j)][min(i, j)] for j in range(size)), xp.vecdot(weighted[i], y)]
            for i in range(size)
        ]
        system = _stacked(list(itertools.chain(*rows)), len(y)).reshape(size, size + 1, len(y))
    diagonal = xp.stack([system[i, i] for i in range(size)])
    floors = diagonal * np.array(ridges, y.dtype)[:, None] + 1e-25
    reduced, solved = [], list[Array]()
    for floor in floors:
        reduced.append(system[0, 1:] / (xp.maximum(system[0, 0], 0) + floor)[None])
        system = system[1:, 1:] - system[1:, :1] * reduced[-1][None]
    for row in reversed(reduced):
        solved.insert(0, row[-1] - (row[:-1] * xp.stack(solved)).sum(0) if solved else row[-1])
    return [values[:, None] for values in solved]


def _stacked(entries: list[Array], size: int) -> Array:
    xp = namespace(entries[-1])
    if xp is not np:
        return xp.stack([xp.broadcast_to(entry, size) for entry in entries])
    stack = np.empty((len(entries), size), entries[-1].dtype)
    for i, entry in enumerate(entries):
        stack[i] = entry
    return stack
