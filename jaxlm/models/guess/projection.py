"""A model as a separable least-squares problem, for a chunk of data sets at once.

For any θ the model is linear in its coefficients, which are solved for exactly. A part is placed
by trying all its candidates d beside the columns of the other parts. With r the residual and d′
what those columns leave of d, a candidate lowers the cost by (d′ᵀr)² / d′ᵀd′. Where the fits share
their points, that is one matrix product for all of them.

Candidates lie on a coarse grid. To correct θ, the slopes of the columns join the linear problem,
which makes a Gauss-Newton step. Every array has one row, or one for each fit, and no units.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxlm.control import fori_loop
from jaxlm.models.parts import Formula, Frame, Outline, Params, Shape, evaluate, labels_in
from jaxlm.numerics import Array, HostArray, absolute, dot, namespace, on_host
from jaxlm.pytrees import T, map_leaves

# The label of a part, and the name of an axis or else "#i" for the coefficient i of an envelope.
Key = tuple[str, str]
Theta = dict[Key, Array]

# A column is dependent if the others leave less than this share of its square.
_LEAST_PIVOT = 3e-5
# This share of its diagonal entry keeps a coefficient finite if columns are dependent.
_LINEAR_RIDGE = 3e-7
# A slope is only a difference in float32, and so gets a larger ridge.
_SLOPE_RIDGE = 1e-5
# The step of a difference, relative to the scales of θ.
_DIFFERENCE_STEP = 0.01
# The longest correction, relative to the scales of θ, beyond which the slopes do not hold.
_LONGEST_STEP = 0.6
# Of candidates whose gains agree to this share, the first is taken, whatever the rounding.
_GAIN_TOLERANCE = 1e-3
# From this number of columns on, one matrix product is faster than a product for each pair.
_MANY_COLUMNS = 16
# To limit memory, a part's candidates hold no more entries than this for one fit.
_MOST_CANDIDATE_ENTRIES = 20_000_000
# Shapes are placed in this order, the smoothest first.
ROUGHNESS = {"polynomial": 0, "decay": 1, "step": 1, "wave": 2, "peak": 3, "spot": 3}
ROUGHNESS |= {"resonance": 3, "response": 0}


class Term(NamedTuple):
    """A model is a sum of terms: the columns of one part, times the curves of its envelopes."""

    label: str
    sign: int
    envelopes: tuple[Formula, ...]

    def contains(self, label: str) -> bool:
        return label == self.label or any(label in labels_in(e) for e in self.envelopes)


class Data(NamedTuple):
    """A chunk of data sets, and what is known of their parameters."""

    y: Array  # of size about one
    weights: Array  # the inverse variances; zero at a gap
    frames: dict[bool, Frame]  # the points, by whether they are logarithms
    known: Theta  # the entries of θ that the user gave
    limits: dict[Key, tuple[Array, Array]]  # the user's bounds on θ
    # For a part with one coefficient, the shares of its gain that count for a negative coefficient
    # and for a positive one.
    sign_shares: dict[str, tuple[Array, Array]]
    curves: dict[str, list[Array]]  # each of the user's own functions, followed by its slopes


class LinearFit(NamedTuple):
    """The columns of each term, and the fit to them."""

    columns: list[list[Array]]
    coefficients: list[list[Array]]
    residual: Array
    cost: Array


# θ, its fit, and the share of the next step that is taken.
_Descent = tuple[Theta, LinearFit, Array]


def terms_of(outline: Outline, given: Params) -> tuple[Term, ...]:
    """Of two factors, the richer keeps its columns, and the other becomes their envelope."""

    def richness(factor: Formula) -> tuple[bool, bool, int, int]:
        shapes = [outline.shapes[label] for label in labels_in(factor) if label in outline.shapes]
        shapes = [shape for shape in shapes if shape._kind != "response"]
        oscillates = any(shape._kind == "wave" for shape in shapes)
        has_free_size = any(shape._prefixed(shape._linear[0]) not in given for shape in shapes)
        roughness = max((ROUGHNESS[shape._kind] for shape in shapes), default=0)
        return oscillates, has_free_size, len(shapes), roughness

    def expanded(formula: Formula) -> Iterator[Term]:
        if isinstance(formula, str):
            yield Term(formula, 1, ())
        elif formula[1] == "*":
            carrier, envelope = sorted((formula[0], formula[2]), key=richness, reverse=True)
            for term in expanded(carrier):
                yield term._replace(envelopes=(*term.envelopes, envelope))
        else:
            yield from expanded(formula[0])
            for term in expanded(formula[2]):
                yield term._replace(sign=-term.sign) if formula[1] == "-" else term

    return tuple(expanded(outline.formula))


class SeparableModel:
    """The `terms` of a model, and its `shapes`, of which the `nonlinear` have entries in θ."""

    def __init__(self, outline: Outline, given: Params) -> None:
        self.shapes, self.terms = outline.shapes, terms_of(outline, given)
        self.nonlinear: dict[str, Shape] = {k: s for k, s in self.shapes.items() if s._axes}

    def is_a(self, label: str, kind: str) -> bool:
        return label in self.shapes and self.shapes[label]._kind == kind

    def flat_envelopes(self, data: Data) -> Theta:
        """The θ to begin with: no part is placed, and each envelope is about one."""
        theta: Theta = {}
        for envelope in dict.fromkeys(e for term in self.terms for e in term.envelopes):
            for place, label in enumerate(labels_in(envelope)):
                for i in range(len(self.shapes[label]._linear) if label in self.shapes else 0):
                    value = 0 if i else 0.3 if place else 1
                    theta[label, f"#{i}"] = value + 0 * data.y[:, :1]
        return theta

    def linear_fit(self, data: Data, theta: Theta) -> LinearFit:
        columns = [self._term_columns(term, data, theta) for term in self.terms]
        flat = list(itertools.chain(*columns))
        solved = _least_squares(flat, data.y, data.weights, [_LINEAR_RIDGE] * len(flat))
        residual = data.y
        for coefficient, column in zip(solved, flat, strict=True):
            residual = residual - coefficient * column
        remaining, cost = iter(solved), inner(residual, residual, data.weights)
        coefficients = [[next(remaining) for _ in own] for own in columns]
        for term, own, found in zip(self.terms, columns, coefficients, strict=True):
            if own and term.label in data.sign_shares:
                share = namespace(cost).where(found[0] < 0, *data.sign_shares[term.label])
                cost = cost + (1 - share) * found[0] ** 2 * inner(own[0], own[0], data.weights)
        return LinearFit(columns=columns, coefficients=coefficients, residual=residual, cost=cost)

    def placed(self, label: str, data: Data, theta: Theta) -> Theta:
        """θ with the best candidate for one part."""
        xp, own = namespace(data), [term for term in self.terms if term.contains(label)]
        others = (self._term_columns(term, data, theta) for term in self.terms if term not in own)
        basis = _orthonormal(sorted(itertools.chain(*others), key=len), data.weights)
        residual = data.y
        for vector in basis:
            residual = residual - inner(vector, residual, data.weights) * vector
        residual = residual * data.weights
        candidates = self._candidates(label, data, residual)
        # The candidates get an axis between those of the fits and of the points.
        lifted, at = map_leaves(lambda a: a[:, None], (data, theta))
        at |= {key: values[..., None] for key, values in candidates.items()}
        columns = [column for term in own for column in self._term_columns(term, lifted, at)]
        gains, slope = _gains(columns, basis, residual, data.weights)
        if label in data.sign_shares and own[0].label == label:
            gains = gains * xp.where(slope < 0, *data.sign_shares[label])
        best = gains.argmax(-1)[:, None]
        return theta | {
            key: xp.take_along_axis(values, xp.minimum(best, values.shape[1] - 1), -1)
            for key, values in candidates.items()
        }

    def corrected(self, data: Data, theta: Theta, steps: int) -> tuple[Theta, LinearFit]:
        """Gauss-Newton steps. One that raises the cost is not taken, and the next is shorter."""
        xp = namespace(data)

        def advance(_: object, state: _Descent) -> _Descent:
            theta, fit, length = state
            step = self._step(data, theta, fit)
            trial = self.clipped(data, {key: theta[key] + length * step[key] for key in theta})
            reached = self.linear_fit(data, trial)
            is_lower = reached.cost < fit.cost
            kept = select_rows(is_lower, (trial, reached), (theta, fit))
            return *kept, xp.where(is_lower, xp.minimum(2 * length, 1), length / 4)

        fit = self.linear_fit(data, theta)
        return fori_loop(steps, advance, (theta, fit, xp.ones_like(fit.cost)), data.y)[:2]

    def clipped(self, data: Data, theta: Theta) -> Theta:
        """θ within the limits of its axes, and then within the user's."""
        clipped = {}
        for (label, name), values in theta.items():
            xp, axis = namespace(values, data), self.shapes[label]._axes.get(name)
            for low, high in filter(None, (axis and axis.limits, data.limits.get((label, name)))):
                values = xp.minimum(xp.maximum(values, low), high)
            clipped[label, name] = values
        return clipped

    def scales(self, theta: Theta) -> Theta:
        """For each entry of θ, a change that alters its part by about the part's own size."""
        scales = {key: 1 + absolute(value) for key, value in theta.items()}
        for label, shape in self.nonlinear.items():
            if own := {name: theta[label, name] for name in shape._axes if (label, name) in theta}:
                scales |= {(label, name): scale for name, scale in shape._scales(own).items()}
        return scales

    def part_columns(self, label: str, data: Data, theta: Theta) -> list[Array]:
        """A shape has no columns until it is placed."""
        if label not in self.shapes:
            return data.curves[label]
        shape = self.shapes[label]
        if any((label, name) not in theta for name in shape._axes):
            return []
        own = {name: theta[label, name] for name in shape._axes}
        return shape._columns_in(data.frames[shape._is_logarithmic], own)

    def _term_columns(self, term: Term, data: Data, theta: Theta) -> list[Array]:
        def curve_of(label: str) -> Array | float:
            own = self.part_columns(label, data, theta)
            if label not in self.shapes:
                return own[0]
            return total([theta[label, f"#{i}"] * c for i, c in enumerate(own)]) if own else 1.0

        columns = self.part_columns(term.label, data, theta)
        for envelope in term.envelopes:
            if columns and isinstance(envelope, str) and self.is_a(envelope, "response"):
                own = {name: value for (label, name), value in theta.items() if label == envelope}
                columns = self.shapes[envelope]._filtered(columns, own)
                continue
            factor = evaluate(envelope, curve_of)
            columns = [column * factor for column in columns]
        return columns

    def _candidates(self, label: str, data: Data, residual: Array) -> Theta:
        shape = self.shapes[label]
        frame, points = data.frames[shape._is_logarithmic], residual.shape[-1]
        if shape._kind != "wave":
            stride = min(-(-4 * points**2 // _MOST_CANDIDATE_ENTRIES), max(points // 16, 1))
            frame = frame._replace(t=tuple(t[:, ::stride] for t in frame.t))
        found = {(label, k): v for k, v in shape._candidates(frame, residual).items()}
        known = {key: data.known[key] for key in found if key in data.known}
        free = {key: values for key, values in found.items() if key not in known}
        return self.clipped(data, (_distinct(free) if known else free) | known)

    def _step(self, data: Data, theta: Theta, fit: LinearFit) -> Theta:
        scales, slopes = self.scales(theta), []
        for key, value in theta.items():
            moved, changes = theta | {key: value + _DIFFERENCE_STEP * scales[key]}, []
            for term, old, factors in zip(self.terms, fit.columns, fit.coefficients, strict=True):
                if term.contains(key[0]):
                    rows = zip(factors, self._term_columns(term, data, moved), old, strict=True)
                    changes += [factor * (after - before) for factor, after, before in rows]
            slopes.append(total(changes) if changes else 0 * data.y)
        linear = list(itertools.chain(*fit.columns))
        ridges = [_SLOPE_RIDGE] * len(slopes) + [_LINEAR_RIDGE] * len(linear)
        solved = _least_squares(slopes + linear, fit.residual, data.weights, ridges)
        return {
            key: (_DIFFERENCE_STEP * size).clip(-_LONGEST_STEP, _LONGEST_STEP) * scales[key]
            for key, size in zip(theta, solved, strict=False)
        }


def take_rows(tree: T, rows: HostArray | slice) -> T:
    """Some of the fits. An array with one row is shared by all, and stays."""
    return map_leaves(lambda a: a[rows] if len(a) > 1 else a, tree)


def select_rows(condition: Array, if_true: T, if_false: T) -> T:
    """For each fit, one of two trees. On the host, the long arrays of `if_true` are overwritten."""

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
    return map_leaves(pick, if_true, if_false)


def total(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def inner(a: Array, b: Array, weights: Array) -> Array:
    a, b = sorted((a, b), key=len)
    return namespace(a, b, weights).vecdot(a * weights, b)[:, None]


def _distinct(candidates: Theta) -> Theta:
    """Drop the candidates that differed only in entries of θ that are known."""
    varied = {key: values for key, values in candidates.items() if values.shape[1] > 1}
    if not varied or not all(on_host(a) and len(a) == 1 for a in varied.values()):
        return candidates
    mantissas, exponents = np.frexp(np.concatenate(list(varied.values())))
    _, kept = np.unique(np.ldexp(mantissas.round(3), exponents), axis=1, return_index=True)
    return candidates | {key: values[:, np.sort(kept)] for key, values in varied.items()}


def _orthonormal(columns: list[Array], weights: Array) -> list[Array]:
    """Gram-Schmidt. A dependent column becomes zero."""
    basis: list[Array] = []
    for column in columns:
        square = inner(column, column, weights)
        for vector in basis:
            column = column - inner(vector, column, weights) * vector
        basis.append(column * _inverse_pivot(inner(column, column, weights), square) ** 0.5)
    return basis


def _inverse_pivot(pivot: Array, square: Array) -> Array:
    """1 / pivot, or zero if the column with this `square` norm depends on those before it."""
    least = _LEAST_PIVOT * square + 1e-20
    return (pivot > least) / namespace(pivot).maximum(pivot, least)


def _products(vectors: Array, candidates: Array) -> Array:
    """The inner product of each fit's vector with each of its candidates."""
    if len(candidates) == 1:
        return dot(vectors, candidates[0].T)
    return namespace(vectors, candidates).vecdot(vectors[:, None], candidates)


def _gains(
    columns: list[Array], basis: list[Array], residual: Array, weights: Array
) -> tuple[Array, Array]:
    """By how much each candidate lowers the cost, and its first coefficient, up to a factor.

    It factors as LDLᵀ the Gram matrix of what the `basis` leaves of a candidate's columns.
    """
    overlaps = [[_products(vector * weights, column) for vector in basis] for column in columns]
    gains, slopes = [], [_products(residual, column) for column in columns]
    inverses: list[Array] = []
    factor: list[list[Array]] = []
    for i, column in enumerate(columns):
        row: list[Array] = []
        for j in range(i + 1):
            entry = unprojected = _products(weights, column * columns[j])
            for a, b in zip(overlaps[i], overlaps[j], strict=True):
                entry = entry - a * b
            for k in range(j):
                entry = entry - row[k] * (row if j == i else factor[j])[k] * inverses[k]
            row.append(entry)
        for k in range(i):
            slopes[i] = slopes[i] - slopes[k] * (row[k] * inverses[k])
        factor.append(row)
        inverses.append(_inverse_pivot(entry, unprojected))
        gains.append(slopes[i] * slopes[i] * inverses[i])
    gain = total(gains)
    preference = np.linspace(1, 1 - _GAIN_TOLERANCE, gain.shape[-1], dtype=gain.dtype)
    return gain * preference[None], slopes[0]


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
    """Broadcast and stack the entries. On the host, assignments do that fastest."""
    xp = namespace(entries[-1])
    if xp is not np:
        return xp.stack([xp.broadcast_to(entry, size) for entry in entries])
    stack = np.empty((len(entries), size), entries[-1].dtype)
    for i, entry in enumerate(entries):
        stack[i] = entry
    return stack
