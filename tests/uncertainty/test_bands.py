import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlm
from tests.problems import START, T, decay, decay_data, decay_jacobian, decay_numpy, line

slow = pytest.mark.slow
NEW = np.array([-1.0, 2.0, 7.0])


def fit(y, bounds=(-np.inf, np.inf), model=decay):
    return jaxlm.fit(model, T, y, START, bounds=bounds)


@slow
def test_bands_of_a_line_are_the_textbook_ones():
    y, sigma = decay_data(), 1 + T
    res = jaxlm.fit(line, T, y, [0, 0], sigma=sigma)
    weights = sigma**-2.0
    centre, (slope, intercept) = np.average(T, weights=weights), np.polyfit(T, y, 1, w=1 / sigma)
    level = np.sum(weights * (y - line(T, intercept, slope)) ** 2) / 18

    def band(x, noise):
        leverage = 1 / weights.sum() + (x - centre) ** 2 / np.sum(weights * (T - centre) ** 2)
        reach = stats.t.ppf(0.95, 18) * np.sqrt(level * (leverage + noise**2))
        return line(x, intercept, slope) + np.outer([-1, 1], reach)

    assert_allclose(res.confidence_band(NEW, 0.9), band(NEW, 0))
    assert_allclose(res.prediction_band(NEW, 0.9, sigma=3), band(NEW, 3))
    assert_allclose(res.prediction_band(level=[0.5, 0.9]).upper[1], band(T, sigma)[1])
    with pytest.raises(ValueError, match="Give sigma"):
        res.prediction_band(NEW)


def test_a_prediction_has_the_error_of_the_jacobian():
    res = fit(decay_data())
    value, stderr = res.predict(NEW)
    jacobian = decay_jacobian(NEW, *res.params)
    assert_allclose(value, decay_numpy(NEW, *res.params))
    assert_allclose(stderr**2, np.diag(jacobian @ res.covariance @ jacobian.T), equal_nan=False)
    assert np.isnan(fit(decay_data() * np.nan).confidence_band(NEW)).all()


def test_a_model_whose_globals_changed_is_refused():
    factor = np.ones(())
    res = fit(decay_data(), model=lambda t, a, k, b: factor * decay(t, a, k, b))
    own = res.predict().value
    factor = 2 * factor
    assert_array_equal(res.predict().value, own)
    with pytest.raises(ValueError, match="has changed"):
        res.predict(NEW)


@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3))
def test_a_linear_combination_has_its_exact_error(weights):
    res, weights = fit(decay_data()), np.array(weights).round(3)
    value, stderr = res.derive(lambda p: p @ weights)
    assert value.dtype == np.float64
    assert_allclose(value, res.params @ weights, atol=1e-14)
    assert_allclose(stderr**2, weights @ res.covariance @ weights, equal_nan=False)


def half_life(params):
    return {"half": jnp.log(2) / params[1], "phase": jnp.exp(1j * params[2])}


def test_derived_errors_in_a_batch_and_under_jit():
    fits = fit(decay_data()), fit(decay_data(), ({"a": 0}, {"a": 0})), fit(decay_data() * np.nan)
    batch = jax.tree.map(lambda *a: np.stack(a), *fits)
    (_, k, b), (_, dk, db) = batch.params.T, batch.stderr.T
    for stderr in (
        batch.derive(half_life).stderr,
        jax.jit(lambda res: res.derive(half_life).stderr)(batch),
    ):
        assert_allclose(stderr["half"], np.log(2) / k**2 * dk, rtol=1e-5)
        assert_allclose(stderr["phase"][:2].imag, np.abs(np.cos(b) * db)[:2], rtol=1e-5)
    assert np.isinf(dk[1]) and np.isnan(dk[2])


@slow
def test_cancellation_never_makes_a_band_too_narrow():
    y = decay_data()
    far, near = (jaxlm.fit(line, T + shift, y, [0, 0], sigma=1 + T) for shift in (1.6e9, 0))
    assert (far.predict().stderr >= 0.99 * near.predict().stderr).all()
