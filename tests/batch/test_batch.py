import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from jaxlm import Options, Status
from jaxlm.batch.schedule import Schedule, scheduled
from jaxlm.codegen import internals
from tests.problems import START, T, decay, decay_data, line, linear

pytestmark = [pytest.mark.compiler, pytest.mark.newest]

slow = pytest.mark.slow


def assert_equals_loop(batch, singles, rtol=1e-8):
    assert batch.success.all()
    for field in ("params", "stderr", "covariance", "cost", "dof", "success"):
        assert_allclose(
            getattr(batch, field),
            [getattr(one, field) for one in singles],
            rtol=rtol,
            err_msg=field,
        )


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0, 0.3))
def test_a_batch_equals_a_loop(seed, size, missing):
    y = decay_data(size, seed=seed)
    y[np.random.default_rng(seed).random(y.shape) < missing] = np.nan
    assert_equals_loop(
        jaxlm.fit_batch(decay, T, y, START), [jaxlm.fit(decay, T, row, START) for row in y]
    )


@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (1,), (3, 4), (20,), (20_001,)])
def test_any_leading_shape(shape):
    y = decay_data(*shape)
    res = jaxlm.fit_batch(decay, T, y, START)
    assert res.params.shape == res.stderr.shape == (*shape, 3)
    assert res.covariance.shape == (*shape, 3, 3)
    assert res.success.shape == shape
    assert res.success.all()
    if y.size:
        last = jaxlm.fit(decay, T, y.reshape(-1, len(T))[-1], START)
        assert_allclose(res.params.reshape(-1, 3)[-1], last.params, rtol=1e-9)


@pytest.mark.cpu
def test_one_bad_fit_changes_no_other():
    y, starts = decay_data(300), np.tile(START, (300, 1))
    clean = jaxlm.fit_batch(decay, T, y, starts)
    y[3], y[70, 4], starts[130], starts[200] = np.nan, np.inf, np.nan, [1, -400, 0]
    y[250] = np.random.default_rng(1).normal(size=len(T))
    res = jaxlm.fit_batch(decay, T, y, starts)
    assert res.status[3] == Status.TOO_FEW_POINTS
    assert_array_equal(res.status[[70, 130, 200]], Status.NONFINITE_RESIDUAL)
    assert clean.success.all()
    others = ~np.isin(np.arange(300), [3, 70, 130, 200, 250])
    for field in ("params", "stderr", "cost", "status", "iterations"):
        assert_array_equal(getattr(res, field)[others], getattr(clean, field)[others])


@pytest.mark.slow
def test_sigma_for_each_fit_and_one_that_is_wrong():
    y, sigma = decay_data(3), np.array([0.1, 0.0, 0.3])
    res = jaxlm.fit_batch(decay, T, y, START, sigma=sigma, absolute_sigma=True)
    unit = jaxlm.fit_batch(decay, T, y, START)
    assert res.status[1] == Status.INVALID_INPUT
    assert res.success[::2].all()
    expected = unit.stderr * (sigma / np.sqrt(2 * unit.cost / unit.dof))[:, None]
    assert_allclose(res.stderr[::2], expected[::2], rtol=1e-8)


@pytest.mark.slow
def test_named_starts_are_shared_or_for_each_fit():
    y = decay_data(len(T))
    res = jaxlm.fit_batch(decay, T, y, {"a": y[:, 0], "k": 1.0, "b": y[:, -1]})
    assert res.success.all()
    assert_allclose(
        np.transpose([res.params[name] for name in "akb"]),
        jaxlm.fit_batch(decay, T, y, START).params,
        rtol=1e-8,
    )


@slow
def test_ragged_data_with_their_own_x():
    lengths, rng = [20, 9, 14], np.random.default_rng(0)
    t = np.where(np.arange(20) < np.c_[lengths], rng.uniform(0, 4, (3, 20)), np.nan)
    y = 1 + 2 * t + rng.normal(size=t.shape)
    res = jaxlm.fit_batch(line, t, y, [0, 0], x_per_fit=True)
    expected = [np.polyfit(t[i, :n], y[i, :n], 1)[::-1] for i, n in enumerate(lengths)]
    assert_allclose(res.params, expected, rtol=1e-9)
    assert_array_equal(res.dof, np.array(lengths) - 2)


@slow
@pytest.mark.parametrize("with_gaps", [1, slice(None)], ids=["one fit", "all fits"])
def test_a_covariance_with_gaps(with_gaps):
    y, covariance = decay_data(3), 0.01 * (np.eye(len(T)) + 0.3)
    y[with_gaps, :4] = np.nan
    singles = [jaxlm.fit(decay, T, row, START, sigma=covariance) for row in y]
    assert_equals_loop(jaxlm.fit_batch(decay, T, y, START, sigma=covariance), singles)


@pytest.mark.slow
def test_fits_that_the_first_pass_cannot_certify_go_to_the_second_pass():
    t = 1.7e9 + T
    res = jaxlm.fit_batch(line, t, [5 + 2 * T, 1 - T], [1, 1])
    assert res.success.all()
    assert_allclose(res.params[:, 1], [2, -1], rtol=1e-6)


def recurrence(t, a, k, b):
    return jax.lax.scan(lambda v, _: (v * jnp.exp(-k * T[1]), v), a, t)[1] + b


MODELS = {
    "index": lambda t, a, k, b: decay(t, a, k, b)[::-1][np.arange(len(T))[::-1]],
    "table": lambda t, a, k, b: a * jnp.interp(k * t, 2 * T, np.exp(-2 * T)) + b,
    "sum": lambda t, a, k, b: 5 * a * jnp.exp(-k * t) / jnp.exp(-k * t).sum() + b,
    "convolve": lambda t, a, k, b: jnp.convolve(
        decay(t, a, k, b), jnp.array([0.1, 0.8, 0.1]), "same"
    ),
    "branch": lambda t, a, k, b: jax.lax.cond(k > 0, lambda: decay(t, a, k, b), lambda: a + 0 * t),
    "matrix": lambda t, a, k, b: (
        jnp.stack([jnp.exp(-k * t), jnp.ones_like(t)], 1) @ jnp.array([a, b])
    ),
    "scan": recurrence,
    "root of zero": lambda t, a, k, b: a * jnp.exp(-((k * t) ** 0.9)) + b,
    "special": lambda t, a, k, b: a * jax.scipy.special.erfc(k * t / 2) + jax.nn.softplus(b),
}


@pytest.fixture
def first_pass_only():
    with scheduled(Schedule(eager_second_pass=False)):
        yield


@pytest.mark.parametrize(
    "name", [name if name == "sum" else pytest.param(name, marks=slow) for name in MODELS]
)
def test_any_model_takes_the_first_pass(name, first_pass_only):
    y = decay_data(2)
    singles = [jaxlm.fit(MODELS[name], T, row, START) for row in y]
    assert_equals_loop(jaxlm.fit_batch(MODELS[name], T, y, START), singles, rtol=1e-7)


@slow
def test_all_features_together_stay_on_the_first_pass_in_float32(first_pass_only):
    y = np.random.default_rng(0).poisson(100 * decay_data(50)).astype(np.float32)
    y[::3, 4] = np.nan
    keywords = {"noise": "poisson", "loss": jaxlm.losses.Huber(2.0), "bounds": (0, [500, 0.8, 99])}
    res = jaxlm.fit_batch(decay, T, y, [200, 0.5, 20], **keywords)
    singles = [jaxlm.fit(decay, T, row.astype(float), [200, 0.5, 20], **keywords) for row in y]
    assert res.success.all() and res.params.dtype == np.float32
    assert_allclose(res.params, [one.params for one in singles], rtol=1e-3)
    assert_allclose(res.stderr, [one.stderr for one in singles], rtol=1e-3)


@slow
@pytest.mark.cpu
def test_without_the_compiler_hints_results_are_right_and_one_warning_says_why(monkeypatch):
    monkeypatch.setattr(internals, "_NEWEST_TRIED", (0, 0))
    y = decay_data(2)[:, :17]
    singles = [jaxlm.fit(decay, T[:17], row, START) for row in y]
    internals.warn_of_slow_batches.cache_clear()
    with pytest.warns(RuntimeWarning, match="upgrade jaxlm or install") as caught:
        assert_equals_loop(jaxlm.fit_batch(decay, T[:17], y, START), singles)
        jaxlm.fit_batch(decay, T[:16], y[:, :16], START)
    assert len(caught) == 1


@slow
def test_a_batch_under_jit_equals_the_eager_call(x64):
    y = decay_data(73)
    y[5], y[9, 0], y[11] = np.nan, np.inf, 1.0
    res = jax.jit(lambda y: jaxlm.fit_batch(decay, T, y, START))(y)
    eager = jaxlm.fit_batch(decay, T, y, START)
    assert eager.success[12:].all()
    assert_array_equal(res.status[:11], eager.status[:11])
    assert_allclose(res.cost, eager.cost, rtol=1e-9, atol=1e-20)
    assert_allclose(np.delete(res.stderr, 11, 0), np.delete(eager.stderr, 11, 0), rtol=1e-8)


@slow
def test_a_batch_inside_vmap(x64):
    y = decay_data(2, 3)
    res = jax.vmap(lambda y: jaxlm.fit_batch(decay, T, y, START))(y)
    assert res.success.all()
    assert_allclose(res.params, jaxlm.fit_batch(decay, T, y, START).params, rtol=1e-9)


@pytest.mark.slow
def test_in_axes_and_batch_ndim():
    rng = np.random.default_rng(0)
    matrix, targets = rng.normal(size=(6, 2)), rng.normal(size=(6, 3, 4))
    sols = jaxlm.least_squares_batch(
        linear, np.zeros(2), (matrix, targets), in_axes=(None, None, 1), batch_ndim=2
    )
    expected = np.linalg.lstsq(matrix, targets.reshape(6, 12))[0].T.reshape(3, 4, 2)
    assert_allclose(sols.x, expected, rtol=1e-9)
    assert_allclose(sols.residual, expected @ matrix.T - np.moveaxis(targets, 0, -1), atol=1e-9)


@slow
def test_a_batch_keeps_a_history_for_each_fit():
    res = jaxlm.fit_batch(
        decay, T, decay_data(2), START, options=Options(max_iterations=30, history=True)
    )
    assert res.success.all()
    assert_array_equal(res.history.cost[[0, 1], res.iterations], res.cost)
