"""Data as people hold them give the result of clean arrays, or a message that names the cause."""

from collections import deque
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from tests.problems import START, T, decay, decay_data, line

slow = pytest.mark.slow
Y = decay_data()
CLEAN = partial(jaxlm.fit, decay, T, Y, START)


def same(found, expected, rtol=1e-9):
    assert np.all(found.success)
    for name in ("params", "stderr", "dof"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol, err_msg=name)


def boxed(rows):
    box = np.empty(len(rows), object)
    for i, row in enumerate(rows):
        box[i] = row
    return box


@pytest.mark.parametrize("container", [list, tuple, deque, boxed])
def test_masks_inside_containers(container):
    rows, gaps = decay_data(2), np.eye(2, len(T), 3, bool)
    masked = np.ma.array(np.where(gaps, -999, rows), mask=gaps)
    expected = jaxlm.fit_batch(decay, T, np.where(gaps, np.nan, rows), START)
    same(jaxlm.fit_batch(decay, T, container(list(masked)), START), expected)
    same(jaxlm.fit_batch(decay, T, container(list(map(list, masked))), START), expected)


@given(st.sampled_from(["inf", "masked", "NaN", "masked x", "covariance"]), st.integers(0, len(T)))
def test_a_dropped_point_changes_nothing(way, place):
    x, y, sigma = (np.insert(a, place, b) for a, b in ((T, 9), (Y, 500), (1 + T, 1)))
    mask = y == 500
    x, y, sigma = {
        "inf": (x, y, np.where(mask, np.inf, sigma)),
        "masked": (x, y, np.ma.array(sigma, mask=mask)),
        "NaN": (x, np.where(mask, np.nan, y), sigma),
        "masked x": (list(np.ma.array(x, mask=mask)), np.ma.array(y, mask=mask), sigma),
        "covariance": (x, y, np.diag(np.where(mask, np.inf, sigma**2))),
    }[way]
    same(jaxlm.fit(decay, x, y, START, sigma=sigma), CLEAN(sigma=1 + T))


@slow
def test_points_of_no_weight_in_a_batch_on_disk(tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", float, (3, len(T)))
    y[:], sigma = decay_data(3), np.where(T[4] == T, np.inf, 1)
    expected = jaxlm.fit_batch(decay, T, np.where(sigma > 1, np.nan, y), START, sigma=1 + 0 * T)
    for data in (y, np.array(y)):
        same(jaxlm.fit_batch(decay, T, data, START, sigma=sigma), expected)


@pytest.mark.parametrize("hold", [np.asarray, pd.Series, pd.TimedeltaIndex, list])
def test_durations_count_in_their_unit(hold):
    seconds = np.arange(0, 600, 50)
    elapsed, y = seconds.astype("m8[s]"), 2 + seconds / 4
    elapsed[3] = np.timedelta64("NaT", "s")
    with pytest.warns(UserWarning, match=r"timedelta64\[s\]") as caught:
        assert not jaxlm.fit(line, hold(elapsed), y, [1, 1]).success
    assert {warning.filename for warning in caught} == {__file__}
    y[3] = np.nan
    with pytest.warns(UserWarning, match="x holds durations"):
        res = jaxlm.fit(line, hold(elapsed), y, [1, 1])
    assert_allclose(res.params, [2, 0.25])
    assert_allclose(res.predict(hold(np.array([3], "m8[m]"))).value, 47)


def test_durations_as_data_and_dates():
    y = np.array([1000, 3000, "NaT", 7000], "m8[ms]")
    with pytest.warns(UserWarning, match=r"y holds durations of type timedelta64\[ms\]"):
        res = jaxlm.fit(
            line, range(4), y, [1, 1], sigma=np.timedelta64(1, "s"), absolute_sigma=True
        )
    assert_allclose([*res.params, res.stderr[1]], [1000, 2000, 1000 / (14 / 3) ** 0.5])
    days = pd.date_range("2020-01-01", periods=4)
    for dates in (days, list(days.to_pydatetime()), list((days - days[0]).to_pytimedelta())):
        with pytest.raises(TypeError, match="time since some start"):
            jaxlm.fit(line, range(4), dates, [1, 1])


@pytest.fixture(params=["astropy.units", "pint"])
def quantity(request):
    library = pytest.importorskip(request.param)
    return lambda value, unit: library.Quantity(np.asarray(value, float), unit)


def test_units_that_must_agree_are_converted(quantity):
    t, y = quantity(T, "s"), quantity(Y, "m")
    res = jaxlm.fit(decay, t, y, START, sigma=quantity(100 + 100 * T, "cm"), absolute_sigma=True)
    expected = CLEAN(sigma=1 + T, absolute_sigma=True)
    same(res, expected)
    assert_allclose(res.predict(quantity([500], "ms")).value, expected.predict([0.5]).value)
    start = {"a": quantity(2, "m"), "k": quantity(1, "1/s"), "b": quantity(0.7, "m")}
    bounded = jaxlm.fit(decay, t, y, start, bounds=({"b": quantity(60, "cm")}, None))
    assert_allclose(bounded.params["b"], 0.6)
    rows = jaxlm.fit_batch(decay, t, [y, quantity(100 * Y, "cm")], START)
    assert rows.success.all()
    assert_allclose(rows.params[1], rows.params[0])


def test_other_units_that_disagree_are_named(quantity):
    with pytest.warns(UserWarning, match="x uses the unit .* and p0"):
        jaxlm.fit(decay, quantity(T, "s"), Y, {"a": 2, "k": quantity(1, "1/ms"), "b": 0})
    with pytest.warns(UserWarning, match="y uses the unit .* and bounds"):
        jaxlm.fit(decay, T, quantity(Y, "m"), START, bounds=({"b": quantity(0, "cm")}, None))
    near, far = quantity(T, "m"), quantity(T, "km")
    with pytest.warns(UserWarning, match="uses the unit"):
        jaxlm.least_squares(lambda p: p * near - far, 1.0)


@pytest.mark.parametrize("as_one_array", [False, True])
def test_integers_beside_an_index_do_not_wrap(as_one_array):
    group, size = np.arange(10) % 2, np.arange(1, 11) * 700
    x = np.stack([group, size]) if as_one_array else (group, size)
    for dtype, power in ((np.float32, 3), (np.float64, 6)):
        y = (np.array([2.0, 5.0])[group] * (size / 1e3) ** power).astype(dtype)
        model = lambda x, a, power=power: a[x[0]] * x[1] ** power / 1e3**power  # noqa: E731
        assert_allclose(jaxlm.fit(model, x, y, {"a": [1, 1]}).params["a"], [2, 5], rtol=1e-5)


@pytest.mark.parametrize("solve", [jaxlm.fit, pytest.param(jaxlm.fit_batch, marks=slow)])
def test_float32_data_do_not_make_a_model_underflow(solve):
    def energy(arrays, width, level, offset):
        return level * 6.626e-34**2 / (8 * 9.109e-31 * width**2) / 1.602e-19 + offset

    width = np.linspace(1e-9, 3e-9, 12)
    y = energy(np, width, 4, 0.1).astype(np.float32)
    assert_allclose(solve(partial(energy, jnp), width, y, [1, 1]).params, [4, 0.1], rtol=1e-5)
    with pytest.warns(UserWarning, match="underflows.*float32"):
        jaxlm.fit(partial(energy, jnp), width, jnp.asarray(y), [1, 1])


def test_timestamps_are_not_rounded_in_silence():
    t, start = 1.7e9 + 50 * T, jnp.ones(2)
    with pytest.warns(UserWarning, match="x needs float64"):
        jaxlm.fit(line, t, T, start)
    with pytest.warns(UserWarning, match="residual reads needs float64"):
        jaxlm.least_squares(lambda p, t: line(t, *p) - T, start, (t,))
    assert jaxlm.least_squares(lambda p: line(t - t[0], *p) - T, start).success
    with jax.enable_x64(True):
        res = jaxlm.fit(line, t, jnp.asarray(T, np.float32), [0, 0])
    assert_allclose(res.params[1], 0.02, rtol=1e-5)


@given(*[st.permutations(["a", "k", "b"])] * 3, st.booleans())
def test_labels_are_read_by_name(first, second, third, as_dict):
    start = pd.Series({"a": 2.9, "k": 1.0, "b": 0.7})[list(first)]
    lower = pd.Series({"a": 0, "k": 0, "b": 0.6})[list(second)]
    fixed = pd.Series({"a": True, "k": False, "b": False})[list(third)]
    expected = jaxlm.fit(decay, T, Y, [2.9, 1, 0.7], bounds=([0, 0, 0.6], 9), fixed=["a"]).params
    res = jaxlm.fit(decay, T, Y, dict(start) if as_dict else start, bounds=(lower, 9), fixed=fixed)
    assert_allclose([res.params[name] for name in "akb"] if as_dict else res.params, expected)

    def residual(p):
        return decay(T, **dict(zip(first, p, strict=True))) - Y

    sol = jaxlm.least_squares(residual, start, bounds=(lower, 9), fixed=fixed)
    assert res.success and sol.success
    assert_allclose(pd.Series(sol.x, first)[list("akb")], expected)


@slow
def test_a_table_of_starts_is_matched_by_column_and_by_row():
    y = pd.DataFrame(decay_data(3), list("pqr"))
    starts = pd.DataFrame({"b": [0.6, 0.5, 0.4], "a": 2.0, "k": 1.0}, list("rqp"))
    lower = pd.DataFrame({"k": [0, 0, 0.9], "a": 0.0, "b": 0.0}, list("qrp"))
    res = jaxlm.fit_batch(decay, T, y, starts, bounds=(lower, 9), fixed=pd.Index(["b"]))
    assert_array_equal(res.params[:, 2], [0.4, 0.5, 0.6])
    assert_array_equal(res.params[:, 1] == 0.9, [True, False, False])
    with pytest.raises(ValueError, match="p0 has the labels"):
        jaxlm.fit(decay, T, Y, pd.Series({"k": 1.0, "a": 2.0, "offset": 0.0}))


def test_a_fixed_parameter_keeps_its_value_outside_the_bounds(driver):
    fit = driver(partial(jaxlm.fit, decay, T, Y - 1, bounds=(0, np.inf), fixed=["b"]))
    expected = jaxlm.fit(decay, T, Y, [2, 1, 0.5], fixed=["b"]).params - [0, 0, 1]
    res = fit(np.array([2, 1, -0.5]))
    assert np.all(res.success)
    assert_allclose(res.params, expected)


class Holder:
    def __init__(self, t, y):
        self.t, self.y = t, y

    def residual(self, p):
        return decay(self.t, *p) - self.y


@pytest.mark.parametrize(
    "hold", [lambda a: a.astype(">f8"), pd.Series], ids=["big-endian", "Series"]
)
def test_arrays_that_a_residual_reads(hold, monkeypatch):
    t, y = hold(T), hold(Y)
    monkeypatch.setitem(globals(), "Y", y)
    holder = Holder(t, y)
    for residual, args in [
        (lambda p: decay(t, *p) - y, ()),
        (lambda p, t=t: decay(t, *p) - Y, ()),
        (lambda p, t, more: decay(t, *p) - more["y"], (t, {"y": y})),
        (partial(lambda t, p: decay(t, *p) - y, t), ()),
        (holder.residual, ()),
    ]:
        sol = jaxlm.least_squares(residual, START, args)
        assert sol.success
        assert_allclose(sol.x, CLEAN().params)
    assert holder.t is t and Y is y


def test_a_table_with_columns_that_are_not_read():
    days = pd.date_range("2020-01-01", periods=len(T))
    unread = {"name": "a", "day": days, "zoned": days.tz_localize("UTC"), "age": days - days[0]}
    table = pd.DataFrame({"t": T, "y": Y, "gaps": np.nan, **unread})
    same(jaxlm.fit(lambda d, *p: decay(d["t"], *p), table, table.y, START), CLEAN())
    with pytest.raises(TypeError, match=r"x\['name'\] holds text"):
        jaxlm.fit(lambda d, a: a * (d["name"] == "a"), table, Y, [1])
    with pytest.raises(TypeError, match=r"x\['day'\] has dtype datetime"):
        jaxlm.fit(lambda d, a: a * d["day"], table, Y, [1])
    sol = jaxlm.least_squares(lambda p, d: decay(d.t, *p) - d["y"], START, (table,))
    assert_allclose(sol.x, CLEAN().params)


def test_what_jax_cannot_take_is_computed_plainly_or_blamed():
    table, masked = pd.DataFrame({"t": T}), np.ma.masked_less(T, 1)
    for residual, cause, used in [
        (lambda p: table.iloc[:, 0] * p - 1, "pandas", T),
        (lambda p: masked * p - 1, "masked array", T[T >= 1]),
        (lambda p: p * masked - 1, "masked array", T[T >= 1]),
    ]:
        assert_allclose(jaxlm.least_squares(residual, 1.0).x, used.sum() / (used @ used))
        with pytest.raises(TypeError, match=cause):
            jax.jit(lambda x0, residual=residual: jaxlm.least_squares(residual, x0))(1.0)
    with pytest.warns(UserWarning, match="masked entries"):
        jaxlm.least_squares(lambda p, rows: p - jnp.array(rows), 1.0, ([masked],))


@given(
    st.sampled_from(["u1", "i2", ">i4", ">u8", ">f8"]), st.sampled_from([np.asarray, list, tuple])
)
def test_width_byte_order_and_container_change_nothing(dtype, hold):
    t, y = np.arange(0, 240, 12), np.round(60 * Y)
    expected = jaxlm.fit(decay, t * 1.0, y, [100, 0.01, 10])
    same(jaxlm.fit(decay, hold(t.astype(dtype)), hold(y.astype(dtype)), [100, 0.01, 10]), expected)


def test_each_function_keeps_its_own_defaults():
    parts = [lambda p, level=level: p - level for level in map(pd.Series, np.arange(9.0))]
    sol = jaxlm.least_squares(lambda p: [part(p[i]) for i, part in enumerate(parts)], np.ones(9))
    assert_allclose(sol.x, np.arange(9), atol=1e-12)


@pytest.mark.parametrize("kind", ["NDData", "NDDataArray", "CCDData"])
def test_the_mask_of_astropys_images_counts(kind):
    nddata, t = pytest.importorskip("astropy.nddata"), np.arange(6.0)
    y = np.where(t == 2, 6e4, 3 * t)
    frame = getattr(nddata, kind)(y, mask=y > 1e4, unit="adu")
    res = jaxlm.fit(lambda t, slope: slope * t, t, frame, [1.0])
    assert res.params == pytest.approx([3]) and res.dof == 4
    with pytest.raises(ValueError, match="sigma is a StdDevUncertainty"):
        jaxlm.fit(lambda t, slope: slope * t, t, y, [1.0], sigma=nddata.StdDevUncertainty(1 + t))


@pytest.mark.parametrize("pairs", [[(0, 10), (0, 10)], ((0, 5), (0.5, 8))])
def test_bounds_as_a_pair_for_each_of_two_parameters_get_a_warning(pairs):
    def solve(bounds):
        return jaxlm.least_squares(lambda x: x - np.array([3, 2]), [1.0, 1.0], bounds=bounds)

    with pytest.warns(UserWarning, match=r"zip\(\*bounds\)"):
        solve(pairs)
    assert solve(tuple(zip(*pairs, strict=True))).x == pytest.approx([3, 2])
