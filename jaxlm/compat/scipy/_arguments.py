"""The options of SciPy's `least_squares`, checked and refused as SciPy does."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds

from jaxlm import losses
from jaxlm.compat._solve import Tolerances
from jaxlm.core.rows import Robust
from jaxlm.losses import Derivatives, closed_form
from jaxlm.numerics import EPSILON, Array, HostArray, with_callers_warnings

LOSSES = {
    "linear": None,
    "huber": losses.Huber(),
    "soft_l1": losses.SoftL1(),
    "cauchy": losses.Cauchy(),
    "arctan": losses.Arctan(),
}
_SCHEMES = ("2-point", "3-point", "cs")
_LSMR_OPTIONS = frozenset("atol btol conlim damp maxiter regularize show x0".split())
# The optimality that SciPy's default `ftol` stands for. At a stall, nothing tighter is asked.
_STALLED = 1e-4
# A residual this far below its start, and below one, has nothing left to remove.
_ZERO = 1e-14
# From a check in this module, up to the user's call.
_CALLER = 3


def _given(loss: Callable[[HostArray], ArrayLike], z: Array) -> Derivatives:
    """SciPy's losses give ρ″ and not zρ″, and are never shown a z that is not finite."""
    rho = np.array(loss(np.array(z)), float) if np.isfinite(z).all() else np.array([z, z, z])
    if rho.shape != (3, len(z)):
        raise ValueError(
            f"The return value of `loss` callable has wrong shape. Return rho and its first two "
            f"derivatives, of shape {(3, len(z))}."
        )
    return rho[0], rho[1], rho[2] * z


@dataclass(frozen=True)
class Arguments:
    """All but the functions, the start and the bounds, with SciPy's names and defaults."""

    jac: Any = "2-point"
    method: str = "trf"
    ftol: float | None = 1e-8
    xtol: float | None = 1e-8
    gtol: float | None = 1e-8
    x_scale: Any = None
    loss: Any = "linear"
    f_scale: float = 1.0
    diff_step: Any = None
    tr_solver: str | None = None
    tr_options: dict[str, Any] | None = None
    jac_sparsity: Any = None
    max_nfev: int | None = None
    verbose: int = 0
    callback: Callable[..., Any] | None = None
    workers: Any = None

    def check(self, x0: Any, bounds: Any) -> tuple[HostArray, HostArray, HostArray]:
        """The start, and its lower and upper bounds."""
        self._check_choices()
        if np.iscomplexobj(x0):
            raise ValueError("`x0` must be real. Give real and imaginary parts separately.")
        start = np.array(x0, float, ndmin=1)
        if start.ndim > 1 or not start.size:
            raise ValueError(f"`x0` must have at most 1 dimension and an entry, not {start.shape}.")
        lower, upper = bounds_of(bounds, len(start))
        if self.method == "lm" and is_bounded(lower, upper):
            raise ValueError("Method 'lm' doesn't support bounds. Use method='trf'.")
        if lower.shape != start.shape or upper.shape != start.shape:
            raise ValueError("Inconsistent shapes between bounds and `x0`.")
        if np.any(lower >= upper):
            raise ValueError("Each lower bound must be strictly less than each upper bound.")
        if not np.all((lower <= start) & (start <= upper)):
            raise ValueError("Initial guess is outside of provided bounds")
        self._check_scale(start.shape)
        given = {"ftol": self.ftol, "xtol": self.xtol, "gtol": self.gtol}
        tiny = [name for name, value in given.items() if value is None or value < EPSILON]
        for name in (name for name in tiny if given[name] is not None):
            message = f"Setting `{name}` below the machine epsilon ({EPSILON:.2e}) disables it."
            warnings.warn(message, stacklevel=_CALLER)
        if len(tiny) >= (1 if self.method == "lm" else len(given)):
            which = "All tolerances" if self.method == "lm" else "At least one of the tolerances"
            raise ValueError(f"{which} must be higher than machine epsilon ({EPSILON:.2e}).")
        if self.method == "lm" and self.callback is not None:
            message = "Callback function specified, but not supported with `lm` method."
            warnings.warn(message, stacklevel=_CALLER)
        return start, lower, upper

    def check_jacobian(self, is_dense: bool, is_operator: bool) -> None:
        if not is_dense and self.method == "lm":
            raise ValueError("method='lm' works only with dense Jacobian matrices.")
        if not is_dense and self.tr_solver == "exact":
            raise ValueError("tr_solver='exact' works only with dense Jacobian matrices.")
        if is_operator and isinstance(self.x_scale, str):
            raise ValueError("x_scale='jac' can't be used when `jac` returns LinearOperator.")
        unknown = set(self.tr_options or ()) - _LSMR_OPTIONS
        if unknown and (self.tr_solver == "lsmr" or not is_dense):
            raise TypeError(f"`tr_options` has {sorted(unknown)}. Use {sorted(_LSMR_OPTIONS)}.")

    def robust(self) -> Robust | None:
        if callable(self.loss):
            rho: Callable[[Array], Derivatives] | None
            rho = partial(_given, with_callers_warnings(self.loss))
        else:
            rho = closed_form(LOSSES[self.loss])
        return None if rho is None else Robust(rho, np.abs(np.array(self.f_scale, float)), 1)

    def tolerances(self) -> Tolerances:
        """A full step would lower the cost by the square of the optimality, hence √ftol."""
        fast = max(self.ftol or 0, self.xtol or 0, self.gtol or 0)
        slow = max(fast, (self.ftol or 0) ** 0.5)
        return Tolerances(fast, slow, max(slow, _STALLED), _ZERO)

    def _check_choices(self) -> None:
        if self.method not in ("trf", "dogbox", "lm"):
            raise ValueError("`method` must be 'trf', 'dogbox' or 'lm'.")
        if not (callable(self.jac) or (isinstance(self.jac, str) and self.jac in _SCHEMES)):
            raise ValueError("`jac` must be '2-point', '3-point', 'cs' or callable.")
        if self.tr_solver not in (None, "exact", "lsmr"):
            raise ValueError("`tr_solver` must be None, 'exact' or 'lsmr'.")
        if not (callable(self.loss) or self.loss in LOSSES):
            raise ValueError(f"`loss` must be one of {list(LOSSES)} or a callable.")
        if self.method == "lm" and self.loss != "linear":
            raise ValueError("method='lm' supports only 'linear' loss function.")
        if self.loss != "linear" and not 0 < abs(self.f_scale) < np.inf:
            raise ValueError("`f_scale` must be a positive number: the size of an inlier.")
        if self.verbose not in (0, 1, 2):
            raise ValueError("`verbose` must be in [0, 1, 2].")
        if self.max_nfev is not None and self.max_nfev <= 0:
            raise ValueError("`max_nfev` must be None or positive integer.")

    def _check_scale(self, shape: tuple[int, ...]) -> None:
        if self.x_scale is None or (isinstance(self.x_scale, str) and self.x_scale == "jac"):
            return
        scale = np.asarray(self.x_scale)
        if scale.dtype.kind not in "iuf" or not np.all((scale > 0) & (scale < np.inf)):
            raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers.")
        if scale.shape not in ((), shape):
            raise ValueError("Inconsistent shapes between `x_scale` and `x0`.")


def bounds_of(bounds: Any, count: int) -> tuple[HostArray, HostArray]:
    # `Bounds` turns scalars into arrays of one entry.
    pair = (bounds.lb.squeeze(), bounds.ub.squeeze()) if isinstance(bounds, Bounds) else bounds
    if len(pair) != 2:
        raise ValueError("`bounds` must contain 2 elements.")
    lower, upper = (np.full(np.shape(side) or count, side, float) for side in pair)
    return lower, upper


def is_bounded(lower: HostArray, upper: HostArray) -> bool:
    return bool(np.any(lower != -np.inf) or np.any(upper != np.inf))
