"""SciPy's `curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxlm.compat.scipy._arguments import Arguments, bounds_of, is_bounded
from jaxlm.compat.scipy._data import Data
from jaxlm.compat.scipy._problem import Model
from jaxlm.compat.scipy._solve import NotFiniteError, solve
from jaxlm.engine.callback_loop import EPSILON, length

# From a status of `least_squares` to MINPACK's code for the same test.
_MINPACK_CODES = {1: 4, 2: 1, 3: 2}
_MINPACK_TOLERANCE = EPSILON**0.5


@dataclass(frozen=True)
class _Spread:
    """Unlike a closure, this can be sent to the processes of `workers`."""

    function: Callable[..., Any]
    xdata: Any
    transposed: bool = False

    def __call__(self, parameters: Any) -> Any:
        value = self.function(self.xdata, *parameters)
        return np.transpose(value) if self.transposed else value


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: str | Callable[..., Any] | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    Returns the parameters and their covariance. Raises `RuntimeError` unless the parameters passed
    the optimality test. A model that JAX can trace is compiled and differentiated exactly.

    >>> t = np.arange(5.0)
    >>> popt, pcov = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, 3 * 0.5**t)
    >>> print(popt.round(6))
    [3.       0.693147]
    """
    count = _count_parameters(f) if p0 is None else np.size(p0)
    lower, upper = bounds_of(bounds, count)
    if method == "lm" and is_bounded(lower, upper):
        raise ValueError("Method 'lm' only works for unconstrained problems. Use 'trf' instead.")
    if method is None:
        method = "trf" if is_bounded(lower, upper) else "lm"
    data = Data(xdata, ydata, sigma, check_finite, nan_policy)
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument. Use functools.partial.")
    if method == "lm" and 1 < data.y.size < count:
        raise TypeError(
            f"The number of func parameters={count} must not exceed the number of data "
            f"points={data.y.size}"
        )
    transposed = method == "lm" and bool(kwargs.pop("col_deriv", False))
    if method == "lm":
        kwargs = _from_minpack(count if jac is None else 0, **kwargs)
    kwargs.setdefault("max_nfev", kwargs.pop("maxfev", None))
    options = Arguments(jac="2-point" if jac is None else jac, method=method, **kwargs)
    start = _first_guess(lower, upper) if p0 is None else np.ravel(p0)
    slopes = _Spread(jac, data.x, transposed) if callable(jac) else None
    model = Model(_Spread(f, data.x), slopes, "`f`", (f, data.x), data)
    try:
        result = solve(model, options, *options.check(start, (lower, upper)))
    except NotFiniteError as error:
        if method != "lm":
            raise
        raise RuntimeError(f"Optimal parameters not found: {error}") from None
    if not result.success:
        limit = " Raise `maxfev`." if "maximum number" in result.message else ""
        raise RuntimeError(f"Optimal parameters not found: {result.message}{limit}")

    jacobian = result.jac @ np.eye(count)
    covariance = _covariance(jacobian, pseudo_inverse=method != "lm")
    freedom = len(result.fun) - count
    if covariance is None or (freedom <= 0 and not absolute_sigma):
        covariance = np.full((count, count), np.inf)
        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, 2)
    elif not absolute_sigma:
        covariance *= 2 * result.cost / freedom
    if not full_output:
        return result.x, covariance
    details = {"nfev": result.nfev, "fvec": result.fun}
    if method != "lm":
        return result.x, covariance, details, result.message, result.status
    details |= _factorization(result)
    return result.x, covariance, details, result.message, _MINPACK_CODES[result.status]


def _count_parameters(model: Callable[..., Any]) -> int:
    parameters = inspect.signature(model).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters. Give `p0`.")
    return count


def _first_guess(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The middle of two bounds, one unit inside a single one, and otherwise one."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.select([below & above, below, above], choices, 1.0)


def _from_minpack(
    differenced: int,
    ftol: float = _MINPACK_TOLERANCE,
    xtol: float = _MINPACK_TOLERANCE,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: Any = None,
) -> dict[str, Any]:
    """The options of `leastsq`, whose budget also pays for the `differenced` columns."""
    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    return {name: max(value, EPSILON) for name, value in tolerances.items()} | {
        "max_nfev": -(-maxfev // (differenced + 1)) or None,
        "diff_step": epsfcn**0.5 if epsfcn and epsfcn > EPSILON else None,
    }


def _covariance(jacobian: np.ndarray, pseudo_inverse: bool) -> np.ndarray | None:
    """(JᵀJ)⁻¹, whose existence is judged on columns of unit length, so that units do not count."""
    norms = length(jacobian)
    norms = np.where(norms > 0, norms, 1)
    _, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    rounding = EPSILON * max(jacobian.shape)
    if len(values) == len(norms) and values[-1] > rounding * values[0]:
        half = right / values[:, None] / norms
    elif pseudo_inverse:
        half = np.linalg.pinv(jacobian, rounding).T
    else:
        return None
    with np.errstate(over="ignore"):
        return half.T @ half


def _factorization(result: OptimizeResult) -> dict[str, np.ndarray]:
    """The pivoted QR factors of the last Jacobian, laid out as `leastsq` gives them."""
    orthogonal, triangle, order = scipy.linalg.qr(result.jac, mode="economic", pivoting=True)
    stored = np.zeros(result.jac.shape[::-1])
    stored[:, : len(triangle)] = triangle.T
    return {"fjac": stored, "ipvt": order, "qtf": orthogonal.T @ result.fun}
