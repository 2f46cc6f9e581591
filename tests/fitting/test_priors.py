import math
import re

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status, fit, fit_batch, fit_global
from jaxlm.losses import Cauchy
from jaxlm.models import Gaussian
from tests.fitting.stacks import assert_matches, cauchy_rows, deviance_rows, flat, solved

T = np.linspace(0, 4, 25)
RNG = np.random.default_rng(0)
YS = np.outer([3, 4, 5], np.exp(-0.8 * T)) + RNG.normal(0, 0.2, (3, len(T)))
Y = YS[0]
COUNTS = RNG.poisson(20 * np.exp(-0.8 * T))
START = {"a": 2.0, "rate": 1.0}
PRIOR = {"rate": (0.7, 0.05)}


def in_jax(t, a, rate):
    return a * jnp.exp(-rate * t)


def in_numpy(t, a, rate):
    return a * np.exp(-rate * t)


def stack(y, mean=0.7, deviation=0.05, weigh=lambda rows: rows / 0.2):
    return lambda p: np.r_[weigh(in_numpy(T, *p) - y)[~np.isnan(y)], (p[1] - mean) / deviation]


def one_of(res, index):
    return jax.tree.map(lambda a: a[index], res)


@pytest.mark.parametrize("model", [in_jax, in_numpy])
def test_a_prior_is_one_more_row(model):
    y = np.where(np.arange(len(T)) == 3, np.nan, Y)
    res = fit(model, T, y, START, sigma=0.2, priors=PRIOR)
    assert_matches(res, solved(stack(y), [2, 1]))
    assert_allclose(res.reduced_chi_squared, 2 * res.cost / 23)


def test_a_sequence_takes_priors_by_the_names_of_the_model():
    res = fit(in_numpy, T, Y, [2, 1], sigma=0.2, absolute_sigma=True, priors=PRIOR)
    assert_matches(res, solved(stack(Y), [2, 1], absolute=True))


@given(st.floats(-5, 5), st.floats(1e-3, 1e3))
def test_a_prior_on_a_mean_gives_the_conjugate_posterior(mean, deviation):
    def level(t, c):
        return np.full(len(t), float(c))

    priors = {"c": (mean, deviation)}
    res = fit(level, T, Y, [1], sigma=2, absolute_sigma=True, priors=priors)
    precision = len(T) / 4 + deviation**-2
    assert_allclose(res.params, (Y.sum() / 4 + mean / deviation**2) / precision, 1e-7, 1e-8)
    assert_allclose(res.stderr, precision**-0.5, 1e-6)


def test_a_loss_leaves_the_prior_alone(driver):
    far = {"rate": (0.3, 0.05)}
    res = driver(lambda y: fit(in_jax, T, y, START, sigma=0.2, priors=far, loss=Cauchy(2.0)))(Y)
    reference = solved(stack(Y, 0.3, weigh=lambda rows: cauchy_rows(rows / 0.2, 2)), [2, 1])
    assert res.success and res.dof == 24 and (reference.params[1] - 0.3) / 0.05 > 3
    assert_allclose(flat(res.params), reference.params, 1e-6)
    assert_allclose(res.cost, reference.cost, 1e-9)


def test_counts_leave_the_prior_gaussian():
    def whitened(p, best):
        return np.r_[in_numpy(T, *p) / np.sqrt(in_numpy(T, *best)), p[1] / 0.05]

    res = fit(in_jax, T, COUNTS, START, noise="poisson", priors=PRIOR)
    rows = stack(0 * T, weigh=lambda mean: deviance_rows(mean, COUNTS))
    assert_matches(res, solved(rows, [20, 1], absolute=True, whitened=whitened))


def test_correlated_noise_leaves_the_prior_independent():
    covariance = 0.04 * 0.5 ** abs(np.subtract.outer(range(25), range(25)))
    factor = np.linalg.cholesky(covariance)
    res = fit(in_numpy, T, Y, START, sigma=covariance, priors=PRIOR)
    assert_matches(res, solved(stack(Y, weigh=lambda rows: np.linalg.solve(factor, rows)), [2, 1]))


@pytest.mark.parametrize("xp", [np, jnp])
def test_complex_data_and_parameters_take_priors(xp):
    y = (2 + 1j) * np.exp(0.7j * T) + 0.1 * YS[1] * (1 - 1j)

    def rows(p):
        misfit = (p[0] + 1j * p[1]) * np.exp(1j * p[2] * T) - y
        return np.r_[misfit.real, misfit.imag, (p[:2] - [2, 1.5]) / 0.3, (p[2] - 0.6) / 0.1]

    priors, start = {"a": (2 + 1.5j, 0.3), "w": (0.6, 0.1)}, {"a": 1 + 1j, "w": 0.6}
    res = fit(lambda t, a, w: a * xp.exp(1j * w * t), T, y, start, priors=priors)
    reference = solved(rows, [1, 1, 0.6])
    assert res.success and res.dof == reference.dof
    assert_allclose([res.params["a"].real, res.params["a"].imag], reference.params[:2], 1e-6)
    assert_allclose(res.covariance, reference.covariance, 1e-4, 1e-12)


def test_priors_on_an_array_make_up_for_too_few_points():
    t, deviations = T[:3], np.array([1, 2, 3, 4, np.inf])
    priors = {"c": (0.5, deviations)}
    res = fit(lambda t, c: np.polyval(c, t), t, Y[:3], {"c": np.ones(5)}, priors=priors)
    rows = lambda c: np.r_[np.polyval(c, t) - Y[:3], (c[:4] - 0.5) / deviations[:4]]  # noqa: E731
    assert_matches(res, solved(rows, np.ones(5)))


@pytest.mark.parametrize("model", [in_jax, in_numpy])
def test_errors_in_x_take_priors(model):
    def rows(p):
        return np.r_[(in_numpy(T + p[2:], *p[:2]) - Y) / 0.2, p[2:] / 0.05, (p[1] - 0.7) / 0.05]

    res = fit(model, T, Y, START, sigma=0.2, sigma_x=0.05, priors=PRIOR)
    whole = solved(rows, np.r_[2, 1, 0 * T])
    assert_matches(
        res, whole._replace(params=whole.params[:2], covariance=whole.covariance[:2, :2])
    )
    assert_allclose(res.x_shift, whole.params[2:], atol=1e-7)


def test_a_prior_on_a_tied_parameter_pulls_what_it_follows():
    tied = {"rate": lambda p: math.exp(p["log"])}
    res = fit(in_numpy, T, Y, {"a": 2, "log": 0}, sigma=0.2, tied=tied, priors=PRIOR)
    assert_matches(res, solved(stack(Y), [2, 1]), [0, 2])


def test_priors_tell_a_guess_which_peak_is_which():
    x = np.linspace(0, 10, 60)
    model = Gaussian("a") + Gaussian("b")
    y = model(x, 2, 7, 0.6, 1, 3, 0.5) + np.random.default_rng(1).normal(0, 0.05, 60)

    def rows(p):
        area = p[3] * p[5] * np.sqrt(2 * np.pi)
        return np.r_[(model(x, *p) - y) / 0.05, (p[1] - 7.1) / 0.2, (area - 1.2) / 0.02]

    res = fit(model, x, y, sigma=0.05, priors={"a_center": (7.1, 0.2), "b_area": (1.2, 0.02)})
    places = [res.names.index(name) for name in model.names]
    assert_matches(res, solved(rows, [2, 7, 0.6, 1, 3, 0.5]), places)


def test_priors_are_converted_to_the_unit_of_the_start():
    start, priors = {"a": 2, "rate": 1 / u.s}, {"rate": (42 / u.min, 3 / u.min)}
    res = fit(in_numpy, T, Y, start, sigma=0.2, priors=priors)
    assert_matches(res, solved(stack(Y), [2, 1]))


@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own_prior():
    means, deviations = [0.7, 0.9, 0.7, np.nan, 0.7], [0.05, 0.1, np.inf, 0.05, 0.0]
    ys = YS[[0, 1, 2, 0, 0]]
    res = fit_batch(in_numpy, T, ys, START, sigma=0.2, priors={"rate": (means, deviations)})
    assert_matches(one_of(res, 0), solved(stack(ys[0]), [2, 1]))
    assert_matches(one_of(res, 1), solved(stack(ys[1], 0.9, 0.1), [2, 1]))
    assert_matches(one_of(res, 2), solved(lambda p: stack(ys[2])(p)[:-1], [2, 1]))
    assert res.status[3:].tolist() == [Status.INVALID_INPUT] * 2


@pytest.mark.slow
def test_priors_follow_their_fits_through_labels_and_chunks(tmp_path):
    means, names = np.array([0.6, 0.7, 0.9]), ["p", "q", "r"]
    rates = [solved(stack(y, mean), [2, 1]).params[1] for y, mean in zip(YS, means, strict=True)]
    priors = {"rate": (pd.Series(means, names)[::-1], 0.05)}
    res = fit_batch(in_jax, T, pd.DataFrame(YS, names), START, sigma=0.2, priors=priors)
    assert_allclose(res.params["rate"], rates, 1e-6)

    np.save(tmp_path / "y.npy", YS)
    stored, priors = np.load(tmp_path / "y.npy", "r"), {"rate": (means, 0.05)}
    chunks = jaxlm.fit_chunks(in_jax, T, stored, START, sigma=0.2, priors=priors, chunk_size=2)
    assert_allclose(np.concatenate([res.params["rate"] for _, res in chunks]), rates, 1e-6)

    data = xr.DataArray(YS.T, {"t": T, "run": names})
    priors = {"rate": (xr.DataArray(means, {"run": names}), 0.05)}
    found = jaxlm.xarray.fit(in_jax, data, "t", START, sigma=0.2, priors=priors)
    assert_allclose(found["rate"], rates, 1e-6)


@pytest.mark.slow
def test_many_starts_share_the_priors():
    bounds = {"a": (0, 9), "rate": (0, 3)}
    found = jaxlm.fit_multistart(
        in_jax, T, Y, key=0, starts=8, sigma=0.2, bounds=bounds, priors=PRIOR
    )
    assert_matches(found.best, solved(stack(Y), [2, 1]))


@pytest.mark.slow
def test_a_fit_has_derivatives_in_its_priors(x64):
    def rate(prior):
        return fit(in_jax, T, Y, START, sigma=0.2, priors={"rate": tuple(prior)}).params["rate"]

    def expected(prior):
        return solved(stack(Y, *prior), [2, 1]).params[1]

    priors = np.array([[0.7, 0.05], [1.0, 0.1]])
    steps = 1e-4 * np.eye(2)
    slopes = [[(expected(at + h) - expected(at - h)) / 2e-4 for h in steps] for at in priors]
    assert_allclose(jax.vmap(jax.grad(rate))(priors), slopes, 1e-3)


def global_rows(p, weigh=lambda rows: rows):
    misfit = weigh((np.outer(p[:3], np.exp(-p[3] * T)) - YS).ravel() / 0.2)
    return np.r_[misfit, (p[3] - 0.7) / 0.02, (p[:3] - [3, 4, 6]) / 0.3]


def test_a_prior_on_a_shared_parameter_counts_once(driver):
    priors, reference = (
        {"rate": (0.7, 0.02), "a": ([3, 4, 6], 0.3)},
        solved(global_rows, np.ones(4)),
    )
    res = driver(
        lambda y: fit_global(in_numpy, T, y, START, shared="rate", sigma=0.2, priors=priors)
    )(YS)
    assert res.success and res.dof == reference.dof == 75
    assert_allclose(res.cost, reference.cost, 1e-9)
    assert_allclose(flat(res.params), reference.params, 1e-6)
    assert_allclose(flat(res.stderr) ** 2, reference.covariance.diagonal(), 1e-5)


def test_a_prior_that_follows_shared_parameters_counts_once_under_a_loss():
    priors, tied = {"rate": (0.7, 0.02), "a": ([3, 4, 6], 0.3)}, {"rate": lambda p: 1 / p["tau"]}
    settings = {"sigma": 0.2, "loss": Cauchy(2.0), "priors": priors, "tied": tied}
    res = fit_global(in_jax, T, YS, {"a": 2, "tau": 1}, shared="tau", **settings)
    reference = solved(lambda p: global_rows(p, lambda rows: cauchy_rows(rows, 2)), np.ones(4))
    assert res.success and res.dof == reference.dof
    assert_allclose([*res.params["a"], 1 / res.params["tau"]], reference.params, 1e-6)

    def as_one(t, a, rate):
        return np.outer(a, np.exp(-rate * t))

    whole = fit(as_one, T, YS, {"a": np.ones(3), "tau": 1}, **settings)
    assert_allclose(res.stderr["tau"], whole.stderr["tau"], 1e-5)


@pytest.mark.parametrize(
    ("remedy", "priors"),
    {
        "priors names 'tau', which is no parameter": {"tau": (1, 1)},
        r"priors\['a'\] must be a pair": {"a": 1},
        r"priors\['rate'\] must be a pair": {"rate": (1, None)},
        "priors is a list": [(1, 1)],
        r"priors\['a'\] needs .* positive deviation": {"a": (1, 0)},
        r"priors\['a'\] needs a finite mean": {"a": (np.nan, 1)},
        r"priors\['a'\] has shape \(2,\)": {"a": ([1, 2], 1)},
        r"priors\['a'\] is complex": {"a": (1j, 1)},
        r"priors\['a'\] holds text|priors\['a'\] has dtype": {"a": ("one", 1)},
    }.items(),
)
def test_bad_priors_are_named(remedy, priors):
    with pytest.raises((TypeError, ValueError), match=remedy):
        fit(in_numpy, T, Y, START, priors=priors)


def test_a_shared_parameter_has_one_prior():
    with pytest.raises(ValueError, match=r"priors\['rate'\] is for each set"):
        fit_global(in_jax, T, YS, START, shared="rate", priors={"rate": ([1, 2, 3], 1)})


def line(t, a, b):
    return a + b * t


@pytest.mark.parametrize("is_absolute", [True, False])
def test_the_profiles_of_a_line_with_a_prior_are_its_errors(is_absolute):
    res = fit(line, T, Y, [1, 1], sigma=0.4, absolute_sigma=is_absolute, priors={"b": (-0.5, 0.04)})
    reach = scipy.stats.t.ppf(0.975, np.inf if is_absolute else 24) * res.stderr
    assert_allclose(res.profile_intervals(), [res.params - reach, res.params + reach], 1e-3)


@pytest.mark.slow
def test_the_bootstrap_draws_the_prior_anew():
    res = fit(line, T, Y, [1, 1], sigma=0.4, absolute_sigma=True, priors={"b": (-0.5, 0.02)})
    samples = res.bootstrap(0, 1000)
    assert_allclose(samples.stderr, res.stderr, 0.08)
    assert (abs(samples.params.mean(0) - res.params) < 0.15 * res.stderr).all()


@pytest.mark.parametrize("model", [in_jax, in_numpy])
def test_a_result_tells_the_data_from_the_priors(model):
    res = fit(model, T, Y, [2, 1], sigma=0.2, priors={"rate": (0.5, 0.05)})
    misfit, variance = in_numpy(T, *res.params) - Y, 2 * res.cost / 24
    assert_allclose(res.residual, misfit)
    assert_allclose(res.r_squared, 1 - misfit.var() / Y.var() - misfit.mean() ** 2 / Y.var())
    assert_allclose(res.log_likelihood(res.params), -np.sum((misfit / 0.2) ** 2) / 2 / variance)
    assert_allclose(res.aic, 26 * np.log(2 * res.cost / 26) + 4)
    assert re.search(r"data points +25\npriors +1\ndegrees of freedom +24", str(res))
    reach = scipy.stats.t.ppf(0.975, 24) * np.hypot(res.predict().stderr, 0.2 * variance**0.5)
    assert_allclose(res.prediction_band().upper, res.predict().value + reach)


@pytest.mark.slow
def test_one_fit_of_a_batch_keeps_its_prior():
    res = fit_batch(in_jax, T, YS, START, sigma=0.2, priors={"rate": ([0.6, 0.7, 0.9], 0.05)})
    alone = fit(in_jax, T, YS[1], START, sigma=0.2, priors=PRIOR)
    assert_allclose(res.residual[1], alone.residual, atol=1e-7)
    assert_allclose(flat(res[1].profile_intervals()), flat(alone.profile_intervals()), 1e-4)
    assert_allclose(res[1].log_likelihood(START), alone.log_likelihood(START), 1e-6)


@pytest.mark.parametrize("model", [in_jax, in_numpy])
def test_a_global_result_tells_the_data_from_the_priors(model):
    priors = {"rate": (0.7, 0.02), "a": ([3, 4, 6], 0.3)}
    settings = {"sigma": 0.2, "absolute_sigma": True, "priors": priors}
    res = fit_global(model, T, YS, START, shared="rate", **settings)
    misfit = np.outer(res.params["a"], np.exp(-res.params["rate"] * T)) - YS
    assert_allclose(
        [res.residual[2], res[2].residual, res[2].predict().value - YS[2]], [misfit[2]] * 3
    )
    assert_allclose(res.log_likelihood(res.params), -np.sum((misfit / 0.2) ** 2) / 2)
    assert_allclose(res.bic, 2 * res.cost + 4 * np.log(79))
    assert re.search(r"data points +75\npriors +4\n", str(res))
