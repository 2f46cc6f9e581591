"""Arrays, keys and counts as users have them, and the precision that a call works in."""

import math
import mmap
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import is_eager
from jaxlm.extras import warn
from jaxlm.inputs import units
from jaxlm.numerics import Array, HostArray, on_host
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.settings import relaxed

# So many entries are copied to the host in less time than an operation on them compiles.
_SMALL = 1 << 16
# An array may lose this share of its range to rounding before float32 is too coarse for it.
_COARSEST = 1e-4
_AS_NUMBERS = "Give the time since some start as numbers: (t - start) / np.timedelta64(1, 's')."


@dataclass(frozen=True, eq=False)
class Stored:
    """An array on disk, which is read only when a range of it is asked for.

    It is `source`, as if that were converted to `dtype` and reshaped in C order. If there
    is a `change`, each range passes through it, with the same range of the `other` array.
    """

    source: Any
    shape: tuple[int, ...]
    dtype: np.dtype
    change: Callable[[Array, Array], Array] | None = None
    other: "Stored | None" = None
    # The range that was read last, since one array may be asked for it more than once.
    _latest: dict[tuple[int, int, np.dtype], HostArray] = field(default_factory=dict)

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

    def changed_by(
        self, change: Callable[[Array, Array], Array], other: "Array | Stored"
    ) -> "Stored":
        """`change(self, other)`, to be computed a range at a time."""
        if not isinstance(other, Stored):
            other = Stored.of(np.broadcast_to(other, self.shape))
        return replace(self, change=change, other=other)

    def __getitem__(self, rows: slice) -> Array:
        inner, count = math.prod(self.shape[1:]), rows.stop - rows.start
        key = rows.start * inner, count * inner, self.dtype
        if key not in self._latest:
            self._latest.clear()
            entries = np.empty(count * inner, self.dtype)
            with np.errstate(over="ignore"):
                _read(self.source, (), rows.start * inner, entries)
            _release(self.source)
            self._latest[key] = entries
        entries = self._latest[key].reshape(count, *self.shape[1:])
        if self.change is None or self.other is None:
            return entries
        return self.change(entries, self.other.reshape(self.shape)[rows])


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
    return traced or value is np.ma.masked or isinstance(value, numbers.Number | np.bool_)


def is_array_like(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


def column_names(value: Any) -> list[Any] | None:
    """Those of a DataFrame, an astropy table or a structured array."""
    if hasattr(type(value), "columns") and hasattr(type(value), "to_numpy"):
        return list(value.columns)
    names = getattr(getattr(value, "dtype", None), "names", None) if is_array_like(value) else None
    return names and list(names)


def as_array(value: Any, name: str, masked: float = np.nan) -> Any:
    """A NumPy or JAX array of numbers, without any unit. A `masked` entry gets that value."""
    if isinstance(value, jax.Array | Stored):
        return value
    if type(value) is not np.ndarray or value.dtype.kind in "mO":
        value = _unwrapped(value, name, masked)
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            return value.to_numpy(dtype=float, na_value=np.nan)
        array = (np if is_concrete(value) else jnp).asarray(value)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        if any(word in str(error).lower() for word in ("time", "date", "natt")):
            raise TypeError(f"{name} holds dates or timedelta objects. {_AS_NUMBERS}") from error
        if "string" in str(error) and "sequence" not in str(error):
            raise ValueError(f"{name} holds text. Convert it to numbers.") from error
        if not (isinstance(value, Sequence) or is_array_like(value)):
            raise ValueError(
                f"{name} is a {type(value).__name__}, which is no array. Give its numbers."
            ) from error
        raise ValueError(
            f"{name} is not a rectangular array of numbers. Pad ragged data with NaN."
        ) from error
    if array.dtype.kind == "m":
        return as_array(array, name, masked)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        remedy = _AS_NUMBERS if array.dtype.kind == "M" else "Convert it to numbers."
        raise TypeError(f"{name} has dtype {array.dtype}. {remedy}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _unwrapped(value: Any, name: str, masked: float) -> Any:
    """Without the masks and units that NumPy would drop in silence, however deep they lie."""
    is_boxed = type(value) is np.ndarray and value.dtype == object and value.ndim > 0
    if is_boxed or (isinstance(value, Sequence) and not isinstance(value, str | bytes | range)):
        entries = list(value)
        if all(issubclass(kind, numbers.Number) for kind in set(map(type, entries))):
            return value
        if units.is_duration(first := units.unit_of(entries)):
            units.warn_of_duration(name, first)
            entries = units.bare(entries, name, first)
        in_one_unit = (
            units.bare(a, name, units.unit_of(units.first_like(a, entries))) for a in entries
        )
        return [_unwrapped(entry, name, masked) for entry in in_one_unit]
    units.warn_of_duration(name, units.unit_of(value))
    value = units.bare(value, name)
    if hasattr(type(value), "filled") and hasattr(value, "mask") and value.dtype.kind in "biufcO":
        return value.astype(np.result_type(value.dtype, real_dtype([value]))).filled(masked)
    return value


def is_blurred(array: Any) -> bool:
    """Whether float32 would lose the differences between these numbers, as it does timestamps'."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu" or array.size < 2:
        return False
    low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
    rounding = max(-low, high) * float(np.finfo(np.float32).eps)
    # What is float32 already may have lost them altogether.
    return (high > low or array.dtype == np.float32) and (high - low) * _COARSEST < rounding


def warn_of_rounding(name: str) -> None:
    warn(
        f"{name} needs float64, but this solve runs in float32. Give all inputs as NumPy float64 "
        "arrays, enable x64 in JAX, or rescale: timestamps, for one, can start from zero."
    )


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

    @contextmanager
    def scope(self) -> Iterator[None]:
        with jax.enable_x64(True) if self.dtype == np.float64 else nullcontext(), relaxed():
            yield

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
