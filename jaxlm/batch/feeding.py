"""Feeding an eager batch to accelerators, in chunks that fit their free memory.

Each device holds two chunks, so that one is copied while the other is solved.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.batch import chunks
from jaxlm.codegen.cache import compiled
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch
from jaxlm.problems.task import Outcome, Task

# A shorter chunk is no faster, and a longer one would leave its copies nothing to overlap.
_SHORTEST, _LONGEST = 1 << 10, 1 << 20
_CHUNKS_A_DEVICE = 2
# For a device that does not tell.
_USUAL_FREE_BYTES = 1 << 31

Device = Any
# It gets a chunk, and how many of its fits matter.
SolveChunk = Callable[[Batch[Task], Array], Outcome]


def filled(chunk: Batch[Task], count: Array) -> Batch[Task]:
    """With the first `count` fits repeated in place of the padding, which is hard to solve."""
    rows = jnp.arange(chunk.size) % count
    return chunk.map(lambda array: array[rows])


def in_chunks(solve: SolveChunk, batch: Batch[Task], tick: chunks.Tick) -> Outcome:
    held = [rows for rows in batch.per_fit_arrays if isinstance(rows, jax.Array)]
    if held:
        return _in_place(solve, batch, tick, list(max(held, key=np.size).devices()))
    size, devices = batch.size, _devices()
    length, slots = _length(batch, devices), devices * _CHUNKS_A_DEVICE
    run = partial(chunks.run_in_chunks, done=lambda solved: tick(len(solved.status)), slots=slots)
    return cast(Outcome, run(solve, batch, range(size), length, size))


def _in_place(
    solve: SolveChunk, batch: Batch[Task], tick: chunks.Tick, devices: list[Device]
) -> Outcome:
    """Data on a device stay there, and so do their results."""
    size, length, parts = batch.size, _length(batch, devices), []
    for start in range(0, size, length):
        count = min(length, size - start)
        rows = np.minimum(np.arange(start, start + length), size - 1)
        solved = compiled(solve)(batch.map(partial(_take, rows)), jnp.int32(count))
        parts.append(jax.tree.map(partial(_take, slice(count)), solved))
        tick(count)
    return cast(Outcome, jax.tree.map(lambda *each: jnp.concatenate(each), *parts))


def _take(rows: np.ndarray | slice, array: Array) -> Array:
    return array[rows]


def _devices() -> list[Device]:
    """All of this process, unless the user has chosen a default."""
    chosen = getattr(jax.config, "jax_default_device", None)
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def _free_bytes(device: Device) -> int:
    stats = device.memory_stats() or {}
    return int(stats.get("bytes_limit", _USUAL_FREE_BYTES) - stats.get("bytes_in_use", 0))


def _length(batch: Batch[Task], devices: list[Device]) -> int:
    """A power of two, so that other sizes and other free memory seldom compile again."""
    size, start = batch.size, batch.one_fit().start
    # An upper estimate: a few copies of J and of the normal equations, were none of them fused.
    numbers = 4 * (start.size + 1) * (batch.stacked.rows + 4 * start.size)
    fit_bytes = 2 * chunks.bytes_per_fit(batch) + numbers * start.coordinates.dtype.itemsize
    room = min(map(_free_bytes, devices)) // (_CHUNKS_A_DEVICE * fit_bytes)
    wanted = 1 << (max(size, _SHORTEST) - 1).bit_length()
    return min(wanted, _LONGEST, 1 << (max(int(room), 1).bit_length() - 1))
