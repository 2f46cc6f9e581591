"""Standard errors of a plain residual."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxlm

T = np.linspace(0, 4, 30)
YS = 2 * np.exp(-0.7 * T)[None] + 0.05 * np.random.default_rng(0).normal(size=(9, 30))


def decay(t, height, rate, xp=np):
    return height * xp.exp(-rate * t)


def residual(p, y):
    return (decay(T, p[0], p[1], jnp) - y) / 0.1


def reference(y, errors):
    return curve_fit(decay, T, y, [1, 1], np.full(30, 0.1), errors == "absolute", ftol=1e-14)[1]


@pytest.mark.parametrize("errors", ["scaled", "absolute"])
def test_match_curve_fit(errors):
    sol = jaxlm.least_squares(residual, [1, 1], (YS[0],), errors=errors)
    np.testing.assert_allclose(sol.covariance, reference(YS[0], errors), rtol=1e-5)
    np.testing.assert_allclose(sol.stderr**2, np.diagonal(sol.covariance))
    assert sol.dof == 28 and sol.residual.shape == (30,)


@pytest.mark.slow
def test_in_a_batch():
    sols = jaxlm.least_squares_batch(residual, [1, 1], (YS,), errors="scaled")
    np.testing.assert_allclose(sols.covariance, [reference(y, "scaled") for y in YS], rtol=1e-5)
    assert sols.residual.shape == YS.shape


@pytest.mark.slow
def test_have_derivatives(x64):
    def error(scale):
        return jaxlm.least_squares(residual, [1, 1], (scale * YS[0],), errors="scaled").stderr[0]

    np.testing.assert_allclose(jax.grad(error)(1.0), reference(YS[0], "scaled")[0, 0] ** 0.5, 1e-5)


def test_are_shaped_and_named_like_the_parameters():
    def by_name(p):
        return residual([p["height"], p["rate"]], YS[0])

    start, huber = {"height": 1.0, "rate": 0.7}, jaxlm.losses.Huber(10.0)
    sol = jaxlm.least_squares(by_name, start, fixed="rate", errors="absolute", loss=huber)
    assert sol.stderr["rate"] == 0 and sol.dof == 29
    np.testing.assert_allclose(sol.stderr["height"], 0.1 / np.linalg.norm(np.exp(-0.7 * T)))
    assert "stderr" in str(sol) and "height_stderr" in sol._columns()


def test_are_none_unless_asked_for():
    assert jaxlm.least_squares(residual, [1, 1], (YS[0],)).stderr is None
    with pytest.raises(ValueError, match=r"errors is True\. Use 'absolute'"):
        jaxlm.least_squares(residual, [1, 1], (YS[0],), errors=True)
