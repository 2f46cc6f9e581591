"""Fits that head for a limit: they get past it, or they fail and say which parameters run."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from benchmarks import successes
from jaxlm import Options, Status
from tests.problems import T, decay, decay_data, decay_numpy, line, tight

WIGGLE = 0.05 * np.cos(7 * T)


@settings(max_examples=10)
@given(st.floats(-2, -0.2), st.integers(-3, 3), st.sampled_from([np.float32, np.float64]))
def test_a_rate_of_the_wrong_sign_reaches_the_optimum(rate, power, dtype):
    y = decay_data()
    res = jaxlm.fit(decay_numpy, dtype(T), dtype(y), dtype([10.0**power, rate, 0.1]))
    assert res.success
    assert_allclose(res.params, tight(lambda p: decay_numpy(T, *p) - y, [3, 1, 0])[0], 1e-3)


def test_a_new_try_from_the_origin_is_taken_on_each_driver(driver):
    y = decay_data()
    res = driver(partial(jaxlm.fit, decay, T, y))(np.array([5.0, -1.0, 0.3]))
    assert_allclose(res.params, tight(lambda p: decay_numpy(T, *p) - y, [3, 1, 0])[0], 1e-7)


def test_steps_take_the_way_of_a_whole_solve():
    def residual(p):
        return decay(T, *p) - decay_data()

    state = jaxlm.init(residual, [5.0, -1.0, 0.3])
    while not state.done:
        state = jaxlm.step(residual, state)
    whole = jaxlm.least_squares(residual, [5.0, -1.0, 0.3])
    assert state.success and state.iterations == whole.iterations > 100
    assert_allclose(state.x, whole.x, 1e-9)


@pytest.mark.parametrize("start", [(1, 1), (40, -3), (0.01, 5)])
def test_a_line_with_errors_in_x_does_not_stay_vertical(start):
    x, y = T + 2 * WIGGLE, 9 - 3 * T + 0.1 * np.sin(11 * T)
    run, rise = np.linalg.svd(np.c_[x - x.mean(), y - y.mean()])[2][0]
    res = jaxlm.fit(line, x, y, start[::-1], sigma=0.1, sigma_x=0.1)
    assert res.success
    assert_allclose(res.params[1], rise / run, 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_message_names_the_parameters_that_run_and_no_others(dtype):
    def model(t, top, half, ripple):
        return top**2 * t / (half**2 + t) + ripple * jnp.sin(9 * t)

    res = jaxlm.fit(model, dtype(T), dtype(T + T**2 / 9 + np.sin(9 * T)), dtype([1, 1, 1]))
    assert res.status == Status.RUNAWAY
    assert "top (" in res.message and "half (" in res.message and "ripple" not in res.message


def test_a_bound_or_a_fixed_value_ends_the_run():
    y = 5 - T - T**2 / 9
    start = [1.0, 1.0, 0.0]
    bounded = jaxlm.fit(decay, T, y, start, bounds=([0, 0, -np.inf], [2e3, np.inf, np.inf]))
    fixed = jaxlm.fit(decay, T, y, [1.0, 1e-9, 0.0], fixed=["k"])
    assert bounded.success and bounded.params[0] == 2e3 and fixed.success


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize(("size", "dtype"), [(1, np.float32), (1, np.float64), (1e12, np.float64)])
def test_a_valley_of_minima_is_no_runaway(size, xp, dtype):
    def product(t, a, b, k):
        return a * b * xp.exp(-k * t)

    y = size * (3 * np.exp(-0.7 * T) + WIGGLE)
    res = jaxlm.fit(product, dtype(T), dtype(y), dtype([1, 2, 1]))
    best = tight(lambda p: p[0] * np.exp(-p[1] * T) - y / size, [3, 1])[0]
    assert res.success
    assert_allclose([np.prod(res.params[:2]) / size, res.params[2]], best, 1e-4)


@pytest.mark.parametrize(
    ("residual", "start", "cost"),
    [
        (lambda p: jnp.array([p.sum() - 1, p.sum() - 3, jnp.maximum(p[0] - 5, 0)]), [7.0, 4.0], 1),
        (lambda p: jnp.array([p.sum(), (p[0] - p[1]) ** 2 + 1]), [2.0, 1.0], 0.5),
    ],
    ids=["a row that is switched off", "a singular minimum at zero"],
)
def test_other_minima_with_dependent_columns_are_none_either(residual, start, cost):
    sol = jaxlm.least_squares(residual, start)
    assert sol.success
    assert_allclose(sol.cost, cost)


@pytest.mark.parametrize("tau", [1e-4, 1e-6])
def test_a_plain_function_that_has_underflowed_is_no_success(tau):
    res = jaxlm.fit(lambda t, a, tau: a * np.exp(-t / tau), T + 0.2, decay_data(), [1.0, tau])
    assert res.status == Status.FLAT


def test_a_jacobian_that_is_far_too_large_does_not_pass_the_residual_for_rounding():
    sol = jaxlm.least_squares(lambda x: 0 * x + 5, [1.0], jac=lambda x: jnp.array([[1e30]]))
    assert sol.status == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["cg", "cholesky"])
def test_a_model_that_is_blind_along_weak_directions_claims_no_success(solver):
    y = np.float32(np.sin(np.linspace(0, 6, 300)))
    bends = np.diff(np.eye(300), 2, axis=0)
    best = np.linalg.solve(np.eye(300) + 2e4**2 * bends.T @ bends, y)

    def residual(x):
        return jnp.concatenate([x - y, 2e4 * jnp.diff(x, 2)])

    options = Options(linear_solver=solver, max_iterations=60)
    sol = jaxlm.least_squares(residual, np.zeros_like(y), options=options)
    assert abs(sol.x - best).max() > 0.1 and not sol.success
    assert_allclose(jaxlm.least_squares(residual, np.zeros_like(y)).x, best, atol=0.02)


def assert_true_endings(found):
    assert not [ending for ending in found if ending.is_false_success]
    assert np.mean([ending.is_minimum and not ending.claims_success for ending in found]) < 0.02
    good = [ending for ending in found if ending.start == "good"]
    assert good and all(ending.claims_success and ending.verdict == "best" for ending in good)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scipy_finds_no_false_success_among_single_fits(dtype):
    found = [
        ending
        for name in successes.FAMILIES
        for ending in successes.endings(name, "NumPy", dtype, "alone", count=4, seed=11)
    ]
    assert len(found) == 120
    assert_true_endings(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "form"), [("Gaussian", np.float32, "batch"), ("decay", np.float32, "jit")]
)
def test_scipy_finds_no_false_success_among_compiled_fits(name, dtype, form):
    assert_true_endings(list(successes.endings(name, "JAX", dtype, form, count=30, seed=11)))


def test_the_judge_sees_through_a_runaway_and_an_unfinished_fit():
    draws = successes.draw("saturation", 1)
    y, truth = draws.y[0], draws.truths[0]
    family = successes.FAMILIES["saturation"]
    slope = family.x @ y / (family.x @ family.x)
    for params in (1.1 * truth, np.array([slope, 1]) * 1e17):
        cost = np.sum((family.model(np, family.x, *params) - y) ** 2) / 2
        found = successes.verdict("saturation", y, truth, params, cost, np.float64)
        assert found in ("not stationary", "run away")


def test_a_plain_function_that_cannot_change_sides_does_not_end_on_its_limit():
    res = jaxlm.fit(lambda t, a, k, c: a * np.exp(-k * k * t) + c, T, 5 - T - T**2 / 9, [1, 1, 1])
    assert not res.success and "unning away: a (" in res.message
