import gc
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm.batch import chunks
from jaxlm.codegen import cache
from tests.problems import START, T, decay, decay_data, line

pytestmark = pytest.mark.newest

slow = pytest.mark.slow
LEVEL = 1.0


@pytest.mark.parametrize("solve", [jaxlm.fit, jaxlm.fit_batch])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_numpy_data_give_numpy_answers_at_their_precision(solve, dtype):
    y = decay_data().astype(dtype)
    y.flags.writeable = False
    res = solve(decay, T, y, START)
    assert res.success and not jax.config.jax_enable_x64
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(res))
    assert res.params.dtype == res.covariance.dtype == res.cost.dtype == dtype
    assert res.params.flags.writeable


@pytest.mark.parametrize("solve", [jaxlm.fit, jaxlm.fit_batch])
def test_jax_data_give_jax_answers(solve):
    res = solve(decay, T, jnp.asarray(decay_data()), START)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(res))
    assert res.success and res.params.dtype == jnp.float32


def test_a_changed_global_is_seen_without_compiling(monkeypatch, compilations):
    def residual(x):
        return x**3 - LEVEL

    assert_allclose(jaxlm.least_squares(residual, 2.0).x, 1)
    compilations.clear()
    monkeypatch.setitem(globals(), "LEVEL", 27.0)
    assert_allclose(jaxlm.least_squares(residual, 2.0).x, 3)
    assert not compilations


def test_a_new_lambda_over_new_arrays_does_not_compile(compilations):
    def solve(target):
        return jaxlm.least_squares(
            lambda x: jnp.where(x > 0, jax.nn.softplus(x), x) - target, np.ones(2)
        ).x

    target = np.array([2.0, 3.0])
    solve(target)
    assert compilations
    compilations.clear()
    target += 1
    assert_allclose(solve(target), np.log(np.expm1([3, 4])))
    assert_allclose(solve(np.array([5.0, 6.0])), np.log(np.expm1([5, 6])))
    assert not compilations


def test_an_array_that_the_users_own_jit_has_seen_is_neither_rounded_nor_stale():
    target = np.array([0.1, 0.7])
    theirs = jax.jit(lambda x: x - target)
    theirs(1.0)
    target += 1
    for dtype, rtol in ((np.float64, 1e-15), (np.float32, 1e-6)):
        sol = jaxlm.least_squares(lambda x: x - target, np.zeros(2, dtype))
        assert_allclose(sol.x, [1.1, 1.7], rtol=rtol)


def test_a_solve_leaves_no_float64_behind():
    target = np.array([0.1, 0.7])
    jaxlm.least_squares(lambda x: x - target, np.zeros(2))
    assert jax.make_jaxpr(lambda x: x * target)(1.0).consts[0].dtype == np.float32


def test_another_batch_size_does_not_compile(compilations):
    jaxlm.fit_batch(decay, T, decay_data(5), START)
    compilations.clear()
    assert jaxlm.fit_batch(decay, T, decay_data(777), START).success.all()
    assert not compilations


@slow
def test_changes_inside_loops_and_derivative_rules_are_seen():
    def looped(weights):
        return jaxlm.least_squares(
            lambda x: jax.lax.fori_loop(0, 2, lambda _, v: v * weights, x) - 36, 1.0
        ).x

    def with_rule(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return jaxlm.least_squares(lambda x: function(x) - 2, 1.0).success

    assert_allclose([looped(2.0), looped(3.0)], [9, 4])
    assert [with_rule(1.0), with_rule(-1.0)] == [True, False]


def test_the_cache_is_bounded():
    double = cache.compiled(lambda x: x)
    for size in range(cache.CAPACITY + 5):
        jax.eval_shape(double, np.zeros(size, np.float32))
    assert cache._jitted.cache_info().currsize == cache.CAPACITY


@pytest.mark.parametrize(
    "convert",
    [
        list,
        pd.Series,
        lambda v: pd.Series(v, dtype="Int64"),
        np.uint8,
        np.int16,
        lambda v: np.array(v, ">i8"),
    ],
    ids=["list", "column", "nullable column", "uint8", "int16", "big-endian"],
)
def test_integers_in_any_container_count_as_float64(convert):
    t, y = [0, 50, 100, 200], [1, 2, 4, 7]
    res = jaxlm.fit(lambda t, a, b: a - b * -(t * t), convert(t), convert(y), convert([1, 1]))
    assert_allclose(res.params, np.polyfit(np.square(t), y, 1)[::-1], rtol=1e-12)


@slow
def test_a_table_of_predictors_whose_integers_index():
    table = pd.DataFrame({"group": [0, 0, 1, 1, 1], "t": [0.0, 1, 0, 1, 2]})
    y = pd.Series([1, 3, 5, None, 9], dtype="Float64")
    res = jaxlm.fit(lambda x, a, b: a[x["group"]] + b * x["t"], table, y, {"a": [0, 0], "b": 0})
    assert_allclose([*res.params["a"], res.params["b"]], [1, 5, 2])


@pytest.mark.slow
def test_timestamps_are_not_blurred_by_float32_data():
    res = jaxlm.fit(line, 1.7e9 + T, np.float32(3 + 2 * T), [0, 0])
    assert_allclose(res.params[1], 2, rtol=1e-5)


@pytest.mark.parametrize("solve", [jaxlm.fit, jaxlm.fit_batch])
@pytest.mark.slow
def test_complex_data_and_a_parameter_that_is_not_holomorphic(solve):
    w, rng = np.exp(1j * T), np.random.default_rng(0)
    y = (1 + 2j) * w + 0.5 * (1 - 2j) + rng.normal(0, 0.1, (len(T), 2)) @ [1, 1j]
    res = solve(lambda w, z: z * w + 0.5 * jnp.conj(z), w, y, [1j])
    columns = np.stack([w + 0.5, 1j * w - 0.5j], axis=1)
    matrix = np.vstack([columns.real, columns.imag])
    best, squares, *_ = np.linalg.lstsq(matrix, np.append(y.real, y.imag))
    assert_allclose(res.params, [best @ [1, 1j]])
    assert_allclose(res.covariance, np.linalg.inv(matrix.T @ matrix) * squares / (2 * len(T) - 2))
    assert_array_equal(res.dof, 2 * len(T) - 2)


def test_importing_starts_nothing():
    check = "import sys, jaxlm; assert not {'optax', 'jaxlie', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-W", "error", "-c", check], check=True)


def test_a_changed_array_is_seen_in_a_frozen_heap():
    held = {"target": np.array([0.1, 0.7])}
    theirs = jax.jit(lambda x: x - held["target"])
    theirs(1.0)
    held["target"] += 1
    gc.freeze()
    try:
        sol = jaxlm.least_squares(lambda x: x - held["target"], np.zeros(2))
    finally:
        gc.unfreeze()
    assert_allclose(sol.x, [1.1, 1.7], rtol=1e-15)


def test_a_checkpoint_of_a_new_lambda_compiles_once_and_is_never_stale(compilations):
    def root(power):
        return jaxlm.least_squares(lambda x: jax.checkpoint(lambda v: v**power)(x) - 64, 3.0).x

    assert_allclose([root(2), root(3)], [8, 4])
    compilations.clear()
    assert_allclose(root(2), 8)
    assert not compilations


@slow
@pytest.mark.cpu
def test_worker_threads_run_what_the_caller_compiled(monkeypatch, compilations):
    monkeypatch.setattr(chunks, "cores", lambda: 2)
    y, row = decay_data(40_000), np.ones((1, len(T)))
    with jax.numpy_rank_promotion("allow"):
        res = jaxlm.fit_batch(lambda t, *p: (decay(t, *p) * row)[0], T, y, START)
    assert res.success.all()
    assert len(compilations) == 1
