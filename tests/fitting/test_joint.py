import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import DataSet, fit, fit_joint
from jaxlm.losses import Cauchy
from jaxlm.models import Constant, Gaussian, Lorentzian
from tests.fitting.stacks import assert_matches, cauchy_rows, deviance_rows, flat, solved

RNG = np.random.default_rng(0)
T, U = np.linspace(0, 4, 25), np.linspace(0.2, 6, 14)
Y = 3 * np.exp(-0.8 * T) + RNG.normal(0, 0.1, len(T))
Z = 20 * (1 - np.exp(-0.8 * U)) + RNG.normal(0, 0.5, len(U))
COUNTS = RNG.poisson(20 * (1 - np.exp(-0.8 * U)))
START = {"a": 2.0, "b": 15.0, "rate": 1.0}


def decay(t, a, rate):
    return a * np.exp(-rate * t)


def rise(t, b, rate):
    return b * (1 - np.exp(-rate * t))


def jax_decay(t, a, rate):
    return a * jnp.exp(-rate * t)


def jax_rise(t, b, rate):
    return b * (1 - jnp.exp(-rate * t))


def both(y=Y, z=Z, models=(decay, rise)):
    return [DataSet(models[0], T, y, sigma=0.1), DataSet(models[1], U, z, sigma=0.5)]


def rows(p, y=Y):
    return np.r_[(decay(T, p[0], p[2]) - y)[~np.isnan(y)] / 0.1, (rise(U, *p[1:]) - Z) / 0.5]


@pytest.mark.parametrize("models", [(jax_decay, jax_rise), (jax_decay, rise)])
def test_a_joint_fit_is_the_stacked_problem(models):
    y = np.where(np.arange(25) == 2, np.nan, Y)
    res = fit_joint(both(y, models=models), START)
    assert_matches(res, solved(lambda p: rows(p, y), [2, 15, 1]))


@pytest.mark.parametrize("p0", [None, [2, 1, 15]])
def test_a_start_may_be_left_out_or_follow_the_models(p0):
    res = fit_joint(both(), p0, absolute_sigma=True)
    assert res.names == (("a", "rate", "b") if p0 else ("a", "b", "rate"))
    places = [res.names.index(name) for name in START]
    assert_matches(res, solved(rows, [2, 15, 1], absolute=True), places)


@given(st.integers(1, len(T) - 1))
def test_cutting_a_data_set_in_two_changes_nothing(cut):
    sets = [DataSet(decay, T[:cut], Y[:cut]), DataSet(decay, T[cut:], Y[cut:])]
    res, whole = fit_joint(sets, [2, 1]), fit(decay, T, Y, [2, 1])
    assert_allclose([res.params, res.stderr], [whole.params, whole.stderr], 1e-6)
    assert_allclose([res.dof, res.aic, res.bic], [whole.dof, whole.aic, whole.bic])


def test_each_set_has_its_own_noise(driver):
    def stacked(p):
        return np.r_[rows(p)[:25], deviance_rows(rise(U, *p[1:]), COUNTS), (p[0] - 3.2) / 0.1]

    def whitened(p, best):
        return np.r_[rows(p)[:25], rise(U, *p[1:]) / np.sqrt(rise(U, *best[1:])), p[0] / 0.1]

    sets = [DataSet(jax_decay, T, Y, sigma=0.1), DataSet(jax_rise, U, COUNTS, noise="poisson")]
    res = driver(lambda sets: fit_joint(sets, START, priors={"a": (3.2, 0.1)}))(sets)
    assert_matches(res, solved(stacked, [2, 15, 1], absolute=True, whitened=whitened))


def test_each_set_has_its_own_loss():
    y = Y + 2 * np.eye(25)[5]
    own = fit_joint([DataSet(decay, T, y, sigma=0.1, loss=Cauchy(2.0)), both()[1]], START)
    reference = solved(lambda p: np.r_[cauchy_rows(rows(p, y)[:25], 2), rows(p)[25:]], [2, 15, 1])
    assert_allclose([*flat(own.params), own.cost], [*reference.params, reference.cost], 1e-6)
    every = fit_joint(both(y), START, loss=Cauchy(2.0))
    reference = solved(lambda p: cauchy_rows(rows(p, y), 2), [2, 15, 1])
    assert_allclose([*flat(every.params), every.cost], [*reference.params, reference.cost], 1e-6)
    assert own.success and every.success and np.isnan([own.aic, every.aic]).all()


def test_sets_may_be_complex_and_have_errors_in_x():
    def wave(t, b, rate):
        return b * jnp.exp(1j * rate * t)

    z = 2 * np.exp(0.8j * U) + (Z - Z.mean()) * (0.01 + 0.02j)

    def stacked(p):
        misfit = p[1] * np.exp(1j * p[2] * U) - z
        moved = (decay(T + p[3:], p[0], p[2]) - Y) / 0.1
        return np.r_[misfit.real, misfit.imag, moved, p[3:] / 0.05]

    sets = [DataSet(wave, U, z), DataSet(jax_decay, T, Y, sigma=0.1, sigma_x=0.05)]
    res, whole = fit_joint(sets, START | {"b": 2}), solved(stacked, np.r_[2, 2, 1, 0 * T])
    assert_matches(
        res, whole._replace(params=whole.params[:3], covariance=whole.covariance[:3, :3])
    )
    assert res.x_shift[0] is None
    assert_allclose(res[1].x_shift, whole.params[3:], atol=1e-7)


def test_the_arguments_of_fit_apply_to_the_whole():
    res = fit_joint(
        both(),
        {"a": 2, "b": 15, "tau": 1},
        tied={"rate": lambda p: math.pow(p["tau"], -1)},
        bounds={"b": (None, 19)},
    )
    assert res.active_bounds["b"] == 1 and res.params["b"] == 19
    assert_matches(res, solved(lambda p: rows([p[0], 19, p[1]]), [2, 1]), [0, 2])
    ratio = jaxlm.Equality(lambda p: p["b"] - 7 * p["a"])
    res = fit_joint(both(), START, fixed="rate", constraints=ratio)
    reference = solved(lambda p: rows([p[0], 7 * p[0], 1]), [2])
    assert_allclose(flat(res.params), [*reference.params, 7 * reference.params[0], 1], 1e-6)


def test_a_model_keeps_the_defaults_that_the_start_leaves_out():
    def shifted(t, a, rate, offset=0.0, xp=np):
        return offset + a * xp.exp(-rate * t)

    res = fit_joint(both(models=(shifted, rise)), START)
    assert_matches(res, solved(rows, [2, 15, 1]))
    assert "defaults: offset" in str(res)


def test_ready_models_guess_what_they_share():
    x, wide = np.linspace(0, 10, 50), np.linspace(-5, 15, 40)
    first, second = Gaussian() + Constant(), Gaussian() + Lorentzian("b")
    y = first(x, 2, 4, 0.7, 1) + np.random.default_rng(1).normal(0, 0.05, 50)
    z = second(wide, 2, 4, 0.7, 3, 9, 1) + np.random.default_rng(2).normal(0, 0.05, 40)
    res = fit_joint([DataSet(first, x, y), DataSet(second, wide, z)])

    def stacked(p):
        return np.r_[first(x, *p[:4]) - y, second(wide, *p[:3], *p[4:]) - z]

    places = [res.names.index(name) for name in (*first.names, *second.names[3:])]
    assert_matches(res, solved(stacked, [2, 4, 0.7, 1, 3, 9, 1]), places)
    assert_allclose(res.derived.value["b_fwhm"], 2 * res.params["b_gamma"])


def test_a_width_keeps_its_sign_if_another_model_sees_it():
    x = np.linspace(-3, 3, 30)
    line = DataSet(lambda x, sigma: sigma * x, x, -0.8 * x)
    start = {"height": 1, "center": 0, "sigma": -1}
    res = fit_joint([DataSet(Gaussian(), x, Gaussian()(x, 2, 0, 0.8)), line], start)
    assert_allclose(res.params["sigma"], -0.8)


def test_the_widest_precision_serves_all_sets():
    narrow = Y.astype(np.float32), Z.astype(np.float32)
    assert fit_joint(both(*narrow, (jax_decay, rise)), START).cost.dtype == np.float32
    assert fit_joint(both(narrow[0], Z, (jax_decay, rise)), START).cost.dtype == np.float64
    assert isinstance(fit_joint(both(Y, jnp.asarray(Z)), START).cost, jax.Array)


@pytest.mark.slow
def test_a_joint_fit_maps_and_has_derivatives(x64):
    def rate(y):
        start, tied = {"a": 2, "b": 15, "tau": 1}, {"rate": lambda p: 1 / p["tau"]}
        sets, bounds = both(y, models=(decay, jax_rise)), {"tau": (0.1, None)}
        return fit_joint(sets, start, tied=tied, bounds=bounds).params["rate"]

    def expected(y):
        return solved(lambda p: rows(p, y), [2, 15, 1]).params[2]

    ys, change = np.array([Y, 1.1 * Y + 0.05]), 1e-3 * np.cos(T)
    values, gradients = jax.vmap(jax.value_and_grad(rate))(ys)
    assert_allclose(values, list(map(expected, ys)), 1e-6)
    slopes = [(expected(y + change) - expected(y - change)) / 2 for y in ys]
    assert_allclose(gradients @ change, slopes, 1e-3)


@pytest.mark.parametrize(
    ("remedy", "sets", "p0"),
    [
        ("sets is empty", [], START),
        ("sets is a DataSet", both()[0], START),
        (r"sets\[1\] is a tuple", [both()[0], (rise, U, Z)], START),
        (r"sets\[0\].model must be a function", [DataSet(T, T, Y)], START),
        (r"sets\[1\].model needs 'b'", both(), {"a": 1, "rate": 1}),
        ("p0 names 'c', which is no parameter", both(), START | {"c": 1}),
        (r"a value for each of \['a', 'rate', 'b'\]", both(), [1, 1]),
        (r"sets\[1\]: model returns shape \(14,\)", both(z=Y), START),
        (r"sets\[1\]: sigma must be positive", [both()[0], DataSet(rise, U, Z, sigma=0)], START),
        (r"sets\[0\].model does not name", [DataSet(lambda t, *p: p[0] * t, T, Y)], [1]),
    ],
)
def test_bad_sets_are_named(remedy, sets, p0):
    with pytest.raises((TypeError, ValueError), match=remedy):
        fit_joint(sets, p0)


@pytest.mark.parametrize("p0", [START, [2, 1, 15]])
def test_each_set_has_a_result_of_its_own(p0):
    res = fit_joint(both(models=(jax_decay, rise)), p0, bounds={"b": (0, 99)})
    reference, (first, second) = solved(rows, [2, 15, 1]), res
    a, b, rate = reference.params
    assert second.names == ("b", "rate") and "b " in str(second) and "b " not in str(first)
    assert_matches(
        second, reference._replace(params=[b, rate], covariance=reference.covariance[1:, 1:])
    )
    gradient = np.array([1 - np.exp(-rate * 2), 2 * b * np.exp(-rate * 2)])
    error = np.sqrt(gradient @ second.covariance @ gradient)
    assert_allclose(np.ravel(res[-1].predict([2.0])), [rise(2, b, rate), error], 1e-6)
    assert_allclose(first.residual, decay(T, a, rate) - Y, atol=1e-7)
    assert len(jaxlm.plot.fit(second, Figure().subplots()).lines[0].get_xdata()) == len(U)
    stored = pickle.loads(pickle.dumps(res))
    assert_allclose(flat(stored[1].params), [b, rate], 1e-6)
    with pytest.raises(ValueError, match=r"Choose one with res\[i\]"):
        res.predict()
    with pytest.raises(ValueError, match="needs all the data sets"):
        first.profile_intervals()


def test_the_whole_measures_all_its_sets():
    res = fit_joint(both(), START, absolute_sigma=True, priors={"a": (3, 1)})
    best, y = flat(res.params), np.r_[Y, Z]
    misfit = rows(best) * np.repeat([0.1, 0.5], [25, 14])
    assert_allclose(np.concatenate(res.residual), misfit)
    assert_allclose(res.r_squared, 1 - np.mean(misfit**2) / y.var())
    assert_allclose(res.log_likelihood(START), -np.sum(rows([2, 15, 1]) ** 2) / 2)
    own = res[1].log_likelihood({"b": 15, "rate": 1})
    assert_allclose(own, -np.sum(rows([2, 15, 1])[25:] ** 2) / 2)
    slope = jax.grad(res.log_likelihood)(START)["a"]
    assert_allclose(slope, -rows([2, 15, 1])[:25] @ np.exp(-T) / 0.1, 1e-4)


LINES = [
    DataSet(lambda t, a, slope: a + slope * t, T, Y),
    DataSet(lambda t, b, slope: b - slope * t, U, Z / 8),
]


def test_the_profiles_of_joint_lines_are_their_errors():
    res = fit_joint(LINES, [1, 1, 1])
    reach = scipy.stats.t.ppf(0.975, 36) * res.stderr
    assert_allclose(res.profile_intervals(), [res.params - reach, res.params + reach], 1e-3)


@pytest.mark.slow
def test_the_bootstrap_simulates_every_set():
    res = fit_joint(LINES, [1, 1, 1], priors={"a": (2, 0.3)})
    samples = res.bootstrap(0, 1000, method="parametric")
    assert_allclose(samples.stderr, res.stderr * np.sqrt(37 / 35), 0.08)


def test_a_failure_names_its_set():
    res = fit_joint(both(z=np.where(np.arange(14) == 3, np.inf, Z)), START)
    assert not res.success and "sets[1], data point 3" in res.message


def test_a_model_that_has_changed_is_noticed():
    gain = [1.0]
    res = fit_joint(both(models=(decay, lambda t, b, rate: gain[0] * rise(t, b, rate))), START)
    second, gain[0] = res[1], 2.0
    for use in (second.predict, lambda: res.residual):
        with pytest.raises(ValueError, match="has changed"):
            use()


def test_the_sets_have_residuals_within_a_transformation(x64):
    def measures(y):
        res = fit_joint(both(y), START, priors={"a": (3, 1)})
        return [*res.residual, res[1].residual, res.r_squared]

    assert [a.shape for a in jax.eval_shape(measures, Y)] == [(25,), (14,), (14,), ()]
