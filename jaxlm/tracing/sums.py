"""Sums of products over the rows of a residual, in one pass.

The calls are named, so that a batch schedule can find them in a trace and lay them out well.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.numerics import Array

# Each group lists the vectors whose product is to be summed.
Groups = tuple[tuple[int, ...], ...]

OVER_ROWS = "jaxlm_over_rows"
SUM_PRODUCTS = "jaxlm_sum_products_"
# Points added in each turn of the loop. More save stores, and cost compile time.
_POINTS_A_TURN = 4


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

    def sums(*given: Array) -> list[Array]:
        return reduce_products(given, groups)

    def over_rows() -> list[Array]:
        return list(jax.jit(sums)(*vectors()))

    sums.__name__ = SUM_PRODUCTS + "_".join("x".join(map(str, group)) for group in groups)
    over_rows.__name__ = OVER_ROWS
    return list(jax.jit(over_rows)())


def groups_of(name: str) -> Groups:
    groups = name.removeprefix(SUM_PRODUCTS).split("_")
    return tuple(tuple(map(int, group.split("x"))) for group in groups)


def sum_products_of_batch(vectors: Sequence[Array], groups: Groups, batch_axis: int) -> list[Array]:
    """As `reduce_products`, for matrices whose first or last axis is the batch."""
    if batch_axis == 0:
        return reduce_products(vectors, groups, axis=1)

    def add(sums: list[Array], point: Array | int) -> list[Array]:
        rows = [
            lax.dynamic_index_in_dim(v, point, 0, False, allow_negative_indices=False)
            for v in vectors
        ]
        return list(map(lax.add, sums, products_of(rows, groups)))

    def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        point, sums = state
        for _ in range(_POINTS_A_TURN):
            point, sums = lax.add(point, np.int32(1)), add(sums, point)
        return point, sums

    points = len(vectors[0])
    sums: list[Array] = [jnp.zeros(vectors[0].shape[1:], vectors[0].dtype)] * len(groups)
    for point in range(points % _POINTS_A_TURN):
        sums = add(sums, point)
    if points < _POINTS_A_TURN:
        return sums
    start: tuple[Any, list[Array]] = np.int32(points % _POINTS_A_TURN), sums
    return lax.while_loop(lambda state: lax.lt(state[0], np.int32(points)), turn, start)[1]
