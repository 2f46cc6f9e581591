"""SymForce's solver, whose caller owns the loop, and the loop of its `Optimizer.Optimize`.

The check of derivatives compares J with central differences, and H and g with JᵀJ and Jᵀr.
"""

import copy
import logging
import numbers
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.symforce import rules
from jaxlm.compat.symforce.geometry import DEFAULT_EPSILON
from jaxlm.compat.symforce.linearization import (
    DampedSystem,
    Linearization,
    LinearizeFunc,
    LinearSolver,
    Run,
    as_dense,
    checked_copy,
    lower_triangle,
)
from jaxlm.compat.symforce.records import (
    LambdaUpdateType,
    OptimizationIteration,
    OptimizationStats,
    OptimizationStatus,
    OptimizerParams,
    Termination,
)
from jaxlm.compat.symforce.rules import Estimate, Judgement, Model, Schedule
from jaxlm.compat.symforce.values import Index, Values
from jaxlm.core import iteration
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors, with_callers_warnings
from jaxlm.problems.differences import Matrix

_LOGGER = logging.getLogger("jaxlm.compat.symforce")
# This keeps a warning about a large problem short.
_MAX_PLACES_SHOWN = 15
# No one step suits every scale of parameter, so a column passes if any of these confirms it.
# The first balances truncation against rounding for parameters of size one.
_CHECK_STEPS = EPSILON ** (1 / 3) * np.array([1, 1e-3, 1e3, 1e-6, 1e6])
# Far above the error of a central difference, and far below that of a wrong formula.
_CHECK_TOLERANCE = 1e-4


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
        """Choose the keys to optimize. A change of keys also acts as a `reset_state`."""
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

    @ignore_fp_errors
    def _iterate(self, func: LinearizeFunc, stats: OptimizationStats) -> iteration.State[Model]:
        params, method = self._params, rules.method(self._params, self._epsilon, self._schedule)
        if self._state is None:
            self._state = iteration.init(method, self._evaluate(func, self._first_point()))
        state = self._state
        if not self._has_begun:
            self._has_begun = True
            stats.iterations.append(_start_record(state.current, self._schedule.damping, params))
            if not state.running:
                return state

        # The caller may go on stepping after the solve has ended.
        memory = state.damping._replace(schedule=self._schedule)
        state = state._replace(status=np.asarray(OptimizationStatus.INVALID), damping=memory)
        state = iteration.step(method, state, lambda x, _: self._evaluate(func, x))
        memory, number = state.damping, self._steps
        self._state, self._schedule, self._steps = state, memory.schedule, number + 1

        stats.iterations.append(_step_record(number, memory.latest, params))
        if memory.best is memory.latest.attempt.reached:
            stats.best_index = len(stats.iterations) - 1
        _log_step(self._name, number, memory.latest, params)
        return state

    def get_best_values(self) -> Values:
        """A copy of the values with the lowest error since the last reset."""
        return self._best().x.values.copy()

    def get_best_linearization(self) -> Linearization:
        """A copy of the best values' linearization, with a `jacobian` under `include_jacobians`."""
        best = self._best().linearization
        return checked_copy(best, len(best.rhs), self._params.include_jacobians)

    @ignore_fp_errors
    def compute_covariance(self, hessian_lower: ArrayLike | Matrix) -> HostArray:
        """The dense inverse of H, undamped and unscaled. It is NaN or huge if H is singular."""
        hessian = lower_triangle(hessian_lower, "hessian_lower")
        size = hessian.shape[0]
        inverse = DampedSystem(hessian).solve(hessian, np.zeros(size), np.eye(size))
        return np.asarray((inverse + inverse.T) / 2)

    def _restart_count(self) -> None:
        self._schedule, self._steps, self._has_begun = Schedule.initial(self._params), 0, False

    def _move_to(self, values: Values | None) -> None:
        self._start, self._state = values, None
        self._solve = None if self._index is None else Run(self._index)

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
        # Without x64, a callback that uses JAX would round the values to float32.
        with jax.enable_x64(True):
            func(x.values.copy(), given)
        keep_jacobian = self._params.include_jacobians or self._params.debug_stats
        linearization = checked_copy(given, x.optimized.tangent_dim, keep_jacobian)
        system = self._system_for(linearization.hessian_lower)
        return Model(x, linearization, np.float64(linearization.error()), system)

    def _system_for(self, hessian: Matrix) -> DampedSystem:
        # Only a reset allows a new structure.
        if self._system is None or (self._state is None and not self._system.fits(hessian)):
            self._system = DampedSystem(hessian, self._linear_solver)
        self._system.check(hessian)
        return self._system


def _expect(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}. Give a symforce.{kind.__name__}.")


def _start_record(start: Model, damping: float, params: OptimizerParams) -> OptimizationIteration:
    record = OptimizationIteration(-1, damping, float(start.error))
    if params.debug_stats:
        _add_details(record, start, np.zeros(0))
    return record


def _step_record(number: int, latest: Judgement, params: OptimizerParams) -> OptimizationIteration:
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
        is_dense = isinstance(jacobian, np.ndarray)
        record.jacobian_values = jacobian.T.flatten() if is_dense else jacobian.data.copy()


def _log_step(name: str, number: int, latest: Judgement, params: OptimizerParams) -> None:
    current, trial, reached, _ = latest.attempt
    damped = current.linearization.hessian_lower.diagonal() + trial.damping
    if len(faint := np.flatnonzero(abs(damped) < current.x.epsilon)):
        _LOGGER.warning(
            "%s: the damped Hessian's diagonal is zero at %d places, from %s.",
            *(name, len(faint), faint[:_MAX_PLACES_SHOWN].tolist()),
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


def optimize(
    solver: LevenbergMarquardtSolver, func: LinearizeFunc, values: Values, num_iterations: int = -1
) -> tuple[Values, OptimizationStats]:
    """Reset `solver` to `values` and iterate. Returns the best values and the stats.

    A negative `num_iterations` stands for the parameter `iterations`. A solver without an index
    is given one of all keys, sorted. `values` is left as it is.

    >>> from jaxlm.compat.symforce import OptimizerParams, linearizer
    >>> func, values = linearizer(lambda v: v.at("x") ** 2 - 9), Values({"x": 1.0})
    >>> best, stats = optimize(LevenbergMarquardtSolver(OptimizerParams()), func, values)
    >>> stats.status.name, round(best.at("x"), 6)
    ('SUCCESS', 3.0)
    """
    if not isinstance(solver, LevenbergMarquardtSolver) or not callable(func):
        raise TypeError("Call optimize(solver, func, values), with a LevenbergMarquardtSolver.")
    if not isinstance(num_iterations, numbers.Integral):
        raise TypeError(f"num_iterations is {num_iterations!r}. Give an integer.")
    params, stats = solver.params(), OptimizationStats()
    limit = params.iterations if num_iterations < 0 else num_iterations
    if limit <= 0:
        raise ValueError(f"The limit on iterations is {limit}. It must be positive.")
    if params.check_derivatives and not params.include_jacobians:
        raise ValueError("check_derivatives needs the Jacobian. Set include_jacobians=True.")
    solver.reset(values)
    index = solver._index or values.create_index(sorted(values))
    solver.set_index(index)
    if params.check_derivatives:
        func = _with_derivative_check(func, index, solver._epsilon)

    stats.status = OptimizationStatus.HIT_ITERATION_LIMIT
    for _ in range(limit):
        if termination := solver.iterate(func, stats):
            stats.status, stats.failure_reason = termination
            break
    stats.best_linearization = solver.get_best_linearization()
    return solver.get_best_values(), stats


def _with_derivative_check(func: LinearizeFunc, index: Index, epsilon: float) -> LinearizeFunc:
    def checked(values: Values, linearization: Linearization) -> None:
        def linearize(at: Values) -> Linearization:
            func(at, linearization)
            return checked_copy(linearization, index.tangent_dim, keep_jacobian=True)

        given = linearize(values.copy())
        if given.jacobian is None:
            raise ValueError("check_derivatives needs the callback to set linearization.jacobian.")
        # The solver rejects a point outside the domain, where there is nothing to compare.
        if np.isfinite(given.error()):
            _check_jacobian(given, Estimate(values, index, epsilon), linearize)
            _check_products(given)
        linearization.residual, linearization.jacobian = given.residual, given.jacobian
        linearization.hessian_lower, linearization.rhs = given.hessian_lower, given.rhs

    return checked


def _check_jacobian(
    given: Linearization, at: Estimate, linearize: Callable[[Values], Linearization]
) -> None:
    def is_confirmed(j: int, step: float) -> bool:
        delta = step * np.eye(1, at.optimized.tangent_dim, j)[0]
        ahead, behind = (linearize(at.move(move).values).residual for move in (delta, -delta))
        with np.errstate(all="ignore"):
            change = 2 * (given.jacobian @ delta)
            # A step so short that rounding hides its effect confirms nothing, so rounding is
            # allowed for only at the rate of the first step.
            rounding = 8 * EPSILON * np.abs(given.residual).max(initial=0) * step / _CHECK_STEPS[0]
            error = np.abs(ahead - behind - change).max(initial=0)
            return bool(error <= _CHECK_TOLERANCE * np.abs(change).max(initial=0) + rounding)

    keys = [entry.key for entry in at.optimized.entries for _ in range(entry.tangent_dim)]
    for j, key in enumerate(keys):
        if not any(is_confirmed(j, step) for step in _CHECK_STEPS):
            raise AssertionError(
                f"Column {j} of linearization.jacobian, for {key!r}, differs from finite "
                "differences. Differentiate r(retract(x, δ)) by δ at zero."
            )


def _check_products(given: Linearization) -> None:
    jacobian, residual, hessian = given.jacobian, given.residual, given.hessian_lower
    gram = lower_triangle(jacobian.T @ jacobian, "JᵀJ")
    if isinstance(gram, np.ndarray) != isinstance(hessian, np.ndarray):
        gram, hessian = as_dense(gram), as_dense(hessian)
    # By Cauchy and Schwarz, these bound the entries in any units.
    norms = np.sqrt(gram.diagonal())
    difference = hessian - gram
    rows, columns = difference.nonzero()
    errors = np.abs(np.ravel(difference[rows, columns])) if len(rows) else 0
    if not np.all(errors <= _CHECK_TOLERANCE * norms[rows] * norms[columns]):
        raise AssertionError("linearization.hessian_lower is not the lower triangle of JᵀJ.")
    limits = _CHECK_TOLERANCE * norms * np.linalg.norm(residual)
    if not np.all(np.abs(given.rhs - jacobian.T @ residual) <= limits):
        raise AssertionError("linearization.rhs is not Jᵀr.")
