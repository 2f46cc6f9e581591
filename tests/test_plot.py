import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from tests.problems import START, T, decay, decay_data, decay_numpy, rosenbrock

Figure = pytest.importorskip("matplotlib.figure").Figure
pytestmark = pytest.mark.slow
FREE = (-np.inf, np.inf)


@pytest.fixture
def ax():
    figure = Figure(layout="constrained", dpi=30)
    yield figure.subplots()
    figure.savefig(io.BytesIO())


def test_a_fit_shows_data_curve_band_and_residuals(ax):
    y = decay_data()
    res = jaxlm.fit(decay, T, y, START, bounds=FREE)
    assert jaxlm.plot.fit(res, ax) is ax
    (dots, curve), (band,), below = ax.lines, ax.collections, ax.figure.axes[1]
    assert_array_equal(dots.get_xydata().T, [T, y])
    assert len(curve.get_xdata()) > 100
    assert_allclose(curve.get_ydata(), decay_numpy(curve.get_xdata(), *res.params))
    assert_allclose(band.get_paths()[0].vertices[:, 1].max(), res.confidence_band().upper[0])
    assert_allclose(below.lines[0].get_ydata(), y - decay_numpy(T, *res.params))

    jaxlm.plot.fit(jaxlm.fit(decay, T, y * np.inf, START, bounds=FREE), ax)
    assert len(ax.figure.axes) == 2 and len(ax.collections) == 1
    assert "NONFINITE_RESIDUAL" in ax.get_legend_handles_labels()[1]


def test_a_model_tied_to_its_points_is_drawn_at_them(ax):
    res = jaxlm.fit(lambda t, a: a * jnp.cumsum(t[::-1]), T, decay_data(), [1.0], sigma=0.1)
    assert res.success
    jaxlm.plot.fit(res, ax, level=None, residuals=False)
    assert_allclose(ax.lines[1].get_xydata().T, [T, res.params[0] * np.cumsum(T[::-1])])


def test_the_history_shows_cost_and_damping(ax):
    sol = jaxlm.least_squares(rosenbrock, [-1.2, 1.0], options=jaxlm.Options(history=True))
    assert sol.success and sol.iterations > 5
    jaxlm.plot.history(sol, ax)
    for axes, trace in zip(ax.figure.axes, (sol.history.cost, sol.history.damping), strict=True):
        assert_array_equal(axes.lines[0].get_ydata(), trace[: sol.iterations + 1])
    with pytest.raises(ValueError, match="history=True"):
        jaxlm.plot.history(jaxlm.least_squares(rosenbrock, [-1.2, 1.0]), ax)


def test_a_map_masks_the_fits_that_failed(ax):
    y = decay_data(4, 5)
    y[1, 2] = np.nan
    res = jaxlm.fit_batch(decay, T, y, START, bounds=FREE)
    assert np.argwhere(~res.success).tolist() == [[1, 2]]
    image = jaxlm.plot.parameter_map(res, "k", ax).images[0].get_array()
    assert_array_equal(image.filled(-1), np.where(res.success, res.params[..., 1], -1))
    jaxlm.plot.parameter_map(jax.tree.map(lambda a: a[1], res), "k_stderr", ax)
    assert_array_equal(ax.lines[0].get_ydata().filled(np.nan), res.stderr[1, :, 1])
    with pytest.raises(ValueError, match="k_stderr"):
        jaxlm.plot.parameter_map(res, "rate", ax)
    with pytest.raises(ValueError, match="lone fit"):
        jaxlm.plot.fit(res, ax)


def test_one_fit_of_a_batch_or_a_global_fit_shows_its_own_data(ax):
    y = decay_data(3)
    batch = jaxlm.fit_batch(decay, T, y, START, bounds=FREE)
    for res in (batch, jaxlm.fit_global(decay, T, y, START, shared="k")):
        dots, curve = jaxlm.plot.fit(res[1], ax).lines[-2:]
        assert_array_equal(dots.get_xydata().T, [T, y[1]])
        assert_allclose(curve.get_ydata(), res[1].predict(curve.get_xdata()).value)
    shown = jaxlm.plot.parameter_map(batch, "r_squared", ax).lines[-1].get_ydata()
    assert_allclose(shown, 1 - 2 * batch.cost / y.var(1) / len(T))


@pytest.mark.parametrize("form", ["pair", "stacked", "flat", "uneven"])
def test_a_fit_on_a_grid_shows_data_model_and_residual(form, ax):
    def plane(x, a, b):
        return a * np.asarray(x[0]) + b * np.asarray(x[1])

    columns = np.arange(6.0) ** (2 if form == "uneven" else 1)
    x = np.meshgrid(columns, np.arange(10.0, 20, 2))
    y = plane(x, 1, 2) + np.random.default_rng(0).normal(size=(5, 6))
    y[1, 2] = np.nan
    forms = {"stacked": (np.stack(x), y), "flat": (np.reshape(x, (2, -1)), y.ravel())}
    res = jaxlm.fit(plane, *forms.get(form, (x, y)), [1, 1])
    assert jaxlm.plot.fit(res, ax) is ax
    images = [axes.images[0] for axes in ax.figure.axes if axes.images]
    model = plane(x, *res.params)
    assert_allclose([image.get_array().filled(np.nan) for image in images], [y, model, model - y])
    assert images[0].get_clim() == images[1].get_clim()
    edges = [-0.5, 5.5, 4.5, -0.5] if form == "uneven" else [-0.5, 5.5, 9, 19]
    assert_allclose(images[2].get_extent(), edges)
    with pytest.raises(ValueError, match="one to split, or 3"):
        jaxlm.plot.fit(res, [ax, ax])


def test_importing_jaxlm_loads_no_extra():
    code = (
        "import sys, jaxlm; assert not {'matplotlib', 'pandas', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("peaks", [2, 12])
def test_the_legend_covers_no_data(peaks, ax):
    x = np.linspace(0, peaks, 40 * peaks)
    model = sum(jaxlm.models.Lorentzian(f"line{i}") for i in range(peaks))
    truth = np.ravel([(1, i + 0.5, 0.1) for i in range(peaks)])
    y = model(x, *truth) + np.random.default_rng(0).uniform(-1, 1, len(x))
    jaxlm.plot.fit(jaxlm.fit(model, x, y, truth, options=jaxlm.Options(max_iterations=1)), ax)
    ax.figure.draw_without_rendering()
    points = ax.transData.transform(np.c_[x, y])
    assert ax.get_legend().get_window_extent().count_contains(points) == 0
    assert ax.get_window_extent().count_contains(points) == len(x)
