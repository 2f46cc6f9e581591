"""Running a function of one fit with its small arrays taken apart into scalars.

Under `vmap`, each scalar is then a vector over the fits, and all have one shape. A GPU's compiler
joins such work into a few kernels that keep it in registers. It would not join the slices and sums
of small arrays, whose entries depend on entries at other places.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen.internals import bind, trace_afresh
from jaxlm.codegen.sums import ends_in_sums
from jaxlm.numerics import Array, HostArray
from jaxlm.pytrees import T, map_leaves, pytree, static, tree_like
from jaxlm.tracing import derivatives, program
from jaxlm.tracing.program import ELEMENTWISE, REDUCERS, Interpreter

# The normal equations of eight parameters. Larger ones would not fit in registers.
_MOST_ENTRIES = 72
# The numbers of a pose.
_MOST_STACKED = 7

# An array of objects, each of which is a traced or a constant scalar.
Table: TypeAlias = HostArray


@pytree
class Scalars:
    """A small array, as its entries."""

    entries: tuple[Array, ...]
    shape: tuple[int, ...] = static()


def _is_scalars(node: object) -> bool:
    return isinstance(node, Scalars)


def to_scalars(tree: T) -> T:
    """The tree with `Scalars` in place of its small arrays."""
    return map_leaves(_packed, tree)


def from_scalars(tree: T) -> T:
    joined: T = jax.tree.map(lambda node: _array(_unpacked(node)), tree, is_leaf=_is_scalars)
    return joined


def in_scalars(function: Callable[..., T], *arguments: object) -> T:
    """`to_scalars(function(*from_scalars(arguments)))`, with no small array in between."""
    leaves, tree = jax.tree.flatten(arguments, is_leaf=_is_scalars)
    examples = [
        jax.ShapeDtypeStruct(a.shape, a.entries[0].dtype) if _is_scalars(a) else a for a in leaves
    ]
    closed, result = trace_afresh(lambda row: function(*tree.unflatten(row)), examples)
    flat, constants = program.flatten(closed, keep=ends_in_sums)
    values = flat.run([*constants, *map(_unpacked, leaves)], _interpret)
    return tree_like(result, list(map(_packed, values)))


def _is_table(value: Array) -> TypeGuard[Table]:
    return isinstance(value, np.ndarray) and value.dtype == object


def _of_entries(entries: Sequence[object], shape: Sequence[int]) -> Table:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _table(value: Array) -> Table:
    if _is_table(value):
        return value
    if not isinstance(value, jax.Array):
        value = np.asarray(value)
    return _of_entries(list(value.ravel()) if value.ndim else [value[()]], value.shape)


def _array(value: Array) -> Array:
    if not _is_table(value):
        return value
    if not any(isinstance(entry, jax.Array) for entry in value.flat):
        return np.array(list(value.flat)).reshape(value.shape)
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value.item()


def _packed(value: Array) -> Scalars | Array:
    if not 0 < np.size(value) <= _MOST_ENTRIES:
        return _array(value)
    return Scalars(tuple(_table(value).flat), np.shape(value))


def _unpacked(node: Scalars | Array) -> Array:
    return _of_entries(node.entries, node.shape) if isinstance(node, Scalars) else node


def _interpret(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
    if program.is_call(equation):
        run = core.jaxpr_as_fun(equation.params["jaxpr"])
        return list(derivatives.without_zero_terms(run, *map(_array, values), interpret=_fusible))
    name = equation.primitive.name
    if name in _RULES and all(0 < size <= _MOST_ENTRIES for size in program.sizes_in(equation)):
        return list(_RULES[name](equation, list(map(_table, values))))
    return bind(equation, list(map(_array, values)))


def _fusible(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
    """Write a short stack, which would be a kernel of its own, as a choice among its parts."""
    if equation.primitive.name != "stack" or not 1 < len(values) <= _MOST_STACKED:
        return bind(equation, values)
    axis, shape = equation.params["axis"], equation.outvars[0].aval.shape
    parts = (jnp.broadcast_to(jnp.expand_dims(value, axis), shape) for value in values)
    return [lax.select_n(lax.broadcasted_iota(np.int32, shape, axis), *parts)]


def _entry_by_entry(equation: core.JaxprEqn, tables: list[Table]) -> list[Table]:
    shape = equation.outvars[0].aval.shape
    # By the ids of the operands, so that the entries of a broadcast are computed once.
    done: dict[tuple[int, ...], Array] = {}

    def entry(*operands: Array) -> Array:
        if equation.primitive.name == "select_n" and not isinstance(operands[0], jax.Array):
            return operands[1 + int(operands[0])]
        key = tuple(map(id, operands))
        if key not in done:
            (done[key],) = bind(equation, operands)
        return done[key]

    spread = (np.broadcast_to(table, shape).flat for table in tables)
    return [_of_entries(list(map(entry, *spread)), shape)]


def _reduced(equation: core.JaxprEqn, tables: list[Table]) -> list[Table]:
    axes, result = equation.params["axes"], equation.outvars[0].aval
    terms = np.moveaxis(tables[0], axes, range(len(axes))).reshape(-1, result.size)
    totals = [reduce(REDUCERS[equation.primitive.name], column) for column in terms.T]
    return [_of_entries(totals, result.shape)]


_REARRANGEMENTS = "broadcast_in_dim concatenate reshape slice squeeze stack transpose".split()
_RULES: dict[str, Interpreter[Table]] = {
    **dict.fromkeys(ELEMENTWISE, _entry_by_entry),
    **dict.fromkeys(REDUCERS, _reduced),
    **dict.fromkeys(_REARRANGEMENTS, program.rearranged),
    "optimization_barrier": lambda _, tables: tables,
}
