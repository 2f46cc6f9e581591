import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from tests.problems import START, TRUTH, T, decay, decay_data, decay_numpy, line

pytestmark = pytest.mark.slow


def fit(y, bounds=(-np.inf, np.inf)):
    return jaxlm.fit(decay, T, y, START, bounds=bounds)


@pytest.mark.parametrize("points", [20, 7])
def test_intervals_have_their_nominal_coverage(points):
    levels, runs, hits = np.array([0.68, 0.95]), 200, []
    for seed, y in enumerate(decay_data(runs, seed=points)):
        kept = np.linspace(0, 19, points).round().astype(int)
        y[np.setdiff1d(np.arange(20), kept)] = np.nan
        lower, upper = fit(y).bootstrap(seed, 400).interval(levels)
        hits.append((lower < TRUTH) & (upper > TRUTH))
    allowed = 3 * np.sqrt(levels * (1 - levels) / runs)
    assert (np.abs(np.mean(hits, 0).T - levels) < allowed).all()


def test_the_wild_bootstrap_follows_noise_that_varies():
    sigma = np.where(T < 0.5, 0.1, 0.005)
    data = decay_numpy(T, *TRUTH) + sigma * np.random.default_rng(0).normal(size=(60, len(T)))
    fits = [fit(y) for y in data]
    truth = np.std([res.params[0] for res in fits])
    wild, pooled = (
        np.mean([res.bootstrap(0, 100, method=method).stderr[0] ** 2 for res in fits]) ** 0.5
        for method in ("wild", "residuals")
    )
    assert pooled < 0.6 * truth and 0.7 * truth < wild < 1.3 * truth


def test_correlated_noise_is_drawn_with_its_covariance():
    covariance = 0.01 * 0.8 ** np.abs(np.subtract.outer(range(20), range(20)))
    y, kept = decay_data(), np.arange(20) != 4
    y[4] = np.nan
    res = jaxlm.fit(line, T, y, [0, 0], sigma=covariance, absolute_sigma=True)
    design = np.stack([np.ones(19), T[kept]], 1)
    expected = np.linalg.inv(design.T @ np.linalg.solve(covariance[np.ix_(kept, kept)], design))
    assert_allclose(np.cov(res.bootstrap(0, 8000).params.T), expected, rtol=0.08)


def test_the_key_decides_the_draws():
    res = fit(decay_data())
    first = res.bootstrap(jax.random.key(3), 20).params
    assert_array_equal(res.bootstrap(3, 20).params, first)
    assert_array_equal(res.bootstrap(jax.random.PRNGKey(3), 20).params, first)
    assert (res.bootstrap(4, 20).params != first).all()


def test_bounds_hold_and_failures_and_undetermined_parameters_show():
    res = fit(decay_data(), ([0, 0, 0.5], np.inf))
    assert res.bootstrap(0, 200).params[:, 2].min() == 0.5

    samples = fit(decay_data(), ({"a": 0}, {"a": 0})).bootstrap(0, 4)
    lower, upper = samples.interval()
    assert_array_equal([lower[:2], upper[:2]], [[0, -np.inf], [0, np.inf]])
    spoilt = jaxlm.Bootstrap(np.arange(4.0)[:, None], np.arange(4) < 3, np.ones(1))
    with pytest.warns(RuntimeWarning, match="1 of 4 refits failed"):
        assert_allclose(spoilt.interval(0.9).upper, [1.9])


def test_bad_input():
    res, few = fit(decay_data()), decay_data()
    few[3:] = np.nan
    for call, error, words in [
        (lambda: res.bootstrap(None), TypeError, "jax.random.key"),
        (lambda: res.bootstrap(0, 1), ValueError, "samples is 1"),
        (lambda: res.bootstrap(0, method="pairs"), ValueError, "method is"),
        (lambda: fit(few).bootstrap(0), ValueError, "no degrees of freedom"),
    ]:
        with pytest.raises(error, match=words):
            call()
