"""Random keys and counts of draws, as users give them."""

import numbers
from typing import Any

import jax
import numpy as np

from jaxlm.inputs.arrays import is_concrete


def key_of(key: Any) -> jax.Array:
    """A typed key, from one of either of JAX's kinds or from an integer seed."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    is_traced_seed = shape == () and not is_concrete(key) and np.issubdtype(key.dtype, np.integer)
    if is_traced_seed or isinstance(key, numbers.Integral):
        return jax.random.key(key)
    raise TypeError(f"key is {key!r}. Use one key, such as jax.random.key(0), or an integer seed.")


def checked_count(count: Any, name: str, least: int) -> int:
    if not isinstance(count, numbers.Integral) or count < least:
        raise ValueError(f"{name} is {count!r}. Use a Python integer of at least {least}.")
    return int(count)
