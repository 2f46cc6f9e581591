"""An array on disk, which is read only when a range of it is asked for."""

import math
import mmap
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Stored:
    """`source`, as if it were converted to `dtype` and reshaped in C order."""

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
