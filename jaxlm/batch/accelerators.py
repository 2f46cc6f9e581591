"""Feeding an eager batch to accelerators, from the host or from a device's own memory.

The length of a chunk follows from the size of one fit, so one program serves batches of all sizes.
A device holds two chunks, so that one is copied while the other is solved.

A fit that is still to be solved has the status RUNNING in the results. So work can go on after a
chunk did not fit in memory, and a solver may hand back a few slow fits to be solved together later.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Device

from jaxlm.batch import chunks
from jaxlm.batch.chunks import SolveChunk
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.cache import compiled
from jaxlm.codegen.internals import chosen_device
from jaxlm.core.status import Status
from jaxlm.numerics import Array, HostArray, int32, namespace, on_host
from jaxlm.problems import policies
from jaxlm.problems.batched import Batch
from jaxlm.problems.noise import Correlated
from jaxlm.problems.summary import outcome_like, with_errors
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import map_leaves

# To pass over this many numbers takes a device about as long as to launch the kernels of a step.
_SATURATING_ENTRIES = 1 << 25
_CHUNKS_PER_DEVICE = 2
# For a device that does not report its memory.
_ASSUMED_MEMORY_BYTES = 1 << 31
# An upper estimate of the copies of a fit's working arrays, were none of them fused.
_WORKING_COPIES = 4

# Takes the statuses of a chunk that has just been solved.
Done = Callable[[HostArray], object]


def devices_for(batch: Batch[Task]) -> list[Device]:
    """Where an eager batch runs.

    That is the first there is of: the device to which an array is committed, the default that the
    user has set, the device that holds the data, and all devices of this process.
    """
    data = [rows for rows in batch.per_fit_arrays if isinstance(rows, jax.Array)]
    committed = [a for a in jax.tree.leaves(batch) if isinstance(a, jax.Array) and a.committed]
    chosen = chosen_device()
    if placed := committed or (data if chosen is None else []):
        return [max(placed, key=np.size).addressable_shards[0].device]
    if isinstance(chosen, Device):
        return [chosen]
    return list(jax.local_devices(backend=chosen) if chosen else _all_devices())


def _all_devices() -> Sequence[Device]:
    return current_schedule().devices or jax.local_devices()


def _working_entries(task: Task) -> int:
    """Those of [J r] and the normal equations, if they are formed, and of its own whitener."""
    has_whitener = isinstance(task.objective.observations, Correlated)
    columns = 1 if policies.linear_solver(task) == "cg" else task.start.size + 1
    return columns * (task.rows + task.start.size) + has_whitener * task.rows**2


def saturating_width(batch: Batch[Task]) -> int:
    """How many such fits keep a device busy. More would only take memory."""
    fits = _SATURATING_ENTRIES // _working_entries(batch.one_fit())
    return _power_of_two(min(fits, current_schedule().slab_width))


def chunk_length(batch: Batch[Task], devices: Sequence[Device]) -> int:
    """A power of two, so that a change in the free memory seldom compiles again."""
    task = batch.one_fit()
    working_bytes = _WORKING_COPIES * _working_entries(task) * task.start.coordinates.dtype.itemsize
    fit_bytes = 2 * chunks.bytes_per_fit(batch) + working_bytes
    free_bytes = current_schedule().free_bytes or min(map(_free_bytes, devices))
    room = _power_of_two(free_bytes // (_CHUNKS_PER_DEVICE * fit_bytes))
    return min(saturating_width(batch), room)


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def _free_bytes(device: Device) -> int:
    stats = device.memory_stats() or {}
    # An allocator that reserves no pool reports a limit of zero.
    limit = stats.get("bytes_limit")
    return int(limit - stats.get("bytes_in_use", 0)) if limit else _ASSUMED_MEMORY_BYTES


class Feeder:
    """Holds the results of a batch while its passes fill them in.

    Data that are on a device stay there, and so do their results. Only the statuses come back.
    """

    def __init__(self, batch: Batch[Task], devices: Sequence[Device]) -> None:
        self._devices, self.length = list(devices), chunk_length(batch, devices)
        self._is_in_place = not on_host(max(batch.per_fit_arrays, key=np.size))
        one = batch.one_fit()
        like = jax.eval_shape(with_errors, one, outcome_like(one))
        zeros = partial(jnp.zeros, device=devices[0]) if self._is_in_place else np.zeros
        self._batch = jax.device_put(batch, devices[0]) if self._is_in_place else batch
        self.results: Outcome = map_leaves(lambda a: zeros((batch.size, *a.shape), a.dtype), like)

    @property
    def status(self) -> HostArray:
        return np.asarray(self.results.status)

    def reopen(self, is_due: Array) -> None:
        """Have the next `run` solve these fits again."""
        status = self.results.status
        status = namespace(status).where(is_due, int32(Status.RUNNING), status)
        self.results = replace(self.results, status=status)

    def run(self, solve: SolveChunk[Task, Outcome], length: int, done: Done) -> None:
        """Solve the fits that are due, in chunks of this length, or of less if memory runs out."""
        feed = self._from_device if self._is_in_place else self._from_host
        while (rows := np.flatnonzero(self.status == int(Status.RUNNING))).size:
            try:
                feed(solve, rows, length, done)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if length == 1 or not _is_out_of_memory(error):
                    raise
                length //= 2

    def _from_host(
        self, solve: SolveChunk[Task, Outcome], rows: HostArray, length: int, done: Done
    ) -> None:
        is_unbroken = rows[-1] - rows[0] + 1 == len(rows)
        chunks.run_in_chunks(
            solve,
            self._batch,
            # A range of rows needs no copy.
            range(rows[0], rows[-1] + 1) if is_unbroken else rows,
            length,
            self.results,
            done=lambda solved: done(np.asarray(solved.status)),
            slots=self._devices * _CHUNKS_PER_DEVICE,
        )

    def _from_device(
        self, solve: SolveChunk[Task, Outcome], rows: HostArray, length: int, done: Done
    ) -> None:
        padding = np.full(-len(rows) % length, self._batch.size)
        for places in np.split(np.append(rows, padding), math.ceil(len(rows) / length)):
            current_schedule().on_chunk(self._devices[0])
            count = int(np.count_nonzero(places < self._batch.size))
            solved = compiled(solve)(compiled(take)(self._batch, places), int32(count))
            # This waits, so a chunk that fails does so before the results are handed over.
            status = np.asarray(solved.status)[:count]
            self.results = _write_rows(self.results, solved, places)
            done(status)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def take(batch: Batch[Task], rows: Array) -> Batch[Task]:
    """Rows past the end repeat the last fit."""
    return batch.map(lambda a: jnp.take(a, rows, axis=0, mode="clip"))


def with_rows(results: Outcome, solved: Outcome, rows: Array) -> Outcome:
    """Rows past the end are dropped."""
    return map_leaves(lambda old, new: old.at[rows].set(new, mode="drop"), results, solved)


_write_rows = jax.jit(with_rows, donate_argnums=0)
