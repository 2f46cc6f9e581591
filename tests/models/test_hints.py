"""Guesses that must heed bounds and ties, and those of crowded peaks."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import models
from tests.problems import tight

X = np.linspace(0, 10, 120)


def noise(deviation, *batch, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, (*batch, len(X)))


@given(st.floats(0.1, 0.9), st.integers(-3, 3), st.sampled_from([np.pi, 2 * np.pi]))
def test_a_phase_is_wrapped_into_its_bounds(share, turns, width):
    low = turns * 2.5
    truth = [2 if width > 4 else -2, 0.7, low + share * width]
    bounds = {"phase": low}, {"phase": low + width}
    res = jaxlm.fit(models.Sine(), X, models.Sine()(X, *truth), bounds=bounds)
    assert_allclose(models.Sine()(X, **res.params), models.Sine()(X, *truth), atol=1e-7)


def test_an_ellipse_is_turned_into_its_bounds():
    model, grid = models.EllipticalGaussian2D(), np.meshgrid(np.arange(15.0), np.arange(15.0))
    truth = [3, 7, 7, 3, 1.2, 2.0]
    res = jaxlm.fit(model, grid, model(grid, *truth), bounds=({"angle": 1.7}, {"angle": 3}))
    assert_allclose([res.params[name] for name in model.names], truth, 1e-7)


@pytest.mark.parametrize("power", [0.6, 1.0])
def test_a_fraction_stays_a_share_unless_it_is_given_other_bounds(power):
    y = (1 + (X - 5) ** 2) ** -0.6 if power < 1 else np.exp(-((X - 5) ** 4))
    assert jaxlm.fit(models.PseudoVoigt(), X, y).params["fraction"] == (power < 1)
    wider = {"fraction": -9}, {"fraction": 9}
    assert not 0 <= jaxlm.fit(models.PseudoVoigt(), X, y, bounds=wider).params["fraction"] <= 1


PAIR = models.Lorentzian("a") + models.Lorentzian("b") + models.Constant()


def tied_pair(ratio):
    tied = {
        "b_center": lambda p: p["a_center"] + 2.5,
        "b_gamma": lambda p: p["a_gamma"],
        "b_height": lambda p: ratio * p["a_height"],
    }
    height = 2 / max(ratio, 1)
    return tied, PAIR(X, height, 4, 0.2, ratio * height, 6.5, 0.2, 1)


@pytest.mark.parametrize("ratio", [1 / 30, 1, 30])
@pytest.mark.parametrize("seed", range(4))
def test_a_strong_line_places_the_weak_one_that_is_tied_to_it(ratio, seed):
    tied, y = tied_pair(ratio)
    res = jaxlm.fit(PAIR, X, y + noise(0.15, seed=seed), tied=tied)
    assert_allclose(res.params["a_center"], 4, atol=0.06)


@pytest.mark.slow
def test_ties_place_the_lines_in_a_batch_and_under_jit():
    tied, y = tied_pair(30)
    y = np.float32(y + noise(0.15, 60))
    in_batch = jaxlm.fit_batch(PAIR, X, y, tied=tied).params["a_center"]
    alone = jax.jit(lambda y: jaxlm.fit(PAIR, X, y, tied=tied).params["a_center"])(y[0])
    assert_allclose([alone, *in_batch], 4, atol=0.08)


@pytest.mark.slow
def test_a_batch_does_not_take_a_noisy_doublet_for_a_peak_with_a_dip():
    model = models.Gaussian("a") + models.Gaussian("b")
    truth = [1, 4, 0.5, 1, 5.3, 0.63]
    y = model(X, *truth) + noise(0.08, 60)
    best = [tight(lambda p, row=row: model(X, *p) - row, truth)[0] for row in y]
    res = jaxlm.fit_batch(model, X, y)
    costs = np.sum((np.array([model(X, *params) for params in best]) - y) ** 2, 1) / 2
    assert np.mean(res.success & (res.cost < 1.0001 * costs)) > 0.95
