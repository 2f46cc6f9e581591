"""Each check of `minimize`, on every kind of problem."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlm
from jaxlm import Options
from jaxlm.compat import octave
from jaxlm.compat import scipy as drop_in

pytestmark = pytest.mark.usefixtures("x64")
X = np.linspace(0, 4, 24)


def of_solution(sol):
    return sol.success, sol.cost


def dense(model, y, start, **keywords):
    return of_solution(jaxlm.least_squares(lambda p: model(X, *p) - y, start, **keywords))


def constrained(model, y, start):
    return dense(model, y, start, constraints=jaxlm.Inequality(lambda p: 1e3 - p[0]))


def unrolled(model, y, start):
    return dense(model, y, start, options=Options(derivative="unrolled", max_iterations=60))


def stepwise(model, y, start):
    residual = lambda p: model(X, *p) - y  # noqa: E731
    state = jaxlm.init(residual, start)
    if isinstance(y, jax.Array):
        state = jax.lax.while_loop(lambda s: ~s.done, partial(jaxlm.step, residual), state)
    while isinstance(y, np.ndarray) and not state.done:
        state = jaxlm.step(residual, state)
    return of_solution(state)


def batch(model, y, start):
    res = jaxlm.fit_batch(model, X, y[None], start)
    return res.success[0], res.cost[0]


def mapped(model, y, start):
    success, cost = jax.vmap(lambda y: dense(model, y, start))(np.tile(y, (8, 1)))
    return success[0], cost[0]


def shared(model, y, start):
    p0 = dict(zip("abcd", start, strict=False))
    return of_solution(jaxlm.fit_global(model, X, y[None].repeat(2, 0), p0, shared=list(p0)[1:]))


def graph(model, y, start):
    factors = jaxlm.Factors(lambda p, y: model(X, *p) - y, [[0]], y[None])
    return of_solution(jaxlm.FactorGraph([factors]).solve(start[None]))


def scipy(model, y, start):
    return of_solution(drop_in.least_squares(lambda p: np.asarray(model(X, *p)) - y, start))


def optim(model, y, start):
    residual = lambda p: np.asarray(model(X, *p)) - y  # noqa: E731
    _, left, cvg, _ = octave.nonlin_residmin(residual, start, {"MaxIter": 200})
    return cvg > 0, left @ left / 2


def under_jit(solve):
    def jitted(model, y, start):
        return jax.jit(lambda y: solve(model, y, start))(y)

    return pytest.param(jitted, id=f"{solve.__name__} under jit", marks=pytest.mark.slow)


PLAIN = [dense, constrained, stepwise, shared, scipy, optim]
KINDS = [
    *PLAIN,
    graph,
    *(pytest.param(solve, marks=pytest.mark.slow) for solve in (batch, mapped)),
    *map(under_jit, (dense, constrained, stepwise, shared, graph, unrolled)),
]


def two_decays(x, a, b, c, d):
    return a * jnp.exp(-b * x) + c * jnp.exp(-d * x)


def peak(x, a, b):
    return a + jnp.exp(-((x - b) ** 2))


def wave(x, a, b):
    return a * jnp.sin(x + b)


@pytest.mark.parametrize("solve", KINDS)
def test_a_saddle_is_no_success(solve, request):
    success, cost = solve(two_decays, 2 * np.exp(-3 * X) + np.exp(-X / 2), np.ones(4))
    # Unrolled steps do not leave a saddle, though rounding may push them off it.
    assert success or "unrolled" in request.node.name
    assert cost < (1e-12 if success else 1)


@pytest.mark.parametrize("solve", KINDS)
def test_a_plateau_is_no_success(solve):
    success, cost = solve(peak, np.asarray(peak(X, 1, 2)), np.array([1.0, 1e4]))
    assert not success and cost > 0.1


@pytest.mark.parametrize("solve", KINDS)
def test_coarse_rounding_is_no_success(solve):
    success, cost = solve(wave, np.sin(2 * X), np.array([1.0, 1e30]))
    assert not success and cost > 0.1


def saturation(x, a, b):
    return -a * x / (b + x)


@pytest.mark.parametrize("solve", KINDS)
def test_a_limit_at_infinity_is_no_success(solve):
    """A line through zero is what the curve tends to, and these data hold no curvature at all."""
    wiggle = np.cos(7 * X)
    wiggle -= np.polyval(np.polyfit(X, wiggle, 3), X)
    success, cost = solve(saturation, 2 * X + 0.1 * wiggle, np.array([-1e20, 1e20]))
    assert not success
    assert cost > 0.01


def tent(x, a, b):
    return a * jnp.abs(x - b)


@pytest.mark.parametrize("solve", [dense, stepwise, shared, scipy, under_jit(dense)])
def test_a_minimum_on_a_kink_is_a_success(solve):
    """The point at the tip lies below zero, and so holds the tip where it is."""
    y = 2 * abs(X - X[9]) + 0.02 * np.cos(7 * X) - (X[9] == X)
    shape = abs(X - X[9])
    least = (y @ y - (y @ shape) ** 2 / (shape @ shape)) / 2
    success, cost = solve(tent, y, np.array([1.0, 2.0]))
    assert success and cost / least in (pytest.approx(1), pytest.approx(2))


@pytest.mark.parametrize("solve", PLAIN)
def test_the_noise_of_a_plain_function_is_allowed_for(solve):
    def rounded(x, a, b):
        return np.round(a * np.exp(-float(b) * x), 7)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "model cannot be traced")
        success, cost = solve(rounded, 3 * np.exp(-0.7 * X), np.ones(2))
    assert success and cost < 1e-12


@pytest.mark.parametrize("solve", PLAIN)
def test_the_floor_of_a_shallow_bowl_is_a_success_by_differences(solve):
    def bowl(x, a, b):
        return 0 * x + np.resize([a, 1e-12 * float(b) ** 2 + 1], len(x))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "model cannot be traced")
        success, cost = solve(bowl, np.zeros_like(X), np.ones(2))
    assert success and cost / 6 in (pytest.approx(1), pytest.approx(2))
