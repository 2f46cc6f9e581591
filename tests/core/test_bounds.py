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
from tests.problems import START, TRUTH, T, decay, decay_data, decay_numpy, linear

INF = np.inf


def random_box_problem(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(8, 5)) + 3 * rng.normal(size=(8, 1))
    return matrix, 3 * rng.normal(size=8), -rng.random(5), rng.random(5), 2 * rng.normal(size=5)


@given(st.integers(0, 10**6))
def test_bounded_linear_problems_match_bvls(seed):
    matrix, target, low, high, start = random_box_problem(seed)
    sol = jaxlm.least_squares(linear, start, (matrix, target), bounds=(low, high))
    best = scipy.optimize.lsq_linear(matrix, target, (low, high), method="bvls", tol=1e-14)
    assert sol.success
    assert sol.iterations <= 10
    assert_allclose(sol.x, best.x, atol=1e-10)
    assert_array_equal(sol.active_bounds, best.active_mask)
    assert_array_equal(sol.x[best.active_mask < 0], low[best.active_mask < 0])
    assert_array_equal(sol.x[best.active_mask > 0], high[best.active_mask > 0])


@pytest.mark.slow
def test_each_fit_of_a_batch_has_its_own_bounds():
    matrix, target, low, high, start = map(
        np.array, zip(*map(random_box_problem, range(200)), strict=True)
    )
    sols = jaxlm.least_squares_batch(linear, start, (matrix, target), bounds=(low, high))
    cases = zip(matrix, target, zip(low, high, strict=True), strict=True)
    best = [scipy.optimize.lsq_linear(*case, method="bvls", tol=1e-14) for case in cases]
    assert sols.success.all()
    assert_allclose(sols.x, [b.x for b in best], atol=1e-9)
    assert_array_equal(sols.active_bounds, [b.active_mask for b in best])


@pytest.mark.slow
@pytest.mark.parametrize("solve", [jaxlm.least_squares, jaxlm.least_squares_batch])
def test_the_residual_is_never_evaluated_outside(solve):
    seen = []

    def residual(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.array([jnp.sqrt(x[0]) + 1, x[0] + x[1] - 5, 0 * x[2]])

    start = np.array([[-3.0, 0.0, 1.0]])
    sol = solve(residual, start if solve is jaxlm.least_squares_batch else start[0], bounds=(0, 2))
    assert_array_equal(np.ravel(sol.x)[1], 2)
    assert np.min(seen) >= 0
    assert np.max(seen) <= 2


@pytest.mark.parametrize(
    ("start", "truth", "bounds"),
    [
        ([0, 0, 0], TRUTH, (0, INF)),
        (START, [3, 0.8, 1e-9], (0, INF)),
        ([-5, 9, 0], TRUTH, (0, 4)),
        (START, TRUTH, ([0, 0.8, 0], [9, 0.8, 9])),
    ],
    ids=["start on the bounds", "tiny answer", "start outside", "equal bounds"],
)
def test_finds_the_truth_with(start, truth, bounds):
    res = jaxlm.fit(decay, T, decay_numpy(T, *truth), start, bounds=bounds)
    assert res.success
    assert_allclose(res.params, truth, rtol=1e-5)


@pytest.mark.parametrize("fixed", [["b"], "b", [False, False, True], {"b": True}])
def test_a_fixed_parameter_is_as_good_as_absent(fixed):
    y = decay_data()
    res = jaxlm.fit(decay, T, y, START, fixed=fixed)
    best, covariance = scipy.optimize.curve_fit(
        lambda t, a, k: decay_numpy(t, a, k, START[2]), T, y, START[:2], xtol=1e-14, ftol=1e-14
    )
    assert res.params[2] == START[2]
    assert res.dof == len(T) - 2
    assert_allclose(res.params[:2], best, rtol=1e-7)
    assert_allclose(res.covariance, np.pad(covariance, (0, 1)), rtol=1e-5)


@pytest.mark.slow
def test_names_left_out_are_unbounded():
    start = dict(zip("akb", START, strict=True))
    res = jaxlm.fit(decay, T, decay_data(), start, bounds=({"k": 1.0}, {"b": 5}), fixed=["a"])
    assert (res.params["a"], res.params["k"]) == (2, 1)
    assert_allclose(res.params["b"], np.mean(decay_data() - 2 * np.exp(-T)))
    assert res.active_bounds == {"a": 0, "k": -1, "b": 0}


@pytest.mark.slow
def test_crossed_bounds_under_jit_are_a_status():
    sol = jax.jit(lambda low: jaxlm.least_squares(lambda x: x, 1.0, bounds=(low, 0.0)))(1.0)
    assert sol.status == Status.INVALID_INPUT
