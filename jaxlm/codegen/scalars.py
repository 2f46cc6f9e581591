"""A function of one fit, with its small arrays taken apart into scalars.

Under `vmap`, each scalar is then a vector over the fits, and all have one shape. A GPU's compiler
joins such work into a few kernels that keep it in registers. It would not join the slices and sums
of small arrays, whose entries depend on entries at other places.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from numpy.typing import NDArray

from jaxlm.codegen.sums import OVER_ROWS
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree, T, pytree, static
from jaxlm.tracing import derivatives
from jaxlm.tracing.program import ELEMENTWISE, REDUCERS, bind, flatten, trace_afresh

# The normal equations of eight parameters. Larger ones would not fit in registers.
_MOST_ENTRIES = 72
_REARRANGEMENTS = "broadcast_in_dim concatenate reshape slice squeeze stack transpose".split()

# An array of objects, each of which is a traced or a constant scalar.
Table = NDArray[Any]


@pytree
class Scalars:
    """A small array, as its entries."""

    entries: tuple[Array, ...]
    shape: tuple[int, ...] = static()


def _is_scalars(node: object) -> bool:
    return isinstance(node, Scalars)


def apart(tree: T) -> T:
    """With `Scalars` in place of its small arrays."""
    return cast(T, jax.tree.map(lambda a: _packed(_table(a)) if _is_small(a) else a, tree))


def together(tree: T) -> T:
    """The inverse of `apart`."""
    return cast(T, jax.tree.map(lambda a: _array(_unpacked(a)), tree, is_leaf=_is_scalars))


def in_scalars(function: Callable[..., T], *arguments: PyTree) -> T:
    """`apart(function(*together(arguments)))`, with no small array in between."""
    leaves, tree = jax.tree.flatten(arguments, is_leaf=_is_scalars)
    examples = [
        jax.ShapeDtypeStruct(a.shape, a.entries[0].dtype) if _is_scalars(a) else a for a in leaves
    ]
    closed, result = trace_afresh(lambda row: function(*tree.unflatten(row)), examples)
    program, constants = flatten(closed, keep=lambda name: name == OVER_ROWS)
    values = program.run([*constants, *map(_unpacked, leaves)], _interpret)
    packed = [_packed(_table(a)) if _is_small(a) else _array(a) for a in values]
    return cast(T, jax.tree.structure(result).unflatten(packed))


def _is_small(array: Any) -> bool:
    return bool(0 < np.size(array) <= _MOST_ENTRIES)


def _is_table(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _of_entries(entries: Sequence[Any], shape: Sequence[int]) -> Table:
    table = np.empty(len(entries), object)
    for index, entry in enumerate(entries):
        table[index] = entry
    return table.reshape(shape)


def _table(value: Any) -> Table:
    if _is_table(value):
        return cast(Table, value)
    if not isinstance(value, jax.Array):
        value = np.asarray(value)
    return _of_entries(list(value.ravel()) if value.ndim else [value[()]], value.shape)


def _array(value: Any) -> Any:
    if not _is_table(value):
        return value
    if not any(isinstance(entry, jax.Array) for entry in value.flat):
        return np.array(list(value.flat)).reshape(value.shape)
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _packed(table: Table) -> Scalars:
    return Scalars(tuple(table.flat), table.shape)


def _unpacked(node: Any) -> Any:
    return _of_entries(node.entries, node.shape) if _is_scalars(node) else node


def _interpret(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        run = core.jaxpr_as_fun(equation.params["jaxpr"])
        return list(derivatives.without_zero_terms(run, *map(_array, values)))
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if all(0 < aval.size <= _MOST_ENTRIES for aval in avals) and (rule := _rule(name)):
        return rule(equation, list(map(_table, values)))
    return bind(equation, list(map(_array, values)))


def _rule(name: str) -> Callable[[core.JaxprEqn, list[Table]], list[Table]] | None:
    if name in ELEMENTWISE:
        return _entry_by_entry
    if name in REDUCERS:
        return _reduced
    if name == "optimization_barrier":
        return lambda _, tables: tables
    return _rearranged if name in _REARRANGEMENTS else None


def _entry_by_entry(equation: core.JaxprEqn, tables: list[Table]) -> list[Table]:
    shape, done = equation.outvars[0].aval.shape, dict[tuple[int, ...], Any]()

    def entry(*operands: Any) -> Any:
        if equation.primitive.name == "select_n" and not isinstance(operands[0], jax.Array):
            return operands[1 + int(operands[0])]
        key = tuple(map(id, operands))
        if key not in done:
            (done[key],) = bind(equation, list(operands))
        return done[key]

    spread = (np.broadcast_to(table, shape).flat for table in tables)
    return [_of_entries(list(map(entry, *spread)), shape)]


def _reduced(equation: core.JaxprEqn, tables: list[Table]) -> list[Table]:
    axes, result = equation.params["axes"], equation.outvars[0].aval
    terms = np.moveaxis(tables[0], axes, range(len(axes))).reshape(-1, result.size)
    totals = [reduce(REDUCERS[equation.primitive.name], column) for column in terms.T]
    return [_of_entries(totals, result.shape)]


def _broadcast(params: dict[str, Any], table: Table) -> Table:
    shape, places = params["shape"], params["broadcast_dimensions"]
    padded = table.reshape(*table.shape, *[1] * (len(shape) - table.ndim))
    return np.broadcast_to(np.moveaxis(padded, range(table.ndim), places), shape)


def _slice(params: dict[str, Any], table: Table) -> Table:
    strides = params["strides"] or (1,) * table.ndim
    places: Any = *map(slice, params["start_indices"], params["limit_indices"], strides), ...
    return cast(Table, table[places])


def _rearranged(equation: core.JaxprEqn, tables: list[Table]) -> list[Table]:
    params, moved = equation.params, tables[0]
    match equation.primitive.name:
        case "broadcast_in_dim":
            moved = _broadcast(params, moved)
        case "concatenate":
            moved = np.concatenate(tables, params["dimension"])
        case "reshape" if params["dimensions"]:
            moved = moved.transpose(params["dimensions"])
        case "slice":
            moved = _slice(params, moved)
        case "stack":
            moved = np.stack(tables, params["axis"])
        case "transpose":
            moved = moved.transpose(params["permutation"])
    return [moved.reshape(equation.outvars[0].aval.shape)]
