"""SciPy's `curve_fit`, with its data: finite or omitted points, and their errors."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.optimize import OptimizeResult, OptimizeWarning

from jaxlm.compat.scipy._least_squares import NotFiniteError, solve
from jaxlm.compat.scipy._problem import AnyBounds, Arguments, Misfit, Model, bounds_of, is_bounded
from jaxlm.linear.covariance import invert
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors
from jaxlm.problems.differences import Matrix

# From a status of `least_squares` to MINPACK's code for the same test.
_MINPACK_CODES = {1: 4, 2: 1, 3: 2}
# The default `ftol` and `xtol` of `leastsq`.
_MINPACK_TOLERANCE = EPSILON**0.5


@dataclass(frozen=True)
class _AtData:
    """`function(xdata, *parameters)`. Unlike a closure, it can be sent to `workers`."""

    function: Callable[..., ArrayLike]
    xdata: object
    transposed: bool = False

    def __call__(self, parameters: Array) -> ArrayLike:
        value = self.function(self.xdata, *parameters)
        return np.transpose(value) if self.transposed else value


def curve_fit(
    f: Callable[..., ArrayLike],
    xdata: object,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: AnyBounds = (-np.inf, np.inf),
    method: str | None = None,
    jac: str | Callable[..., ArrayLike] | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`, as `scipy.optimize.curve_fit` does.

    Returns the parameters and their covariance. Raises `RuntimeError` unless the parameters passed
    the optimality test. A model that returns JAX arrays is compiled and differentiated exactly.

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
    data = _Data(xdata, ydata, sigma, check_finite, nan_policy)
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
    model_jac = _AtData(jac, data.x, transposed) if callable(jac) else None
    model = Model(call=_AtData(f, data.x), jac=model_jac, name="`f`", misfit=data)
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


def _count_parameters(model: Callable[..., object]) -> int:
    parameters = inspect.signature(model).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters. Give `p0`.")
    return count


def _first_guess(lower: HostArray, upper: HostArray) -> HostArray:
    """The middle of two bounds, one unit inside a single one, and otherwise one."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [(lower + upper) / 2, lower + 1, upper - 1]
    return np.asarray(np.select([below & above, below, above], choices, 1.0))


def _from_minpack(
    differenced: int,
    ftol: float = _MINPACK_TOLERANCE,
    xtol: float = _MINPACK_TOLERANCE,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: ArrayLike | None = None,
) -> dict[str, float | None]:
    """Translate the options of `leastsq`, whose budget also pays for `differenced` columns."""
    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    return {name: max(value, EPSILON) for name, value in tolerances.items()} | {
        "max_nfev": -(-maxfev // (differenced + 1)) or None,
        "diff_step": epsfcn**0.5 if epsfcn and epsfcn > EPSILON else None,
    }


@ignore_fp_errors
def _covariance(jacobian: HostArray, pseudo_inverse: bool) -> HostArray | None:
    """(JᵀJ)⁻¹. Where there is none, SciPy's bounded methods give J⁺J⁺ᵀ in the user's units."""
    count, rounding = jacobian.shape[1], EPSILON * max(jacobian.shape)
    known = invert(jacobian, rounding, np.ones(count, bool))
    if known.rank == count:
        covariance = np.asarray(known.inverse.unscaled())
        # Where J is nearly singular, rounding the entries could leave a negative eigenvalue.
        return np.asarray(covariance + np.diag(count * EPSILON * covariance.diagonal()))
    half = np.linalg.pinv(jacobian, rounding)
    return half @ half.T if pseudo_inverse else None


def _factorization(result: OptimizeResult) -> dict[str, HostArray]:
    """The pivoted QR factors of the last Jacobian, laid out as `leastsq` gives them."""
    orthogonal, triangle, order = qr(result.jac, mode="economic", pivoting=True)
    stored = np.zeros(result.jac.shape[::-1])
    stored[:, : len(triangle)] = triangle.T
    return {"fjac": stored, "ipvt": order, "qtf": orthogonal.T @ result.fun}


class _Data(Misfit):
    """Residuals are the model less `y`, whitened by errors or by a covariance's Cholesky factor."""

    def __init__(
        self,
        xdata: object,
        ydata: ArrayLike,
        sigma: ArrayLike | None,
        check_finite: bool | None,
        nan_policy: str | None,
    ) -> None:
        check = nan_policy is None if check_finite is None else check_finite
        convert: Callable[..., HostArray] = np.asarray_chkfinite if check else np.asarray
        self.y = convert(ydata, float)
        # Any other object is the model's own business.
        self.x = convert(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
        self.sigma = None if sigma is None else np.asarray(sigma, float)
        if not check and nan_policy is not None:
            self._apply_nan_policy(nan_policy)
        if self.y.size == 0:
            raise ValueError("`ydata` must not be empty!")
        self.y = self.y.ravel()
        self._factor = self._whitening_factor(self.sigma)
        errors = self._factor if self._factor.ndim == 1 else np.diag(self._factor)
        with np.errstate(all="ignore"):
            self.data_size = np.abs(self.y / errors)

    def residual(self, values: HostArray) -> HostArray:
        if values.size not in (1, self.y.size) and self.y.size != 1:
            raise ValueError(
                f"`f` returned shape {values.shape}, which could not be broadcast with the "
                f"{self.y.size} values of `ydata`. Return one value for each."
            )
        errors = values.ravel() - self.y
        return errors if self.sigma is None else self._whitened(errors[:, None])[:, 0]

    def jacobian(self, slopes: Matrix) -> Matrix:
        if self.sigma is None and slopes.shape[0] >= self.y.size:
            return slopes
        dense = slopes if isinstance(slopes, np.ndarray) else slopes.toarray()
        shape = max(len(dense), self.y.size), dense.shape[1]
        return self._whitened(np.broadcast_to(dense, shape))

    def _whitened(self, columns: HostArray) -> HostArray:
        if self._factor.ndim == 1:
            return columns / self._factor[:, None]
        return np.asarray(solve_triangular(self._factor, columns, lower=True, check_finite=False))

    def _apply_nan_policy(self, nan_policy: str) -> None:
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in ("raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
        x = np.asarray(0.0 if self.x is None else self.x, float)
        missing = np.isnan(x).any(axis=tuple(range(x.ndim - 1))) | np.isnan(self.y)
        if not missing.any():
            return
        if nan_policy == "raise":
            raise ValueError("The input contains nan values. Use nan_policy='omit' to skip them.")
        kept = np.flatnonzero(~missing)
        self.x, self.y = x[..., kept] if x.ndim else self.x, self.y[kept]
        if self.sigma is not None and self.sigma.shape in (missing.shape, missing.shape * 2):
            self.sigma = self.sigma[np.ix_(*[kept] * self.sigma.ndim)]

    def _whitening_factor(self, sigma: HostArray | None) -> HostArray:
        count = self.y.size
        if sigma is None:
            return np.ones(1)
        if sigma.size == 1 or sigma.shape == (count,):
            return sigma.ravel()
        if sigma.shape != (count, count):
            raise ValueError(
                f"`sigma` has incorrect shape. Use a scalar, {(count,)} or {(count, count)}."
            )
        try:
            return np.asarray(cholesky(sigma, lower=True))
        except np.linalg.LinAlgError as error:
            raise ValueError("`sigma` must be positive definite.") from error
