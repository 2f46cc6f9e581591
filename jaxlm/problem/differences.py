"""Finite differences whose steps do not depend on the units of the parameters.

A step starts as a share of its parameter: √ε for one point beside x, and ∛ε for two. It grows if
the change that it makes is lost in the noise of the rows, as happens near zero. With two points,
the second difference shows when a step is too long, as it is for a narrow peak far from zero, and
the step shrinks. The length that worked is remembered for the next Jacobian.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxlm.core.differences import slope
from jaxlm.numerics import EPSILON, HostArray, norm
from jaxlm.problem.callbacks import Matrix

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

    def gather(self, changes: HostArray) -> HostArray:
        """The entries, from a row of `changes` for each group."""
        return changes.T

    def of_columns(self, values: HostArray) -> HostArray:
        """For each entry, the value of its column."""
        return values[None]

    def of_rows(self, values: HostArray) -> HostArray:
        return values[:, None]

    def sums(self, entries: HostArray) -> HostArray:
        return cast(HostArray, entries.sum(axis=0))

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

    def gather(self, changes: HostArray) -> HostArray:
        return cast(HostArray, changes[self.groups[self.columns], self.rows])

    def of_columns(self, values: HostArray) -> HostArray:
        return cast(HostArray, values[self.columns])

    def of_rows(self, values: HostArray) -> HostArray:
        return cast(HostArray, values[self.rows])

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
    remembered: HostArray | float = np.nan

    def sharpened(self, noise: HostArray | float) -> Self:
        return replace(self, points=2, noise=noise, remembered=np.nan)

    def __call__(self, x: HostArray, values: HostArray) -> Matrix:
        usual = self.epsilon ** (1 / (self.points + 1))
        size = np.where(x == 0, 1, np.abs(x))
        steps = usual * size
        if self.share is not None:
            chosen = np.abs(self.share * x)
            steps = np.where(x + chosen == x, steps, chosen)
        elif not np.isscalar(self.remembered):
            steps = np.where(np.isnan(self.remembered), steps, self.remembered)
        longest = _MOST_GROWTH[self.points] * usual * np.maximum(size, 1)
        changes = np.zeros((self.points, self.pattern.groups.max() + 1, len(values)))
        side, pending = np.where(x < 0, -1.0, 1.0), np.ones(len(x), bool)
        for attempt in range(_ATTEMPTS):
            steps = np.maximum(steps, 4 * EPSILON * np.abs(x))
            offsets = self._offsets(x, side * steps)
            self._measure(x, values, offsets, pending, changes)
            slopes, bends = self._quotients(offsets, changes)
            broken, wanted = ~np.isfinite(self.pattern.sums(slopes)), steps
            if self.share is None:
                wanted = self._wanted(x, values, steps, slopes, bends, longest, usual)
            pending = (wanted > _LEEWAY * steps) | (_LEEWAY * wanted < steps)
            steps = np.where(pending, wanted, steps)
            # The function may be defined on the other side.
            pending |= broken & (attempt == 0)
            side = np.where(broken, -side, side)
            if not pending.any():
                break
        self.remembered = np.where(steps == usual * size, np.nan, wanted)
        return self.pattern.matrix(slopes)

    def _offsets(self, x: HostArray, steps: HostArray) -> HostArray:
        """The moves to each point, which go to one side where a bound is in the way."""
        above, below = self.upper - x, x - self.lower
        ahead, behind = np.where(steps > 0, above, below), np.where(steps > 0, below, above)
        reach = self.points * np.abs(steps)
        turn = (ahead < reach) & (behind > ahead)
        far = np.where(turn, -np.minimum(reach, behind), np.minimum(reach, ahead)) * np.sign(steps)
        offsets = far[None]
        if self.points == 2:
            central = np.minimum(above, below) >= np.abs(steps)
            offsets = np.where(central, [steps, -steps], [far / 2, far])
        return cast(HostArray, np.clip(x + offsets, self.lower, self.upper) - x)

    def _measure(
        self,
        x: HostArray,
        values: HostArray,
        offsets: HostArray,
        pending: HostArray,
        changes: HostArray,
    ) -> None:
        groups = self.pattern.groups
        wanted = np.unique(groups[pending])
        points = (
            np.clip(x + np.where(groups == group, offset, 0), self.lower, self.upper)
            for offset in offsets
            for group in wanted
        )
        found = np.array(list(self.each(self.function, points)))
        changes[:, wanted] = found.reshape(self.points, len(wanted), -1) - values

    def _quotients(
        self, offsets: HostArray, changes: HostArray
    ) -> tuple[HostArray, HostArray | None]:
        """The slopes, and by how much those to the two points differ."""
        moves = [self.pattern.of_columns(offset) for offset in offsets]
        entries = [self.pattern.gather(change) for change in changes]
        slopes = np.asarray(slope(entries, moves))
        if self.points == 1:
            return slopes, None
        near, far = entries[0] / moves[0], entries[1] / moves[1]
        either = np.where(np.isfinite(near), near, far)
        return np.where(np.isfinite(slopes), slopes, either), near - far

    def _wanted(
        self,
        x: HostArray,
        values: HostArray,
        steps: HostArray,
        slopes: HostArray,
        bends: HostArray | None,
        longest: HostArray,
        usual: float,
    ) -> HostArray:
        pattern = self.pattern
        sizes = np.where(np.isfinite(slopes), np.abs(slopes), 0)
        errors = self.noise + self.epsilon * (np.abs(values) + pattern.matrix(sizes) @ np.abs(x))
        norms = pattern.norms(sizes)
        noise = pattern.sums(pattern.of_rows(errors) * (sizes / pattern.of_columns(norms)))
        # The step at which the change stands as far above the noise as a usual one does.
        wanted = np.where(norms > 0, noise / norms * (usual / self.epsilon) / 10, np.inf)
        wanted = np.clip(wanted, np.minimum(steps, usual * np.where(x == 0, 1, np.abs(x))), longest)
        if bends is None:
            return wanted
        bend = pattern.norms(bends)
        noise = pattern.sums(pattern.of_rows(errors) * (np.abs(bends) / pattern.of_columns(bend)))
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
        for group in range(pattern.groups.max() + 1)
    ]
    return pattern.matrix(pattern.gather(np.array(changes)) / pattern.of_columns(steps))
