"""The sums over the rows of a block of fits, a few rows at a time.

With one fit in each vector lane, no count of rows leaves a remainder. The elementwise work that
leads up to the sums is done tile by tile too, so that its arrays stay in the first-level cache.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.numerics import Array
from jaxlm.tracing import sums, versions
from jaxlm.tracing.program import ELEMENTWISE, Instruction, Program, bind, flatten

# Longer sums are no longer unrolled, and then not vectorised across the fits.
_LONGEST_TILE = 13
# What a tile costs beyond its rows, in rows.
_TILE_OVERHEAD = 2
# So few fits would leave lanes empty.
_NARROW = 16


def batch_axis(width: int, rows: int) -> int:
    """Where the fits of a block lie in its data: last for tiles, and first for sums along rows."""
    return 0 if width < _NARROW or versions.vectorises_sums_of(rows) else -1


def split(over_rows: Any) -> tuple[Program, list[Any], Program]:
    """The work before the tiles with its constants, and the program that takes its results."""
    program, constants = flatten(over_rows, keep=lambda name: name.startswith(sums.SUM_PRODUCTS))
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
            return sums.named_sums(vectors, sums.groups_of(equation.params["name"]))
        if name in ELEMENTWISE:
            return bind(equation, values)
        return [jnp.broadcast_to(values[0], length)]

    return within.run(list(map(cut, values)), interpret)
