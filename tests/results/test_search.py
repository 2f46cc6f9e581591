import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Options

slow = pytest.mark.slow


def wave(t, amplitude, omega, phase):
    return amplitude * jnp.sin(omega * t + phase)


@slow
def test_finds_the_frequency_of_a_noisy_sinusoid_from_bounds_alone():
    t, bounds = np.linspace(0, 10, 100), ([0, 0.1, -4], [5, 20, 4])
    for seed, omega in enumerate([2.1, 7.3, 13.9, 18.4]):
        y = 1.5 * np.sin(omega * t + 1) + np.random.default_rng(seed).normal(0, 0.7, len(t))
        found = jaxlm.fit_multistart(wave, t, y, key=jax.random.key(seed), bounds=bounds)
        assert abs(found.best.params[1] - omega) < 4 * found.best.stderr[1] < 0.15
        # The first run is the single start, from the middle.
        assert_allclose(found.starts[0], [2.5, 10.05, 0])
        assert abs(found.runs.params[0, 1] - omega) > 1
    assert found.minima.cost[0] == found.best.cost and (np.diff(found.minima.cost) >= 0).all()
    assert f"Distinct minima: {len(found.counts)}" in str(found)
    assert_allclose(found.best.predict().value, np.asarray(wave(t, *found.best.params)), atol=1e-4)


def roots(x, value):
    return x**2 - value


def search(x0, value=(1.0, 4.0), bounds=(-np.inf, np.inf), key=0, **settings):
    given = (np.array(value),)
    return jaxlm.multistart(roots, x0, given, key=key, starts=32, bounds=bounds, **settings)


@slow
@given(st.integers(0, 2**31 - 1), st.sampled_from([1e-8, 1.0, 1e8]))
def test_minima_of_equal_cost_are_told_apart_in_any_units(seed, unit):
    found = search(None, (unit**2, 4), ([-3 * unit, -3], [4 * unit, 4]), seed)
    assert_allclose(np.abs(found.minima.x), np.tile([unit, 2], (len(found.counts), 1)))
    signs = np.unique(np.sign(found.runs.x[found.runs.success]), axis=0)
    assert len(found.counts) == len(signs) >= 3
    assert_allclose(found.minima.x[found.basin], found.runs.x)


@slow
def test_starts_cover_the_bounds_or_the_spread():
    starts = search([1.0, 5.0], bounds=([0, -np.inf], [32, np.inf]), spread=[None, 0.1]).starts
    assert len(np.unique(starts[1:, 0] // 1)) == 31
    assert_allclose([starts[:, 1].mean(), starts[:, 1].std()], [5, 0.1], rtol=0.2)

    starts = search([1.0, 5.0], bounds=(0.5, np.inf), fixed=[False, True]).starts
    assert (starts[:, 0] > 0.5).all() and (starts[:, 1] == 5).all()
    assert (search(None, bounds=([1e-6, 1e-6], 1e6)).starts < 1).any(0).all()
    assert_array_equal(search([1.0, 5.0]).starts, search([1.0, 5.0], key=jax.random.key(0)).starts)


@slow
def test_a_search_in_which_all_fail_says_so():
    found = search([1.0, 1.0], (np.nan, 1))
    assert not found.best.success and len(found.minima.cost) == 0
    assert "0 of 32 runs succeeded" in found._repr_html_()


@slow
def test_lowers_for_cuda_without_callbacks():
    def best(y, key):
        return jaxlm.fit_multistart(
            lambda t, w: jnp.sin(w * t), y, y, key=key, bounds=(0, 9)
        ).best.aic

    exported = jax.export.export(jax.jit(best), platforms=["cuda"])(jnp.ones(5), 0)
    module = exported.mlir_module()
    assert "stablehlo.while" in module and not re.search(r"custom_call @\w*callback", module)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"x0": None}, "bounds must be finite"),
        ({"x0": None, "bounds": None}, "bounds must be finite"),
        ({"x0": None, "bounds": ({"a": 0}, {"b": 1})}, "on both sides"),
        ({"x0": None, "bounds": (0, 1), "fixed": True}, "equal bounds"),
        ({"x0": [1, 1], "spread": -1}, "spread must be"),
        ({"x0": [1, 1], "options": Options(verbose=True)}, "many starts"),
    ],
)
def test_bad_input(settings, words):
    with pytest.raises(ValueError, match=words):
        search(**settings)
