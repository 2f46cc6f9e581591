"""Finite differences whose steps do not depend on the units of the parameters.

A step starts as a share of its parameter: √ε for one point beside x, and ∛ε for two. It grows if
the change that it makes is lost in the noise of the rows, as happens near zero. With two points,
the second difference shows when a step is too long, as it is for a narrow peak far from zero, and
the step shrinks. The length that worked is remembered for the next Jacobian.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxlm.core.differences import slope
from jaxlm.numerics import EPSILON, HostArray, all_true, norm, safe_divisor
from jaxlm.problems.callbacks import Matrix

_ATTEMPTS = 4
# A step is taken again if it is out by more than this factor.
_LEEWAY = 30
# The ratio of second to first difference to aim for, and that at which a step is too long.
_GOOD_BEND, _WORST_BEND = 1e-5, 1e-3
# A second difference must stay so far above the noise, and a step shrinks by at most so much.
_VISIBLE, _MOST_SHRINK = 1e4, 1e-3
# Without a second difference to warn of it, and with one, a step may grow to so many times the
# usual share of max(|x|, 1).
_MOST_GROWTH = {1: 1, 2: 1e3}
_IMAGINARY_STEP = 1e-20


class Dense:
    """Each column is a group of its own. Entries are held as the matrix itself."""

    def __init__(self, columns: int) -> None:
        self.groups = np.arange(columns)
        self.members: Sequence[int | HostArray] = range(columns)

    def gather(self, changes: HostArray) -> HostArray:
        """The entries, from a row of `changes` for each group."""
        return changes.T

    def of_columns(self, values: HostArray) -> HostArray:
        """For each entry, the value of its column."""
        return values[None]

    def sums(self, entries: HostArray) -> HostArray:
        return cast(HostArray, np.add.reduce(entries))

    def norms(self, entries: HostArray) -> HostArray:
        return np.asarray(norm(entries))

    def matrix(self, entries: HostArray) -> Matrix:
        return entries


class Sparse(Dense):
    """Columns without a common row share a group (Curtis, Powell and Reid, 1974)."""

    def __init__(self, sparsity: Matrix) -> None:
        pattern = scipy.sparse.csc_array(sparsity != 0, dtype=float)
        self.shape = pattern.shape
        self.rows = pattern.indices
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(pattern.indptr))
        self.kind = scipy.sparse.csr_array
        if isinstance(sparsity, scipy.sparse.spmatrix):
            self.kind = scipy.sparse.csr_matrix
        overlaps = scipy.sparse.csr_array(pattern.T @ pattern)
        self.groups = np.full(self.shape[1], -1)
        for column, others in enumerate(np.split(overlaps.indices, overlaps.indptr[1:-1])):
            taken = set(self.groups[others].tolist())
            self.groups[column] = next(g for g in range(len(taken) + 1) if g not in taken)
        self.members = [np.flatnonzero(self.groups == g) for g in range(self.groups.max() + 1)]

    def gather(self, changes: HostArray) -> HostArray:
        return cast(HostArray, changes[self.groups[self.columns], self.rows])

    def of_columns(self, values: HostArray) -> HostArray:
        return cast(HostArray, values[self.columns])

    def sums(self, entries: HostArray) -> HostArray:
        return np.bincount(self.columns, entries, self.shape[1])

    def norms(self, entries: HostArray) -> HostArray:
        return np.sqrt(self.sums(entries**2))

    def matrix(self, entries: HostArray) -> Matrix:
        return self.kind((entries, (self.rows, self.columns)), shape=self.shape)


@dataclass
class Differences:
    """The Jacobian of `function` from one or two `points` beside x, within the bounds.

    `share` is a relative step that the user chose, which is never adapted. `epsilon` is the
    function's relative precision, and `noise` any further error of its rows.
    """

    function: Callable[[HostArray], HostArray]
    pattern: Dense
    lower: HostArray
    upper: HostArray
    points: int
    share: HostArray | None
    epsilon: float
    noise: HostArray | float
    each: Callable[[Callable[[HostArray], HostArray], Iterable[HostArray]], Iterable[HostArray]]
    remembered: HostArray | None = None

    def __post_init__(self) -> None:
        self._usual = self.epsilon ** (1 / (self.points + 1))
        self._is_bounded = bool(np.isfinite([self.lower, self.upper]).any())

    def sharpened(self, noise: HostArray | float) -> Self:
        return replace(self, points=2, noise=noise, remembered=None)

    def __call__(self, x: HostArray, values: HostArray) -> Matrix:
        size = np.abs(x)
        usual, shortest = self._usual * np.asarray(safe_divisor(size)), 4 * EPSILON * size
        steps = usual
        if self.share is not None:
            chosen = np.abs(self.share * x)
            steps = np.where(x + chosen == x, usual, chosen)
        elif self.remembered is not None:
            steps = np.where(np.isnan(self.remembered), usual, self.remembered)
        changes = np.empty((self.points, len(self.pattern.members), len(values)))
        side, groups = np.copysign(1.0, x + 0.0), list(range(len(self.pattern.members)))
        ceiling = np.full(len(x), np.inf)
        for attempt in range(_ATTEMPTS):
            steps = np.maximum(steps, shortest)
            reached = self._reached(x, side * steps)
            self._measure(x, values, reached, groups, changes)
            slopes, bends = self._quotients(reached - x, changes)
            broken, wanted = ~np.isfinite(self.pattern.sums(slopes)), steps
            if self.share is None:
                sizes = np.abs(
                    np.nan_to_num(slopes, posinf=0, neginf=0)
                    if np.count_nonzero(broken)
                    else slopes
                )
                errors = self.noise + self.epsilon * (
                    np.abs(values) + self.pattern.matrix(sizes) @ size
                )
                wanted = np.minimum(self._wanted(steps, usual, sizes, bends, errors), ceiling)
                # A step that was too long is not tried again, even if a shorter one sees nothing.
                ceiling = np.where(_LEEWAY * wanted < steps, wanted, ceiling)
            pending = (wanted > _LEEWAY * steps) | (_LEEWAY * wanted < steps)
            # The function may be defined on the other side.
            again = pending | broken if attempt == 0 else pending
            if not np.count_nonzero(again):
                break
            steps, side = np.where(pending, wanted, steps), np.where(broken, -side, side)
            groups = np.unique(self.pattern.groups[again]).tolist()
        is_changed = steps != usual
        self.remembered = (
            np.where(is_changed, wanted, np.nan) if np.count_nonzero(is_changed) else None
        )
        return self.pattern.matrix(slopes)

    def _reached(self, x: HostArray, steps: HostArray) -> HostArray:
        """Where each parameter is moved to, which is to one side where a bound is in the way."""
        reached = (x + steps)[None] if self.points == 1 else x + np.array([steps, -steps])
        if not self._is_bounded or all_true((self.lower < reached) & (reached < self.upper)):
            return reached
        above, below = self.upper - x, x - self.lower
        ahead, behind = np.where(steps > 0, above, below), np.where(steps > 0, below, above)
        reach = self.points * np.abs(steps)
        turn = (ahead < reach) & (behind > ahead)
        far = np.where(turn, -np.minimum(reach, behind), np.minimum(reach, ahead)) * np.sign(steps)
        offsets = far[None]
        if self.points == 2:
            central = np.minimum(above, below) >= np.abs(steps)
            offsets = np.where(central, [steps, -steps], [far / 2, far])
        return cast(HostArray, np.clip(x + offsets, self.lower, self.upper))

    def _measure(
        self,
        x: HostArray,
        values: HostArray,
        reached: HostArray,
        groups: list[int],
        changes: HostArray,
    ) -> None:
        def moved(place: tuple[int, int]) -> HostArray:
            point, members = x.copy(), self.pattern.members[place[1]]
            point[members] = reached[place[0], members]
            return point

        places = list(product(range(self.points), groups))
        for place, found in zip(places, self.each(self.function, map(moved, places)), strict=True):
            np.subtract(found, values, out=changes[place])

    def _quotients(
        self, offsets: HostArray, changes: HostArray
    ) -> tuple[HostArray, HostArray | None]:
        """The slopes, and by how much those to the two points differ."""
        moves = [self.pattern.of_columns(offsets[i]) for i in range(self.points)]
        entries = [self.pattern.gather(changes[i]) for i in range(self.points)]
        slopes = np.asarray(slope(entries, moves))
        if self.points == 1:
            return slopes, None
        near, far = entries[0] / moves[0], entries[1] / moves[1]
        either = np.where(np.isfinite(near), near, far)
        return np.where(np.isfinite(slopes), slopes, either), near - far

    def _wanted(
        self,
        steps: HostArray,
        usual: HostArray,
        sizes: HostArray,
        bends: HostArray | None,
        errors: HostArray,
    ) -> HostArray:
        """The best steps, given the `sizes` of the slopes and the `errors` of the rows."""
        pattern = self.pattern
        norms = pattern.norms(sizes)
        noise = errors @ pattern.matrix(sizes / pattern.of_columns(norms))
        # The step at which the change stands as far above the noise as a usual one does.
        wanted = noise / norms * (self._usual / self.epsilon / 10)
        longest = _MOST_GROWTH[self.points] * np.maximum(usual, self._usual)
        # A column of zeros gave NaN, and gets the longest.
        wanted = np.fmin(np.maximum(wanted, np.minimum(steps, usual)), longest)
        if bends is None:
            return cast(HostArray, wanted)
        bend = pattern.norms(bends)
        noise = errors @ pattern.matrix(np.abs(bends) / pattern.of_columns(bend))
        to_noise = np.sqrt(_VISIBLE * noise / (bend * steps))
        shrink = np.maximum(np.maximum(_GOOD_BEND * norms / bend, to_noise), _MOST_SHRINK)
        wanted = np.fmin(wanted, steps * np.maximum(to_noise, 1))
        return cast(
            HostArray, np.where((bend > _WORST_BEND * norms) & (shrink < 1), shrink * steps, wanted)
        )


def by_complex_step(
    call: Callable[[HostArray], ArrayLike], pattern: Dense, x: HostArray, step: float | None = None
) -> Matrix:
    """The Jacobian of an analytic function, without cancellation."""
    size = np.where(x == 0, 1, np.maximum(np.abs(x), _IMAGINARY_STEP**5))
    steps = _IMAGINARY_STEP * size if step is None else np.full(len(x), step)
    changes = [
        np.array(np.asarray(call(x + 1j * np.where(pattern.groups == group, steps, 0))).imag, float)
        for group in range(len(pattern.members))
    ]
    return pattern.matrix(pattern.gather(np.array(changes)) / pattern.of_columns(steps))
