"""The firmware's linear model, damping and stopping, as parts of the one iteration.

With A = JᵀJ and g = −Jᵀf, a step h solves (A + Σμ I) h = g, where the sum is over all tries from
this point. Its gain ratio sees only the latest μ:

    ρ = (‖f‖² − ‖f_new‖²) / P,  P = ½ hᵀ(μh + g),  or ρ = 1 if P is tiny or negative.

A step with ρ > 0 is accepted, and μ follows Nielsen's rule. Everything works on NumPy arrays,
for callbacks, and on JAX's, for the pure form.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlm.compat.contexthub.arithmetic import dot, largest, library, rounded, solve_by_cholesky
from jaxlm.compat.contexthub.params import LmParams, LmStatus
from jaxlm.core.evaluation import Evaluation, unassessed
from jaxlm.core.iteration import Method, State
from jaxlm.core.python_loop import quietly
from jaxlm.linear.model import Subproblem
from jaxlm.pytrees import pytree

# Both as the firmware spells them.
_LEAST_PREDICTED_GAIN = np.float32(1e-10)
_FASTEST_DECAY = np.float32(0.33333)


class Step(NamedTuple):
    vector: Any
    failed: Any


class Estimate(NamedTuple):
    state: Any

    def move(self, step: Step) -> "Estimate":
        return Estimate(self.state + step.vector)


class Damped(NamedTuple):
    """The latest μ, the factor for the next rejection, and A's diagonal with every μ so far."""

    mu: Any
    growth: Any
    diagonal: Any


class Model(NamedTuple):
    """A, g and ‖f‖². `tried` is ‖f‖² as the trial of this point found it, without a Jacobian."""

    hessian: Any
    gradient: Any
    squares: Any
    tried: Any

    def subproblem(self, scale: None, free: None) -> Subproblem:
        def step(damped: Any) -> Any:
            on_diagonal = np.eye(len(self.gradient), dtype=bool)
            matrix = library(self.hessian).where(on_diagonal, damped.diagonal[None], self.hessian)
            return Step(*solve_by_cholesky(matrix, self.gradient))

        return Subproblem(step)


@quietly
def linearized(x: Any, residual: Any, jacobian: Any, tried: Any = None) -> Evaluation:
    rows = library(residual).concatenate([jacobian, residual[:, None]], axis=1)
    gram = dot(rows[:, :, None], rows[:, None, :])
    squares = gram[-1, -1]
    model = Model(gram[:-1, :-1], -gram[:-1, -1], squares, squares if tried is None else tried)
    return unassessed(x, model)


@quietly
def gain_ratio(squares: Any, new_squares: Any, step: Any, gradient: Any, mu: Any) -> Any:
    predicted = rounded(dot(step, rounded(mu * step) + gradient) / 2)
    ratio = (squares - new_squares) / predicted
    return library(ratio).where(predicted < _LEAST_PREDICTED_GAIN, 1, ratio)


def trial_gain(current: Any, trial: Any, tried: Any) -> Any:
    model = current.model
    return gain_ratio(model.squares, tried, trial.step.vector, model.gradient, trial.damping.mu)


@quietly
def status_before_trying(params: LmParams, current: Any, trial: Any) -> Any:
    """The status of a solve that ends on seeing its step, which is then never evaluated."""
    state, step, share = current.x.state, trial.step, params.relative_step_threshold
    xp = library(state)
    limit = rounded(share * (xp.sqrt(dot(state, state)) + share))
    is_short = dot(step.vector, step.vector) <= limit * limit
    status = _status_if(is_short, LmStatus.RELATIVE_STEP_SUFFICIENTLY_SMALL)
    return _status_if(step.failed, LmStatus.CHOLESKY_FAIL, status)


def _status_if(condition: Any, status: LmStatus, otherwise: Any = LmStatus.RUNNING.value) -> Any:
    return library(condition).where(condition, np.int32(status), otherwise)


@pytree
class AccumulatingDamping:
    params: LmParams

    def init(self, start: Any) -> tuple[Any, Damped]:
        diagonal = start.model.hessian.diagonal()
        mu = rounded(self.params.initial_u_scale * largest(diagonal))
        return None, Damped(mu, np.float32(2), diagonal + mu)

    def choose(self, memory: Damped, subproblem: Subproblem) -> Any:
        return memory

    def judge(self, memory: Damped, attempt: Any) -> tuple[Any, Damped]:
        xp, reached = library(memory.mu), attempt.reached.model
        ratio = trial_gain(attempt.current, attempt.trial, reached.tried)
        tried = status_before_trying(self.params, attempt.current, attempt.trial) == 0
        accepted = tried & (ratio > 0)
        centred = 2 * ratio - 1
        decay = xp.maximum(_FASTEST_DECAY, 1 - rounded(centred * centred * centred))
        mu = rounded(memory.mu * xp.where(accepted, decay, memory.growth))
        diagonal = xp.where(accepted, reached.hessian.diagonal(), memory.diagonal)
        return accepted, Damped(mu, xp.where(accepted, 2, 2 * memory.growth), diagonal + mu)


@pytree
class Thresholds:
    params: LmParams

    def init(self, start: Any) -> tuple[Any, None]:
        return self._status_at(start, np.int32(0)), None

    def check(self, memory: None, attempt: Any, current: Any, iterations: Any) -> tuple[Any, None]:
        early = status_before_trying(self.params, attempt.current, attempt.trial)
        return library(early).where(early != 0, early, self._status_at(current, iterations)), None

    def _status_at(self, at: Any, iterations: Any) -> Any:
        is_flat = largest(abs(at.model.gradient)) < self.params.gradient_threshold
        exhausted = iterations.astype(np.uint32) >= self.params.max_iterations
        status = _status_if(exhausted, LmStatus.HIT_MAX_ITERATIONS)
        return _status_if(is_flat, LmStatus.GRADIENT_SUFFICIENTLY_SMALL, status)


def firmware_method(params: LmParams) -> Method:
    return Method(AccumulatingDamping(params), Thresholds(params), verbatim=True)


def outcome(end: State) -> tuple[Any, Any, Any]:
    """The state, the status and `num_iter`, which leaves out a pass that ended the solve early."""
    x: Any = end.current.x
    ended_early = (end.status != LmStatus.HIT_MAX_ITERATIONS.value) & (end.iterations > 0)
    return x.state, end.status, end.iterations - ended_early
