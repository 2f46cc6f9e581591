"""What a fit computes from its data on demand: its log-likelihood, its residual and R²."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxlm
from jaxlm.uncertainty.residuals import r_squared
from tests.problems import START, T, central_differences, decay, decay_data, decay_numpy, line

slow = pytest.mark.slow
HERE, THERE = np.array([2.9, 0.7, 0.4]), np.array([3.2, 0.9, 0.6])
KNOWN = np.arange(len(T)) != 4
SIGMA = np.linspace(0.1, 0.3, len(T))
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** abs(np.subtract.outer(T, T) / T[1])
COUNTS = np.random.default_rng(0).poisson(decay_numpy(T, 3, 0.8, 0.5))
# For each kind of noise: the data, the settings, and the log-density of the known points.
NOISES = {
    "independent": (
        decay_data(),
        {"sigma": SIGMA, "absolute_sigma": True},
        lambda y, mean: stats.norm.logpdf(y, mean, SIGMA[KNOWN]).sum(),
    ),
    "correlated": (
        decay_data(),
        {"sigma": COVARIANCE, "absolute_sigma": True},
        lambda y, mean: stats.multivariate_normal.logpdf(y, mean, COVARIANCE[KNOWN][:, KNOWN]),
    ),
    "counts": (COUNTS, {"noise": "poisson"}, lambda y, mean: stats.poisson.logpmf(y, mean).sum()),
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_likelihood_is_the_density_up_to_a_constant(noise):
    y, settings, density = NOISES[noise]
    res = jaxlm.fit(decay, T, np.where(KNOWN, y, np.nan), START, **settings)

    def expected(params):
        return density(y[KNOWN], decay_numpy(T[KNOWN], *params))

    change = res.log_likelihood(THERE) - res.log_likelihood(HERE)
    assert_allclose(change, expected(THERE) - expected(HERE))
    # The fit ran in float64, and JAX runs in float32.
    both = jax.jit(jax.vmap(jax.value_and_grad(res.log_likelihood)))
    values, slopes = both(jnp.stack([HERE, THERE]))
    assert values.dtype == np.float32
    assert_allclose(values[1] - values[0], change, rtol=1e-3)
    assert_allclose(slopes[0], central_differences(expected, HERE), rtol=1e-3)
    assert res.log_likelihood([1, np.nan, 1]) == -np.inf


def test_a_negative_mean_count_is_impossible():
    res = jaxlm.fit(decay, T, COUNTS, START, noise="poisson")
    assert res.log_likelihood([3, 0.8, -1]) == -np.inf


def test_an_estimated_noise_gives_the_curvature_of_the_fit(x64):
    res = jaxlm.fit(line, T, decay_data(), [1, 1], sigma=SIGMA)
    assert_allclose(jax.hessian(res.log_likelihood)(res.params), -np.linalg.inv(res.covariance))
    assert_allclose(res.log_likelihood({"b": res.params[1], "a": res.params[0]}), -res.dof / 2)
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(res)).log_likelihood(res.params)


def test_ties_hold_and_held_parameters_may_be_left_out():
    y, tied = decay_data(), {"b": lambda p: p["a"] / 6}
    settings = {"sigma": 0.1, "absolute_sigma": True, "fixed": "k", "tied": tied}
    res = jaxlm.fit(decay, T, y, {"a": 1.0, "k": 0.8}, **settings)
    expected = -np.sum((decay_numpy(T, 2.4, 0.8, 0.4) - y) ** 2) / 0.02
    assert_allclose([res.log_likelihood({"a": 2.4} | b) for b in ({}, {"b": 9})], expected)
    for params, words in [
        ({"k": 1}, "lacks 'a'"),
        ({"a": 1, "c": 1}, "names 'c'"),
        ({"a": [1, 2]}, "jax.vmap"),
        ([1, 2, 3], "like res.params"),
    ]:
        with pytest.raises(ValueError, match=words):
            res.log_likelihood(params)


def test_a_numpy_model_is_traced_only_for_jax():
    y, settings = decay_data(), {"sigma": 1, "absolute_sigma": True}

    def expected(params):
        return -np.sum((decay_numpy(T, *params) - y) ** 2) / 2

    res = jaxlm.fit(decay_numpy, T, y, START, **settings)
    assert_allclose(jax.grad(res.log_likelihood)(HERE), central_differences(expected, HERE), 1e-4)
    res = jaxlm.fit(
        lambda t, *p: [p[0] * math.exp(-p[1] * s) + p[2] for s in t], T, y, START, **settings
    )
    assert_allclose(res.log_likelihood(HERE), expected(HERE))


@slow
def test_errors_in_x_widen_the_noise_of_a_line():
    y = decay_data()
    res = jaxlm.fit(line, T, y, [1, 1], sigma=0.3, sigma_x=0.2, absolute_sigma=True)

    def expected(params):
        return -np.sum((line(T, *params) - y) ** 2) / (0.3**2 + (0.2 * params[1]) ** 2) / 2

    at = np.array([2.5, -0.5])
    assert_allclose(res.log_likelihood(at), expected(at))
    assert_allclose(jax.grad(res.log_likelihood)(at), central_differences(expected, at), 1e-3)
    assert_allclose(res.residual, line(T, *res.params) - y)


def test_float32_warns_where_it_spoils_the_likelihood():
    res = jaxlm.fit(line, T, 1e9 + decay_data(), [1, 1])
    with pytest.warns(Warning, match="x64"):
        res.log_likelihood(jnp.asarray(res.params))


def test_a_fit_without_a_likelihood_says_why():
    with pytest.raises(ValueError, match="without a loss"):
        jaxlm.fit(line, T, decay_data(), [1, 1], loss=jaxlm.losses.Huber(1)).log_likelihood([1, 1])
    with pytest.raises(ValueError, match="absolute_sigma=True"):
        jaxlm.fit(decay_numpy, T[:3], decay_data()[:3], START).log_likelihood(START)


@pytest.mark.parametrize("unit", [1, 1 + 2j])
def test_the_residual_is_unweighted_and_nan_where_a_point_is_missing(unit):
    t, y = T.reshape(4, 5), unit * np.where(KNOWN, decay_data(), np.nan).reshape(4, 5)
    res = jaxlm.fit(lambda t, *p: unit * decay_numpy(t, *p), t, y, START, sigma=SIGMA.reshape(4, 5))
    expected = unit * decay_numpy(t, *res.params) - y
    assert_allclose(res.residual, expected, strict=True)
    assert_allclose(res.r_squared, 1 - np.nanmean(abs(expected) ** 2) / np.nanvar(y))


@given(st.integers(0, 99), st.integers(-25, 25))
def test_r_squared_of_a_line_is_the_squared_correlation_in_any_unit(seed, exponent):
    y = decay_data(noise=1, seed=seed)
    found = stats.linregress(T, y)
    scaled = np.float32(10.0**exponent * np.array([line(T, found.intercept, found.slope) - y, y]))
    assert_allclose(r_squared(*scaled), found.rvalue**2, atol=1e-5)
    assert np.isnan(r_squared(scaled[0], np.full_like(scaled[1], scaled[1, 0])))


@slow
def test_r_squared_has_derivatives_within_a_transformation(x64):
    y = decay_data()
    found = jax.grad(lambda y: jaxlm.fit(line, T, y, [1.0, 1.0]).r_squared)(y)
    assert_allclose(found, central_differences(lambda y: np.corrcoef(T, y)[0, 1] ** 2, y), 1e-5)
