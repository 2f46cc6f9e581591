"""Functions written for NumPy, SciPy and `math`: alone, in batches and under transformations."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxlm
from jaxlm import Status, fit, fit_batch, least_squares, least_squares_batch
from jaxlm.tracing.counterparts import special_counterpart
from jaxlm.tracing.proxy import with_proxies
from tests.problems import tight

X = np.linspace(0.1, 6, 48)
KERNEL = [0.25, 0.5, 0.25]


def decay(x, a, k, b):
    return a * np.exp(-k * x) + b


def twin(x, a, k, b):
    return a * jnp.exp(-k * x) + b


def summed(x, a, k, b):
    total = np.zeros_like(x)
    for order in (1, 2):
        total += a / order * np.exp(-order * k * x)
    total[10:] += b
    return total


def in_a_buffer(x, a, k, b):
    total = np.zeros(len(x))
    total += a * np.exp(-k * np.asarray(x))
    total += b
    return total


def masked(x, a, k, b):
    y = a * np.exp(-k * x)
    y[x > 3] = b * np.sqrt(x[x > 3])
    y[y < 0] = 0
    return y


def shifted(x, a, k, b):
    x -= b
    return a * np.exp(-k * x**2)


def branching(x, a, k, b):
    if k > 0.9:
        return a * np.exp(-k * x) + b
    return a * np.exp(-(0.9 + 2 * (k - 0.9)) * x) + b


def by_point(x, a, k, b):
    return [a * math.exp(-k * t) + b for t in x]


def through_a_view(x, a, k, b):
    y = a * np.exp(-k * x)
    rows = y.reshape(2, -1)
    rows[1] += b
    return y


def through_a_slice(x, a, k, b):
    y = a * np.exp(-k * x)
    tail = y[10:]
    tail += b
    y *= 2
    return y + tail[0]


def catching(x, a, k, b):
    try:
        return decay(x, float(a), k, b)
    except TypeError:
        return np.zeros(len(x))


TRACEABLE = {
    "erf": lambda x, a, k, b: a * special.erf(k * (x - 3)) + b,
    "wofz": lambda x, a, k, b: a * np.real(special.wofz((x - 3 + 1j * b) / k)),
    "j0": lambda x, a, k, b: a * special.j0(2 * k * x) + b * special.j1(-2 * k * x),
    "where": lambda x, a, k, b: np.where(x < 3, a * np.exp(-k * x), b),
    "convolve": lambda x, a, k, b: np.convolve(a * np.exp(-k * x), KERNEL, mode="same") + b,
    "polyval": lambda x, a, k, b: np.polyval([a, k, b], x),
    "array": lambda x, a, k, b: np.array([a, b]) @ np.stack([np.exp(-k * x), x / x.max()]),
    "summed": summed,
    "buffer": in_a_buffer,
    "masked": masked,
    "slice": through_a_slice,
    "shifted": shifted,
}
MODELS = TRACEABLE | {f.__name__: f for f in (branching, by_point, through_a_view, catching)}
TRUTH, START = [2.0, 1.0, 0.5], [1.7, 0.95, 0.6]


def data(model, *batch):
    noise = np.random.default_rng(0).normal(0, 0.02, (*batch, len(X)))
    return model(X.copy(), *TRUTH) + noise


def optimum(model, y, **settings):
    return tight(lambda p: model(X.copy(), *p) - y, START, **settings)


@pytest.mark.parametrize("name", MODELS)
def test_a_single_fit_takes_differences_and_compiles_nothing(name, compilations):
    model, x = MODELS[name], X.copy()
    y = data(model)
    res, (params, errors) = fit(model, x, y, START), optimum(model, y)
    assert res.success and not compilations
    assert res.derivatives == "differences" and "differences" in str(res)
    assert_allclose(res.params, params, 1e-7)
    assert_allclose(res.stderr, errors, 1e-6)
    assert_array_equal(x, X)


def test_a_jax_function_says_that_its_derivatives_are_exact():
    res = fit(twin, X, data(decay), START)
    assert res.derivatives == "exact" and "differences" not in str(res)


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_trace_by_proxy_has_the_values_and_slopes_of_plain_calls(name, x64):
    model = MODELS[name]
    y = data(model)
    plain, (params, _) = jaxlm.init(lambda p: model(X.copy(), *p) - y, START), optimum(model, y)

    def cost(p):
        return jnp.sum((with_proxies(model, X, *p) - y) ** 2) / 2

    measure = jax.jit(jax.value_and_grad(cost))
    assert_allclose(measure(np.array(START))[0], plain.cost, 1e-10)
    assert_allclose(measure(params)[1], 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wofz", "j0", "convolve", "summed"])
def test_a_batch_is_traced(name):
    model = MODELS[name]
    y = data(model, 3)
    res = fit_batch(model, X, y, START)
    assert res.success.all() and res.derivatives == "exact"
    assert_allclose(res.params, [optimum(model, row)[0] for row in y], 1e-7)


@pytest.mark.slow
def test_a_jax_function_may_hand_its_shared_x_to_numpy():
    y = data(decay, 2)
    res = fit_batch(lambda x, *p: twin(np.sqrt(np.square(x)), *p), X, y, START)
    assert res.derivatives == "exact"
    assert_allclose(res.params, [optimum(decay, row)[0] for row in y], 1e-7)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (branching, r"test_numpy_functions.py\", line \d+ \(`if k > 0.9:`\).*jnp.where"),
        (by_point, r"line \d+ \(`return \[a \* math.exp"),
        (through_a_view, "changed through a view"),
        (catching, "other values than a plain call"),
        (lambda x, a, k, b: a * special.struve(0, k * x) + b, "JAX has no struve"),
    ],
)
def test_what_cannot_be_traced_runs_on_the_host_with_one_warning(model, cause, capsys):
    y = data(model, 4)
    y[2] = np.nan
    with pytest.warns(UserWarning, match=cause) as caught:
        res = fit_batch(model, X, y, START, progress=True)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "100%" in capsys.readouterr().err and res.derivatives == "differences"
    assert res.status[2] == Status.TOO_FEW_POINTS
    assert_allclose(res.params[[0, 1, 3]], [optimum(model, y[i])[0] for i in (0, 1, 3)], 1e-7)
    if model is not catching:
        with pytest.raises(TypeError, match=cause):
            jax.jit(lambda y: fit(model, X, y, START))(y[0])


@pytest.mark.slow
def test_a_numpy_model_has_derivatives_under_jit(x64):
    y, tilt = data(decay), np.cos(X)

    def rate(size):
        res = fit(lambda x, *p: decay(x, *p) + size * np.sin(x), X, y + size * tilt, START)
        return res.params[1]

    expected = (rate(1e-4) - rate(-1e-4)) / 2e-4
    assert abs(expected) > 1e-3
    assert_allclose(jax.jit(jax.grad(rate))(0.0), expected, 1e-5)


@pytest.mark.parametrize("later", [False, True])
@pytest.mark.parametrize("kind", [KeyError, ValueError, TypeError, ZeroDivisionError])
def test_a_bug_is_raised_as_itself(kind, later):
    def model(x, a, k, b):
        y = decay(x, a, k, b)
        if not later or a > 1.9:
            raise kind("mine")
        return y

    with pytest.raises(kind, match="mine") as caught:
        fit(model, X, data(decay), START)
    assert type(caught.value) is kind


def test_a_bug_is_raised_as_itself_under_jit():
    with pytest.raises(NameError):
        jax.jit(lambda y: fit(lambda x, k: np.exp(k * x) + missing, X, y, [1]))(X)  # noqa: F821


def test_a_step_out_of_the_domain_of_math_is_rejected():
    options = jaxlm.Options(damping="nielsen")
    sol = least_squares(lambda x: math.log(x[0]) + 5, [10.0], options=options)
    assert sol.success
    assert_allclose(sol.x, math.exp(-5))


def test_no_call_leaves_the_bounds():
    # An assertion in the model could be taken for a failed step, so the calls are checked after.
    calls = []

    def model(x, a, k, b):
        calls.append((float(k), float(b)))
        return decay(x, a, k, b)

    y = data(decay)
    settings = {"bounds": ({"b": 0.6}, {"b": 1}), "fixed": ["k"]}
    res, exact = (fit(f, X, y, [1.7, 0.95, 0.8], **settings) for f in (model, twin))
    assert res.params[2] == 0.6
    assert_allclose([res.params, res.stderr], [exact.params, exact.stderr], 1e-7)
    assert_allclose(res.predict(X[:3]), exact.predict(X[:3]), 1e-7)
    assert calls and all(k == 0.95 and 0.6 <= b <= 1 for k, b in calls)


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_differences_do_not_depend_on_units(of_x, of_y):
    y, units = data(decay), 10.0 ** np.array([of_y, -of_x, of_y])
    res = fit(decay, X * 10.0**of_x, y * 10.0**of_y, np.array([1.7, 0.95, 0]) * units)
    assert res.success
    assert_allclose(np.array([res.params, res.stderr]) / units, optimum(decay, y), 1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, k, b: decay(*map(np.float32, (x, a, k, b))),
        lambda x, a, k, b: decay(*map(np.float32, (x, a, k, b))).astype(float),
        lambda x, a, k, b: decay(x, a, k, b).round(7),
        lambda x, a, k, b: b + scipy.integrate.odeint(lambda y, t: -k * y, [a], np.r_[0, x])[1:, 0],
    ],
)
def test_noise_in_a_function_is_allowed_for(model):
    y = data(decay)
    res, (params, errors) = fit(model, X, y, START), optimum(decay, y)
    assert res.success
    assert_allclose((res.params - params) / errors, 0, atol=0.01)
    assert_allclose(res.stderr, errors, 0.01)


def test_a_plateau_is_no_success():
    def peak(x, center):
        return np.exp(-((x - center) ** 2))

    assert fit(peak, X, peak(X, 3), [100]).status == Status.FLAT


@pytest.mark.parametrize(
    "settings",
    [
        {"loss": jaxlm.losses.Cauchy(0.03)},
        {"loss": lambda z: 2 * (np.sqrt(1 + z) - 1), "sigma": 0.02},
        {"sigma": np.eye(len(X)) + 0.5},
        {"noise": "poisson"},
        {"constraints": jaxlm.Inequality(lambda p: np.log(p[1]) - 0.1)},
        {"options": jaxlm.Options(linear_solver="cg")},
    ],
)
def test_settings_mean_what_they_do_for_a_jax_function(settings):
    x, y = X.copy(), data(decay)
    x[5] = y[5] = np.nan
    res, exact = (fit(model, x, y, START, **settings) for model in (decay, twin))
    assert res.success
    assert_allclose([res.params, res.stderr], [exact.params, exact.stderr], 1e-6)


def test_float32_data_complex_values_and_tables():
    y = data(decay)
    narrow = fit(decay, X, np.float32(y), START)
    assert narrow.success and narrow.params.dtype == np.float32
    assert_allclose(narrow.params, optimum(decay, y)[0], 1e-4)
    spiral = fit(lambda x, a, k: a * np.exp(k * x), X, 2j * np.exp((0.3j - 1) * X), [1j, -1 + 0j])
    assert_allclose(spiral.params, [2j, 0.3j - 1], 1e-9)
    table = pd.DataFrame({"t": X, "unused": np.nan, "row": np.arange(len(X))})
    res = fit(lambda d, *p: decay(d["t"][d["row"]], *p), table, y, START)
    assert_allclose(res.params, optimum(decay, y)[0], 1e-7)


def test_all_that_follows_from_a_result():
    y = data(decay)
    res, exact = (fit(model, X, y, START) for model in (by_point, twin))
    assert res.success
    for method in ("predict", "confidence_band", "prediction_band"):
        assert_allclose(
            getattr(res, method)(X[:4] + 0.05), getattr(exact, method)(X[:4] + 0.05), 1e-7
        )
    assert_allclose(res.profile_intervals(), exact.profile_intervals(), 1e-5)
    half_life = res.derive(lambda p: math.log(2) / float(p[1]))
    assert_allclose(half_life, exact.derive(lambda p: np.log(2) / p[1]), 1e-7)
    with pytest.warns(UserWarning, match="one by one"):
        assert_allclose(res.bootstrap(0, 60).stderr, res.stderr, 0.3)
    assert pickle.loads(pickle.dumps(res)).derivatives == "differences"


def test_a_changed_global_is_noticed():
    level = [0.0]
    res = fit(lambda x, *p: decay(x, *p) + level[0], X, data(decay), START)
    level[0] = 1.0
    with pytest.raises(ValueError, match="something that it reads has changed"):
        res.profile_intervals()


def rosenbrock(x, scale):
    scale *= 10
    return np.array([scale[0] * (x[1] - x[0] ** 2), 1 - x[0]])


def test_residuals_with_arguments_jacobians_and_steps():
    scale = np.ones(1)
    assert_allclose(least_squares(rosenbrock, [-1.2, 1], (scale,)).x, 1)
    given = least_squares(
        rosenbrock, [-1.2, 1], (scale,), jac=lambda x, _: np.array([[-20 * x[0], 10], [-1, 0]])
    )
    assert given.success and given.derivatives == "exact"
    state = jaxlm.init(rosenbrock, [-1.2, 1], (scale,))
    while not state.done:
        state = jaxlm.step(rosenbrock, state, (scale,))
    assert_allclose([given.x, state.x], 1)
    assert scale == 1


def test_a_manifold_and_a_jax_function_that_branches():
    target = np.array([0, 0.6, 0.8])
    start = jaxlm.manifolds.Sphere(np.array([1.0, 0, 0]))
    sol = least_squares(lambda p: np.sinh(jax.tree.leaves(p)[0] - target), start)
    assert sol.success
    assert_allclose(jax.tree.leaves(sol.x)[0], target, atol=1e-9)
    sol = least_squares(lambda x: x.at[0].add(-2) if x[0] > 0 else x, [1.0, 1.0])
    assert_allclose(sol.x, [2, 0], atol=1e-9)


@pytest.mark.slow
def test_batches_of_residuals_and_of_starts():
    sol = least_squares_batch(rosenbrock, [-1.2, 1], (np.array([[1.0], [2.0]]),))
    assert sol.derivatives == "exact"
    assert_allclose(sol.x, 1)
    with pytest.warns(UserWarning, match="one by one"):
        found = jaxlm.multistart(lambda x: math.cos(x[0]), [1], key=0, starts=8, bounds=(0, 6))
    assert_allclose(sorted(found.minima.x[:, 0]), [np.pi / 2, 3 * np.pi / 2])


@pytest.mark.parametrize("name", ["j0", "j1"])
def test_bessel_functions_agree_with_scipys(name, x64):
    x = np.r_[np.linspace(-40, 40, 2001), 1e-9, 1e4]
    assert_allclose(jax.jit(special_counterpart(name))(x), special.jv(int(name[1]), x), 0, 1e-14)
