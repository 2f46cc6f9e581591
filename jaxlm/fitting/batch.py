"""Fitting a model to many data sets."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import FitResult, fit_result
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree


def fit_batch(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    *,
    x_per_fit: bool = False,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
) -> FitResult:
    """Fit many data sets, as `fit` would one by one, but far faster.

    The model's output is one data set, and the axes of `y` before it are batch axes. `p0`,
    `sigma`, `bounds` and `fixed` are shared, or have the batch axes in front.

    Args:
        x_per_fit: Whether the arrays of `x` have the batch axes in front too.

    >>> t = np.arange(4.0)
    >>> res = fit_batch(lambda t, slope: slope * t, t, [2 * t, 3 * t], {"slope": 1.0})
    >>> res.params["slope"].round(9)
    array([2., 3.])
    """
    settings = Settings(bounds, fixed, constraints, loss, options)
    with fit_problem(
        model, x, y, p0, sigma, absolute_sigma, noise, settings, True, x_per_fit
    ) as problem:
        return fit_result(problem, problem.solve())
