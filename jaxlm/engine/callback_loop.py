"""The iteration, driven from Python for a problem that the host evaluates in float64.

Success always rests on the optimality test of `core.stopping`. What the caller chooses is how
small a tolerance is worth further evaluations.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxlm.core.status import Status
from jaxlm.engine import callback_step
from jaxlm.engine.callback_rows import Sample, Table, pad, padded
from jaxlm.engine.callback_step import Report

EPSILON = float(np.finfo(float).eps)
# With more parameters, a sparse Jacobian is worth keeping sparse.
_MOST_DENSE_COLUMNS = 500
# Convergence is slow after two steps in a row that leave this share of the optimality.
_SLOW_RATE = 0.8
# So many steps show whether the cost still falls.
_WINDOW = 12
# A cost that is flat to rounding level leaves angles of about √ε.
_FLAT_COSINE = 8 * EPSILON**0.5
# A step to a regular zero of the residual shrinks it by more than this.
_REGULAR_SHRINK = 0.01


def length(array: np.ndarray) -> Any:
    """The Euclidean norm along the first axis, right even where the squares are out of range."""
    unit = np.abs(array).max(axis=0, initial=np.finfo(float).tiny)
    with np.errstate(invalid="ignore", under="ignore"):
        return np.sqrt(np.square(array / unit).sum(axis=0)) * unit


def column_norms(jacobian: Any) -> np.ndarray:
    if isinstance(jacobian, np.ndarray):
        return length(jacobian)
    return np.sqrt(np.ravel(jacobian.multiply(jacobian).sum(axis=0)))


@dataclass(frozen=True)
class Callbacks:
    """A problem as functions of a NumPy vector.

    `jacobian(x, residual)` is an array or a SciPy sparse matrix. `stride` is the share of its own
    size by which a parameter may change in one step. `loss(residual)` is `Robust.profile` as one
    array. `rounding(x)` is the error of each row, beyond what comes of rounding `x`. If `jacobian`
    is rough, `sharpen(noise)` makes a better one for rows with so much noise.
    """

    residual: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray, np.ndarray], Any]
    lower: np.ndarray
    upper: np.ndarray
    stride: np.ndarray | float = np.inf
    loss: Callable[[np.ndarray], np.ndarray] | None = None
    rounding: Callable[[np.ndarray], np.ndarray | float] = lambda x: 0.0
    sharpen: Callable[[np.ndarray | float], Callable[[np.ndarray, np.ndarray], Any]] | None = None

    def measure(self, residual: np.ndarray) -> tuple[float, np.ndarray | None]:
        """√(2 cost), and the profile of the loss."""
        if self.loss is None:
            return length(residual), None
        profile = self.loss(residual)
        with np.errstate(invalid="ignore"):
            return np.sqrt(profile[0].sum()), profile

    def sample(self, x: np.ndarray, residual: np.ndarray) -> Sample:
        jacobian = self.jacobian(x, residual)
        return Sample(x, residual, self.measure(residual)[1], jacobian, self.rounding(x))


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


class Run:
    """One solve, which holds the sample `at` and the `report` on it."""

    def __init__(self, problem: Callbacks, start: Sample) -> None:
        self.problem, self.at = problem, start
        columns = len(start.x)
        self.frame = np.zeros((4, padded(columns)))
        for row, limit in enumerate((problem.lower, problem.upper, problem.stride), 1):
            self.frame[row, :columns] = limit
        self._begin()

    def finish(self, tolerances: Tolerances, watch: Callable[["Run"], bool]) -> Status:
        """Step until the solve ends, or until `watch` says so, which gives RUNNING.

        It is called before each step, and sees in `moved` whether the last one was accepted.
        """
        peaks, reports = np.abs(self.at.residual), deque([self.report], _WINDOW + 1)
        while (status := self._status(tolerances, reports, peaks)) == Status.RUNNING:
            if watch(self):
                break
            self._step()
            reports.append(self.report)
            np.maximum(peaks, np.abs(self.at.residual), out=peaks)
        return status

    def passes(self, tolerance: float) -> bool:
        """Whether the point is optimal within `tolerance`."""
        # A sparse model measures single columns only, which may each show a small share.
        shares = len(self.at.x) if self._capacity else 1
        return bool(self.report.optimality * shares <= tolerance)

    def _status(self, tolerances: Tolerances, reports: deque[Report], peaks: np.ndarray) -> Status:
        report, status = self.report, Status(int(self.report.status))
        is_orthogonal = report.cosine <= max(tolerances.fast, _FLAT_COSINE)
        if status == Status.STALLED and (is_orthogonal or self.passes(tolerances.stalled)):
            return Status.CONVERGED
        if status != Status.RUNNING:
            return status
        if _creeps(reports) and self._has_vanished(tolerances.zero, peaks):
            return Status.ZERO_RESIDUAL
        tolerance = tolerances.slow if _is_slow(reports) else tolerances.fast
        # A residual near its rounding level passes any test, and may yet be removed.
        optimal = self.passes(tolerance) and report.offset <= tolerances.stalled * report.norm
        optimal |= is_orthogonal and _is_stuck(reports, tolerances.fast)
        return Status.CONVERGED if optimal else status

    def _has_vanished(self, zero: float, peaks: np.ndarray) -> bool:
        if not self.report.norm <= zero:
            return False
        rounding = 8 * EPSILON * (abs(self.at.jacobian) @ np.abs(self.at.x))
        return bool(np.all(np.abs(self.at.residual) <= zero * peaks + rounding))

    def _begin(self) -> None:
        jacobian = self.at.jacobian
        is_large = not isinstance(jacobian, np.ndarray) and len(self.at.x) > _MOST_DENSE_COLUMNS
        self._capacity = padded(jacobian.nnz) if is_large else None
        self.memory: Any = None
        self.steps, self.moved = 0, False
        self._send(self.at)

    def _step(self) -> None:
        sample, x, problem = self.at, self.trial, self.problem
        if not np.array_equal(x, sample.x):
            residual = problem.residual(x)
            size, profile = problem.measure(residual)
            # A trial that will be rejected in any case needs no Jacobian of its own.
            hopeful = size <= self.report.ceiling
            jacobian = problem.jacobian(x, residual) if hopeful else sample.jacobian
            sample = Sample(x, residual, profile, jacobian, problem.rounding(x))
        if self._capacity and sample.jacobian.nnz > self._capacity:
            self.at = sample
            self._begin()
            self.moved = True
            return
        self._send(sample)
        self.steps, self.moved = self.steps + 1, bool(self.report.moved)
        if self.moved:
            self.at = sample

    def _send(self, sample: Sample) -> None:
        if not self._capacity and not isinstance(sample.jacobian, np.ndarray):
            sample = sample._replace(jacobian=sample.jacobian.toarray())
        self.table = Table.of(sample, self._capacity)
        self.frame = np.vstack([pad(sample.x, self.frame.shape[1:]), self.frame[1:]])
        if self.memory is None:
            self.memory = callback_step.blank(self.table, self.frame)
        self.memory, answer = callback_step.advance(self.table, self.frame, self.memory)
        news, count = np.asarray(answer), len(Report._fields)
        self.report = Report(*news[:count].tolist())
        self.trial: np.ndarray = news[count : count + len(sample.x)].copy()


def _creeps(reports: deque[Report]) -> bool:
    """Whether the last step shrank the residual, but not as one to a regular zero does."""
    return (
        len(reports) > 1
        and _REGULAR_SHRINK * reports[-2].norm < reports[-1].norm < reports[-2].norm
    )


def _is_slow(reports: deque[Report]) -> bool:
    return len(reports) > 2 and all(
        reports[-k].optimality >= _SLOW_RATE * reports[-k - 1].optimality for k in (1, 2)
    )


def _is_stuck(reports: deque[Report], share: float) -> bool:
    """Whether the cost has all but stopped falling, though not for want of longer trials."""
    if len(reports) <= _WINDOW or reports[-1].norm < (1 - share / 2) * reports[0].norm:
        return False
    return sum(not report.moved for report in reports) >= _WINDOW / 4
