"""The products AAᵀ of many long vectors, in code that does not grow with their number.

In a trace, `gram_of` is a call that computes A and ends in the landmark `gram_p`. Alone, that is a
matrix product. A library would take a block of fits one small matrix at a time, so a CPU adds the
outer products of a tile of A's columns at a time, with one fit in each vector lane. A is computed
tile by tile too, and stays in cache. Only a staircase that covers the lower triangle is summed.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen.fusion import stored
from jaxlm.codegen.slicing import Slicing, slicing
from jaxlm.codegen.sums import VECTOR_WIDTH
from jaxlm.numerics import Array
from jaxlm.tracing.program import call_as, flatten, landmark

# The columns of a tile. Each takes a vector register.
_TILE = 8
# More stairs come closer to the triangle, and take longer to compile.
_STAIRS = 4

gram_p = landmark("jaxlm_gram")


def gram_of(matrix: Callable[[], Array]) -> Array:
    """Compute A, and then AAᵀ."""
    product: Array = jax.jit(lambda: call_as(gram_p, _times_transposed, matrix())[0])()
    return product


def _times_transposed(matrix: Array) -> Array:
    return lax.dot_general(matrix, matrix, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)


def split(body: core.ClosedJaxpr) -> tuple[Slicing | None, list[Array], jax.core.ShapedArray]:
    """For the body of a `gram_of`: how to compute a tile of A, the constants, and the type of A."""
    program, constants = flatten(body, keep=lambda call: call.primitive is gram_p)
    *steps, product = program.instructions
    matrix = product.equation.invars[0].aval
    program = replace(program, instructions=tuple(steps), outputs=product.inputs)
    return slicing(program, (), 1, min(_TILE, matrix.shape[1])), constants, matrix


def across_fits(
    tile_at: Callable[[Array, int], Array], matrix: jax.core.ShapedArray, width: int
) -> Array:
    """AAᵀ with the fits last, given the columns of A from a start and for a length."""
    size, length = matrix.shape
    tile, vector = min(_TILE, length), VECTOR_WIDTH
    stairs = list(itertools.pairwise(size * k // _STAIRS for k in range(_STAIRS + 1)))

    def add_tile(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        start, totals = state
        part = tile_at(start, tile)
        if length % tile:
            # The last tile is moved back to lie within the columns. Count its overlap only once.
            is_new = np.arange(tile, dtype=np.uint32) + np.uint32(length - tile) >= start
            part = jnp.where(is_new[None, :, None], part, 0)
        part = stored(part).reshape(size, tile, -1, vector)
        return start + np.uint32(tile), list(map(partial(_add_stair, part), stairs, totals))

    shapes = [(width // vector, end - top, end, vector) for top, end in stairs]
    zeros: list[Array] = [jnp.zeros(shape, matrix.dtype) for shape in shapes]
    first: tuple[Array, list[Array]] = np.zeros((), np.uint32), zeros
    _, totals = lax.while_loop(lambda state: state[0] < length, add_tile, first)
    blocks = [total.transpose(1, 2, 0, 3).reshape(*total.shape[1:3], width) for total in totals]
    padded = [jnp.pad(block, [(0, 0), (0, size - block.shape[1]), (0, 0)]) for block in blocks]
    lower = stored(jnp.vstack(padded))
    return jnp.where(np.tri(size, dtype=bool)[:, :, None], lower, lower.swapaxes(0, 1))


def _add_stair(tile: Array, stair: tuple[int, int], total: Array) -> Array:
    """With one vector of fits at a time, the factors of a row stay in registers."""
    top, end = stair
    # The compiler would store a transpose that had several uses.
    for k in range(tile.shape[1]):
        left, right = tile[top:end, k].swapaxes(0, 1), tile[:end, k].swapaxes(0, 1)
        total += left[:, :, None] * right[:, None]
    return total
