"""A model, its data and their noise, checked and turned into a problem."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.fitting.model import read_model, starts_of
from jaxlm.fitting.noise import Correlated, Data, Gaussian, Poisson
from jaxlm.numerics import namespace
from jaxlm.problem.functions import count_rows, objective_of, require_callable
from jaxlm.problem.inputs import (
    Precision,
    Stored,
    as_array,
    broadcasts,
    is_array_like,
    is_concrete,
    is_number_list,
)
from jaxlm.problem.layout import marked
from jaxlm.problem.mesh import on_mesh
from jaxlm.problem.problem import Problem, Settings
from jaxlm.pytrees import PyTree
from jaxlm.tracing.cache import is_eager

Shape = tuple[int, ...]

# x may lose this share of its range to rounding before float32 is too coarse for it.
_COARSEST_X = 1e-4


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
    x, y, p0 = predictors(x), as_array(y, "y"), starts_of(p0, in_batch)
    precision = Precision.of([y], inputs)
    if precision.to_numpy and precision.dtype == np.float32 and needs_float64(x):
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
        yield replace(problem, task=replace(problem.task, errors=errors), batch=batch)


def predictors(x: PyTree) -> PyTree:
    """`x` with arrays for its lists and columns. A table becomes a dict of its columns."""

    def convert(node: Any) -> Any:
        if hasattr(node, "columns") and hasattr(node, "to_numpy"):
            return {name: convert(node[name]) for name in node.columns}
        if is_number_list(node) or isinstance(node, range) or is_array_like(node):
            return as_array(node, "x")
        return node

    return jax.tree.map(convert, x, is_leaf=is_number_list)


def needs_float64(x: PyTree) -> bool:
    """Whether float32 would blur x, as it does timestamps."""
    for leaf in jax.tree.leaves(x):
        if (
            isinstance(leaf, np.ndarray)
            and leaf.dtype.kind in "fiu"
            and leaf.dtype != np.float32
            and leaf.size > 1
        ):
            low, high = float(np.fmin.reduce(leaf, None)), float(np.fmax.reduce(leaf, None))
            if 0 < (high - low) * _COARSEST_X < max(-low, high) * float(np.finfo(np.float32).eps):
                return True
    return False


def without_gaps(x: list[Any], shape: Shape, batch_ndim: int) -> tuple[list[Any], Any]:
    """Replace each NaN of x by a number, and say at which data points that was.

    A missing point has no residual, but a NaN there would still spoil reverse-mode derivatives.
    """
    filled, broken = [], None
    for leaf in x:
        own = tuple(range(batch_ndim, leaf.ndim))
        extra = len(own) - len(shape)
        spare = own[:extra] if leaf.shape[batch_ndim + extra :] == shape else own[len(shape) :]
        aligned = extra >= 0 and tuple(leaf.shape[a] for a in own if a not in spare) == shape
        if (
            not aligned
            or leaf.dtype.kind != "f"
            or (is_concrete(leaf) and not np.isnan(leaf).any())
        ):
            filled.append(leaf)
            continue
        xp = namespace(leaf)
        gaps, points = xp.isnan(leaf), tuple(a for a in own if a not in spare)
        largest = xp.max(xp.where(gaps, -np.inf, leaf), points, keepdims=True)
        filled.append(xp.where(gaps, xp.where(largest > -np.inf, largest, 1), leaf))
        here = xp.any(gaps, spare).reshape((*leaf.shape[:batch_ndim], math.prod(shape)))
        broken = here if broken is None else broken | here
    return filled, broken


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
    data = marked(flat, 1, batch), None if broken is None else marked(broken, 1, batch), None
    if noise == "poisson":
        _check_counts(flat, sigma)
        return Poisson(*data)
    if noise != "gaussian":
        raise ValueError(f"noise is {noise!r}. Use 'gaussian' or 'poisson'.")
    if sigma is None:
        return Gaussian(*data, None)
    sigma = precision.cast(as_array(sigma, "sigma"))
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma is complex. Give the real deviation of each part of the data.")
    deviations = _as_deviations(sigma, shape, batch or ())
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
    wrong = ~((np.asarray(sigma) > 0) & (np.asarray(sigma) < np.inf))
    if wrong.any() and is_concrete(y):
        known = ~np.isnan(y)
        if (wrong & known).any() and _all_fits(
            (wrong & known).any(-1) | ~known.any(-1) | (sigma.ndim == 1)
        ):
            raise ValueError(
                "sigma must be positive and finite. To drop a point, set y to NaN there; for "
                "counts, use noise='poisson'."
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
