"""The front ends, which check their input and hand a back end a problem in the free parameters."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.octave._backend import cpiv, lm_svd_feasible
from jaxlm.compat.octave._constraints import Constraints, ConstraintSetting, fixed_columns
from jaxlm.compat.octave._functions import Bounds, Curve, Residual, parallel_settings
from jaxlm.compat.octave._settings import (
    TOL_FUN,
    Mask,
    Parameters,
    Settings,
    Struct,
    VectorOrStruct,
    as_floats,
    read_settings,
    warn,
    weights_of,
    with_shape,
)
from jaxlm.problems.differences import Floats

# The parameters come back as they were given: as a vector or as a struct.
Result = tuple[Any, Floats, int, Settings]
Listener = Callable[[Floats, Settings, str], object]


def nonlin_residmin(
    f: Callable[..., ArrayLike], pin: VectorOrStruct, settings: Struct | None = None
) -> Result:
    """Minimise Σ (weights · f(p))², starting from a vector or a dict.

    Returns `p`, the unweighted residuals, `cvg`, which is positive on success, and the dict `outp`.

    >>> p, resid, cvg, outp = nonlin_residmin(lambda p: p - 2, [0, 0], {"ubound": [1, 3]})
    >>> print(p.round(6), cvg, outp["lambda"]["upper"].round(6))
    [1. 2.] 3 [1. 0.]
    """
    return _optimize(f, pin, None, read_settings(settings))


def nonlin_curvefit(
    f: Callable[..., ArrayLike],
    pin: VectorOrStruct,
    x: object,
    y: ArrayLike,
    settings: Struct | None = None,
) -> Result:
    """Fit `f(p, x)` to `y`. As `nonlin_residmin`, but the second result is the model's values.

    >>> p, fy, cvg, outp = nonlin_curvefit(lambda p, x: p[0] + p[1] * x, [0, 0], [0, 1], [1, 3])
    >>> print(p.round(6), fy.round(6))
    [1. 2.] [1. 3.]
    """
    return _optimize(f, pin, Curve.of(x, y), read_settings(settings))


def _optimize(
    f: Callable[..., ArrayLike], pin: VectorOrStruct, curve: Curve | None, settings: Settings
) -> Result:
    backend, parameters = _backend_of(settings), Parameters(pin, settings)
    if not callable(settings.get("dfdp", f)):
        raise TypeError("dfdp must be a function. A matrix serves for statistics only.")
    if "plot_cmd" in settings:
        warn("plot_cmd is deprecated. Use user_interaction.")
    given = [ConstraintSetting.of(name, settings, parameters) for name in ("inequc", "equc")]
    bounds = _check_bounds(parameters, any(given))
    residual = Residual(f, curve, parameters, settings, bounds)
    if not np.all(np.isfinite(residual.first_values)):
        raise ValueError("The residuals are not finite at pin. Check the data, or move the start.")
    constraints = Constraints(given, parameters, settings)
    hook = _backend_hook(residual, constraints, curve, parameters, settings)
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


def _backend_hook(
    residual: Residual,
    constraints: Constraints,
    curve: Curve | None,
    parameters: Parameters,
    settings: Settings,
) -> Settings:
    free, start = parameters.free, parameters.start
    each = {name: values[free] for name, values in parameters.each.items()}
    first = residual.model.jacobian(start, ~free, residual.first_values.copy())[:, free]
    if not np.all(np.isfinite(first)):
        raise ValueError("The Jacobian is not finite at pin. Move the start, or check dfdp.")

    def dfdp(p: ArrayLike, hook: Struct | None = None) -> Floats:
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
        "user_interaction": _listeners(settings, curve, residual.observations),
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
        def call(p: Floats, vals: Settings, state: str) -> object:
            more = {"model_x": curve.x, "observations": y.copy()}
            if "residual" in vals:
                more["model_y"] = np.reshape(vals["residual"], y.shape, order="F") + y
            return listener(p, vals | more, state)

        return call

    return list(map(with_the_curve, listeners))
