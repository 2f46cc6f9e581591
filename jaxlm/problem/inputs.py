"""Arrays, keys and counts as users have them, and the precision that a call works in."""

import math
import mmap
import numbers
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.numerics import on_host
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.cache import is_eager

# So many entries are copied to the host in less time than an operation on them compiles.
_SMALL = 1 << 16


@dataclass(frozen=True, eq=False)
class Stored:
    """An array on disk, which is read only when a range of it is asked for.

    It is `source`, as if that were converted to `dtype` and reshaped in C order.
    """

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    @staticmethod
    def suits(value: Any) -> bool:
        """Arrays of h5py and Zarr say how they are chunked. A labelled array is in memory."""
        is_chunked = hasattr(value, "chunks") and not hasattr(value, "dims")
        is_lazy = isinstance(value, np.memmap) or is_chunked
        return is_lazy and np.dtype(value.dtype).kind in "biufc" and math.prod(value.shape) > 1

    @classmethod
    def of(cls, source: Any) -> "Stored":
        return cls(source, tuple(source.shape), np.dtype(source.dtype).newbyteorder("="))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def astype(self, dtype: Any) -> "Stored":
        return replace(self, dtype=np.dtype(dtype))

    def reshape(self, shape: tuple[int, ...]) -> "Stored":
        return replace(self, shape=shape)

    def __getitem__(self, rows: slice) -> np.ndarray:
        entries = np.empty((rows.stop - rows.start, *self.shape[1:]), self.dtype)
        with np.errstate(over="ignore"):
            _read(self.source, (), rows.start * math.prod(self.shape[1:]), entries.reshape(-1))
        _release(self.source)
        return entries


def _read(source: Any, index: tuple[int, ...], first: int, into: np.ndarray) -> None:
    """Fill `into` from the flattened `source[index]`, in reads that are as large as they can be."""
    inner = math.prod(source.shape[len(index) + 1 :])
    while len(into):
        row, offset = divmod(first, inner)
        rows = 0 if offset else len(into) // inner
        count = rows * inner or min(inner - offset, len(into))
        if rows:
            into[:count] = np.asarray(source[(*index, slice(row, row + rows))]).ravel()
        else:
            _read(source, (*index, row), offset, into[:count])
        first, into = first + count, into[count:]


def _release(source: Any) -> None:
    """Unmap the pages that were read, which would count as ours until memory ran short."""
    # The changes to a copy-on-write map live in those pages alone.
    if not isinstance(source, np.memmap) or source.mode == "c":
        return
    while isinstance(source, np.ndarray):
        source = source.base
    if isinstance(source, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        source.madvise(mmap.MADV_DONTNEED)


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
    # Where JAX results go, if the user has placed the inputs.
    device: Any = None

    @classmethod
    def of(cls, deciding: Sequence[Any], inputs: PyTree) -> "Precision":
        """`deciding` are the arrays that set the dtype, and `inputs` all that the user gave."""
        given, dtype = [a for a in jax.tree.leaves(inputs) if not on_host(a)], real_dtype(deciding)
        if is_eager() and not given:
            return cls(dtype, to_numpy=True)
        placed = [array.device for array in given if _is_on_one_device(array) and array.committed]
        return cls(jax.dtypes.canonicalize_dtype(dtype), False, placed[0] if placed else None)

    def scope(self) -> AbstractContextManager[Any]:
        return jax.enable_x64(True) if self.dtype == np.float64 else nullcontext()

    def cast(self, array: Any) -> Any:
        """To the working precision; complex numbers stay complex."""
        is_complex = jnp.issubdtype(array.dtype, jnp.complexfloating)
        dtype = np.result_type(self.dtype, np.complex64) if is_complex else self.dtype
        # Each eager `jax.numpy` call would compile for its shapes.
        if _is_on_one_device(array) and array.size <= _SMALL and self.device is None and is_eager():
            array = np.asarray(array)
        if isinstance(array, jax.Array):
            return jax.lax.convert_element_type(array, dtype)
        if isinstance(array, Stored):
            return array.astype(dtype)
        with np.errstate(over="ignore"):
            # A view of its own, of which JAX can remember no earlier conversion.
            return array.astype(dtype, copy=False).view()

    def deliver(self, results: T, batch_shape: tuple[int, ...] | None = None) -> T:
        """Results of the kind that the caller expects, with their batch axes restored."""

        def convert(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
                return leaf
            if batch_shape is not None:
                leaf = leaf.reshape(batch_shape + leaf.shape[1:])
            if self.to_numpy:
                return leaf if isinstance(leaf, np.ndarray) else np.array(leaf)
            return jax.device_put(leaf, self.device) if on_host(leaf) else leaf

        return cast(T, jax.tree.map(convert, results))

    def in_numpy(self) -> "Precision":
        return replace(self, to_numpy=True)

    def in_kind(self, result: T) -> T:
        """A result that may have been put together in NumPy, with JAX arrays if those are due."""
        return result if self.to_numpy else self.deliver(result)


def _is_on_one_device(array: object) -> TypeGuard[jax.Array]:
    is_at_hand = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)
    return is_at_hand and len(cast(jax.Array, array).devices()) == 1


def key_of(key: Any) -> jax.Array:
    """A typed key, from one of either of JAX's kinds or from an integer seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return cast(jax.Array, key)
    if dtype == np.uint32 and np.ndim(key) == 1:
        return cast(jax.Array, jax.random.wrap_key_data(key))
    is_traced_seed = shape == () and not is_concrete(key) and np.issubdtype(key.dtype, np.integer)
    if is_traced_seed or isinstance(key, numbers.Integral):
        return jax.random.key(key)
    raise TypeError(f"key is {key!r}. Use one key, such as jax.random.key(0), or an integer seed.")


def checked_count(count: Any, name: str, least: int) -> int:
    if not isinstance(count, numbers.Integral) or count < least:
        raise ValueError(f"{name} is {count!r}. Use a Python integer of at least {least}.")
    return int(count)
