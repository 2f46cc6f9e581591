"""Functions of one fit, laid out in tiles of vector lanes or as scalars, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm.batch.blocks import each_in_lanes
from jaxlm.codegen.scalars import from_scalars, in_scalars, to_scalars
from jaxlm.codegen.sums import ends_in_sums, sum_products
from jaxlm.problems.batched import Batch

pytestmark = [pytest.mark.compiler, pytest.mark.newest, pytest.mark.cpu]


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

    def weighted(y):
        return sum_products(lambda: [turn(y**2).ravel(), jnp.asarray(weights)], ((0, 1),))[0]

    found = jax.jit(lambda y: each_in_lanes(weighted, 16, np.int32(16), Batch.per_fit(y)))(y)
    assert_allclose(found, (y**2).mT.reshape(16, 21) @ weights)


def total(v, weights):
    return sum_products(lambda: [jnp.sin(v), weights], ((0, 0, 1),))[0]


def test_sums_are_found_by_their_primitive_and_only_untransformed():
    def is_found(function, v):
        calls = jax.make_jaxpr(function)(v, v).eqns
        return any(ends_in_sums(call) for call in calls if call.primitive.name == "jit")

    assert is_found(total, np.ones(3))
    assert not is_found(jax.jit(total), np.ones(3))
    assert not is_found(jax.vmap(total), np.ones((2, 3)))
    assert not is_found(jax.value_and_grad(total), np.ones(3))


def test_sums_can_be_mapped_and_differentiated_twice(x64):
    v, weights = np.arange(6.0).reshape(3, 2), np.array([1.0, 2, 3])
    assert_allclose(jax.vmap(total, (1, None))(v, weights), weights @ np.sin(v) ** 2)
    hessian = jax.hessian(total)(v[:, 0], weights)
    assert_allclose(hessian, np.diag(2 * weights * np.cos(2 * v[:, 0])), atol=1e-14)


def rearranged(xp, a, v):
    rows = xp.concatenate([a[::2], v[None]]).T.reshape(3, 4)
    return xp.where(np.eye(3, 4, dtype=bool), rows, xp.stack([v, -v, v * v]))[1:, 2]


def reduced(xp, a, v):
    return (a * v[None]).sum(1), a.max(0), (a > 0).all(), v.prod() + 1


def without_rules(xp, a, v):
    return xp.sort(a @ v), xp.outer(xp.tile(v, 9), v).sum(0), xp.tile(a, (9, 1)), xp.ones(2)


@pytest.mark.parametrize("function", [rearranged, reduced, without_rules])
def test_scalars_give_what_numpy_gives(x64, function):
    rng = np.random.default_rng(0)
    given = rng.normal(size=(3, 4)), rng.normal(size=4)
    found = jax.jit(
        lambda *a: from_scalars(in_scalars(lambda *b: function(jnp, *b), *to_scalars(a)))
    )
    jax.tree.map(assert_allclose, found(*given), function(np, *given))
