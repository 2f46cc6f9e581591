"""Checks of what C would take on trust: pointers and the sizes behind them."""

import numbers
from typing import Any

import numpy as np

from jaxlm.compat.contexthub.params import as_float32


class NullArgumentError(AssertionError, ValueError):
    """Where the firmware would fail an assertion."""


def require(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is None:
            raise NullArgumentError(f"{name} is None. Only f_data may be.")


def check_dimensions(state_dim: Any, meas_dim: Any) -> None:
    for name, value, least in ("state_dim", state_dim, 1), ("meas_dim", meas_dim, 0):
        if not isinstance(value, numbers.Integral) or int(value) < least:
            raise ValueError(f"{name} is {value!r}. Use an integer of at least {least}.")


def leading(value: Any, size: int, name: str) -> np.ndarray:
    array = np.asarray(as_float32(value, name))
    if array.ndim != 1 or len(array) < size:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a vector of {size} or more numbers."
        )
    return array[:size]


def check_output(state: Any, size: int) -> None:
    view = np.asarray(state)
    is_writable = isinstance(state, list) or (
        hasattr(state, "__setitem__") and view.flags.writeable and view.dtype.kind == "f"
    )
    if not is_writable or view.ndim != 1 or len(view) < size:
        raise ValueError(
            f"state receives the answer, so it must be a writable vector of {size} or more "
            f"floats. Give np.zeros({size}, np.float32)."
        )
