"""`y` with its `sigma` or `noise`, checked and turned into a noise model."""

import math
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from jaxlm.fitting.noise import Correlated, Data, Gaussian, Poisson
from jaxlm.numerics import namespace
from jaxlm.problem.inputs import (
    Precision,
    Stored,
    broadcasts,
    is_concrete,
)
from jaxlm.problem.layout import marked

Shape = tuple[int, ...]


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
