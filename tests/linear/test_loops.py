"""The factorizations that stand in for LAPACK inside one compiled function."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from jaxlm.codegen.fusion import with_loops
from jaxlm.linear import factorizations, loops
from tests.problems import START, T, decay, decay_data, rosenbrock

pytestmark = [pytest.mark.compiler, pytest.mark.newest, pytest.mark.cpu]

triangle, svd = jax.jit(loops.triangle), jax.jit(loops.svd)
eigh, axes = jax.jit(loops.eigh), jax.jit(loops.axes)
seeds, powers = st.integers(0, 10**6), st.integers(-150, 150)


def of_rank(seed, shape, rank):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))


@given(seeds, st.integers(0, 5), st.lists(powers, min_size=5, max_size=5))
def test_the_triangle_keeps_the_products_of_columns_in_any_units(x64, seed, rank, units):
    matrix, units = of_rank(seed, (9, 5), rank), 10.0 ** np.array(units)
    found = np.asarray(triangle(matrix * units)) / units
    assert not np.tril(found, -1).any()
    assert_allclose(found.T @ found, matrix.T @ matrix, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (3, 4)])
@given(seeds, st.integers(0, 5), powers)
def test_the_svd_is_lapacks(x64, shape, seed, rank, power):
    matrix = of_rank(seed, shape, rank)
    left, values, right = map(np.asarray, svd(matrix * 10.0**power))
    values = values / 10.0**power
    assert_allclose(np.sort(values)[::-1], np.linalg.svd(matrix, compute_uv=False), atol=1e-12)
    assert_allclose(left * values @ right, matrix, atol=1e-12)
    kept = values > 1e-10
    for vectors in (left.T[kept], right[kept]):
        assert_allclose(vectors @ vectors.T, np.eye(kept.sum()), atol=1e-9)


def test_a_small_solve_under_jit_calls_no_library_and_agrees_with_the_eager_one(x64):
    y = decay_data()
    solve = jax.jit(lambda y: jaxlm.fit(decay, T, y, START))
    assert "lapack" not in solve.lower(y).as_text()
    assert "lapack" not in jax.jit(jax.vmap(solve)).lower(y[None]).as_text()
    found, expected = solve(y), jaxlm.fit(decay, T, y, START)
    assert found.success
    assert_allclose(found.params, expected.params, rtol=1e-10)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-8)
    # A jaxpr would name its primitives, and ours begin like this.
    assert b"jaxlm_" not in pickle.dumps(found)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1360, 1370])
def test_solves_on_either_side_of_the_size_limit_compile(rows):
    t = np.linspace(0, 1, rows, dtype=np.float32)
    solve = jax.jit(lambda y: jaxlm.least_squares(lambda p: p[0] + p[1] * t - y, jnp.ones(2)).x)
    assert_allclose(solve(3 - 2 * t), [3, -2], rtol=1e-5)


def test_a_primitive_that_needs_a_library_is_left_to_it():
    solve = jax.jit(lambda x0: jaxlm.least_squares(lambda x: rosenbrock(jnp.sort(x)), x0).x)
    assert "xla_cpu_small_call" not in solve.lower(jnp.zeros(2)).as_text()


@pytest.mark.parametrize(
    "factorize",
    [
        factorizations.triangle,
        factorizations.svd,
        factorizations.eigh,
        factorizations.orthonormal_basis,
    ],
)
def test_a_factorization_calls_lapack_unless_it_is_swapped_for_loops(factorize):
    swapped = partial(with_loops, factorize, loops.FACTORIZATIONS)
    assert "lapack" in jax.jit(factorize).lower(jnp.eye(3)).as_text()
    assert "lapack" not in jax.jit(swapped).lower(jnp.eye(3)).as_text()


@given(seeds, st.integers(0, 5))
def test_the_eigenvalues_are_lapacks(x64, seed, rank):
    half = of_rank(seed, (5, 5), rank)
    matrix = half @ np.diag([1, -1, 1, -1, 1]) @ half.T
    values, vectors = map(np.asarray, eigh(matrix))
    assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), atol=1e-10)
    assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-8)
    assert_allclose(vectors.T @ vectors, np.eye(5), atol=1e-12)


@given(seeds, st.integers(0, 5))
def test_the_axes_are_lapacks_up_to_their_signs(x64, seed, count):
    matrix = of_rank(seed, (5, 5), 5) * (np.arange(5) < count)
    products = np.asarray(axes(matrix)).T @ np.linalg.qr(matrix)[0]
    assert_allclose(np.abs(products), np.diag(np.arange(5) < count), atol=1e-9)
