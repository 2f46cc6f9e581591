"""SciPy's `least_squares`: one solve, reported in SciPy's terms."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Generic, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from jaxlm.compat.scipy._problem import AnyBounds, Arguments, Misfit, Model, ScipyProblem
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.status import Status, as_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors, norm, with_callers_warnings
from jaxlm.problems.callbacks import CallbackProblem, StepLimits, as_judged, is_optimal
from jaxlm.problems.differences import Matrix
from jaxlm.pytrees import T

# SciPy's default budget.
_EVALUATIONS_PER_PARAMETER = 100
# With few parameters, that would not be enough for a narrow valley.
_MIN_EVALUATIONS = 2000
_MESSAGES = {
    -2: "Stopped because `callback` function raised `StopIteration`.",
    0: "The maximum number of function evaluations is exceeded.",
    1: "`gtol` termination condition is satisfied.",
    2: "`ftol` termination condition is satisfied.",
    3: "`xtol` termination condition is satisfied.",
}
_STALLED_MESSAGE = (
    "No step lowers the cost, yet the point is not an optimum. Check that the function is smooth "
    "and `jac` right, or try another start. If the function is only approximate, raise `ftol`."
)
_COLUMNS = ("Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality")


@dataclass(frozen=True)
class _WithArguments(Generic[T]):
    """Unlike a closure, this can be sent to the processes of `workers`."""

    function: Callable[..., T]
    args: tuple[object, ...]
    kwargs: dict[str, object]

    def __call__(self, x: Array) -> T:
        return self.function(x, *self.args, **self.kwargs)


def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: str | Callable[..., object] = "2-point",
    bounds: AnyBounds = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: ArrayLike | None = None,
    loss: str | Callable[..., ArrayLike] = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, object] | None = None,
    jac_sparsity: ArrayLike | Matrix | None = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Sequence[object] = (),
    kwargs: Mapping[str, object] | None = None,
    callback: Callable[..., object] | None = None,
    workers: Callable[..., Iterable[HostArray]] | int | None = None,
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
    jacobian = _WithArguments(jac, *rest) if callable(jac) else None
    model = Model(call=_WithArguments(fun, *rest), jac=jacobian, name="`fun`", misfit=Misfit())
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
    def at(cls, problem: ScipyProblem, x: Point) -> "_Report":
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
        return cls(np.sum(squares) / 2, gradient, optimality=slopes.max(), weights=weights)

    def weighted(self, jacobian: Matrix) -> Matrix:
        if self.weights is None:
            return jacobian.copy()
        factors = np.sqrt(np.maximum(self.weights, EPSILON))[:, None]
        if isinstance(jacobian, np.ndarray):
            return factors * jacobian
        return jacobian.multiply(factors).tocsr()


class _Progress:
    """Counts steps, shows them, and says when the user's budget or callback ends the solve."""

    def __init__(self, problem: ScipyProblem, start: Point) -> None:
        self._problem, self._options, self._last = problem, problem.options, start
        usual = max(_EVALUATIONS_PER_PARAMETER * start.size, _MIN_EVALUATIONS)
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
            self._call_back(at.x)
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

    def _call_back(self, at: Point) -> None:
        if self._listener is None:
            return
        problem, counts = self._problem, {"nit": self._iterations, "nfev": self.evaluations}
        x = problem.inside(np.array(at.coordinates))
        try:
            if self._takes_a_result:
                fun, cost = problem.rows.residual(at).copy(), _Report.at(problem, at).cost
                result = OptimizeResult(x=x, fun=fun, cost=cost, **counts)
                self._listener(intermediate_result=result)
            else:
                self._listener(x)
        except StopIteration:
            self.stopped = True


def solve(
    model: Model, options: Arguments, x0: HostArray, lower: HostArray, upper: HostArray
) -> OptimizeResult:
    with jax.enable_x64(True):
        problem, start = ScipyProblem(model, options, x0, lower, upper), Point.of_vector(x0)
        result = _solve(problem, start, _Progress(problem, start))
    result.active_mask = (result.x >= upper).astype(int) - (result.x <= lower)
    result.x = problem.inside(result.x)
    return result


@ignore_fp_errors
def _solve(problem: ScipyProblem, start: Point, progress: _Progress) -> OptimizeResult:
    rows, options = problem.rows, problem.options
    _check_start(problem, start)
    problem.check_pattern(start)
    progress.show(start)
    first_cost = _Report.at(problem, start).cost if options.verbose else None
    limits = StepLimits(problem.box)
    end = CallbackProblem(rows, limits, start, options.tolerances(), progress).solve()
    assert end.state is not None
    at, status = as_judged(end.state), as_status(end.status)
    problem.check_pattern(at.x)
    code = -2 if progress.stopped else _scipy_status(options, at, status)
    report = _Report.at(problem, at.x)
    message = {Status.STALLED: _STALLED_MESSAGE}.get(status, _MESSAGES[code])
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
        njev=problem.jacobian_count if counts_jacobians else None,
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


def _check_start(problem: ScipyProblem, start: Point) -> None:
    rows, first = problem.rows, problem.first_residual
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


def _scipy_status(options: Arguments, at: Evaluation, status: Status) -> int:
    if not is_success(status):
        return 0
    if options.gtol and (status == Status.ZERO_RESIDUAL or is_optimal(at, options.gtol)):
        return 1
    return 2 if options.ftol else 3 if options.xtol else 1


def _takes_a_result(listener: Callable[..., object]) -> bool:
    try:
        return list(inspect.signature(listener).parameters) == ["intermediate_result"]
    except ValueError:
        return False
