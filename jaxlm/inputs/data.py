"""The data of a fit: `x` in any pytree, and `y` with its `sigma`, as a checked noise model.

Bad values raise an error only if they spoil every fit. In a batch, the other cases get a status.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.inputs import units
from jaxlm.inputs.arrays import (
    Precision,
    Shape,
    Stored,
    as_array,
    broadcasts,
    columns_of,
    is_array_like,
    is_concrete,
    is_number_list,
    to_check,
)
from jaxlm.inputs.layout import as_batch
from jaxlm.numerics import Array, Flag, namespace, on_host
from jaxlm.problems.batched import Batch, assemble
from jaxlm.problems.noise import Correlated, Data, Gaussian, Poisson
from jaxlm.pytrees import PyTree

# The unit of each array, by its name in messages, such as "x['time']".
Units = Mapping[str, units.Unit | None]


class Noise(NamedTuple):
    """The arguments that describe the errors of the data, as the user gave them."""

    sigma: object
    absolute_sigma: bool
    noise: str
    sigma_x: PyTree = None


@dataclass(frozen=True, kw_only=True)
class FitData:
    """The data of a fit as arrays without units, before the model has told their batch axes."""

    x: PyTree
    y: Array | Stored  # on disk only in an eager batch
    sigma: Array | Stored | None  # in the unit of y
    noise: Noise
    x_units: Units
    y_unit: units.Unit | None
    start_units: list[units.NamedUnit]
    precision: Precision  # what the dtype of y asks for; the model may need more
    in_batch: bool
    x_per_fit: bool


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


def tables_as_dicts(x: PyTree) -> PyTree:
    """`x` with a dict of columns for each table."""

    def opened(node: object) -> object:
        columns = columns_of(node)
        return node if columns is None else columns

    return jax.tree.map(opened, x, is_leaf=is_number_list)


def read_predictors(x: PyTree, fitted_in: Units | None = None) -> tuple[PyTree, Units]:
    """`x` with arrays for its lists and columns, and their units. A table becomes a dict.

    New points are converted to the units that x was `fitted_in`.
    """
    found = {}

    def convert(path: tuple[object, ...], node: object) -> object:
        node = np.timedelta64(node) if isinstance(node, timedelta) else node
        if not (is_number_list(node) or isinstance(node, range) or is_array_like(node)):
            return node
        name = f"x{jax.tree_util.keystr(path)}"
        found[name] = units.unit_of(node)
        target = (found if fitted_in is None else fitted_in).get(name)
        try:
            numbers = node if target is None else units.without_unit(node, name, target)
            return as_array(numbers, name)
        except (TypeError, ValueError) as error:
            if not path:
                raise
            del found[name]
            return _NotNumbers(str(error))

    return jax.tree.map_with_path(convert, tables_as_dicts(x), is_leaf=is_number_list), found


def noise_model(
    y: Array | Stored,
    sigma: Array | Stored | None,
    noise: str,
    broken: Array | None,
    shape: Shape,
    batch: Shape | None,
) -> Batch[Data]:
    """Each fit's flat row of y, with its errors. `shape` is that of one data set."""
    y = y.reshape((*(batch or ()), math.prod(shape)))
    gaps = None if broken is None else as_batch(broken, 1, batch)

    def of_rows(kind: type[Data], y: Array | Stored, **errors: Batch[Array] | None) -> Batch[Data]:
        return assemble(kind, y=as_batch(y, 1, batch), broken=gaps, points=None, **errors)

    if noise == "poisson":
        _check_counts(y, sigma)
        return of_rows(Poisson, y)
    if noise != "gaussian":
        raise ValueError(f"noise is {noise!r}. Use 'gaussian' or 'poisson'.")
    if sigma is None:
        return of_rows(Gaussian, y, sigma=None)
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma is complex. Give the real deviation of each part of the data.")
    deviations = _as_deviations(sigma, shape, batch or ())
    if deviations is None:
        y = _without_weightless_points(y, namespace(sigma).diagonal(sigma, 0, -2, -1))
        _check_covariance(sigma, y)
        return of_rows(Correlated, y, covariance=as_batch(sigma, 2, batch))
    y = _without_weightless_points(y, deviations)
    _check_deviations(deviations, y)
    return of_rows(Gaussian, y, sigma=as_batch(deviations, 1, batch))


def _without_weightless_points(y: Array | Stored, sigma: Array | Stored) -> Array | Stored:
    """A point whose deviation is infinite is a missing one."""
    if is_concrete(sigma) and not (to_check(sigma) == np.inf).any():
        return y
    if isinstance(y, Stored):
        return y.changed_by(_without_weightless_points, sigma)
    return namespace(y, sigma).where(sigma == np.inf, np.nan, y)


def _as_deviations(sigma: Array | Stored, shape: Shape, batch: Shape) -> Array | Stored | None:
    """sigma over the flattened points, or None if it is a covariance matrix."""
    points = math.prod(shape)
    if isinstance(sigma, Stored):
        return sigma.reshape((*batch, points))
    is_square = points > 1 and sigma.shape[-2:] == (points, points)
    may_be_covariance = is_square and broadcasts(sigma.shape[:-2], batch)
    if broadcasts(sigma.shape, batch + shape):
        if may_be_covariance and is_concrete(sigma) and _is_covariance(to_check(sigma)).all():
            raise ValueError(
                f"sigma of shape {sigma.shape} could be a covariance, or a deviation for each "
                "point of each fit. For a shared covariance, pass sigma[None]."
            )
        leading = sigma.shape[: max(sigma.ndim - len(shape), 0)]
        if math.prod(sigma.shape[len(leading) :]) == 1:
            return sigma.reshape((*leading, 1))
        return namespace(sigma).broadcast_to(sigma, leading + shape).reshape((*leading, points))
    if may_be_covariance:
        return None
    if sigma.shape == batch:
        return sigma[..., None]
    raise ValueError(
        f"sigma has shape {sigma.shape}, and y has {batch + shape}. Give a scalar, a deviation for "
        f"each point, or a covariance of shape {(points, points)}."
    )


def spoils_every_fit(is_spoilt: Flag) -> bool:
    return bool(is_spoilt.size and is_spoilt.all())


def _is_known(y: Array | Stored) -> Array:
    values = to_check(y)
    return ~namespace(values).isnan(values)


def _check_deviations(sigma: Array | Stored, y: Array | Stored) -> None:
    if not is_concrete(sigma):
        return
    wrong = ~(to_check(sigma) > 0)
    if wrong.any() and is_concrete(y):
        known = _is_known(y)
        has_wrong = (wrong & known).any(-1)
        if has_wrong.any() and spoils_every_fit(has_wrong | ~known.any(-1) | (sigma.ndim == 1)):
            raise ValueError(
                "sigma must be positive. To drop a point, make its sigma infinite or its y NaN; "
                "for counts, use noise='poisson'."
            )


def _is_covariance(matrix: Array) -> Array:
    """Whether each matrix is symmetric and positive definite, when scaled to a unit diagonal."""
    xp, diagonal = namespace(matrix), matrix.diagonal(0, -2, -1)
    with np.errstate(all="ignore"):
        scaled = matrix / xp.sqrt(diagonal)[..., None] / xp.sqrt(diagonal)[..., None, :]
    scaled = xp.where(xp.isfinite(scaled), scaled, 0)
    epsilon = np.finfo(matrix.dtype).eps
    is_symmetric = xp.abs(scaled - scaled.mT).max((-1, -2)) <= epsilon**0.5
    eigenvalues = (np.linalg if on_host(scaled) else jnp.linalg).eigvalsh(scaled)
    return np.asarray(is_symmetric & (eigenvalues[..., 0] > epsilon))


def _check_covariance(sigma: Array | Stored, y: Array | Stored) -> None:
    if not is_concrete(sigma, y) or 0 in y.shape:
        return
    used = np.asarray(_is_known(y).reshape(-1, y.shape[-1]).all(0))
    identity = np.eye(y.shape[-1], dtype=sigma.dtype)
    matrix = to_check(sigma)
    matrix = namespace(matrix).where(np.outer(used, used), matrix, identity)
    if spoils_every_fit(~_is_covariance(matrix)):
        raise ValueError(
            "sigma is a matrix, so it must be a covariance: symmetric and positive definite. For "
            "independent noise, give the deviations in the shape of y."
        )


def _check_counts(y: Array | Stored, sigma: object) -> None:
    if sigma is not None:
        raise ValueError("noise='poisson' takes its errors from the counts. Leave sigma out.")
    if jnp.iscomplexobj(y):
        raise TypeError("y is complex. noise='poisson' needs real counts.")
    if is_concrete(y) and 0 not in y.shape:
        counts = to_check(y)
        # The first fit usually settles it, without a pass over all the data.
        if (counts[(0,) * (y.ndim - 1)] < 0).any() and spoils_every_fit((counts < 0).any(-1)):
            raise ValueError("y has negative counts. noise='poisson' needs the raw counts.")


def read_sigma(y_unit: units.Unit | None, sigma: object, name: str = "sigma") -> Array:
    """Deviations in the unit of y, or a covariance in its square. Masked ones are infinite."""
    own, ratio = units.unit_of(sigma), 1.0
    if own is not None and y_unit is not None:
        step, y_step = map(units.unit_of_differences, (own, y_unit))
        found = units.conversion_factor(step, y_step)
        if found is None and not isinstance(y_step, np.dtype):
            found = units.conversion_factor(step, y_step**2)
        # A deviation is a difference, which the offset of a temperature scale must not move.
        sigma, ratio = units.without_unit(sigma, name, own if found else y_unit), found or 1.0
    array = as_array(sigma, name, np.inf)
    return array if ratio == 1 else array * ratio
