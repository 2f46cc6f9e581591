"""The accelerators' schedule, run on virtual devices of the CPU, against the CPU's own."""

import re
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import narrowing, transformed
from jaxlm.batch.schedule import Schedule, scheduled
from tests.problems import START, T, decay, decay_data, line

pytestmark = [pytest.mark.slow, pytest.mark.cpu]


def accelerator(**fields):
    """With slabs and stages so small that a few hundred fits take several."""
    stages = {"slab_width": 100, "max_stages": 2, "min_stage_width": 4, "narrow_stage_width": 50}
    return scheduled(Schedule(lane_platforms=(), **stages, **fields))


def assert_same(found, expected, rtol=1e-7):
    assert_array_equal(found.status, expected.status)
    good = np.asarray(expected.success)
    assert good.mean() > 0.9
    for field in ("params", "stderr", "cost"):
        ours, theirs = (jax.tree.leaves(getattr(each, field)) for each in (found, expected))
        for a, b in zip(ours, theirs, strict=True):
            assert_allclose(np.asarray(a)[good], np.asarray(b)[good], rtol=rtol, err_msg=field)


def test_bounds_gaps_a_loss_counts_and_hard_fits():
    y = np.float64(np.random.default_rng(0).poisson(100 * decay_data(230)))
    starts = np.tile([200, 0.5, 20], (230, 1))
    y[::3, 4], y[5], y[9, 0], y[150, 2] = np.nan, np.nan, np.inf, -1
    # With no height the rate has no effect, which only the second pass can certify.
    y[201] = np.linspace(10, 90, len(T)).round()
    keywords = {"noise": "poisson", "loss": jaxlm.losses.Huber(2.0), "bounds": (0, [500, 0.8, 99])}
    expected = jaxlm.fit_batch(decay, T, y, starts, **keywords)
    with accelerator():
        found = jaxlm.fit_batch(decay, T, y, starts, **keywords)
    assert len(set(expected.status.tolist())) >= 4
    assert_array_equal(found.status, expected.status)
    assert_allclose(found.cost, expected.cost, rtol=1e-9)
    assert_same(*(jax.tree.map(lambda a: np.asarray(a)[:200], r) for r in (found, expected)))


def test_one_program_serves_all_sizes_on_a_device_and_the_second_pass_waits_until_needed(x64):
    traced, y, device = [], decay_data(150), jax.devices("cpu")[2]
    starts = np.tile(START, (150, 1))
    # With no height the rate has no effect, which only the second pass can certify.
    y[140], starts[140] = 1, [0, 1, 1]
    expected = jaxlm.fit_batch(decay, T, y, starts)
    with accelerator(on_trace=traced.append):
        for size, passes in [(3, ["stages"]), (130, ["stages"]), (150, ["stages", "single"])]:
            found = jaxlm.fit_batch(decay, T, jax.device_put(y[:size], device), starts[:size])
            assert traced == passes
            assert_same(found, jax.tree.map(itemgetter(slice(size)), expected))
    assert found.params.devices() == {device}


def test_padding_is_not_solved_and_the_slowest_fits_of_all_chunks_are_awaited_together(
    compilations,
):
    steps, y = [], decay_data(2 * 64 + 1)
    starts = np.tile(jaxlm.fit(decay, T, y[0], START).params, (len(y), 1))
    starts[[5, 70]] = [100, 30, -20]
    stages = {"slab_width": 64, "min_stage_width": 1, "narrow_stage_width": 0}

    def on_step(width, running):
        steps.append((int(width), int(running)))

    chunks, cpu = [], jax.devices("cpu")[0]
    schedule = Schedule(lane_platforms=(), on_step=on_step, on_chunk=chunks.append, **stages)
    with scheduled(schedule), jax.default_device(cpu):
        assert jaxlm.fit_batch(decay, T, y[:3], starts[:3]).success.all()
        assert max(steps) == (8, 3)
        chunks.clear()
        compilations.clear()
        found = jaxlm.fit_batch(decay, T, y, starts)
    assert len(chunks) == 3 + 1 and not compilations
    assert_same(found, jaxlm.fit_batch(decay, T, y, starts))


def test_a_covariance_under_jit_has_one_whitener_but_for_fits_with_their_own_gaps(x64):
    y, covariance = decay_data(300), 0.01 * (np.eye(len(T)) + 0.3)
    y[:, 7], y[1, :4], y[2], y[290, -1] = np.nan, np.nan, np.nan, np.nan
    with accelerator():
        solve = jax.jit(lambda y: jaxlm.fit_batch(decay, T, y, START, sigma=covariance)).lower(y)
        widths = set(re.findall(rf"tensor<(\d+)x{len(T)}x{len(T)}xf64>", solve.as_text()))
        found = solve.compile()(y)
    # A block of the second pass has 8 fits, and a slab of the first 100.
    assert widths <= {"1", "8"}
    assert found.status[2] == jaxlm.Status.TOO_FEW_POINTS and found.success.sum() == 299
    for i in (0, 1, 290, 299):
        alone = jaxlm.fit(decay, T, y[i], START, sigma=covariance)
        assert_allclose(found.params[i], alone.params, rtol=1e-7)
        assert_allclose(found.stderr[i], alone.stderr, rtol=1e-7)


def test_a_batch_without_a_first_pass_gives_its_residuals_and_histories():
    targets, options = np.arange(6.0).reshape(3, 2), jaxlm.Options(history=True, max_iterations=9)
    with accelerator():
        found = jaxlm.least_squares_batch(
            lambda x, y: x - y, np.zeros((3, 1)), (targets,), options=options
        )
    assert_allclose(found.x[:, 0], targets.mean(1))
    assert_allclose(found.residual, [[0.5, -0.5]] * 3)
    assert_allclose(found.history.cost[:, 0], np.sum(targets**2, 1) / 2)


def test_poses_under_vmap_end_where_they_do_alone():
    case = transformed.poses(5)
    solve = partial(transformed.ours, case, fallback=False)
    starts, y = case.arguments("jaxlm")
    with accelerator():
        found = jax.jit(jax.vmap(solve))(starts, y)
    alone = [solve(jax.tree.map(itemgetter(i), starts), y[i]).wxyz_xyz for i in range(len(y))]
    assert_allclose(found.wxyz_xyz, alone, atol=1e-4)


@pytest.mark.parametrize("size", [9, 17])
def test_the_gradient_of_a_vmap_of_many_parameters_calls_no_library(size):
    def total(y):
        return jax.vmap(lambda y: jaxlm.least_squares(lambda x: x**3 - y, y).x)(y).sum()

    traced = jax.jit(jax.grad(total)).trace(np.ones((3, size), np.float32))
    module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in module
    assert not re.findall("cusolver|cholesky|triangular_solve", module)


def test_gradients_over_a_mesh_and_through_the_second_pass(x64):
    def with_twin(t, a, b, k):
        return (a + b) * jnp.exp(-k * t)

    def gradient(**keywords):
        def total(y):
            return jnp.sum(jaxlm.fit_batch(with_twin, T, y, [1, 2, 1], **keywords).params ** 2)

        return jax.jit(jax.grad(total))(decay_data(6))

    expected = gradient()
    with accelerator():
        found = gradient(mesh=jax.sharding.Mesh(jax.devices("cpu"), ("fits",)))
    assert np.abs(expected).max() > 0.01
    assert_allclose(found, expected, atol=1e-7)


def test_a_program_does_not_outlive_its_schedule():
    solve, y = jax.jit(lambda y: jaxlm.fit_batch(line, T, y, [1, 1]).params), decay_data(3)
    in_lanes = solve.lower(y).as_text()
    with scheduled(Schedule(lane_platforms=())):
        assert solve.lower(y).as_text() != in_lanes
    assert solve.lower(y).as_text() == in_lanes


def test_the_lanes_take_at_most_twice_the_steps_that_the_fits_need():
    executed, needed = narrowing.steps(narrowing.dim_spots(2**14))
    assert 5 * 2**14 < needed <= executed <= 2 * needed
