"""Constant folding that follows the zeros of unit tangents.

A column of a Jacobian is a tangent pushed from one parameter, with zeros for all the others. A
compiler has to keep the products with those zeros, in case the other factor is not finite.
Dropping them saves most of the work, and gives the derivative's true value.
"""

from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxlm.batch.axes import is_per_fit

# Each of these maps zeros to zeros.
_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type neg reduce_sum reshape rev slice
    squeeze stack sub transpose
    """.split()
)
_SMALL = 64


def _known(value: Any) -> np.ndarray | None:
    if is_per_fit(value) or isinstance(value, jax.Array | jax.core.Tracer) or np.size(value) > _SMALL:
        return _zeros_only(value)
    return np.asarray(value)


def _zeros_only(value: Any) -> np.ndarray | None:
    """Large constants count only if `fold` made them: broadcast from one number."""
    return value if isinstance(value, np.ndarray) and not any(value.strides) else None


def _is_zero(value: np.ndarray | None) -> bool:
    return value is not None and not (value.any() if any(value.strides) else value.flat[:1].any())


def fold(equation: core.JaxprEqn, values: list[Any]) -> list[Any] | None:
    """The equation's results, if they follow from its constant operands alone."""
    name, params = equation.primitive.name, equation.params
    known = [_known(value) for value in values]
    zero = [_is_zero(value) for value in known]
    if len(equation.outvars) == 1 and any(zero):
        result = equation.outvars[0].aval
        if (
            name in ("mul", "dot_general")
            or (name == "div" and zero[0])
            or (name == "select_n" and all(zero[1:]))
            or (name in _LINEAR and all(zero))
        ):
            return [np.broadcast_to(np.zeros((), result.dtype), result.shape)]
        if name in ("add", "add_any") or (name == "sub" and zero[1]):
            other = 0 if zero[1] else 1
            if equation.invars[other].aval.shape == result.shape:
                return [values[other]]
    if len(known) != 1 or (only := known[0]) is None:
        return None
    if name == "slice":
        strides = params["strides"] or (1,) * only.ndim
        return [only[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [only.reshape(equation.outvars[0].aval.shape)]
    if name == "unstack":
        return [np.asarray(row) for row in np.moveaxis(only, params["axis"], 0)]
    return None
