"""What SciPy's and Octave's layers share: policies for callbacks, and a solve on the host driver.

Success always rests on the optimality test of `core.stopping`. What the caller chooses is how
small a tolerance is worth further evaluations.

A rough Jacobian may pass the test at a wrong point, so a better one takes over near the optimum, or
confirms the success. A stall or a plateau may come of noise in the function, so that is measured,
and the solve goes on with it taken into account.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlm.core import iteration
from jaxlm.core.bounds import Box
from jaxlm.core.checks import Ending, checked_status
from jaxlm.core.constraints import Constraints, Penalized, Round, solve_in_rounds
from jaxlm.core.damping import Nielsen, TrustRegion
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Attempt, Method, Pause, State, Trial
from jaxlm.core.retraction import Feasible
from jaxlm.core.rows import Rows
from jaxlm.core.saddles import Solve, run_past_saddles
from jaxlm.core.status import Status, as_status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled, default_tolerance
from jaxlm.drivers import host
from jaxlm.linear.conjugate_gradients import MatrixFree
from jaxlm.linear.model import Subproblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, Flag, HostArray, absolute, nonzero, norm
from jaxlm.problem.callbacks import (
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
    return float((excess / nonzero(at.column_limits(1, 0))).max(initial=0))


def _offset(at: Evaluation) -> float:
    """Likewise, for all columns together."""
    return float((at.offset - at.norms.rounding) / nonzero(at.norms.influence))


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


class Solver:
    """Solves within scopes of x64 and `quietly`.

    If `watch` ends a solve early, its status is MAX_ITERATIONS, unless the point is optimal within
    the `slow` tolerance.
    """

    def __init__(
        self, rows: Callbacks, limits: Limits, start: Point, tolerances: Tolerances, watch: Watch
    ) -> None:
        self._rows, self._limits, self._start = rows, limits, start
        self._tolerances, self._watch = tolerances, watch
        self._is_noise_measured, self._trials = False, 1
        self._is_rough = rows.sharpen is not None
        # The point that was held when the Jacobians got better.
        self._last_rough: Point | None = None

    def solve(self) -> tuple[Evaluation, Status]:
        rows, slow = self._rows, self._tolerances.slow
        method, state = self._begin(rows, self._start, self._tolerances)
        while True:
            state = self._run(rows, method, state)
            at, status = state.current, as_status(state.status)
            if status == Status.STOPPED:
                status = Status.CONVERGED if passes(at, slow) else Status.MAX_ITERATIONS
            status = self._checked(rows.around(at.x), at, status)
            is_noisy = status in (Status.STALLED, Status.FLAT) and self._finds_noise(at)
            is_rough = self._is_rough or at.x is self._last_rough
            is_unsure = is_rough and status in (Status.CONVERGED, Status.STALLED, Status.FLAT)
            if not (is_noisy or is_unsure):
                return at, status
            self._use_sharp_jacobian(None)
            method, state = self._begin(rows, at.x, self._tolerances)
            if status == Status.CONVERGED and state.running and passes(state.current, slow):
                state = state._replace(status=first_status(otherwise=status))

    def solve_constrained(self, constraints: Constraints) -> tuple[Point, Array, Status]:
        """The point, the multipliers and the status, for a dense Jacobian and no loss."""
        # The multipliers are only as good as each round's optimum.
        tolerances, is_stopped = self._tolerances._replace(fast=0), False
        assert isinstance(constraints.rows, Callbacks)

        def one_round(rows: Penalized, last: Round) -> State[Evaluation]:
            nonlocal is_stopped
            state = self._run(rows, *self._begin(rows, last.x, tolerances), rows.is_near_enough)
            is_stopped = bool(state.status == Status.STOPPED)
            if state.status == Status.STALLED and self._finds_noise(state.current):
                return state._replace(status=first_status())
            return state

        start, own = (self._limits.box, self._start), partial(self._evaluate, self._rows)
        end = solve_in_rounds(
            self._rows, constraints, *start, first_status(), own, one_round, _FEASIBILITY
        )
        rows = Penalized(self._rows.around(end.x), constraints.rows.around(end.x), end.penalty)
        status = Status.MAX_ITERATIONS if is_stopped else as_status(end.status)
        return end.x, end.penalty.multipliers, self._checked(rows, end, status)

    def _begin(
        self, rows: Rows, x: Point, tolerances: Tolerances
    ) -> tuple[Method[Evaluation], State[Evaluation]]:
        at, stopping = self._evaluate(rows, x, None), _UntilTolerated(tolerances, rows)
        method = Method(self._limits, _DENSE_DAMPING, stopping)
        if isinstance(at.model, MatrixFree):
            method = Method(replace(self._limits, rounds=2), _SPARSE_DAMPING, stopping)
        return method, iteration.init(method, at)

    def _run(
        self,
        rows: Rows,
        method: Method[Evaluation],
        state: State[Evaluation],
        pause: Pause[Evaluation] | None = None,
    ) -> State[Evaluation]:
        def watch(state: State[Evaluation]) -> bool:
            return self._watch(state.current, state.stopping.damping, self._trials)

        def run(state: Solve, pause: Pause[Evaluation], is_trial: Flag) -> Solve:
            trials, end = self._trials, loop.run(state, pause, is_trial)
            # The look past a saddle is a check, which spends none of the caller's budget.
            self._trials = trials if is_trial else self._trials
            return end

        loop, box = (
            host.loop(method, partial(self._evaluate, rows), watch),
            self._limits.at(state.current.x),
        )
        return run_past_saddles(loop._replace(run=run), state, box, _STRICT.max_iterations, pause)

    def _evaluate(self, rows: Rows, x: Point, previous: Evaluation | None) -> Evaluation:
        if previous is not None and x is previous.x:
            return previous
        self._trials += previous is not None
        if self._is_rough and previous is not None and 0 < _offset(previous) <= _ROUGH_OFFSET:
            self._use_sharp_jacobian(previous.x)
        return evaluate(rows, self._limits.at(x), x, previous)

    def _use_sharp_jacobian(self, last_rough: Point | None) -> None:
        if self._rows.sharpen is not None:
            self._rows.differentiate_by(self._rows.sharpen(self._rows.noise))
        self._is_rough, self._last_rough = False, last_rough

    def _checked(self, rows: Rows, at: Ending, status: Status) -> Status:
        box = self._limits.at(at.x)
        is_minimum = partial(is_floor_of_bowl, rows, box or Box.unbounded(at.x), at.x)
        return as_status(checked_status(rows, box, at, first_status(otherwise=status), is_minimum))

    def _finds_noise(self, at: Evaluation) -> bool:
        """Measure the noise, once, and allow for it if it is more than was known."""
        if self._is_noise_measured:
            return False
        self._is_noise_measured = True
        box = self._limits.at(at.x) or Box.unbounded(at.x)
        noise = measure_noise(self._rows.around(at.x), box, at.x)
        loudest = LOUDEST_NOISE * norm(self._rows.residual(self._start))
        if noise is None or not at.norms.rounding < norm(noise) < loudest:
            return False
        self._rows.noise = noise
        return True
