"""SciPy's `least_squares`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxlm.compat.scipy._arguments import Arguments
from jaxlm.compat.scipy._problem import Misfit, Model
from jaxlm.compat.scipy._solve import solve


@dataclass(frozen=True)
class _Bound:
    """Unlike a closure, this can be sent to the processes of `workers`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.kwargs)


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: str | Callable[..., Any] = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """Minimise ½ Σ ρ(fun(x)²) within bounds, as `scipy.optimize.least_squares` does.

    A function that JAX can trace is compiled and differentiated exactly, unless `jac` is a
    function or `diff_step` or `jac_sparsity` is given. Any other is differenced. Every `method`
    runs the same solver, and `success` means that the point passed its optimality test.

    >>> result = least_squares(lambda x: np.exp(x) - [2, 3], [0, 0], bounds=(0, 1))
    >>> print(result.success, result.x.round(6), result.active_mask)
    True [0.693147 1.      ] [0 1]
    """
    given = locals()
    options = Arguments(**{field.name: given[field.name] for field in fields(Arguments)})
    start, lower, upper = options.check(x0, bounds)
    rest = tuple(args), dict(kwargs or {})
    slopes = _Bound(jac, *rest) if callable(jac) else None
    model = Model(_Bound(fun, *rest), slopes, "`fun`", (fun, *rest), Misfit())
    return solve(model, options, start, lower, upper)
