"""One fit of a batch, one set of a global fit, and the data that they borrow."""

import gc
import pickle
import tracemalloc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlm
from jaxlm.results.indexing import chosen_fits, picked
from tests.fitting.test_streams import in_hdf5, in_memmap
from tests.problems import START, T, decay, decay_data, decay_jacobian, decay_numpy, line

slow = pytest.mark.slow
GRID = np.linspace(0, 5, 7)


def curves(params):
    return decay_numpy(T, *np.moveaxis(np.asarray(params)[..., None], -2, 0))


@given(arrays.array_shapes(max_dims=3, max_side=3), st.data())
def test_an_index_chooses_what_numpy_would(batch, data):
    index = data.draw(
        arrays.basic_indices(batch, allow_newaxis=True)
        | arrays.integer_array_indices(batch)
        | arrays.arrays(bool, batch)
    )
    numbers = np.arange(np.prod(batch)).reshape(batch)
    found = picked(np.stack([numbers, -numbers], -1), batch, chosen_fits(index, batch))
    assert_array_equal(found, np.stack([numbers[index], -numbers[index]], -1), strict=True)


@pytest.mark.parametrize(
    ("index", "batch", "error", "words"),
    [
        (0, (), TypeError, "single result"),
        ("rate", (2,), TypeError, "params"),
        (2, (2,), IndexError, r"shape \(2,\)"),
        ((0, 0), (2,), IndexError, "too many"),
        (0.5, (2,), IndexError, "integers"),
    ],
)
def test_a_bad_index_is_explained(index, batch, error, words):
    with pytest.raises(error, match=words):
        chosen_fits(index, batch)


@slow
def test_one_fit_of_a_batch_does_what_a_lone_fit_does():
    y = decay_data(3, 4)
    y[2, 1, 5], y[0, 0] = np.nan, np.nan
    res, lone = jaxlm.fit_batch(decay, T, y, START), jaxlm.fit(decay, T, y[2, 1], START)
    for one in (res[2, 1], res[-1][-3], res[res.success][8], res[:, ::-1][..., 2][2]):
        assert_array_equal(one.params, res.params[2, 1])
        assert_allclose(one.residual, curves(one.params) - y[2, 1], atol=1e-12)
    slopes = decay_jacobian(GRID, *one.params)
    errors = np.sqrt(np.diag(slopes @ one.covariance @ slopes.T))
    assert_allclose(one.predict(GRID), [decay_numpy(GRID, *one.params), errors])
    assert_allclose(one.prediction_band(GRID), lone.prediction_band(GRID), rtol=1e-5)
    assert_allclose(one.profile_intervals(), lone.profile_intervals(), rtol=1e-4)
    assert_allclose(one.bootstrap(0, 20).params, lone.bootstrap(0, 20).params, rtol=1e-4)
    assert str(one).splitlines()[:6] == str(lone).splitlines()[:6]
    assert [row.status.shape for row in res] == [(4,)] * 3

    assert_allclose(res.residual, curves(res.params) - y, atol=1e-12)
    assert_allclose(res[1:, ::2].r_squared[0, 1], jaxlm.fit(decay, T, y[1, 2], START).r_squared)
    assert np.isnan(res.r_squared[0, 0]) and res[:0].residual.shape == (0, 4, len(T))
    with pytest.raises(ValueError, match=r"res\[index\]"):
        res[1].predict()
    with pytest.raises(ValueError, match="succeeded"):
        res[0, 0].profile_intervals()


@slow
def test_each_fit_keeps_its_own_points_noise_bounds_and_ties():
    def fit(call, x, y, sigma, least, **settings):
        start, tied = {"a": 2.0, "k": 1.0}, {"b": lambda p: p["a"] / 6}
        bounds = {"k": least}, np.inf
        return call(decay, x, y, start, sigma=sigma, tied=tied, bounds=bounds, **settings)

    x, y = T * np.array([[1], [1.1], [0.9]]), decay_data(3)
    sigma, least = np.random.default_rng(1).uniform(1, 2, y.shape), np.array([0, 0.72, 0])
    res = fit(jaxlm.fit_batch, x, y, sigma, least, x_per_fit=True)
    lone, least[:] = fit(jaxlm.fit, x[1], y[1], sigma[1], least[1]), 0
    one = res[1]
    assert_allclose(one.prediction_band(), lone.prediction_band(), rtol=1e-5)
    found, expected = (jax.tree.leaves(r.profile_intervals()) for r in (one, lone))
    assert_allclose(found, expected, rtol=1e-4)
    assert 0.72 in found
    x[2] += 1
    with pytest.raises(ValueError, match="changed"):
        res[2].predict()


@slow
def test_data_that_change_are_noticed():
    t, y = T.copy(), decay_data(4)
    res = jaxlm.fit_batch(decay, t, y, START)
    early, expected = res[0], curves(res.params) - y
    t[:], y[0, 3], y[1, 2] = 0, y[0, 3] + 0.01, np.nan
    assert_allclose([early.residual, res[2].residual], expected[[0, 2]], atol=1e-12)
    assert_allclose(res[0].predict().value, curves(res.params[0]))
    for changed in (res[0], res[1], res):
        with pytest.raises(ValueError, match="have changed"):
            _ = changed.residual
    with pytest.raises(ValueError, match="have changed"):
        res[0].profile_intervals()

    alive = weakref.ref(y)
    del y, res, changed
    gc.collect()
    assert alive() is None


@slow
@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_rounding_does_not_pass_for_a_change(noise):
    rng, heights = np.random.default_rng(0), np.repeat([0, 1, 1e2, 1e4, 1e6], 40)[:, None]
    y = rng.poisson(decay_numpy(T, heights, 0.8, 5)).astype(np.float32)
    y[-1] = decay_numpy(T, 1e3, 0.8, 5)
    res = jaxlm.fit_batch(decay, T, y, [y[:, 0], 1, 5], noise=noise)
    assert res.residual.dtype == np.float32
    assert sum(np.isfinite(one.prediction_band().lower).all() for one in res[::3]) > 40


@slow
def test_a_batch_holds_no_copy_of_its_data_and_stores_none():
    t = np.linspace(0, 4, 1000)
    counts = np.random.default_rng(0).poisson(decay_numpy(t, 300, 0.8, 50), (100, len(t)))
    y, sigma = np.ma.masked_equal(counts.astype(np.uint16), 60), np.ones(counts.shape, np.float32)
    sigma[:, 3] = np.inf
    jaxlm.fit_batch(decay, t, y, START, sigma=sigma)
    tracemalloc.start()
    res = jaxlm.fit_batch(decay, t, y, START, sigma=sigma)
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < y.nbytes
    assert_array_equal(np.isnan(res[7].residual), y.mask[7] | (sigma[7] == np.inf))

    stored = pickle.dumps(res)
    assert len(stored) < len(pickle.dumps(jax.tree.map(lambda a: a, res))) + 20
    copy = pickle.loads(stored)[7]
    assert str(copy) == str(res[7])
    with pytest.raises(ValueError, match="pickled"):
        copy.predict()


@slow
@pytest.mark.parametrize("store", [in_memmap, in_hdf5])
def test_data_on_disk_are_read_again(store, tmp_path):
    y = decay_data(3, 4)
    cube = store(tmp_path, "y", y)
    res = jaxlm.fit_batch(decay, T, cube, START)
    expected = curves(res.params) - y
    assert_allclose(res[2, 1].residual, expected[2, 1], atol=1e-12)
    assert_allclose(res[::-1, 1:].residual, expected[::-1, 1:], atol=1e-12)
    (_, _), (_, last) = jaxlm.fit_chunks(decay, T, cube, START, chunk_size=2)
    assert_allclose(last[0, 3].residual, expected[2, 3], atol=1e-6)


@slow
def test_a_file_that_is_gone_leaves_the_curve():
    class Chunked:
        shape, dtype, chunks, array = (3, 4, len(T)), float, None, decay_data(3, 4)

        def __getitem__(self, index):
            return self.array[index]

    res, Chunked.array = jaxlm.fit_batch(decay, T, Chunked(), START), None
    assert_allclose(res[2, 1].predict().value, curves(res.params[2, 1]))
    with pytest.raises(ValueError, match="file open"):
        res[2, 1].bootstrap(0)


@slow
def test_a_numpy_model_predicts_at_new_points():
    one = jaxlm.fit_batch(decay_numpy, T, decay_data(3), START)[1]
    assert_allclose(one.predict(GRID).value, decay_numpy(GRID, *one.params))


@slow
def test_jax_arrays_give_jax_arrays_and_a_traced_result_only_its_fields():
    y = jnp.asarray(decay_data(3), jnp.float32)
    res = jaxlm.fit_batch(decay, T, y, START)
    assert isinstance(res[1].residual, jax.Array)
    assert_allclose(res[1].residual, curves(res.params[1]) - y[1], atol=1e-6)
    one = jax.jit(lambda res: res[1])(res)
    assert_array_equal(one.params, res.params[1])
    with pytest.raises(ValueError, match="came from jit"):
        one.predict()


@slow
def test_one_set_of_a_global_fit_has_the_errors_of_the_stacked_problem():
    def model(t, slope, level):
        return line(t, level, slope)

    y = decay_data(3) + np.arange(3)[:, None]
    design = np.c_[np.tile(T, 3), np.repeat(np.eye(3), len(T), 0)]
    best, (squares,), *_ = np.linalg.lstsq(design, y.ravel())
    variance, residual = squares / (y.size - 4), (design @ best).reshape(y.shape) - y
    at = np.c_[GRID, np.tile([0, 0, 1], (len(GRID), 1))]
    errors = np.sqrt(variance * np.diag(at @ np.linalg.inv(design.T @ design) @ at.T))
    res, r_squared = (
        jaxlm.fit_global(model, T, y, [1, 1], shared="slope"),
        1 - squares / y.var() / 60,
    )
    y[:] = 0

    one = res[-1]
    assert_allclose([one.params["slope"], one.params["level"]], best[[0, 3]])
    assert_allclose(one.predict(GRID), [at @ best, errors])
    reach = stats.t.ppf(0.975, y.size - 4) * np.sqrt(errors**2 + variance)
    assert_allclose(one.prediction_band(GRID).upper, at @ best + reach)
    assert_allclose(res.residual, residual)
    assert_allclose(one.residual, residual[2])
    assert_allclose(res.r_squared, r_squared)
    assert "one data set" in str(one) and one.covariance.shape == (2, 2)
    assert pickle.loads(pickle.dumps(res))[2].params == one.params

    moved = {"slope": best[0] + 0.1, "level": best[1:] - 0.2}
    misfit = residual + 0.1 * T - 0.2
    assert_allclose(res.log_likelihood(moved), -np.sum(misfit**2) / variance / 2)
    slopes = jax.grad(res.log_likelihood)(jax.tree.map(jnp.asarray, moved))
    assert_allclose(slopes["level"], -misfit.sum(1) / variance, rtol=1e-3, atol=1e-4)
    with pytest.raises(ValueError, match="all the data sets"):
        one.profile_intervals()
    with pytest.raises(IndexError, match="one data set at a time"):
        res[:2]
