"""What finite differences tell of a function on the host: its Jacobian, its noise, its minima.

The steps of a Jacobian do not depend on the units of the parameters. A step starts as a share of
its parameter: √ε for one point beside x, and ∛ε for two. It grows if the change that it makes is
lost in the noise of the rows, as happens near zero. With two points, the second difference (the
"bend") shows when a step is too long, as it is for a narrow peak far from zero, and the step
shrinks. The length that worked is remembered for the next Jacobian.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self, TypeAlias, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from jaxlm.core.bounds import Box
from jaxlm.core.differences import difference_quotient
from jaxlm.core.rows import Rows
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, all_true, epsilon, norm, safe_divisor
from jaxlm.problems.colouring import colour_columns

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Floats | scipy.sparse.sparray | scipy.sparse.spmatrix
VectorFunction = Callable[[Floats], Floats]

# Each attempt to find the right steps costs calls of the function.
_MAX_ATTEMPTS = 4
# A step is taken again only if it is out by more than this factor.
_STEP_LEEWAY = 30
# A step is too long if the second difference exceeds this share of the first.
_MAX_BEND = 1e-3
# Such a step shrinks until the share is this small,
_TARGET_BEND = 1e-5
# but the second difference must stay this many times the noise,
_MIN_BEND_OVER_NOISE = 1e4
# and one attempt leaves at least this share of the step.
_MIN_SHRINK_FACTOR = 1e-3
# By the number of points: a step may grow to this many times the usual share of max(|x|, 1). With
# one point, no second difference would warn of a step that is too long.
_MAX_GROWTH = {1: 1, 2: 1e3}
# A complex step has no cancellation, so it can be short enough to have no truncation error either.
_IMAGINARY_STEP = 1e-20

# Relative spacings at which to look for noise. Both move a parameter rounded to float32.
_NOISE_SPACINGS = (3e-6, 3e-7)
# The points at each spacing, which give six third differences.
_NOISE_POINTS = 9
# Between the two spacings, third differences of a smooth function fall a thousandfold, and those
# of noise by less than this factor.
_MAX_NOISE_FALL = 10
# The deviation of a third difference of independent errors of size one.
_THIRD_DIFFERENCE_GAIN = 20**0.5
# What looks like noise is not believed beyond this share of the first residual.
MAX_RELATIVE_NOISE = 1e-3

# Moves, in units of a parameter, at which to look for the sides of a bowl.
_BOWL_DISTANCES = 10.0 ** np.arange(1, 8)
# The side of a bowl rises by one power of the distance, to within this. That of a plateau does not.
_POWER_TOLERANCE = 0.1


class DensePattern:
    """Which columns of J one call can difference together, and how the entries of J are held.

    Here each column is a group of its own, and the entries are the matrix itself.
    """

    def __init__(self, columns: int) -> None:
        self.groups: Indices = np.arange(columns)
        self.members: Sequence[int | Indices] = range(columns)

    def gather(self, changes: Floats) -> Floats:
        """The entries, from a row of `changes` for each group."""
        return changes.T

    def per_entry(self, values: Floats) -> Floats:
        """For each entry, the value of its column."""
        return values[None]

    def column_sums(self, entries: Floats) -> Floats:
        return cast(Floats, np.add.reduce(entries))

    def column_norms(self, entries: Floats) -> Floats:
        return np.asarray(norm(entries))

    def matrix(self, entries: Floats) -> Matrix:
        return entries


class SparsePattern(DensePattern):
    """Columns of one colour share a group; see `problems.colouring`."""

    def __init__(self, sparsity: Matrix) -> None:
        pattern = scipy.sparse.csc_array(sparsity != 0, dtype=float)
        self.shape = pattern.shape
        self.rows: Indices = pattern.indices
        self.columns: Indices = np.repeat(np.arange(self.shape[1]), np.diff(pattern.indptr))
        self.kind = scipy.sparse.csr_array
        if isinstance(sparsity, scipy.sparse.spmatrix):
            self.kind = scipy.sparse.csr_matrix
        self.groups = colour_columns(pattern)
        order = np.argsort(self.groups, kind="stable")
        self.members = np.split(order, np.bincount(self.groups).cumsum()[:-1])
        # Each entry's place when they go row by row, which spares sorting each matrix.
        places = np.arange(len(self.rows)), pattern.indices, pattern.indptr
        self._by_rows = scipy.sparse.csc_array(places, self.shape).tocsr()

    def gather(self, changes: Floats) -> Floats:
        return changes[self.groups[self.columns], self.rows]

    def per_entry(self, values: Floats) -> Floats:
        return values[self.columns]

    def column_sums(self, entries: Floats) -> Floats:
        return np.asarray(np.bincount(self.columns, entries, self.shape[1]), float)

    def column_norms(self, entries: Floats) -> Floats:
        return np.sqrt(self.column_sums(entries**2))

    def matrix(self, entries: Floats) -> Matrix:
        places = self._by_rows
        return self.kind((entries[places.data], places.indices, places.indptr), shape=self.shape)


@dataclass
class Differences:
    """The Jacobian of `function` from one or two `points` beside x, within the bounds."""

    function: VectorFunction
    pattern: DensePattern
    lower: Floats
    upper: Floats
    points: int
    epsilon: float  # the function's relative precision
    noise: Floats | float = 0.0  # any further error of its rows
    relative_step: Floats | None = None  # a user's choice, which is never adapted
    mapper: Callable[[VectorFunction, Iterable[Floats]], Iterable[Floats]] = map
    last_steps: Floats | None = None  # those that worked last time, or NaN for the usual ones

    def __post_init__(self) -> None:
        self._usual_share = self.epsilon ** (1 / (self.points + 1))
        self._is_bounded = bool(np.isfinite([self.lower, self.upper]).any())

    def central(self, noise: Floats | float) -> Self:
        return replace(self, points=2, noise=noise, last_steps=None)

    def __call__(self, x: Floats, values: Floats) -> Matrix:
        size = np.abs(x)
        usual, shortest = self._usual_share * np.asarray(safe_divisor(size)), 4 * EPSILON * size
        steps = usual
        if self.relative_step is not None:
            chosen = np.abs(self.relative_step * x)
            steps = np.where(x + chosen == x, usual, chosen)
        elif self.last_steps is not None:
            steps = np.where(np.isnan(self.last_steps), usual, self.last_steps)
        changes = np.empty((self.points, len(self.pattern.members), len(values)))
        side, groups = np.copysign(1.0, x + 0.0), list(range(len(self.pattern.members)))
        ceiling = np.full(len(x), np.inf)
        for attempt in range(_MAX_ATTEMPTS):
            steps = np.maximum(steps, shortest)
            reached = self._moved_coordinates(x, side * steps)
            self._measure_changes(x, values, reached, groups, changes)
            slopes, bends = self._quotients(reached - x, changes)
            broken, wanted = ~np.isfinite(self.pattern.column_sums(slopes)), steps
            if self.relative_step is None:
                is_broken = np.count_nonzero(broken)
                sizes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0) if is_broken else slopes)
                terms = np.abs(values) + self.pattern.matrix(sizes) @ size
                errors = self.noise + self.epsilon * terms
                wanted = np.minimum(self._best_steps(steps, usual, sizes, bends, errors), ceiling)
                # A step that was too long is not tried again, even if a shorter one sees nothing.
                ceiling = np.where(_STEP_LEEWAY * wanted < steps, wanted, ceiling)
            pending = (wanted > _STEP_LEEWAY * steps) | (_STEP_LEEWAY * wanted < steps)
            # The function may be defined on the other side.
            again = pending | broken if attempt == 0 else pending
            if not np.count_nonzero(again):
                break
            steps, side = np.where(pending, wanted, steps), np.where(broken, -side, side)
            groups = np.unique(self.pattern.groups[again]).tolist()
        changed = steps != usual
        self.last_steps = np.where(changed, wanted, np.nan) if np.count_nonzero(changed) else None
        return self.pattern.matrix(slopes)

    def _moved_coordinates(self, x: Floats, steps: Floats) -> Floats:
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
        return cast(Floats, np.clip(x + offsets, self.lower, self.upper))

    def _measure_changes(
        self, x: Floats, values: Floats, reached: Floats, groups: list[int], changes: Floats
    ) -> None:
        def moved(place: tuple[int, int]) -> Floats:
            point, members = x.copy(), self.pattern.members[place[1]]
            point[members] = reached[place[0], members]
            return point

        places = list(product(range(self.points), groups))
        answers = self.mapper(self.function, map(moved, places))
        for place, found in zip(places, answers, strict=True):
            np.subtract(found, values, out=changes[place])

    def _quotients(self, offsets: Floats, changes: Floats) -> tuple[Floats, Floats | None]:
        """The entries of J, and with two points the gap between the one-sided quotients."""
        moves = [self.pattern.per_entry(offsets[i]) for i in range(self.points)]
        entries = [self.pattern.gather(changes[i]) for i in range(self.points)]
        slopes = np.asarray(difference_quotient(entries, moves))
        if self.points == 1:
            return slopes, None
        near, far = entries[0] / moves[0], entries[1] / moves[1]
        either = np.where(np.isfinite(near), near, far)
        return np.where(np.isfinite(slopes), slopes, either), near - far

    def _best_steps(
        self, steps: Floats, usual: Floats, sizes: Floats, bends: Floats | None, errors: Floats
    ) -> Floats:
        """`sizes` are the magnitudes of the entries of J, and `errors` those of the rows."""
        pattern = self.pattern
        norms = pattern.column_norms(sizes)
        noise = errors @ pattern.matrix(sizes / pattern.per_entry(norms))
        # The step at which the change stands as far above the noise as a usual one does.
        wanted = noise / norms * (self._usual_share / self.epsilon / 10)
        longest = _MAX_GROWTH[self.points] * np.maximum(usual, self._usual_share)
        # A column of zeros gave NaN, and gets the longest.
        wanted = np.fmin(np.maximum(wanted, np.minimum(steps, usual)), longest)
        if bends is None:
            return cast(Floats, wanted)
        bend = pattern.column_norms(bends)
        noise = errors @ pattern.matrix(np.abs(bends) / pattern.per_entry(bend))
        to_noise = np.sqrt(_MIN_BEND_OVER_NOISE * noise / (bend * steps))
        shrink = np.maximum(np.maximum(_TARGET_BEND * norms / bend, to_noise), _MIN_SHRINK_FACTOR)
        wanted = np.fmin(wanted, steps * np.maximum(to_noise, 1))
        return np.where((bend > _MAX_BEND * norms) & (shrink < 1), shrink * steps, wanted)


def by_complex_step(
    call: Callable[[HostArray], ArrayLike],
    pattern: DensePattern,
    x: Floats,
    step: float | None = None,
) -> Matrix:
    """The Jacobian of an analytic function, without cancellation."""
    size = np.where(x == 0, 1, np.maximum(np.abs(x), _IMAGINARY_STEP**5))
    steps = _IMAGINARY_STEP * size if step is None else np.full(len(x), step)
    changes = [
        np.array(np.asarray(call(x + 1j * np.where(pattern.groups == group, steps, 0))).imag, float)
        for group in range(len(pattern.members))
    ]
    return pattern.matrix(pattern.gather(np.array(changes)) / pattern.per_entry(steps))


def measure_noise(rows: Rows, box: Box, x: Point) -> Array | None:
    """The error of each row, from third differences along a line. None if the function is smooth.

    A function that rounds to float32 or solves an equation inside has far more than its
    derivatives suggest. The line starts beside the point, so that a kink there does not count.
    """
    at = x.coordinates
    roomier = np.where(box.upper - at >= at - box.lower, 1, -1)
    # Unequal shares, so that parameters which enter as a sum or a ratio do not cancel.
    shares = 0.5 + np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1
    levels = []
    for spacing in _NOISE_SPACINGS:
        steps = spacing * np.arange(1, _NOISE_POINTS + 1)[:, None] * (roomier * shares * abs(at))
        differences = np.diff([rows.residual(box.move(x, step)) for step in steps], 3, axis=0)
        levels.append(norm(differences) / (len(differences) ** 0.5 * _THIRD_DIFFERENCE_GAIN))
    wide, narrow = map(norm, levels)
    return np.maximum(*levels) if 0 < wide < _MAX_NOISE_FALL * narrow < np.inf else None


def is_floor_of_bowl(rows: Rows, box: Box, x: Point, direction: Array) -> bool:
    """Whether the cost rises to both sides as from a minimum, and not as from a plateau's edge.

    Differences give a column of zeros in both places.
    """
    here = rows.residual(x)
    size = rows.cost_norm(here)

    def climbs(direction: Array) -> bool:
        for reach in _BOWL_DISTANCES:
            points = x.coordinates + reach * np.array([[0.25], [0.5], [1]]) * direction
            if np.any((points < box.lower) | (points > box.upper)):
                return bool(np.all(direction * x.coordinates <= 0))
            *nearer, far = (rows.residual(x.at(point)) for point in points)
            if not norm(far - here) <= epsilon(size) ** 0.5 * size:
                first, second = np.diff(np.log2([norm(r - here) for r in (*nearer, far)]))
                is_power = 1.9 < second < 4.1 and abs(first - second) < _POWER_TOLERANCE
                return bool(rows.cost_norm(far) > size and is_power)
        return False

    return climbs(direction) and climbs(-direction)
