"""The front ends: they check and translate, and leave the solve to a back end."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlm.compat.octave._backend import lm_svd_feasible
from jaxlm.compat.octave._constraints import Constraints, Given
from jaxlm.compat.octave._hook import hook_of
from jaxlm.compat.octave._parameters import Parameters
from jaxlm.compat.octave._residual import Curve, Residual
from jaxlm.compat.octave._settings import Settings, checked, numbers_of, shaped, warn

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
        return algorithm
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
