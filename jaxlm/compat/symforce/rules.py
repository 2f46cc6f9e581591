"""SymForce's linear model, damping and stopping, as parts of the one iteration.

A step solves (H + diag d) δ = −g, with d = λ(D + u): D is a floored diagonal of H or zero, and u
is one or zero. With the error E = ½ rᵀr, and E′ after the step,

    ρ = (E − E′) / (E + ε),   E_L = E + ½ δᵀ(g − d∘δ),   q = (E − E′) / (E − E_L).

A step is accepted if ρ > 0. A bold one is too if (1 − c)² E′ ≤ E_best, where c is the cosine of
its angle with the last accepted step (Transtrum and Sethna, 2012).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlm.compat.symforce.linearization import DampedSystem, Linearization
from jaxlm.compat.symforce.records import (
    FailureReason,
    LambdaUpdateType,
    OptimizationStatus,
    OptimizerParams,
)
from jaxlm.compat.symforce.values import Index, Values, retracted
from jaxlm.core.evaluation import Gain
from jaxlm.core.iteration import Attempt, Damping, Method, Trial
from jaxlm.linear.model import Subproblem
from jaxlm.numerics import Array, HostArray


class Estimate(NamedTuple):
    values: Values
    optimized: Index
    epsilon: float

    def move(self, step: HostArray) -> "Estimate":
        storage = retracted(self.optimized._blocks, self.values._storage, step, self.epsilon)
        return self._replace(values=self.values._with_storage(storage))


class Model(NamedTuple):
    """SymForce's evaluation of a point. Its damping is the vector d."""

    x: Estimate
    linearization: Linearization
    error: np.float64
    system: DampedSystem

    def subproblem(self) -> Subproblem:
        hessian, gradient = self.linearization.hessian_lower, self.linearization.rhs
        return Subproblem(lambda d: self.system.solve(hessian, np.asarray(d), -gradient))


class WholeStep:
    """A retraction that tries any step, finite or not."""

    def trial(self, at: Model, subproblem: Subproblem, damping: Array, moves: Array) -> Trial:
        step = np.asarray(subproblem.step(damping))
        return Trial(at.x.move(step), step, damping)


class Schedule(NamedTuple):
    """λ, and the factor ν by which the dynamic rule raises it next."""

    damping: float
    growth: float

    @classmethod
    def initial(cls, params: OptimizerParams) -> "Schedule":
        return cls(params.initial_lambda, params.dynamic_lambda_update_beta)


class Judgement(NamedTuple):
    attempt: Attempt[Model]
    factor: float  # λ
    linear_error: float  # E_L
    reduction: float  # ρ
    cosine: float  # c
    accepted: bool


class Memory(NamedTuple):
    schedule: Schedule
    diagonal: HostArray  # the diagonal of H at the current point
    best: Model  # a bold step may have left it behind
    largest: HostArray | None = None  # the running maximum of D, if it is kept
    last_step: Array | None = None  # the last step that was accepted
    latest: Judgement | None = None


def _reduction(attempt: Attempt[Model], epsilon: float) -> np.float64:
    return (attempt.current.error - attempt.reached.error) / (attempt.current.error + epsilon)


def _linear_error(current: Model, trial: Trial) -> float:
    slope = current.linearization.rhs - trial.damping * trial.step
    return float(current.error + trial.step @ slope / 2)


def _direction(step: Array) -> Array:
    largest = np.abs(step).max()
    return step if largest == 0 else step / largest / np.linalg.norm(step / largest)


@dataclass(frozen=True)
class LambdaRule(Damping[Model]):
    """`first` is the schedule to start from, which outlives `reset_state`."""

    params: OptimizerParams
    epsilon: float
    first: Schedule

    def init(self, start: Model) -> tuple[Model, Memory]:
        return start, Memory(self.first, start.linearization.hessian_lower.diagonal(), start)

    def choose(self, memory: Memory, subproblem: Subproblem) -> Array:
        params, factor = self.params, memory.schedule.damping
        vector = np.full(len(memory.diagonal), factor if params.use_unit_damping else 0.0)
        return vector + factor * self._floored(memory) if params.use_diagonal_damping else vector

    def gain(self, memory: Memory, current: Model, trial: Trial, reached: Model) -> Gain:
        predicted = current.error - _linear_error(current, trial)
        return Gain(np.asarray((current.error - reached.error) / predicted), np.zeros((), bool))

    def judge(self, memory: Memory, attempt: Attempt[Model]) -> tuple[Array, Memory]:
        params, latest = self.params, self._judgement(memory, attempt)
        if params.use_diagonal_damping and params.keep_max_diagonal_damping:
            memory = memory._replace(largest=self._floored(memory))
        memory = memory._replace(schedule=self._adapt(memory.schedule, latest), latest=latest)
        if latest.accepted:
            reached = attempt.reached
            memory = memory._replace(
                diagonal=reached.linearization.hessian_lower.diagonal(),
                best=reached if reached.error <= memory.best.error else memory.best,
                last_step=attempt.trial.step,
            )
        return np.asarray(latest.accepted), memory

    def _floored(self, memory: Memory) -> HostArray:
        floored = np.maximum(memory.diagonal, self.params.diagonal_damping_min)
        if memory.largest is None or not self.params.keep_max_diagonal_damping:
            return floored
        return np.maximum(floored, memory.largest)

    def _judgement(self, memory: Memory, attempt: Attempt[Model]) -> Judgement:
        reduction = _reduction(attempt, self.epsilon)
        accepted, cosine = reduction > 0, np.float64(0)
        if not accepted and self.params.enable_bold_updates and memory.last_step is not None:
            cosine = np.dot(_direction(memory.last_step), _direction(attempt.trial.step))
            accepted = (1 - cosine) ** 2 * attempt.reached.error <= memory.best.error
        errors = _linear_error(attempt.current, attempt.trial), float(reduction)
        return Judgement(attempt, memory.schedule.damping, *errors, float(cosine), bool(accepted))

    def _adapt(self, schedule: Schedule, latest: Judgement) -> Schedule:
        params, (damping, growth) = self.params, schedule
        if params.lambda_update_type == LambdaUpdateType.STATIC:
            damping *= params.lambda_down_factor if latest.accepted else params.lambda_up_factor
        elif latest.accepted:
            beta, power = params.dynamic_lambda_update_beta, params.dynamic_lambda_update_p
            floor = 1 / np.float64(params.dynamic_lambda_update_gamma)
            centred = 2 * latest.attempt.gain.ratio - 1
            damping *= float(np.fmax(floor, 1 - (beta - 1) * centred**power))
            growth = 2.0
        else:
            damping, growth = damping * growth, 2 * growth
        low, high = params.lambda_lower_bound, params.lambda_upper_bound
        return Schedule(low if damping < low else min(damping, high), growth)


@dataclass(frozen=True)
class EarlyExit:
    """For a step at λ = `factor`. It remembers the failure reason, and `INVALID` means to go on."""

    params: OptimizerParams
    epsilon: float
    factor: float

    def init(self, start: Model) -> tuple[Array, FailureReason]:
        if not np.isfinite(start.error):
            return np.asarray(OptimizationStatus.FAILED), FailureReason.INITIAL_ERROR_NOT_FINITE
        return np.asarray(OptimizationStatus.INVALID), FailureReason.INVALID

    def check(
        self, memory: FailureReason, attempt: Attempt[Model], current: Model, iterations: Array
    ) -> tuple[Array, FailureReason]:
        params, rejected = self.params, current is not attempt.reached
        if rejected and self.factor >= params.lambda_upper_bound:
            return np.asarray(OptimizationStatus.FAILED), FailureReason.LAMBDA_OUT_OF_BOUNDS
        least = params.early_exit_min_reduction
        settled = -least / 10 < _reduction(attempt, self.epsilon) < least
        done = settled or attempt.reached.error < params.early_exit_min_absolute_error
        status = OptimizationStatus.SUCCESS if done else OptimizationStatus.INVALID
        return np.asarray(status), FailureReason.INVALID


def method(params: OptimizerParams, epsilon: float, schedule: Schedule) -> Method[Model]:
    """The policies for one step."""
    stopping = EarlyExit(params, epsilon, schedule.damping)
    return Method(WholeStep(), LambdaRule(params, epsilon, schedule), stopping)
