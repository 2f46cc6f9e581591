"""One solve, reported in SciPy's terms."""

import inspect
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.optimize import OptimizeResult

from jaxlm.compat.scipy._arguments import Arguments
from jaxlm.compat.scipy._problem import Model, Problem
from jaxlm.core.status import Status, is_success
from jaxlm.engine import callback
from jaxlm.engine.callback_loop import EPSILON, Run, length
from jaxlm.engine.callback_rows import Sample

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


class NotFiniteError(ValueError):
    """The solve cannot start."""


class _Progress:
    """Counts steps, shows them, and says when the user's budget or callback ends the solve."""

    def __init__(self, problem: Problem, start: Sample) -> None:
        self.problem, self.options, self.last = problem, problem.options, start
        usual = max(_EVALUATIONS_EACH * len(start.x), _LEAST_EVALUATIONS)
        self.budget = self.options.max_nfev or usual
        self.evaluations, self.iterations, self.stopped = 1, 0, False
        if self.options.verbose == 2:
            print("".join(f"{name:^15}" for name in _COLUMNS))
            self._show(start, "", "")

    def __call__(self, run: Run) -> bool:
        self.note(run.at)
        if self.stopped or self.evaluations >= self.budget:
            return True
        self.evaluations += not np.array_equal(run.trial, run.at.x)
        return False

    def note(self, at: Sample) -> None:
        if at.x is self.last.x:
            return
        before, self.last, self.iterations = self.last, at, self.iterations + 1
        if self.options.verbose == 2:
            self._show(at, f"{_cost(before) - _cost(at):.2e}", f"{length(at.x - before.x):.2e}")
        listener = self.options.callback
        if listener is None or self.options.method == "lm":
            return
        x, counts = self.problem.inside(at.x), {"nit": self.iterations, "nfev": self.evaluations}
        try:
            if _takes_a_result(listener):
                state = OptimizeResult(x=x, fun=at.residual.copy(), cost=_cost(at), **counts)
                listener(intermediate_result=state)
            else:
                listener(x)
        except StopIteration:
            self.stopped = True

    def _show(self, at: Sample, *changes: str) -> None:
        optimality = _optimality(self.problem, at)
        cells = (self.iterations, self.evaluations, f"{_cost(at):.4e}", *changes)
        print("".join(f"{cell:^15}" for cell in (*cells, f"{optimality:.2e}")))


def solve(
    model: Model, options: Arguments, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> OptimizeResult:
    with jax.enable_x64(True):
        problem = Problem(model, options, x0, lower, upper)
        start = _start(problem, x0)
        progress = _Progress(problem, start)
        run, status = callback.solve(problem.callbacks, start, options.tolerances(), progress)
        progress.note(run.at)
    at, code = run.at, -2 if progress.stopped else _code(options, run, status)
    message = {Status.STALLED: _STALLED, Status.FLAT: status.message}.get(status, _MESSAGES[code])
    counts_jacobians = options.method != "lm" or model.jac is not None
    result = OptimizeResult(
        x=problem.inside(at.x),
        cost=_cost(at),
        fun=at.residual.copy(),
        jac=problem.as_given(_weighted_jacobian(at)),
        grad=_gradient(at),
        optimality=_optimality(problem, at),
        active_mask=(at.x >= upper).astype(int) - (at.x <= lower),
        nfev=progress.evaluations,
        njev=problem.jacobians if counts_jacobians else None,
        status=code,
        message=_MESSAGES[code] if progress.stopped else message,
        success=code > 0,
    )
    if options.verbose:
        print(result.message)
        print(
            f"Function evaluations {result.nfev}, initial cost {_cost(start):.4e}, final cost "
            f"{result.cost:.4e}, first-order optimality {result.optimality:.2e}."
        )
    return result


def _start(problem: Problem, x0: np.ndarray) -> Sample:
    if not np.all(np.isfinite(problem.first)):
        raise NotFiniteError("Residuals are not finite in the initial point.")
    if len(problem.first) < (len(x0) if problem.options.method == "lm" else 1):
        raise ValueError(
            "Method 'lm' doesn't work when the number of residuals is less than the number of "
            "variables, and no method works without residuals."
        )
    start = problem.callbacks.sample(x0, problem.first)
    entries = start.jacobian.data if scipy.sparse.issparse(start.jacobian) else start.jacobian
    if not np.all(np.isfinite(entries)):
        raise NotFiniteError("The Jacobian is not finite in the initial point. Move the start.")
    if start.profile is not None and not np.all(np.isfinite(start.profile)):
        raise NotFiniteError("`loss` is not finite in the initial point. Check it and `f_scale`.")
    return start


def _code(options: Arguments, run: Run, status: Status) -> int:
    if not is_success(status):
        return 0
    if options.gtol and (status == Status.ZERO_RESIDUAL or run.passes(options.gtol)):
        return 1
    return 2 if options.ftol else 3 if options.xtol else 1


def _takes_a_result(listener: Any) -> bool:
    try:
        return list(inspect.signature(listener).parameters) == ["intermediate_result"]
    except ValueError:
        return False


@np.errstate(over="ignore")
def _cost(at: Sample) -> float:
    return (at.residual @ at.residual if at.profile is None else at.profile[0].sum()) / 2


@np.errstate(over="ignore", invalid="ignore")
def _gradient(at: Sample) -> np.ndarray:
    return at.jacobian.T @ (at.residual if at.profile is None else at.profile[1] * at.residual)


@np.errstate(over="ignore", invalid="ignore")
def _optimality(problem: Problem, at: Sample) -> float:
    """The largest slope; for 'trf', times the distance to any bound that lies downhill."""
    gradient, box = _gradient(at), problem.callbacks
    room = np.where(gradient > 0, at.x - box.lower, box.upper - at.x)
    scaled = np.isfinite(room) & ((room == 0) | (problem.options.method == "trf"))
    return np.max(np.abs(gradient) * np.where(scaled, room, 1))


def _weighted_jacobian(at: Sample) -> Any:
    """The matrix whose Gram matrix is the Gauss-Newton Hessian of the cost."""
    if at.profile is None:
        return at.jacobian.copy()
    factors = np.sqrt(np.maximum(at.profile[2], EPSILON))[:, None]
    if scipy.sparse.issparse(at.jacobian):
        return at.jacobian.multiply(factors).tocsr()
    return factors * at.jacobian
