"""Batches that are read from disk, and results that come a chunk at a time."""

import _thread
import math
import signal
import sys
import threading
import tracemalloc
from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxlm
from jaxlm.batch.schedule import Schedule, current_schedule, scheduled
from jaxlm.inputs.arrays import Stored
from tests.problems import START, T, decay, decay_data


def in_memmap(folder, name, array):
    np.save(folder / f"{name}.npy", array.astype(array.dtype.newbyteorder()))
    return np.load(folder / f"{name}.npy", mmap_mode="r")


def in_hdf5(folder, name, array):
    return pytest.importorskip("h5py").File(folder / name, "w").create_dataset(name, data=array)


def in_zarr(folder, name, array):
    return pytest.importorskip("zarr").create_array(folder / name, data=array, chunks=(2, 3, 8))


def assert_same(found, expected):
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), found, expected)


@pytest.fixture
def short_ranges():
    with scheduled(Schedule(range_bytes=4000)):
        yield


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.data())
def test_any_range_of_a_stored_array_is_that_of_the_flat_one(shape, data):
    array = np.arange(math.prod(shape)).reshape(shape[::-1]).T
    ends = sorted(data.draw(st.integers(0, array.size)) for _ in range(2))
    assert_array_equal(
        Stored.of(array).reshape((array.size,))[slice(*ends)], array.ravel()[slice(*ends)]
    )


@pytest.mark.parametrize("store", [in_memmap, in_hdf5, in_zarr])
def test_a_cube_on_disk_gives_the_results_of_one_in_memory(store, tmp_path, short_ranges):
    y = decay_data(5, 7)
    y[1, 2], y[4, 6, :3] = np.nan, np.nan
    sigma, starts = 1 + np.abs(decay_data(5, 7, seed=1)), np.broadcast_to(START, (5, 7, 3))
    stored = store(tmp_path, "y", y)
    found = jaxlm.fit_batch(decay, T, stored, starts, sigma=store(tmp_path, "s", sigma))
    assert Stored.is_on_disk(stored)
    assert_same(found, jaxlm.fit_batch(decay, T, y, starts, sigma=sigma))
    assert found.success.sum() == 34


@scheduled(Schedule(range_bytes=1 << 19))
def test_counts_on_disk_are_converted_a_range_at_a_time(tmp_path):
    t = np.linspace(0, 4, 2000)
    y = in_memmap(tmp_path, "y", np.tile(np.uint16(1000 * np.exp(-t)), (6000, 1)))
    jaxlm.fit_batch(decay, t, y[:2], [900, 1, 0])
    tracemalloc.start()
    assert jaxlm.fit_batch(decay, t, y, [900, 1, 0]).success.all()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < y.size * 8 / 4


def test_changes_to_a_copy_on_write_map_are_seen_and_kept(tmp_path, short_ranges):
    np.save(tmp_path / "y.npy", np.zeros((60, len(T))))
    y = np.load(tmp_path / "y.npy", mmap_mode="c")
    y[:] = decay_data(60)
    assert_same(
        jaxlm.fit_batch(decay, T, y, START), jaxlm.fit_batch(decay, T, decay_data(60), START)
    )
    assert_array_equal(y, decay_data(60))


def test_a_job_resumes_from_its_last_chunk(short_ranges):
    # As many fits to a chunk as points, so that each chunk alone would be ambiguous.
    y, sigma = decay_data(50), np.linspace(1, 2, 50)
    whole = jaxlm.fit_batch(decay, T, y, START, sigma=sigma)
    rows, first = next(jaxlm.fit_chunks(decay, T, y, START, sigma=sigma, chunk_size=len(T)))
    assert whole.success.all() and not jax.config.jax_enable_x64
    rest = list(jaxlm.fit_chunks(decay, T, y, START, sigma=sigma, chunk_size=20, start=rows.stop))
    assert [rows for rows, _ in rest] == [slice(20, 40), slice(40, 50)]
    assert_same(jax.tree.map(lambda *a: np.concatenate(a), first, *(r for _, r in rest)), whole)
    assert not list(jaxlm.fit_chunks(decay, T, y, START, start=50))


@pytest.mark.parametrize("wrong", [{"start": 4}, {"start": -1}, {"chunk_size": 0}])
def test_bad_chunks_are_refused_at_the_call(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        jaxlm.fit_chunks(decay, T, decay_data(3), START, **wrong)


@pytest.mark.parametrize(
    ("wanted", "is_terminal", "delay", "is_shown"),
    [
        (True, False, 99, True),
        (None, True, 0, True),
        (None, True, 99, False),
        (None, False, 0, False),
        (False, True, 0, False),
    ],
)
def test_the_bar_shows_on_long_runs_that_someone_watches(
    wanted, is_terminal, delay, is_shown, capsys, monkeypatch
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with scheduled(replace(current_schedule(), progress_delay=delay)):
        jaxlm.fit_batch(decay, T, decay_data(300), START, progress=wanted)
    assert ("300/300" in capsys.readouterr().err) == is_shown


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.cpu
def test_an_interrupt_leaves_the_waiting_chunks_undone(ctrl_c):
    begun, lock = [], threading.Lock()

    def interrupt_the_third(device):
        with lock:
            begun.append(device)
            if len(begun) == 3:
                _thread.interrupt_main()

    with scheduled(Schedule(on_chunk=interrupt_the_third)), pytest.raises(KeyboardInterrupt):
        jaxlm.fit_batch(decay, T, np.broadcast_to(decay_data(), (2**20, len(T))), START)
    assert len(begun) < 16
