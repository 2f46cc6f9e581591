"""Sums of products over the rows of a residual, in one pass.

In a trace, `sum_products` is a call that computes the vectors and ends in the landmark
`sum_products_p`. By that, the schedule of a batch finds the sums and lays them out well.

On a CPU, a block of fits takes its sums a tile of a few rows at a time. With one fit in each vector
lane, no count of rows leaves a remainder. The elementwise work that leads up to the sums is done
tile by tile too, so that its arrays stay in the first-level cache.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen import internals
from jaxlm.codegen.internals import bind
from jaxlm.numerics import Array
from jaxlm.tracing.program import ELEMENTWISE, Instruction, Program, call_as, flatten, landmark

# Each group lists the vectors whose product is to be summed.
Groups = tuple[tuple[int, ...], ...]

# What a tile costs beyond its rows, in rows.
_TILE_OVERHEAD = 2
# The float32 numbers in a vector register of 512 bits. Fewer fits would leave lanes empty.
VECTOR_WIDTH = 16

sum_products_p = landmark("jaxlm_sum_products")


def lower_pairs(size: int) -> Groups:
    return tuple((i, j) for i in range(size) for j in range(i + 1))


def symmetric(lower: Sequence[Array], rows: int, columns: int) -> Array:
    """The leading block of a symmetric matrix, from its entries in the order of `lower_pairs`."""
    pairs = ((max(i, j), min(i, j)) for i in range(rows) for j in range(columns))
    return jnp.stack([lower[i * (i + 1) // 2 + j] for i, j in pairs]).reshape(rows, columns)


def sum_products(vectors: Callable[[], Sequence[Array]], groups: Groups) -> list[Array]:
    """Compute the vectors, and sum each group's product."""
    return list(jax.jit(lambda: _marked_sums(vectors(), groups))())


def _marked_sums(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    return call_as(sum_products_p, _jitted_sums, *vectors, groups=groups)


# `jit` lets JAX cache what `vmap` and differentiation make of it.
@partial(jax.jit, static_argnames="groups")
def _jitted_sums(*vectors: Array, groups: Groups) -> list[Array]:
    return reduce_products(vectors, groups)


def ends_in_sums(call: core.JaxprEqn) -> bool:
    """Whether a call is one of `sum_products`."""
    return ends_in(sum_products_p, call)


def ends_in(mark: core.Primitive, call: core.JaxprEqn) -> bool:
    """Whether the results of a call are those of a last `mark`."""
    body = call.params["jaxpr"].jaxpr
    return any(e.primitive is mark and e.outvars == body.outvars for e in body.eqns[-1:])


def reduce_products(vectors: Sequence[Array], groups: Groups, axis: int = 0) -> list[Array]:
    """Sum each group's product along `axis`, in one reduction with many results."""
    terms = [reduce(lax.mul, [vectors[i] for i in group]) for group in groups]
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (axis,)))


def reduce_across_fits(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    """`reduce_products` for matrices with a column for each fit, in loops that vectorise."""
    size = internals.MOST_SUMS_PER_LOOP
    parts = (groups[i : i + size] for i in range(0, len(groups), size))
    return [total for part in parts for total in reduce_products(vectors, part)]


def batch_axis(width: int, rows: int) -> int:
    """Where the fits of a block lie in its data: last for tiles, and first for sums along rows."""
    return 0 if width < VECTOR_WIDTH or internals.vectorises_sums_of(rows) else -1


def split(body: core.ClosedJaxpr) -> tuple[Program, list[Array], Program]:
    """Split the body of a call that `ends_in_sums` where the work can go on tile by tile.

    Returns the program before the tiles, its constants, and the program that takes its results.
    """
    program, constants = flatten(body, keep=lambda call: call.primitive is sum_products_p)
    *steps, total = program.instructions
    rows = rows_of(program)
    before: list[Instruction] = []
    within, needed_whole = [total], set[int]()
    for step in reversed(steps):
        if _is_by_rows(step.equation, rows) and needed_whole.isdisjoint(step.outputs):
            within.append(step)
        else:
            before.append(step)
            needed_whole.update(step.inputs)
    made = {i for step in within for i in step.outputs}
    passed = tuple(sorted({i for step in within for i in step.inputs} - made))
    return (
        replace(program, instructions=tuple(reversed(before)), outputs=passed),
        constants,
        replace(program, inputs=passed, literals={}, instructions=tuple(reversed(within))),
    )


def rows_of(program: Program) -> int:
    """The length of the sums in which a program ends."""
    return int(program.instructions[-1].equation.invars[0].aval.size)


def _is_by_rows(equation: core.JaxprEqn, rows: int) -> bool:
    """Whether each row of the result needs only the same row of the operands."""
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
    """The length that covers the rows at least cost. The last tile may overlap the one before."""
    lengths = range(1, min(rows, internals.LONGEST_UNROLLED_SUM) + 1)
    return min(lengths, key=lambda length: math.ceil(rows / length) * (length + _TILE_OVERHEAD))


def sum_tile(within: Program, start: Array | int, values: Sequence[Array]) -> list[Array]:
    """For one fit, the sums over the tile that begins at `start`."""
    rows = rows_of(within)
    length = tile_length(rows)

    def cut(value: Array) -> Array:
        if np.size(value) != rows or rows == 1:
            return value.reshape(()) if np.ndim(value) else value
        flat = value.reshape(rows)
        return flat if length == rows else lax.dynamic_slice_in_dim(flat, start, length)

    def interpret(equation: core.JaxprEqn, values: list[Array]) -> list[Array]:
        if equation.primitive is sum_products_p:
            vectors = [jnp.broadcast_to(value, length) for value in values]
            if rows % length:
                # The last tile is moved back to lie within the rows. Count its overlap only once.
                is_new = np.arange(length, dtype=np.uint32) + np.uint32(rows - length) >= start
                vectors = [jnp.where(is_new, vector, 0) for vector in vectors]
            return _marked_sums(vectors, equation.params["groups"])
        if equation.primitive.name in ELEMENTWISE:
            return bind(equation, values)
        return [jnp.broadcast_to(values[0], length)]

    return within.run(list(map(cut, values)), interpret)
