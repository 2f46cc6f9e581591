"""`x` as users have it: arrays, lists, tables and quantities, in any pytree.

`y` with its `sigma` or `noise`, checked and turned into a noise model.
"""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NoReturn, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.inputs import units
from jaxlm.inputs.arrays import (
    Precision,
    Stored,
    as_array,
    broadcasts,
    column_names,
    is_array_like,
    is_concrete,
    is_number_list,
)
from jaxlm.inputs.layout import as_batch
from jaxlm.numerics import namespace
from jaxlm.problems.batched import Batch, assemble
from jaxlm.problems.noise import Correlated, Data, Gaussian, Poisson
from jaxlm.pytrees import PyTree

Shape = tuple[int, ...]
# By the path of each array.
Units = Mapping[str, units.Unit]


class _NotNumbers:
    """A column of text or dates, which is an error only if the model reads it."""

    def __init__(self, message: str) -> None:
        self._message = message

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(self._message)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name in ("shape", "dtype", "ndim", "columns"):
            raise AttributeError(name)
        self._refuse()

    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __neg__ = _refuse
    __getitem__ = __iter__ = __len__ = __jax_array__ = __pow__ = __rpow__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = _refuse
    __hash__ = object.__hash__


def with_columns(x: PyTree) -> PyTree:
    def opened(node: Any) -> Any:
        names = column_names(node)
        return node if names is None else {name: node[name] for name in names}

    return jax.tree.map(opened, x, is_leaf=is_number_list)


def predictors(x: PyTree, fitted_in: Units | None = None) -> tuple[PyTree, Units]:
    """`x` with arrays for its lists and columns, and their units. A table becomes a dict.

    New points are converted to the units that x was `fitted_in`.
    """
    found = {}

    def convert(path: Any, node: Any) -> Any:
        node = np.timedelta64(node) if isinstance(node, timedelta) else node
        if not (is_number_list(node) or isinstance(node, range) or is_array_like(node)):
            return node
        name = f"x{jax.tree_util.keystr(path)}"
        found[name] = units.unit_of(node)
        target = (found if fitted_in is None else fitted_in).get(name)
        try:
            return as_array(node if target is None else units.bare(node, name, target), name)
        except (TypeError, ValueError) as error:
            if not path:
                raise
            del found[name]
            return _NotNumbers(str(error))

    return jax.tree.map_with_path(convert, with_columns(x), is_leaf=is_number_list), found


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


def noise_model(
    y: Any,
    broken: Any,
    sigma: Any,
    noise: str,
    shape: Shape,
    batch: Shape | None,
    precision: Precision,
) -> Batch[Data]:
    """`shape` is that of one data set."""
    flat = y.reshape((*(batch or ()), math.prod(shape)))
    gaps = None if broken is None else as_batch(broken, 1, batch)
    data = as_batch(flat, 1, batch), gaps, None
    if noise == "poisson":
        _check_counts(flat, sigma)
        return assemble(Poisson, *data)
    if noise != "gaussian":
        raise ValueError(f"noise is {noise!r}. Use 'gaussian' or 'poisson'.")
    if sigma is None:
        return assemble(Gaussian, *data, None)
    sigma = precision.cast(sigma)
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma is complex. Give the real deviation of each part of the data.")
    deviations = _as_deviations(sigma, shape, batch or ())
    stated = namespace(sigma).diagonal(sigma, 0, -2, -1) if deviations is None else deviations
    flat = _without_weightless_points(flat, stated)
    data = as_batch(flat, 1, batch), gaps, None
    if deviations is None:
        _check_covariance(sigma, flat)
        return assemble(Correlated, *data, as_batch(sigma, 2, batch))
    _check_deviations(deviations, flat)
    return assemble(Gaussian, *data, as_batch(deviations, 1, batch))


def _without_weightless_points(y: Any, sigma: Any) -> Any:
    """A point whose deviation is infinite is a missing one."""
    if is_concrete(sigma) and not np.isposinf(sigma).any():
        return y
    if isinstance(y, Stored):
        return y.changed_by(_without_weightless_points, sigma)
    return namespace(y, sigma).where(sigma == np.inf, np.nan, y)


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


def sigma_in(y_unit: units.Unit | None, sigma: Any, name: str = "sigma") -> Any:
    """A masked deviation is an infinite one. A covariance has the square of the unit of y."""
    own, ratio = units.unit_of(sigma), 1.0
    if own is not None and y_unit is not None:
        step, y_step = map(units.of_differences, (own, y_unit))
        found = units.factor(step, y_step)
        if found is None and not units.is_duration(y_unit):
            found = units.factor(step, y_step**2)
        # A deviation is a difference, which the offset of a temperature scale must not move.
        sigma, ratio = units.bare(sigma, name, own if found else y_unit), found or 1.0
    sigma = as_array(sigma, name, np.inf)
    return sigma if ratio == 1 else sigma * ratio
