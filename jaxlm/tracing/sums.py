"""Sums of products over the rows of a residual, in one pass.

The calls are named, so that a batch schedule can find them in a trace and lay them out well.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.numerics import Array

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
