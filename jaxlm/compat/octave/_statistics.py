"""Statistics of a weighted least-squares fit: covp = (Jᵀ covd⁻¹ J)⁻¹ over the free parameters.

Rank is judged on columns of unit length, so that the units of the parameters do not count. A
parameter that a null direction moves has no variance to report.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.octave._functions import Curve, Residual
from jaxlm.compat.octave._settings import (
    Parameters,
    Settings,
    Struct,
    VectorOrStruct,
    column_major,
    read_settings,
    weights_of,
    with_shape,
)
from jaxlm.linear.covariance import invert, row_space
from jaxlm.numerics import EPSILON, HostArray, ignore_fp_errors, norm
from jaxlm.problems.differences import Floats

_FIELDS = ("dfdp", "covd", "covp", "corp")
# The matrix to invert is singular at a reciprocal condition of ε, and its factor at the root.
_RANK_TOLERANCE = EPSILON**0.5
# A share in the null space below this is the error of the Jacobian.
_NULL_SHARE = EPSILON ** (1 / 3)


def residmin_stat(
    f: Callable[..., ArrayLike], p: VectorOrStruct, settings: Struct | None = None
) -> Settings:
    """The statistics at `p` that the `ret_` settings ask for: `dfdp`, `covd`, `covp`, `corp`.

    >>> asked = {"objf_type": "wls", "ret_covp": True}
    >>> residmin_stat(lambda p: p - np.array([1, 2, 6]), [3], asked)["covp"].round(6)
    array([[2.333333]])
    """
    return _statistics(f, p, None, read_settings(settings))


def curvefit_stat(
    f: Callable[..., ArrayLike],
    p: VectorOrStruct,
    x: object,
    y: ArrayLike,
    settings: Struct | None = None,
) -> Settings:
    """As `residmin_stat`, for the residuals `f(p, x) - y`.

    >>> curvefit_stat(lambda p, x: p[0] * x, [2], [1, 3], [2, 7], {"ret_dfdp": True})["dfdp"].T
    array([[1., 3.]])
    """
    return _statistics(f, p, Curve.of(x, y), read_settings(settings))


def _statistics(
    f: Callable[..., ArrayLike], p: VectorOrStruct, curve: Curve | None, settings: Settings
) -> Settings:
    asked = [name for name in _FIELDS if settings.get(f"ret_{name}")]
    if settings.get("objf_type", None if set(asked) - {"dfdp"} else "wls") != "wls":
        raise ValueError("covd, covp and corp are for weighted least squares. Set objf_type 'wls'.")
    parameters = Parameters(p, settings)
    if not parameters.free.any():
        raise ValueError("There is no free parameter. Check fixed.")
    if not asked:
        return {}
    residual, jacobian = _linearize(f, curve, parameters, settings, asked != ["covd"])
    found: Settings = {"dfdp": jacobian}
    if "dfdp" in asked and settings.get("df_pstruct", settings.get("f_pstruct")):
        found["dfdp"] = {name: jacobian[:, where] for name, _, where in parameters.pieces()}
    if "covd" in settings and "covd" not in asked:
        whitened = _whitened(settings["covd"], jacobian[:, parameters.free])
        deviation = 1.0
    elif asked != ["dfdp"]:
        weights = column_major(weights_of(settings, residual.shape))
        freedom = residual.size - parameters.free.sum()
        if freedom < 1:
            raise ValueError(
                "Estimating covd needs more residuals than free parameters. Give covd."
            )
        deviation = ignore_fp_errors(norm)(weights * column_major(residual)) / freedom**0.5
        whitened = weights[:, None] * jacobian[:, parameters.free]
        if "covd" in asked:
            with np.errstate(divide="ignore", invalid="ignore"):
                found["covd"] = np.diag((deviation / weights) ** 2)
    if {"covp", "corp"} & set(asked):
        inverse, correlation = _inverse(whitened)
        for name, block in (("covp", deviation**2 * inverse), ("corp", correlation)):
            found[name] = np.full((parameters.size,) * 2, np.nan)
            found[name][np.ix_(parameters.free, parameters.free)] = block
    return {name: found[name] for name in asked}


def _linearize(
    f: Callable[..., ArrayLike],
    curve: Curve | None,
    parameters: Parameters,
    settings: Settings,
    with_jacobian: bool,
) -> tuple[Floats, Floats]:
    """The residuals and their Jacobian. `f` is called only for what the settings lack."""
    fixed = ~parameters.free
    has_matrix = "dfdp" in settings and not callable(dfdp := settings["dfdp"])
    if has_matrix and settings.get("complex_step_derivative_f"):
        raise ValueError("dfdp and complex_step_derivative_f are both set. Choose one.")
    estimates_covd = "covd" not in settings or settings.get("ret_covd")
    needs_values = estimates_covd and "residuals" not in settings
    values = model = None
    if "residuals" in settings:
        shape = curve.y.shape if curve else np.shape(settings["residuals"])
        values = with_shape(settings["residuals"], shape, "residuals") - (curve.y if curve else 0)
    if needs_values or (with_jacobian and not has_matrix):
        unbounded = np.full(parameters.size, -np.inf), np.full(parameters.size, np.inf)
        residual = Residual(f, curve, parameters, settings, unbounded)
        values = residual.first_values if values is None else values
        values = with_shape(values, residual.shape, "residuals")
        model = residual.model
    if values is None:
        values = np.zeros(len(next(iter(dfdp.values())) if isinstance(dfdp, Mapping) else dfdp))
    jacobian = np.zeros((values.size, parameters.size))
    if has_matrix:
        jacobian = np.where(fixed, 0, parameters.jacobian_of(dfdp, values.size, "dfdp"))
    elif with_jacobian and model is not None:
        jacobian = model.jacobian(parameters.start, fixed, values)
    if not (np.all(np.isfinite(jacobian)) and np.all(np.isfinite(values))):
        raise ValueError("The residuals or their Jacobian are not finite at p. Check the data.")
    return values, jacobian


def _whitened(covd: ArrayLike, jacobian: Floats) -> HostArray:
    matrix = with_shape(covd, (len(jacobian),) * 2, "covd")
    variances: Floats = np.diag(matrix)
    if np.all(variances > 0) and np.count_nonzero(matrix) == len(matrix):
        return jacobian / np.sqrt(variances)[:, None]
    try:
        return np.linalg.solve(np.linalg.cholesky(matrix), jacobian)
    except np.linalg.LinAlgError as error:
        raise ValueError("covd must be positive definite.") from error


@ignore_fp_errors
def _inverse(factor: Floats) -> tuple[Floats, Floats]:
    """(FᵀF)⁻¹ and its correlations."""
    count = factor.shape[1]
    scaled, norms = invert(factor, _RANK_TOLERANCE, np.ones(count, bool)).inverse
    _, right = row_space(factor / norms, _RANK_TOLERANCE)
    null = np.eye(count) - right.T @ right
    shares = np.sqrt(np.diag(null).clip(0))
    unknown = shares > _NULL_SHARE
    inverse = np.where(unknown[:, None] | unknown, np.nan, scaled)
    deviations = np.sqrt(np.diag(inverse))
    correlation = inverse / np.outer(deviations, deviations)
    # Two parameters that move in step along all null directions are tied by a single one.
    cosines = null / np.outer(*[np.where(unknown, shares, np.inf)] * 2)
    correlation = np.where(np.abs(cosines) > 1 - _NULL_SHARE, np.sign(cosines), correlation)
    np.fill_diagonal(correlation, 1)
    return inverse / norms[:, None] / norms, correlation
