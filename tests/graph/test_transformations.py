import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm import FactorGraph, Factors, Status
from jaxlm.graph import between
from tests.graphs import INFORMATION, TRUTH, measurements, optimum, poses_of, relative, ring

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_gradients_match_differences_of_scipy_and_one_failure_harms_no_other():
    def score(rows):
        return rows[3, 0] * rows[4, 1] + rows[0, 1], np.hypot(*relative(rows[:1], rows[3:4])[0, :2])

    def loss(measured, information, first, fixed):
        start = poses_of(jnp.asarray(TRUTH).at[0].set(first), jnp)
        sol = ring(measured, jnp, information).solve(start, fixed=fixed)
        xy = sol.x.unit_complex_xy[:, 2:]
        anchored = xy[3, 0] * xy[4, 1] + xy[0, 1] + sol.cost
        return jnp.where(fixed[0], anchored, jnp.linalg.norm(xy[3] - xy[0])), sol.status

    measured, first = measurements(), np.array([0.1, -0.2, 0.05])
    batch = np.stack([measured, measured, measured * np.nan])
    fixed = np.array([[True], [False], [True]]) & (np.arange(6) == 0)
    gradient = jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True), (0, None, None, 0))
    gradients, status = jax.jit(gradient)(batch, INFORMATION, first, fixed)
    assert_array_equal(status, [Status.CONVERGED, Status.CONVERGED, Status.NONFINITE_RESIDUAL])

    rng = np.random.default_rng(1)
    moves = [rng.normal(size=(9, 3)), np.cov(rng.normal(size=(3, 4))), rng.normal(size=3)]

    def by_scipy(step):
        at = [
            x + step * move for x, move in zip((measured, INFORMATION, first), moves, strict=True)
        ]
        rows, cost = optimum(at[0], at[2], at[1])
        return np.add(score(rows), [cost, 0])

    expected = (8 * (by_scipy(4e-3) - by_scipy(-4e-3)) - by_scipy(8e-3) + by_scipy(-8e-3)) / 48e-3
    found = sum(np.tensordot(g, move, move.ndim) for g, move in zip(gradients, moves, strict=True))
    assert_allclose(found[:2], expected, rtol=2e-5)
    assert_array_equal(gradients[1][2], 0)


def test_two_orders_of_derivatives_include_the_residuals_curvature():
    # The cost of each variable is ½(x² + (x² − a)²), which is least at x = √(a − ½).
    def solution(a):
        factors = Factors(lambda x: jnp.array([x, x**2 - a]), np.arange(2))
        return FactorGraph([factors]).solve(jnp.array([1.0, 3.0])).x[1]

    found = jax.jit(lambda a: jax.jvp(jax.grad(solution), (a,), (1.0,)))(4.5)
    assert_allclose(found, [1 / 4, -1 / 32], rtol=1e-8)


@pytest.mark.compiler
def test_a_batch_of_large_graphs_compiles_to_few_fusions_and_one_failure_harms_no_other():
    places = np.indices((12, 12)).reshape(2, -1).T
    edges = np.argwhere(np.tril(abs(places[:, None] - places).sum(2) == 1))
    truth = np.column_stack([places, np.linspace(0, 3, 144)])
    motions, start = relative(truth[edges[:, 0]], truth[edges[:, 1]]), poses_of(truth)

    def solve(scale):
        measured = poses_of(motions * jnp.array([[scale, scale, 1]]), jnp)
        sol = FactorGraph([Factors(between, edges, measured)], fixed=[0]).solve(start)
        return sol.x.unit_complex_xy[:, 2:], sol.success

    scales = np.array([1.1, np.nan, 0.8])
    program = jax.jit(jax.vmap(solve)).lower(scales).compile()
    assert 50 < len(re.findall(r" fusion\(", program.as_text())) <= 280
    found, success = program(scales)
    assert_array_equal(success, [True, False, True])
    assert_allclose(found[::2], scales[::2, None, None] * places, atol=1e-8)
