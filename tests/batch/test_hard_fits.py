"""Batches that hold empty frames and poor starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import workloads
from jaxlm import Options, Status
from jaxlm.batch import first_pass
from jaxlm.batch.schedule import Schedule, scheduled

pytestmark = pytest.mark.compiler

SPOTS = workloads.spots(7, 400)
NOISE = np.float32(np.random.default_rng(0).poisson(10, SPOTS.y.shape))


def fit(y, p0=SPOTS.p0, **keywords):
    return jaxlm.fit_batch(SPOTS.model, SPOTS.x, y, p0, **keywords)


@pytest.fixture
def no_second_pass():
    with scheduled(Schedule(eager_second_pass=False)):
        yield


def test_frames_of_pure_noise_are_settled_early_in_the_first_pass(no_second_pass):
    res = fit(NOISE)
    is_flat = res.status == Status.FLAT
    assert first_pass.is_settled(res.status).mean() > 0.99
    assert is_flat.mean() > 0.2
    assert np.median(res.iterations[is_flat]) < 40
    assert np.isnan(res.stderr[is_flat]).all()


@pytest.mark.slow
def test_a_success_on_noise_is_an_optimum(no_second_pass):
    res = fit(NOISE)
    assert res.success.sum() >= 40
    for i in np.flatnonzero(res.success)[:40]:
        again = jaxlm.fit(SPOTS.model, SPOTS.x, np.float64(NOISE[i]), np.float64(res.params[i]))
        assert_allclose(res.cost[i], again.cost, rtol=1e-4)


def test_a_signal_that_a_poor_start_misses_is_not_taken_for_noise(no_second_pass):
    starts = SPOTS.p0 * np.exp(np.random.default_rng(1).normal(size=SPOTS.p0.shape))
    res = fit(SPOTS.y, np.float32(starts))
    assert (~res.success).sum() > 10
    assert not (res.status == Status.FLAT).any()


@pytest.mark.slow
def test_the_users_limit_is_reported_as_such(no_second_pass):
    res = fit(NOISE, options=Options(max_iterations=3))
    assert not res.success.all()
    assert_array_equal(res.status[~res.success], Status.MAX_ITERATIONS)


@pytest.mark.slow
def test_a_height_held_at_zero_is_left_to_the_second_pass(no_second_pass):
    res = fit(NOISE, bounds=([0, -np.inf, -np.inf, 0.1, -np.inf], np.inf))
    is_held = res.params[:, 0] == 0
    assert is_held.any()
    assert not (res.status[is_held] == Status.FLAT).any()


@pytest.mark.cpu
def test_no_bit_depends_on_the_lane_or_on_the_fit_that_had_it_before(no_second_pass):
    y = np.where(np.arange(400)[:, None] % 3 == 0, NOISE, SPOTS.y)
    y[::50], y[7::50, 3] = np.nan, np.inf
    order = np.random.default_rng(2).permutation(400)[:333]
    whole, shuffled = fit(y), fit(y[order], SPOTS.p0[order])
    assert 0.5 < whole.success.mean() < 1
    for field in ("params", "covariance", "cost", "status", "iterations"):
        assert_array_equal(getattr(shuffled, field), getattr(whole, field)[order])


@pytest.mark.slow
def test_noisy_bounded_decays_succeed():
    decays = workloads.bounded_decays(0.05, 2000)
    given = decays.model, decays.x
    res = jaxlm.fit_batch(*given, decays.y, decays.p0, bounds=decays.bounds)
    assert res.success.mean() >= 0.995
    solve = jax.jit(lambda y: jaxlm.fit(*given, y, decays.p0[0], bounds=decays.bounds).cost)
    singles = np.array([solve(y) for y in decays.y[:200]])
    assert np.mean(res.cost[:200] <= 1.001 * singles) >= 0.97


@pytest.mark.slow
def test_no_weak_signal_is_given_up_that_a_single_fit_solves():
    x, truth = np.linspace(0, 10, 40), [1.0, 5.0, 0.3, 0.0]
    model = jaxlm.models.Lorentzian() + jaxlm.models.Constant()
    y = model(x, *truth) + np.random.default_rng(3).normal(0, 0.25, (600, len(x)))
    res = jaxlm.fit_batch(model, x, y, truth)
    assert np.median(res.params[res.success, 0] / res.stderr[res.success, 0]) < 6
    assert res.success.mean() > 0.9
    assert (res.status == Status.FLAT).any()
    for row in y[res.status == Status.FLAT]:
        alone = jaxlm.fit(model, x, row, truth)
        assert not alone.params[0] > 4 * alone.stderr[0]


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
def test_wider_sums_settle_what_float32_finds_singular(bounds):
    decays, traced = workloads.close_decays(1.5, 1e-5, 200), []
    given = decays.x, decays.y, decays.p0
    with scheduled(Schedule(eager_second_pass=False)):
        assert jaxlm.fit_batch(decays.model, *given, bounds=bounds).success.mean() < 0.5
    with scheduled(Schedule(on_trace=traced.append)):
        res = jaxlm.fit_batch(decays.model, *given, bounds=bounds)
    assert res.success.all() and "single" not in traced
    assert res.params.dtype == res.stderr.dtype == np.float32
    t = np.float64(decays.x)
    for i in range(0, 200, 20):
        values, covariance = scipy.optimize.curve_fit(
            lambda t, *p: np.exp(-np.outer(t, p[1::2])) @ p[::2],
            t,
            decays.y[i],
            res.params[i].tolist(),
        )
        errors = np.sqrt(covariance.diagonal())
        assert_allclose((res.params[i] - values) / errors, 0, atol=0.1)
        assert_allclose(res.stderr[i], errors, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("waves", [0, 4])
def test_errors_hold_where_no_single_pivot_is_small(waves):
    """Each column differs clearly from those before it, and yet J's condition number is 10⁴."""

    def model(t, *p):
        ripple = sum(c * jnp.cos((20 + 5 * k) * t) for k, c in enumerate(p[6:]))
        return workloads.three_decays(t, *p[:6]) + ripple

    decays = workloads.close_decays(1.7, 1e-4, 100)
    p0 = np.pad(decays.p0, [(0, 0), (0, waves)])
    res = jaxlm.fit_batch(model, decays.x, decays.y, p0)
    assert res.success.all()
    with jax.enable_x64(True):
        jacobian = jax.jacfwd(lambda p: model(np.float64(decays.x), *p))
        inverse = np.linalg.pinv(jax.jit(jax.vmap(jacobian))(np.float64(res.params)))
    scatter = np.sqrt(2 * res.cost / (len(decays.x) - p0.shape[1]))
    assert_allclose(res.stderr, scatter[:, None] * np.linalg.norm(inverse, axis=2), rtol=0.05)
