import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxlm
from jaxlm import Options
from tests.problems import START, T, decay, decay_data

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("solver", ["cholesky", "residual_space", "cg"])
def test_every_linear_model_finds_the_same_fit(solver):
    keywords = {"bounds": (0, [9, 0.7, 9]), "loss": jaxlm.losses.Huber(0.05)}
    res = jaxlm.fit(
        decay, T, decay_data(), START, options=Options(linear_solver=solver), **keywords
    )
    default = jaxlm.fit(decay, T, decay_data(), START, **keywords)
    assert res.success and default.success
    assert_allclose(res.params, default.params, rtol=1e-9)
    assert_allclose(res.stderr, default.stderr, rtol=1e-8)


# By default the pattern is found, and the solve and its gradient hold a sparse factor each.
@pytest.mark.parametrize(("solver", "limit"), [("cg", 100e6), (None, 125e6)])
def test_100_000_parameters_and_their_gradient_need_little_memory(x64, solver, limit):
    size, rng = 100_000, np.random.default_rng(0)
    y, probe = rng.normal(size=size), rng.normal(size=size)

    def smooth(y):
        sol = jaxlm.least_squares(
            lambda x: (x - y, 2 * jnp.diff(x)),
            np.zeros(size),
            options=Options(linear_solver=solver),
        )
        return sol.x @ probe, sol

    program = jax.jit(jax.grad(smooth, has_aux=True)).lower(y).compile()
    assert program.memory_analysis().temp_size_in_bytes < limit
    gradient, sol = program(y)
    bands = np.stack([np.full(size, -4.0), np.r_[5, np.full(size - 2, 9), 5]])
    assert sol.success
    assert_allclose(sol.x, scipy.linalg.solveh_banded(bands, y), atol=1e-9)
    assert_allclose(gradient, scipy.linalg.solveh_banded(bands, probe), atol=1e-9)


def test_far_more_parameters_than_residuals(x64):
    matrix = np.random.default_rng(0).normal(size=(6, 5000)) / 70

    def solve(target):
        sol = jaxlm.least_squares(lambda x: jnp.sinh(matrix @ x) - target, np.zeros(5000))
        return sol.x, sol

    target = np.arange(6.0)
    program = (
        jax.jit(jax.jacrev(lambda t: (solve(t)[0][:2], solve(t)[1]), has_aux=True))
        .lower(target)
        .compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 20e6
    slopes, sol = program(target)
    assert sol.success
    assert_allclose(matrix @ sol.x, np.arcsinh(target), atol=1e-12)
    assert_allclose(slopes, np.linalg.pinv(matrix)[:2] / np.hypot(1, target), atol=1e-9)
