"""Sums of many peaks, from rough centres or from nothing."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from benchmarks.spectra import CROWDS, POWDER_CENTERS, Crowd, draw, powder_pattern, sum_of
from jaxlm import Options, Status, fit, models
from jaxlm.models.guess.descent import Descent
from jaxlm.models.guess.scaling import Evidence
from jaxlm.models.guess.starts import guess
from jaxlm.models.model import outline_of

X = np.linspace(0, 10, 200)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(X))
TRIO = sum_of("Gaussian", 3) + models.Constant()
Y = TRIO(X, 1, 2, 0.3, 2, 5, 0.4, 0.7, 8, 0.2, 1) + NOISE


def guessed(model, x, y, given=(), bounds=()):
    """The guess for each row of y."""
    given = {name: np.full(1, float(value)) for name, value in dict(given).items()}
    bounds = {name: tuple(np.array(ends, float)[:, None]) for name, ends in dict(bounds).items()}
    return guess(outline_of(model), Evidence(x[None], np.atleast_2d(y), None, given, bounds))


def each(params, name):
    return np.squeeze([v for k, v in params.items() if k.endswith(f"_{name}")])


def squares(model, x, y, params):
    return np.sum((model(x, **params) - y) ** 2)


@pytest.mark.slow
def test_the_powder_pattern_from_its_centres(shared):
    model, x, y, sigma, centers = powder_pattern()
    res = fit(model, x, y, centers, sigma=sigma)
    assert res.success and 2 * res.cost == pytest.approx(3928.30, abs=0.01)
    found = [res.params[name] for name in centers]
    assert_allclose(found, POWDER_CENTERS, atol=0.5)


@pytest.mark.parametrize("has_centers", [True, False])
@pytest.mark.parametrize("name", list(CROWDS)[:3])
def test_a_guess_is_as_good_as_scipys_fit_from_the_truth(name, has_centers):
    for seed in (3, 4):
        model, x, y, truth, centers = draw(CROWDS[name], seed)
        start = [truth[key] for key in model.names]
        best = least_squares(lambda p, f=model, x=x, y=y: f(x, *p) - y, start, max_nfev=30)
        found = guessed(model, x, y, centers if has_centers else {})
        assert squares(model, x, y, found) < 1.005 * 2 * best.cost
        assert (each(found, "height") > 0).all()


@pytest.mark.slow
def test_thirty_peaks_are_found_with_work_in_proportion(monkeypatch):
    """Each step of a trial computes a few pieces, and each piece is the work of one peak."""
    calls, piece = [], Descent.piece
    monkeypatch.setattr(Descent, "piece", lambda *given: calls.append(1) or piece(*given))
    counts = []
    for peaks in (10, 30):
        model, x, y, truth, _ = draw(Crowd("Gaussian", peaks, (3, 15), 0.4, 1500), 0)
        assert_allclose(each(model.guess(x, y), "center"), each(truth, "center"), atol=0.4)
        counts.append(len(calls) - sum(counts))
    assert 0 < counts[1] < 3**2 * counts[0]


@settings(max_examples=8)
@given(
    st.integers(-20, 20), st.integers(-20, 20), st.sampled_from([1, -1]), st.permutations(range(3))
)
def test_peaks_keep_their_given_order_in_any_units_and_of_either_sign(of_x, of_y, sign, order):
    unit, size, places = 3.0**of_x, sign * 3.0**of_y, np.array([2, 5, 8])[order]
    rough = {f"p{i}_center": (place + 0.3) * unit for i, place in enumerate(places)}
    found = guessed(TRIO, X[::-1] * unit, Y[::-1] * size, rough)
    assert_allclose(each(found, "center") / unit, places, atol=0.01)
    assert_allclose(each(found, "height") / size, np.array([1, 2, 0.7])[order], atol=0.02)


def test_a_peak_that_is_not_there_stays_near_its_centre_and_takes_the_datas_sign():
    model = sum_of("Gaussian", 4) + models.Constant()
    hump = 0.3 * np.exp(-((X - 3) ** 2) / 20)
    rough = dict(zip([f"p{i}_center" for i in range(4)], [2, 5, 8, 9.3], strict=True))
    found = guessed(model, X, Y + hump, rough)
    assert_allclose(each(found, "center"), list(rough.values()), atol=1.5)
    assert (each(found, "height") > 0).all() and (each(found, "sigma") < 4).all()


@pytest.mark.parametrize("centers", [{}, {"p0_center": 2.2, "p1_center": 7.8, "l_center": 5.1}])
def test_dips_among_peaks_and_unlike_shapes_on_a_decay(centers):
    model = sum_of("Gaussian", 2) + models.Lorentzian("l") + models.Exponential()
    truth = [1, 2, 0.3, -0.4, 8, 0.3, 2, 5, 0.2, 3, 0.3]
    found = guessed(model, X, model(X, *truth) + NOISE, centers)
    assert_allclose(np.ravel(list(found.values())), truth, atol=0.03)


def test_bounds_fixed_values_and_whole_starts_are_kept():
    whole = {"p2_height": 2.1, "p2_center": 5.1, "p2_sigma": 0.5}
    bounds = {"p0_center": (6, 10), "p1_center": (2.1, 2.1)}
    found = guessed(TRIO, X, Y, whole | {"p1_center": 2.1}, bounds)
    assert all(found[name] == value for name, value in whole.items())
    assert found["p1_center"] == 2.1 and found["p0_center"] == pytest.approx(8, abs=0.01)


@pytest.mark.parametrize("centers", [{}, {"p0_center": 2, "p1_center": 2, "p2_center": 99}])
def test_hopeless_rows_harm_no_other(centers):
    y = np.array([Y, np.nan * Y, 0 * Y + 3, np.where(X < 0.1, Y, np.nan), np.inf * Y, Y])
    found = guessed(TRIO, X, y, centers)
    assert all(values[0] == values[-1] and np.isfinite(values).all() for values in found.values())


@pytest.mark.parametrize("x", [X[:1], X[:4], np.ones(20)])
def test_too_few_places_give_a_status(x):
    res = fit(TRIO, x, Y[: len(x)])
    assert res.status == Status.TOO_FEW_POINTS or len(x) > len(TRIO.names)


def test_a_large_batch_of_few_peaks_is_searched_at_once(monkeypatch):
    monkeypatch.delattr(Descent, "piece")
    centers = np.arange(6) * 1.6 + 1
    model = sum_of("Gaussian", 6)
    y = model(X, *np.ravel([(1 + c / 9, c, 0.3) for c in centers])) + np.tile(NOISE, (40, 1))
    assert_allclose(each(guessed(model, X, y), "center").T, np.tile(centers, (40, 1)), atol=0.02)


def test_a_fit_begins_where_the_search_found_its_peaks_unless_they_are_fixed():
    rough = {"p0_center": 2.3, "p1_center": 4.7, "p2_center": 8.1}
    start = fit(TRIO, X, Y, rough, fixed=["p2_center"], options=Options(max_iterations=0)).params
    assert_allclose(each(start, "center"), [2, 5, 8.1], atol=0.01)
