import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Options, Status
from tests.problems import START, T, decay, decay_data, linear, rosenbrock


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"options": Options(damping="nielsen")},
        {"jac": "rev"},
        {"jac": lambda x: jnp.array([[-20 * x[0], 10], [-1, 0]])},
    ],
    ids=["default", "nielsen", "reverse mode", "own jacobian"],
)
def test_follows_rosenbrocks_valley(keywords):
    sol = jaxlm.least_squares(rosenbrock, [-1.2, 1], **keywords)
    assert sol.success
    assert_allclose(sol.x, [1, 1], rtol=1e-13)


@pytest.mark.slow
def test_keeps_the_structure_of_parameters_and_residuals():
    def residual(p):
        return {"near": p["v"] - np.array([1.0, 2.0]), "tie": (p["m"][0] - p["v"].sum(), p["m"][1])}

    sol = jaxlm.least_squares(residual, {"v": [0, 0], "m": (np.zeros((2, 2)), 1.0), "note": "kept"})
    assert_allclose(sol.x["v"], [1, 2])
    assert_allclose(sol.x["m"][0], np.full((2, 2), 3.0))
    assert sol.x["note"] == "kept"
    assert sol.residual["tie"][0].shape == (2, 2)


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([2, 7]))
def test_linear_problems_of_any_rank_match_lstsq(seed, rank, rows):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 4))
    target = rng.normal(size=rows)
    sol = jaxlm.least_squares(linear, np.zeros(4), (matrix, target))
    best = matrix @ np.linalg.lstsq(matrix, target)[0] - target
    assert sol.success
    assert_allclose(sol.residual, best, atol=1e-9)
    assert_allclose(sol.cost, best @ best / 2, atol=1e-12)


def scaled_decay(p, units, size, y):
    return size * (decay(T, *(p * units)) - y)


@given(
    st.lists(st.integers(-15, 15), min_size=4, max_size=4),
    st.sampled_from([np.float64, np.float32]),
)
@pytest.mark.slow
def test_units_change_neither_the_answer_nor_the_status(exponents, dtype):
    y, (*units, size) = decay_data().astype(dtype), (10.0 ** np.array(exponents)).astype(dtype)
    start = np.array(START, dtype)
    plain = jaxlm.least_squares(scaled_decay, start, (np.ones(3, dtype), dtype(1), y))
    scaled = jaxlm.least_squares(scaled_decay, start / units, (np.array(units), size, y))
    assert scaled.status == plain.status == Status.CONVERGED
    assert_allclose(scaled.x * units, plain.x, rtol=1e-10 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("square", [2.0, 3.0, 5.0, 7.0, 10.0])
def test_large_rows_do_not_hide_small_ones(square):
    sol = jaxlm.least_squares(
        lambda x: jnp.array([1e15 * (x[0] ** 2 - square), 1e-15 * (jnp.exp(x[1]) - 5)]), [1.4, 6.0]
    )
    assert sol.success
    assert_allclose(sol.x, [np.sqrt(square), np.log(5)], rtol=1e-12)


@pytest.mark.slow
def test_works_under_jit_and_vmap(x64):
    solve = jax.jit(jax.vmap(lambda a: jaxlm.least_squares(lambda x: x**2 - a, 1.0)))
    with jax.checking_leaks():
        sols = solve(jnp.array([2.0, jnp.nan, 9.0]))
    assert_array_equal(sols.success, [True, False, True])
    assert_allclose(sols.x[::2], [np.sqrt(2), 3])


@pytest.mark.slow
def test_history_traces_each_step():
    assert jaxlm.least_squares(rosenbrock, [-1.2, 1]).history is None
    sol = jaxlm.least_squares(
        rosenbrock, [-1.2, 1], options=Options(max_iterations=60, history=True)
    )
    steps, history = int(sol.iterations), sol.history
    assert history.cost.shape == (61,)
    assert_allclose(history.cost[0], (4.4**2 + 2.2**2) / 2)
    assert history.cost[steps] == sol.cost
    assert np.isnan(history.cost[steps + 1 :]).all()
    assert_array_equal(np.diff(history.cost[: steps + 1]) < 0, history.accepted[1 : steps + 1])


def test_stepping_by_hand_is_the_same_iteration():
    state = jaxlm.init(rosenbrock, [-1.2, 1])
    while not state.done:
        state = jaxlm.step(rosenbrock, state)
    sol = jaxlm.least_squares(rosenbrock, [-1.2, 1])
    assert state.success
    assert state.iterations == sol.iterations
    assert_allclose(state.x, sol.x)
    assert jaxlm.step(rosenbrock, state).iterations == state.iterations


@pytest.mark.slow
def test_steps_run_in_the_callers_own_loop():
    bounds = ([-2, -2], [0.5, 2])

    @jax.jit
    def solve(x0):
        first = jaxlm.init(rosenbrock, x0, bounds=bounds)
        return jax.lax.while_loop(
            lambda s: ~s.done, lambda s: jaxlm.step(rosenbrock, s, bounds=bounds), first
        )

    assert_allclose(solve(jnp.array([-1.2, 1.0])).x, [0.5, 0.25], rtol=1e-4)
