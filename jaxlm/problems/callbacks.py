"""The `Problem` of Python functions of a NumPy vector, as SciPy's and Octave's interfaces have.

A call may be dear, so each is made once for a point, and a trial that is plainly worse gets no
Jacobian. Success always rests on the optimality test of `core.stopping`. What the caller chooses is
how small a tolerance is worth further evaluations.

A rough Jacobian may pass the test at a wrong point, so a better one takes over near the optimum, or
confirms the success. A stall or a plateau may come of noise in the function, so that is measured,
and the solve goes on with it taken into account.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
import scipy.sparse

from jaxlm.core.bounds import Box
from jaxlm.core.checks import ProbedRows
from jaxlm.core.constraints import Constraints, Penalized
from jaxlm.core.damping import Rayleigh, TrustRegion
from jaxlm.core.evaluation import Evaluation, Previous
from jaxlm.core.iteration import Attempt, Evaluate, Method, State, Trial
from jaxlm.core.minimize import Minimum, Problem, minimize
from jaxlm.core.retraction import FeasibleRetraction
from jaxlm.core.rows import IrlsShare, Robust, Rows, Terms
from jaxlm.core.status import Status, as_status, first_status
from jaxlm.core.stopping import UntilOptimalOrStalled, default_tolerance
from jaxlm.linear.model import Subproblem
from jaxlm.linear.qr import QR
from jaxlm.linear.sparse.blocks import Kind
from jaxlm.linear.sparse.choice import solver_for
from jaxlm.linear.sparse.matrix import Pattern, SparseMatrix, packing_of
from jaxlm.linear.sparse.model import Sparse, Structure
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    EPSILON,
    Array,
    HostArray,
    absolute,
    epsilon,
    is_probing,
    norm,
    probing,
    safe_divisor,
)
from jaxlm.problems import evaluators, sparse
from jaxlm.problems.differences import MAX_RELATIVE_NOISE, Matrix, is_floor_of_bowl, measure_noise
from jaxlm.problems.on_host import remembered
from jaxlm.pytrees import PyTree

# A function of x and of the residual there.
Jacobian = Callable[[HostArray, HostArray], Matrix]

# With more parameters, a sparse Jacobian is worth keeping sparse.
_MAX_DENSE_COLUMNS = 500
# A norm that rose by this many times its rounding error is rejected, whatever the Jacobian there.
_CERTAIN_RISE = 32
# A function that fails within this share of a point that it accepted has a fault of its own.
_NEARBY = 1e-3
# It has no limit on steps: the caller's `Listener` counts evaluations or accepted steps instead.
_STRICT_TEST = UntilOptimalOrStalled(default_tolerance(np.dtype(float)), np.iinfo(np.int32).max)
# The first step may be as long as the start itself, since evaluations are dear.
_DENSE_DAMPING = TrustRegion(first_radius=1.0)
# A sparse model cannot cheaply find the damping for a given radius, as a trust region needs.
_SPARSE_DAMPING = Rayleigh(sparse.INITIAL_DAMPING)
# From this optimality on, the error of a one-sided difference would show in the step.
_ROUGH_OFFSET = 32 * EPSILON**0.5
# Convergence is slow after two steps in a row that leave this share of the optimality.
_SLOW_RATE = 0.8
# The number of steps over which to judge whether the cost still falls.
_WINDOW = 12
# A cost that is flat to rounding level leaves angles of about √ε.
_FLAT_COSINE = 8 * EPSILON**0.5
# A step to a regular zero of the residual shrinks it by more than this.
_REGULAR_SHRINK = 0.01
# Constraints hold as closely as a relative change of the parameters by this much could tell.
_FEASIBILITY = 1e-11


class Callbacks(Rows):
    """Rows from Python functions of a NumPy vector, each called once for a point.

    Attributes:
        noise: The error of each row, beyond what comes of rounding x.
        better_jacobian: If the Jacobian is rough, this makes a better one, given the `noise`.
        jacobian: The Jacobian at a point, dense or sparse as it was given.
    """

    def __init__(
        self,
        residual: Callable[[HostArray], HostArray],
        jacobian: Jacobian,
        noise: Array | float = 0.0,
        loss: Robust | None = None,
        better_jacobian: Callable[[Array | float], Jacobian] | None = None,
    ) -> None:
        self.noise, self.loss, self.better_jacobian = noise, loss, better_jacobian
        self._residual = remembered(lambda x: residual(np.asarray(x.coordinates)))
        self.set_jacobian(jacobian)

    def set_jacobian(self, jacobian: Jacobian) -> None:
        residual = self._residual
        self.jacobian = remembered(lambda x: jacobian(np.asarray(x.coordinates), residual(x)))

    def residual(self, x: Point) -> HostArray:
        return self._residual(x)

    def linearize(self, x: Point) -> tuple[HostArray, HostArray]:
        residual, jacobian = self._residual(x), self.jacobian(x)
        if not isinstance(jacobian, np.ndarray):
            jacobian = jacobian.toarray()
        return residual, jacobian

    def linearize_sparse(
        self, x: Point, box: Box | None = None, repairs: bool = False
    ) -> tuple[HostArray, SparseMatrix]:
        """The pattern is that of this one Jacobian, and may differ at the next point."""
        stored = scipy.sparse.csr_array(self.jacobian(x), copy=True)
        stored.sum_duplicates()
        packing = packing_of(Pattern(stored), (Kind(x.size, 1),))
        return self._residual(x), packing.matrix(stored.data)

    def is_sparse(self, x: Point) -> bool:
        """Whether J is worth keeping sparse."""
        if x.size <= _MAX_DENSE_COLUMNS or isinstance(self.jacobian(x), np.ndarray):
            return False
        return bool(self.linearize_sparse(x)[1].blocks)

    def rounding(self, x: Point) -> Array:
        return self.noise + np.zeros(len(self._residual(x)))

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        return None if self.loss is None else self.loss.apply(Terms.plain(residual), irls_share)

    def around(self, origin: Point) -> "Callbacks":
        """The rows for probes from `origin`, which are NaN outside the function's domain."""

        def residual(x: Point) -> HostArray:
            is_there = np.array_equal(x.coordinates, origin.coordinates)
            try:
                with probing():
                    return self._residual(origin if is_there else x)
            except (ArithmeticError, ValueError):
                if np.allclose(x.coordinates, origin.coordinates, rtol=_NEARBY, atol=0):
                    raise
                return np.full_like(self._residual(origin), np.nan)

        tolerant = copy(self)
        tolerant._residual = residual
        return tolerant


def _evaluate_dense(rows: Rows, box: Box | None, x: Point, previous: Previous) -> Evaluation:
    return evaluators.dense(QR.of, rows, box, x, previous, repairs=False)


def _evaluate_sparse(rows: Rows, box: Box | None, x: Point, previous: Previous) -> Evaluation:
    incidence = rows.linearize_sparse(x, box, False)[1].incidence
    solver = solver_for((incidence,), None, on_host=True)
    structure = Structure(incidence, solver, refines=True, is_bounded=box is not None)
    return sparse.evaluate(lambda: structure, rows, box, x, previous, repairs=False)


def sparing(evaluate: Evaluate, rows: Rows, x: Point, previous: Previous) -> Evaluation:
    """Spare the Jacobian at a trial point that is sure to be rejected."""
    if isinstance(previous, Evaluation):
        size, norms = rows.cost_norm(rows.residual(x)), previous.norms
        share = norms.influence / safe_divisor(norms.residual)
        rounding = epsilon(size) * norms.residual + share * norms.rounding
        if not size <= norms.residual + _CERTAIN_RISE * rounding:
            return replace(previous, x=x, norms=norms._replace(residual=size))
    return evaluate(x, previous)


class Tolerances(NamedTuple):
    """The optimality at which to stop, by how the solve is going.

    Where J is singular at a zero of the residual, the optimality never falls. There the solve ends
    when every row is below `zero`, both absolutely and as a share of its largest value. Nor does
    it fall at a singular minimum, where the solve ends once the cost has stopped falling and the
    residual is orthogonal to each column.
    """

    fast: float  # while the optimality falls fast
    slow: float  # once it falls slowly
    stalled: float  # when no step lowers the cost
    zero: float


def _largest_cosine(at: Evaluation) -> float:
    """The least tolerance at which each single column passes the optimality test."""
    excess = at.column_projections(at.column_norms) - at.column_tolerances(0)
    return float((excess / safe_divisor(at.column_tolerances(1, 0))).max(initial=0))


def _relative_offset(at: Evaluation) -> float:
    """The least tolerance at which all columns together pass the optimality test."""
    return float((at.offset - at.norms.rounding) / safe_divisor(at.norms.influence))


def is_optimal(at: Evaluation, tolerance: float) -> bool:
    return _relative_offset(at) <= tolerance and _largest_cosine(at) <= tolerance


def as_judged(state: State[Evaluation]) -> Evaluation:
    """The current point, with the offset that the stopping test went by."""
    return replace(state.current, offset=sparse.offset_of(state))


class _Recent(NamedTuple):
    strict: PyTree  # what the strict test remembers
    damping: float  # of the last step
    norms: tuple[float, ...] = ()  # √(2 cost) after each of the last steps
    offsets: tuple[float, ...] = ()  # the relative offsets there
    peaks: Array | float = 0.0  # the largest size of each row so far


@dataclass(frozen=True)
class _UntilTolerated:
    """A stopping policy: the strict test, and the caller's looser tolerances."""

    tolerances: Tolerances
    rows: Rows

    def init(self, start: Evaluation) -> tuple[Array, _Recent]:
        status, strict = _STRICT_TEST.init(start)
        return self._loosened(status, _Recent(strict, damping=np.inf), start)

    def check(
        self, recent: _Recent, attempt: Attempt[Evaluation], current: Evaluation, iterations: Array
    ) -> tuple[Array, _Recent]:
        status, strict = _STRICT_TEST.check(recent.strict, attempt, current, iterations)
        recent = _Recent(strict, float(attempt.trial.damping), *recent[2:])
        return self._loosened(status, recent, current)

    def _loosened(self, status: Array, recent: _Recent, at: Evaluation) -> tuple[Array, _Recent]:
        fast, slow, stalled, zero = self.tolerances
        size, sizes = float(at.norm), absolute(self.rows.residual(at.x))
        norms = (*recent.norms[-_WINDOW:], size)
        offsets = (*recent.offsets[-2:], _relative_offset(at))
        peaks, flat_cosine = np.maximum(recent.peaks, sizes), max(fast, _FLAT_COSINE)
        converged = is_zero = False
        if int(status) == Status.STALLED:
            converged = _largest_cosine(at) <= flat_cosine or is_optimal(at, stalled)
        elif int(status) == Status.RUNNING:
            if size <= zero and _shrinks_slowly(norms):
                rounding = 8 * EPSILON * self._effects(at)
                is_zero = bool(np.all(sizes <= zero * peaks + rounding))
            # A residual near its rounding level passes any test, and may yet be removed.
            is_near = float(at.offset) <= stalled * size
            converged = is_near and is_optimal(at, slow if _is_slow(offsets) else fast)
            converged |= _has_levelled_off(norms, fast) and _largest_cosine(at) <= flat_cosine
        cases = (is_zero, Status.ZERO_RESIDUAL), (converged, Status.CONVERGED)
        return first_status(*cases, otherwise=status), _Recent(*recent[:2], norms, offsets, peaks)

    def _effects(self, at: Evaluation) -> Array:
        """For each row, Σ |Jᵢⱼ xⱼ|."""
        if isinstance(at.model, Sparse):
            jacobian = self.rows.linearize_sparse(at.x, None, False)[1]
            return jacobian.map(absolute).times(at.x.magnitude())
        return absolute(self.rows.linearize(at.x)[1]) @ at.x.magnitude()


def _shrinks_slowly(norms: tuple[float, ...]) -> bool:
    """Whether the last step shrank the residual, but not as one to a regular zero does."""
    return len(norms) > 1 and _REGULAR_SHRINK * norms[-2] < norms[-1] < norms[-2]


def _is_slow(offsets: tuple[float, ...]) -> bool:
    return len(offsets) > 2 and all(offsets[k] >= _SLOW_RATE * offsets[k - 1] for k in (1, 2))


def _has_levelled_off(norms: tuple[float, ...], share: float) -> bool:
    """Whether the cost fell by less than `share`, while many longer trials were rejected."""
    if len(norms) <= _WINDOW or norms[-1] < (1 - share / 2) * norms[0]:
        return False
    return int(np.count_nonzero(np.diff(norms) == 0)) >= _WINDOW / 4


@dataclass(frozen=True)
class StepLimits:
    """A retraction that keeps a step within the bounds, and limits each parameter's change."""

    box: Box | None
    max_change: HostArray | None = None  # in one step, as a share of the parameter's size

    def at(self, x: Point) -> Box | None:
        """The bounds, which also fix a parameter that `max_change` lets go nowhere."""
        if self.max_change is None:
            return self.box
        box, held = self.box or Box.unbounded(x), self._reach(x, self.max_change) == 0
        return Box(*(np.where(held, x.coordinates, side) for side in (box.lower, box.upper)))

    def trial(self, at: Evaluation, subproblem: Subproblem, damping: Array, moves: Array) -> Trial:
        box, x = self.box, at.x
        if self.max_change is not None:
            box, reach = box or Box.unbounded(x), self._reach(x, self.max_change)
            box = Box(box.clip(x.coordinates - reach), box.clip(x.coordinates + reach))
        trial = FeasibleRetraction(box).trial(at, subproblem, damping, moves)
        # The same point costs no evaluation.
        return trial if np.count_nonzero(trial.step) else trial._replace(x=x)

    @staticmethod
    def _reach(x: Point, max_change: HostArray) -> HostArray:
        return np.where(max_change < np.inf, max_change * x.magnitude(), np.inf)


# A listener gets the start and the current point after each step, with that step's damping and the
# count of points tried. It returns whether to stop.
Listener = Callable[[Evaluation, float, int], bool]


class CallbackProblem(Problem):
    """To be solved under x64 and `ignore_fp_errors`. Constraints need a dense J, and no loss.

    A solve that the `listener` ends has the status MAX_ITERATIONS, unless there are no constraints
    and the point is optimal within the `slow` tolerance.
    """

    rows: Callbacks
    max_iterations = _STRICT_TEST.max_iterations
    tolerance = _FEASIBILITY
    # The Jacobian may come of one-sided differences.
    jacobian_error = EPSILON**0.5
    # New tries would spend evaluations beyond the caller's budget, and ignore `max_change`.
    may_restart = False

    def __init__(
        self,
        rows: Callbacks,
        limits: StepLimits,
        start: Point,
        tolerances: Tolerances,
        listener: Listener,
        constraints: Constraints | None = None,
    ) -> None:
        self.rows, self.start, self.box, self.constraints = rows, start, limits.box, constraints
        self.watch, self._listener = self._notify, listener
        self._limits, self._origin = limits, start
        # The multipliers are only as good as each round's optimum.
        self._tolerances = tolerances if constraints is None else tolerances._replace(fast=0)
        self._is_noise_measured = self._is_stopped = False
        self._had_converged = self._is_new_trial = False
        self._trials, self._is_rough = 1, rows.better_jacobian is not None
        # The current point at the time when the better Jacobian took over.
        self._last_rough: Point | None = None
        self._latest: Evaluation | None = None
        self._is_sparse = constraints is None and rows.is_sparse(start)

    def solve(self) -> Minimum:
        end = minimize(self)
        if self._is_stopped and self.constraints is not None:
            return end._replace(status=first_status(otherwise=Status.MAX_ITERATIONS))
        return end

    @property
    def origin(self) -> Point:
        return self._origin

    def method(self, rows: ProbedRows) -> Method[Evaluation]:
        stopping = _UntilTolerated(self._tolerances, cast(Rows, rows))
        if self._is_sparse:
            return Method(self._limits, _SPARSE_DAMPING, sparse.UntilOffsetBounded(stopping))
        return Method(self._limits, _DENSE_DAMPING, stopping)

    def evaluator(self, rows: ProbedRows) -> Evaluate:
        return partial(self._evaluate, cast(Rows, rows))

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        state = super().first_state(method, evaluate)
        is_second_look = self._had_converged and state.running
        if is_second_look and is_optimal(as_judged(state), self._tolerances.slow):
            return state._replace(status=first_status(otherwise=Status.CONVERGED))
        return state

    def offset(self, state: State[Evaluation]) -> Array:
        return sparse.offset_of(state)

    def box_around(self, x: Point) -> Box | None:
        return self._limits.at(x)

    def rows_around(self, rows: ProbedRows, x: Point) -> Rows:
        if not isinstance(rows, Penalized):
            return self.rows.around(x)
        conditions = cast(Callbacks, rows.constraints)
        return Penalized(self.rows.around(x), conditions.around(x), rows.penalty)

    def is_minimum_along(self, rows: ProbedRows, x: Point, direction: Array) -> bool:
        box = self.box_around(x) or Box.unbounded(x)
        return is_floor_of_bowl(cast(Rows, rows), box, x, direction)

    def next_attempt(self, end: Minimum) -> Self | None:
        status = as_status(end.status)
        is_stuck = status in (Status.STALLED, Status.FLAT, Status.INFEASIBLE)
        is_noisy = is_stuck and self._detect_noise(end)
        is_rough = self.constraints is None and (self._is_rough or end.x is self._last_rough)
        if not (is_noisy or (is_rough and (is_stuck or status == Status.CONVERGED))):
            return None
        self._use_better_jacobian(None)
        self.start, self._had_converged = end.x, status == Status.CONVERGED
        return self

    def _notify(self, state: State[Evaluation]) -> State[Evaluation]:
        # The listener does not see the checks, so they spend none of the caller's budget.
        self._trials, self._is_new_trial = self._trials + self._is_new_trial, False
        at = as_judged(state)
        if not (
            self._listener(at, sparse.inner_memory(state).damping, self._trials) and state.running
        ):
            return state
        self._is_stopped = True
        converged = self.constraints is None and is_optimal(at, self._tolerances.slow)
        status = first_status((converged, Status.CONVERGED), otherwise=Status.MAX_ITERATIONS)
        return state._replace(status=status)

    def _evaluate(self, rows: Rows, x: Point, previous: Previous) -> Evaluation:
        self._is_new_trial = False
        if isinstance(previous, Evaluation):
            if x is previous.x:
                return previous
            self._is_new_trial = True
            if self._is_rough and 0 < _relative_offset(previous) <= _ROUGH_OFFSET:
                self._use_better_jacobian(previous.x)
        evaluate = _evaluate_sparse if self._is_sparse else _evaluate_dense
        try:
            evaluation = sparing(partial(evaluate, rows, self._limits.at(x)), rows, x, previous)
        except (ArithmeticError, ValueError):
            if not is_probing() or self._latest is None:
                raise
            # A check has left the function's domain.
            norms = self._latest.norms._replace(residual=np.nan * self._latest.norm)
            return replace(self._latest, x=x, norms=norms)
        self._latest = evaluation
        return evaluation

    def _use_better_jacobian(self, last_rough: Point | None) -> None:
        if self.rows.better_jacobian is not None:
            self.rows.set_jacobian(self.rows.better_jacobian(self.rows.noise))
        self._is_rough, self._last_rough = False, last_rough

    def _detect_noise(self, end: Minimum) -> bool:
        """Measure the noise, once, and allow for it if it is more than was known."""
        if self._is_noise_measured:
            return False
        self._is_noise_measured = True
        at = self._evaluate(self.rows, end.x, None) if end.state is None else end.state.current
        box = self._limits.at(at.x) or Box.unbounded(at.x)
        noise = measure_noise(self.rows.around(at.x), box, at.x)
        loudest = MAX_RELATIVE_NOISE * norm(self.rows.residual(self._origin))
        if noise is None or not at.norms.rounding < norm(noise) < loudest:
            return False
        self.rows.noise = noise
        return True
