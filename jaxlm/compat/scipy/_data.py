"""The data of SciPy's `curve_fit`: finite or omitted points, and their errors."""

from typing import Any

import numpy as np
import scipy.linalg

from jaxlm.compat.scipy._problem import Misfit


class Data(Misfit):
    """Residuals are the model less `y`, whitened by errors or by a covariance's Cholesky factor."""

    def __init__(
        self, xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
    ) -> None:
        check = nan_policy is None if check_finite is None else check_finite
        convert: Any = np.asarray_chkfinite if check else np.asarray
        self.y = convert(ydata, float)
        # Any other object is the model's own business.
        self.x = convert(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
        self.sigma: Any = None if sigma is None else np.asarray(sigma, float)
        if not check and nan_policy is not None:
            self._apply(nan_policy)
        if self.y.size == 0:
            raise ValueError("`ydata` must not be empty!")
        self.y = self.y.ravel()
        self._factor = self._factor_of(self.sigma)
        errors = self._factor if self._factor.ndim == 1 else np.diag(self._factor)
        with np.errstate(all="ignore"):
            self.rounding = np.abs(self.y / errors)

    def residual(self, values: np.ndarray) -> np.ndarray:
        if values.size not in (1, self.y.size) and self.y.size != 1:
            raise ValueError(
                f"`f` returned shape {values.shape}, which could not be broadcast with the "
                f"{self.y.size} values of `ydata`. Return one value for each."
            )
        with np.errstate(invalid="ignore"):
            return self._whitened((values.ravel() - self.y)[:, None])[:, 0]

    def jacobian(self, slopes: Any) -> Any:
        if self.sigma is None and slopes.shape[0] >= self.y.size:
            return slopes
        dense = slopes if isinstance(slopes, np.ndarray) else slopes.toarray()
        return self._whitened(
            np.broadcast_to(dense, (max(len(dense), self.y.size), dense.shape[1]))
        )

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        if self._factor.ndim == 2:
            return scipy.linalg.solve_triangular(
                self._factor, columns, lower=True, check_finite=False
            )
        with np.errstate(all="ignore"):
            return columns / self._factor[:, None]

    def _apply(self, nan_policy: str) -> None:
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

    def _factor_of(self, sigma: np.ndarray | None) -> np.ndarray:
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
            return scipy.linalg.cholesky(sigma, lower=True)
        except np.linalg.LinAlgError as error:
            raise ValueError("`sigma` must be positive definite.") from error
