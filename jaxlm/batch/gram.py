"""Sums of products over the data points, in the form that each JAX version vectorises on a CPU."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.linear.unrolled import Groups, products_of, reduce_products
import os
K = eval(os.environ.get("F", "{}"))
# Points added in each turn of the loop. More save stores, and cost compile time.
_POINTS_A_TURN = K.get("turn",4)


def sum_products(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    """As `reduce_products`, for arrays of shape (points, lanes)."""
    if K.get("red", jax.__version_info__ < (0, 11)):
        return reduce_products(vectors, groups)

    def add(sums: list[Array], point: Array | int) -> list[Array]:
        rows = [lax.dynamic_index_in_dim(v, point, 0, False, allow_negative_indices=False) for v in vectors]
        return list(map(lax.add, sums, products_of(rows, groups)))

    def turn(index: Array, sums: list[Array]) -> list[Array]:
        for offset in range(_POINTS_A_TURN):
            sums = add(sums, lax.add(lax.mul(index, np.int32(_POINTS_A_TURN)), np.int32(offset)))
        return sums

    points = len(vectors[0])
    sums = [jnp.zeros(vectors[0].shape[1:], vectors[0].dtype)] * len(groups)
    for point in range(points - points % _POINTS_A_TURN, points):
        sums = add(sums, point)
    if points < _POINTS_A_TURN:
        return sums
    return list(lax.fori_loop(np.int32(0), np.int32(points // _POINTS_A_TURN), turn, sums))
