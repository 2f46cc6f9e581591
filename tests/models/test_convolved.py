"""Models seen through a response, against NumPy's convolution and closed forms."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxlm
from jaxlm import fit, fit_batch
from jaxlm.models import Constant, Exponential, Gaussian, Gaussian2D, Lorentzian, Model
from jaxlm.tracing.proxy import with_proxies
from tests.problems import tight

T = 0.05 * np.arange(256)
KERNEL = np.exp(-0.5 * (0.05 * np.arange(-30, 31) / 0.2) ** 2)


def pulse(t):
    return stats.norm.pdf(t, 1.5, 0.2)


def reconvolved(t, amplitude, rate, shift):
    response = pulse(t - shift)
    return np.convolve(response / response.sum(), amplitude * np.exp(-rate * (t - t[0])))[: len(t)]


def counts(mean, shape=None):
    return np.random.default_rng(0).poisson(mean, shape).astype(float)


def decay(t, amplitude, lifetime):
    return amplitude * np.exp(-t / lifetime)


@given(st.integers(20, 700), st.integers(-3, 9), st.floats(-5, 5), st.integers(0, 99))
def test_a_shift_by_whole_steps_moves_numpys_convolution(count, steps, start, seed):
    response, t = np.random.default_rng(seed).uniform(size=count), 0.1 * np.arange(count + 9)
    whole = np.convolve(response / response.sum(), 3 * np.exp(-0.5 * t))
    found = Exponential().convolved(response)(start + t[:count], 3, 0.5, 0.1 * steps)
    assert_allclose(found, np.pad(whole, 9)[9 - steps :][:count], 1e-9, 1e-11)


@given(st.floats(-0.3, 2))
def test_any_shift_moves_the_response_and_leaves_no_value_below_zero(shift):
    found = Exponential().convolved(pulse(T))(T, 1, 0.7, shift)
    assert_allclose(found, reconvolved(T, 1, 0.7, shift), atol=3e-4)
    assert (Exponential().convolved(abs(T - 2) < 0.2)(T, 1, 0.7, shift) >= 0).all()


def test_the_tail_of_a_decay_keeps_its_digits_in_float32():
    found = jax.jit(Exponential().convolved(pulse(T)))(np.float32(T), 1, 5, 0)
    assert_allclose(found, reconvolved(T, 1, 5, 0), 1e-4)


@given(st.floats(-1, 14), st.floats(-1, 1), st.sampled_from(["even", "falling", "scattered"]))
def test_gaussians_convolve_to_a_gaussian_up_to_the_ends(center, shift, points):
    x = {"even": T, "falling": T[::-1], "scattered": T**2 % 13}[points]
    model = Gaussian().convolved(list(KERNEL), step=0.05 if points == "scattered" else None)
    wanted = 2 * 0.3 * (2 * np.pi) ** 0.5 * stats.norm.pdf(x, center + shift, np.hypot(0.3, 0.2))
    assert_allclose(model(x, 2, center, 0.3, shift), wanted, atol=1e-11)


def test_the_origin_of_a_response_that_is_not_centred_is_its_top():
    found = Gaussian().convolved(pulse(T))(T, 2, 7, 0.3, 0)
    assert_allclose(found, Gaussian().convolved(KERNEL)(T, 2, 7, 0.3, 0), atol=1e-11)


@pytest.mark.parametrize(("count", "start"), [(256, 0), (256, -2), (3000, 0.5)])
def test_two_lifetimes_and_a_shift_are_found_in_counts(count, start):
    t = np.linspace(start, 12, count)
    model = (Exponential("a") + Exponential("b")).convolved(pulse(t), "irf") + Constant()
    truth = dict(zip(model.names, [3000, 0.4, 8000, 2.5, 0.33, 5], strict=True))
    y = counts(reconvolved(t, 3000, 0.4, 0.33) + reconvolved(t, 8000, 2.5, 0.33) + 5)
    y[[0, 50, 51]] = np.nan
    res = fit(model, t, y, noise="poisson")
    assert res.success and all(abs(res.params[k] - v) < 4 * res.stderr[k] for k, v in truth.items())
    assert_allclose(list(model.guess(t, y).values())[:-1], list(truth.values())[:-1], 0.1)


def test_a_fit_has_scipys_values_and_errors_and_pickles_and_plots():
    model = Exponential().convolved(pulse(T)) + Constant()
    y = counts(reconvolved(T, 500, 0.7, 0.12) + 20)
    res = fit(model, T, y)
    params, errors = tight(lambda p: reconvolved(T, *p[:3]) + p[3] - y, [500, 0.7, 0.1, 20])
    assert_allclose([res.params[name] for name in model.names], params, 2e-3)
    assert_allclose([res.stderr[name] for name in model.names], errors, 5e-3)
    assert (
        pickle.loads(pickle.dumps(model))
        == model
        != Exponential().convolved(pulse(T + 1)) + Constant()
    )
    assert str(pickle.loads(pickle.dumps(res))) == str(res)
    lines = {line.get_label(): line for line in jaxlm.plot.fit(res, Figure().subplots()).lines}
    assert_allclose(lines["exponential"].get_ydata(), reconvolved(T, *params[:3]), atol=0.5)


def test_lines_report_their_own_widths_and_are_drawn_as_they_are_seen():
    model = (Gaussian("a") + Lorentzian("b") + Constant()).convolved(KERNEL)
    truth = [2, 4, 0.1, 3, 8, 0.3, 1, 0]
    res = fit(model, T, model(T, *truth), {"shift": 0}, fixed=["shift"])
    assert_allclose([res.params[name] for name in model.names], truth, 1e-7)
    assert res.derived.value["b_fwhm"] == pytest.approx(0.6)
    parts = model.components(T, *truth)
    assert_allclose(parts["a"].max(), 2 * 0.1 / np.hypot(0.1, 0.2))
    assert_allclose(sum(parts.values()), model(T, *truth))


def test_a_shift_that_repeats_a_centre_has_no_finite_error():
    model = Gaussian().convolved(KERNEL) + Constant()
    res = fit(model, T, counts(model(T, 900, 4, 0.3, 0, 50)))
    assert abs(res.params["center"] + res.params["shift"] - 4) < 0.01
    assert res.success and abs(res.params["sigma"] - 0.3) < 4 * res.stderr["sigma"] < 0.02
    assert res.stderr["shift"] == np.inf


def test_a_users_function_is_causal_unless_the_response_is_centred():
    model = Model(decay).convolved(pulse(T)) + Constant()
    res = fit(model, T, reconvolved(T, 5, 0.5, 0.2) + 1)
    assert_allclose([res.params[name] for name in model.names], [5, 2, 0.2, 1], 1e-6)
    steady = Model(decay).convolved(KERNEL)(T, 5, 2, 0)
    assert_allclose(steady, decay(T, 5, 2) * np.exp((0.2 / 2) ** 2 / 2))


def test_ties_hold_behind_a_response():
    model = (Exponential("a") + Exponential("b")).convolved(pulse(T)) + Constant()
    y = reconvolved(T, 3, 0.4, 0.2) + reconvolved(T, 8, 2, 0.2) + 1
    res = fit(model, T, y, tied={"b_rate": lambda p: 5 * p["a_rate"]})
    assert_allclose([res.params[name] for name in model.names], [3, 0.4, 8, 2, 0.2, 1], 1e-6)


def test_a_numpy_function_is_traced_through_proxies():
    found = jax.jit(partial(with_proxies, Model(decay).convolved(pulse(T))))(T, 5.0, 2.0, 0.1)
    assert_allclose(found, reconvolved(T, 5, 0.5, 0.1), atol=1e-4)


@pytest.mark.slow
def test_a_batch_of_decays_is_guessed_and_fitted_under_jit():
    t, shifts = T[::4], np.array([-0.2, 0, 0.4])
    y = np.float32([reconvolved(t, 5, 0.5, shift) + 1 for shift in shifts])
    res = jax.jit(partial(fit_batch, Exponential().convolved(pulse(t)) + Constant(), t))(y)
    assert res.success.all()
    assert_allclose(res.params["shift"], shifts, atol=1e-4)


def test_uneven_points_under_a_trace_give_no_numbers():
    for model in (Exponential().convolved(pulse(T)), Gaussian().convolved(KERNEL)):
        assert np.isnan(jax.jit(model)(T**1.1, *np.ones(len(model.names)))).all()


@pytest.mark.parametrize(
    ("remedy", "call"),
    {
        "response is no vector": lambda: Gaussian().convolved([[1, 2]]),
        "response is no vector of finite": lambda: Gaussian().convolved([1, np.nan]),
        "response sums to 0": lambda: Gaussian().convolved([0, 0]),
        "response is traced": lambda: jax.eval_shape(Gaussian().convolved, KERNEL),
        "two predictors": lambda: Gaussian2D().convolved(KERNEL),
        "step is 0": lambda: Gaussian().convolved(KERNEL, step=0),
        "as a causal model must": lambda: Exponential().convolved(KERNEL, causal=True, step=1),
        "'shift' already.*prefix": lambda: Gaussian().convolved(KERNEL).convolved(KERNEL),
        "61 samples, but x has 256": lambda: fit(Exponential().convolved(KERNEL), T, T),
        "rise in even steps": lambda: fit(Exponential().convolved(pulse(T)), T[::-1], T),
        "not evenly spaced.*step=": lambda: fit(Gaussian().convolved(KERNEL), T**2, T),
    }.items(),
)
def test_bad_input_names_the_remedy(remedy, call):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()
