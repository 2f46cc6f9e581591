"""The front ends: they check, and hand a back end all that it needs over the free parameters."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxlm.compat.octave._backend import lm_svd_feasible
from jaxlm.compat.octave._constraints import Constraints, Given, fixed_of
from jaxlm.compat.octave._functions import Curve, Residual, parallel_settings
from jaxlm.compat.octave._pivoting import cpiv
from jaxlm.compat.octave._settings import (
    TOL_FUN,
    Parameters,
    Settings,
    checked,
    numbers_of,
    shaped,
    warn,
    weights_of,
)

Result = tuple[Any, np.ndarray, int, dict[str, Any]]


def nonlin_residmin(
    f: Callable[..., Any], pin: Any, settings: Mapping[str, Any] | None = None
) -> Result:
    """Minimise Σ (weights · f(p))², starting from a vector or a dict.

    Returns `p`, the unweighted residuals, `cvg`, which is positive on success, and the dict `outp`.

    >>> p, resid, cvg, outp = nonlin_residmin(lambda p: p - 2, [0, 0], {"ubound": [1, 3]})
    >>> print(p.round(6), cvg, outp["lambda"]["upper"].round(6))
    [1. 2.] 3 [1. 0.]
    """
    return _optimize(f, pin, None, checked(settings))


def nonlin_curvefit(
    f: Callable[..., Any], pin: Any, x: Any, y: Any, settings: Mapping[str, Any] | None = None
) -> Result:
    """Fit `f(p, x)` to `y`. As `nonlin_residmin`, but the second result is the model's values.

    >>> p, fy, cvg, outp = nonlin_curvefit(lambda p, x: p[0] + p[1] * x, [0, 0], [0, 1], [1, 3])
    >>> print(p.round(6), fy.round(6))
    [1. 2.] [1. 3.]
    """
    return _optimize(f, pin, Curve.of(x, y), checked(settings))


def _optimize(f: Callable[..., Any], pin: Any, curve: Curve | None, settings: Settings) -> Result:
    backend, parameters = _backend_of(settings), Parameters(pin, settings)
    if not callable(settings.get("dfdp", f)):
        raise TypeError("dfdp must be a function. A matrix serves for statistics only.")
    if "plot_cmd" in settings:
        warn("plot_cmd is deprecated. Use user_interaction.")
    given = Given.of("inequc", settings, parameters), Given.of("equc", settings, parameters)
    bounds = _check_bounds(parameters, any(given))
    residual = Residual(f, curve, parameters, settings, bounds)
    if not np.all(np.isfinite(residual.first)):
        raise ValueError("The residuals are not finite at pin. Check the data, or move the start.")
    constraints = Constraints(given, parameters, settings)
    hook = hook_of(residual, constraints, curve, parameters, settings)
    _check_feasibility(hook["pin_cstr"])

    with jax.enable_x64(True):
        p, resid, cvg, outp = backend(
            lambda p: residual(parameters.completed(p)), parameters.start[parameters.free], hook
        )
    outp, resid = dict(outp or {}), numbers_of(resid, "The back end's resid")
    if outp.get("lambda") is not None:
        outp["lambda"] = constraints.split(outp["lambda"])
    if resid.shape == (residual.first.size,):
        resid = resid.reshape(residual.shape, order="F")
    values = shaped(resid, residual.shape, "The back end's resid") + residual.observations
    return parameters.presented(parameters.completed(p), parameters.is_struct), values, cvg, outp


def _backend_of(settings: Settings) -> Callable[..., Any]:
    algorithm = settings.get("Algorithm", "lm_svd_feasible")
    if callable(algorithm):
        return cast(Callable[..., Any], algorithm)
    if algorithm == "levenberg-marquardt":
        warn("Algorithm 'levenberg-marquardt' is an alias. Use 'lm_svd_feasible'.")
    elif algorithm != "lm_svd_feasible":
        raise ValueError(
            f"Unknown Algorithm {algorithm!r}. Use 'lm_svd_feasible', or a function "
            "backend(f, pin, hook)."
        )
    return lm_svd_feasible


def _check_bounds(parameters: Parameters, constrained: bool) -> tuple[np.ndarray, np.ndarray]:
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
            warn(
                f"pin is outside its bounds, {side} for {_listed(outside & free)}. It is {remedy}."
            )
    if not constrained:
        start[free] = np.clip(start, lower, upper)[free]
    return lower, upper


def _check_feasibility(at_start: dict[str, dict[str, np.ndarray]]) -> None:
    inequalities, equalities = (np.hstack([*at_start[k].values()]) for k in ("inequ", "equ"))
    if not (np.all(inequalities > -np.inf) and np.all(np.isfinite(equalities))):
        raise ValueError("A constraint is not finite at pin. Start inside its domain.")
    if np.any(inequalities < 0):
        warn("pin violates the inequality constraints.")
    if np.any(equalities != 0):
        warn("pin violates the equality constraints.")


def _listed(where: np.ndarray) -> str:
    numbers = ", ".join(str(i + 1) for i in np.flatnonzero(where))
    return f"parameters {numbers}" if where.sum() > 1 else f"parameter {numbers}"


def hook_of(
    residual: Residual,
    constraints: Constraints,
    curve: Curve | None,
    parameters: Parameters,
    settings: Settings,
) -> dict[str, Any]:
    free, start = parameters.free, parameters.start
    each = {name: values[free] for name, values in parameters.each.items()}
    first = residual.model.jacobian(start, ~free, residual.first.copy())[:, free]
    if not np.all(np.isfinite(first)):
        raise ValueError("The Jacobian is not finite at pin. Move the start, or check dfdp.")

    def dfdp(p: Any, hook: Any = None) -> np.ndarray:
        hook = hook or {}
        whole, fixed = parameters.completed(p), fixed_of(parameters, hook)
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
        "f_pin": residual.first,
        "dfdp": dfdp,
        "dfdp_pin": first,
        "weights": weights_of(settings, residual.shape),
        "cpiv": settings.get("cpiv", cpiv),
        "TolFun": settings.get("TolFun", TOL_FUN),
        "MaxIter": settings.get("MaxIter"),
        "Display": settings.get("Display", "off"),
        "FunValCheck": settings.get("FunValCheck", "off"),
        "plot_cmd": settings.get("plot_cmd"),
        "user_interaction": _listeners(settings, curve, residual.observations),
        "testing": settings.get("debug", False),
        "new_s": settings.get("lm_svd_feasible_alt_s", False),
        **parallel_settings(settings),
    }


def _listeners(settings: Settings, curve: Curve | None, y: np.ndarray) -> list[Callable[..., Any]]:
    given = settings.get("user_interaction", [])
    listeners = list(given) if isinstance(given, list | tuple) else [given]
    if not all(map(callable, listeners)):
        raise TypeError(
            "user_interaction must be a function cb(p, vals, state), or a list of them."
        )
    if curve is None:
        return listeners

    def with_the_curve(listener: Callable[..., Any]) -> Callable[..., Any]:
        def call(p: Any, vals: dict[str, Any], state: str) -> Any:
            more = {"model_x": curve.x, "observations": y.copy()}
            if "residual" in vals:
                more["model_y"] = np.reshape(vals["residual"], y.shape, order="F") + y
            return listener(p, vals | more, state)

        return call

    return list(map(with_the_curve, listeners))
