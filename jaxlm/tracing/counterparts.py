"""The functions and methods of NumPy that JAX is known to compute alike.

Whatever is not listed here stops a trace. That includes all that changes an argument in place, or
calls a function back with a part of an array.
"""

import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlm.tracing import special

# NumPy may return a view of the first argument, or that array itself.
_VIEWS = frozenset(
    """
    T array_split astype atleast_1d atleast_2d atleast_3d broadcast_arrays broadcast_to diag
    diagonal dsplit einsum expand_dims flip fliplr flipud hsplit imag mT matrix_transpose meshgrid
    moveaxis ravel real reshape rollaxis rot90 split squeeze swapaxes transpose unstack vsplit
    """.split()
)
# Their results are new arrays, or describe one.
_COPIES = frozenset(
    """
    all allclose amax amin angle any append apply_along_axis apply_over_axes argmax argmin
    argpartition argsort around array_equal array_equiv average bincount block can_cast choose clip
    column_stack compress concatenate conj conjugate convolve copy corrcoef correlate count_nonzero
    cov cross cumprod cumsum cumulative_prod cumulative_sum delete diag_indices_from diagflat diff
    digitize dot dstack dtype ediff1d empty_like extract flatten full_like geomspace gradient
    histogram histogram2d histogram_bin_edges histogramdd hstack i0 inner insert interp isclose
    iscomplex iscomplexobj isin isneginf isposinf isreal isrealobj item itemsize ix_ kron lexsort
    linspace logspace max mean median min nan_to_num nanargmax nanargmin nancumprod nancumsum nanmax
    nanmean nanmedian nanmin nanpercentile nanprod nanquantile nanstd nansum nanvar nbytes ndim
    ones_like outer pad partition percentile poly polyadd polyder polydiv polyfit polyint polymul
    polysub polyval prod ptp quantile repeat resize result_type roll roots round searchsorted select
    shape sinc size sort sort_complex stack std sum take take_along_axis tensordot tile tolist trace
    trapezoid tril tril_indices_from triu triu_indices_from unwrap vander var vdot vstack where
    zeros_like

    cholesky cond det eig eigh eigvals eigvalsh inv lstsq matmul matrix_norm matrix_power
    matrix_rank multi_dot norm pinv qr slogdet solve svd svdvals tensorinv tensorsolve vecdot
    vector_norm

    fft fft2 fftn fftshift hfft ifft ifft2 ifftn ifftshift ihfft irfft irfft2 irfftn rfft rfft2
    rfftn
    """.split()
)
# Unlike the functions of these names, the methods change their array.
_IN_PLACE = frozenset({"partition", "resize", "sort"})
_MODULES = ("numpy", "numpy.fft", "numpy.linalg")


class NoCounterpartError(TypeError):
    """JAX has no way to do what NumPy was asked for."""


def counterpart(function: Callable[..., Any]) -> Callable[..., Any]:
    name, found = function.__name__, None
    if isinstance(function, np.ufunc):
        is_numpys = getattr(np, name, None) is function
        found = _in_jax("numpy", name) if is_numpys else special.namesake(name)
    elif function.__module__ in _MODULES and name in _VIEWS | _COPIES:
        found = _in_jax(function.__module__, name)
    if found is None:
        raise NoCounterpartError(f"JAX has no {name} that is known to be the same")
    return found


def require_attribute(name: str) -> None:
    """Raise unless a JAX array has this attribute or method as NumPy's do. `at` is JAX's own."""
    if hasattr(np.ndarray, name) and (name in _IN_PLACE or name not in _VIEWS | _COPIES):
        raise NoCounterpartError(f"a traced array has no .{name} that is known to be the same")


def may_be_view(name: str) -> bool:
    return name in _VIEWS


def _in_jax(module: str, name: str) -> Callable[..., Any] | None:
    return getattr(importlib.import_module(f"jax.{module}"), name, None)
