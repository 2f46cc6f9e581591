"""The search for a sum of many peaks in one data set, on the host.

Peaks whose centres are given begin there, all of one width, and stay near. Each other peak is added
where it gains most, or as half of a peak that fits badly. Then each peak in turn, the weakest
first, is taken out and added again. A trial descends only in the few peaks around the change, and a
round has a few trials for each peak. So the work grows at most with the square of the peaks.

Peaks that are free to take either sign pair up with dips to mimic another line shape. So all get
one sign, unless mixed signs explain far more of the data.
"""

import math
from collections.abc import Hashable, Iterable, Mapping

import numpy as np

from jaxlm.models.guess.descent import Descent, Spectrum
from jaxlm.models.guess.projection import ROUGHNESS, Data, SeparableModel, Theta
from jaxlm.numerics import Array, HostArray

# The constants were tuned on the spectra in benchmarks/spectra.py.
# With fewer peaks, the search that serves batches does as well.
_FEWEST_PEAKS = 3
# That search takes many fits at once, which pays in a batch of more than this many.
_FEW_FITS = 32
# From this many peaks on, it is slow even there.
_FEWEST_IN_LARGE_BATCH = 8
# A trial moves this many of the nearest peaks, if they are in reach.
_NEIGHBOURS = 5
# Peaks are in reach of each other within this multiple of the sum of their half widths.
_REACH = 3.0
# And they overlap within this multiple.
_OVERLAP = 1.5
# The halves of a peak that is split have this share of its width.
_HALVES = 0.7
# In units of the data's range, the limits of a centre and of a half width.
_CENTERS = (-0.1, 1.1)
_WIDEST = 1.0
# Of this many kinds of peak, the one that gains most is added next.
_MOST_KINDS = 3
_TRIAL_STEPS = 12  # the most in the descent of a trial
_FULL_STEPS = 20  # the most in a descent of all parts
_MOST_ROUNDS = 4
# A trial is kept, and a round repeated, if it gains this many variances of the residual.
_WORTHWHILE = 0.1
_WEAKEST = 5  # in a round, this many of the weakest peaks are also tried far away
_WORST = 4  # as halves of this many of the peaks that fit worst
# Of the candidates in each octave of widths, this many get their exact gain.
_SHORTLIST = 3
# A peak stays within this many common half widths of its given centre.
_DRIFT = 3.0
# And it is at most this many times as wide.
_WIDTH_FACTOR = 8.0
# Beyond this share of either limit it is on its way to stand for something else, such as the
# background.
_STRAY = 0.6
_STRAY_PENALTY = 1.2  # the factor in the cost for each such peak
# Each common width that is tried is this multiple of the one before it.
_WIDTH_RATIO = 1.8
# The shares of the common width at which the peaks with given centres begin, in turn.
_FIRST_WIDTHS = (1.0, 0.6)
# Mixed signs must leave less than this share of the misfit beyond the noise.
_MIXED_MISFIT = 0.2
# That share, where a dip may be no more than a correction to a peak or to the background.
_DOUBTFUL_MISFIT = 0.01
# They must also gain this many variances of the noise, which a dip in noise alone does not.
_MIXED_GAIN = 25
# Below this share of the data's square, a cost is the search's own error.
_NEGLIGIBLE_COST = 1e-9
# A peak that has found no place starts with this share of the largest height.
_LEAST_HEIGHT = 1e-3

Changes = Mapping[str, HostArray | None]


def crowded_peaks(model: SeparableModel, fits: int = 1) -> list[str]:
    """The labels of the peaks, if this search suits the model and the number of fits."""
    peaks = [term.label for term in model.terms if model.is_a(term.label, "peak")]
    fewest = _FEWEST_PEAKS if fits <= _FEW_FITS else _FEWEST_IN_LARGE_BATCH
    return peaks if len(peaks) >= fewest and not any(term.envelopes for term in model.terms) else []


def search_crowd(model: SeparableModel, data: Data) -> tuple[Theta, list[list[Array]]]:
    """θ, and the coefficients of each term."""
    mixed = _Crowd(model, data, 0)
    free = mixed.grown()
    heights = [free.coefficients[k][0] for k in mixed.peaks if k not in mixed.signs]
    crowds = [_Crowd(model, data, sign) for sign in (1, -1) if any(sign * h > 0 for h in heights)]
    if len(crowds) < 2:
        crowd = crowds[0] if crowds else mixed
        return crowd.start_from(crowd.repaired(crowd.grown() if crowd.given else free))
    crowd, alike = min(((each, each.grown()) for each in crowds), key=lambda pair: pair[1].cost)
    alike = crowd.repaired(alike)
    if _is_far_better(free, alike, _DOUBTFUL_MISFIT if mixed.is_doubtful(free) else _MIXED_MISFIT):
        return mixed.start_from(mixed.repaired(free))
    return crowd.start_from(alike)


def _is_far_better(mixed: Spectrum, alike: Spectrum, share: float) -> bool:
    """The squares of white noise sum to half as much as those of its differences."""
    noise = min(np.sum(np.diff(mixed.residual) ** 2) / 2, mixed.cost)
    is_real = alike.cost - mixed.cost > _MIXED_GAIN * noise / len(mixed.residual)
    return bool(is_real and mixed.cost - noise < share * (alike.cost - noise))


class _Crowd:
    """The search with one `sign` for the peaks that have no hint of theirs. Zero leaves it free.

    The θ of a peak begins with its centre and its half width.
    """

    def __init__(self, model: SeparableModel, data: Data, sign: int) -> None:
        self.model, self.data, self.peaks = model, data, crowded_peaks(model)
        self.others = [term.label for term in model.terms if term.label not in self.peaks]
        self.t, known = data.frames[False].t[0][0], data.known
        self.given = {k: known[k, "center"].item() for k in self.peaks if (k, "center") in known}
        self.signs = {k: sign for k in self.peaks if sign}
        for label, (below, above) in data.sign_shares.items():
            if below != above:
                self.signs[label] = 1 if above > below else -1
        self.least_cost = _NEGLIGIBLE_COST * float(np.sum(data.weights * data.y**2))
        steps = np.diff(self.t)
        narrowest = np.quantile(steps[steps > 0], 0.1) / 2 if (steps > 0).any() else 1.0
        limits = {key: (v.item(), v.item()) for key, v in known.items() if key[0] in self.others}
        limits |= {(k, "center"): _CENTERS for k in self.peaks}
        limits |= {(k, "width"): (narrowest, _WIDEST) for k in self.peaks}
        self.descent = Descent(model, data, self.signs, limits)
        self._candidates: dict[Hashable, HostArray] = {}
        self.kinds = {label: self._kind(label) for label in self.peaks}
        self.background = self._with_others_placed(self.descent.bare())
        if self.given:
            self.width = width = self._common_width()
            for label, center in self.given.items():
                limits[label, "center"] = center - _DRIFT * width, center + _DRIFT * width
                limits[label, "width"] = narrowest, min(_WIDTH_FACTOR * width, _WIDEST)
            self.descent = Descent(model, data, self.signs, limits)

    def grown(self) -> Spectrum:
        """All the parts, each placed once."""
        spectrum = self.background
        if self.given:
            starts = (self._at_centers(share * self.width) for share in _FIRST_WIDTHS)
            spectrum = self._best(self._settled(spectrum, changes) for changes in starts)
        hinted = {label for label, _ in (*self.data.known, *self.data.limits)}
        waiting = [label for label in self.peaks if label not in self.given]
        waiting.sort(key=lambda label: label not in hinted)
        while waiting:
            firsts = {self.kinds[label]: label for label in reversed(waiting)}
            labels = sorted(firsts.values(), key=waiting.index)[:_MOST_KINDS]
            hosts = self._worst(spectrum)[:1]
            spectrum = self._best(self._added(spectrum, label, hosts) for label in labels)
            waiting = [label for label in waiting if label not in spectrum.pieces]
            # At each power of two, so that these descents together cost no more than the last.
            if not waiting or (len(self.peaks) - len(waiting)).bit_count() == 1:
                spectrum = self._settled(spectrum, {})
        return spectrum

    def repaired(self, best: Spectrum) -> Spectrum:
        for _ in range(_MOST_ROUNDS):
            first = best
            for rank, label in enumerate(self._weakest(first)):
                if best.cost <= self.least_cost:
                    return best
                best = self._swapped(self._moved(best, label, is_weak=rank < _WEAKEST), label)
            if any(self.descent.axes[label] for label in self.others):
                for peak in (None, *self._worst(best)[:_WORST]):
                    best = self._better(best, self._others_moved(best, peak))
            if best is first:
                break
            best = self._settled(best, {})
        return best

    def start_from(self, spectrum: Spectrum) -> tuple[Theta, list[list[Array]]]:
        """Like peaks take the order of their given centres, and no height stays at zero."""
        pieces, coefficients = dict(spectrum.pieces), dict(spectrum.coefficients)
        for kind in {self.kinds[label] for label in self.given}:
            labels = [label for label in self.given if self.kinds[label] == kind]
            labels.sort(key=self.given.__getitem__)
            found = sorted(labels, key=lambda k: spectrum.pieces[k].theta[0])
            for label, source in zip(labels, found, strict=True):
                pieces[label] = spectrum.pieces[source]
                coefficients[label] = spectrum.coefficients[source]
        least = _LEAST_HEIGHT * max(abs(coefficients[label][0]) for label in self.peaks)
        for label in (k for k in self.peaks if not coefficients[k].any()):
            coefficients[label] = coefficients[label] + least * self.signs.get(label, 1)
            if label in self.given:
                pieces[label] = self.descent.piece(label, self._at_centers(self.width)[label])
        rows = (coefficients[term.label][:, None, None] for term in self.model.terms)
        return self.descent.theta_of(pieces), [list(row) for row in rows]

    def is_doubtful(self, spectrum: Spectrum) -> bool:
        """Whether a peak has strayed, or overlaps one of the other sign."""
        heights = {label: spectrum.coefficients[label][0] for label in self.peaks}
        near = {k: self._near(spectrum, spectrum.pieces[k].theta, _OVERLAP) for k in self.peaks}
        has_dip = any(heights[a] * heights[b] < 0 for a in self.peaks for b in near[a])
        return has_dip or self._strays(spectrum) > 0

    def _kind(self, label: str) -> tuple[object, ...]:
        """Equal for peaks that nothing but their given centres tells apart."""
        keys = ((label, name) for name in self.descent.axes[label][1:])
        known = [(key[1], self.data.known[key].item()) for key in keys if key in self.data.known]
        limits = self.descent.limits[label].tobytes()
        return type(self.model.shapes[label]), self.signs.get(label), limits, tuple(known)

    def _with_others_placed(self, spectrum: Spectrum) -> Spectrum:
        """Place, or place again, each part that has a θ and is no peak. The peaks stay."""
        labels = [label for label in self.others if self.descent.axes[label]]
        for label in sorted(labels, key=lambda k: ROUGHNESS[self.model.shapes[k]._kind]):
            theta = self.model.placed(label, self.data, self.descent.theta_of(spectrum.pieces))
            own = np.array([theta[label, name].item() for name in self.descent.axes[label]])
            spectrum = self.descent.descended(spectrum, {label: own}, self.others, _TRIAL_STEPS)
        return spectrum

    def _common_width(self) -> float:
        def cost(width: float) -> float:
            changes = self._at_centers(width)
            return self.descent.descended(self.background, changes, self.others, 0).cost

        count = 1 + math.ceil(math.log(len(self.t), _WIDTH_RATIO))
        return float(min(np.geomspace(1 / len(self.t), _WIDEST / 4, count), key=cost))

    def _at_centers(self, width: float) -> dict[str, HostArray]:
        changes = {label: self._theta(label, center, width) for label, center in self.given.items()}
        for label, theta in changes.items():
            theta[1] = self.data.known.get((label, "width"), theta[1]).item()
        return changes

    def _candidates_of(self, label: str) -> HostArray:
        """A column for each, with what the user gave of θ, except for a centre."""
        if (kind := self.kinds[label]) not in self._candidates:
            shape, known = self.model.shapes[label], self.data.known
            found = shape._candidates(self.data.frames[False], self.data.y * self.data.weights)
            rows = [
                found[k] if k == "center" else known.get((label, k), found[k]) for k in shape._axes
            ]
            self._candidates[kind] = np.concatenate(np.broadcast_arrays(*rows), dtype=float)
        return self._candidates[kind]

    def _theta(self, label: str, center: float, width: float) -> HostArray:
        """A peak of this place and size, with the form of a candidate that is about as wide."""
        candidates = self._candidates_of(label)
        return np.array([center, width, *candidates[2:, abs(candidates[1] - width).argmin()]])

    def _best_candidate(self, spectrum: Spectrum, label: str) -> HostArray:
        """Boxes, whose gains follow from running sums, pick the few candidates to compute."""
        descent, sign = self.descent, self.signs.get(label, 0)
        candidates, (low, high) = self._candidates_of(label), descent.limits[label].T[..., None]
        is_inside = (low[0] <= candidates[0]) & (candidates[0] <= high[0])
        candidates = (candidates[:, is_inside] if is_inside.any() else candidates).clip(low, high)
        centers, widths = candidates[:2]
        ends = np.searchsorted(self.t, [centers - widths, centers + widths])
        rows = descent.roots * spectrum.residual, descent.roots**2
        sums, weights = (np.diff(np.append([0], row.cumsum())[ends], axis=0)[0] for row in rows)
        scores = (sign * sums if sign else abs(sums)) / np.sqrt(weights + 1e-30)
        octaves = np.log2(widths).round()
        order = np.lexsort((-scores, octaves))
        ranks = np.arange(len(order)) - np.searchsorted(octaves[order], octaves[order])
        candidates = candidates[:, order[ranks < _SHORTLIST]]
        slopes, squares = descent.projections(spectrum, label, candidates)
        gains = (sign * slopes if sign else abs(slopes)) / np.sqrt(squares)
        return candidates[:, gains.argmax()]

    def _near(self, spectrum: Spectrum, theta: HostArray, reach: float = _REACH) -> list[str]:
        """The peaks that overlap one with this θ, the nearest first."""
        placed = {k: spectrum.pieces[k].theta for k in self.peaks if k in spectrum.pieces}
        gaps = {k: abs(own[0] - theta[0]) / (own[1] + theta[1]) for k, own in placed.items()}
        return sorted((k for k in gaps if gaps[k] < reach), key=gaps.__getitem__)[:_NEIGHBOURS]

    def _worst(self, spectrum: Spectrum) -> list[str]:
        """The peaks by their misfit. Products of neighbouring residuals leave the noise out."""
        products = spectrum.residual[1:] * spectrum.residual[:-1]
        sizes = {
            k: abs(spectrum.pieces[k].columns[0, 1:]) for k in self.peaks if k in spectrum.pieces
        }
        return sorted(
            sizes, key=lambda k: -(products @ sizes[k]) / (sizes[k].max(initial=0) + 1e-30)
        )

    def _weakest(self, spectrum: Spectrum) -> list[str]:
        return sorted(self.peaks, key=self.descent.losses(spectrum).__getitem__)

    def _settled(self, spectrum: Spectrum, changes: Changes) -> Spectrum:
        return self.descent.descended(spectrum, changes, spectrum.pieces, _FULL_STEPS)

    def _tried(self, spectrum: Spectrum, changes: Changes, goal: float = math.inf) -> Spectrum:
        places = [
            spectrum.pieces[k].theta if theta is None else theta for k, theta in changes.items()
        ]
        moving = {*self.others, *(k for theta in places for k in self._near(spectrum, theta))}
        return self.descent.descended(spectrum, changes, moving, _TRIAL_STEPS, goal)

    def _added(
        self, spectrum: Spectrum, label: str, hosts: list[str], goal: float = math.inf
    ) -> Spectrum:
        """With one more peak: at its best candidate, or as half of one of the `hosts`."""
        best = self._tried(spectrum, {label: self._best_candidate(spectrum, label)}, goal)
        for host in hosts:
            center, width = spectrum.pieces[host].theta[:2]
            side = math.copysign(
                width / 2, self.given.get(label, center) - self.given.get(host, center)
            )
            halves = {label: center + side, host: center - side}
            if self._may_be_at(label, center, width):
                changes = {k: self._theta(k, place, _HALVES * width) for k, place in halves.items()}
                best = self._best([best, self._tried(spectrum, changes, min(goal, best.cost))])
        return best

    def _may_be_at(self, label: str, center: float, margin: float) -> bool:
        low, high = self.descent.limits[label][0]
        return bool(low - margin <= center <= high + margin)

    def _moved(self, best: Spectrum, label: str, is_weak: bool) -> Spectrum:
        """Take a peak out and add it again, unless it is strong and stands alone."""
        neighbours = [k for k in self._near(best, best.pieces[label].theta, _OVERLAP) if k != label]
        if not (is_weak or neighbours):
            return best
        without = self._tried(best, {label: None})
        hosts = dict.fromkeys([*neighbours[:2], *self._worst(without)[: _WORST * is_weak]])
        return self._better(best, self._added(without, label, list(hosts), best.cost))

    def _others_moved(self, best: Spectrum, label: str | None) -> Spectrum:
        """Place the other parts again. A peak that may stand for some of them makes way first."""
        if label is None:
            return self._settled(self._with_others_placed(best), {})
        without = self._with_others_placed(self._tried(best, {label: None}))
        return self._settled(self._added(without, label, []), {})

    def _swapped(self, best: Spectrum, label: str) -> Spectrum:
        """Let a peak trade places with those of other kinds that fit worst."""
        unlike = [k for k in self._worst(best) if self.kinds[k] != self.kinds[label]]
        for other in unlike[:_WORST] if label not in self.given else ():
            places = {label: best.pieces[other].theta[:2], other: best.pieces[label].theta[:2]}
            if other not in self.given and all(
                self._may_be_at(k, at[0], 0) for k, at in places.items()
            ):
                changes = {k: self._theta(k, *at) for k, at in places.items()}
                best = self._better(best, self._tried(best, changes, best.cost))
        return best

    def _best(self, spectra: Iterable[Spectrum]) -> Spectrum:
        return min(spectra, key=self._merit)

    def _better(self, best: Spectrum, other: Spectrum) -> Spectrum:
        is_lower = other.cost < (1 - _WORTHWHILE / len(self.t)) * best.cost
        return other if is_lower and self._merit(other) < self._merit(best) else best

    def _merit(self, spectrum: Spectrum) -> float:
        return float(spectrum.cost * _STRAY_PENALTY ** self._strays(spectrum))

    def _strays(self, spectrum: Spectrum) -> int:
        """How many peaks have gone far from their given centres, or from the common width."""
        count = 0
        for label, center in self.given.items():
            found, width = spectrum.pieces[label].theta[:2]
            count += max(abs(found - center) / _DRIFT, width / _WIDTH_FACTOR) > _STRAY * self.width
        return count
