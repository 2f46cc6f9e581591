"""One fit of many points, which is evaluated in blocks of rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Status
from jaxlm.codegen.slicing import slicing
from jaxlm.tracing.traced import trace
from tests.problems import START, TRUTH, decay, decay_jacobian, decay_numpy

POINTS = 12_347
TIMES = np.linspace(0, 4, POINTS)
NOISE = np.random.default_rng(0).normal(0, 0.05, POINTS)
X = np.random.default_rng(1).uniform(1, 2, (7, 7)).astype(np.float32)
GROUPS = np.arange(7) % 3
SLICEABLE = {
    "pointwise": lambda p, x: p[0] * jnp.exp(-p[1] * x[0]) + jnp.where(x[1] > 1.5, p[2], 0),
    "centred": lambda p, x: p[0] * (x[0] - x[0].mean()) + p[1] * jnp.arange(7.0),
    "matrix": lambda p, x: x[:, :3] @ p,
    "transposed": lambda p, x: jnp.tanh(p @ x[:3]),
    "outer": lambda p, x: p[0] * x[0][:, None] + p[1] * x[0][None, :],
    "components": lambda p, x: jnp.sum(p[None] * jnp.cos(x[0][:, None] * p[None]), 1),
    "grouped": lambda p, x: p[GROUPS] * x[2],
    "stacked": lambda p, x: jnp.stack([p[0] * x[0], p[1] + x[1]], 1).reshape(7, 1, 2),
    "joined": lambda p, x: jnp.concatenate([p[0] * x, x[:, :2]], 1),
    "unpacked": lambda p, x: sum(a * row for a, row in zip(p, x.T[:3], strict=True)),
}
COUPLED = {
    "cumulative": lambda p, x: jnp.cumsum(p[0] * x[0]),
    "shifted": lambda p, x: jnp.roll(p[0] * x[0], 1),
    "reversed": lambda p, x: (p[0] * x[0])[::-1],
    "flattened": lambda p, x: (p[0] * x).ravel(),
    "smoothed": lambda p, x: jnp.convolve(p[0] * x[0], jnp.ones(3), "same"),
    "differenced": lambda p, x: jnp.diff(p[0] * x[0]),
    "parameters": lambda p, x: p * x[0, :3],
}


def slicing_of(function):
    traced = trace(function, np.ones(3, np.float32), X)
    program = traced.computation.program
    return traced, slicing(program, program.inputs[-2:-1], axis=0, size=2)


@pytest.mark.parametrize("name", SLICEABLE)
def test_a_slice_of_the_result_comes_from_slices_of_the_data(name):
    p = np.float32([0.5, 1.5, -0.7])
    traced, found = slicing_of(SLICEABLE[name])
    arrays = zip(found.data.run([*traced.constants, None, X]), found.axes, strict=True)
    pieces = [a if axis is None else np.take(a, [3, 4], axis) for a, axis in arrays]
    (result,) = found.piece.run([*pieces, p])
    assert_allclose(result, SLICEABLE[name](jnp.array(p), X)[3:5], rtol=1e-5)


@pytest.mark.parametrize("name", COUPLED)
def test_rows_that_depend_on_each_other_are_not_sliced(name):
    assert slicing_of(COUPLED[name])[1] is None


def test_a_long_weighted_fit_with_gaps_matches_scipy():
    sigma = 1 + TIMES
    y = decay_numpy(TIMES, *TRUTH) + sigma * NOISE
    y[::7] = np.nan
    found, known = jaxlm.fit(decay, TIMES, y, START, sigma=sigma), ~np.isnan(y)
    params, covariance = scipy.optimize.curve_fit(
        decay_numpy, TIMES[known], y[known], START, sigma[known], jac=decay_jacobian, ftol=1e-15
    )
    assert found.success
    assert found.dof == known.sum() - 3
    assert_allclose(found.params, params, rtol=1e-7)
    assert_allclose(found.covariance, covariance, rtol=1e-6)


@pytest.mark.slow
def test_an_ill_conditioned_long_fit_loses_no_digits_to_squaring():
    powers, truth = np.vander(TIMES + 3, 8), np.arange(8.0) + 1
    found = jaxlm.least_squares(lambda p: powers @ p - powers @ truth, np.zeros(8))
    assert np.linalg.cond(powers / np.linalg.norm(powers, axis=0)) > 1e7
    assert found.status == Status.ZERO_RESIDUAL
    assert_allclose(found.x[:4], truth[:4], rtol=1e-6)


@pytest.mark.slow
def test_a_long_robust_fit_of_counts_on_a_grid_is_that_of_the_whole_jacobian():
    def image(grid, a, k, b):
        return 20 * decay(grid[0][:, None] * grid[1][None], a, k, b)

    def unsliceable(*arguments):
        return image(*arguments)[::-1]

    grid = np.linspace(0, 2, 151), np.linspace(0, 2, 83)
    y = np.random.default_rng(0).poisson(image(grid, *TRUTH)).astype(float)
    settings = {"noise": "poisson", "loss": jaxlm.losses.Huber(1.0), "bounds": (0.55, 9)}
    found = jaxlm.fit(image, grid, y, START, **settings)
    expected = jaxlm.fit(unsliceable, grid, y[::-1], START, **settings)
    assert found.success
    assert found.active_bounds[2] == -1
    for field in ("params", "cost", "covariance"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-9)


@pytest.mark.slow
def test_a_long_complex_fit_mends_its_jacobian_and_sees_a_bad_point():
    def wave(t, a, k):
        return a * jnp.exp(1j * jnp.sqrt(k * t))

    y = 2 * np.exp(1j * np.sqrt(3 * TIMES))
    assert_allclose(jaxlm.fit(wave, TIMES, y, [1.5, 2.5]).params, [2, 3])
    y[-1] = np.inf
    assert jaxlm.fit(wave, TIMES, y, [1.5, 2.5]).status == Status.NONFINITE_RESIDUAL


@pytest.mark.slow
def test_memory_does_not_hold_a_jacobian_and_the_solve_exports():
    points = jax.ShapeDtypeStruct((10**7,), np.float32)
    solve = jax.jit(lambda t, y: jaxlm.fit(decay, t, y, START).stderr)
    memory = solve.lower(points, points).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3 * 4 * 10**7
    assert (
        "lapack" not in jax.export.export(solve, platforms=["cuda"])(points, points).mlir_module()
    )
