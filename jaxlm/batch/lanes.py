"""`vmap` with the batch axis innermost, so that each scalar operation fills a CPU's vector lanes.

`jax.vmap` moves the batch axis to the front as soon as two operands disagree about it. This
interpreter keeps it last after every instruction, and hands to `vmap` the instructions for which it
has no rule. It also follows the zeros of constant tangents, which a compiler may not drop.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxlm.batch import gram, zeros
from jaxlm.batch.axes import PerFit, is_per_fit, unmark
from jaxlm.batch.primitives import ELEMENTWISE
from jaxlm.linear.unrolled import groups_of, is_sum_of_products
from jaxlm.pytrees import PyTree
from jaxlm.staging.program import bind, flatten

_REDUCERS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
# Reductions over at most so many entries are written out.
_SHORT = 16


def apply(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Apply a function of one fit. Marked leaves, in and out, have the batch as their last axis."""
    leaves, tree = jax.tree.flatten(arguments, is_leaf=is_per_fit)
    examples = unmark(leaves, lambda rows: jax.ShapeDtypeStruct(rows.shape[:-1], rows.dtype))
    closed, result = jax.make_jaxpr(lambda *row: function(*tree.unflatten(row)), return_shape=True)(
        *examples
    )
    program, constants = flatten(closed, keep=is_sum_of_products)
    return jax.tree.structure(result).unflatten(program.run([*constants, *leaves], _interpret))


def spread(value: Any, shape: Sequence[int], lanes: int) -> Array:
    """A marked or shared value, broadcast to `shape` and across the lanes."""
    if is_per_fit(value):
        axes = (*range(value.rows.ndim - 1), len(shape))
        return lax.broadcast_in_dim(value.rows, (*shape, lanes), axes)
    return lax.broadcast_in_dim(value, (*shape, lanes), tuple(range(np.ndim(value))))


def _interpret(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call":
        program, constants = flatten(params["call_jaxpr"])
        return program.run([*constants, *values], _interpret)
    folded = zeros.fold(equation, values)
    if folded is not None:
        return folded
    marked = [value.rows for value in values if is_per_fit(value)]
    if not marked:
        return bind(equation, values)
    lanes, shape = marked[0].shape[-1], equation.outvars[0].aval.shape

    if name in ELEMENTWISE:
        results = bind(equation, [spread(value, shape, lanes) for value in values])
    elif name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape))
        results = [lax.broadcast_in_dim(marked[0], (*shape, lanes), axes)]
    elif name == "reshape" and params["dimensions"] is None:
        results = [marked[0].reshape(*shape, lanes)]
    elif name in ("concatenate", "stack"):
        results = bind(equation, _spread_all(equation, values, lanes))
    elif name == "jit":
        results = gram.sum_products(_spread_all(equation, values, lanes), groups_of(params["name"]))
    elif name in _REDUCERS and 0 < (count := _reduced_count(equation)) <= _SHORT:
        axes = tuple(params["axes"])
        rows = jnp.moveaxis(marked[0], axes, range(len(axes))).reshape(count, *shape, lanes)
        results = [reduce(_REDUCERS[name], [lax.index_in_dim(rows, i, 0, False) for i in range(count)])]
    else:
        axes = [-1 if is_per_fit(value) else None for value in values]
        results = jax.vmap(lambda *row: bind(equation, list(row)), axes, -1)(*unmark(values))
    return [PerFit(result) for result in results]


def _spread_all(equation: core.JaxprEqn, values: list[Any], lanes: int) -> list[Array]:
    return [spread(v, atom.aval.shape, lanes) for v, atom in zip(values, equation.invars, strict=True)]


def _reduced_count(equation: core.JaxprEqn) -> int:
    return math.prod(equation.invars[0].aval.shape[axis] for axis in equation.params["axes"])
