"""Steps, skewed lines, splines and the user's own peaks, against formulas and quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize, special, stats

from benchmarks.shapes import CASES, successes
from jaxlm import fit, fit_batch, models
from jaxlm.models import Constant, DoniachSunjic, ExpModifiedGaussian, Fano, Pearson7, Spline
from jaxlm.models.peaks import Peak
from tests.problems import tight

X = np.linspace(0, 12, 121)
KNOTS = [0.5, 2, 5, 6, 11]


class Secant(Peak):
    def _curve(self, x, height, center, width):
        return height / x.__array_namespace__().cosh((x - center) / width)


class Lopsided(Peak):
    """Its parameters have every kind of unit, and it is written for JAX alone."""

    def _curve(self, x, strength, place, left, right=1.0, sharpness=2.0):
        u = (x - place) / jnp.where(x < place, left, right)
        return strength / (left + right) * (1 + u * u) ** -sharpness


def split_gaussian(x, height, center, left, right):
    return height * np.exp(
        -((np.minimum(x - center, 0) / left) ** 2 + (np.maximum(x - center, 0) / right) ** 2) / 2
    )


def blurred_decay(x, amplitude, center, sigma, rate):
    return amplitude / rate * stats.exponnorm.pdf(x, 1 / (sigma * rate), center, sigma)


def doniach_sunjic(x, amplitude, center, gamma, alpha):
    """The real part of a complex power, which spares the tails the cosine's cancellation."""
    line = 1j * (np.asarray(x - center, np.longdouble) / gamma + 1j) ** (np.longdouble(alpha) - 1)
    return np.float64(amplitude * line.real)


def lopsided(x, strength, place, left, right, sharpness):
    u = np.minimum(x - place, 0) / left + np.maximum(x - place, 0) / right
    return strength / (left + right) / (1 + u**2) ** sharpness


FORMULAS = {
    models.Step(): ([2, 5, 0.7], lambda x, h, c, w: h * special.ndtr(2**0.5 * (x - c) / w)),
    Fano(): (
        [0.8, 5, 0.4, -1.7],
        lambda x, a, c, g, q: a * (q * g + x - c) ** 2 / (g**2 + (x - c) ** 2),
    ),
    Spline(knots=KNOTS): (
        [1, -2, 0.5, 3, 1],
        lambda x, *s: interpolate.make_interp_spline(KNOTS, s)(x),
    ),
    DoniachSunjic(): ([2, 5, 0.4, 0.2], doniach_sunjic),
    models.SplitGaussian(): ([2, 5.03, 0.4, 1.1], split_gaussian),
    Pearson7(): ([2, 5, 0.7, 1.4], lambda x, h, c, w, m: h * (1 + ((x - c) / w) ** 2) ** -m),
    ExpModifiedGaussian(): ([4, 5, 0.3, 0.8], blurred_decay),
    Secant(): ([2, 5, 0.7], lambda x, h, c, w: h * np.pi * w * stats.hypsecant.pdf(x, c, w)),
    Lopsided(): ([3, 5.03, 0.5, 1.2, 1.5], lopsided),
}
MODELS = list(FORMULAS)
READY, PEAKS = MODELS[:7], MODELS[3:]


def noise(deviation=0.02, shape=X.shape):
    return np.random.default_rng(0).normal(0, deviation, shape)


def in_order(model, params):
    return [params[name] for name in model.names]


def slopes(function, at, step=1e-6):
    return np.stack([function(at + d) - function(at - d) for d in step * np.eye(len(at))], -1) / (
        2 * step
    )


@np.errstate(over="ignore")
def measured(formula, *params):
    def curve(x):
        return formula(x, *params)

    center = params[1]
    top = optimize.minimize_scalar(
        lambda x: -curve(x), bounds=(center - 2, center + 2), options={"xatol": 1e-12}
    ).x
    ends = [
        optimize.brentq(lambda x: curve(x) - curve(top) / 2, top, top + far, xtol=1e-15)
        for far in (-50, 50)
    ]
    if formula is doniach_sunjic:
        return {"fwhm": ends[1] - ends[0]}
    sides = (-np.inf, center), (center, np.inf)
    area = sum(integrate.quad(curve, *side, epsabs=1e-11, epsrel=1e-11)[0] for side in sides)
    return {"fwhm": ends[1] - ends[0], "area": area}


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_values_and_a_fit_with_no_start_agree_with_the_formula(model, x64):
    truth, formula = FORMULAS[model]
    assert_allclose(model(X, *truth), formula(X, *truth), 1e-11, 1e-14)
    y = formula(X, *truth) + noise()
    res, (params, errors) = fit(model, X, y), tight(lambda p: formula(X, *p) - y, truth)
    assert res.success and res.derivatives == "exact"
    assert_allclose(in_order(model, res.params), params, 1e-6)
    assert_allclose(in_order(model, res.stderr), errors, 1e-5)
    if model in READY:
        assert pickle.loads(pickle.dumps(model)) == model
        assert str(pickle.loads(pickle.dumps(res))) == str(res)


def test_the_doniach_sunjic_line_is_the_cosine_that_the_manual_gives():
    for gamma in (0.4, -0.4):
        e = (X - 5) / gamma
        wanted = 2 * np.cos(np.pi * 0.3 / 2 + 0.7 * np.arctan(e)) / (1 + e**2) ** 0.35
        assert_allclose(DoniachSunjic()(X, 2, 5, gamma, 0.3), wanted, 1e-12)


@pytest.mark.parametrize("model", READY, ids=repr)
def test_tails_keep_their_digits_in_float32(model):
    truth, formula = FORMULAS[model]
    truth, far = np.float32(truth), np.geomspace(1.1, 1e6, 60)
    x = np.float32(5 + np.concatenate([-far, far]))
    exact = formula(x.astype(float), *truth.astype(float))
    assert_allclose(jax.jit(model)(x, *truth), exact, 1e-4, 1e-36)


@given(st.floats(-4, 3), st.floats(-8, 8))
def test_a_blurred_decay_is_right_for_every_ratio_of_its_widths(ratio, unit):
    sigma, rate = 10**unit, 10 ** (ratio - unit)
    x = np.concatenate([np.linspace(-9, 9, 19) * sigma, np.linspace(0, 30, 7) / rate])
    exact = blurred_decay(x, 2, 0, sigma, rate)
    assert_allclose(ExpModifiedGaussian()(x, 2, 0, sigma, rate), exact, 1e-9, 1e-300)
    narrow = ExpModifiedGaussian()(np.float32(x), 2, 0, sigma, rate)
    assert narrow.dtype == np.float32
    assert_allclose(narrow, exact, 1e-4, 1e-36)


def test_the_slopes_of_a_nearly_gaussian_decay_keep_their_digits_in_float32():
    x, at = np.linspace(-3, 3, 12), np.array([1, 0, 1, 300.0])
    found = jax.jit(jax.jacfwd(lambda p: ExpModifiedGaussian()(np.float32(x), *p)))(np.float32(at))
    exact = slopes(lambda p: blurred_decay(x, *p), at, 1e-3)
    assert_allclose(np.array(found) / abs(exact).max(0), exact / abs(exact).max(0), atol=2e-5)


@pytest.mark.parametrize("model", READY[:2] + READY[3:], ids=repr)
def test_derivatives_are_finite_at_zero_widths_and_far_away(model):
    truth, x = np.float32(FORMULAS[model][0]), np.float32([-1e12, 0, 1e-12, 4, 5, 1e12])
    flags = np.indices((2,) * len(truth)).reshape(len(truth), -1).T
    points = np.concatenate([np.where(flags, a, truth) for a in np.float32([0, 1e-30, 1e-9])])

    def both_modes(p):
        return [mode(lambda p: model(x, *p))(p) for mode in (jax.jacfwd, jax.jacrev)]

    assert np.isfinite(jax.jit(jax.vmap(both_modes))(points)).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", PEAKS, ids=repr)
def test_widths_and_areas_have_the_values_and_slopes_of_their_definitions(model, x64):
    truth, formula = np.array(FORMULAS[model][0], float), FORMULAS[model][1]
    wanted = measured(formula, *truth)

    def derived(p):
        return model._derived(dict(zip(model.names, p, strict=True)))

    assert derived(truth).keys() == wanted.keys() == set(model._derived_names)
    both = derived(np.stack([truth, truth], -1))
    found = jax.jit(jax.jacrev(derived))(truth)
    for name, value in wanted.items():
        assert_allclose([derived(truth)[name], *both[name]], value, 1e-7)
        exact = slopes(lambda p, name=name: measured(formula, *p)[name], truth, 1e-4)
        assert_allclose(found[name], exact, 2e-5, 2e-5)


@given(st.floats(-5, 3), st.floats(-8, 8))
def test_a_blurred_decay_has_the_width_that_it_reports(ratio, unit):
    rate = 10**ratio
    x = np.concatenate([np.linspace(-2, 6, 40001), 6 + np.linspace(0, 1, 9999) / rate])
    y = blurred_decay(x, 1, 0, 1, rate)
    top = y.argmax()
    width = np.interp(y[top] / 2, y[:top:-1], x[:top:-1]) - np.interp(y[top] / 2, y[:top], x[:top])
    params = {"amplitude": 1.0, "center": 1e9, "sigma": 10**unit, "rate": rate / 10**unit}
    assert_allclose(ExpModifiedGaussian()._derived(params)["fwhm"], width * 10**unit, 1e-6)


def test_what_has_no_width_or_area_reports_none():
    slow = Pearson7()._derived({"height": 1.0, "center": 0.0, "width": 1.0, "exponent": 0.5})
    assert slow["area"] == np.inf and slow["fwhm"] == pytest.approx(2 * 3**0.5)
    flat = {"amplitude": 1.0, "center": 0.0, "gamma": 1.0, "asymmetry": 0.999}
    assert DoniachSunjic()._derived(flat) == {"fwhm": np.inf}
    assert fit(Fano(), X, Fano()(X, 1, 5, 0.5, 2)).derived.value == {}


@pytest.mark.parametrize("q", [-30, -2, -0.4, 0.02, 0.7, 6])
def test_a_resonance_on_a_floor_gets_a_positive_amplitude(q):
    model, truth = Fano() + Constant(), [2 / (1 + q * q), 5, 0.4, q, -1]
    assert_allclose(in_order(model, model.guess(X, model(X, *truth))), truth, 0.02, 1e-3)


def test_a_negative_start_turns_the_tail_of_a_core_line():
    model, truth = DoniachSunjic() + Constant(), [2, 5, -0.4, 0.3, 1]
    res = fit(model, X, model(X, *truth), {"gamma": -0.3})
    assert_allclose(in_order(model, res.params), truth, 1e-7)


@given(st.integers(2, 9), st.floats(-8, 8), st.booleans(), st.integers(0, 99))
def test_a_spline_is_scipys_in_any_units_and_either_order(count, unit, falls, seed):
    rng = np.random.default_rng(seed)
    knots, values = rng.uniform(0.5, 3, count).cumsum(), rng.normal(size=count)
    wanted = interpolate.make_interp_spline(knots, values, min(count - 1, 3))(X)
    order = slice(None, None, -1 if falls else 1)
    model = Spline("b", knots=list(knots[order] * 10**unit))
    assert_allclose(model(X * 10**unit, *values[order]), wanted, 1e-9, 1e-9)


def test_a_users_peak_is_guessed_in_any_units():
    model = Lopsided("a") + Secant("b") + Constant()
    for of_x, of_y in ((1e-6, 1e5), (1e6, 1e-4)):
        y = lopsided(X, 3, 8.03, 0.5, 1.2, 1.5) + 2 / np.cosh((X - 3) / 0.3) + 1
        truth = np.array(
            [3 * of_y, 8.03, 0.5, 1.2, 1.5 / of_x, 2 * of_y / of_x, 3, 0.3, of_y / of_x]
        )
        assert_allclose(in_order(model, model.guess(X * of_x, y * of_y)), truth * of_x, 0.02)


@pytest.mark.slow
def test_all_the_shapes_are_found_in_one_sum():
    x = np.linspace(0, 40, 400)
    parts = [models.SplitGaussian("a"), Pearson7("b"), ExpModifiedGaussian("c"), models.Step("d")]
    model = sum(parts) + Spline(knots=[0, 20, 40])
    truth = [2, 6, 0.3, 1, 3, 15, 0.5, 1, 4, 23, 0.2, 0.7, 1, 34, 0.4, 1, 2, 1.5]
    res = fit(model, x, model(x, *truth) + noise(shape=400))
    assert res.success
    assert (
        abs(np.subtract(in_order(model, res.params), truth))
        < 4 * np.array(in_order(model, res.stderr))
    ).all()
    assert res.derived.value["c_area"] == pytest.approx(4 / 0.7, 0.05)


@pytest.mark.parametrize("model", MODELS[:8], ids=repr)
def test_a_guess_is_traced_as_it_is_computed(model):
    truth, formula = FORMULAS[model]
    found = jax.eval_shape(model.guess, np.float32(X), np.float32(formula(X, *truth)))
    assert {name: a.dtype for name, a in found.items()} == dict.fromkeys(model.names, np.float32)


@pytest.mark.slow
def test_a_batch_in_float32_has_widths_and_areas():
    model, truth = ExpModifiedGaussian() + Spline(knots=[0, 6, 12]), [4, 5, 0.3, 1.5, 1, 0.5, 1]
    res = fit_batch(model, X, np.float32(model(X, *truth) + noise(0.01, (3, len(X)))))
    assert res.success.all()
    wanted = measured(blurred_decay, *truth[:4])
    for name, value in wanted.items():
        assert (abs(res.derived.value[name] - value) < 4 * res.derived.stderr[name]).all()
        assert_allclose(res.to_dataframe()[name], value, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_draws_on_a_floor_are_found_with_no_start_in_any_units(name):
    assert successes(CASES[name], seed=1, draws=2, in_batch=False) >= 19


class Plain(Peak):
    def _curve(self, x, height, center, width):
        return height / np.cosh((x - center) / width)


def test_a_users_peak_may_be_written_for_numpy_alone():
    res = fit(Plain() + Constant(), X, 2 / np.cosh((X - 7) / 0.5) + 1)
    assert res.success and res.derivatives == "differences"
    assert_allclose(res.derived.value["area"], 2 * np.pi * 0.5, 1e-7)


class Anywhere(Peak):
    def _curve(self, x, height, center, width):
        return height * np.exp(-abs(x - center) / width) * (1 + x**2)


class WithoutStart(Peak):
    def _curve(self, x, height, center, width, skew):
        return height * np.exp(-abs((x - center) / width + skew))


@pytest.mark.parametrize(
    ("remedy", "call"),
    {
        "knots is no vector.*linspace": lambda: Spline(knots=6),
        "knots is no vector of finite": lambda: Spline(knots=[0, np.nan]),
        "knots must all rise": lambda: Spline(knots=[0, 1, 1, 2]),
        "two or more places": lambda: Spline(knots=[1]),
        "knots is traced": lambda: jax.eval_shape(lambda k: Spline(knots=k), X),
        "changes with the unit of x": Anywhere,
        "a default for each further": WithoutStart,
    }.items(),
)
def test_bad_input_names_the_remedy(remedy, call):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()
