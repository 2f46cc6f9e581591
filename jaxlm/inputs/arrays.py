"""Arrays as users have them, and the precision and kind of array that a call works in."""

import numbers
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.inputs.stored import Stored
from jaxlm.pytrees import PyTree
from jaxlm.staging.context import is_eager


def namespace(*values: PyTree) -> Any:
    """NumPy where it will do, since each new `jax.numpy` call outside `jit` compiles."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def is_concrete(*values: PyTree) -> bool:
    """Whether the numbers are at hand: not traced, on disk, or on another machine."""
    return not any(
        isinstance(leaf, jax.core.Tracer | Stored)
        or (isinstance(leaf, jax.Array) and not leaf.is_fully_addressable)
        for leaf in jax.tree.leaves(values)
    )


def is_number_list(value: Any) -> bool:
    """Whether this is a plain list or tuple of numbers, or of equally long such lists."""
    if type(value) not in (list, tuple) or not value:
        return False
    if is_number_list(value[0]):
        return all(is_number_list(row) and np.shape(row) == np.shape(value[0]) for row in value)
    return all(map(_is_plain_number, value))


def _is_plain_number(value: Any) -> bool:
    # `jit` turns a Python number into a weakly typed tracer.
    traced = isinstance(value, jax.core.Tracer) and value.ndim == 0 and value.weak_type
    return traced or isinstance(value, numbers.Number | np.bool_)


def is_array_like(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


def as_array(value: Any, name: str) -> Any:
    """A NumPy or JAX array of numbers. Masked entries become NaN."""
    if isinstance(value, jax.Array | Stored):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.result_type(value.dtype, real_dtype([value]))), np.nan)
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            return value.to_numpy(dtype=float, na_value=np.nan)
        array = (np if is_concrete(value) else jnp).asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not a rectangular array of numbers. Pad ragged data with NaN."
        ) from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} has dtype {array.dtype}. Convert it to numbers.")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def real_dtype(arrays: Iterable[Any]) -> np.dtype:
    """float32 if no array needs more. Integers count as float64."""
    narrow = (
        jnp.issubdtype(a.dtype, jnp.inexact) and jnp.finfo(a.dtype).bits <= 32 for a in arrays
    )
    return np.dtype(np.float32 if all(narrow) else np.float64)


@dataclass(frozen=True)
class Precision:
    """The real dtype of a solve, and whether its results are NumPy arrays."""

    dtype: np.dtype
    to_numpy: bool

    @classmethod
    def of(cls, deciding: Sequence[Any], inputs: PyTree) -> "Precision":
        """`deciding` are the arrays that set the dtype, and `inputs` all that the user gave."""
        to_numpy = is_eager() and namespace(inputs) is np
        dtype = real_dtype(deciding)
        return cls(dtype if to_numpy else jax.dtypes.canonicalize_dtype(dtype), to_numpy)

    def scope(self) -> AbstractContextManager[Any]:
        return jax.enable_x64(True) if self.dtype == np.float64 else nullcontext()

    def cast(self, array: Any) -> Any:
        """To the working precision; complex numbers stay complex."""
        is_complex = jnp.issubdtype(array.dtype, jnp.complexfloating)
        dtype = np.result_type(self.dtype, np.complex64) if is_complex else self.dtype
        if isinstance(array, jax.Array):
            return jax.lax.convert_element_type(array, dtype)
        if isinstance(array, Stored):
            return array.astype(dtype)
        with np.errstate(over="ignore"):
            # A view of its own, of which JAX can remember no earlier conversion.
            return array.astype(dtype, copy=False).view()

    def deliver(self, results: PyTree, batch_shape: tuple[int, ...] | None = None) -> PyTree:
        """Results of the kind that the caller expects, with their batch axes restored."""

        def convert(leaf: Any) -> Any:
            if batch_shape is not None:
                leaf = leaf.reshape(batch_shape + leaf.shape[1:])
            if not self.to_numpy:
                return jnp.asarray(leaf)
            return leaf if isinstance(leaf, np.ndarray) else np.array(leaf)

        return jax.tree.map(convert, results)
