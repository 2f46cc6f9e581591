"""The QR model of a trace, against NumPy's least squares."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxlm.linear.pivoted import PivotedQR

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.compiler, pytest.mark.newest]
seeds, ranks = st.integers(0, 10**6), st.integers(1, 5)
flags = st.lists(st.booleans(), min_size=5, max_size=5).filter(any).map(np.array)
units = st.lists(st.integers(-100, 100), min_size=5, max_size=5).map(lambda p: 10.0 ** np.array(p))
each_height = pytest.mark.parametrize("rows", [3, 9])


def problem(seed, rows, rank):
    rng = np.random.default_rng(seed)
    jacobian = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, 5))
    return jacobian, rng.normal(size=rows), np.linalg.norm(jacobian, axis=0) * rng.uniform(1, 9, 5)


def damped_step(jacobian, residual, scale, damping):
    stack = np.vstack([jacobian / scale, damping**0.5 * np.eye(5)])
    return -np.linalg.lstsq(stack, np.r_[residual, np.zeros(5)], rcond=1e-12)[0] / scale


@jax.jit
def measures(jacobian, residual, free):
    model = PivotedQR.of(jacobian, residual, is_bounded=True)
    return model.project(free).offset, model.gradient(1.0), model.pivots, model.may_lack_rank()


@jax.jit
def step_at(jacobian, residual, scale, free, shift, damping):
    model = PivotedQR.of(jacobian, residual, is_bounded=True)
    return model.subproblem(scale, free, shift).step(damping)


@jax.jit
def step_within(jacobian, residual, scale, radius):
    subproblem = PivotedQR.of(jacobian, residual, is_bounded=False).subproblem(scale, True)
    damping = subproblem.damping_for(radius)
    return damping, subproblem.step(damping)


@each_height
@given(seeds, ranks, flags, units)
def test_it_has_the_rank_the_gradient_and_the_projection_in_any_units(
    rows, seed, rank, free, units
):
    jacobian, residual, _ = problem(seed, rows, rank)
    offset, gradient, pivots, may_lack_rank = measures(jacobian * units, residual, free)
    columns = jacobian[:, free]
    assert np.count_nonzero(pivots) == min(rank, rows)
    assert may_lack_rank == (min(rank, rows) < 5)
    assert_allclose(gradient / units, residual @ jacobian, atol=1e-12)
    assert_allclose(offset, np.linalg.norm(columns @ np.linalg.pinv(columns, 1e-12) @ residual))


@each_height
@given(seeds, ranks, flags, units, st.sampled_from([0.0, 1e-6, 0.3, 1e9]))
def test_the_step_of_the_free_coordinates_has_the_least_norm(
    rows, seed, rank, free, units, damping
):
    jacobian, residual, scale = problem(seed, rows, rank)
    shift = np.where(free, 0, 0.3)
    found = step_at(jacobian * units, residual, scale * units, free, shift / units, damping) * units
    expected = damped_step(jacobian * free, residual + jacobian @ shift, scale, damping)
    assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


@each_height
@given(seeds, ranks, st.sampled_from([1e-12, 1e-3, 0.5, 0.99, 2.0]))
def test_the_step_is_damped_just_enough_for_the_radius(rows, seed, rank, share):
    jacobian, residual, scale = problem(seed, rows, rank)
    full = np.linalg.norm(scale * damped_step(jacobian, residual, scale, 0))
    damping, step = step_within(jacobian, residual, scale, share * full)
    assert (damping == 0) == (share > 1)
    assert_allclose(np.linalg.norm(scale * step), min(share, 1) * full, rtol=2e-3)
    assert_allclose(step, damped_step(jacobian, residual, scale, float(damping)), rtol=1e-5)
