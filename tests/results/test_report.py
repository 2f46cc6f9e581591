import gc
import math
import pickle
import weakref
from html.parser import HTMLParser

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxlm
from jaxlm.results.report import format_with_error
from tests.problems import START, T, decay, decay_data, decay_numpy, rosenbrock

slow = pytest.mark.slow
FREE = (-np.inf, np.inf)


def fit(y, bounds=FREE, **settings):
    return jaxlm.fit(decay, T, y, START, bounds=bounds, **settings)


def row(result, name):
    (line,) = [line for line in str(result).splitlines() if line.startswith(f"{name}  ")]
    return line[len(name) :].split()


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (1.23456, 0.0123, ("1.235", "0.012")),
        (12345.6, 678, ("12350", "680")),
        (-0.0004, 0.2, ("0.00", "0.20")),
        (1.2345e-9, 6.7e-11, ("1.235e-09", "0.067e-09")),
        (2.5, 1e-17, ("2.5", "1.0e-17")),
        (2.5, np.inf, ("2.5", "inf")),
    ],
)
def test_rounding(value, error, expected):
    assert format_with_error(value, error) == expected


@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_loses_a_twentieth_of_the_error_at_most(value, error):
    shown, spread = map(float, format_with_error(value, error))
    assert abs(spread - error) <= 0.0501 * error
    assert abs(shown - value) <= 0.0501 * error + 1e-14 * abs(value)


def test_a_fit_prints_names_flags_and_correlations():
    res = fit(decay_data())
    assert res.names == ("a", "k", "b")
    assert str(res).startswith("Converged")
    assert row(res, "k") == list(format_with_error(res.params[1], res.stderr[1]))
    correlation = res.covariance[1, 2] / res.stderr[1] / res.stderr[2]
    assert row(res, "k, b") == [f"{correlation:+.3f}"]

    held = fit(decay_data(), ({"k": 0.9}, None), fixed="b")
    assert row(held, "k") == ["0.9", "at", "lower", "bound"]
    assert row(held, "b") == ["0.2", "fixed"]
    assert "undetermined" in row(fit(decay_data(), ({"a": 0}, {"a": 0})), "k")


def test_a_failed_fit_shows_no_errors_or_criteria():
    res = fit(np.full(len(T), np.nan))
    assert "fewer data points" in str(res)
    assert row(res, "a") == ["2"]
    assert "AIC" not in str(res)
    assert np.isnan([res.aic, res.bic, res.reduced_chi_squared]).all()


def test_criteria_count_the_points_present_and_the_parameters_fitted():
    y = decay_data()
    y[[3, 7]] = np.nan
    res = fit(y, ({"k": 0.9}, None), fixed="b")
    squares = np.nansum((decay_numpy(T, *res.params) - y) ** 2)
    assert_allclose(res.reduced_chi_squared, squares / 17)
    assert_allclose(res.aic, 18 * math.log(squares / 18) + 2 * 2)
    assert_allclose(res.bic, 18 * math.log(squares / 18) + 2 * math.log(18))


@slow
@pytest.mark.parametrize(
    ("settings", "log_likelihood"),
    [
        ({"noise": "poisson"}, stats.poisson.logpmf),
        ({"absolute_sigma": True}, stats.norm.logpdf),
    ],
)
def test_differences_in_aic_are_those_of_the_likelihood(settings, log_likelihood):
    y = np.random.default_rng(0).poisson(decay_numpy(T, 30, 0.8, 5)).astype(float)
    full, nested = fit(y, **settings), fit(y, fixed="k", **settings)
    gain = [log_likelihood(y, decay_numpy(T, *res.params)).sum() for res in (full, nested)]
    assert_allclose(nested.aic - full.aic, 2 * (gain[0] - gain[1]) - 2)
    assert jax.tree.structure(full) == jax.tree.structure(fit(y))


class Cells(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@slow
def test_names_are_escaped_and_arrays_and_complex_numbers_are_spelled_out():
    name = "<script>&"
    y = (1 + 2j) + 3 * T + decay_data()
    res = jaxlm.fit(lambda t, **p: p[name] + p["w"][0] * t, T, y, {name: 1j, "w": [1.0, 2.0]})
    assert res.names == (f"{name}.real", f"{name}.imag", "w[0]", "w[1]")
    page = Cells(res._repr_html_())
    assert "script" not in page.tags
    assert f"{name}.imag" in page.texts
    assert row(res, "data points") == ["40"]
    assert "undetermined" in row(res, "w[1]")


@slow
def test_a_batch_counts_statuses_and_becomes_a_frame():
    y = decay_data(4, 5)
    y[1, 2], y[3, 0, :2] = np.nan, np.nan
    res = jaxlm.fit_batch(decay, T, y, START, bounds=FREE)
    assert (row(res, "CONVERGED")[0], row(res, "TOO_FEW_POINTS")[0]) == ("19", "1")
    assert_allclose(float(row(res, "k")[2]), np.median(res.params[res.success][:, 1]), rtol=1e-3)
    assert "empty" in str(jax.tree.map(lambda a: a[:0], res))
    assert "0 succeeded" in jax.tree.map(lambda a: a[1, 2:3], res)._repr_html_()

    frame = res.to_dataframe()
    assert frame.loc[(1, 2), "status"] == "TOO_FEW_POINTS"
    assert_array_equal(frame["k_stderr"].unstack(), res.stderr[..., 1])
    assert_allclose(frame.loc[(3, 0), "bic"], fit(y[3, 0]).bic)

    alive = weakref.ref(y)
    lone = fit(y[0, 0])
    del y, res
    gc.collect()
    assert alive() is None
    assert lone.success


def test_results_stay_plain_pytrees():
    good, bad = fit(decay_data()), fit(decay_data() * np.inf)
    both = jax.tree.map(lambda *a: np.stack(a), good, bad)
    assert "2 fits, of which 1 succeeded" in str(both)
    assert str(jax.jit(lambda res: res)(good)).startswith("Converged")
    copy = pickle.loads(pickle.dumps(good))
    assert str(copy) == str(good)
    with pytest.raises(ValueError, match="pickled"):
        copy.profile_intervals()


def test_results_without_values_print_as_their_repr():
    seen = []

    def look(y):
        res = fit(y)
        seen.extend([str(res), res._repr_html_()])
        return res

    shapes = jax.eval_shape(look, jnp.zeros(len(T)))
    assert all("FitResult(" in text for text in (*seen, str(shapes)))


def test_a_solution_is_short_however_large():
    sol = jaxlm.least_squares(rosenbrock, [-1.2, 1.0])
    assert row(sol, "x[1]") == ["1"]
    for x in (np.zeros((5000, 2)), {i: np.zeros(2) for i in range(5000)}):
        large = jaxlm.Solution(**{**{k: v for k, v in vars(sol).items() if k[0] != "_"}, "x": x})
        assert "10,000 numbers" in str(large)
        assert max(map(len, (str(large), repr(large), large._repr_html_()))) < 600


def test_a_parameter_keeps_its_column_when_named_like_a_field():
    res = jaxlm.fit(lambda t, cost, k, b: decay(t, cost, k, b), T, decay_data(), START, bounds=FREE)
    assert_array_equal(res.to_dataframe()[["cost", "cost_"]], [[res.params[0], res.cost]])
