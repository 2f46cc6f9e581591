"""How an eager batch reaches an accelerator, with stand-ins for the devices and for the solver."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxlm
from jaxlm import Options, Status
from jaxlm.batch import accelerators, whitening
from jaxlm.batch.schedule import Schedule, scheduled
from jaxlm.fitting.problem import fit_problem
from jaxlm.inputs.data import Noise
from jaxlm.inputs.problem import Settings
from jaxlm.problems.summary import outcome_like, with_errors
from tests.problems import T, decay_data, line

pytestmark = [pytest.mark.newest, pytest.mark.cpu]

GIB = 1 << 30


class Card(NamedTuple):
    bytes_limit: int | None = 40 * GIB
    bytes_in_use: int = 0
    platform: str = "gpu"

    def memory_stats(self):
        return None if self.bytes_limit is None else self._asdict()


def tasks(y, x=None, p0=(1.0, 1.0), sigma=None, noise="gaussian", bounds=None):
    x = np.linspace(0, 1, y.shape[1], dtype=np.float32) if x is None else x
    settings, errors = Settings(bounds, None, (), None, Options()), Noise(sigma, False, noise)
    with fit_problem(
        line, x, y, p0, errors, settings, in_batch=True, x_per_fit=x.ndim > 1
    ) as found:
        return found.tasks


def ones(fits, points):
    return np.broadcast_to(np.float32(1), (fits, points))


def length(batch, card=None):
    return accelerators.chunk_length(batch, [card or Card()])


def test_a_million_fits_take_several_chunks_and_any_number_takes_the_same_length():
    lengths = {length(tasks(ones(fits, 25))) for fits in (2, 1000, 5000, 2**20)}
    assert len(lengths) == 1 and 2**16 <= lengths.pop() <= 2**18


def test_long_fits_take_short_chunks():
    assert length(tasks(ones(10, 10**6))) <= 16


@pytest.mark.parametrize("limit", [0, None])
def test_a_device_that_reports_no_memory_gets_long_chunks(limit):
    assert length(tasks(ones(2, 25)), Card(limit, bytes_in_use=1000)) >= 2**16


def test_chunks_fit_in_the_free_memory_with_their_whiteners():
    batch = tasks(ones(2, 256), sigma=np.eye(256, dtype=np.float32))
    card, whitener_bytes = Card(GIB, bytes_in_use=GIB - 10**8), 4 * 256**2
    assert 1 < length(batch, card) < 10**8 / (2 * whitener_bytes)
    assert length(whitening.with_shared_whitener(batch), card) > 10**8 / whitener_bytes


@given(st.integers(0, 10**6), st.floats(0, 0.1))
def test_a_shared_whitener_whitens_each_fit_that_has_no_gaps_of_its_own(seed, share):
    rng = np.random.default_rng(seed)
    y, root = rng.normal(size=(5, 8)), rng.normal(size=(8, 16))
    y[:, rng.random(8) < 0.2] = y[rng.random(y.shape) < share] = np.nan
    batch = tasks(y, sigma=root @ root.T)
    whitener = whitening.with_shared_whitener(batch).stacked.objective.observations.whitener
    for row, has_own_gaps in zip(y, whitening.has_own_gaps(batch), strict=True):
        known = ~np.isnan(row)
        chi2 = row[known] @ np.linalg.solve(root[known] @ root[known].T, row[known])
        assert np.isclose(np.sum((whitener @ np.nan_to_num(row)) ** 2), chi2) != has_own_gaps


def first_point(chunk, count):
    """A solver whose cost is the first point of the data."""
    one = chunk.one_fit()
    like = jax.eval_shape(with_errors, one, outcome_like(one))
    blank = jax.tree.map(lambda a: jnp.zeros((chunk.size, *a.shape), a.dtype), like)
    cost = chunk.stacked.objective.observations.y[:, 0]
    return replace(blank, cost=cost, status=blank.status + int(Status.CONVERGED))


def fed(solve, y, devices, **fields):
    counts = []
    with scheduled(Schedule(slab_width=16, **fields)):
        feeder = accelerators.Feeder(tasks(y), devices)
        feeder.run(solve, feeder.length, lambda status: counts.append(len(status)))
    assert_array_equal(feeder.results.cost, y[:, 0])
    assert sum(counts) == len(y)
    return feeder.results, counts


def exhausted():
    return jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


@pytest.fixture(params=["host", "device"])
def data(request):
    y = np.float32(decay_data(100))
    return y if request.param == "host" else jax.device_put(y, jax.devices("cpu")[1])


def test_a_chunk_that_does_not_fit_is_halved_until_it_does(data):
    def in_little_memory(chunk, count):
        if chunk.size > 4:
            raise exhausted()
        return first_point(chunk, count)

    results, counts = fed(in_little_memory, data, jax.devices("cpu")[1:2])
    assert set(counts) == {4}
    assert type(results.cost) is type(data)


def test_what_was_solved_before_memory_ran_out_is_kept(data):
    calls = iter(range(100))

    def fail_the_third(device):
        if next(calls) == 2:
            raise exhausted()

    _, counts = fed(first_point, data, jax.devices("cpu")[1:2], on_chunk=fail_the_third)
    assert counts.count(16) >= 2 and 8 in counts


@pytest.mark.parametrize("error", [exhausted(), jax.errors.JaxRuntimeError("INTERNAL: lost")])
def test_an_error_that_halving_cannot_mend_gets_through(error, data):
    def fail(chunk, count):
        raise error

    with pytest.raises(jax.errors.JaxRuntimeError, match=str(error)):
        fed(fail, data, jax.devices("cpu")[1:2])


def test_chunks_from_the_host_go_to_all_devices():
    used, devices = [], jax.devices("cpu")[:2]
    fed(first_point, np.float32(decay_data(100)), devices, on_chunk=used.append)
    assert set(used) == set(devices)


def test_a_batch_runs_where_it_is_placed_or_else_on_the_default_device():
    y, cards, cpus = np.float32(decay_data(4000)), (Card(), Card(GIB)), jax.devices("cpu")
    with jax.default_device(cpus[3]):
        loose = jnp.asarray(y)
    with scheduled(Schedule(devices=cards)), jax.default_device(None):
        assert accelerators.devices_for(tasks(y)) == list(cards)
        assert accelerators.devices_for(tasks(loose)) == [cpus[3]]
        with jax.default_device(cpus[1]):
            assert accelerators.devices_for(tasks(y)) == [cpus[1]]
            assert accelerators.devices_for(tasks(jax.device_put(y, cpus[2]))) == [cpus[2]]


@pytest.mark.slow
def test_beside_an_accelerator_the_cpu_keeps_its_own_schedule():
    traced, y, cpu = [], np.float32(decay_data(2)), jax.devices("cpu")[0]
    with scheduled(Schedule(devices=(Card(),), on_trace=traced.append)), jax.default_device(cpu):
        assert jaxlm.fit_batch(line, T, y, [1, 1]).success.all()
    assert set(traced) == {"lanes"}


@pytest.fixture
def placed(monkeypatch):
    """Puts a large array on a stand-in accelerator, from which NumPy must not fetch it."""

    def guarded(function):
        def call(array, *rest, **named):
            assert not (isinstance(array, jax.Array) and array.size > 2**16), "It came back."
            return function(array, *rest, **named)

        return call

    for name in ("asarray", "array", "isnan", "isposinf", "isfinite"):
        monkeypatch.setattr(np, name, guarded(getattr(np, name)))
    with scheduled(Schedule(lane_platforms=())):
        yield lambda value, width=2: jax.device_put(
            np.full((2**15 + 1, width), value, np.float32), jax.devices("cpu")[1]
        )


@pytest.mark.slow
def test_data_on_a_device_are_checked_there(placed):
    y = placed(1)
    tasks(y, x=placed([0, 1e-9]), p0=y, sigma=y, bounds=(placed(0), placed(2)))
    with pytest.raises(ValueError, match="sigma must be positive"):
        tasks(y, sigma=placed([1, 0]))
    with pytest.raises(ValueError, match="must be a covariance"):
        tasks(y, sigma=np.float32([[1, 2], [2, 1]]))
    with pytest.raises(ValueError, match="negative counts"):
        tasks(placed(-1), noise="poisson")
    with pytest.raises(ValueError, match="no room"):
        tasks(y, bounds=(placed(2), placed(0)))


@pytest.mark.slow
def test_an_eager_batch_takes_a_random_key_for_each_fit():
    keys = jax.random.split(jax.random.key(0), 3)
    found = jaxlm.least_squares_batch(lambda x, key: x - jax.random.normal(key), 0.0, (keys,))
    np.testing.assert_allclose(found.x, jax.vmap(jax.random.normal)(keys), rtol=1e-6)
