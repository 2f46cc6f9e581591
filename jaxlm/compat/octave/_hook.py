"""What a front end hands to a back end, all in terms of the free parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlm.compat.octave._constraints import Constraints, fixed_of
from jaxlm.compat.octave._functions import parallel_settings
from jaxlm.compat.octave._parameters import Parameters
from jaxlm.compat.octave._pivoting import cpiv
from jaxlm.compat.octave._residual import Curve, Residual
from jaxlm.compat.octave._settings import Settings, weights_of

TOL_FUN = 1e-4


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
