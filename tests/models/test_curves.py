"""Each ready model against its formula, and what models do together."""

import inspect
import pickle
from typing import ClassVar

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxlm
from jaxlm import fit, fit_batch, models
from jaxlm.models import Constant, Gaussian, Linear, Lorentzian, Model, Voigt
from jaxlm.models.parts import Axis
from jaxlm.models.peaks import Peak
from jaxlm.numerics import namespace
from tests.problems import tight

X = np.linspace(0, 12, 61)
GRID = tuple(np.meshgrid(np.linspace(0, 9, 10), np.linspace(-3, 4, 8), indexing="ij"))


def ellipse(xy, height, cx, cy, sx, sy, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    density = stats.multivariate_normal([cx, cy], turn @ np.diag([sx**2, sy**2]) @ turn.T).pdf
    return height * density(np.stack(xy, -1)) / density([cx, cy])


def voigt(x, height, center, sigma, gamma):
    return (
        height
        * special.voigt_profile(x - center, sigma, gamma)
        / special.voigt_profile(0, sigma, gamma)
    )


def pseudo_voigt(x, height, center, fwhm, fraction):
    squares = (2 * (x - center) / fwhm) ** 2
    return height * (fraction / (1 + squares) + (1 - fraction) * 2**-squares)


FORMULAS = {
    Gaussian(): (
        [2, 5, 0.7],
        lambda x, h, c, s: h * stats.norm.pdf(x, c, s) / stats.norm.pdf(0, 0, s),
    ),
    Lorentzian(): ([2, 5, 0.7], lambda x, h, c, g: h * np.pi * g * stats.cauchy.pdf(x, c, g)),
    Voigt(): ([2, 5, 0.7, 0.3], voigt),
    models.PseudoVoigt(): ([2, 5, 1.7, 0.3], pseudo_voigt),
    models.Gaussian2D(): ([2, 4, 0.5, 1.2], lambda xy, *p: ellipse(xy, *p, p[-1], 0)),
    models.EllipticalGaussian2D(): ([2, 4, 0.5, 1.6, 0.9, 0.4], ellipse),
    models.Exponential(): ([2, 0.4], lambda x, a, k: a * np.exp(-k * x)),
    models.PowerLaw(): ([2, 0.6], lambda x, a, k: a * x**k),
    models.Logistic(): ([2, 5, -0.7], lambda x, h, c, w: h * special.expit((x - c) / w)),
    models.Hill(): ([2, 3, 1.7], lambda x, h, m, n: h * x**n / (m**n + x**n)),
    models.Sine(): ([2, 0.6, 1], lambda x, a, f, p: a * np.sin(2 * np.pi * f * x + p)),
    models.DampedSine(): (
        [2, 0.6, 1, 0.2],
        lambda x, a, f, p, k: a * np.sin(2 * np.pi * f * x + p) * np.exp(-k * x),
    ),
    Constant(): ([2], lambda x, c: c + 0 * x),
    Linear(): ([2, 3], lambda x, slope, intercept: slope * x + intercept),
    models.Polynomial(degree=3): ([2, -1, 0.3, -0.02], lambda x, *c: np.polyval(c[::-1], x)),
}
each_model = pytest.mark.parametrize("model", FORMULAS, ids=repr)


def points_of(model):
    return GRID if "center_x" in model.names else X


@each_model
def test_values_and_a_fit_with_no_start_agree_with_the_formula(model):
    (truth, formula), x = FORMULAS[model], points_of(model)
    exact = formula(x, *truth)
    assert_allclose(model(x, *truth), exact, 1e-11)
    y = exact + np.random.default_rng(0).normal(0, 0.02, exact.shape)
    res, (params, errors) = fit(model, x, y), tight(lambda p: np.ravel(formula(x, *p) - y), truth)
    assert res.success and res.derivatives == "exact"
    assert_allclose([res.params[name] for name in model.names], params, 1e-6)
    assert_allclose([res.stderr[name] for name in model.names], errors, 1e-5)
    assert pickle.loads(pickle.dumps(model)) == model
    assert str(pickle.loads(pickle.dumps(res))) == str(res)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("model", list(FORMULAS)[:4] + list(FORMULAS)[8:10], ids=repr)
def test_tails_keep_their_digits(model, dtype, x64):
    truth, formula = FORMULAS[model]
    x = np.geomspace(1e-8, 1e8, 33) if "midpoint" in model.names else 5 + np.geomspace(1, 1e6, 40)
    with np.errstate(over="ignore"):
        exact = formula(x.astype(dtype).astype(float), *truth)
    values = jax.jit(model)(x.astype(dtype), *np.array(truth, dtype))
    assert_allclose(values, exact, 1000 * np.finfo(dtype).eps, 10 * np.finfo(dtype).tiny)


@pytest.mark.parametrize("model", list(FORMULAS)[:6] + list(FORMULAS)[7:10], ids=repr)
def test_derivatives_are_finite_at_zero_widths_and_far_away(model):
    truth = np.float32(FORMULAS[model][0])
    x = np.float32([0, 1e-12, 4, 5, 1e12])
    x = (x, x) if "center_x" in model.names else x
    flags = np.indices((2,) * len(truth)).reshape(len(truth), -1).T
    points = np.concatenate(
        [np.where(flags, small, truth) for small in np.float32([0, 1e-30, 1e-9])]
    )

    def slopes(p):
        return [mode(lambda p: model(x, *p))(p) for mode in (jax.jacfwd, jax.jacrev)]

    assert np.isfinite(jax.jit(jax.vmap(slopes))(points)).all()


@given(st.floats(-6, 4), st.floats(-8, 8))
def test_a_voigt_has_the_width_and_the_area_that_it_reports(ratio, unit):
    sigma, gamma = 10**unit, 10 ** (unit + ratio)
    derived = Voigt()._derived({"height": 2.0, "center": 0.0, "sigma": sigma, "gamma": gamma})
    assert_allclose(voigt(derived["fwhm"] / 2, 2, 0, sigma, gamma), 1, 1e-10)
    assert_allclose(derived["area"], 2 / special.voigt_profile(0, sigma, gamma), 1e-12)


@pytest.mark.parametrize("model", list(FORMULAS)[:4], ids=repr)
def test_widths_and_areas_have_the_errors_of_their_definitions(model):
    truth, formula = FORMULAS[model]
    res = fit(model, X, formula(X, *truth) + np.random.default_rng(0).normal(0, 0.05, len(X)))

    def measured(p):
        values = [p[name] for name in model.names]

        def curve(distance):
            return formula(p["center"] + distance, *values)

        half = scipy.optimize.brentq(lambda d: curve(d) - p["height"] / 2, 0, 9, xtol=1e-15)
        area = 2 * scipy.integrate.quad(curve, 0, np.inf, epsabs=1e-13, epsrel=1e-13)[0]
        return {"fwhm": 2 * half, "area": area}

    wanted = res.derive(lambda p: measured({name: float(value) for name, value in p.items()}))
    assert res.derived.value.keys() == {"fwhm", "area"} - set(model.names)
    for name in res.derived.value:
        assert_allclose([side[name] for side in res.derived], [side[name] for side in wanted], 1e-6)
        assert name in str(res) and f"{name}_stderr" in res.to_dataframe()


def test_combinations_have_components_in_reports_and_plots():
    root = Model(lambda x, gain=2, kind="a": gain * np.sqrt(x), "root")
    model = sum([Gaussian("left_"), root]) - Lorentzian("right") * Constant()
    truth = dict(zip(model.names, [3, 4, 0.5, 1.5, 2, 8, 0.4, 1], strict=True))
    assert list(inspect.signature(model).parameters)[1:5] == [*Gaussian("left").names, "root_gain"]
    parts = model.components(X, **truth)
    assert list(parts) == ["left", "root", "right", "constant"]
    assert_allclose(parts["root"], 1.5 * np.sqrt(X))
    y = parts["left"] + parts["root"] - parts["right"] * parts["constant"]
    assert_allclose(model(X, **truth), y)
    res = fit(model, X, y, {"offset": 1}, fixed=["offset"])
    assert_allclose([res.params[name] for name in truth], list(truth.values()), 1e-7)
    assert all(word in str(res) for word in ("Lorentzian", "right_area", "root"))
    assert pickle.loads(pickle.dumps(res)).derived.value["right_fwhm"] == pytest.approx(0.8)
    lines = {line.get_label(): line for line in jaxlm.plot.fit(res, Figure().subplots()).lines}
    assert_allclose(lines["root"].get_ydata(), 1.5 * np.sqrt(lines["root"].get_xdata()), 1e-6)


class Secant(Peak):
    _parameters = ("height", "center", "width")
    _derived_names = ()
    _axes: ClassVar = Lorentzian._axes | {"width": Axis("length", "width", 0.76, limits=(1e-6, 4))}
    _columns = Lorentzian._columns

    def _curve(self, x, height, center, width):
        return height / namespace(x).cosh((x - center) / width)


def test_a_new_line_shape_is_one_small_class():
    res = fit(Secant() + Constant(), X, 2 / np.cosh((X - 7) / 0.5) + 1)
    assert_allclose([res.params[name] for name in (*Secant().names, "offset")], [2, 7, 0.5, 1])


def test_widths_come_out_positive():
    model = Gaussian() + Linear()
    y = model(X, 2, 5, 0.7, 0.1, 1) + np.random.default_rng(0).normal(0, 0.05, len(X))
    res, turned = (fit(model, X, y, [1, 5.2, sigma, 0, 0]) for sigma in (1, -1))
    assert res.success and turned.success and turned.params[2] > 0
    assert_allclose([turned.params, *turned.covariance], [res.params, *res.covariance], 1e-6)
    assert_allclose(turned.profile_intervals(), res.profile_intervals(), 1e-4)
    assert fit(model, X, y, [1, 5.2, -1, 0, 0], fixed=["sigma"]).params[2] == -1
    narrow = fit(Voigt(), X, np.exp(-(np.abs((X - 5) / 2) ** 3)))
    assert narrow.success and narrow.params["gamma"] == 0


@pytest.mark.slow
@pytest.mark.cpu
def test_the_first_pass_settles_every_ready_model(compilations):
    """A fit that it left would make the second pass compile too."""
    parts = [type(model)(f"p{i}") for i, model in enumerate(FORMULAS)]
    truths = [truth for truth, _ in FORMULAS.values()]
    for chosen in ([0, 1, 6], [2, 7], [3, 8, 10], [9, 11], [5, 12]):
        model, truth = sum(parts[i] for i in chosen), np.concatenate([truths[i] for i in chosen])
        x = GRID if 5 in chosen else X
        y = model(x, *truth) + np.random.default_rng(0).normal(
            0, 0.01, (3, *np.shape(x)[-1 - (5 in chosen) :])
        )
        compilations.clear()
        res = fit_batch(model, x, np.float32(y), truth)
        assert res.success.all() and len(compilations) == 1
        assert (abs(res.params - truth) < 5 * res.stderr).all()
        assert "3 succeeded" in str(res)


@pytest.mark.parametrize(
    ("remedy", "call"),
    {
        "parameter 'height'.*prefix": lambda: Gaussian() + Lorentzian(),
        r"Model\(function, prefix\)": lambda: Gaussian() + np.sin,
        "Constant": lambda: 1 - Gaussian(),
        "prefix is 'a b'": lambda: Gaussian("a b"),
        "degree is 1.5": lambda: models.Polynomial(degree=1.5),
        "number of predictors": lambda: models.Gaussian2D() + Linear(),
        "two arrays": lambda: fit(models.Gaussian2D(), X, X),
        "takes x and": lambda: Gaussian()(X, 1, 2),
        "p0 names 'centre'": lambda: fit(Gaussian(), X, X, {"centre": 1}),
        "'sigma' is fixed": lambda: fit(Gaussian(), X, X, fixed=["sigma"]),
        "does not name its parameters": lambda: fit(lambda x, *p: p[0] * x, X, X),
        "guess of Model": lambda: Model(lambda x, a: a * x, "", lambda x, y: {"b": 1}).guess(X, X),
    }.items(),
)
def test_bad_input_names_the_remedy(remedy, call):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()
