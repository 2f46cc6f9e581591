"""Fits along the dimensions of a labelled array. With Dask behind it, the result is lazy."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxlm.extras import require
from jaxlm.fitting.batch import fit_batch
from jaxlm.fitting.derived_values import derived_by
from jaxlm.fitting.priors import checked_pairs
from jaxlm.models.model import Model, defaults_of, parts_of
from jaxlm.pytrees import PyTree

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

__all__ = ["fit"]

_SUMMARY_FIELDS = ("cost", "success", "status", "iterations", "dof")


def fit(
    model: Callable[..., PyTree],
    data: "DataArray",
    dim: Hashable | Sequence[Hashable],
    p0: "Mapping[str, complex | DataArray] | None" = None,
    *,
    x: PyTree = None,
    sigma: "float | DataArray | None" = None,
    priors: "Mapping[str, Sequence[complex | DataArray]] | None" = None,
    **settings: Any,
) -> "Dataset":
    """Fit `model(x, **params)` along `dim`, once for each place on the other dimensions.

    Args:
        data: An `xarray.DataArray`. NaN is a missing point.
        dim: The dimension of one data set, or a list of them.
        p0: For each parameter, a number or a `DataArray` over some of the other dimensions. A
            ready model guesses those that are left out, for each fit.
        x: By default the coordinate of `dim`; for several, a tuple of grids. A `DataArray` is
            paired with the data by its labels.
        sigma: A number, or a `DataArray` over any dimensions of `data`.
        priors: For some names, a mean and a deviation, each like an entry of `p0`.
        **settings: Keyword arguments of `fit_batch`, shared by all fits.

    Returns a `Dataset` with each parameter, its error as `<name>_stderr`, and `cost`, `success`,
    `status`, `iterations` and `dof`. With Dask, each chunk is one call of `fit_batch`.
    """
    require("xarray", "xarray")
    import xarray as xr

    if not isinstance(data, xr.DataArray):
        raise TypeError(f"data is a {type(data).__name__}. Give one xarray.DataArray.")
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not dims or not set(dims) <= set(data.dims):
        raise ValueError(f"dim is {dim!r}. Choose from the dimensions of data, {data.dims}.")
    others = [name for name in data.dims if name not in dims]
    if p0 is not None and not isinstance(p0, Mapping):
        raise TypeError(f"p0 is a {type(p0).__name__}. Give a dict from names to starts.")
    is_default = p0 is None and not isinstance(model, Model)
    given: Mapping[str, Any] = defaults_of(model, "model") if is_default else p0 or {}
    derived = derived_by(parts_of(model).values())
    tied = [name for name in settings.get("tied") or {} if name not in derived]
    parameters = list(
        dict.fromkeys([*(model.names if isinstance(model, Model) else ()), *given, *tied])
    )
    names = _variable_names(parameters, data)
    starts = [_labelled(start, others, f"p0[{name!r}]") for name, start in given.items()]
    believed = checked_pairs(priors)
    starts += [_labelled(a, others, f"priors[{k!r}]") for k, pair in believed.items() for a in pair]
    arrays = [data, *([] if sigma is None else [_labelled(sigma, data.dims, "sigma")])]
    arrays = [a.expand_dims({d: data.sizes[d] for d in dims if d not in a.dims}) for a in arrays]
    # Dask must hand over whole data sets.
    arrays = [a if a.chunks is None else a.chunk(dict.fromkeys(dims, -1)) for a in arrays]

    x = _grids(data, dims) if x is None else x
    x = jax.tree.map(partial(_paired, data, dims), x)
    # A worker may have x64 off, where JAX's arrays would lose float64 and NumPy's do not.
    x = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, x)
    settings = settings if data.chunks is None else settings | {"progress": False}
    solve = partial(
        _fit_block, model, x, list(given), list(believed), parameters, len(dims), settings
    )
    # An empty batch checks the arguments now, and gives the dtypes that Dask needs.
    empty = np.ones((0, *(data.sizes[name] for name in dims)), data.dtype)
    types = [a.dtype for a in solve(*[np.ones(0)] * len(starts), *[empty] * len(arrays))]
    results = xr.apply_ufunc(
        solve,
        *starts,
        *arrays,
        input_core_dims=[[]] * len(starts) + [dims] * len(arrays),
        output_core_dims=[[]] * len(names),
        output_dtypes=types,
        dask="parallelized",
        keep_attrs=False,
    )
    return xr.Dataset(dict(zip(names, results, strict=True))).transpose(*others)


def _variable_names(parameters: list[str], data: "DataArray") -> list[str]:
    names = [*parameters, *(f"{name}_stderr" for name in parameters), *_SUMMARY_FIELDS]
    taken = [name for name in names if names.count(name) > 1 or name in (*data.coords, *data.dims)]
    if taken:
        raise ValueError(f"The result would hold {taken[0]!r} twice. Rename it in p0 or in data.")
    return names


def _labelled(value: "complex | DataArray", allowed: Sequence[Hashable], name: str) -> "DataArray":
    import xarray as xr

    if not isinstance(value, xr.DataArray) and np.ndim(value) == 0:
        return xr.DataArray(value)
    if not isinstance(value, xr.DataArray) or not set(value.dims) <= set(allowed):
        raise ValueError(f"{name} must be a number, or a DataArray over some of {list(allowed)}.")
    return value


def _paired(data: "DataArray", dims: list[Hashable], x: object) -> object:
    """If x has labels, put it in the order that the data have along the fitted dimensions."""
    import xarray as xr

    if not isinstance(x, xr.DataArray):
        return x
    if others := [name for name in x.dims if name in data.dims and name not in dims]:
        raise ValueError(
            f"x varies along {others[0]!r}, but all fits share one x. Give it over {dims} alone, "
            "or use jaxlm.fit_batch with x_per_fit=True."
        )
    for name in set(dims) & set(x.indexes) & set(data.indexes):
        own, wanted = x.indexes[name], data.indexes[name]
        if own.equals(wanted):
            continue
        if not own.is_unique or not wanted.isin(own).all():
            raise ValueError(
                f"The labels of x along {name!r} are not those of data. Align the two, or give "
                "x.values to pair them by position."
            )
        x = x.sel({name: wanted})
    return x.transpose(*dims) if set(x.dims) == set(dims) else x


def _grids(data: "DataArray", dims: list[Hashable]) -> np.ndarray | tuple[np.ndarray, ...]:
    axes = [data[name].to_numpy() for name in dims]
    if any(axis.dtype.kind not in "iuf" for axis in axes):
        raise TypeError(f"The coordinates of {dims} are not all numbers. Give x, as numbers.")
    return axes[0] if len(axes) == 1 else tuple(np.meshgrid(*axes, indexing="ij"))


def _fit_block(
    model: Callable[..., PyTree],
    x: PyTree,
    names: list[str],
    with_priors: list[str],
    parameters: list[str],
    ndim: int,
    settings: dict[str, Any],
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """`arrays` are a start for each of the `names`, the pair of each prior, y, and any sigma."""
    count = len(names) + 2 * len(with_priors)
    y, *sigma = arrays[count:]
    batch = y.shape[:-ndim]

    def by_fit(array: np.ndarray, own: tuple[int, ...] = y.shape[-ndim:]) -> np.ndarray:
        return np.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    p0 = {name: by_fit(start, ()) for name, start in zip(names, arrays, strict=False)}
    sides = (by_fit(side, ()) for side in arrays[len(names) : count])
    priors = {name: (next(sides), next(sides)) for name in with_priors}
    noise = next(map(by_fit, sigma), None)
    result = fit_batch(model, x, by_fit(y), p0, sigma=noise, priors=priors, **settings)
    fields = [tree[name] for tree in (result.params, result.stderr) for name in parameters]
    fields += [getattr(result, name) for name in _SUMMARY_FIELDS]
    return tuple(np.asarray(field).reshape(batch) for field in fields)
