"""A model and its data, checked and turned into a problem."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm.fitting import data
from jaxlm.fitting.model import read_model, starts_of
from jaxlm.inputs.arrays import Precision, as_array
from jaxlm.inputs.functions import count_rows, objective_of, require_callable
from jaxlm.inputs.layout import marked
from jaxlm.inputs.mesh import on_mesh
from jaxlm.inputs.problem import Problem, Settings
from jaxlm.inputs.stored import Stored
from jaxlm.pytrees import PyTree
from jaxlm.staging.context import is_eager


@contextmanager
def fit_problem(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    sigma: Any,
    absolute_sigma: bool,
    noise: str,
    settings: Settings,
    in_batch: bool = False,
    x_per_fit: bool = False,
) -> Iterator[Problem]:
    """The problem, to be solved within this context, which sets its precision."""
    require_callable(model, "model")
    inputs, mesh = on_mesh((x, y, p0, sigma), settings.mesh)
    (x, y, p0, sigma), settings = inputs, replace(settings, mesh=mesh)
    if in_batch and is_eager() and Stored.suits(y):
        sigma = Stored.of(sigma) if Stored.suits(sigma) and sigma.shape == y.shape else sigma
        y = Stored.of(y)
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
        y = precision.cast(
            y.astype(np.result_type(precision.dtype, 1j)) if is_complex else y
        ).reshape((axes or ()) + shape)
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
        yield replace(problem, task=replace(problem.task, errors=errors), batch=batch)
