"""Several CPU devices, in one process and in two."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxlm
from tests.problems import START, TRUTH, T, decay, decay_data, decay_numpy, line

pytestmark = [pytest.mark.newest, pytest.mark.cpu]

COLLECTIVE = r" (all-gather|all-reduce|all-to-all|collective-permute)(-start)?\("


def mesh_of(kind, shape=(4,)):
    names = tuple("ab"[: len(shape)])
    return jax.make_mesh(shape, names, (kind,) * len(shape), devices=jax.devices("cpu"))


def sharded(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


def lines(*batch):
    """Data on lines, and the least-squares coefficients of each."""
    y = np.float32(decay_data(*batch))
    inverse = np.linalg.pinv(np.vander(T, 2, increasing=True))
    return y, y @ inverse.T, inverse


@pytest.mark.slow
def test_a_batch_that_does_not_divide_spreads_over_a_mesh():
    y = decay_data(11)
    y[9] = np.nan
    found = jaxlm.fit_batch(decay, T, y, START, mesh=mesh_of(AxisType.Explicit, (2, 2)))
    expected = jaxlm.fit_batch(decay, T, y, START)
    assert isinstance(found.params, np.ndarray) and found.success.sum() == 10
    for field in ("params", "stderr", "status"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-9)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_sharded_data_give_results_on_the_same_devices(kind):
    y, expected, _ = lines(8, 3)
    found = jaxlm.fit_batch(line, T, sharded(y, mesh_of(kind)), [1, 1])
    assert [shard.data.shape for shard in found.params.addressable_shards] == [(2, 3, 2)] * 4
    assert_allclose(found.params, expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_batch_and_its_gradient_need_no_communication(kind):
    y, _, inverse = lines(8)
    mesh = mesh_of(kind)

    @jax.jit
    @jax.grad
    def gradient(y):
        return jaxlm.fit_batch(line, T, y, [1, 1], mesh=mesh).params[:, 1].sum()

    with jax.set_mesh(mesh):
        program = gradient.lower(sharded(y, mesh)).compile()
    assert not re.search(COLLECTIVE, program.as_text())
    assert_allclose(program(sharded(y, mesh)), np.tile(inverse[1], (8, 1)), atol=1e-6)


@pytest.mark.slow
def test_one_fit_shares_its_rows_among_the_devices():
    t = np.linspace(0, 4, 1003)
    y = decay_numpy(t, *TRUTH) + np.random.default_rng(0).normal(0, 0.05, len(t))
    mesh = mesh_of(AxisType.Explicit)
    found, expected = (jaxlm.fit(decay, t, y, START, mesh=each) for each in (mesh, None))
    assert found.success
    for field in ("params", "covariance", "cost", "dof", "success"):
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-9)

    t, y = (sharded(np.float32(a[:1000]), mesh) for a in (t, y))
    solve = jax.jit(lambda t, y: jaxlm.fit(line, t, y, [1, 1], mesh=mesh).params)
    program = solve.lower(t, y).compile()
    moved = [row for row in program.as_text().splitlines() if re.search(COLLECTIVE, row)]
    assert moved
    assert not [row for row in moved if re.search(r"\[(1000|250)", row.split("=")[1])]
    assert_allclose(program(t, y), np.polyfit(t, y, 1)[::-1], rtol=1e-4)
    eager = jaxlm.least_squares(lambda p, t, y: line(t, *p) - y, jnp.ones(2), (t, y))
    assert_allclose(eager.x, program(t, y), rtol=1e-4)


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match="make_mesh"):
        jaxlm.fit_batch(decay, T, decay_data(2), START, mesh=4)


@pytest.mark.slow
def test_two_processes_run_the_same_call():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.batch.one_of_two", address]
    settings = {"cwd": Path(__file__).parents[2], "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([*command, "0"], **settings) as first,
        subprocess.Popen([*command, "1"], **settings) as second,
    ):
        try:
            errors = [process.communicate(timeout=200)[1] for process in (first, second)]
        finally:
            first.kill()
            second.kill()
    assert (first.returncode, second.returncode) == (0, 0), errors
