"""Fits with no start reach what fits from the truth do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import nist
from benchmarks.guesses import (
    FAMILIES,
    FLOOR,
    WAVE,
    Family,
    draw,
    in_all_units,
    peak,
    reaches,
    rescaled,
)
from jaxlm import Status, fit, fit_batch, models
from jaxlm.models import Constant, Exponential, Gaussian, Linear, Lorentzian, Model, Sine

ANYWHERE = (1.5, 8.5)
TWO_PEAKS = FAMILIES["two unlike peaks"]
OTHERS = {
    "a peak and a dip": Family(
        Gaussian("a") - Lorentzian("b") + Linear(),
        120,
        peak("a_", ANYWHERE)
        | peak("b_", ANYWHERE, "gamma")
        | {"slope": (-1, 1), "intercept": (0, 9)},
    ),
    "two decays": Family(
        Exponential("a") + Exponential("b"),
        80,
        {"a_amplitude": (1, 5), "a_rate": (0.1, 0.3), "b_amplitude": (1, 5), "b_rate": (1, 4)},
    ),
    "a long ringing": Family(
        models.DampedSine() + Constant(), 900, WAVE | {"frequency": (1, 15), "rate": (0, 1)} | FLOOR
    ),
    "a step and a peak": Family(
        models.Logistic("s") + Gaussian() + Constant(),
        150,
        peak("s_", ANYWHERE, "width", (0.1, 0.5)) | peak("", ANYWHERE) | FLOOR,
    ),
    "a wave packet": Family(
        Gaussian("e") * Sine() + Constant(),
        200,
        peak("e_", (3, 7), widths=(0.7, 2)) | WAVE | {"frequency": (0.8, 2)} | FLOOR,
    ),
    "a narrow line in long data": Family(
        Lorentzian() + Constant(), 5000, peak("", ANYWHERE, "gamma", (0.005, 0.02)) | FLOOR
    ),
}


def reached_alone(model, x, y, truth, **settings):
    starts = [{name: values[i] for name, values in truth.items()} for i in range(len(y))]
    found = [fit(model, x, row, **settings) for row in y]
    best = [fit(model, x, row, p0, **settings).cost for row, p0 in zip(y, starts, strict=True)]
    return reaches([res.cost for res in found], best) & [res.success for res in found]


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_95_of_100_draws_reach_the_optimum_in_any_units(name):
    model, counts = FAMILIES[name].model, np.zeros(2)
    for x, y, truth in in_all_units(FAMILIES[name], seed=1):
        best, batch = (fit_batch(model, x, y, p0) for p0 in (truth, None))
        assert best.success.all()
        alone = [fit(model, x, row).cost for row in y]
        counts += [reaches(cost, best.cost).sum() for cost in (alone, batch.cost)]
    assert (counts >= 95).all()


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_on_uneven_descending_points_with_gaps(name):
    family, rng = OTHERS[name], np.random.default_rng(0)
    x, y, truth = draw(family, 6, x=np.sort(rng.uniform(0, 10, family.points))[::-1])
    y[rng.random(y.shape) < 0.1] = np.nan
    assert reached_alone(family.model, x, y, truth).all()


@pytest.mark.parametrize(
    ("name", "model"),
    {
        **{f"Gauss{i}": Exponential() + Gaussian("a") + Gaussian("b") for i in (1, 2, 3)},
        "Eckerle4": Gaussian(),
        "Rat42": models.Logistic(),
        "DanWood": models.PowerLaw(),
    }.items(),
)
def test_the_certified_costs_of_nist(name, model, shared):
    problem = nist.load(name)
    res = fit(model, problem.x, problem.y)
    assert res.success and problem.is_optimum(res.cost)


@given(st.sampled_from(list(FAMILIES)), st.integers(-12, 12), st.integers(-12, 12), st.randoms())
def test_a_guess_depends_on_neither_units_nor_order(name, of_x, of_y, random):
    model, (x, (y,), _) = FAMILIES[name].model, draw(FAMILIES[name], 1)
    order = random.sample(range(len(x)), len(x))
    x_in, y_in, expected = rescaled(x[order], y[order], model.guess(x, y), 2.0**of_x, 2.0**of_y)
    found = model.guess(x_in, y_in)
    assert_allclose([found[k] for k in expected], list(expected.values()), 1e-6, equal_nan=False)


@pytest.mark.parametrize("origin", [-1e3, 1e6])
def test_points_far_from_zero(origin):
    x, y, truth = draw(TWO_PEAKS, 4)
    moved = truth | {name: truth[name] + origin for name in ("a_center", "b_center")}
    assert reached_alone(
        TWO_PEAKS.model, x + origin, y + 1e5, moved | {"offset": truth["offset"] + 1e5}
    ).all()
    x, y, truth = draw(FAMILIES["a decay on a floor"], 4)
    late = truth | {"amplitude": truth["amplitude"] * np.exp(20 * truth["rate"])}
    assert reached_alone(Exponential() + Constant(), x + 20, y, late).all()


X = np.linspace(0, 10, 120)
PAIR = Gaussian("a") + Gaussian("b") + Constant()
Y = PAIR(X, 1, 3, 0.4, 2, 7, 0.6, 0.5) + np.random.default_rng(0).normal(0, 0.03, len(X))


@pytest.mark.parametrize(
    ("settings", "centers"),
    [
        ({}, [3, 7]),
        ({"p0": {"a_center": 6.5}}, [7, 3]),
        ({"p0": {"b_center": 3.3, "b_sigma": 1}}, [7, 3]),
        ({"bounds": ({"a_center": 5}, None)}, [7, 3]),
        ({"tied": {"b_center": lambda p: p["a_center"] - 4}}, [7, 3]),
    ],
)
def test_hints_say_which_peak_is_which(settings, centers):
    res = fit(PAIR, X, Y, **settings)
    assert_allclose([res.params["a_center"], res.params["b_center"]], centers, atol=0.03)
    start = fit(PAIR, X, Y, **settings, options=jaxlm.Options(max_iterations=0)).params
    assert all(start[name] == value for name, value in settings.get("p0", {}).items())


def test_a_bound_on_the_height_chooses_between_a_peak_and_a_dip():
    y = Y - 4 * np.exp(-(((X - 7) / 0.6) ** 2) / 2)
    model = Gaussian() + Constant()
    dip, bump = (fit(model, X, y, bounds=ends) for ends in (None, ({"height": 0}, None)))
    assert dip.params["height"] < 0 < bump.params["height"]
    assert dip.cost == pytest.approx(fit(model, X, y, [-2, 7, 0.6, 0.5]).cost)
    assert bump.cost == pytest.approx(fit(model, X, y, [1, 3, 0.4, 0.5]).cost)


def test_outliers_and_points_of_no_weight_mislead_no_guess():
    y, sigma = Y.copy(), np.ones(len(X))
    y[[11, 58]], sigma[[11, 58]] = 40, 1e4
    for settings in ({"loss": jaxlm.losses.Cauchy(0.1)}, {"sigma": sigma}):
        params = fit(PAIR, X, y, **settings).params
        assert_allclose([params["a_center"], params["b_center"]], [3, 7], atol=0.03)


def test_a_plain_function_starts_from_its_defaults_or_one():
    def wave(x, amplitude, omega=2.9, *, phase=0.5, kind="sine"):
        return amplitude * np.sin(omega * x + phase)

    still = jaxlm.Options(max_iterations=0)
    assert fit(wave, X, Y, options=still).params == {"amplitude": 1, "omega": 2.9, "phase": 0.5}
    assert fit(wave, X, wave(X, 2, 3, phase=0)).params["omega"] == pytest.approx(3)
    assert fit(wave, X, Y, {"amplitude": 1}).params.keys() == {"amplitude"}


def edge(x, height, place):
    return height * np.arctan(4 * (x - place))


def steepest(x, y):
    return {"place": x[np.argmax(y[6:] - y[:-6]) + 3]}


@pytest.mark.slow
def test_a_users_guess_serves_each_fit_beside_ready_parts():
    model = Model(edge, "edge", steepest) + Gaussian() + Constant()
    y = np.array([model(X, 2, place, 0.5, 5, 0.5, 1) for place in (2, 8)])
    assert_allclose(fit_batch(model, X, y).params["edge_place"], [2, 8])
    y[0], y[1, :20] = np.nan, np.nan
    res = fit_batch(model, X, y)
    assert res.status[0] == Status.TOO_FEW_POINTS
    assert_allclose([res.params["edge_place"][1], fit(model, X, y[1]).params["center"]], [8, 5])


@pytest.mark.slow
def test_each_fit_gets_its_own_guess_in_every_kind_of_batch(tmp_path):
    model = FAMILIES["a peak on a slope"].model
    x, y, truth = draw(FAMILIES["a peak on a slope"], 12)
    clean = fit_batch(model, x, y, truth).params["center"]
    y[3], y[4, ::3], y[5, 7] = np.nan, np.nan, np.inf
    res, good = fit_batch(model, x, y), [0, 1, 2, *range(6, 12)]
    assert_array_equal(
        res.status[3:6], [Status.TOO_FEW_POINTS, Status.CONVERGED, Status.NONFINITE_RESIDUAL]
    )
    assert_allclose(res.params["center"][good], clean[good])
    np.save(tmp_path / "y.npy", y)
    pieces = jaxlm.fit_chunks(model, x, np.load(tmp_path / "y.npy", "r"), chunk_size=5)
    cube = pytest.importorskip("xarray").DataArray(
        y.reshape(3, 4, -1), {"x": x}, ("row", "column", "x")
    )
    found = [
        np.concatenate([piece.params["center"] for _, piece in pieces]),
        jaxlm.xarray.fit(model, cube, "x").center.to_numpy().ravel(),
        fit_batch(model, x, y, {"center": truth["center"] + 0.1}).params["center"],
        fit_batch(model, x + np.arange(12)[:, None], y, x_per_fit=True).params["center"]
        - np.arange(12),
    ]
    assert_allclose(np.array(found)[:, good], [clean[good]] * 4)


@pytest.mark.slow
def test_a_guess_works_under_jit_and_grad(x64):
    def center(shift):
        return fit(PAIR, X + shift, jnp.asarray(Y)).params["b_center"]

    assert_allclose(jax.jit(jax.value_and_grad(center))(0.0), [center(0.0), 1])


def test_a_small_spot_in_a_large_picture():
    model, grid = models.Gaussian2D() + Constant(), np.indices((90, 70))
    y = model(grid, 5, 61.3, 20.8, 1.7, 1) + np.random.default_rng(0).normal(0, 0.2, (90, 70))
    params = fit(model, grid, y).params
    assert_allclose([params["center_x"], params["center_y"]], [61.3, 20.8], atol=0.15)
