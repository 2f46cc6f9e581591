"""Gradients of fits whose model is singular at one data point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from tests.problems import central_differences

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
X = np.linspace(0, 3, 12)
MODELS = {
    "Hill": lambda xp, x, a, b: 1 / (1 + (a / x) ** b),
    "Arrhenius": lambda xp, x, a, b: a * xp.exp(-b / x),
    "masked sinc": lambda xp, x, a, b: xp.where(x == 0, a * b, a * xp.sin(b * x) / x),
    "log-normal": lambda xp, x, a, b: a * xp.exp(-b * xp.log(x) ** 2),
}


def with_scipy(model, y):
    with np.errstate(all="ignore"):
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        return scipy.optimize.least_squares(lambda p: model(np, X, *p) - y, [1, 1.2], **tight).x[1]


def as_graph(model, x, y, start):
    factors = jaxlm.Factors(lambda p, x, y: model(x, *p) - y, np.zeros((len(x), 1), int), (x, y))
    return jaxlm.FactorGraph([factors]).solve(np.array([start])).x[0]


WAYS = {
    "alone": lambda *given: jaxlm.fit(*given).params,
    "batch": lambda model, x, y, start: jaxlm.fit_batch(model, x, y[None], start).params[0],
    "graph": as_graph,
}


@pytest.mark.parametrize(
    ("name", "way"),
    [("Hill", "alone"), ("masked sinc", "alone"), ("Arrhenius", "batch"), ("log-normal", "graph")],
)
def test_the_gradient_matches_differences_of_scipy(name, way):
    model = MODELS[name]
    with np.errstate(all="ignore"):
        y = model(np, X, 1.3, 1.6) + 0.01 * np.cos(9 * X)
    found = jax.grad(lambda y: WAYS[way](lambda *a: model(jnp, *a), X, y, [1, 1.2])[1])(y)
    assert_allclose(found, central_differences(lambda y: with_scipy(model, y), y, 1e-4), atol=1e-4)


@jax.jit
def slopes(x, y, sigma):
    def both(x, y):
        res = jaxlm.fit(lambda x, a, b: a * jnp.log(b * x) + b / x, x, y, [1.0, 1.0], sigma=sigma)
        return res.params[0] + res.stderr[1]

    return jax.grad(both, (0, 1))(x, y)


@given(st.sampled_from([0, -1, np.nan, np.inf]), st.integers(0, len(X) - 1), st.booleans())
def test_a_dropped_point_changes_no_gradient(at, place, by_sigma):
    x, y = X[1:], 2 * np.log(1.5 * X[1:]) + 1.5 / X[1:] + 0.01 * np.cos(9 * X[1:])
    extra = (at, 7, np.inf) if by_sigma else (at, np.nan, 1)
    clean = x, y, np.ones_like(x)
    found = np.array(slopes(*(np.insert(a, place, b) for a, b in zip(clean, extra, strict=True))))
    assert np.isfinite(found).all() and found.any()
    assert_allclose(found, np.insert(slopes(*clean), place, 0, axis=1), atol=1e-8)
