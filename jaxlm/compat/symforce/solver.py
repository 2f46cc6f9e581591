"""The solver whose caller owns the loop. It keeps the iteration's state, and records each step."""

import copy
import logging
import numbers
from typing import Any, cast

import jax
import numpy as np

from jaxlm.compat.symforce import rules
from jaxlm.compat.symforce.index import Index
from jaxlm.compat.symforce.linear_solvers import DampedSystem, LinearSolver
from jaxlm.compat.symforce.linearization import (
    Linearization,
    LinearizeFunc,
    Solve,
    checked_copy,
    is_sparse,
    lower_triangle,
)
from jaxlm.compat.symforce.params import DEFAULT_EPSILON, LambdaUpdateType, OptimizerParams
from jaxlm.compat.symforce.rules import Estimate, Judgement, Model, Schedule
from jaxlm.compat.symforce.stats import (
    OptimizationIteration,
    OptimizationStats,
    OptimizationStatus,
    Termination,
)
from jaxlm.compat.symforce.values import Values
from jaxlm.core import iteration
from jaxlm.numerics import Array, quietly, with_callers_warnings

_LOGGER = logging.getLogger("jaxlm.compat.symforce")
_MOST_INDICES_SHOWN = 15


class LevenbergMarquardtSolver:
    """SymForce's solver, in float64. `id` labels its log lines.

    >>> def func(values, linearization):
    ...     r = np.array([values.at("x") - 3])
    ...     linearization.residual, linearization.hessian_lower, linearization.rhs = r, [[1]], r
    >>> values, stats = Values({"x": 0.0}), OptimizationStats()
    >>> solver = LevenbergMarquardtSolver(OptimizerParams(), "demo", 1e-12)
    >>> solver.set_index(values.create_index(["x"]))
    >>> solver.reset(values)
    >>> while (termination := solver.iterate(func, stats)) is None:
    ...     pass
    >>> termination[0].name, round(solver.get_best_values().at("x"), 6)
    ('SUCCESS', 3.0)
    """

    # The iteration's state, or None until the start has been linearized.
    _state: iteration.State[Model] | None
    _schedule: Schedule
    _steps: int
    _has_begun: bool

    def __init__(
        self,
        params: OptimizerParams,
        id: str = "sym::Optimize",
        epsilon: float = DEFAULT_EPSILON,
        linear_solver: LinearSolver | None = None,
    ) -> None:
        if not isinstance(epsilon, numbers.Real) or not 0 <= float(epsilon) < np.inf:
            raise ValueError(f"epsilon is {epsilon!r}. Use a small positive number, such as 1e-12.")
        if linear_solver is not None:
            _expect("linear_solver", linear_solver, LinearSolver)
        self.update_params(params)
        self._name: str = f"LM<{id}>"
        self._epsilon: float = float(epsilon)
        self._linear_solver: LinearSolver | None = linear_solver
        self._index: Index | None = None
        self._system: DampedSystem | None = None
        self._restart_count()
        self._move_to(None)

    def params(self) -> OptimizerParams:
        """A copy of the parameters."""
        return copy.copy(self._params)

    def update_params(self, p: OptimizerParams) -> None:
        """Replace the parameters. The current λ is kept."""
        _expect("params", p, OptimizerParams)
        self._params = copy.copy(p)

    def set_index(self, index: Index) -> None:
        """Choose the keys to optimize. Other keys than before act as a `reset_state` too."""
        _expect("index", index, Index)
        if not index.tangent_dim:
            raise ValueError("index is empty. Give create_index at least one key to optimize.")
        if index != self._index:
            self._index = index
            self._move_to(self._state.current.x.values if self._state else self._start)

    def reset(self, values: Values) -> None:
        """Begin a new solve from a copy of `values`."""
        self.reset_state(values)
        self._restart_count()

    def reset_state(self, values: Values) -> None:
        """Go on from a copy of `values`, with the present λ, ν and count of iterations."""
        _expect("values", values, Values)
        self._move_to(values.copy())

    def relax_damping_to_initial(self) -> None:
        """Lower λ to `initial_lambda` if it is above that, and restart ν."""
        damping, growth = Schedule.initial(self._params)
        self._schedule = Schedule(min(self._schedule.damping, damping), growth)

    def iterate(self, func: LinearizeFunc, stats: OptimizationStats) -> Termination | None:
        """Try one step and record it. Returns None to go on, or (status, failure reason).

        `func(values, linearization)` linearizes at `values`. If it raises, no step is taken.
        """
        _expect("stats", stats, OptimizationStats)
        if self._params.lambda_update_type == LambdaUpdateType.INVALID:
            raise ValueError("lambda_update_type is INVALID. Use STATIC (1) or DYNAMIC (2).")
        state = self._iterate(with_callers_warnings(func), stats)
        return None if state.running else (OptimizationStatus(int(state.status)), state.stopping)

    @quietly
    def _iterate(self, func: LinearizeFunc, stats: OptimizationStats) -> iteration.State[Model]:
        params, method = self._params, rules.method(self._params, self._epsilon, self._schedule)
        if self._state is None:
            self._state = iteration.init(method, self._evaluate(func, self._first_point()))
        state = self._state
        if not self._has_begun:
            self._has_begun = True
            stats.iterations.append(start_record(state.current, self._schedule.damping, params))
            if not state.running:
                return state

        # An ending does not bind the caller, who may step on.
        memory = state.damping._replace(schedule=self._schedule)
        state = state._replace(status=np.asarray(OptimizationStatus.INVALID), damping=memory)
        state = iteration.step(method, state, lambda x, _: self._evaluate(func, x))
        memory, number = state.damping, self._steps
        self._state, self._schedule, self._steps = state, memory.schedule, number + 1

        stats.iterations.append(step_record(number, memory.latest, params))
        if memory.best is memory.latest.attempt.reached:
            stats.best_index = len(stats.iterations) - 1
        log_step(self._name, number, memory.latest, params)
        return state

    def get_best_values(self) -> Values:
        """A copy of the values with the lowest error since the last reset."""
        return self._best().x.values.copy()

    def get_best_linearization(self) -> Linearization:
        """A copy of the linearization there. It has a `jacobian` under `include_jacobians`."""
        best = self._best().linearization
        return checked_copy(best, len(best.rhs), self._params.include_jacobians)

    @quietly
    def compute_covariance(self, hessian_lower: Any) -> np.ndarray:
        """The dense inverse of H, undamped and unscaled. It is NaN or huge if H is singular."""
        hessian = lower_triangle(hessian_lower, "hessian_lower")
        size = hessian.shape[0]
        inverse = DampedSystem(hessian).solve(hessian, np.zeros(size), np.eye(size))
        return cast(np.ndarray, (inverse + inverse.T) / 2)

    def _restart_count(self) -> None:
        self._schedule, self._steps, self._has_begun = Schedule.initial(self._params), 0, False

    def _move_to(self, values: Values | None) -> None:
        self._start, self._state = values, None
        self._solve = None if self._index is None else Solve(self._index)

    def _best(self) -> Model:
        if self._state is None:
            raise RuntimeError("There is no best point yet. Call iterate after the reset.")
        memory: rules.Memory = self._state.damping
        return memory.best

    def _first_point(self) -> Estimate:
        if self._index is None:
            raise RuntimeError("No keys are chosen. Call set_index(values.create_index(keys)).")
        if self._start is None:
            raise RuntimeError("The solver has no values. Call reset(values) before iterate.")
        self._start._check(self._index)
        return Estimate(self._start, self._index, self._epsilon)

    def _evaluate(self, func: LinearizeFunc, x: Estimate) -> Model:
        given = Linearization()
        given._solve = self._solve
        # Or a callback that uses JAX would round the values to float32.
        with jax.enable_x64(True):
            func(x.values.copy(), given)
        keep_jacobian = self._params.include_jacobians or self._params.debug_stats
        linearization = checked_copy(given, x.optimized.tangent_dim, keep_jacobian)
        system = self._system_for(linearization.hessian_lower)
        return Model(x, linearization, np.float64(linearization.error()), system)

    def _system_for(self, hessian: Any) -> DampedSystem:
        # Only a reset allows a new structure.
        if self._system is None or (self._state is None and not self._system.fits(hessian)):
            self._system = DampedSystem(hessian, self._linear_solver)
        self._system.check(hessian)
        return self._system


def _expect(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}. Give a symforce.{kind.__name__}.")


def start_record(start: Model, damping: float, params: OptimizerParams) -> OptimizationIteration:
    record = OptimizationIteration(-1, damping, float(start.error))
    if params.debug_stats:
        _add_details(record, start, np.zeros(0))
    return record


def step_record(number: int, latest: Judgement, params: OptimizerParams) -> OptimizationIteration:
    trial, reached = latest.attempt.trial, latest.attempt.reached
    record = OptimizationIteration(
        iteration=number,
        current_lambda=latest.factor,
        new_error=float(reached.error),
        new_error_linear=float(latest.linear_error),
        relative_reduction=float(latest.reduction),
        update_accepted=latest.accepted,
        update_angle_change=float(latest.cosine),
    )
    if params.debug_stats:
        _add_details(record, reached, trial.step)
    return record


def _add_details(record: OptimizationIteration, at: Model, step: Array) -> None:
    linearization = at.linearization
    record.update, record.values = np.array(step), at.x.values.copy()
    record.residual = linearization.residual.copy()
    if (jacobian := linearization.jacobian) is not None:
        record.jacobian_values = (
            jacobian.data.copy() if is_sparse(jacobian) else jacobian.T.flatten()
        )


def log_step(name: str, number: int, latest: Judgement, params: OptimizerParams) -> None:
    current, trial, reached, _ = latest.attempt
    damped = current.linearization.hessian_lower.diagonal() + trial.damping
    if len(faint := np.flatnonzero(abs(damped) < current.x.epsilon)):
        _LOGGER.warning(
            "%s: the damped Hessian's diagonal is zero at %d places, from %s.",
            *(name, len(faint), faint[:_MOST_INDICES_SHOWN].tolist()),
        )
    if params.debug_checks:
        for what, value in ("step", trial.step), ("error", reached.error):
            if not np.isfinite(value).all():
                _LOGGER.warning("%s: iteration %d has a non-finite %s.", name, number, what)
    if params.verbose:
        line = (
            f"{name}: iteration {number}, lambda {latest.factor:.3e}, error "
            f"{current.error:.6e} -> {reached.error:.6e} (linear "
            f"{latest.linear_error:.6e}), {'accepted' if latest.accepted else 'rejected'}"
        )
        # Whoever asks for these lines should see them without setting up logging.
        is_logged = _LOGGER.isEnabledFor(logging.INFO) and _LOGGER.hasHandlers()
        (_LOGGER.info if is_logged else print)(line)
