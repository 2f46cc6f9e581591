import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import fit, fit_batch
from tests.problems import tight

T = np.linspace(0, 4, 30)
TIED = {"q": lambda p: 4 * p["k"], "b": lambda p: p["a"] * p["q"]}


def decays(t, a, k, b, q, xp=jnp):
    return a * xp.exp(-k * t) + b * xp.exp(-q * t)


def in_jax(t, a, k, b, q):
    return decays(t, a, k, b, q)


def in_numpy(t, a, k, b, q):
    return decays(t, a, k, b, q, np)


def whole(p):
    return np.array([p[0], p[1], 4 * p[0] * p[1], 4 * p[1]])


YS = in_numpy(T, *whole([2, 0.5])) + np.random.default_rng(0).normal(0, 0.02, (3, len(T)))
Y = YS[0]


def written_out(y):
    """The values and the covariance of a, k, b and q."""

    def residual(p):
        return in_numpy(T, *whole(p)) - y

    (a, k), _ = tight(residual, [1, 1])
    jacobian = np.transpose(
        [
            (residual(np.add([a, k], h)) - residual(np.subtract([a, k], h))) / 2e-6
            for h in 1e-6 * np.eye(2)
        ]
    )
    covariance = np.linalg.inv(jacobian.T @ jacobian) * np.sum(residual([a, k]) ** 2) / (len(T) - 2)
    gradients = np.array([[1, 0], [0, 1], [4 * k, 4 * a], [0, 4]])
    return whole([a, k]), gradients @ covariance @ gradients.T


@pytest.mark.parametrize("model", [in_jax, in_numpy])
@pytest.mark.parametrize("p0", [[1, 1], [1, 1, np.nan, 7], {"a": 1, "k": 1}, None])
def test_a_tied_fit_is_the_problem_written_out(model, p0):
    res, (params, covariance) = fit(model, T, Y, p0, tied=TIED), written_out(Y)
    order = ["akbq".index(name) for name in res.names]
    assert res.success and res.dof == len(T) - 2 and str(res).count("tied") == 2
    assert_allclose(np.ravel(jax.tree.leaves(res.params)), params[order], 1e-7)
    assert_allclose(res.covariance, covariance[np.ix_(order, order)], 1e-5)
    assert_allclose(np.ravel(jax.tree.leaves(res.stderr)) ** 2, covariance.diagonal()[order], 1e-5)


def test_what_follows_from_a_result_knows_the_ties():
    res = fit(in_jax, T, Y, [1, 1], tied=TIED, bounds=([0, 0], [9, 9]))
    plain = fit(lambda t, a, k: in_jax(t, a, k, 4 * a * k, 4 * k), T, Y, [1, 1])
    assert res.success and plain.success
    assert_allclose(res.predict(T + 0.1), plain.predict(T + 0.1), 1e-7)
    assert_allclose(res.aic, plain.aic)
    ends = np.array(res.profile_intervals())
    assert_allclose(ends[:, :2], plain.profile_intervals(), 1e-5)
    assert np.isnan(ends[:, 2:]).all()
    held = fit(in_jax, T, Y, [1, 1], tied=TIED, constraints=jaxlm.Equality(lambda p: p[3] - 2.2))
    assert_allclose(held.params[[1, 3]], [0.55, 2.2])
    assert fit(in_jax, T, Y, [1, 0.4], tied=TIED, fixed=[False, True]).stderr[3] == 0


@pytest.mark.slow
def test_ties_in_batches_and_under_transformations(x64):
    expected = [written_out(y) for y in YS]
    res = fit_batch(in_numpy, T, YS, [1, 1], tied=TIED)
    assert_allclose(res.params, [params for params, _ in expected], 1e-7)
    assert_allclose(res.covariance, [covariance for _, covariance in expected], 1e-5)
    refits = fit(in_jax, T, Y, [1, 1], tied=TIED).bootstrap(0, 400)
    assert_allclose(refits.stderr, res.stderr[0], 0.2)

    def tied_value(factor):
        return fit(
            in_jax, T, Y, {"a": 1.0, "k": 1.0, "b": 1.0}, tied={"q": lambda p: factor * p["k"]}
        ).params["q"]

    slope = (tied_value(4 + 1e-4) - tied_value(4 - 1e-4)) / 2e-4
    assert_allclose(jax.jit(jax.grad(tied_value))(4.0), slope, 1e-5)


def test_a_tie_may_be_any_python_function():
    tied = TIED | {"q": lambda p: 4 * math.fabs(p["k"])}
    with pytest.warns(UserWarning, match="math.fabs") as caught:
        res = fit_batch(in_jax, T, YS[:2], [1, 1], tied=tied)
    assert len(caught) == 1
    assert_allclose(res.params, [written_out(y)[0] for y in YS[:2]], 1e-7)


@pytest.mark.parametrize(
    ("remedy", "settings"),
    {
        "cycle: q → b → q": {"tied": TIED | {"q": lambda p: p["b"]}},
        "cycle: q → q": {"tied": {"q": lambda p: 2 * p["q"]}},
        "tied names 'z'": {"tied": {"z": lambda p: 1}},
        r"tied\['q'\] reads 'z'": {"tied": {"q": lambda p: p["z"]}},
        r"tied\['q'\] must be a function": {"tied": {"q": "4 * k"}},
        "both fixed and tied": {"tied": TIED, "fixed": ["q"]},
        "bounds limit q, which is tied": {"tied": TIED, "bounds": ({"q": 3}, None)},
        "Use Equality": {"tied": TIED, "constraints": jaxlm.LinearEquality([1, 0, 0, 0], 1)},
    }.items(),
)
def test_bad_ties_are_named(remedy, settings):
    with pytest.raises((TypeError, ValueError), match=remedy):
        fit(in_jax, T, Y, **settings)
