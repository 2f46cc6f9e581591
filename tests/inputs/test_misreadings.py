"""Inputs that are easy to misread give the right result, or a message that names the cause."""

import jax
import jaxlie
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import models
from tests.problems import T, line

Y = 1 + 2 * T + 0.1 * np.cos(7 * T)
SLOPE_ERROR = 0.1 / np.linalg.norm(T - T.mean())


@pytest.fixture(params=["astropy", "pint"])
def quantity(request):
    if request.param == "pint":
        return pytest.importorskip("pint").Quantity
    return pytest.importorskip("astropy.units").Quantity


def test_degrees_that_reach_a_cosine_get_a_warning(quantity):
    angle = quantity(45 * T, "deg")
    y = 3 * np.cos(np.radians(45 * T))
    with pytest.warns(UserWarning, match="x is in deg.*radians"):
        jaxlm.fit(lambda x, a: a * np.cos(x), angle, y, [1.0])
    with pytest.warns(UserWarning, match=r"p0\['phase'\] is in deg"):
        jaxlm.fit(lambda x, phase: np.sin(x + phase), T, y, {"phase": angle[1]})
    assert_allclose(jaxlm.fit(lambda x, a: a * np.cos(np.radians(x)), angle, y, [1.0]).params, 3)
    assert_allclose(jaxlm.fit(lambda x, a: a * np.cos(x), angle.to("rad"), y, [1.0]).params, 3)
    assert_allclose(jaxlm.fit(line, angle, 90 * T, [1.0, 1.0]).params, [0, 2], atol=1e-9)


def test_units_count_inside_a_data_array():
    xr, pint = map(pytest.importorskip, ("xarray", "pint"))
    y, sigma = (
        xr.DataArray(pint.Quantity(*pair), dims="t") for pair in ((Y, "m"), (0 * Y + 10, "cm"))
    )
    res = jaxlm.fit(line, T, y, [1.0, 1.0], sigma=sigma, absolute_sigma=True)
    assert_allclose(res.stderr[1], SLOPE_ERROR)


@pytest.mark.slow
def test_units_count_in_a_labelled_batch():
    xr, pint = map(pytest.importorskip, ("xarray", "pint"))
    y = xr.DataArray(pint.Quantity(np.stack([Y, Y]), "m"), dims=("run", "t"), coords={"t": T})
    sigma = xr.DataArray(pint.Quantity(0 * Y + 10, "cm"), dims="t")
    res = jaxlm.xarray.fit(line, y, "t", {"a": 1.0, "b": 1.0}, sigma=sigma, absolute_sigma=True)
    assert_allclose(res["b_stderr"], SLOPE_ERROR)


def test_the_unit_and_the_mask_of_nddata_count():
    nddata, u = map(pytest.importorskip, ("astropy.nddata", "astropy.units"))
    y = nddata.NDDataArray(np.r_[Y, 1e5], mask=np.arange(21) == 20, unit="V")
    res = jaxlm.fit(line, np.r_[T, 2], y, [1.0, 1.0], sigma=100 * u.mV, absolute_sigma=True)
    assert_allclose([*res.params, res.stderr[1]], [*np.polyfit(T, Y, 1)[::-1], SLOPE_ERROR])


@pytest.mark.parametrize(("unit", "error"), [("ABmag", "100 mmag"), ("dex(cm/s2)", "0.1 dex")])
def test_a_logarithmic_unit_has_deviations_in_its_steps(unit, error):
    u = pytest.importorskip("astropy.units")
    y = Y * (u.ABmag if unit == "ABmag" else u.Unit(unit))
    res = jaxlm.fit(line, T, y, [1.0, 1.0], sigma=u.Quantity(error), absolute_sigma=True)
    assert_allclose(res.stderr[1], SLOPE_ERROR)


@pytest.mark.parametrize("kind", ["pandas", "xarray"])
def test_labels_in_another_order_get_a_warning(kind):
    x, y = pd.Series(T), pd.Series(Y)
    if kind == "xarray":
        pytest.importorskip("xarray")
        x, y = x.to_xarray(), y.to_xarray()
    assert_allclose(jaxlm.fit(line, x[::-1], y[::-1], [1.0, 1.0]).params, np.polyfit(T, Y, 1)[::-1])
    with pytest.warns(UserWarning, match="x has the labels of y in another order"):
        assert jaxlm.fit(line, x, y[::-1], [1.0, 1.0]).params[1] < 0
    with pytest.warns(UserWarning, match="sigma has the labels"):
        jaxlm.fit(line, x, y, [1.0, 1.0], sigma=y[::-1])


@pytest.mark.parametrize("fixed", [["turn"], None])
def test_a_rotation_of_another_length_is_taken_as_a_rotation(fixed):
    def residual(p):
        return p["turn"].apply(np.array([10.0, 0])) - p["point"]

    start = {"turn": jaxlie.SO2(np.array([0, 1.1])), "point": np.array([0.0, 10.0])}
    sol = jaxlm.least_squares(residual, start, fixed=fixed)
    assert sol.success
    assert_allclose(sol.x["point"], [0, 10], atol=1e-9)
    assert_allclose(jax.tree.leaves(start["turn"])[0], [0, 1.1])


@pytest.mark.parametrize("p0", [{"a": 1.0}, [1.0]])
def test_the_report_names_what_is_held_at_its_default(p0):
    def model(t, a, b=2.0, xp=np):
        return a + b * xp.abs(t)

    assert "held at the model's defaults: b." in str(jaxlm.fit(model, T, Y, p0))
    assert "defaults" not in str(jaxlm.fit(model, T, Y))


def test_the_report_lists_all_parameters_in_the_order_of_the_model():
    model = sum(models.Sine(f"wave{i}") for i in range(12, 0, -1))
    x, start = np.linspace(0, 9, 50), dict.fromkeys(model.names, 1.0)
    report = str(jaxlm.fit(model, x, x, start, options=jaxlm.Options(max_iterations=0)))
    words = [line.partition(" ")[0] for line in report.splitlines()]
    assert [word for word in words if word in start] == list(model.names)


def test_a_start_that_the_signature_cannot_take_names_the_remedy():
    with pytest.raises(ValueError, match="by keyword only, so give p0 as a dict"):
        jaxlm.fit(lambda t, *, a: a * t, T, Y, [1.0])
    with pytest.raises(ValueError, match="by position only, so give p0 as a list"):
        jaxlm.fit(lambda t, a, /: a * t, T, Y, {"a": 1.0})


def test_a_failure_far_from_zero_says_to_shift_x():
    res = jaxlm.fit(models.Exponential(), 5000 + T, np.exp(-T))
    assert not res.success and "Subtract an origin" in res.message
