"""SciPy's `least_squares`: one solve, reported in SciPy's terms."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxlm.compat._solve import CallbackProblem, Limits, passes
from jaxlm.compat.scipy._problem import Arguments, Misfit, Model, Problem
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.status import Status, as_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors, norm, with_callers_warnings
from jaxlm.problems.callbacks import Matrix

# The default budget is SciPy's for each parameter, but enough for narrow valleys with few.
_EVALUATIONS_EACH, _LEAST_EVALUATIONS = 100, 2000
_MESSAGES = {
    -2: "Stopped because `callback` function raised `StopIteration`.",
    0: "The maximum number of function evaluations is exceeded.",
    1: "`gtol` termination condition is satisfied.",
    2: "`ftol` termination condition is satisfied.",
    3: "`xtol` termination condition is satisfied.",
}
_STALLED = (
    "No step lowers the cost, yet the point is not an optimum. Check that the function is smooth "
    "and `jac` right, or try another start. If the function is only approximate, raise `ftol`."
)
_COLUMNS = ("Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality")


@dataclass(frozen=True)
class _Bound:
    """Unlike a closure, this can be sent to the processes of `workers`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.kwargs)


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: str | Callable[..., Any] = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimise ½ Σ ρ(fun(x)²) within bounds, as `scipy.optimize.least_squares` does.

    A function that returns JAX arrays is compiled and differentiated exactly, unless `jac` is a
    function or `diff_step` or `jac_sparsity` is given. Any other is only called on NumPy arrays.
    Every `method` runs the same solver, and `success` means that its optimality test passed.

    >>> result = least_squares(lambda x: np.exp(x) - [2, 3], [0, 0], bounds=(0, 1))
    >>> print(result.success, result.x.round(6), result.active_mask)
    True [0.693147 1.      ] [0 1]
    """
    given = locals()
    options = Arguments(**{field.name: given[field.name] for field in fields(Arguments)})
    start, lower, upper = options.check(x0, bounds)
    rest = tuple(args), dict(kwargs or {})
    slopes = _Bound(jac, *rest) if callable(jac) else None
    model = Model(_Bound(fun, *rest), slopes, "`fun`", Misfit())
    return solve(model, options, start, lower, upper)


class NotFiniteError(ValueError):
    """The solve cannot start."""


class _Report(NamedTuple):
    """What SciPy says of a point. `weights` are those of the Gauss-Newton Hessian under a loss."""

    cost: float
    gradient: HostArray
    optimality: float
    weights: Array | None

    @classmethod
    def at(cls, problem: Problem, x: Point) -> "_Report":
        rows, box, weights = problem.rows, problem.box, None
        influence = rows.residual(x)
        squares: Array = influence**2
        if rows.loss is not None:
            squares, slope, weights = rows.loss.derivatives(squares)
            influence = influence * np.asarray(slope)
        gradient = rows.jacobian(x).T @ influence
        slopes = np.abs(gradient)
        if box is not None:
            # For 'trf', each slope counts times the distance to any bound that lies downhill.
            room = np.where(gradient > 0, x.coordinates - box.lower, box.upper - x.coordinates)
            scaled = np.isfinite(room) & ((room == 0) | (problem.options.method == "trf"))
            slopes = slopes * np.where(scaled, room, 1)
        return cls(np.sum(squares) / 2, gradient, slopes.max(), weights)

    def weighted(self, jacobian: Matrix) -> Matrix:
        if self.weights is None:
            return jacobian.copy()
        factors = np.sqrt(np.maximum(self.weights, EPSILON))[:, None]
        if isinstance(jacobian, np.ndarray):
            return factors * jacobian
        return jacobian.multiply(factors).tocsr()


class _Progress:
    """Counts steps, shows them, and says when the user's budget or callback ends the solve."""

    def __init__(self, problem: Problem, start: Point) -> None:
        self._problem, self._options, self._last = problem, problem.options, start
        usual = max(_EVALUATIONS_EACH * start.size, _LEAST_EVALUATIONS)
        self._budget = self._options.max_nfev or usual
        self.evaluations, self._iterations, self.stopped = 1, 0, False
        listener = None if self._options.method == "lm" else self._options.callback
        self._takes_a_result = listener is not None and _takes_a_result(listener)
        self._listener = listener and with_callers_warnings(listener)

    def __call__(self, at: Evaluation, damping: float, trials: int) -> bool:
        self.evaluations = trials
        if at.x is not self._last:
            before, self._last, self._iterations = self._last, at.x, self._iterations + 1
            self.show(at.x, before)
            self._tell(at.x)
        return self.stopped or trials >= self._budget

    def show(self, x: Point, before: Point | None = None) -> None:
        if self._options.verbose != 2:
            return
        here, changes = _Report.at(self._problem, x), ["", ""]
        if before is None:
            print("".join(f"{name:^15}" for name in _COLUMNS))
        else:
            reduction = _Report.at(self._problem, before).cost - here.cost
            changes = [f"{reduction:.2e}", f"{norm(x.coordinates - before.coordinates):.2e}"]
        cells = (self._iterations, self.evaluations, f"{here.cost:.4e}", *changes)
        print("".join(f"{cell:^15}" for cell in (*cells, f"{here.optimality:.2e}")))

    def _tell(self, at: Point) -> None:
        if self._listener is None:
            return
        problem, counts = self._problem, {"nit": self._iterations, "nfev": self.evaluations}
        x = problem.inside(np.array(at.coordinates))
        try:
            if self._takes_a_result:
                fun, cost = problem.rows.residual(at).copy(), _Report.at(problem, at).cost
                self._listener(
                    intermediate_result=OptimizeResult(x=x, fun=fun, cost=cost, **counts)
                )
            else:
                self._listener(x)
        except StopIteration:
            self.stopped = True


def solve(
    model: Model, options: Arguments, x0: HostArray, lower: HostArray, upper: HostArray
) -> OptimizeResult:
    with jax.enable_x64(True):
        problem, start = Problem(model, options, x0, lower, upper), Point.of_vector(x0)
        result = _solve(problem, start, _Progress(problem, start))
    result.active_mask = (result.x >= upper).astype(int) - (result.x <= lower)
    result.x = problem.inside(result.x)
    return result


@ignore_fp_errors
def _solve(problem: Problem, start: Point, progress: _Progress) -> OptimizeResult:
    rows, options = problem.rows, problem.options
    _check_start(problem, start)
    progress.show(start)
    first_cost = _Report.at(problem, start).cost if options.verbose else None
    end = CallbackProblem(rows, Limits(problem.box), start, options.tolerances(), progress).solve()
    assert end.state is not None
    at, status = end.state.current, as_status(end.status)
    code, report = -2 if progress.stopped else _code(options, at, status), _Report.at(problem, at.x)
    message = {Status.STALLED: _STALLED}.get(status, _MESSAGES[code])
    message = status.message if status in (Status.FLAT, Status.RUNAWAY) else message
    counts_jacobians = options.method != "lm" or problem.model.jac is not None
    result = OptimizeResult(
        x=np.array(at.x.coordinates),
        cost=report.cost,
        fun=rows.residual(at.x).copy(),
        jac=problem.as_given(report.weighted(rows.jacobian(at.x))),
        grad=report.gradient,
        optimality=report.optimality,
        nfev=progress.evaluations,
        njev=problem.jacobians if counts_jacobians else None,
        status=code,
        message=_MESSAGES[code] if progress.stopped else message,
        success=code > 0,
    )
    if options.verbose:
        print(result.message)
        print(
            f"Function evaluations {result.nfev}, initial cost {first_cost:.4e}, final cost "
            f"{result.cost:.4e}, first-order optimality {result.optimality:.2e}."
        )
    return result


def _check_start(problem: Problem, start: Point) -> None:
    rows, first = problem.rows, problem.first
    if not np.isfinite(first).all():
        raise NotFiniteError("Residuals are not finite in the initial point.")
    if len(first) < (start.size if problem.options.method == "lm" else 1):
        raise ValueError(
            "Method 'lm' doesn't work when the number of residuals is less than the number of "
            "variables, and no method works without residuals."
        )
    jacobian = rows.jacobian(start)
    if not np.isfinite(jacobian if isinstance(jacobian, np.ndarray) else jacobian.data).all():
        raise NotFiniteError("The Jacobian is not finite in the initial point. Move the start.")
    if rows.loss is not None and not np.isfinite(rows.loss.derivatives(first**2)).all():
        raise NotFiniteError("`loss` is not finite in the initial point. Check it and `f_scale`.")


def _code(options: Arguments, at: Evaluation, status: Status) -> int:
    if not is_success(status):
        return 0
    if options.gtol and (status == Status.ZERO_RESIDUAL or passes(at, options.gtol)):
        return 1
    return 2 if options.ftol else 3 if options.xtol else 1


def _takes_a_result(listener: Callable[..., object]) -> bool:
    try:
        return list(inspect.signature(listener).parameters) == ["intermediate_result"]
    except ValueError:
        return False
