"""SymForce's linear model, damping and stopping, as parts of the one iteration.

A step solves (H + diag d) δ = −g, with d = λ(D + u): D is a floored diagonal of H or zero, and u
is one or zero. With the error E = ½ rᵀr, and E′ after the step,

    ρ = (E − E′) / (E + ε),   E_L = E + ½ δᵀ(g − d∘δ),   q = (E − E′) / (E − E_L).

A step is accepted if ρ > 0. A bold one is too if (1 − c)² E′ ≤ E_best, where c is the cosine of
its angle with the last accepted step (Transtrum and Sethna, 2012).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxlm.compat.symforce.index import Index, retracted
from jaxlm.compat.symforce.linearization import Linearization
from jaxlm.compat.symforce.params import LambdaUpdateType, OptimizerParams
from jaxlm.compat.symforce.stats import FailureReason, OptimizationStatus
from jaxlm.compat.symforce.system import DampedSystem
from jaxlm.compat.symforce.values import Values
from jaxlm.linear.model import Subproblem


class Estimate(NamedTuple):
    values: Values
    optimized: Index
    epsilon: float

    def move(self, step: np.ndarray) -> "Estimate":
        storage = retracted(self.optimized._blocks, self.values._storage, step, self.epsilon)
        return self._replace(values=self.values._with_storage(storage))


class Model(NamedTuple):
    linearization: Linearization
    error: np.float64
    system: DampedSystem

    def subproblem(self, scale: None, free: None) -> Subproblem:
        def step(damping: Any) -> Any:
            return self.system.solve(
                self.linearization.hessian_lower, damping.vector, -self.linearization.rhs
            )

        return Subproblem(step)


class Schedule(NamedTuple):
    """λ, and the factor ν by which the dynamic rule raises it next."""

    damping: float
    growth: float

    @classmethod
    def initial(cls, params: OptimizerParams) -> "Schedule":
        return cls(params.initial_lambda, params.dynamic_lambda_update_beta)


class Damping(NamedTuple):
    """λ, d, and the running maximum of H's diagonal that went into d, if any."""

    factor: float
    vector: np.ndarray
    largest: np.ndarray | None


class Judgement(NamedTuple):
    """A step with what was made of it."""

    attempt: Any
    linear_error: float
    reduction: float
    gain: float
    cosine: float
    accepted: bool


class Memory(NamedTuple):
    schedule: Schedule
    diagonal: np.ndarray
    best: Any
    largest: np.ndarray | None = None
    last_step: np.ndarray | None = None
    latest: Judgement | None = None


def _reduction(attempt: Any, epsilon: float) -> np.float64:
    error = attempt.current.model.error
    return (error - attempt.reached.model.error) / (error + epsilon)


def _direction(step: np.ndarray) -> np.ndarray:
    largest = np.abs(step).max()
    return step if largest == 0 else step / largest / np.linalg.norm(step / largest)


@dataclass(frozen=True)
class LambdaRule:
    """`first` is the schedule to start from, which outlives `reset_state`."""

    params: OptimizerParams
    epsilon: float
    first: Schedule

    def init(self, start: Any) -> tuple[Any, Memory]:
        return None, Memory(self.first, start.model.linearization.hessian_lower.diagonal(), start)

    def choose(self, memory: Memory, subproblem: Subproblem) -> Any:
        params, factor, largest = self.params, memory.schedule.damping, memory.largest
        vector = np.full(len(memory.diagonal), factor if params.use_unit_damping else 0.0)
        if params.use_diagonal_damping:
            weights = np.maximum(memory.diagonal, params.diagonal_damping_min)
            if params.keep_max_diagonal_damping:
                weights = largest = weights if largest is None else np.maximum(weights, largest)
            vector += factor * weights
        return Damping(factor, vector, largest)

    def judge(self, memory: Memory, attempt: Any) -> tuple[Any, Memory]:
        latest = self._weigh(memory, attempt)
        schedule = self._adapt(memory.schedule, latest)
        memory = memory._replace(
            schedule=schedule, largest=attempt.trial.damping.largest, latest=latest
        )
        if latest.accepted:
            model = attempt.reached.model
            memory = memory._replace(
                diagonal=model.linearization.hessian_lower.diagonal(),
                best=attempt.reached if model.error <= memory.best.model.error else memory.best,
                last_step=attempt.trial.step,
            )
        return latest.accepted, memory

    def _weigh(self, memory: Memory, attempt: Any) -> Judgement:
        model, new_error = attempt.current.model, attempt.reached.model.error
        step, damping = attempt.trial.step, attempt.trial.damping.vector
        linear_error = model.error + step @ (model.linearization.rhs - damping * step) / 2
        gain = (model.error - new_error) / (model.error - linear_error)
        reduction = _reduction(attempt, self.epsilon)
        accepted, cosine = reduction > 0, 0.0
        if not accepted and self.params.enable_bold_updates and memory.last_step is not None:
            cosine = _direction(memory.last_step) @ _direction(step)
            accepted = (1 - cosine) ** 2 * new_error <= memory.best.model.error
        return Judgement(attempt, linear_error, reduction, gain, cosine, bool(accepted))

    def _adapt(self, schedule: Schedule, latest: Judgement) -> Schedule:
        params, (damping, growth) = self.params, schedule
        if params.lambda_update_type == LambdaUpdateType.STATIC:
            damping *= params.lambda_down_factor if latest.accepted else params.lambda_up_factor
        elif latest.accepted:
            beta, power = params.dynamic_lambda_update_beta, params.dynamic_lambda_update_p
            floor = 1 / np.float64(params.dynamic_lambda_update_gamma)
            damping *= float(np.fmax(floor, 1 - (beta - 1) * (2 * latest.gain - 1) ** power))
            growth = 2.0
        else:
            damping, growth = damping * growth, 2 * growth
        low, high = params.lambda_lower_bound, params.lambda_upper_bound
        return Schedule(low if damping < low else min(damping, high), growth)


@dataclass(frozen=True)
class EarlyExit:
    """It remembers the failure reason. The status `INVALID` means that the solve goes on."""

    params: OptimizerParams
    epsilon: float

    def init(self, start: Any) -> tuple[Any, FailureReason]:
        if not np.isfinite(start.model.error):
            return OptimizationStatus.FAILED, FailureReason.INITIAL_ERROR_NOT_FINITE
        return OptimizationStatus.INVALID, FailureReason.INVALID

    def check(
        self, memory: FailureReason, attempt: Any, current: Any, iterations: Any
    ) -> tuple[Any, FailureReason]:
        params, rejected = self.params, current is not attempt.reached
        if rejected and attempt.trial.damping.factor >= params.lambda_upper_bound:
            return OptimizationStatus.FAILED, FailureReason.LAMBDA_OUT_OF_BOUNDS
        least = params.early_exit_min_reduction
        settled = -least / 10 < _reduction(attempt, self.epsilon) < least
        done = settled or attempt.reached.model.error < params.early_exit_min_absolute_error
        status = OptimizationStatus.SUCCESS if done else OptimizationStatus.INVALID
        return status, FailureReason.INVALID
