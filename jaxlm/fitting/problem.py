"""A model, its data and their noise, checked and turned into a problem."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxlm.fitting.model import Model, read_model, starts_of
from jaxlm.fitting.noise import Correlated, Data, Gaussian, Poisson
from jaxlm.fitting.precision import read_at_enough_precision
from jaxlm.fitting.predictors import predictors, without_gaps
from jaxlm.numerics import namespace
from jaxlm.problem import units
from jaxlm.problem.functions import count_rows, objective_of, require_callable
from jaxlm.problem.inputs import (
    Precision,
    Stored,
    as_array,
    broadcasts,
    is_concrete,
)
from jaxlm.problem.labels import like_rows
from jaxlm.problem.layout import marked
from jaxlm.problem.mesh import on_mesh
from jaxlm.problem.problem import Problem, Settings
from jaxlm.pytrees import PyTree
from jaxlm.tracing.cache import is_eager

Shape = tuple[int, ...]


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
    (x, y, p0, sigma), bounds, fixed = inputs, settings.bounds, settings.fixed
    if in_batch:
        p0, bounds, fixed = like_rows((p0, bounds, fixed), y)
    settings = replace(settings, bounds=bounds, fixed=fixed, mesh=mesh).like_start(p0)
    if in_batch and is_eager() and Stored.suits(y):
        sigma = Stored.of(sigma) if Stored.suits(sigma) and sigma.shape == y.shape else sigma
        y = Stored.of(y)
    (x, x_units), y_unit, start_units = predictors(x), units.unit_of(y), units.units_in("p0", p0)
    y, p0 = as_array(y, "y"), starts_of(model, p0, in_batch)
    if sigma is not None:
        sigma = sigma_in(y_unit, sigma)

    def read(precision: Precision) -> Model:
        with precision.scope():
            return read_model(model, x, y.shape, p0, precision, in_batch, x_per_fit)

    found, precision = read_at_enough_precision(read, x, y, p0, Precision.of([y], inputs), in_batch)
    read_units = list(compress(x_units.items(), found.is_read))
    for name, unit in read_units:
        units.warn_of_duration(name, unit)
    units.warn_of_disagreement([*read_units, ("y", y_unit), *start_units, *settings.units()])

    with precision.scope():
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
        arrays, broken = without_gaps(found.x, shape, x_ndim)
        objective = objective_of(
            found.function,
            rows[0],
            layout.size,
            data=[marked(a, max(a.ndim - x_ndim, 0), axes) for a in arrays],
            observations=observations(y, broken, sigma, noise, shape, axes, precision),
        )
        problem = Problem.of(objective, rows, layout.pick(p0), layout, precision, axes, settings)
        errors: Any = "absolute" if absolute_sigma or noise == "poisson" else "scaled"
        task = replace(problem.task, errors=errors)
        yield replace(problem, task=task, batch=batch, units={**x_units, "y": y_unit})


def sigma_in(y_unit: units.Unit | None, sigma: Any) -> Any:
    """A masked deviation is an infinite one. A covariance has the square of the unit of y."""
    own, ratio = units.unit_of(sigma), 1.0
    if own is not None and y_unit is not None:
        found = units.factor(own, y_unit)
        if found is None and not units.is_duration(y_unit):
            found = units.factor(own, y_unit**2)
        # A deviation is a difference, which the offset of a temperature scale must not move.
        sigma, ratio = units.bare(sigma, "sigma", own if found else y_unit), found or 1.0
    sigma = as_array(sigma, "sigma", np.inf)
    return sigma if ratio == 1 else sigma * ratio


def observations(
    y: Any,
    broken: Any,
    sigma: Any,
    noise: str,
    shape: Shape,
    batch: Shape | None,
    precision: Precision,
) -> Data:
    """`shape` is that of one data set."""
    flat = y.reshape((*(batch or ()), math.prod(shape)))
    gaps = None if broken is None else marked(broken, 1, batch)
    data = marked(flat, 1, batch), gaps, None
    if noise == "poisson":
        _check_counts(flat, sigma)
        return Poisson(*data)
    if noise != "gaussian":
        raise ValueError(f"noise is {noise!r}. Use 'gaussian' or 'poisson'.")
    if sigma is None:
        return Gaussian(*data, None)
    sigma = precision.cast(sigma)
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma is complex. Give the real deviation of each part of the data.")
    deviations = _as_deviations(sigma, shape, batch or ())
    stated = namespace(sigma).diagonal(sigma, 0, -2, -1) if deviations is None else deviations
    if not isinstance(flat, Stored) and (not is_concrete(stated) or np.isposinf(stated).any()):
        # A point of no weight is a missing one.
        flat = namespace(flat, stated).where(stated == np.inf, np.nan, flat)
        data = marked(flat, 1, batch), gaps, None
    if deviations is None:
        _check_covariance(sigma, flat)
        return Correlated(*data, marked(sigma, 2, batch))
    _check_deviations(deviations, flat)
    return Gaussian(*data, marked(deviations, 1, batch))


def _as_deviations(sigma: Any, shape: Shape, batch: Shape) -> Any:
    """sigma over the flattened points, or None if it is a covariance matrix."""
    xp, points = namespace(sigma), math.prod(shape)
    square = (
        points > 1 and sigma.shape[-2:] == (points, points) and broadcasts(sigma.shape[:-2], batch)
    )
    if isinstance(sigma, Stored):
        return sigma.reshape((*batch, points))
    if broadcasts(sigma.shape, batch + shape):
        if square and is_concrete(sigma) and _is_covariance(np.asarray(sigma)).all():
            raise ValueError(
                f"sigma of shape {sigma.shape} could be a covariance, or a deviation for each "
                "point of each fit. For a shared covariance, pass sigma[None]."
            )
        leading = sigma.shape[: max(sigma.ndim - len(shape), 0)]
        if math.prod(sigma.shape[len(leading) :]) == 1:
            return sigma.reshape((*leading, 1))
        return xp.broadcast_to(sigma, leading + shape).reshape((*leading, points))
    if square:
        return None
    if sigma.shape == batch:
        return sigma[..., None]
    raise ValueError(
        f"sigma has shape {sigma.shape}, and y has {batch + shape}. Give a scalar, a deviation for "
        f"each point, or a covariance of shape {(points, points)}."
    )


def _all_fits(wrong: Any) -> bool:
    """In a batch, a few fits with bad input get a status instead of an error."""
    return bool(wrong.size and wrong.all())


def _check_deviations(sigma: Any, y: Any) -> None:
    if not is_concrete(sigma):
        return
    wrong = ~(np.asarray(sigma) > 0)
    if wrong.any() and is_concrete(y):
        known = ~np.isnan(y)
        if (wrong & known).any() and _all_fits(
            (wrong & known).any(-1) | ~known.any(-1) | (sigma.ndim == 1)
        ):
            raise ValueError(
                "sigma must be positive. To drop a point, make its sigma infinite or its y NaN; "
                "for counts, use noise='poisson'."
            )


def _is_covariance(matrix: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    with np.errstate(all="ignore"):
        unit = matrix / np.sqrt(diagonal)[..., None] / np.sqrt(diagonal)[..., None, :]
    unit = np.where(np.isfinite(unit), unit, 0)
    epsilon = np.finfo(matrix.dtype).eps
    symmetric = np.abs(unit - np.swapaxes(unit, -1, -2)).max((-1, -2)) <= epsilon**0.5
    return cast(np.ndarray, symmetric & (np.linalg.eigvalsh(unit)[..., 0] > epsilon))


def _check_covariance(sigma: Any, y: Any) -> None:
    if not is_concrete(sigma, y) or y.size == 0:
        return
    used = (~np.isnan(y)).reshape(-1, y.shape[-1]).all(0)
    matrix = np.where(used[:, None] & used, np.asarray(sigma), np.eye(len(used), dtype=sigma.dtype))
    if _all_fits(~_is_covariance(matrix)):
        raise ValueError(
            "sigma is a matrix, so it must be a covariance: symmetric and positive definite. For "
            "independent noise, give the deviations in the shape of y."
        )


def _check_counts(y: Any, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError("noise='poisson' takes its errors from the counts. Leave sigma out.")
    if jnp.iscomplexobj(y):
        raise TypeError("y is complex. noise='poisson' needs real counts.")
    first = np.asarray(y)[(0,) * (y.ndim - 1)] if is_concrete(y) and y.size else np.zeros(())
    if (first < 0).any() and _all_fits((np.asarray(y) < 0).any(-1)):
        raise ValueError("y has negative counts. noise='poisson' needs the raw counts.")
