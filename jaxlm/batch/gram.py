"""Sums of products over the data points, in the form that each JAX version vectorises on a CPU."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linear.sums import Groups, products_of, reduce_products

# Points added in each turn of the loop. More save stores, and cost compile time.
_POINTS_A_TURN = 4


def batch_axis() -> int:
    """Where the batch should lie in the arrays that are summed.

    JAX 0.10 vectorises one reduction of many results along the points. Later versions do not, but
    they do vectorise a loop over the points along the batch.
    """
    return 0 if jax.__version_info__ < (0, 11) else -1


def sum_products(vectors: Sequence[Array], groups: Groups, batch_axis: int) -> list[Array]:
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
    sums = [jnp.zeros(vectors[0].shape[1:], vectors[0].dtype)] * len(groups)
    for point in range(points % _POINTS_A_TURN):
        sums = add(sums, point)
    if points < _POINTS_A_TURN:
        return sums
    start: tuple[Any, list[Array]] = np.int32(points % _POINTS_A_TURN), sums
    return lax.while_loop(lambda state: lax.lt(state[0], np.int32(points)), turn, start)[1]
