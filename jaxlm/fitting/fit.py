"""Fitting a model to one data set, or to many."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.fitting import data
from jaxlm.fitting.model import read_model, starts_of
from jaxlm.inputs.arrays import Precision, as_array
from jaxlm.inputs.functions import count_rows, objective_of, require_callable
from jaxlm.inputs.layout import marked
from jaxlm.inputs.problem import Problem, Settings
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree, pytree
from jaxlm.results import AnyArray, Result


@pytree
class FitResult(Result):
    """The result of `fit`, with the fields that all results share.

    Attributes:
        params: An array, or a dict if the start was one.
        stderr: One-sigma errors, shaped like `params`. Zero for a parameter that is held,
            infinite for one that the data do not determine, and NaN if the fit failed.
        covariance: Over the parameters flattened in JAX's order, in which dict keys are sorted.
        dof: The number of data points, less that of the parameters which they determine.
    """

    params: PyTree
    stderr: PyTree
    covariance: AnyArray
    dof: AnyArray

    def __repr__(self) -> str:
        return self._repr("params", "stderr")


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

    >>> res = fit(lambda t, a, b: a + b * t, [0, 1, 2, 3], [1, 2, 4, 7], [1, 1])
    >>> print(res.params.round(6), res.stderr.round(3))
    [0.5 2. ] [0.592 0.316]
    """
    settings = Settings(bounds, fixed, constraints, loss, options)
    return _fit(model, x, y, p0, sigma, absolute_sigma, noise, settings, False, False)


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
    return _fit(model, x, y, p0, sigma, absolute_sigma, noise, settings, True, x_per_fit)


def _fit(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    sigma: Any,
    absolute_sigma: bool,
    noise: str,
    settings: Settings,
    in_batch: bool,
    x_per_fit: bool,
) -> FitResult:
    require_callable(model, "model")
    inputs = (x, y, p0, sigma)
    x, y, p0 = data.predictors(x), as_array(y, "y"), starts_of(p0, in_batch)
    precision = Precision.of([y], inputs)
    if precision.to_numpy and precision.dtype == np.float32 and data.needs_float64(x):
        precision = Precision(np.dtype(np.float64), to_numpy=True)

    with precision.scope():
        found = read_model(model, x, y.shape, p0, precision, in_batch, x_per_fit)
        shape, layout = found.shape, found.layout
        if math.prod(shape) == 0:
            raise ValueError("y is empty, so there is no residual. Give at least one data point.")
        batch = y.shape[: y.ndim - len(shape)] if in_batch else None
        # A lone data set is a batch of one, which loses its axis again in the results.
        axes = (batch or (1,)) if in_batch else None
        is_complex = count_rows(found.function, "model")[1] or jnp.iscomplexobj(y)
        y = precision.cast(y + 0j if is_complex else y).reshape((axes or ()) + shape)
        rows = (math.prod(shape) * (2 if is_complex else 1), is_complex)

        x_ndim = len(batch or ()) if x_per_fit else 0
        arrays, broken = data.without_gaps(found.x, shape, x_ndim)
        objective = objective_of(
            found.function,
            rows[0],
            layout.size,
            data=[marked(a, max(a.ndim - x_ndim, 0), axes) for a in arrays],
            observations=data.observations(y, broken, sigma, noise, shape, axes, precision),
        )
        problem = Problem.of(objective, rows, layout.pick(p0), layout, precision, axes, settings)
        errors: Any = "absolute" if absolute_sigma or noise == "poisson" else "scaled"
        problem = replace(problem, task=replace(problem.task, errors=errors), batch=batch)

        outcome = problem.solve()
        result = FitResult(
            params=layout.build(outcome.x.parts()),
            stderr=layout.like(outcome.stderr),
            covariance=outcome.covariance,
            dof=outcome.dof,
            **problem.common_fields(outcome),
        )
        return result._with_fault(problem.fault(outcome, "data point"))
