import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status, fit, fit_batch
from tests.problems import tight

RNG = np.random.default_rng(0)
TRUE_X = np.linspace(0, 4, 24)
SX, SY = 0.05 + 0.02 * TRUE_X, np.full(24, 0.04)
START = [2.5, 1.8, 0.8]


def peak(x, height, center, sigma, xp=jnp):
    return height * xp.exp(-(((x - center) / sigma) ** 2) / 2)


def in_numpy(x, height, center, sigma):
    return peak(x, height, center, sigma, np)


XS = TRUE_X + RNG.normal(0, SX, (3, 24))
YS = in_numpy(TRUE_X, 3, 2, 0.7) + RNG.normal(0, SY, (3, 24))
X, Y = XS[0], YS[0]


def written_out(model, x, y, start, sy, sx):
    """The parameters, their errors and the shifts, with the shifts as unknowns."""
    n = len(start)

    def residual(p):
        shift = p[n:].reshape(x.shape)
        return np.r_[(model(x + shift, *p[:n]) - y) / sy, np.ravel(shift / sx)]

    values, errors = tight(residual, np.r_[start, np.zeros(x.size)])
    return values[:n], errors[:n], values[n:].reshape(x.shape)


@pytest.mark.parametrize("model", [peak, in_numpy])
def test_it_is_the_problem_written_out_for_scipy(model):
    res = fit(model, X, Y, START, sigma=SY, sigma_x=SX)
    params, errors, shifts = written_out(in_numpy, X, Y, START, SY, SX)
    assert res.success and res.dof == 21
    assert_allclose([res.params, res.stderr], [params, errors], 1e-6)
    assert_allclose(res.x_shift, shifts, atol=1e-7)
    squares = ((in_numpy(X + shifts, *params) - Y) / SY) ** 2 + (shifts / SX) ** 2
    assert_allclose(res.cost, squares.sum() / 2)
    assert_allclose(res.predict().value, in_numpy(X, *params), 1e-6)
    assert_allclose(np.diff(res.profile_intervals(0.68), axis=0)[0] / 2, errors, 0.2)
    assert len(jaxlm.plot.fit(res, Figure().subplots()).lines[1].get_xdata()) > 24


@given(st.floats(-3, 3), st.integers(-9, 9), st.integers(-9, 9))
def test_a_line_has_demings_closed_form_in_any_units(ratio, of_x, of_y):
    x, y, lam = X, 1 + 0.8 * TRUE_X + Y / 10, 10**ratio
    (xx, xy), (_, yy) = np.cov(x, y)
    slope = (yy - lam * xx + np.hypot(yy - lam * xx, 2 * lam**0.5 * xy)) / (2 * xy)
    ux, uy = 10.0**of_x, 10.0**of_y
    res = fit(jaxlm.models.Linear(), x * ux, y * uy, sigma=lam**0.5 * uy, sigma_x=ux)
    assert res.success
    assert_allclose(res.params["slope"] * ux / uy, slope, 1e-9)


def test_exact_and_missing_points():
    x, y, sx = X.copy(), Y.copy(), SX.copy()
    x[3] = y[3] = sx[3] = np.nan
    sx[10] = 0
    res = fit(peak, x, y, START, sigma=SY, sigma_x=sx)
    kept = [np.delete(a, 3) for a in (X, Y, SY, np.maximum(sx, 1e-7))]
    assert_allclose(
        [res.params, res.stderr], written_out(in_numpy, *kept[:2], START, *kept[2:])[:2], 1e-5
    )
    assert res.x_shift[3] == res.x_shift[10] == 0
    assert_allclose(fit(peak, X, Y, START, sigma_x=0).params, fit(peak, X, Y, START).params)


@pytest.mark.parametrize("xp", [np, jnp])
def test_several_predictors(xp):
    def surface(x, a, b):
        return a * xp.sin(x[0]) * x[1] + b * x[1] ** 2

    x, sx = XS[:2] + np.array([[0], [1]]), np.array([[0.05], [0.1]])
    y = 2 * np.sin(TRUE_X) * (TRUE_X + 1) + 0.3 * (TRUE_X + 1) ** 2
    with jax.enable_x64(True):
        params, errors, shifts = written_out(surface, x, y, [2, 0.3], 0.1, sx)
    for given_x, given_sx in ((x, sx), (tuple(x), (0.05, 0.1))):
        res = fit(surface, given_x, y, [2, 0.3], sigma=0.1, sigma_x=given_sx)
        assert_allclose([res.params, res.stderr], [params, errors], 1e-6)
        assert_allclose(res.x_shift, shifts, atol=1e-7)


@pytest.mark.slow
def test_batches_and_the_bootstrap():
    xs, ys = np.vstack([XS, X]), np.vstack([YS, np.full(24, np.inf)])
    res = fit_batch(in_numpy, xs, ys, START, sigma=SY, sigma_x=SX, x_per_fit=True)
    assert res.status[3] == Status.NONFINITE_RESIDUAL and res.derivatives == "exact"
    for i in range(3):
        params, errors, shifts = written_out(in_numpy, XS[i], YS[i], START, SY, SX)
        assert_allclose([res.params[i], res.stderr[i]], [params, errors], 1e-6)
        assert_allclose(res.x_shift[i], shifts, atol=1e-7)
    refits = fit(peak, X, Y, START, sigma=SY, sigma_x=SX).bootstrap(0, 300)
    assert_allclose(refits.stderr, res.stderr[0], 0.25)


@pytest.mark.slow
def test_derivatives_match_differences(x64):
    def summary(size):
        res = fit(peak, X + size * np.sin(X), Y, START, sigma=SY, sigma_x=SX * (1 + size))
        return res.params[2] + res.x_shift[8]

    assert_allclose(jax.jit(jax.grad(summary))(0.0), (summary(1e-5) - summary(-1e-5)) / 2e-5, 1e-5)


@pytest.mark.parametrize(
    ("remedy", "model", "settings"),
    [
        ("sigma_x must be finite", peak, {"sigma_x": -SX}),
        (r"sigma_x has shape \(3,\)", peak, {"sigma_x": SX[:3]}),
        ("independent Gaussian noise", peak, {"sigma_x": 1, "sigma": np.eye(24)}),
        ("that point's x alone", lambda x, *p: peak(x - x.mean() + 2, *p), {"sigma_x": 1}),
        (
            "that point's x alone",
            lambda x, *p: np.convolve(in_numpy(x, *p), [1, 1], "same"),
            {"sigma_x": 1},
        ),
    ],
)
def test_bad_input_names_the_remedy(remedy, model, settings):
    with pytest.raises(ValueError, match=remedy):
        fit(model, X, Y, START, **settings)


@pytest.mark.parametrize("start", [[1, 1], {"a": 1, "b": 1.0}, np.array([1, 1], np.uint8)])
def test_a_start_of_integers(start):
    x, y = np.arange(5.0), np.array([1.0, 2.5, 5.5, 7, 9.5])
    res = jaxlm.fit(lambda x, a, b: a + b * x, x, y, start, sigma=1, sigma_x=1)
    run, rise = np.linalg.eigh(np.cov(x, y))[1][:, -1]
    assert_allclose(jax.tree.leaves(res.params)[-1].ravel()[-1], rise / run, rtol=1e-7)
