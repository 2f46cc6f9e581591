import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Status
from tests.problems import START, TRUTH, T, decay, decay_data, decay_jacobian, decay_numpy, line

SIGMA = np.linspace(0.02, 0.1, len(T))
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(*[np.arange(len(T))] * 2))
GAPS = np.isin(np.arange(len(T)), [0, 7, 8])


def curve_fit(t, y, **keywords):
    return scipy.optimize.curve_fit(
        decay_numpy, t, y, START, jac=decay_jacobian, xtol=1e-15, ftol=1e-15, **keywords
    )


@pytest.mark.parametrize("absolute", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "sigma", [None, 0.05, SIGMA, COVARIANCE], ids=["none", "scalar", "vector", "matrix"]
)
def test_matches_scipy(sigma, absolute):
    res = jaxlm.fit(decay, T, decay_data(), START, sigma=sigma, absolute_sigma=absolute)
    sigma = np.full(len(T), sigma) if np.isscalar(sigma) else sigma
    params, covariance = curve_fit(T, decay_data(), sigma=sigma, absolute_sigma=absolute)
    assert res.success
    assert_allclose(res.params, params, rtol=1e-7)
    assert_allclose(res.covariance, covariance, rtol=1e-6)
    assert_allclose(res.stderr, np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.slow
def test_named_parameters_may_be_arrays():
    res = jaxlm.fit(
        lambda t, k, ab: decay(t, ab[0], k, ab[1]), T, decay_data(), {"k": 1, "ab": [2, 0.2]}
    )
    params, covariance = curve_fit(T, decay_data())
    order = [0, 2, 1]
    assert_allclose([*res.params["ab"], res.params["k"]], params[order], rtol=1e-7)
    assert_allclose(res.covariance, covariance[order][:, order], rtol=1e-6)
    assert_allclose(res.stderr["k"], covariance[1, 1] ** 0.5, rtol=1e-6)


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE], ids=["vector", "matrix"])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_a_missing_point_is_as_good_as_absent(sigma, masked):
    y = np.ma.array(decay_data(), mask=GAPS) if masked else np.where(GAPS, np.nan, decay_data())
    res = jaxlm.fit(decay, np.where(GAPS, np.nan, T), y, START, sigma=np.where(GAPS, np.nan, sigma))
    kept = sigma[~GAPS] if sigma.ndim == 1 else sigma[~GAPS][:, ~GAPS]
    params, covariance = curve_fit(T[~GAPS], decay_data()[~GAPS], sigma=kept)
    assert res.dof == len(T) - 3 - 3
    assert_allclose(res.params, params, rtol=1e-7)
    assert_allclose(res.covariance, covariance, rtol=1e-6)


@pytest.mark.slow
def test_bad_data_are_never_ignored():
    y = decay_data()
    infinite = jaxlm.fit(decay, T, np.where(GAPS, np.inf, y), START)
    assert infinite.status == Status.NONFINITE_RESIDUAL
    assert np.isnan(infinite.stderr).all()
    assert jaxlm.fit(decay, T, np.where(T > 0.3, np.nan, y), START).status == Status.TOO_FEW_POINTS
    no_x = jaxlm.fit(decay, np.where(T[5] == T, np.nan, T), y, START, sigma=SIGMA)
    assert no_x.status == Status.NONFINITE_RESIDUAL
    assert "data point 5" in no_x.message


@pytest.mark.slow
def test_a_bounded_loss_does_not_hide_an_infinite_datum():
    res = jaxlm.fit(
        decay, T, np.where(GAPS, np.inf, decay_data()), TRUTH, loss=jaxlm.losses.Tukey()
    )
    assert res.status == Status.NONFINITE_RESIDUAL


def test_no_degrees_of_freedom_leave_the_errors_unknown():
    res = jaxlm.fit(decay, T, np.where(np.isin(T, T[[0, 5, 15]]), decay_data(), np.nan), START)
    assert res.success
    assert_array_equal(res.stderr, np.inf)


@given(st.lists(st.integers(-15, 15), min_size=3, max_size=3))
@pytest.mark.slow
def test_undetermined_parameters_leave_the_others_their_errors_in_any_units(exponents):
    t, y, (u, v, w) = T - T.mean(), decay_data(), 10.0 ** np.array(exponents)
    res = jaxlm.fit(
        lambda t, a, c, b, idle: u * a + v * c + w * b * t, t, y, [1 / u, 1 / v, 1 / w, 1]
    )
    residual = y - np.polyval(np.polyfit(t, y, 1), t)
    slope_error = np.sqrt(residual @ residual / (len(t) - 2) / (t @ t))
    assert res.success
    assert_allclose(res.stderr, [np.inf, np.inf, slope_error / w, np.inf], rtol=1e-9)


def test_poisson_matches_the_closed_form():
    shape, counts = np.array([0.1, 0.4, 1.0, 0.3, 0.0, 0.2]), np.array([0, 3, 8, 0, 0, np.nan])
    res = jaxlm.fit(lambda x, a: a * x, shape, counts, [300], noise="poisson")
    assert res.success
    assert_allclose(res.params, [11 / 1.8], rtol=1e-10)
    assert_allclose(res.stderr, [11**0.5 / 1.8], rtol=1e-10)


@pytest.mark.slow
def test_poisson_with_a_bound_maximises_the_likelihood():
    counts = np.random.default_rng(0).poisson(decay_numpy(T, 9, 1.5, 0.02), (60, len(T)))
    limits = [(0.1, 50), (0.1, 9), (0, 5)]
    res = jaxlm.fit_batch(decay, T, counts, [5, 1, 0], noise="poisson", bounds=np.transpose(limits))
    assert res.success.all()
    assert 0 < np.mean(res.params[:, 2] == 0) < 1
    for found, y in zip(res.params, counts, strict=True):

        def cost(p, y=y):
            return np.sum(decay_numpy(T, *p) - y * np.log(decay_numpy(T, *p)))

        assert (
            cost(found)
            <= scipy.optimize.minimize(cost, found, bounds=limits, tol=1e-14).fun + 1e-10
        )


@pytest.mark.slow
def test_bad_sigma_under_jit_is_a_status():
    status = jax.jit(lambda sigma: jaxlm.fit(line, T, T, [1, 2], sigma=sigma).status)
    assert status(jnp.array(-1.0)) == Status.INVALID_INPUT
    assert status(jnp.array(1.0)) in (Status.CONVERGED, Status.ZERO_RESIDUAL)
