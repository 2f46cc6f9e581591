"""Graphs with bounds, constraints and unrolled derivatives."""

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import pytest

import jaxlm
from jaxlm import FactorGraph, Factors, Options

N = 400
RNG = np.random.default_rng(0)
STEPS = np.column_stack([np.cos(np.arange(N - 1) / 30), np.sin(np.arange(N - 1) / 30)])
STEPS += 0.1 * RNG.normal(size=STEPS.shape)
CHAIN = np.column_stack([np.arange(N - 1), np.arange(1, N)])
GAPS = np.diff(np.eye(N), axis=0)


def walk(steps):
    return FactorGraph([Factors(jaxlm.graph.between, CHAIN, steps)], fixed=[0])


def test_bounds(driver):
    sol = driver(lambda s: walk(s).solve(np.zeros((N, 2)), bounds=(-20, [20, 45])))(STEPS)
    assert sol.success and np.abs(sol.active_bounds).sum() > 20
    for axis, upper in enumerate([20, 45]):
        x = np.asarray(sol.x[:, axis])
        assert x.min() >= -20 and x.max() <= upper
        # At the optimum of a convex problem, a projected gradient step goes nowhere.
        gradient = (GAPS @ x - STEPS[:, axis]) @ GAPS
        np.testing.assert_allclose((x - gradient).clip(-20, upper)[1:], x[1:], atol=1e-8)


def test_bounds_by_name_beside_a_manifold():
    poses = jaxlie.SE2(np.tile([1.0, 0, 0, 0], (2, 1)))
    factors = [
        Factors(lambda pose, p: pose.translation() - p, {"poses": [1], "points": [0]}),
        Factors(lambda p, seen: p - seen, {"points": [0]}, np.array([[3.0, 4.0]])),
    ]
    values = {"poses": poses, "points": np.zeros((1, 2))}
    sol = FactorGraph(factors).solve(values, bounds=(None, {"points": 3.5}))
    assert sol.success and sol.active_bounds["points"].tolist() == [[0, 1]]
    np.testing.assert_allclose(sol.x["poses"].translation()[1], [3, 3.5], atol=1e-6)
    with pytest.raises(ValueError, match="limits a manifold"):
        FactorGraph(factors).solve(values, bounds=(0, 1))


def test_a_closed_loop_spreads_its_misfit_evenly():
    closed = jaxlm.Equality(lambda x: x[-1] - x[0])
    sol = walk(STEPS).solve(np.zeros((N, 2)), constraints=closed)
    assert sol.success
    np.testing.assert_allclose(np.diff(sol.x, axis=0), STEPS - STEPS.mean(0), atol=1e-7)
    np.testing.assert_allclose(sol.multipliers[0], -STEPS.mean(0), atol=1e-7)


def test_a_linear_constraint_takes_the_values_in_jaxs_order():
    factors = [Factors(lambda v: v, {name: [0]}) for name in "ba"]
    values = {"b": np.zeros(1), "a": np.zeros(1)}
    sol = FactorGraph(factors).solve(values, constraints=jaxlm.LinearEquality([1, 2], 5))
    np.testing.assert_allclose([sol.x["a"][0], sol.x["b"][0]], [1, 2], atol=1e-7)


def test_constraints_that_cannot_be_met():
    apart = jaxlm.Inequality(lambda x: x[0, 0] - 1)
    sol = walk(STEPS).solve(np.zeros((N, 2)), constraints=apart)
    assert sol.status == jaxlm.Status.INFEASIBLE


def shortened(steps):
    """Each step's length is at most one, and the walk's centre is at x = 3."""
    short = jaxlm.Inequality(lambda x: 1 - jnp.sum(jnp.diff(x, axis=0) ** 2, 1))
    centred = jaxlm.Equality(lambda x: x[:, 0].mean() - 3)
    return walk(steps).solve(np.zeros((N, 2)), constraints=[short, centred])


def test_a_constraint_on_each_factor():
    sol = shortened(STEPS)
    moves, (lengths, centre) = np.diff(sol.x, axis=0), sol.multipliers
    assert sol.success and np.hypot(*moves.T).max() < 1 + 1e-6 and lengths.min() >= 0
    pull = centre * np.outer(np.arange(N - 1, 0, -1) / N, [1, 0]) - 2 * lengths[:, None] * moves
    np.testing.assert_allclose(moves - STEPS, pull, atol=1e-6)


@pytest.mark.slow
def test_the_derivative_under_constraints(x64):
    direction = np.random.default_rng(1).normal(size=STEPS.shape)

    def observed(t):
        sol = shortened(STEPS + t * direction)
        return jnp.sum(jnp.sin(sol.x / 10)) + sol.multipliers[0].sum()

    change = (observed(1e-5) - observed(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(observed))(0.0), change, rtol=1e-3)


@pytest.mark.slow
def test_unrolled_steps_are_differentiated_as_they_ran(x64):
    def observed(length):
        ranges = Factors(
            lambda a, b, d: jnp.sum((a - b) ** 2) - d**2, CHAIN[:5], np.ones(5) * length
        )
        near = Factors(lambda a, b: a - b, np.arange(6), STEPS[:6].cumsum(0))
        options = Options(derivative="unrolled", max_iterations=2, initial_damping=0.1)
        sol = FactorGraph([ranges, near], fixed=[0]).solve(STEPS[:6].cumsum(0), options=options)
        return jnp.sum(sol.x**2), sol.status

    both = jax.jit(jax.value_and_grad(observed, has_aux=True))
    (_, status), slope = both(1.5)
    assert status == jaxlm.Status.MAX_ITERATIONS
    np.testing.assert_allclose(slope, (both(1.500001)[0][0] - both(1.499999)[0][0]) / 2e-6, 1e-6)
