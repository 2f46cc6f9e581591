"""`success` on problems that tempt a solver to claim it, or to withhold it."""

import pickle
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Options, Status
from tests.problems import START, T, decay, decay_data, line, rosenbrock


@pytest.fixture
def least_squares(driver):
    def solve(residual, start, **keywords):
        start = start if isinstance(start, np.ndarray) else np.array(start, float)
        return driver(partial(jaxlm.least_squares, residual, **keywords))(start)

    return solve


@pytest.fixture
def fit(driver):
    return lambda model, x, y, start: driver(partial(jaxlm.fit, model, x, y))(
        np.array(start, float)
    )


def test_every_failure_says_what_to_try():
    for status in Status:
        if status not in (Status.CONVERGED, Status.ZERO_RESIDUAL):
            assert len(status.message.split(". ")) >= 2


def test_the_iteration_limit_is_no_success(least_squares):
    sol = least_squares(rosenbrock, [-1.2, 1], options=Options(max_iterations=3))
    assert (sol.success, sol.status, sol.iterations) == (False, Status.MAX_ITERATIONS, 3)
    assert "max_iterations" in sol.message
    assert "MAX_ITERATIONS" in repr(pickle.loads(pickle.dumps(sol)))


def test_a_wrong_jacobian_stalls(least_squares):
    sol = least_squares(lambda x: x - 3, [1.0], jac=lambda x: -jnp.eye(1))
    assert sol.status == Status.STALLED


@pytest.mark.parametrize(
    ("residual", "status"),
    [
        (lambda x: x - 1 + 5 * (x > 0.5), Status.STALLED),
        (lambda x: jnp.where(x < 0.5, x - 1, jnp.nan), Status.STALLED),
        (lambda x: jnp.exp(-x) + 1, Status.RUNAWAY),
    ],
    ids=["jump", "wall of NaN", "no minimum"],
)
def test_a_point_that_merely_cannot_improve_is_no_success(residual, status, least_squares):
    assert least_squares(residual, [0.1]).status == status


def test_a_start_whose_model_misses_the_data_is_flat(fit):
    def peak(t, a, c, b):
        return a * jnp.exp(-((t - c) ** 2)) + b

    assert fit(peak, T, np.exp(-((T - 2) ** 2)), [1, 1e4, 0]).status == Status.FLAT


@pytest.mark.parametrize(
    "solve", [jaxlm.fit, pytest.param(jaxlm.fit_batch, marks=pytest.mark.slow)]
)
def test_a_parameter_too_large_to_resolve_does_not_pass_for_rounding(solve):
    res = solve(lambda t, a, phase: a * jnp.sin(t + phase), T, np.sin(2 * T), [1, 1e30])
    assert res.status == Status.STALLED


def test_a_start_outside_the_domain_names_the_residual():
    sol = jaxlm.least_squares(lambda x: jnp.array([x[1] - 1, jnp.sqrt(x[0]) - 2]), [-1.0, 0.0])
    assert sol.status == Status.NONFINITE_RESIDUAL
    assert "residual 1" in sol.message


@pytest.mark.parametrize(
    ("residual", "start", "expected"),
    [
        (lambda x: jnp.log(x * np.arange(1, 5)) - np.log(0.03 * np.arange(1, 5)), [9.0], [0.03]),
        (lambda x: jnp.exp(jnp.cumsum(x)) - np.array([4.0, 8.0]), [-12.0, -9.0], np.log([4, 2])),
        (lambda x: line(T, *x) - (4 - T), [1e-30, 1e-14], [4, -1]),
        (lambda x: line(1.6e9 + T, *x) - (7 + 2 * T), [1.0, 1.0], [7 - 3.2e9, 2]),
        (lambda x: x[0] * jnp.exp(x[1] * T) - 2 * np.exp(0.3 * T), [1.0, 20.0], [2, 0.3]),
        (lambda x: jnp.exp(x * T) - np.exp(1e-9 * T), [1.0], [1e-9]),
        (
            lambda x: jnp.linalg.norm(x[None] - np.eye(3, 2), axis=1) - np.array([1, 1, 2**0.5]),
            [0, 0],
            [1, 1],
        ),
        (lambda x: jnp.sqrt(x) - 3, [0.0], [9]),
    ],
    ids=[
        "NaN trial",
        "overflow",
        "tiny start",
        "timestamps",
        "huge start",
        "tiny answer",
        "kink",
        "cusp",
    ],
)
def test_recovers_from(residual, start, expected, least_squares):
    sol = least_squares(residual, start)
    assert sol.success
    assert_allclose(sol.x, expected, rtol=1e-5)


def freudenstein_roth(x):
    return jnp.array(
        [x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]]
    )


def powell(x):
    a, b, c, d = x
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("residual", "start", "cost"),
    [
        (lambda x: x**2 + 1, [0.7], 0.5),
        (lambda x: jnp.array([x[0] ** 2 + 1, x[1] - 2, x[1] * 2 - 1]), [3.0, 5.0], 1.4),
        (freudenstein_roth, [15.0, -2.0], 48.98425367924 / 2),
        (lambda x: x**2, [1.0], 0),
        (powell, [3.0, -1.0, 0.0, 1.0], 0),
    ],
    ids=[
        "vanishing column",
        "beside a regular one",
        "singular minimum",
        "double root",
        "singular root",
    ],
)
def test_a_minimum_where_the_jacobian_loses_rank_is_a_success(
    residual, start, cost, dtype, least_squares
):
    sol = least_squares(residual, np.array(start, dtype))
    assert sol.success
    assert_allclose(sol.cost, cost, rtol=1e-9 if dtype == np.float64 else 1e-5, atol=1e-20)


def test_a_float32_model_is_judged_by_float32_rounding(fit):
    def narrow(t, *p):
        return decay(*(jnp.float32(v) for v in (t, *p)))

    res, wide = (fit(model, T, decay_data(), START) for model in (narrow, decay))
    assert res.success
    assert_allclose(res.params, wide.params, rtol=1e-5)


def stretched(t, tau, beta):
    return jnp.exp(-((t / tau) ** beta))


def test_zero_times_infinity_in_the_jacobian_is_mended(fit):
    res = fit(stretched, T, np.exp(-((T / 1.5) ** 0.7)), [1.0, 0.5])
    assert res.success
    assert_allclose(res.params, [1.5, 0.7], rtol=1e-12)


def test_a_jacobian_beyond_mending_names_the_parameter_and_the_point():
    def pinched(t, a, width):
        return a + jnp.sqrt(jnp.where(t == t[3], -((width - 1) ** 2), 1.0))

    res = jaxlm.fit(pinched, T, T, [1.0, 1.0])
    assert res.status == Status.NONFINITE_JACOBIAN
    assert "parameter width at data point 3" in res.message


@pytest.mark.parametrize("arrays", [np, jnp])
def test_a_status_is_looked_up_by_a_scalar_array(arrays):
    assert Status(arrays.asarray(3)) is Status.MAX_ITERATIONS
    with pytest.raises(ValueError, match="99"):
        Status(arrays.asarray(99))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_exact_zero_that_is_divided_by_small_deviations_is_a_success(dtype, least_squares):
    target, sigma = dtype([1, 2, 3]), dtype([0.1, 0.01, 0.5])
    sol = least_squares(lambda x: (x - target) / sigma, target)
    assert (sol.status, sol.cost) == (Status.ZERO_RESIDUAL, 0)
