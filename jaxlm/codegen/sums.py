"""Sums of products over the rows of a residual, in one pass.

The calls are named, so that a batch schedule can find them in a trace and lay them out well.

The sums over the rows of a block of fits, a few rows at a time.

With one fit in each vector lane, no count of rows leaves a remainder. The elementwise work that
leads up to the sums is done tile by tile too, so that its arrays stay in the first-level cache.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen import internals
from jaxlm.numerics import Array
from jaxlm.tracing.program import ELEMENTWISE, Instruction, Program, bind, flatten

# Each group lists the vectors whose product is to be summed.
Groups = tuple[tuple[int, ...], ...]

OVER_ROWS = "jaxlm_over_rows"
SUM_PRODUCTS = "jaxlm_sum_products_"
# The compiler does not vectorise a reduction across fits if it has many more results.
_SUMS_A_LOOP = 3


def lower_pairs(size: int) -> Groups:
    return tuple((i, j) for i in range(size) for j in range(i + 1))


def symmetric(lower: Sequence[Array], rows: int, columns: int) -> Array:
    """The leading block of a symmetric matrix, from its entries in the order of `lower_pairs`."""
    pairs = ((max(i, j), min(i, j)) for i in range(rows) for j in range(columns))
    return jnp.stack([lower[i * (i + 1) // 2 + j] for i, j in pairs]).reshape(rows, columns)


def products_of(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    return [reduce(lax.mul, [vectors[i] for i in group]) for group in groups]


def reduce_products(vectors: Sequence[Array], groups: Groups, axis: int = 0) -> list[Array]:
    terms = products_of(vectors, groups)
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (axis,)))


def sum_products(vectors: Callable[[], Sequence[Array]], groups: Groups) -> list[Array]:
    """Compute the vectors, and sum each group's product."""

    def over_rows() -> list[Array]:
        return named_sums(vectors(), groups)

    over_rows.__name__ = OVER_ROWS
    return list(jax.jit(over_rows)())


def named_sums(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    def sums(*given: Array) -> list[Array]:
        return reduce_products(given, groups)

    sums.__name__ = SUM_PRODUCTS + "_".join("x".join(map(str, group)) for group in groups)
    return list(jax.jit(sums)(*vectors))


def groups_of(name: str) -> Groups:
    groups = name.removeprefix(SUM_PRODUCTS).split("_")
    return tuple(tuple(map(int, group.split("x"))) for group in groups)


def reduce_across_fits(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    """As `reduce_products`, for matrices with a column for each fit."""
    parts = (groups[i : i + _SUMS_A_LOOP] for i in range(0, len(groups), _SUMS_A_LOOP))
    return [total for part in parts for total in reduce_products(vectors, part)]


# Longer sums are no longer unrolled, and then not vectorised across the fits.
_LONGEST_TILE = 13
# What a tile costs beyond its rows, in rows.
_TILE_OVERHEAD = 2
# So few fits would leave lanes empty.
_NARROW = 16


def batch_axis(width: int, rows: int) -> int:
    """Where the fits of a block lie in its data: last for tiles, and first for sums along rows."""
    return 0 if width < _NARROW or internals.vectorises_sums_of(rows) else -1


def split(over_rows: Any) -> tuple[Program, list[Any], Program]:
    """The work before the tiles with its constants, and the program that takes its results."""
    program, constants = flatten(over_rows, keep=lambda name: name.startswith(SUM_PRODUCTS))
    *steps, total = program.instructions
    (rows,) = total.equation.invars[0].aval.shape
    before: list[Instruction] = []
    within, needed_whole = [total], set[int]()
    for step in reversed(steps):
        if _is_by_rows(step.equation, rows) and needed_whole.isdisjoint(step.outputs):
            within.append(step)
        else:
            before.append(step)
            needed_whole.update(step.inputs)
    made = {i for step in within for i in step.outputs}
    read = {i for step in within for i in step.inputs}
    passed = tuple(sorted(read - made))
    return (
        Program(program.inputs, program.literals, tuple(reversed(before)), passed),
        constants,
        Program(passed, {}, tuple(reversed(within)), program.outputs),
    )


def rows_of(within: Program) -> int:
    return int(within.instructions[-1].equation.invars[0].aval.size)


def _is_by_rows(equation: core.JaxprEqn, rows: int) -> bool:
    name, sizes = equation.primitive.name, {atom.aval.size for atom in equation.invars}
    if rows == 1 or [atom.aval.size for atom in equation.outvars] != [rows]:
        return False
    return sizes <= {1, rows} and (name in ELEMENTWISE or _keeps_order(equation))


def _keeps_order(equation: core.JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "broadcast_in_dim":
        # Some versions of JAX let it transpose.
        return list(params["broadcast_dimensions"]) == sorted(params["broadcast_dimensions"])
    return name == "squeeze" or (name == "reshape" and params["dimensions"] is None)


def tile_length(rows: int) -> int:
    """The cheapest. The last tile may overlap the one before."""
    lengths = range(1, min(rows, _LONGEST_TILE) + 1)
    return min(lengths, key=lambda length: math.ceil(rows / length) * (length + _TILE_OVERHEAD))


def sum_tile(within: Program, start: Array | int, values: Sequence[Any]) -> list[Array]:
    """For one fit, the sums over the tile that begins at `start`."""
    rows = rows_of(within)
    length = tile_length(rows)

    def cut(value: Any) -> Any:
        if np.size(value) != rows or rows == 1:
            return value.reshape(()) if np.ndim(value) else value
        flat = value.reshape(rows)
        return flat if length == rows else lax.dynamic_slice_in_dim(flat, start, length)

    def interpret(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
        name = equation.primitive.name
        if name == "jit":
            vectors = [jnp.broadcast_to(value, length) for value in values]
            if rows % length:
                # A slice that would pass the end is moved back.
                is_new = np.arange(length, dtype=np.uint32) + np.uint32(rows - length) >= start
                vectors = [jnp.where(is_new, vector, 0) for vector in vectors]
            return named_sums(vectors, groups_of(equation.params["name"]))
        if name in ELEMENTWISE:
            return bind(equation, values)
        return [jnp.broadcast_to(values[0], length)]

    return within.run(list(map(cut, values)), interpret)
