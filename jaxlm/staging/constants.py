"""Today's values, at today's precision, for the NumPy arrays that a function closed over.

JAX remembers its conversion of a NumPy array for as long as anything holds the result, whether or
not the array or the x64 setting has changed since. A `jit` of the user's that once saw a float64
array with x64 off would so hand every later trace its old float32 copy. For the same reason, jaxlm
must not hold such a conversion itself.
"""

import gc
import weakref
from typing import Any

import jax
import numpy as np

# From the id of a conversion that someone else holds, to the array that it was made from.
_sources: dict[int, weakref.ref[np.ndarray] | None] = {}


def refresh(constants: list[Any]) -> None:
    """Replace JAX's conversions by current copies, in a list that alone refers to them."""
    for i in [i for i, value in enumerate(constants) if isinstance(value, np.ndarray)]:
        conversion = weakref.ref(constants[i])
        constants[i] = np.array(constants[i])
        # One that outlives the list is older than this trace.
        source = _source_of(conversion())
        if source is not None:
            constants[i] = source.astype(jax.dtypes.canonicalize_dtype(source.dtype))


def _source_of(conversion: np.ndarray | None) -> np.ndarray | None:
    if conversion is None:
        return None
    key = id(conversion)
    if key not in _sources:
        # JAX's memory refers to each source weakly, which is the only trail back to it.
        references = (r for r in gc.get_objects() if type(r) is weakref.ref)
        _sources[key] = next((r for r in references if _converts_to(r(), conversion)), None)
        weakref.finalize(conversion, _sources.pop, key, None)
    reference = _sources[key]
    return None if reference is None else reference()


def _converts_to(array: Any, conversion: np.ndarray) -> bool:
    if type(array) is not np.ndarray or array.shape != conversion.shape:
        return False
    return any(value is conversion for value in jax.make_jaxpr(lambda: array)().consts)
