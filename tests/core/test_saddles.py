"""Like components from one start, which end on a saddle unless the solver looks past it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Options, Status
from jaxlm.compat import octave
from jaxlm.compat import scipy as drop_in
from tests.problems import START, T, decay_data, decay_jacobian, decay_numpy

slow = pytest.mark.slow
X = np.linspace(0, 8, 60)
SHAPES = {
    "exponentials": (lambda xp, x, a, k: a * xp.exp(-k * x), [[2, 3], [1.5, 0.5], [1, 0.07]]),
    "Gaussians": (
        lambda xp, x, a, c, w: a * xp.exp(-(((x - 3 - c) / w) ** 2) / 2),
        [[2, 0, 0.7], [1.2, 2, 0.9], [1.6, -1.7, 0.6]],
    ),
    "Lorentzians": (
        lambda xp, x, a, c, w: a / (1 + ((x - 3 - c) / w) ** 2),
        [[2, 0, 0.7], [1.2, 2, 0.9], [1.6, -1.7, 0.6]],
    ),
}


def total(shape, count, xp, x, *p):
    size = len(p) // count
    return sum(shape(xp, x, *p[i : i + size]) for i in range(0, len(p), size))


def twins(p, xp=jnp):
    curve = partial(total, SHAPES["exponentials"][0], 2, xp, X)
    return curve(*p) - (2 * np.exp(-3 * X) + 1.5 * np.exp(-0.5 * X))


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(
    ("count", "way"),
    [
        (2, "alone"),
        *(pytest.param(*c, marks=slow) for c in [(3, "alone"), (2, "jit"), (2, "batch")]),
    ],
)
def test_sums_from_equal_starts_do_as_well_as_scipy_and_end_on_no_saddle(name, count, way, x64):
    (shape, parts), rng = SHAPES[name], np.random.default_rng(count)
    model, plain = (partial(total, shape, count, xp) for xp in (jnp, np))
    truths = np.ravel(parts[:count]) * rng.uniform(0.85, 1.15, (6, count * len(parts[0])))
    ys = np.array([plain(X, *p) for p in truths]) + rng.normal(0, 0.01, (6, len(X)))
    start, fit = np.ones(truths.shape[1]), lambda y: jaxlm.fit(model, X, y, start)
    if way == "batch":
        res = jaxlm.fit_batch(model, X, ys, start)
    else:
        res = jax.tree.map(lambda *a: np.stack(a), *map(jax.jit(fit) if way == "jit" else fit, ys))

    def scipys(y, start):
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(lambda p: plain(X, *p) - y, start).cost

    best = 1.001 * np.array(list(map(scipys, ys, truths)))
    assert np.sum(res.cost < best) >= np.sum([scipys(y, start) for y in ys] < best)
    assert np.sum(res.success & (res.cost < best)) >= 5
    for i in np.flatnonzero(res.success & (res.cost > best)):
        hessian = jax.hessian(lambda p, i=i: jnp.sum((model(X, *p) - ys[i]) ** 2))(res.params[i])
        values = np.linalg.eigvalsh(hessian)
        assert values[0] > -1e-9 * values[-1]


@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": (0, 9)},
        {"loss": jaxlm.losses.SoftL1(0.1)},
        {"constraints": jaxlm.LinearEquality([1, 0, 1, 0], 3.5)},
        {"options": Options(linear_solver="cholesky")},
        {"options": Options(linear_solver="cg")},
        {"options": Options(linear_solver="residual_space")},
    ],
    ids=["bounds", "loss", "constraint", "cholesky", "cg", "residual space"],
)
def test_with(settings):
    sol = jaxlm.least_squares(twins, np.ones(4), **settings)
    assert sol.success and sol.cost < 1e-20


def test_the_step_off_a_saddle_is_one_of_the_history_and_of_the_budget():
    seen = []
    sol = jaxlm.least_squares(
        twins, np.ones(4), options=Options(history=True, callback=seen.append)
    )
    costs = sol.history.cost[: sol.iterations + 1]
    assert sol.success and (np.diff(costs) <= 1e-12 * costs[:-1]).all()
    assert_allclose([progress.cost for progress in seen], costs)
    (escape,) = np.flatnonzero(np.isnan(sol.history.damping[1 : sol.iterations + 1]))
    for limit in (int(escape), int(escape) + 1):
        cut = jaxlm.least_squares(twins, np.ones(4), options=Options(max_iterations=limit))
        assert (cut.status, cut.iterations) == (Status.MAX_ITERATIONS, limit)


def test_in_a_loop_of_ones_own_and_through_callbacks():
    state = jaxlm.init(twins, np.ones(4))
    while not state.done:
        state = jaxlm.step(twins, state)
    assert state.success and state.cost < 1e-20
    assert drop_in.least_squares(partial(twins, xp=np), np.ones(4)).cost < 1e-20
    assert_allclose(octave.nonlin_residmin(partial(twins, xp=np), np.ones(4))[1], 0, atol=1e-7)


@slow
def test_as_a_graph():
    factors = jaxlm.Factors(twins, [[0]])
    sol = jaxlm.FactorGraph([factors]).solve(np.ones((1, 4)))
    assert sol.success and sol.cost < 1e-18


@slow
def test_unrolled_steps_that_end_on_a_saddle_are_no_success():
    def residual(x):
        return jnp.array([x.sum() - 2, 1 - (x[0] - x[1]) ** 2])

    options = Options(derivative="unrolled", max_iterations=8)
    solve = jax.jit(partial(jaxlm.least_squares, residual, options=options))
    assert solve(np.ones(2)).status == Status.STALLED


def test_a_valley_of_minima_is_a_success(driver):
    y = 2 * T + np.cos(7 * T)
    res = driver(partial(jaxlm.fit, lambda t, a, b: a * b * t, T, y))(np.ones(2))
    assert res.status == Status.CONVERGED
    assert_allclose(res.params, (T @ y / (T @ T)) ** 0.5)


def test_a_well_posed_fit_is_not_inspected():
    """An inspection would take two more Jacobians for each parameter."""
    y, calls = decay_data(), []

    def jacobian(p):
        calls.append(np.array(p))
        return decay_jacobian(T, *p)

    sol = jaxlm.least_squares(lambda p: decay_numpy(T, *np.array(p)) - y, START, jac=jacobian)
    assert sol.success and sol.iterations < len(calls) < sol.iterations + 2 * len(START)


@slow
def test_a_saddle_that_is_weaker_than_rounding_is_left_in_float32():
    rng, x = np.random.default_rng(3), np.linspace(-1, 9, 120)
    model, plain = (partial(total, SHAPES["Gaussians"][0], 3, xp) for xp in (jnp, np))
    optima = 0
    for _ in range(20):
        truth = np.ravel([[2.5, center, 0.8] for center in (-1, 1, 3)])
        truth += np.tile([1, 0.4, 0.3], 3) * rng.uniform(-1, 1, 9)
        y = np.float32(plain(x, *truth) + rng.normal(0, 0.01, len(x)))
        res = jaxlm.fit(model, x, y, np.ones(9), options=Options(max_iterations=500))
        assert not res.success or np.ptp(res.params[1::3]) > 0.1
        # The noise alone costs 0.006. A few fits end in other minima, which cost more than 1.
        optima += res.success and res.cost < 0.01
    assert optima >= 15
