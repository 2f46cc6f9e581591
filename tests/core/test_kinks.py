"""Minima at which the cost has a corner, or a column of J vanishes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status, models
from tests.problems import tight

X = np.arange(40.0)
PULSE = np.exp(-0.5 * ((X - 15) / 1.2) ** 2)


def sharper(shift):
    """Data that are narrower than the pulse, which any interpolation widens."""
    return np.exp(-0.5 * ((X - 15 - shift) / 1.0) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("shifts", [(0, 12), (3, -9)])
def test_two_shifts_end_on_whole_channels(shifts, xp, dtype):
    def model(x, a, s, b, u, floor):
        grid, pulse = dtype(X), dtype(PULSE)
        return a * xp.interp(x - s, grid, pulse) + b * xp.interp(x - u, grid, pulse) + floor

    y = 5 * sharper(shifts[0]) + 3 * sharper(shifts[1]) + 1 + 0.01 * np.cos(5 * X)
    basis = np.c_[*(np.interp(X - s, X, PULSE) for s in shifts), np.ones(40)]
    a, b, floor = np.linalg.lstsq(basis, y)[0]
    start = [4, shifts[0] + 0.4, 2, shifts[1] - 0.3, 0]
    res = jaxlm.fit(model, dtype(X), dtype(y), dtype(start))
    assert res.success
    assert_allclose(res.params, [a, shifts[0], b, shifts[1], floor], atol=2e-3)


def test_a_kink_across_two_parameters_is_not_certified_from_single_ones():
    """Neither can move alone from the start, though both together can."""

    def residual(p):
        return jnp.array([1 + 3 * jnp.abs(p[0] - p[1]), 0.1 * (p.sum() - 10)])

    sol = jaxlm.least_squares(residual, [1.0, 1.0 + 1e-12])
    assert sol.status == Status.STALLED or np.allclose(sol.x, 5, atol=1e-3)
    assert sol.cost < 0.83


@pytest.mark.parametrize("seed", range(4))
def test_voigts_may_lose_their_gaussian_parts(seed):
    x = np.linspace(0, 20, 160)
    lines = models.Lorentzian("a") + models.Lorentzian("b")
    truth = [9, 6, 0.7, 5, 13, 1.1]
    y = lines(x, *truth) ** 0.97 + np.random.default_rng(seed).normal(0, 0.01, len(x))
    best, _ = tight(lambda p: lines(x, *p) - y, truth)
    res = jaxlm.fit(models.Voigt("a") + models.Voigt("b"), x, y)
    assert res.success and res.params["a_sigma"] < 1e-3
    assert_allclose(res.cost, np.sum((lines(x, *best) - y) ** 2) / 2, 1e-7)


@pytest.mark.slow
def test_a_parameter_stays_on_its_kink_under_a_derivative(x64):
    y = 5 * sharper(2) + 0.01 * np.cos(5 * X)

    def params(y):
        return jaxlm.fit(lambda x, a, s: a * jnp.interp(x - s, X, PULSE), X, y, [4, 2.3]).params

    shape, change = np.interp(X - 2, X, PULSE), np.sin(X)
    found = jax.jit(lambda y: jax.jvp(params, (y,), (change,))[1])(y)
    assert_allclose(found, [shape @ change / (shape @ shape), 0], atol=1e-8)
