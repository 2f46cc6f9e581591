"""Integer arithmetic that cannot wrap around, where its result is used as a float.

A model that indexes with its data must get them as integers. Each integer that it computes gets a
twin in floating point, which takes over at the conversion. Twins that nothing uses are dead code.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxlm.pytrees import PyTree
from jaxlm.tracing.program import REARRANGING, bind
from jaxlm.tracing.traced import Traced

_ARITHMETIC = frozenset("abs add cumsum integer_pow max min mul neg reduce_sum square sub".split())
# These take indices too, which stay as they are: by name, the operands that are values.
_CHOOSING = {"dynamic_slice": slice(1), "gather": slice(1), "select_n": slice(1, None)}


def without_overflow(function: Traced, *arguments: PyTree) -> PyTree:
    # By id. The integers are held, so that their ids stay theirs.
    twins: dict[int, tuple[Any, jax.Array]] = {}

    def twin_of(value: Any) -> jax.Array:
        return twins[id(value)][1] if id(value) in twins else jnp.asarray(value).astype(float)

    def interpret(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
        name, results = equation.primitive.name, bind(equation, values)
        is_integer = all(jnp.issubdtype(var.aval.dtype, jnp.integer) for var in equation.outvars)
        if name == "convert_element_type" and id(values[0]) in twins:
            if jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
                return bind(equation, [twin_of(values[0])])
            if is_integer:
                twins[id(results[0])] = results[0], twin_of(values[0])
        elif is_integer and values and (name in _ARITHMETIC | REARRANGING or name in _CHOOSING):
            floats, own = list(values), _CHOOSING.get(name, slice(None))
            floats[own] = map(twin_of, values[own])
            for result, twin in zip(results, bind(equation, floats), strict=True):
                twins[id(result)] = result, twin
        return results

    return function(*arguments, interpret=interpret)
