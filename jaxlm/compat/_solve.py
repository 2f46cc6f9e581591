"""What SciPy's and Octave's layers share: policies for callbacks, and their `Problem`.

Success always rests on the optimality test of `core.stopping`. What the caller chooses is how
small a tolerance is worth further evaluations.

A rough Jacobian may pass the test at a wrong point, so a better one takes over near the optimum, or
confirms the success. A stall or a plateau may come of noise in the function, so that is measured,
and the solve goes on with it taken into account.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.core.checks import Probed
from jaxlm.core.constraints import Constraints, Penalized
from jaxlm.core.damping import Nielsen, TrustRegion
from jaxlm.core.evaluation import Evaluation, Previous
from jaxlm.core.iteration import Attempt, Evaluate, Method, State, Trial
from jaxlm.core.minimize import Minimum, Problem, minimize
from jaxlm.core.retraction import Feasible
from jaxlm.core.rows import Rows
from jaxlm.core.status import Status, as_status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled, default_tolerance
from jaxlm.linear.conjugate_gradients import MatrixFree
from jaxlm.linear.model import Subproblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, absolute, is_probing, norm, safe_divisor
from jaxlm.problems.callbacks import (
    LOUDEST_NOISE,
    Callbacks,
    evaluate,
    is_floor_of_bowl,
    measure_noise,
)
from jaxlm.pytrees import PyTree

# The caller's budget counts evaluations or accepted steps, so its `Watch` applies it.
_STRICT = UntilOptimalOrStalled(default_tolerance(np.dtype(float)), np.iinfo(np.int32).max)
# The first step may be as long as the start itself, since evaluations are dear.
_DENSE_DAMPING, _SPARSE_DAMPING = TrustRegion(first_radius=1.0), Nielsen(1e-3)
# From this optimality on, the error of a one-sided difference would show in the step.
_ROUGH_OFFSET = 32 * EPSILON**0.5
# Convergence is slow after two steps in a row that leave this share of the optimality.
_SLOW_RATE = 0.8
# So many steps show whether the cost still falls.
_WINDOW = 12
# A cost that is flat to rounding level leaves angles of about √ε.
_FLAT_COSINE = 8 * EPSILON**0.5
# A step to a regular zero of the residual shrinks it by more than this.
_REGULAR_SHRINK = 0.01
# Constraints hold as closely as a relative change of the parameters by this much could tell.
_FEASIBILITY = 1e-11


class Tolerances(NamedTuple):
    """The optimality at which to stop: while it falls fast, once it falls slowly, and at a stall.

    Where J is singular at a zero of the residual, the optimality never falls. There the solve ends
    when every row is below `zero`, both absolutely and as a share of its largest value. Nor does
    it fall at a singular minimum, where the solve ends once the cost has stopped falling and the
    residual is orthogonal to each column.
    """

    fast: float
    slow: float
    stalled: float
    zero: float


def _cosine(at: Evaluation) -> float:
    """The least tolerance at which each single column passes the optimality test."""
    excess = at.projections(at.column_norms) - at.column_limits(0)
    return float((excess / safe_divisor(at.column_limits(1, 0))).max(initial=0))


def _offset(at: Evaluation) -> float:
    """Likewise, for all columns together."""
    return float((at.offset - at.norms.rounding) / safe_divisor(at.norms.influence))


def passes(at: Evaluation, tolerance: float) -> bool:
    """Whether the point is optimal within `tolerance`."""
    # A sparse model measures single columns only, which may each show a small share.
    limit = tolerance / at.x.size if isinstance(at.model, MatrixFree) else tolerance
    return _offset(at) <= limit and _cosine(at) <= limit


class _Past(NamedTuple):
    strict: PyTree  # what the strict test remembers
    norms: tuple[float, ...]  # √(2 cost) after each of the last steps
    offsets: tuple[float, ...]  # the relative offsets there
    peaks: Array  # the largest size of each row so far
    damping: float  # that of the last step


@dataclass(frozen=True)
class _UntilTolerated:
    """The strict test, and the caller's looser ones."""

    tolerances: Tolerances
    rows: Rows

    def init(self, start: Evaluation) -> tuple[Array, _Past]:
        status, strict = _STRICT.init(start)
        return self._loosened(status, _Past(strict, (), (), np.zeros(()), np.inf), start)

    def check(
        self, past: _Past, attempt: Attempt[Evaluation], current: Evaluation, iterations: Array
    ) -> tuple[Array, _Past]:
        status, strict = _STRICT.check(past.strict, attempt, current, iterations)
        past = _Past(strict, past.norms, past.offsets, past.peaks, float(attempt.trial.damping))
        return self._loosened(status, past, current)

    def _loosened(self, status: Array, past: _Past, at: Evaluation) -> tuple[Array, _Past]:
        fast, slow, stalled, zero = self.tolerances
        size, sizes = float(at.norm), absolute(self.rows.residual(at.x))
        norms, offsets = (*past.norms[-_WINDOW:], size), (*past.offsets[-2:], _offset(at))
        past = _Past(past.strict, norms, offsets, np.maximum(past.peaks, sizes), past.damping)
        is_optimal = is_zero = False
        if int(status) == Status.STALLED:
            is_optimal = _cosine(at) <= max(fast, _FLAT_COSINE) or passes(at, stalled)
        elif int(status) == Status.RUNNING:
            if size <= zero and _creeps(norms):
                rounding = 8 * EPSILON * (absolute(self.rows.linearize(at.x)[1]) @ at.x.magnitude())
                is_zero = bool(np.all(sizes <= zero * past.peaks + rounding))
            # A residual near its rounding level passes any test, and may yet be removed.
            is_near = float(at.offset) <= stalled * size
            is_optimal = is_near and passes(at, slow if _is_slow(offsets) else fast)
            is_optimal |= _is_stuck(norms, fast) and _cosine(at) <= max(fast, _FLAT_COSINE)
        cases = (is_zero, Status.ZERO_RESIDUAL), (is_optimal, Status.CONVERGED)
        return first_status(*cases, otherwise=status), past


def _creeps(norms: tuple[float, ...]) -> bool:
    """Whether the last step shrank the residual, but not as one to a regular zero does."""
    return len(norms) > 1 and _REGULAR_SHRINK * norms[-2] < norms[-1] < norms[-2]


def _is_slow(offsets: tuple[float, ...]) -> bool:
    return len(offsets) > 2 and all(offsets[k] >= _SLOW_RATE * offsets[k - 1] for k in (1, 2))


def _is_stuck(norms: tuple[float, ...], share: float) -> bool:
    """Whether the cost has all but stopped falling, though not for want of longer trials."""
    if len(norms) <= _WINDOW or norms[-1] < (1 - share / 2) * norms[0]:
        return False
    return int(np.count_nonzero(np.diff(norms) == 0)) >= _WINDOW / 4


@dataclass(frozen=True)
class Limits:
    """Bounds, and the share of its own size by which each parameter may change in one step.

    As a retraction, it keeps a step within both.
    """

    box: Box | None
    stride: HostArray | None = None
    rounds: int | None = None

    def at(self, x: Point) -> Box | None:
        """The bounds, which also fix a parameter whose stride lets it go nowhere."""
        if self.stride is None:
            return self.box
        box, held = self.box or Box.unbounded(x), self._reach(x, self.stride) == 0
        return Box(*(np.where(held, x.coordinates, side) for side in (box.lower, box.upper)))

    def trial(self, at: Evaluation, subproblem: Subproblem, damping: Array, moves: Array) -> Trial:
        box, x = self.box, at.x
        if self.stride is not None:
            box, reach = box or Box.unbounded(x), self._reach(x, self.stride)
            box = Box(box.clip(x.coordinates - reach), box.clip(x.coordinates + reach))
        trial = Feasible(box, self.rounds).trial(at, subproblem, damping, moves)
        # The same point costs no evaluation.
        return trial if np.count_nonzero(trial.step) else trial._replace(x=x)

    @staticmethod
    def _reach(x: Point, stride: HostArray) -> HostArray:
        return np.where(stride < np.inf, stride * x.magnitude(), np.inf)


# It is shown the start and the point held after each step, with that step's damping and the count
# of points tried. It returns whether to stop.
Watch = Callable[[Evaluation, float, int], bool]


class CallbackProblem(Problem):
    """To be solved within scopes of x64 and `quietly`. Constraints need a dense J, and no loss.

    If `watch` ends a solve early, its status is MAX_ITERATIONS, unless there are no constraints and
    the point is optimal within the `slow` tolerance.
    """

    rows: Callbacks
    max_iterations = _STRICT.max_iterations
    # New tries would spend evaluations beyond the caller's budget, and ignore its strides.
    may_restart = False

    def __init__(
        self,
        rows: Callbacks,
        limits: Limits,
        start: Point,
        tolerances: Tolerances,
        watch: Watch,
        constraints: Constraints | None = None,
    ) -> None:
        self.rows, self.start, self.box, self.constraints = rows, start, limits.box, constraints
        self.watch, self._listener, self._limits, self._origin = self._show, watch, limits, start
        # The multipliers are only as good as each round's optimum.
        self._tolerances = tolerances if constraints is None else tolerances._replace(fast=0)
        self._is_noise_measured = self._is_stopped = self._was_converged = self._has_tried = False
        self._trials, self._is_rough = 1, rows.sharpen is not None
        # The point that was held when the Jacobians got better.
        self._last_rough: Point | None = None
        self._latest: Evaluation | None = None

    def solve(self) -> Minimum:
        end = minimize(self)
        if self._is_stopped and self.constraints is not None:
            return end._replace(status=first_status(otherwise=Status.MAX_ITERATIONS))
        return end

    @property
    def tolerance(self) -> float:
        return _FEASIBILITY

    @property
    def origin(self) -> Point:
        return self._origin

    @property
    def jacobian_error(self) -> float:
        return math.sqrt(EPSILON)

    def method(self, rows: Probed) -> Method[Evaluation]:
        stopping = _UntilTolerated(self._tolerances, cast(Rows, rows))
        if isinstance(self.rows.linearize(self.start)[1], np.ndarray):
            return Method(self._limits, _DENSE_DAMPING, stopping)
        return Method(replace(self._limits, rounds=2), _SPARSE_DAMPING, stopping)

    def evaluator(self, rows: Probed) -> Evaluate:
        return partial(self._evaluate, cast(Rows, rows))

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        state = super().first_state(method, evaluate)
        if self._was_converged and state.running and passes(state.current, self._tolerances.slow):
            return state._replace(status=first_status(otherwise=Status.CONVERGED))
        return state

    def box_around(self, x: Point) -> Box | None:
        return self._limits.at(x)

    def rows_around(self, rows: Probed, x: Point) -> Rows:
        if not isinstance(rows, Penalized):
            return self.rows.around(x)
        conditions = cast(Callbacks, rows.constraints)
        return Penalized(self.rows.around(x), conditions.around(x), rows.penalty)

    def is_minimum_along(self, rows: Probed, x: Point, direction: Array) -> bool:
        box = self.box_around(x) or Box.unbounded(x)
        return is_floor_of_bowl(cast(Rows, rows), box, x, direction)

    def improved(self, end: Minimum) -> Self | None:
        status = as_status(end.status)
        is_stuck = status in (Status.STALLED, Status.FLAT, Status.INFEASIBLE)
        is_noisy = is_stuck and self._finds_noise(end)
        is_rough = self.constraints is None and (self._is_rough or end.x is self._last_rough)
        if not (is_noisy or (is_rough and (is_stuck or status == Status.CONVERGED))):
            return None
        self._use_sharp_jacobian(None)
        self.start, self._was_converged = end.x, status == Status.CONVERGED
        return self

    def _show(self, state: State[Evaluation]) -> State[Evaluation]:
        # The checks are not shown, and so spend none of the caller's budget.
        self._trials, self._has_tried = self._trials + self._has_tried, False
        at = state.current
        if not (self._listener(at, state.stopping.damping, self._trials) and state.running):
            return state
        self._is_stopped = True
        is_optimal = self.constraints is None and passes(at, self._tolerances.slow)
        status = first_status((is_optimal, Status.CONVERGED), otherwise=Status.MAX_ITERATIONS)
        return state._replace(status=status)

    def _evaluate(self, rows: Rows, x: Point, previous: Previous) -> Evaluation:
        self._has_tried = False
        if isinstance(previous, Evaluation):
            if x is previous.x:
                return previous
            self._has_tried = True
            if self._is_rough and 0 < _offset(previous) <= _ROUGH_OFFSET:
                self._use_sharp_jacobian(previous.x)
        try:
            evaluation = evaluate(rows, self._limits.at(x), x, previous)
        except (ArithmeticError, ValueError):
            if not is_probing() or self._latest is None:
                raise
            # A check has left the function's domain.
            norms = self._latest.norms._replace(residual=np.nan * self._latest.norm)
            return replace(self._latest, x=x, norms=norms)
        self._latest = evaluation
        return evaluation

    def _use_sharp_jacobian(self, last_rough: Point | None) -> None:
        if self.rows.sharpen is not None:
            self.rows.differentiate_by(self.rows.sharpen(self.rows.noise))
        self._is_rough, self._last_rough = False, last_rough

    def _finds_noise(self, end: Minimum) -> bool:
        """Measure the noise, once, and allow for it if it is more than was known."""
        if self._is_noise_measured:
            return False
        self._is_noise_measured = True
        at = self._evaluate(self.rows, end.x, None) if end.state is None else end.state.current
        box = self._limits.at(at.x) or Box.unbounded(at.x)
        noise = measure_noise(self.rows.around(at.x), box, at.x)
        loudest = LOUDEST_NOISE * norm(self.rows.residual(self._origin))
        if noise is None or not at.norms.rounding < norm(noise) < loudest:
            return False
        self.rows.noise = noise
        return True
