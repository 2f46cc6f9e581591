"""The accelerators' schedule, run on virtual devices of the CPU, against the CPU's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxlm
from benchmarks import narrowing
from jaxlm.batch.schedule import Schedule, scheduled
from tests.problems import START, T, decay, decay_data, line

pytestmark = pytest.mark.slow


def accelerator(**fields):
    """With slabs and stages so small that a few hundred fits take several."""
    stages = {"slab_width": 100, "max_stages": 2, "min_stage_width": 4, "narrow_stage_width": 50}
    return scheduled(Schedule(lane_platforms=(), min_chunk_length=16, **stages, **fields))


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


def test_a_ready_model_with_its_guesses_from_chunks_on_all_devices():
    model, y, used = jaxlm.models.Exponential(), decay_data(150), []
    expected = jaxlm.fit_batch(model, T, y)
    with accelerator(free_bytes=200_000, devices=tuple(jax.devices()[:2]), on_chunk=used.append):
        assert_same(jaxlm.fit_batch(model, T, y), expected)
    assert set(used) == set(jax.devices()[:2])
    assert len(used) >= 5


def test_data_on_a_device_stay_there(x64):
    device, y = jax.devices()[2], decay_data(40)
    with accelerator(free_bytes=200_000):
        found = jaxlm.fit_batch(decay, T, jax.device_put(y, device), START)
    assert found.params.devices() == {device}
    assert_same(found, jaxlm.fit_batch(decay, T, y, START))


def test_gradients_over_a_mesh_and_through_the_second_pass(x64):
    def with_twin(t, a, b, k):
        return (a + b) * jnp.exp(-k * t)

    def gradient(**keywords):
        def total(y):
            return jnp.sum(jaxlm.fit_batch(with_twin, T, y, [1, 2, 1], **keywords).params ** 2)

        return jax.jit(jax.grad(total))(decay_data(6))

    expected = gradient()
    with accelerator():
        found = gradient(mesh=jax.sharding.Mesh(jax.devices(), ("fits",)))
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
