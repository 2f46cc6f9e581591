"""Fitting a model to one data set."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from jax.sharding import Mesh

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import FitResult, lone_result
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree


def fit(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
) -> FitResult:
    """Fit `model(x, *params)` to `y`.

    Args:
        model: Written with `jax.numpy`. It returns an array shaped like `y`.
        x: Any array or pytree.
        y: The data. A NaN or masked entry is a missing point.
        p0: The start: a sequence, passed by position, or a dict, passed by name.
        sigma: The noise of `y`: a scalar, a deviation for each point, or a covariance matrix.
        absolute_sigma: Take `sigma` at its word. Otherwise errors are scaled to the residuals.
        noise: `"poisson"` maximises the likelihood of counts.
        bounds: `(lower, upper)`, each a scalar, shaped like `p0`, or a dict of some names.
        fixed: Parameters held at their start: names, or booleans shaped like `p0`.
        constraints: Equalities and inequalities on `params`.
        loss: One of `jaxlm.losses`, or a function ρ(z) of the squared, weighted residual.
        options: Settings of the solver.
        mesh: Devices that share the rows. By default, those over which the data are sharded.

    >>> res = fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1, 2, 4, 7], [1, 1])
    >>> print(res.params.round(6), res.stderr.round(3))
    [0.5 2. ] [0.592 0.316]
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    with fit_problem(model, x, y, p0, sigma, absolute_sigma, noise, settings) as problem:
        return lone_result(model, x, problem, problem.solve())
