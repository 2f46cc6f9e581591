"""The front ends: fits, which hand a back end a problem in the free parameters, and statistics.

The statistics are covp = (Jᵀ covd⁻¹ J)⁻¹ over the free parameters. Rank is judged on columns of
unit length, so that the units of the parameters do not count. A parameter that a null direction
moves has no variance to report.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.octave._backend import cpiv, lm_svd_feasible
from jaxlm.compat.octave._functions import (
    Bounds,
    Constraints,
    ConstraintSetting,
    Curve,
    Residual,
    UserFunction,
    fixed_columns,
    parallel_settings,
)
from jaxlm.compat.octave._settings import (
    TOL_FUN,
    Mask,
    Parameters,
    Settings,
    VectorOrStruct,
    as_floats,
    column_major,
    read_settings,
    warn,
    weights_of,
    with_shape,
)
from jaxlm.linear.covariance import invert, row_space
from jaxlm.numerics import EPSILON, HostArray, ignore_fp_errors, norm
from jaxlm.problems.differences import Floats

# The parameters come back as they were given: as a vector or as a struct.
Result = tuple[Any, Floats, int, dict[str, Any]]
Listener = Callable[[Floats, dict[str, Any], str], object]

_STATISTICS = ("dfdp", "covd", "covp", "corp")
# The matrix to invert is singular at a reciprocal condition of ε, and its factor at the root.
_RANK_TOLERANCE = EPSILON**0.5
# A share in the null space below this is the error of the Jacobian.
_NULL_SHARE = EPSILON ** (1 / 3)


def nonlin_residmin(
    f: UserFunction, pin: VectorOrStruct, settings: Settings | None = None
) -> Result:
    """Minimise Σ (weights · f(p))², starting from a vector or a dict.

    Returns `p`, the unweighted residuals, `cvg`, which is positive on success, and the dict `outp`.

    >>> p, resid, cvg, outp = nonlin_residmin(lambda p: p - 2, [0, 0], {"ubound": [1, 3]})
    >>> print(p.round(6), cvg, outp["lambda"]["upper"].round(6))
    [1. 2.] 3 [1. 0.]
    """
    return _optimize(f, pin, None, read_settings(settings))


def nonlin_curvefit(
    f: UserFunction, pin: VectorOrStruct, x: object, y: ArrayLike, settings: Settings | None = None
) -> Result:
    """Fit `f(p, x)` to `y`. As `nonlin_residmin`, but the second result is the model's values.

    >>> p, fy, cvg, outp = nonlin_curvefit(lambda p, x: p[0] + p[1] * x, [0, 0], [0, 1], [1, 3])
    >>> print(p.round(6), fy.round(6))
    [1. 2.] [1. 3.]
    """
    return _optimize(f, pin, Curve.of(x, y), read_settings(settings))


def _optimize(
    f: UserFunction, pin: VectorOrStruct, curve: Curve | None, settings: Settings
) -> Result:
    backend, parameters = _backend_of(settings), Parameters(pin, settings)
    if not callable(settings.get("dfdp", f)):
        raise TypeError("dfdp must be a function. A matrix serves for statistics only.")
    if "plot_cmd" in settings:
        warn("plot_cmd is deprecated. Use user_interaction.")
    given = [ConstraintSetting.of(name, parameters) for name in ("inequc", "equc")]
    bounds = _check_bounds(parameters, any(given))
    residual = Residual(f, curve, parameters, bounds)
    if not np.all(np.isfinite(residual.first_values)):
        raise ValueError("The residuals are not finite at pin. Check the data, or move the start.")
    constraints = Constraints(given, parameters)
    hook = _backend_hook(residual, constraints, parameters)
    _check_feasibility(hook["pin_cstr"])

    with jax.enable_x64(True):
        p, resid, cvg, outp = backend(
            lambda p: residual(parameters.completed(p)), parameters.start[parameters.free], hook
        )
    outp, resid = dict(outp or {}), as_floats(resid, "The back end's resid")
    if outp.get("lambda") is not None:
        outp["lambda"] = constraints.split(outp["lambda"])
    if resid.shape == (residual.first_values.size,):
        resid = resid.reshape(residual.shape, order="F")
    values = with_shape(resid, residual.shape, "The back end's resid") + residual.observations
    return parameters.presented(parameters.completed(p), parameters.is_struct), values, cvg, outp


def _backend_of(settings: Settings) -> Callable[..., Result]:
    algorithm: str | Callable[..., Result] = settings.get("Algorithm", "lm_svd_feasible")
    if callable(algorithm):
        return algorithm
    if algorithm == "levenberg-marquardt":
        warn("Algorithm 'levenberg-marquardt' is an alias. Use 'lm_svd_feasible'.")
    elif algorithm != "lm_svd_feasible":
        raise ValueError(
            f"Unknown Algorithm {algorithm!r}. Use 'lm_svd_feasible', or a function "
            "backend(f, pin, hook)."
        )
    return lm_svd_feasible


def _check_bounds(parameters: Parameters, constrained: bool) -> Bounds:
    """The start moves into the bounds, unless that could break another constraint."""
    start, free = parameters.start, parameters.free
    lower, upper = parameters.each["lbound"], parameters.each["ubound"]
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        raise ValueError(f"No value lies between lbound and ubound for {_listed(empty)}.")
    if not np.any(free & (lower < upper)):
        raise ValueError("There is no free parameter. Check fixed, lbound and ubound.")
    if np.any(free & (lower == upper)):
        warn(f"lbound equals ubound, which fixes {_listed(free & (lower == upper))}.")
    for side, outside in (("below lbound", start < lower), ("above ubound", start > upper)):
        if np.any(outside & ~free):
            warn(f"pin is {side} for the fixed {_listed(outside & ~free)}.")
        if np.any(outside & free):
            remedy = "kept, since there are other constraints" if constrained else "clipped"
            which = _listed(outside & free)
            warn(f"pin is outside its bounds, {side} for {which}. It is {remedy}.")
    if not constrained:
        start[free] = np.clip(start, lower, upper)[free]
    return lower, upper


def _check_feasibility(at_start: dict[str, dict[str, Floats]]) -> None:
    inequalities, equalities = (np.hstack([*at_start[k].values()]) for k in ("inequ", "equ"))
    if not (np.all(inequalities > -np.inf) and np.all(np.isfinite(equalities))):
        raise ValueError("A constraint is not finite at pin. Start inside its domain.")
    if np.any(inequalities < 0):
        warn("pin violates the inequality constraints.")
    if np.any(equalities != 0):
        warn("pin violates the equality constraints.")


def _listed(where: Mask) -> str:
    numbers = ", ".join(str(i + 1) for i in np.flatnonzero(where))
    return f"parameters {numbers}" if where.sum() > 1 else f"parameter {numbers}"


def _backend_hook(residual: Residual, constraints: Constraints, parameters: Parameters) -> Settings:
    free, start, settings = parameters.free, parameters.start, parameters.settings
    each = {name: values[free] for name, values in parameters.each.items()}
    first = residual.model.jacobian(start, ~free, residual.first_values.copy())[:, free]
    if not np.all(np.isfinite(first)):
        raise ValueError("The Jacobian is not finite at pin. Move the start, or check dfdp.")

    def dfdp(p: ArrayLike, hook: Settings | None = None) -> Floats:
        hook = hook or {}
        whole, fixed = parameters.completed(p), fixed_columns(parameters, hook)
        return residual.model.jacobian(whole, fixed, hook.get("f"))[:, free]

    return {
        "mc": constraints.mc.copy(),
        "vc": constraints.vc.copy(),
        "n_gencstr": len(constraints.is_equality) - len(constraints.vc),
        "eq_idx": constraints.is_equality.copy(),
        "f_cstr": constraints.values,
        "df_cstr": constraints.jacobian,
        "pin_cstr": constraints.at_start(),
        "bounds": np.column_stack([each["lbound"], each["ubound"]]),
        **{name: each[name] for name in ("lbound", "ubound", "max_fract_change", "fract_prec")},
        "fixed": np.zeros(free.sum(), bool),
        "f_pin": residual.first_values,
        "dfdp": dfdp,
        "dfdp_pin": first,
        "weights": weights_of(settings, residual.shape),
        "cpiv": settings.get("cpiv", cpiv),
        "TolFun": settings.get("TolFun", TOL_FUN),
        "MaxIter": settings.get("MaxIter"),
        "Display": settings.get("Display", "off"),
        "FunValCheck": settings.get("FunValCheck", "off"),
        "plot_cmd": settings.get("plot_cmd"),
        "user_interaction": _listeners(settings, residual.curve, residual.observations),
        "testing": settings.get("debug", False),
        "new_s": settings.get("lm_svd_feasible_alt_s", False),
        **parallel_settings(settings),
    }


def _listeners(settings: Settings, curve: Curve | None, y: Floats) -> list[Listener]:
    given = settings.get("user_interaction", [])
    listeners = list(given) if isinstance(given, list | tuple) else [given]
    if not all(map(callable, listeners)):
        raise TypeError(
            "user_interaction must be a function cb(p, vals, state), or a list of them."
        )
    if curve is None:
        return listeners

    def with_the_curve(listener: Listener) -> Listener:
        def call(p: Floats, vals: dict[str, Any], state: str) -> object:
            more = {"model_x": curve.x, "observations": y.copy()}
            if "residual" in vals:
                more["model_y"] = np.reshape(vals["residual"], y.shape, order="F") + y
            return listener(p, vals | more, state)

        return call

    return list(map(with_the_curve, listeners))


def residmin_stat(
    f: UserFunction, p: VectorOrStruct, settings: Settings | None = None
) -> dict[str, Any]:
    """The statistics at `p` that the `ret_` settings ask for: `dfdp`, `covd`, `covp`, `corp`.

    >>> asked = {"objf_type": "wls", "ret_covp": True}
    >>> residmin_stat(lambda p: p - np.array([1, 2, 6]), [3], asked)["covp"].round(6)
    array([[2.333333]])
    """
    return _statistics(f, p, None, read_settings(settings))


def curvefit_stat(
    f: UserFunction, p: VectorOrStruct, x: object, y: ArrayLike, settings: Settings | None = None
) -> dict[str, Any]:
    """As `residmin_stat`, for the residuals `f(p, x) - y`.

    >>> curvefit_stat(lambda p, x: p[0] * x, [2], [1, 3], [2, 7], {"ret_dfdp": True})["dfdp"].T
    array([[1., 3.]])
    """
    return _statistics(f, p, Curve.of(x, y), read_settings(settings))


def _statistics(
    f: UserFunction, p: VectorOrStruct, curve: Curve | None, settings: Settings
) -> dict[str, Any]:
    asked = [name for name in _STATISTICS if settings.get(f"ret_{name}")]
    if settings.get("objf_type", None if set(asked) - {"dfdp"} else "wls") != "wls":
        raise ValueError("covd, covp and corp are for weighted least squares. Set objf_type 'wls'.")
    parameters = Parameters(p, settings)
    if not parameters.free.any():
        raise ValueError("There is no free parameter. Check fixed.")
    if not asked:
        return {}
    residual, jacobian = _linearize(f, curve, parameters, with_jacobian=asked != ["covd"])
    found: dict[str, object] = {"dfdp": jacobian}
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
            found[name] = whole = np.full((parameters.size,) * 2, np.nan)
            whole[np.ix_(parameters.free, parameters.free)] = block
    return {name: found[name] for name in asked}


def _linearize(
    f: UserFunction, curve: Curve | None, parameters: Parameters, with_jacobian: bool
) -> tuple[Floats, Floats]:
    """The residuals and their Jacobian. `f` is called only for what the settings lack."""
    fixed, settings = ~parameters.free, parameters.settings
    dfdp: Any = settings.get("dfdp")
    has_matrix = dfdp is not None and not callable(dfdp)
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
        residual = Residual(f, curve, parameters, unbounded)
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
