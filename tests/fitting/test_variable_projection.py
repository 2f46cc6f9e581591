"""Global fits whose sets have only linear parameters of their own."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxlm import Options, Status, fit_global, models
from tests.problems import tight

T = np.linspace(0, 6, 24)
SETS = 5
AMPLITUDES = np.random.default_rng(0).uniform(0.5, 2, (2, SETS, 1))
NOISE = np.random.default_rng(1).normal(0, 0.02, (2, SETS, len(T)))
START = {"a": 1.0, "b": 1.0, "k": 3.0, "q": 0.2}


def decays(t, a, b, k, q, xp=jnp):
    return a * xp.exp(-k * t) + b * xp.exp(-q * t)


def two(t, a, b, k, q):
    return decays(t, a, b, k, q)


Y = decays(T, *AMPLITUDES, 2.0, 0.4, np) + NOISE[0]
GAPS = np.where(NOISE[1] > 0.025, np.nan, Y)


def solve(y=Y, start=START, model=two, t=T, **settings):
    return fit_global(model, t, y, start, shared=["k", "q"], **settings)


usual_fit = cache(solve)


def stacked(y, model=decays, t=T, whiten=lambda rows: rows, **settings):
    """SciPy's values and errors for all sets as one problem: k, q, every a, and every b."""

    def residual(p):
        rows = whiten(model(t, *p[2:].reshape(2, -1, 1), *p[:2], np) - y)[~np.isnan(y)]
        return rows.view(float)

    return tight(residual, np.r_[2.0, 0.4, np.ones(2 * len(y))], **settings)


def joined(tree, names="kqab"):
    return np.hstack([tree[name] for name in names])


def assert_is(res, expected, names="kqab"):
    assert res.success
    assert_allclose(joined(res.params, names), expected[0], 1e-6)
    assert_allclose(joined(res.stderr, names), expected[1], 1e-5)


def first_cost(**settings):
    return solve(options=Options(history=True, max_iterations=1), **settings).history.cost[0]


@pytest.mark.parametrize(
    ("y", "sigma"),
    [
        (Y, None),
        (Y, 0.02 + 0.01 * T),
        (np.where(T[3] == T, np.nan, Y), 0.02),
        (GAPS, None),
        (GAPS, 0.02 * np.sqrt(1 + Y)),
        (Y, AMPLITUDES[0]),
        (Y[:2], None),
        (np.vstack([Y, Y[::-1] + NOISE[1], Y - NOISE[1]]), None),
    ],
)
def test_values_and_errors_are_those_of_the_stacked_problem(y, sigma):
    expected = stacked(y, whiten=lambda rows: rows / (1 if sigma is None else sigma))
    assert_is(solve(y, sigma=sigma), expected)
    assert_is(solve(y, list(START.values()), sigma=sigma), expected)


def test_sets_with_their_own_x_or_correlated_noise():
    t = T * np.linspace(0.9, 1.1, SETS)[:, None]
    assert_is(solve(t=t, x_per_fit=True), stacked(Y, t=t))
    covariance = 0.5 ** np.abs(T - T[:, None])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    assert_is(solve(sigma=covariance), stacked(Y, whiten=lambda rows: rows @ whitener.T))


def with_a_fixed_term(t, a, b, k, q, xp=jnp):
    return (a - 2) * xp.exp(-k * t) + (b + 1) / (1 + q * t) + xp.exp(-q * t)


def with_an_infinite_slope(t, a, b, k, q, xp=jnp):
    return a * xp.exp(-xp.sqrt(k * t)) + b * xp.exp(-q * t)


def with_a_phase(t, a, b, k, q, xp=jnp):
    return (a + 1j * b) * xp.exp((1j * k - q) * t)


@pytest.mark.parametrize("model", [with_a_fixed_term, with_an_infinite_slope, with_a_phase])
def test_models_of_other_forms(model):
    y = model(T, *AMPLITUDES, 2.0, 0.4, np) + NOISE[0] / 10
    for data in (y, y + 0 * GAPS):
        res = solve(data, START | {"k": 2.2, "q": 0.3}, model)
        assert_is(res, stacked(data, model))


def test_a_complex_coefficient_a_tie_and_a_numpy_model():
    y = with_a_phase(T, *AMPLITUDES, 2.0, 0.4, np) + NOISE[0]
    start = {"c": 1e9j, "k": 2.2, "q": 0.3}
    res = solve(y, start, lambda t, c, k, q: c * jnp.exp((1j * k - q) * t))
    values = np.r_[joined(res.params, "kq"), res.params["c"].real, res.params["c"].imag]
    assert_allclose(values, stacked(y, with_a_phase)[0], 1e-6)
    assert_is(solve(model=lambda t, a, b, k, q: decays(t, a, b, k, q, np)), stacked(Y))

    def halved(p):
        return (decays(T, p[2:, None], p[2:, None] / 2, *p[:2], np) - y).ravel()

    y = decays(T, AMPLITUDES[0], AMPLITUDES[0] / 2, 2.0, 0.4, np) + NOISE[0]
    res = solve(y, START | {"a": 1e20}, tied={"b": lambda p: p["a"] / 2})
    assert_is(res, tight(halved, np.r_[2, 0.4, np.ones(SETS)]), "kqa")


def test_a_model_may_be_undefined_where_every_set_has_a_gap():
    def poles(t, a, b, k, q, xp=jnp):
        return a * t**-q + b * xp.exp(-k * t)

    y = np.c_[np.full(SETS, np.nan), poles(T[1:], *AMPLITUDES, 2.0, 0.4, np)] + NOISE[0] / 10
    assert_is(solve(y, model=poles), stacked(y[:, 1:], poles, T[1:]))


def test_arrays_of_parameters_and_ready_models():
    def summed(t, amplitudes, rates):
        return amplitudes @ jnp.exp(-jnp.outer(rates, t))

    res = fit_global(summed, T, Y, {"amplitudes": [9.0, 9], "rates": [3, 0.2]}, shared="rates")
    values, errors = (
        np.r_[p["rates"], p["amplitudes"].T.ravel()] for p in (res.params, res.stderr)
    )
    expected = stacked(Y)
    assert_allclose([values, errors], expected, 1e-5)
    names = "a_rate", "b_rate", "a_amplitude", "b_amplitude"
    ready = models.Exponential("a_") + models.Exponential("b_")
    other = fit_global(ready, T, Y, dict(zip(names, [3, 0.2, 1, 1], strict=True)), shared=names[:2])
    assert_is(other, expected, names)
    assert other.iterations == res.iterations == solve().iterations


@pytest.mark.parametrize("rates", [0.4, np.linspace(0.3, 0.5, SETS)])
def test_a_set_may_keep_a_nonlinear_parameter_that_is_fixed(rates):
    def held(p):
        curves = decays(T, *p[1:].reshape(2, -1, 1), p[0], np.reshape(rates, (-1, 1)), np)
        return (curves - Y).ravel()

    start = START | {"q": rates, "a": 1e20}
    res = fit_global(two, T, Y, start, shared="k", fixed=["q"])
    assert_is(res, tight(held, np.ones(1 + 2 * SETS)), "kab")


@pytest.mark.parametrize("y", [Y, GAPS])
def test_the_first_point_has_the_best_coefficients(y):
    basis = np.exp(-np.outer(T, [START["k"], START["q"]]))
    squares = [np.linalg.lstsq(basis[row == row], row[row == row])[1] for row in y]
    assert_allclose(first_cost(y=y), np.sum(squares) / 2)
    assert_allclose(first_cost(y=y, bounds=(-9, 9)), np.sum(squares) / 2)


@given(st.floats(-1, 1), st.integers(-20, 20))
def test_the_start_of_a_coefficient_does_not_matter(factor, power):
    res, usual = solve(start=START | {"a": factor * 10.0**power}), usual_fit()
    assert res.success and abs(res.iterations - usual.iterations) <= 1
    assert_allclose(joined(res.params), joined(usual.params), 1e-7)


@pytest.mark.parametrize("upper", [1.2, AMPLITUDES[0].max() - 0.05, 9])
def test_bounds_on_the_coefficients_hold(upper):
    res = solve(bounds=(0, {"a": upper}))
    limits = np.r_[np.inf, np.inf, np.full(SETS, upper), np.full(SETS, np.inf)]
    assert res.success and res.params["a"].max() <= upper
    assert res.active_bounds["a"].any() == (upper < 9)
    assert_allclose(joined(res.params), stacked(Y, bounds=(0, limits))[0], 1e-6)


def test_a_basis_without_full_rank():
    res = solve(start=START | {"k": 1.0, "q": 1.0})
    assert res.success
    assert_allclose(sorted(joined(res.params, "kq")), stacked(Y)[0][1::-1], 1e-6)
    twice = solve(start=START | {"c": 1.0}, model=lambda t, a, c, **p: two(t, a + c, **p))
    assert twice.success and np.isinf(twice.stderr["c"]).all()
    assert_allclose(twice.params["a"] + twice.params["c"], solve().params["a"], 1e-6)


def test_sets_of_zeros_have_coefficients_of_zero():
    y = np.tile(Y, (8, 1))
    y[1] = 0
    res, empty = solve(y), solve(0 * y)
    assert res.success and empty.status == Status.ZERO_RESIDUAL
    assert_allclose([res.params["a"][1], *empty.params["b"]], 0, atol=1e-100)


def test_a_curve_that_fades_fails_before_its_square_underflows():
    """The tail of a Gaussian tends to an exponential. A column that underflows seems optimal."""

    def tail(t, a, k, q):
        return a * jnp.exp(-(((t - k) / q) ** 2))

    y = np.linspace(1, 2, 70)[:, None] * np.exp(-T + 1e-3 * T**2)
    res = solve(y, [1, 0, 1], tail, options=Options(max_iterations=300))
    assert not res.success and res.params["a"].max() < 1e150


def test_a_fit_that_takes_no_step_keeps_its_start():
    for settings in ({"options": Options(max_iterations=0)}, {"sigma": np.r_[1, 1, -1, 1, 1]}):
        res = solve(**settings)
        assert not res.success
        assert_array_equal(res.params["a"], START["a"])


def test_single_precision():
    res, expected = solve(Y.astype(np.float32), t=T.astype(np.float32)), stacked(Y)
    assert res.success and res.params["a"].dtype == np.float32
    assert_allclose([joined(res.params), joined(res.stderr)], expected, 1e-3)


def test_the_model_is_evaluated_once_for_all_sets(compilations):
    """Nothing that is compiled has an axis for the sets."""
    solve()
    before = len(compilations)
    assert solve(np.tile(Y, (61, 1))).success and solve(GAPS).success
    assert len(compilations) == before


@pytest.mark.slow
def test_transformations_take_the_same_steps_and_have_the_derivative_of_the_full_problem(x64):
    def rate(y):
        res = solve(y, START | {"a": 1e9})
        return res.params["k"], res

    ys, change = np.stack([Y, GAPS]), NOISE[1] / 10
    gradients, res = jax.jit(jax.vmap(jax.grad(rate, has_aux=True)))(ys)
    for i, y in enumerate(ys):
        one = jax.tree.map(lambda a, i=i: a[i], res)
        assert_is(one, stacked(y))
        assert one.iterations == rate(y)[1].iterations
        difference = (stacked(y + change)[0][0] - stacked(y - change)[0][0]) / 2
        assert_allclose(np.sum(gradients[i] * change), difference, 1e-3)
