"""Helper parameters, ties of derived values, and bounds by name."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import fit, fit_batch, fit_global
from jaxlm.models import Gaussian, Lorentzian, Voigt
from tests.fitting.stacks import assert_matches, flat, solved
from tests.fitting.test_priors import START, YS, T, Y, in_jax, in_numpy, one_of

RATE = {"rate": lambda p: 1 / p["tau"]}
X = np.linspace(0, 10, 80)
PEAKS = Gaussian("a") + Lorentzian("b")
FWHM = 2 * np.sqrt(2 * np.log(2))


def doublet(height, center, sigma, split):
    """The second peak has the first's width and half its area."""
    gamma = FWHM * sigma / 2
    other = height * sigma * np.sqrt(2 * np.pi) / 2 / (np.pi * gamma)
    return PEAKS(X, height, center, sigma, other, center + split, gamma)


SPECTRA = doublet(3, 3.5, 0.5, 3) + np.random.default_rng(0).normal(0, 0.05, (2, len(X)))
DOUBLET = {
    "b_area": lambda p: p["a_area"] / 2,
    "b_fwhm": lambda p: np.abs(p["a_fwhm"]),
    "b_center": lambda p: p["a_center"] + p["split"],
}


def by_lifetime(y):
    return solved(lambda p: in_numpy(T, p[0], 1 / p[1]) - y, [2, 1])


@pytest.mark.parametrize("model", [in_jax, in_numpy])
def test_a_helper_is_fitted_like_any_parameter(model):
    res = fit(model, T, Y, {"a": 2.0, "tau": 1.0}, tied=RATE)
    assert res.names == ("a", "rate", "tau")
    assert_matches(res, by_lifetime(Y), [0, 2])
    assert_allclose(res.stderr["rate"], res.stderr["tau"] / res.params["tau"] ** 2, 1e-6)
    assert_allclose(res.params["rate"], 1 / res.params["tau"])


def test_a_helper_may_be_an_array_labelled_or_tied_itself():
    tied = RATE | {"tau": lambda p: p["both"][1], "a": lambda p: p["both"][0]}
    assert_matches(fit(in_numpy, T, Y, {"both": [2, 1]}, tied=tied), by_lifetime(Y), [1, 2])
    res = fit(in_numpy, T, Y, pd.Series({"tau": 1.0, "a": 2.0}), tied=RATE)
    assert_matches(res, by_lifetime(Y), [0, 2])
    assert_allclose(res.predict(T).value, in_numpy(T, res.params["a"], res.params["rate"]))


def test_ties_read_and_set_derived_values():
    res = fit(PEAKS, X, SPECTRA[0], {"split": 2.8}, tied=DOUBLET)
    places = [res.names.index(name) for name in ("a_height", "a_center", "a_sigma", "split")]
    assert_matches(res, solved(lambda p: doublet(*p) - SPECTRA[0], [3, 3.5, 0.5, 3]), places)
    for values in res.derived:
        assert_allclose(
            [values["b_area"], values["b_fwhm"]], [values["a_area"] / 2, values["a_fwhm"]], 1e-5
        )


def test_a_height_may_follow_its_own_peak_s_width():
    y = Lorentzian()(X, 3, 5, 0.5)
    res = fit(Lorentzian(), X, y, [5.1, 0.6], tied={"height": lambda p: 3 * p["fwhm"]})
    assert_allclose(res.params, [3, 5, 0.5], 1e-6)


@pytest.mark.slow
def test_batches_take_helpers_and_derived_values():
    res = fit_batch(PEAKS, X, SPECTRA, {"split": [2.8, 3.1]}, tied=DOUBLET)
    names = "a_height", "a_center", "a_sigma", "split"
    references = [solved(lambda p, y=y: doublet(*p) - y, [3, 3.5, 0.5, 3]) for y in SPECTRA]
    for i, reference in enumerate(references):
        assert_matches(one_of(res, i), reference, [res.names.index(name) for name in names])
    data = xr.DataArray(SPECTRA, {"run": [0, 1], "x": X})
    found = jaxlm.xarray.fit(PEAKS, data, "x", {"split": 3}, tied=DOUBLET)
    assert_allclose(found["split"], [reference.params[3] for reference in references], 1e-6)


def test_a_global_fit_shares_a_helper_within_bounds_by_name():
    res = fit_global(
        in_jax, T, YS, {"a": 2, "tau": 1}, shared="tau", tied=RATE, bounds={"a": (0, 4.5)}
    )
    reference = solved(
        lambda p: (np.outer([*p[:2], 4.5], np.exp(-T / p[2])) - YS).ravel(), [3, 4, 1]
    )
    assert res.success and res.dof == reference.dof and res.params["a"][2] == 4.5
    assert_allclose([*res.params["a"][:2], res.params["tau"]], reference.params, 1e-6)
    assert_allclose(res.stderr["tau"] ** 2, reference.covariance[2, 2], 1e-5)


@pytest.mark.parametrize("p0", [START, [2, 1], pd.Series(START)])
def test_bounds_go_by_name(p0):
    res = fit(in_numpy, T, Y, p0, bounds={"rate": (0.95, None), "a": [None, 50]})
    assert flat(res.params)[1] == 0.95
    assert_matches(res, solved(lambda p: in_numpy(T, p[0], 0.95) - Y, [2]), [0])


def test_bounds_by_name_reach_into_a_tree():
    sol = jaxlm.least_squares(jax.tree.leaves, {"a": {"b": 3.0}}, bounds={"a": {"b": (1, None)}})
    assert sol.x == {"a": {"b": 1}}


@pytest.mark.parametrize(
    ("remedy", "model", "p0", "settings"),
    [
        (
            "p0 names 'spare', .* no tie reads",
            in_numpy,
            {"a": 1, "tau": 1, "spare": 1},
            {"tied": RATE},
        ),
        (
            "p0 names 'a_centre', .* no tie reads",
            PEAKS,
            {"a_centre": 1, "split": 1},
            {"tied": DOUBLET},
        ),
        ("model needs 'a'", in_numpy, {"tau": 1}, {"tied": RATE}),
        (r"tied\['rate'\] reads 'tau'", in_numpy, [1], {"tied": RATE}),
        ("tied names 'tau'.* as a dict", in_numpy, [1], {"tied": RATE | {"tau": len}}),
        ("p0 names 'a_area', which the model derives", PEAKS, {"a_area": 1}, {"tied": DOUBLET}),
        ("tied names 'fwhm', which no single", Voigt(), None, {"tied": {"fwhm": len}}),
        ("sets 'height', which is tied too", Voigt(), None, {"tied": {"area": len, "height": len}}),
        ("fixed and tied, by 'area'", Voigt(), None, {"tied": {"area": len}, "fixed": "height"}),
        ("cycle: height → area → height", Voigt(), None, {"tied": {"height": lambda p: p["area"]}}),
        ("bounds names 'tau'", in_numpy, START, {"bounds": {"tau": (0, 1)}}),
        (r"bounds\['a'\] must be a pair", in_numpy, START, {"bounds": {"a": 0}}),
        ("no room for a", in_numpy, START, {"bounds": {"a": (2, 1)}}),
        (
            "bounds limit rate",
            in_numpy,
            {"a": 1, "tau": 1},
            {"tied": RATE, "bounds": {"rate": (0, 1)}},
        ),
    ],
)
def test_bad_input_is_named(remedy, model, p0, settings):
    with pytest.raises((TypeError, ValueError), match=remedy):
        fit(model, T, Y, p0, **settings)


def test_a_plot_draws_the_parts_of_a_model_with_helpers():
    res = fit(PEAKS, X, SPECTRA[0], {"split": 2.8}, tied=DOUBLET)
    assert {"a", "b"} < set(jaxlm.plot.fit(res, Figure().subplots()).get_legend_handles_labels()[1])
