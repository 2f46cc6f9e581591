import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status, fit, fit_global, models
from tests.problems import tight

T = np.linspace(0, 4, 16)
START = {"a": 1.0, "k": 1.0, "b": 0.3}


def decay(t, a, k, b):
    return a * jnp.exp(-k * t) + b


def branching(t, a, k, b):
    return a * np.exp(-k * t) + b if k > 0 else a + b + 0 * t


def data(count=4):
    rng = np.random.default_rng(0)
    return branching(T, rng.uniform(1, 3, (count, 1)), 0.7, 0.5) + rng.normal(
        0, 0.05, (count, len(T))
    )


Y = data()


def written_out(y, shared, **settings):
    """The same problem as one dense fit, whose local parameters are columns."""
    p0 = {k: v if k in shared else np.full((len(y), 1), v) for k, v in START.items()}
    return fit(lambda t, **p: decay(t[None], **p) + np.zeros(y.shape), T, y, p0, **settings)


def assert_same(res, dense, rtol=1e-6):
    assert res.success and res.dof == dense.dof
    for ours, theirs in ((res.params, dense.params), (res.stderr, dense.stderr)):
        for name in START:
            assert_allclose(ours[name], np.squeeze(theirs[name]), rtol)
    assert_allclose([res.cost, res.aic], [dense.cost, dense.aic], rtol)


def test_it_is_the_problem_written_out_for_scipy():
    y, sigma = Y.copy(), 0.05 + 0.02 * T
    y[1, 3] = np.nan
    known = ~np.isnan(y)

    def residual(p):
        return ((branching(T, p[1:5, None], p[0], p[5:, None]) - y) / sigma)[known]

    res, (params, errors) = (
        fit_global(decay, T, y, [1, 1, 0], shared=["k"], sigma=sigma),
        tight(residual, np.ones(9)),
    )
    assert_allclose(np.hstack([res.params[name] for name in "kab"]), params, 1e-7)
    assert_allclose(np.hstack([res.stderr[name] for name in "kab"]), errors, 1e-6)
    assert res.params["k"].shape == res.status.shape == () and res.dof == 63 - 9


@pytest.mark.parametrize(
    ("shared", "settings"),
    [
        ("k", {}),
        ("kb", {"sigma": 0.05, "absolute_sigma": True}),
        ("akb", {}),
        ("k", {"loss": jaxlm.losses.Huber(0.04)}),
        ("k", {"bounds": ({"k": 0.75}, {"a": 2.0})}),
        ("b", {"fixed": ["k"]}),
        ("k", {"noise": "poisson"}),
    ],
)
def test_settings_mean_what_they_do_in_one_dense_fit(shared, settings):
    assert_same(
        fit_global(decay, T, Y, START, shared=list(shared), **settings),
        written_out(Y, shared, **settings),
    )


def test_the_covariance_of_a_set_holds_the_coupling():
    res, dense = (
        fit_global(decay, T, Y.reshape(2, 2, -1), [1, 1, 0], shared="k"),
        written_out(Y, "k"),
    )
    rows = [dense.names.index(name) for name in ("a[3, 0]", "b[3, 0]", "k")]
    assert res.success and res.names == ("a", "b", "k")
    assert_allclose(res.covariance[1, 1], dense.covariance[np.ix_(rows, rows)], 1e-6)
    area = res.derive(lambda p: p["a"] / p["k"]).stderr
    assert_allclose(area.ravel(), dense.derive(lambda p: p["a"] / p["k"]).stderr.ravel(), 1e-6)
    assert "4 data sets" in str(pickle.loads(pickle.dumps(res))) and len(res.to_dataframe()) == 4


@given(st.permutations(range(4)), st.integers(-20, 20))
def test_neither_the_order_of_the_sets_nor_their_unit_matters(order, power):
    res = fit_global(decay, T, Y, START, shared="k")
    start = START | {name: START[name] * 10.0**power for name in "ab"}
    other = fit_global(decay, T, Y[order] * 10.0**power, start, shared="k")
    assert res.success and other.success
    assert_allclose(other.params["a"] / 10.0**power, res.params["a"][order], 1e-7)
    assert_allclose(other.stderr["k"], res.stderr["k"], 1e-6)


def test_sets_that_determine_nothing_harm_no_other():
    y = data(6)
    y[4], y[5, 1:] = np.nan, np.nan
    res, clean = (fit_global(decay, T, rows, START, shared="k") for rows in (y, y[:4]))
    assert res.success and res.dof == clean.dof and np.isinf(res.stderr["a"][4:]).all()
    assert_allclose(
        [res.params["k"], *res.stderr["a"][:4]], [clean.params["k"], *clean.stderr["a"]], 1e-6
    )
    unknown = fit_global(lambda t, a, b: (a + b) * t, T, Y, shared="b").stderr
    assert np.isinf([unknown["b"], *unknown["a"]]).all()


def test_failures_have_their_status():
    def status(y, start=START, **settings):
        return fit_global(decay, T, y, start, shared="k", **settings).status

    assert status(np.where(T < 0.3, Y, np.nan)) == Status.TOO_FEW_POINTS
    assert status(np.where(T == 0, np.inf, Y)) == Status.NONFINITE_RESIDUAL
    assert status(Y, sigma=np.array([1, 1, -1, 1])) == Status.INVALID_INPUT
    assert status(Y, START | {"k": 1e5}) == Status.FLAT
    assert status(Y, options=jaxlm.Options(max_iterations=1)) == Status.MAX_ITERATIONS
    with pytest.raises(ValueError, match="shared names 'z'"):
        fit_global(decay, T, Y, shared=["z"])


def test_any_function_and_a_ready_model_with_no_start():
    dense = written_out(Y, "k")
    with pytest.warns(UserWarning, match="cannot be traced"):
        assert_same(fit_global(branching, T, Y, START, shared="k"), dense)
    res = fit_global(models.Exponential() + models.Constant(), T, Y, shared=["rate"])
    assert_allclose(
        [res.params["rate"], res.stderr["rate"]], [dense.params["k"], dense.stderr["k"]], 1e-6
    )
    tied = fit_global(decay, T, Y, shared=["k", "b"], tied={"b": lambda p: p["k"] / 2})
    assert tied.success and 0 < tied.stderr["k"] < np.inf
    assert_allclose(tied.stderr["b"], tied.stderr["k"] / 2)


@pytest.mark.slow
def test_many_sets_run_in_lanes():
    """Copies of four sets have their optimum. At t = 0 a slope is NaN, and is repaired."""

    def singular(t, a, k, b):
        return a * jnp.exp(-1 / (1 / (k * t))) + b

    dense, y = written_out(Y, "k"), np.tile(Y, (1100, 1))
    for model in (decay, singular):
        # With one x for all, the sets would share a basis, and need no lanes.
        res = fit_global(model, np.tile(T, (len(y), 1)), y, START, shared="k", x_per_fit=True)
        assert res.success
        assert_allclose(
            [res.params["k"], *res.params["a"][-4:]],
            [dense.params["k"], *dense.params["a"][:, 0]],
            1e-7,
        )


@pytest.mark.slow
def test_many_sets_take_angles_that_lanes_cannot():
    def carried(t, a, k, b):
        """The factor is one, through an angle that depends on a parameter."""
        angle = 1e10 + 1e-9 * a
        return decay(t, a, k, b) * (jnp.sin(angle) ** 2 + jnp.cos(angle) ** 2)

    res = fit_global(carried, T, np.tile(Y, (1100, 1)), START, shared="k")
    assert res.success
    assert_allclose(res.params["k"], written_out(Y, "k").params["k"], 1e-7)


@pytest.mark.slow
def test_no_set_of_many_is_left_in_another_valley():
    def peak(t, height, center, sigma):
        return height * jnp.exp(-(((t - center) / sigma) ** 2) / 2)

    rng = np.random.default_rng(0)
    heights, centers = rng.uniform(0.7, 3, 3000), rng.uniform(1.5, 2.5, 3000)
    y = heights[:, None] * np.exp(-(((T - centers[:, None]) / 0.4) ** 2) / 2)
    y += rng.normal(0, 0.1, y.shape)
    res = fit_global(peak, T, y, [1, 2, 0.6], shared="sigma")
    best = fit_global(peak, T, y, [heights, centers, 0.4], shared="sigma")
    assert res.success and res.iterations < 30
    assert_allclose(res.params["center"], best.params["center"], 1e-7)
    assert (np.abs(res.params["center"] - centers) < 6 * res.stderr["center"]).all()


@pytest.mark.slow
def test_derivatives_match_differences_and_need_no_host(x64):
    def summary(shift):
        y, bounds = Y + shift * np.cos(3 * T)[None], (None, {"a": 2.0 + shift})
        res = fit_global(
            decay, T, y, START, shared="k", bounds=bounds, loss=jaxlm.losses.SoftL1(0.1)
        )
        return res.params["k"] + res.params["b"][1] + res.cost + 10 * res.stderr["b"][2]

    differentiated = jax.jit(jax.value_and_grad(summary))
    expected = summary(0.0), (summary(1e-4) - summary(-1e-4)) / 2e-4
    assert_allclose(differentiated(0.0), expected, 1e-4, equal_nan=False)
    exported = jax.export.export(differentiated, platforms=["cuda"])(0.0)
    assert "callback" not in exported.mlir_module()
