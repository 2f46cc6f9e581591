"""The solver whose caller owns the loop. It keeps the iteration's state between steps."""

import copy
import numbers
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxlm.compat.symforce import records
from jaxlm.compat.symforce.index import Index
from jaxlm.compat.symforce.linear_solvers import LinearSolver
from jaxlm.compat.symforce.linearization import (
    Linearization,
    LinearizeFunc,
    Solve,
    checked_copy,
    lower_triangle,
)
from jaxlm.compat.symforce.params import DEFAULT_EPSILON, LambdaUpdateType, OptimizerParams
from jaxlm.compat.symforce.rules import EarlyExit, Estimate, LambdaRule, Model, Schedule
from jaxlm.compat.symforce.stats import OptimizationStats, OptimizationStatus, Verdict
from jaxlm.compat.symforce.system import DampedSystem
from jaxlm.compat.symforce.values import Values
from jaxlm.core import python_loop
from jaxlm.core.evaluation import Evaluation, unassessed
from jaxlm.core.iteration import Method
from jaxlm.core.python_loop import quietly


class LevenbergMarquardtSolver:
    """SymForce's solver, in float64. `id` labels its log lines.

    >>> def func(values, linearization):
    ...     r = np.array([values.at("x") - 3])
    ...     linearization.residual, linearization.hessian_lower, linearization.rhs = r, [[1]], r
    >>> values, stats = Values({"x": 0.0}), OptimizationStats()
    >>> solver = LevenbergMarquardtSolver(OptimizerParams(), "demo", 1e-12)
    >>> solver.set_index(values.create_index(["x"]))
    >>> solver.reset(values)
    >>> while (verdict := solver.iterate(func, stats)) is None:
    ...     pass
    >>> verdict[0].name, round(solver.get_best_values().at("x"), 6)
    ('SUCCESS', 3.0)
    """

    # The iteration's state, or None until the start has been linearized.
    _state: Any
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

    def iterate(self, func: LinearizeFunc, stats: OptimizationStats) -> Verdict | None:
        """Try one step and record it. Returns None to go on, or (status, failure reason).

        `func(values, linearization)` linearizes at `values`. If it raises, no step is taken.
        """
        _expect("stats", stats, OptimizationStats)
        params, epsilon = self._params, self._epsilon
        if params.lambda_update_type == LambdaUpdateType.INVALID:
            raise ValueError("lambda_update_type is INVALID. Use STATIC (1) or DYNAMIC (2).")
        rule = LambdaRule(params, epsilon, self._schedule)
        method = Method(rule, EarlyExit(params, epsilon), verbatim=True)
        if self._state is None:
            self._state = python_loop.host_init(method, self._evaluate(func, self._first_point()))
        state: Any = self._state
        if not self._has_begun:
            self._has_begun = True
            stats.iterations.append(records.start_record(state.current, rule.first.damping, params))
            if not state.running:
                return state.status, state.stopping

        # A verdict does not bind the caller, who may step on.
        memory = state.damping._replace(schedule=self._schedule)
        state = replace(state, status=OptimizationStatus.INVALID, damping=memory)
        state = python_loop.host_step(method, state, lambda trial, _: self._evaluate(func, trial.x))
        memory, number = state.damping, self._steps
        self._state, self._schedule, self._steps = state, memory.schedule, number + 1

        stats.iterations.append(records.step_record(number, memory.latest, params))
        if memory.best is memory.latest.attempt.reached:
            stats.best_index = len(stats.iterations) - 1
        records.log_step(self._name, number, memory.latest, params)
        return None if state.running else (state.status, state.stopping)

    def get_best_values(self) -> Values:
        """A copy of the values with the lowest error since the last reset."""
        return self._best().x.values.copy()

    def get_best_linearization(self) -> Linearization:
        """A copy of the linearization there. It has a `jacobian` under `include_jacobians`."""
        best = self._best().model.linearization
        return checked_copy(best, len(best.rhs), self._params.include_jacobians)

    @quietly
    def compute_covariance(self, hessian_lower: Any) -> np.ndarray:
        """The dense inverse of H, undamped and unscaled. It is NaN or huge if H is singular."""
        hessian = lower_triangle(hessian_lower, "hessian_lower")
        size = hessian.shape[0]
        inverse = DampedSystem(hessian).solve(hessian, np.zeros(size), np.eye(size))
        return (inverse + inverse.T) / 2

    def _restart_count(self) -> None:
        self._schedule, self._steps, self._has_begun = Schedule.initial(self._params), 0, False

    def _move_to(self, values: Values | None) -> None:
        self._start, self._state = values, None
        self._solve = None if self._index is None else Solve(self._index)

    def _best(self) -> Any:
        if self._state is None:
            raise RuntimeError("There is no best point yet. Call iterate after the reset.")
        return self._state.damping.best

    def _first_point(self) -> Estimate:
        if self._index is None:
            raise RuntimeError("No keys are chosen. Call set_index(values.create_index(keys)).")
        if self._start is None:
            raise RuntimeError("The solver has no values. Call reset(values) before iterate.")
        self._start._check(self._index)
        return Estimate(self._start, self._index, self._epsilon)

    def _evaluate(self, func: LinearizeFunc, x: Any) -> Evaluation:
        given = Linearization()
        given._solve = self._solve
        # Or a callback that uses JAX would round the values to float32.
        with jax.enable_x64(True):
            func(x.values.copy(), given)
        keep_jacobian = self._params.include_jacobians or self._params.debug_stats
        linearization = checked_copy(given, x.optimized.tangent_dim, keep_jacobian)
        system = self._system_for(linearization.hessian_lower)
        return unassessed(x, Model(linearization, np.float64(linearization.error()), system))

    def _system_for(self, hessian: Any) -> DampedSystem:
        # Only a reset allows a new structure.
        if self._system is None or (self._state is None and not self._system.fits(hessian)):
            self._system = DampedSystem(hessian, self._linear_solver)
        self._system.check(hessian)
        return self._system


def _expect(name: str, value: Any, kind: Any) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}. Give a symforce.{kind.__name__}.")
