"""Arrays, keys and counts as users have them, and the precision that a call works in."""

import math
import mmap
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias, TypeGuard, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.internals import is_eager
from jaxlm.extras import warn
from jaxlm.inputs import units
from jaxlm.numerics import Array, HostArray, on_host
from jaxlm.pytrees import T, map_leaves
from jaxlm.tracing.settings import relaxed

Shape: TypeAlias = tuple[int, ...]

# An array of up to this many entries is copied to the host faster than a cast of it compiles.
_LARGEST_HOST_COPY = 1 << 16
# float32 is too coarse for an array if its rounding error exceeds this share of the array's range.
_COARSEST_ROUNDING = 1e-4
_AS_NUMBERS = "Give the time since some start as numbers: (t - start) / np.timedelta64(1, 's')."


class _Sliceable(Protocol):
    """A memory map, an HDF5 data set or a Zarr array."""

    @property
    def shape(self) -> Shape: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, index: tuple[int | slice, ...], /) -> object: ...


@dataclass(frozen=True, eq=False)
class Stored:
    """An array on disk, which is read only when a range of it is asked for.

    It is `source`, as if that were converted to `dtype` and reshaped in C order. If there
    is a `change`, each range passes through it, with the same range of the `other` array.
    """

    source: _Sliceable
    shape: Shape
    dtype: np.dtype
    change: Callable[[HostArray, HostArray], object] | None = None
    other: "Stored | None" = None
    # The range that was read last, since one array may be asked for it more than once.
    _latest: dict[tuple[int, int, np.dtype], HostArray] = field(default_factory=dict)

    @staticmethod
    def is_on_disk(value: Any) -> TypeGuard[_Sliceable]:
        """Whether `value` is an array of numbers on disk."""
        # h5py and Zarr say how an array is chunked. So does xarray, whose arrays are read whole.
        is_chunked = hasattr(value, "chunks") and not hasattr(value, "coords")
        is_lazy = isinstance(value, np.memmap) or is_chunked
        return is_lazy and np.dtype(value.dtype).kind in "biufc" and math.prod(value.shape) > 1

    @classmethod
    def of(cls, source: _Sliceable) -> "Stored":
        return cls(source, tuple(source.shape), np.dtype(source.dtype).newbyteorder("="))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def astype(self, dtype: DTypeLike) -> "Stored":
        return replace(self, dtype=np.dtype(dtype))

    def reshape(self, shape: Shape) -> "Stored":
        return replace(self, shape=shape)

    def changed_by(
        self, change: Callable[[HostArray, HostArray], object], other: "Array | Stored"
    ) -> "Stored":
        """`change(self, other)`, to be computed a range at a time."""
        if not isinstance(other, Stored):
            other = Stored.of(np.broadcast_to(other, self.shape))
        return replace(self, change=change, other=other)

    def __getitem__(self, rows: slice) -> HostArray:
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
        return np.asarray(self.change(entries, self.other.reshape(self.shape)[rows]))


def _read(source: _Sliceable, index: tuple[int, ...], first: int, into: HostArray) -> None:
    """Fill `into` from entry `first` of the flattened `source[index]`, in the fewest reads."""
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


def _release(source: object) -> None:
    """Unmap the pages that were read, which would count as ours until memory ran short."""
    # The changes to a copy-on-write map live in those pages alone.
    if not isinstance(source, np.memmap) or source.mode == "c":
        return
    while isinstance(source, np.ndarray):
        source = source.base
    if isinstance(source, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        source.madvise(mmap.MADV_DONTNEED)


def is_concrete(*values: object) -> bool:
    """Whether the numbers are at hand: not traced, on disk, or on another machine."""
    return not any(
        isinstance(leaf, jax.core.Tracer | Stored)
        or (isinstance(leaf, jax.Array) and not leaf.is_fully_addressable)
        for leaf in jax.tree.leaves(values)
    )


def to_check(array: Array | Stored) -> Array:
    """A concrete array in NumPy, where a check needs no compiling, unless that is a long copy."""
    if isinstance(array, jax.Array):
        platform = array.addressable_shards[0].device.platform
        if array.size > _LARGEST_HOST_COPY and platform not in current_schedule().lane_platforms:
            return array
    return np.asarray(array)


def is_number_list(value: Any) -> bool:
    """Whether this is a plain list or tuple of numbers, or of equally long such lists."""
    if type(value) not in (list, tuple) or not value:
        return False
    if is_number_list(value[0]):
        return all(is_number_list(row) and np.shape(row) == np.shape(value[0]) for row in value)
    return all(map(_is_plain_number, value))


def _is_plain_number(value: object) -> bool:
    # `jit` turns a Python number into a weakly typed tracer.
    traced = isinstance(value, jax.core.Tracer) and value.ndim == 0 and value.weak_type
    return traced or value is np.ma.masked or isinstance(value, numbers.Number | np.bool_)


def is_array_like(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, type)


def columns_of(value: Any) -> dict[object, object] | None:
    """The columns by name, if this is a DataFrame, an astropy table or a structured array."""
    if hasattr(type(value), "columns") and hasattr(type(value), "to_numpy"):
        return {name: value[name] for name in value.columns}
    names = getattr(getattr(value, "dtype", None), "names", None) if is_array_like(value) else None
    return None if names is None else {name: value[name] for name in names}


def as_array(value: object, name: str, masked: float = np.nan) -> Array:
    """A NumPy or JAX array of numbers, without any unit. Masked entries get the value `masked`."""
    if isinstance(value, jax.Array):
        return value
    if type(value) is not np.ndarray or value.dtype.kind in "mO":
        value = _without_masks_and_units(value, name, masked)
    try:
        if hasattr(value, "to_numpy") and np.asarray(value).dtype == object:
            value = value.to_numpy(dtype=float, na_value=np.nan)
        array: Array = (np if is_concrete(value) else jnp).asarray(value)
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


def _without_masks_and_units(value: Any, name: str, masked: float) -> object:
    """Apply masks and convert units at any depth, since NumPy would drop them in silence."""
    is_boxed = type(value) is np.ndarray and value.dtype == object and value.ndim > 0
    if is_boxed or (isinstance(value, Sequence) and not isinstance(value, str | bytes | range)):
        entries = list(value)
        if all(issubclass(kind, numbers.Number) for kind in set(map(type, entries))):
            return value
        if units.is_duration(first := units.unit_of(entries)):
            units.warn_of_duration(name, first)
            entries = [units.without_unit(entry, name, first) for entry in entries]
        converted = (
            units.without_unit(entry, name, units.unit_of(units.first_of_same_kind(entry, entries)))
            for entry in entries
        )
        return [_without_masks_and_units(entry, name, masked) for entry in converted]
    units.warn_of_duration(name, units.unit_of(value))
    value = units.without_unit(value, name)
    if hasattr(type(value), "filled") and hasattr(value, "mask") and value.dtype.kind in "biufcO":
        return value.astype(np.result_type(value.dtype, real_dtype([value]))).filled(masked)
    return value


def needs_float64(array: object) -> bool:
    """Whether float32 would lose the differences between these numbers, as between timestamps."""
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu" or array.size < 2:
        return False
    low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
    rounding = max(-low, high) * float(np.finfo(np.float32).eps)
    # In an array that is float32 already, equal entries may be the result of rounding.
    return (high > low or array.dtype == np.float32) and (
        high - low
    ) * _COARSEST_ROUNDING < rounding


def warn_of_rounding(name: str) -> None:
    warn(
        f"{name} needs float64, but this solve runs in float32. Give all inputs as NumPy float64 "
        "arrays, enable x64 in JAX, or rescale: timestamps, for one, can start from zero."
    )


def broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def real_dtype(arrays: Iterable[Array | Stored]) -> np.dtype:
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
    device: object = None

    @classmethod
    def of(cls, deciding: Sequence[Array | Stored], inputs: object) -> "Precision":
        """`deciding` are the arrays that set the dtype, and `inputs` all that the user gave."""
        given, dtype = [a for a in jax.tree.leaves(inputs) if not on_host(a)], real_dtype(deciding)
        if is_eager() and not given:
            return cls(dtype, to_numpy=True)
        placed = [array.device for array in given if _is_on_one_device(array) and array.committed]
        return cls(jax.dtypes.canonicalize_dtype(dtype), False, placed[0] if placed else None)

    @property
    def complex_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.complex64)

    @contextmanager
    def scope(self) -> Iterator[None]:
        with jax.enable_x64(True) if self.dtype == np.float64 else nullcontext(), relaxed():
            yield

    @overload
    def cast(self, array: Array) -> Array: ...
    @overload
    def cast(self, array: Stored) -> Stored: ...
    def cast(self, array: Array | Stored) -> Array | Stored:
        """The array in the working precision. Complex numbers stay complex."""
        is_complex = jnp.issubdtype(array.dtype, jnp.complexfloating)
        dtype = self.complex_dtype if is_complex else self.dtype
        # Each eager `jax.numpy` call would compile for its shapes.
        is_small = _is_on_one_device(array) and array.size <= _LARGEST_HOST_COPY
        if is_small and self.device is None and is_eager():
            array = np.asarray(array)
        if isinstance(array, jax.Array):
            return jax.lax.convert_element_type(array, dtype)
        if isinstance(array, Stored):
            return array.astype(dtype)
        with np.errstate(over="ignore"):
            # A view of its own, of which JAX can remember no earlier conversion.
            return array.astype(dtype, copy=False).view()

    def deliver(self, results: T, batch_shape: Shape | None = None) -> T:
        """Results as NumPy or JAX arrays, like the inputs, with their batch axes restored."""

        def convert(leaf: object) -> object:
            if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
                return leaf
            if batch_shape is not None:
                leaf = leaf.reshape(batch_shape + leaf.shape[1:])
            if self.to_numpy:
                return leaf if isinstance(leaf, np.ndarray) else np.array(leaf)
            return jax.device_put(leaf, self.device) if on_host(leaf) else leaf

        return map_leaves(convert, results)

    def in_numpy(self) -> "Precision":
        return replace(self, to_numpy=True)

    def to_jax_if_expected(self, result: T) -> T:
        """Convert a result that was put together in NumPy, if the caller expects JAX arrays."""
        return result if self.to_numpy else self.deliver(result)


def _is_on_one_device(array: object) -> TypeGuard[jax.Array]:
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer):
        return False
    return len(array.devices()) == 1


def as_prng_key(key: Any) -> jax.Array:
    """A typed JAX key, from a typed key, a raw uint32 key or an integer seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and not shape:
        return key
    if dtype == np.uint32 and np.ndim(key) == 1:
        return cast(jax.Array, jax.random.wrap_key_data(key))
    is_traced_seed = shape == () and not is_concrete(key) and np.issubdtype(key.dtype, np.integer)
    if is_traced_seed or isinstance(key, numbers.Integral):
        return jax.random.key(key)
    raise TypeError(f"key is {key!r}. Use one key, such as jax.random.key(0), or an integer seed.")


def checked_count(count: object, name: str, least: int) -> int:
    if not isinstance(count, numbers.Integral) or int(count) < least:
        raise ValueError(f"{name} is {count!r}. Use a Python integer of at least {least}.")
    return int(count)
