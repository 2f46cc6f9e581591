"""The search for θ: where all the parts of a model lie, in each data set of a chunk.

The parts are placed in turn, each beside those before it. That can go wrong, so these moves are
tried, and kept where they lower the cost once θ is corrected. A swap lets unlike peaks trade
places. A repair places a part again, or sets two that overlap side by side. Repairs are left out
where the residual is white noise. Among many parts only neighbours are paired, so that the moves
grow with their number and not with its square.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlm.models.guess import projection
from jaxlm.models.guess.projection import ROUGHNESS, Data, LinearFit, SeparableModel, Theta, total
from jaxlm.numerics import Array, absolute, namespace, on_host
from jaxlm.pytrees import map_leaves

# A residual is white unless it exceeds the level of its differences by this many standard errors.
_WHITE_NOISE_MARGIN = 2.0
# Below this share of the data's square, a residual is the search's own error.
_NEGLIGIBLE_COST = 1e-6
# The repairs are repeated up to this many times on the host. A trace holds one round.
_MOST_ROUNDS = 3
# A round of repairs is followed by another if it left less than this share of the cost.
_WORTH_ANOTHER_ROUND = 0.8
# Peaks overlap within this multiple of the sum of their half widths.
_OVERLAP = 1.5
# Overlapping peaks of opposite signs must gain this many variances of the noise to be preferred.
_DIP_PENALTY = 4
# With no more parts than this, the moves are tried on every pair.
_FEW_PARTS = 5

Move = Callable[[Data, Theta], Theta]


class Placement(NamedTuple):
    theta: Theta
    cost: Array
    is_settled: Array  # for each fit, whether it needs no more repairs


class Search(NamedTuple):
    model: SeparableModel
    steps: int  # how often θ is corrected before two placements are compared

    def run(self, data: Data) -> Theta:
        model, order = self.model, self._order(data)
        theta = model.flat_envelopes(data)
        for label in order:
            if label != order[0] and self.steps:
                theta, _ = model.corrected(data, theta, 1)
            theta = model.placed(label, data, theta)
        if not self.steps or not theta:
            return theta
        swaps, repairs = self._moves(order, data)
        best = self._after(swaps, data, self._judged(data, theta))
        if len(data.y) == 1:
            # One fit can afford to doubt a residual that only looks white.
            best = best._replace(is_settled=best.is_settled & False)
        for _ in range(_MOST_ROUNDS if on_host(data.y) else 1):
            best = _only_for(~best.is_settled, partial(self._repaired, repairs, swaps), data, best)
        theta = best.theta
        # The corrections have moved what the user gave. Placing a part again puts that back.
        for label in order:
            if any(key[0] == label for key in data.known):
                theta = model.placed(label, data, theta)
        return theta

    def tried(self, move: Move, data: Data, best: Placement) -> Placement:
        """For each fit, the better of `best` and of where the move leads from there."""
        other = self._judged(data, self.model.clipped(data, move(data, best.theta)))
        return projection.select_rows(other.cost < best.cost, other, best)

    def _order(self, data: Data) -> list[str]:
        """Terms come before their envelopes, parts with hints before others, then the smoothest."""
        shapes, carriers = self.model.nonlinear, {term.label for term in self.model.terms}
        hinted = {key[0] for key in (*data.known, *data.limits)} | data.sign_shares.keys()
        return sorted(
            shapes, key=lambda k: (k not in carriers, k not in hinted, ROUGHNESS[shapes[k]._kind])
        )

    def _judged(self, data: Data, theta: Theta) -> Placement:
        theta, fit = self.model.corrected(data, theta, self.steps)
        has_dip = self._has_dip(theta, fit)
        cost = fit.cost + fit.cost * has_dip * (_DIP_PENALTY / data.y.shape[-1])
        return Placement(theta, cost, _is_white(data, fit) & ~has_dip)

    def _has_dip(self, theta: Theta, fit: LinearFit) -> Array:
        """Whether a peak overlaps one of the other sign, as a pair within noise may seem to."""
        peaks = [
            (own[0], theta[term.label, "center"], theta[term.label, "width"])
            for term, own in zip(self.model.terms, fit.coefficients, strict=True)
            if own and self.model.is_a(term.label, "peak")
        ]
        if len(peaks) < 2:
            return fit.cost < 0
        xp = namespace(fit)
        heights, centers, widths = (
            xp.stack(xp.broadcast_arrays(fit.cost, *each)[1:]) for each in zip(*peaks, strict=True)
        )
        distances = absolute(centers[None] - centers[:, None])
        overlap = distances < _OVERLAP * (widths[None] + widths[:, None])
        return xp.any(overlap & (heights[None] * heights[:, None] < 0), (0, 1))

    def _after(self, moves: list[Move], data: Data, best: Placement) -> Placement:
        for move in moves:
            best = self.tried(move, data, best)
        return best

    def _repaired(
        self, repairs: list[Move], swaps: list[Move], data: Data, first: Placement
    ) -> Placement:
        best = first
        for move in repairs:
            best = _only_for(~best.is_settled, partial(self.tried, move), data, best)
        swapped = _only_for(best.cost < first.cost, partial(self._after, swaps), data, best)
        is_done = ~(swapped.cost < _WORTH_ANOTHER_ROUND * first.cost)
        return swapped._replace(is_settled=swapped.is_settled | is_done)

    def _moves(self, order: list[str], data: Data) -> tuple[list[Move], list[Move]]:
        """The swaps and the repairs. A part with a known entry of θ is in no pair."""
        swaps: list[Move] = []
        repairs: list[Move] = []
        shapes, is_a = self.model.shapes, self.model.is_a
        free = [label for label in order if all(label != key[0] for key in data.known)]
        pairs = list(itertools.combinations(free, 2))
        if len(free) > _FEW_PARTS:
            groups = self._interchangeable(free, data)
            pairs = [p for p in itertools.pairwise(free) if not any({*p} <= {*g} for g in groups)]
            for group in groups:
                repairs += [partial(self._neighbours, group, i) for i in range(1, len(group))]
                repairs += [partial(self._weakest_moved, group, i) for i in range(1, len(group))]
        for a, b in pairs:
            is_unlike, both_ways = type(shapes[a]) is not type(shapes[b]), [(a, b), (b, a)]
            if is_a(a, "peak") and is_a(b, "peak"):
                swaps += [partial(_swapped, a, b)] * is_unlike
                repairs += [partial(self._side_by_side, *p) for p in both_ways[: 1 + is_unlike]]
                repairs += [partial(self._split, *pair) for pair in both_ways if len(order) > 2]
            elif not is_unlike:
                repairs += [partial(self._split, *pair) for pair in both_ways]
            for step, peak in both_ways:
                if is_a(step, "step") and is_a(peak, "peak") and not shapes[step]._is_logarithmic:
                    repairs += [partial(self._step_beside, step, peak, side) for side in (-1, 1)]
        repairs += [partial(self.model.placed, label) for label in order if len(order) > 1]
        return swaps, repairs

    def _interchangeable(self, labels: list[str], data: Data) -> list[list[str]]:
        """Groups of peaks that nothing tells apart."""
        groups: dict[object, list[str]] = {}
        bounded = {key[0] for key in data.limits}
        for label, sign, envelopes in self.model.terms:
            if label in labels and label not in bounded and self.model.is_a(label, "peak"):
                traits = type(self.model.shapes[label]), sign, envelopes, label in data.sign_shares
                groups.setdefault(traits, []).append(label)
        return [group for group in groups.values() if len(group) > 1]

    def _sorted(self, group: list[str], keys: list[Array], theta: Theta) -> Theta:
        """θ with the peaks of the group in the order of their keys."""
        xp, ordered = namespace(keys, theta), dict(theta)
        order = xp.argsort(xp.concatenate(xp.broadcast_arrays(*keys), -1), -1)
        for name in self.model.shapes[group[0]]._axes:
            own = xp.broadcast_arrays(keys[0], *(theta[label, name] for label in group))[1:]
            values = xp.take_along_axis(xp.concatenate(own, -1), order, -1)
            ordered |= {(label, name): values[:, i : i + 1] for i, label in enumerate(group)}
        return ordered

    def _neighbours(self, group: list[str], place: int, data: Data, theta: Theta) -> Theta:
        """Set the peak at this place from the left side by side with the one before it."""
        theta = self._sorted(group, [theta[label, "center"] for label in group], theta)
        return self._side_by_side(group[place - 1], group[place], data, theta)

    def _weakest_moved(self, group: list[str], rank: int, data: Data, theta: Theta) -> Theta:
        """Spend the weakest peak, or a dip among peaks, on splitting the peak of this rank."""
        fit = self.model.linear_fit(data, theta)
        own = zip(self.model.terms, fit.coefficients, strict=True)
        heights = {term.label: coefficients[0] for term, coefficients in own if coefficients}
        strengths = [heights[label] * theta[label, "width"] ** 0.5 for label in group]
        sign = namespace(strengths).where(total(strengths) < 0, -1, 1)
        theta = self._sorted(group, [sign * strength for strength in strengths], theta)
        return self._split(group[rank], group[0], data, theta)

    def _step_beside(self, step: str, peak: str, side: int, data: Data, theta: Theta) -> Theta:
        """Move a step to one side of a peak: a peak before a step resembles a step before a dip."""
        center = theta[peak, "center"] + side * theta[peak, "width"]
        return self.model.placed(peak, data, theta | {(step, "center"): center})

    def _split(self, a: str, b: str, data: Data, theta: Theta) -> Theta:
        """Put `a` and `b` to either side of where `a` is, and make both narrower."""
        first, *rest = (name for name in self.model.shapes[a]._axes if (b, name) in theta)
        reach, split = self.model.scales(theta)[a, first] / 2, dict(theta)
        for label, side in ((a, -1), (b, 1)):
            split[label, first] = theta[a, first] + side * reach
            split |= {(label, n): theta[a, n] * (0.6 if n == "width" else 1) for n in rest}
        return split

    def _side_by_side(self, a: str, b: str, data: Data, theta: Theta) -> Theta:
        """Put two peaks at the 20% and 80% quantiles of their joint curve's square.

        A pair of peaks is easily mistaken for a wide one with a dip in it.
        """
        fit, t = self.model.linear_fit(data, theta), data.frames[False].t[0]
        own = zip(self.model.terms, fit.coefficients, fit.columns, strict=True)
        curves = [c[0] * columns[0] for term, c, columns in own if term.label in (a, b)]
        if not curves:
            return theta
        xp, mass = namespace(data), (total(curves) ** 2).cumsum(-1)
        below = (mass[:, :-1] < share * mass[:, -1:] for share in (0.2, 0.8))
        left, right = (xp.take_along_axis(t, flags.sum(-1, keepdims=True), -1) for flags in below)
        width = xp.maximum((right - left) / 3, xp.minimum(theta[a, "width"], theta[b, "width"]) / 2)
        centers = {(a, "center"): left, (b, "center"): right}
        return theta | centers | {(a, "width"): width, (b, "width"): width}


def _swapped(a: str, b: str, data: Data, theta: Theta) -> Theta:
    names = "center", "width"
    return theta | {(new, n): theta[old, n] for old, new in ((a, b), (b, a)) for n in names}


def _only_for(
    wanted: Array, attempt: Callable[[Data, Placement], Placement], data: Data, best: Placement
) -> Placement:
    """The attempt for the fits that want it. On the host, only those pay for it."""
    if not on_host(wanted):
        return projection.select_rows(wanted, attempt(data, best), best)
    rows = np.flatnonzero(wanted)
    if not rows.size:
        return best

    def merged(whole: Array, part: Array) -> Array:
        whole = np.array(whole)
        whole[rows] = part
        return whole

    return map_leaves(merged, best, attempt(*projection.take_rows((data, best), rows)))


def _is_white(data: Data, fit: LinearFit) -> Array:
    """The squares of white noise sum to half as much as those of its differences."""
    whitened = fit.residual * data.weights**0.5
    differences = whitened[:, 1:] - whitened[:, :-1]
    level = namespace(differences).vecdot(differences, differences)[:, None] / 2
    allowed: Array = level * (1 + _WHITE_NOISE_MARGIN / whitened.shape[-1] ** 0.5)
    return fit.cost <= allowed + _NEGLIGIBLE_COST * projection.inner(data.y, data.y, data.weights)
