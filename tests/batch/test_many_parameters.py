"""The first pass where the normal equations are arrays, against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import workloads
from jaxlm import Options
from jaxlm.batch.schedule import Schedule, scheduled

pytestmark = [pytest.mark.compiler, pytest.mark.newest]


@pytest.fixture(autouse=True)
def _no_second_pass():
    with scheduled(Schedule(eager_second_pass=False)):
        yield


def by_scipy(lines, y, start, **keywords):
    is_known = ~np.isnan(y)
    x, y = np.float64(lines.x[is_known]), np.float64(y[is_known])
    return scipy.optimize.least_squares(
        lambda p: workloads.lines(x, *p) - y,
        np.float64(start),
        "3-point",
        x_scale="jac",
        ftol=1e-14,
        xtol=1e-14,
        **keywords,
    )


@pytest.mark.parametrize(
    ("peaks", "model"),
    [
        (5, workloads.lines),
        pytest.param(10, workloads.lines_in_arrays, marks=pytest.mark.slow),
        pytest.param(22, workloads.lines_in_arrays, marks=pytest.mark.slow),
    ],
)
def test_values_and_errors_and_a_bad_fit_among_them(peaks, model):
    lines = workloads.row_of_lines(peaks, 100, model)
    y = lines.y.copy()
    y[1, ::7] = np.nan
    res = jaxlm.fit_batch(model, lines.x, y, lines.p0)
    assert res.success.all()
    for i in (1, 99):
        found = by_scipy(lines, y[i], lines.p0[i])
        variance = 2 * found.cost / (len(found.fun) - len(found.x))
        errors = np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())
        assert_allclose((res.params[i] - found.x) / errors, 0, atol=0.01)
        assert_allclose(res.stderr[i], errors, rtol=1e-3)
    y[0] = np.inf
    spoilt = jaxlm.fit_batch(model, lines.x, y, lines.p0)
    assert not spoilt.success[0]
    assert_array_equal(spoilt.params[1:], res.params[1:])


@pytest.mark.slow
def test_bounds_a_loss_and_rows_that_fill_no_whole_tile():
    lines = workloads.row_of_lines(4, 90)
    lines = lines._replace(x=lines.x[:-3], y=lines.y[:, :-3] + (np.arange(125) % 31 == 0))
    upper = np.float32([*[1.95, np.inf, np.inf] * 4, np.inf, np.inf])
    starts, loss = np.minimum(lines.p0, upper), jaxlm.losses.Huber(0.1)
    res = jaxlm.fit_batch(lines.model, lines.x, lines.y, starts, bounds=(-np.inf, upper), loss=loss)
    assert res.success.all() and (res.active_bounds[:3] == 1).any()
    for i in range(3):
        settings = {"bounds": (-np.inf, upper), "loss": "huber", "f_scale": 0.1}
        assert_allclose(res.cost[i], by_scipy(lines, lines.y[i], starts[i], **settings).cost, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [9, 16])
def test_a_few_fits_under_vmap_and_grad(x64, count):
    lines, options = workloads.row_of_lines(3, count), Options(fallback=False)
    x, y, starts = map(np.float64, (lines.x, lines.y, lines.p0))

    def height(y, start):
        return jaxlm.least_squares(lambda p: lines.model(x, *p) - y, start, options=options).x[0]

    heights, slopes = jax.jit(jax.vmap(jax.value_and_grad(height)))(y, starts)
    step = 1e-3 * np.cos(np.arange(len(x)) / 5)
    up, down = (by_scipy(lines, y[-1] + side * step, starts[-1]).x[0] for side in (1, -1))
    assert_allclose(heights[-1], (up + down) / 2, rtol=1e-6)
    assert_allclose(slopes[-1] @ step, (up - down) / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_model_whose_rows_depend_on_each_other():
    lines = workloads.row_of_lines(3, 80)

    def summed(x, *p):
        return jnp.cumsum(lines.model(x, *p))[::-1] / len(x)

    truth = np.float64(lines.p0)
    with jax.enable_x64(True):
        y = workloads.predict(summed, np.float64(lines.x), truth)
    res = jaxlm.fit_batch(summed, np.float64(lines.x), np.asarray(y), 1.01 * truth)
    assert res.success.all()
    assert_allclose(res.params, truth, rtol=1e-6)
