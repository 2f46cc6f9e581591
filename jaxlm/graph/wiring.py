"""The variables that a group of factors joins, as the user names them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlm.inputs.arrays import as_array, is_concrete

# The name of values that are one array, and not a dict.
UNNAMED = None


@dataclass(frozen=True)
class Wiring:
    """A name and a row of `indices` for each argument. It compares by content."""

    names: tuple[Any, ...]
    digest: bytes
    indices: np.ndarray = field(compare=False)

    @classmethod
    def of(cls, variables: Any) -> "Wiring":
        if isinstance(variables, Wiring):
            return variables
        tables = [(name, _columns(given)) for name, given in _named(variables)]
        names = tuple(name for name, table in tables for _ in table)
        counts = {len(column) for _, table in tables for column in table if column.ndim}
        if not names or len(counts) > 1:
            raise ValueError(
                f"variables has index arrays of lengths {sorted(counts)}. Give at least one, each "
                "with an entry for every factor."
            )
        columns = np.broadcast_arrays(*(np.atleast_1d(c) for _, table in tables for c in table))
        indices = np.stack(columns).astype(np.int32)
        indices.flags.writeable = False
        return cls(names, hashlib.sha256(indices.tobytes()).digest(), indices)

    @property
    def count(self) -> int:
        return self.indices.shape[1]


def _named(variables: Any) -> list[tuple[Any, Any]]:
    if isinstance(variables, Mapping):
        return list(variables.items())
    if isinstance(variables, list | tuple) and variables and all(map(_is_named, variables)):
        return list(variables)
    return [(UNNAMED, variables)]


def _is_named(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)


def _columns(given: Any) -> list[np.ndarray]:
    if not is_concrete(given):
        raise TypeError(
            "variables holds traced indices, but the structure must be known beforehand. Make "
            "them with NumPy, outside jit."
        )
    table = np.asarray(as_array(given, "variables"))
    if table.size and table.dtype.kind not in "iu":
        raise TypeError(f"variables has dtype {table.dtype}. Give integer indices.")
    if table.ndim > 2:
        raise ValueError(f"variables has shape {table.shape}. Give one row for each factor.")
    if table.size and not 0 <= table.min() <= table.max() < 2**31:
        raise ValueError(
            f"variables has indices from {table.min()} to {table.max()}. Give positions in the "
            "values, counted from 0."
        )
    return list(table.T) if table.ndim == 2 else [table]
