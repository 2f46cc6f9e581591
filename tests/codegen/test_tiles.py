"""Sums over the rows of a block, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm.batch.blocks import each_in_lanes
from jaxlm.codegen.sums import sum_products
from jaxlm.problems.batched import Batch

pytestmark = [pytest.mark.compiler, pytest.mark.newest]


def vectors(xp, t, y, rate):
    curve = xp.exp(-rate * t)
    return [curve - y, t * curve / curve.sum(), y[::-1], xp.ones_like(t)]


@pytest.mark.parametrize(
    ("rows", "width"), [(1, 16), (6, 16), (17, 16), (17, 3), (131, 16), (131, 3)]
)
def test_any_count_of_rows_and_of_fits(x64, rows, width):
    rng, t = np.random.default_rng(rows), np.linspace(1, 2, rows)
    y, rates = rng.normal(size=(37, rows)), rng.uniform(size=37)
    groups = ((0, 0), (0, 1), (1, 2, 2), (3,))

    def sums(t, y, rate):
        return sum_products(lambda: vectors(jnp, t, y, rate), groups)

    found = jax.jit(
        lambda *given: each_in_lanes(sums, width, np.int32(37), t, *map(Batch.per_fit, given))
    )
    expected = [
        [np.prod(np.array(vectors(np, t, *fit))[list(group)], 0).sum() for group in groups]
        for fit in zip(y, rates, strict=True)
    ]
    assert_allclose(np.transpose(found(y, rates)), expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "turn",
    [
        jnp.transpose,
        lambda a: jax.lax.reshape(a, (7, 3), (1, 0)),
        lambda a: jax.lax.broadcast_in_dim(a, (7, 3), (1, 0)),
    ],
)
def test_rows_that_change_their_order(x64, turn):
    y, weights = np.random.default_rng(0).normal(size=(16, 3, 7)), np.arange(21.0)
    try:
        turn(y[0])
    except TypeError:
        pytest.skip("This JAX does not transpose by broadcasting.")

    def total(y):
        return sum_products(lambda: [turn(y**2).ravel(), jnp.asarray(weights)], ((0, 1),))[0]

    found = jax.jit(lambda y: each_in_lanes(total, 16, np.int32(16), Batch.per_fit(y)))(y)
    assert_allclose(found, (y**2).mT.reshape(16, 21) @ weights)
