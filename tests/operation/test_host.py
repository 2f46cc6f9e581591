"""The host driver compiles only the user's function, and answers as the compiled one does."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Options, Status, losses
from jaxlm.operation import dispatch
from tests.problems import START, T, decay, decay_data, decay_numpy, line

Y = decay_data()
SETTINGS = {
    "sigma": {"sigma": 1 + T},
    "one absolute sigma": {"sigma": 0.05, "absolute_sigma": True},
    "covariance": {"sigma": 0.5 ** abs(T[:, None] - T[None])},
    "counts": {"noise": "poisson"},
    "bounds": {"bounds": ([0, 0, 0.55], 9)},
    "fixed": {"fixed": ["b"]},
    "Huber": {"loss": losses.Huber(0.05)},
    "Cauchy": {"loss": losses.Cauchy(0.1)},
    "history": {"options": Options(history=True, tolerance=1e-10, max_iterations=70)},
    "Cholesky": {"options": Options(linear_solver="cholesky", initial_damping=0.1)},
}
each_setting = pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)


@each_setting
def test_a_new_setting_compiles_nothing(settings, compilations):
    jaxlm.fit(decay, T, Y, START)
    compilations.clear()
    res = jaxlm.fit(decay, T, Y, START, **settings)
    assert "CONVERGED" in repr(res)
    lower, upper = res.profile_intervals(0.95)
    assert ((lower <= res.params) & (res.params <= upper)).all()
    assert not compilations


def test_a_watched_fit_with_gaps_compiles_nothing(compilations):
    jaxlm.fit(decay, T, Y, START)
    compilations.clear()
    seen, gaps = [], np.where(T[3] == T, np.nan, Y)
    res = jaxlm.fit(decay, T, gaps, START, options=Options(callback=seen.append))
    assert res.success
    assert len(seen) >= res.iterations > 0
    assert not compilations


def test_a_new_model_is_traced_once_and_compiled_once(compilations):
    chex.clear_trace_counter()
    model = chex.assert_max_traces(lambda t, a, k: a / jnp.cosh(k * t), n=1)
    res = jaxlm.fit(model, T, 2 / np.cosh(0.7 * T), [1, 1])
    assert_allclose(res.params, [2, 0.7])
    assert len(compilations) == 1


@pytest.mark.slow
@each_setting
def test_the_drivers_agree_on_every_field(settings, x64):
    fit = partial(jaxlm.fit, decay, T, p0=START, **settings)
    fields = ("params", "stderr", "covariance", "cost", "dof", "status", "active_bounds")
    host, compiled = (
        [getattr(solve(jnp.asarray(Y)), name) for name in fields] for solve in (fit, jax.jit(fit))
    )
    assert host[fields.index("status")] == Status.CONVERGED
    chex.assert_trees_all_equal_shapes_and_dtypes(host, compiled)
    chex.assert_trees_all_close(host, compiled, rtol=1e-8)


@pytest.mark.slow
def test_a_huge_fit_is_left_to_the_compiled_driver(monkeypatch):
    monkeypatch.delattr(dispatch, "host_task")
    t = np.linspace(0, 1, 1_000_000)
    assert_allclose(jaxlm.fit(line, t, 3 - 2 * t, [1, 1]).params, [3, -2])


@pytest.mark.slow
class TestHardCases(chex.TestCase):
    """Problems with closed answers, on which solvers are known to fail. More are in test_status."""

    pytestmark = pytest.mark.usefixtures("x64")
    on_both = chex.variants(with_jit=True, without_jit=True)
    s = np.arange(-2.0, 3)
    noise = np.array([0.2, -0.4, 0, 0.4, -0.2])

    def fit(self, model, x, y, start, status=Status.CONVERGED, **settings):
        res = self.variant(partial(jaxlm.fit, model, x, y, **settings))(np.array(start, float))
        assert res.status == status
        return res

    def solve(self, residual, start, **settings):
        sol = self.variant(partial(jaxlm.least_squares, residual, **settings))(np.array(start))
        assert sol.status == Status.CONVERGED
        return sol.x

    @on_both
    def test_tiny_units_and_a_start_on_the_bounds(self):
        def current(t, peak, capacitance):
            return peak * jnp.exp(-t / (1e6 * capacitance))

        exact = {"status": Status.ZERO_RESIDUAL, "bounds": (0, np.inf)}
        res = self.fit(current, 1e-6 * T, 6e-9 * np.exp(-T / 3), [1e-9, 1e-12], **exact)
        assert_allclose(res.params, [6e-9, 3e-12], rtol=1e-10)
        res = self.fit(decay, T, decay_numpy(T, 2, 0.5, 1), [0, 0, 0], **exact)
        assert_allclose(res.params, [2, 0.5, 1], rtol=1e-10)

    @on_both
    def test_a_bound_that_clipping_does_not_meet(self):
        def residual(x):
            return jnp.array([7 * (x[0] + x[1] - 2), x[0] - x[1] + 8])

        x = self.solve(residual, [0.0, 1.0], bounds=([0, -np.inf], np.inf))
        assert_allclose(x, [0, 106 / 50], rtol=1e-10)

    @on_both
    def test_equal_bounds_and_narrow_integers(self):
        t, y = np.arange(4, dtype=np.int32), np.uint8([2, 3, 7, 8])
        res = self.fit(line, t, y, [1, 0], bounds=([1, -np.inf], [1, np.inf]))
        assert_allclose(res.params, [1, 35 / 14], rtol=1e-10)

    @on_both
    def test_complex_data_with_gaps_in_y_and_sigma(self):
        y = np.where(T[2] == T, np.nan, 3 / (1 + 0.4j * T))
        sigma, exact = np.where(T[2] == T, np.nan, 1 + T), Status.ZERO_RESIDUAL
        res = self.fit(lambda w, r, tau: r / (1 + 1j * w * tau), T, y, [1, 1], exact, sigma=sigma)
        assert_allclose(res.params, [3, 0.4], rtol=1e-10)

    @on_both
    def test_empty_bins_and_a_step_to_a_negative_mean(self):
        shape, counts = np.array([0.1, 0.4, 1, 0.4, 0.1]), np.array([0, 3, 8, 2, 0])
        res = self.fit(lambda x, a: a * x, shape, counts, [300], noise="poisson")
        assert_allclose(res.params, [13 / 2], rtol=1e-10)

    @on_both
    def test_a_start_where_every_point_is_an_outlier(self):
        x = self.solve(lambda x: x - np.array([3, 3.2, 3.3, 3.5, 80]), [20.0], loss=losses.Huber())
        assert_allclose(x, [3.5], rtol=1e-10)

    @on_both
    def test_errors_in_odd_units_and_beside_a_redundant_pair(self):
        y, variance = 1 + 4 * self.s + self.noise, 0.4 / 3
        res = self.fit(line, 1e17 * self.s, y, [0, 1e-17])
        assert_allclose(res.stderr, np.sqrt(variance / np.array([5, 1e35])), rtol=1e-10)
        res = self.fit(lambda t, a, c, b: a + c + b * t, self.s, y, [1, 1, 1])
        assert_allclose(res.stderr, [np.inf, np.inf, np.sqrt(variance / 10)], rtol=1e-10)
