"""Rounds of the augmented Lagrangian for a problem and constraints that the host evaluates.

The host appends the penalty's rows itself, so a round runs the same compiled step as a problem
without constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxlm.constraints import rounds
from jaxlm.constraints.rounds import Linearized, Penalty
from jaxlm.core.status import Status, is_success
from jaxlm.engine import callback_probes, callback_step
from jaxlm.engine.callback import credible_noise
from jaxlm.engine.callback_loop import Callbacks, Run, Tolerances, column_norms, length
from jaxlm.engine.callback_rows import Sample, pad, padded
from jaxlm.staging.cache import compiled

# Constraints hold as closely as a relative change of the parameters by this much could tell.
_FEASIBILITY = 1e-11
# Differences cannot tell normals that are closer to dependent than this.
_DEPENDENT = 1e-4

_reweigh: Callable[..., Penalty] = compiled(rounds.reweigh)
_conclude: Callable[..., tuple[jax.Array, Penalty]] = compiled(callback_step.conclude_round)


@dataclass(frozen=True)
class Conditions:
    """The constraints c(x) = 0 or c(x) ≥ 0, with `gradients(x, values)` and the error of c."""

    values: Callable[[np.ndarray], np.ndarray]
    gradients: Callable[[np.ndarray, np.ndarray], np.ndarray]
    is_equality: np.ndarray
    rounding: np.ndarray


class Position(NamedTuple):
    """The problem's own sample, and the constraints there."""

    sample: Sample
    values: np.ndarray
    gradients: np.ndarray

    @classmethod
    def unconstrained(cls, sample: Sample) -> "Position":
        return cls(sample, np.zeros(0), np.zeros((0, len(sample.x))))


class _Penalized:
    """Evaluates the problem's rows and the penalty's, and remembers the parts at each step."""

    def __init__(self, problem: Callbacks, conditions: Conditions, start: Position) -> None:
        self.problem, self.conditions = problem, conditions
        self.held = self.tried = start
        self.count = len(start.values)
        size = padded(self.count)
        self.penalty = Penalty.first(pad(conditions.is_equality, (size,)), np.zeros(size))

    def open(self) -> Run:
        own = self.held.sample
        columns = (padded(len(own.x)),)
        sizes = pad(np.abs(own.x), columns), length(own.residual)
        norms = pad(column_norms(own.jacobian), columns)
        self.penalty = jax.device_get(_reweigh(self.penalty, *sizes, norms, self._linearized()))
        self.tried, self._values = self.held, self.held.values
        problem = replace(
            self.problem, residual=self._residual, jacobian=self._jacobian, rounding=self._rounding
        )
        residual = np.append(own.residual, self._rows(self.held.values)[0])
        return Run(problem, Sample(own.x, residual, None, self._stacked(), self._rounding(own.x)))

    def follow(self, run: Run) -> Position:
        if run.at.x is self.tried.sample.x:
            self.held = self.tried
        return self.held

    def is_near_enough(self, run: Run) -> bool:
        shift = self.penalty.shift(self._padded(self.held.values))
        return bool(run.report.offset < rounds.INEXACTNESS * length(shift))

    def close(self, run: Run, status: Status) -> Status:
        arguments = (np.int32(status), self.penalty, self._linearized(), _FEASIBILITY)
        verdict, self.penalty = jax.device_get(
            _conclude(run.table, run.frame, run.memory, *arguments)
        )
        return Status(int(verdict))

    def _padded(self, values: np.ndarray) -> np.ndarray:
        # A padded constraint is an inequality that always holds.
        return pad(values, self.penalty.weights.shape, 1)

    def _linearized(self) -> Linearized:
        shape = len(self.penalty.weights), padded(len(self.held.sample.x))
        parts: tuple = (self._padded(self.held.values), pad(self.held.gradients, shape))
        return Linearized._make((*parts, pad(self.conditions.rounding, shape[:1])))

    def _rows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            rows, factors = self.penalty.rows(self._padded(values))
        return rows[: self.count], factors[: self.count]

    def _residual(self, x: np.ndarray) -> np.ndarray:
        self._values = self.conditions.values(x)
        return np.append(self.problem.residual(x), self._rows(self._values)[0])

    def _jacobian(self, x: np.ndarray, residual: np.ndarray) -> np.ndarray:
        own = self.problem.sample(x, residual[: -self.count])
        self.tried = Position(own, self._values, self.conditions.gradients(x, self._values))
        return self._stacked()

    def _stacked(self) -> np.ndarray:
        own, values, gradients = self.tried
        factors = self._rows(values)[1][:, None]
        return np.vstack([own.jacobian, factors * np.where(factors == 0, 0, gradients)])

    def _rounding(self, x: np.ndarray) -> np.ndarray:
        own = np.broadcast_to(self.problem.rounding(x), self.held.sample.residual.shape)
        return np.append(own, self._rows(self._values)[1] * self.conditions.rounding)


def solve(
    problem: Callbacks,
    conditions: Conditions,
    start: Position,
    tolerances: Tolerances,
    watch: Callable[[Run, Position], bool],
) -> tuple[Position, np.ndarray, Status]:
    """The point, the multipliers and the status, as `callback.solve` would end.

    The problem has a dense Jacobian and no loss.
    """
    rows, interrupted, unmeasured = _Penalized(problem, conditions, start), False, True
    # The multipliers are only as good as each round's optimum.
    tolerances = tolerances._replace(fast=0)

    def pause(run: Run) -> bool:
        nonlocal interrupted
        interrupted = watch(run, rows.follow(run))
        return interrupted or rows.is_near_enough(run)

    while True:
        run = rows.open()
        status = run.finish(tolerances, pause)
        rows.follow(run)
        if status != Status.RUNNING and run.moved:
            interrupted = watch(run, rows.held)
        if status == Status.STALLED and unmeasured:
            noise, unmeasured = credible_noise(run, start.sample), False
            if noise is not None:
                own = noise[: -rows.count]
                rows.problem = replace(problem, rounding=lambda x, own=own: own)  # type: ignore[misc]
                status = Status.RUNNING
        status = rows.close(run, status)
        if status != Status.RUNNING or interrupted:
            break
    status = callback_probes.verdict(run.problem, run.at, status or Status.MAX_ITERATIONS)
    multipliers = rows.penalty.multipliers[: rows.count]
    if is_success(status):
        multipliers = _balanced(problem, conditions.is_equality, rows.held, multipliers)
    return rows.held, multipliers, status


def _balanced(
    problem: Callbacks, is_equality: np.ndarray, at: Position, multipliers: np.ndarray
) -> np.ndarray:
    """The least change that makes the binding constraints balance the cost's gradient.

    A round's test sees an error in a multiplier only as divided by its constraint's weight.
    """
    own, binds = at.sample, is_equality | (multipliers > 0)
    norms = column_norms(own.jacobian)
    free = (problem.lower < own.x) & (own.x < problem.upper) & (norms > 0)
    normals = at.gradients[binds][:, free] / norms[free]
    left = own.residual @ (own.jacobian[:, free] / norms[free]) - multipliers[binds] @ normals
    sizes = length(normals.T)
    if not np.all(np.isfinite(left)) or not np.all(sizes > 0):
        return multipliers
    balanced = multipliers.copy()
    balanced[binds] += np.linalg.lstsq(normals.T / sizes, left, _DEPENDENT)[0] / sizes
    return balanced if np.all(is_equality | (balanced >= 0)) else multipliers
