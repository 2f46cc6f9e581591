import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlm
from benchmarks import nist
from tests.problems import START, T, decay, decay_data, decay_numpy, line

slow = pytest.mark.slow
FREE = (-np.inf, np.inf)


def fit(y, bounds=FREE, start=START, **settings):
    return jaxlm.fit(decay, T, y, start, bounds=bounds, **settings)


def held_cost(res, y, index, value, lower=-np.inf):
    """The profile, by SciPy."""
    others = np.arange(3) != index
    return scipy.optimize.least_squares(
        lambda p: decay_numpy(T, *np.insert(p, index, value)) - y,
        res.params[others],
        bounds=(np.broadcast_to(lower, 3)[others], np.inf),
        ftol=1e-14,
        gtol=1e-14,
    ).cost


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.5, 0.99))
def test_each_end_passes_the_f_test_exactly(seed, level):
    y = decay_data(noise=0.2, seed=seed)
    res = fit(y)
    interval = res.profile_intervals(level)
    assert (interval.lower < res.params).all() and (res.params < interval.upper).all()
    for side in interval:
        ratios = [17 * (held_cost(res, y, i, end) / res.cost - 1) for i, end in enumerate(side)]
        assert_allclose(ratios, stats.f.ppf(level, 1, 17), rtol=1e-3)


def test_bounds_end_an_interval_and_hold_while_others_are_profiled():
    y, lower = decay_data(noise=0.2), [0, 0, 0.45]
    res = fit(y, (lower, np.inf), [2, 1, 1])
    interval = res.profile_intervals()
    assert res.params[2] == interval.lower[2] == 0.45 < interval.upper[2]
    costs = [
        held_cost(res, y, 1, interval.lower[1], lower),
        held_cost(res, y, 2, interval.upper[2]),
    ]
    assert_allclose(18 * (np.array(costs) / res.cost - 1), stats.f.ppf(0.95, 1, 18), rtol=1e-3)


def test_ends_that_the_data_do_not_give():
    y = decay_data(noise=0.2)
    lower, upper = fit(y, ([0, 0, -9], [0, np.inf, 9])).profile_intervals()
    assert_array_equal([lower[:2], upper[:2]], [[0, 0], [0, np.inf]])

    # Only the first point sees the decay, so any faster one fits as well.
    lower, upper = fit(decay_numpy(T, 3, 15, 0) + y - decay_data(noise=0)).profile_intervals()
    assert 0 < lower[1] < 15 and upper[1] == np.inf

    y[3:] = np.nan
    assert_array_equal(fit(y, (-9, 9)).profile_intervals(), [[-9] * 3, [9] * 3])
    exact = fit(decay_data(noise=0))
    assert_allclose(exact.profile_intervals(), [exact.params] * 2, rtol=1e-12)


def test_the_fit_is_remembered_as_it_was(compilations):
    y = decay_data()
    res = fit(y)
    before = res.profile_intervals()
    assert np.isfinite(before).all()
    y[:] = 0
    compilations.clear()
    assert_array_equal(res.profile_intervals(), before)
    only = res.profile_intervals(names="k")
    assert_array_equal(only.lower, [np.nan, before.lower[1], np.nan])
    fit(decay_data(seed=1)).profile_intervals(0.5)
    assert not compilations


def test_a_lower_minimum_on_the_way_is_reported():
    # A rise at either end: a decay explains the first, and a growth the second.
    y = 0.9 * np.exp(-3 * T) + np.exp(3 * (T - 4))
    worse = fit(y, start=[1, 8, 0])
    assert worse.success and worse.cost > fit(y, start=[1e-4, -2, 0]).cost
    with pytest.warns(RuntimeWarning, match="local minimum"):
        worse.profile_intervals(0.999)


def test_bad_input():
    res = fit(decay_data())
    for level in (95, 0.0, "0.9", [], np.nan):
        with pytest.raises(ValueError, match="level is"):
            res.profile_intervals(level)
    with pytest.raises(ValueError, match="'rate', which is no parameter"):
        res.profile_intervals(names=["rate"])
    with pytest.raises(ValueError, match="fewer data points"):
        fit(decay_data() * np.nan).profile_intervals()


@slow
def test_counts_follow_the_likelihood_ratio():
    y = np.array([0.0, 1, 0, 2, 0, 0])
    res = jaxlm.fit(lambda t, mean: mean, y, y, {"mean": 1.0}, noise="poisson", bounds=(0, None))
    lower, upper = res.profile_intervals()
    means = np.array([0.5, lower["mean"], upper["mean"]])
    likelihood = stats.poisson.logpmf(y[:, None], means).sum(0)
    assert_allclose(2 * (likelihood[0] - likelihood[1:]), stats.chi2.ppf(0.95, 1), rtol=1e-3)

    # The mean is known to ±0.29, as from a gamma distribution of shape 3 and rate 6.
    assert res.prediction_band([0.0], 0.999).upper == stats.nbinom.ppf(0.9995, 3, 6 / 7) > 4
    draws = 6 * res.bootstrap(0, 400).params["mean"]
    assert_allclose(draws, draws.round(), atol=1e-6)
    assert_allclose([draws.mean(), draws.var()], 3, rtol=0.25)
    with pytest.raises(ValueError, match="parametric"):
        res.bootstrap(0, method="wild")


@slow
def test_robust_intervals_have_their_coverage():
    rng, t, hits = np.random.default_rng(0), np.linspace(-1, 1, 80), []
    for _ in range(150):
        noise = rng.normal(size=80) * np.where(rng.random(80) < 0.1, 20, 1)
        res = jaxlm.fit(line, t, 1 + 2 * t + noise, [0, 0], loss=jaxlm.losses.Huber(0.7))
        lower, upper = res.profile_intervals(0.68)
        hits += list((lower < [1, 2]) & (upper > [1, 2]))
    assert abs(np.mean(hits) - 0.68) < 3 * (0.68 * 0.32 / len(hits)) ** 0.5
    assert np.isnan(res.aic) and "chi" not in str(res)


@slow
def test_constraints_hold_along_the_profile():
    y, sigma = 1 - T + decay_data() - decay_data(noise=0), 0.05
    together = jaxlm.LinearEquality([[1, 1]], [0])
    res = jaxlm.fit(line, T, y, [0, 0], sigma=sigma, absolute_sigma=True, constraints=together)
    slope, reach = y @ (T - 1) / np.sum((T - 1) ** 2), 1.959964 * sigma / np.linalg.norm(T - 1)
    ends = np.array(res.profile_intervals()) - [-slope, slope]
    assert_allclose(ends, [[-reach] * 2, [reach] * 2], rtol=1e-3)


@slow
@pytest.mark.parametrize("name", ["Misra1a", "Chwirut2", "Rat42"])
def test_agrees_with_lmfit_to_one_percent_of_each_reach(shared, name):
    pytest.importorskip("lmfit")
    from benchmarks import intervals

    problem = nist.load(name)
    res = jaxlm.fit(problem.model, problem.x, problem.y, problem.starts[1])
    ours, theirs = res.profile_intervals(intervals.LEVELS), intervals.with_lmfit(problem)()
    assert_allclose(np.array(ours) - res.params, theirs - res.params, rtol=0.01)
