"""Feeding an eager batch to compiled code in chunks of one length, and showing its progress.

One length means one compilation for batches of any size, and bounded memory. On a CPU each core
solves a chunk. For other devices, see `accelerators`.
"""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue

import jax
import numpy as np
from jax import Device

from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.cache import compiled, executable
from jaxlm.numerics import Array, int32
from jaxlm.problems.batched import Batch, Part
from jaxlm.pytrees import T, map_leaves
from jaxlm.tracing.settings import Arithmetic

# A chunk of this size outweighs the cost of a call on a CPU.
_CPU_CHUNK_BYTES = 1 << 22
# A small batch is padded to a whole chunk, which must stay cheap.
_MAX_CPU_CHUNK = 16384

# Takes the number of fits that have just been finished.
Tick = Callable[[int], object]
# Takes a chunk and the number of its fits that are not padding, and gives a row for each fit.
SolveChunk = Callable[[Batch[Part], Array], T]


def bytes_per_fit(batch: Batch[T]) -> int:
    return sum(math.prod(rows.shape[1:]) * rows.dtype.itemsize for rows in batch.per_fit_arrays)


def cpu_chunk_length(fit_bytes: int, at_least: int) -> int:
    return max(at_least, min(_MAX_CPU_CHUNK, _CPU_CHUNK_BYTES // max(fit_bytes, 1)))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_chunks(
    solve: SolveChunk[Part, T],
    batch: Batch[Part],
    rows: range | np.ndarray,
    length: int,
    results: T | None = None,
    done: Callable[[T], object] = lambda solved: None,
    slots: Sequence[Device | None] = (),
) -> T:
    """Compile `solve`, and write its results for the fits in `rows` into NumPy `results`.

    Args:
        results: They have a row for each fit of the batch, and are allocated if not given.
        done: Called with the results of each chunk, on any thread.
        slots: A device for each chunk that may be under way at once. By default, one for each core.
    """
    leaves, tree = jax.tree.flatten(batch)
    pairs = zip(leaves, batch.flags, strict=True)
    batch = tree.unflatten(np.asarray(a) if is_own else jax.device_put(a) for a, is_own in pairs)
    size, arithmetic, on_chunk = batch.size, Arithmetic.now(), current_schedule().on_chunk

    def chunk_at(index: int) -> tuple[slice | np.ndarray, Batch[Part], Array]:
        part = rows[index * length : (index + 1) * length]
        places = slice(part.start, part.stop) if isinstance(part, range) else part
        return places, batch.map(lambda a: _padded(a[places], length)), int32(len(part))

    def solve_chunk(call: SolveChunk[Part, T], device: Device | None, index: int) -> None:
        nonlocal results
        on_chunk(device)
        places, chunk, count = chunk_at(index)
        # JAX's settings belong to a thread, so a worker must take over the caller's.
        with arithmetic.scope():
            solved = map_leaves(lambda a: np.asarray(a)[:count], call(chunk, count))
        with lock:
            if results is None:
                results = map_leaves(lambda a: np.empty((size, *a.shape[1:]), a.dtype), solved)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(solved), strict=True):
            whole[places] = part
        done(solved)

    def solve_in_idle_slot(index: int) -> None:
        device = idle.get()
        try:
            solve_chunk(calls[device], device, index)
        finally:
            idle.put(device)

    indices, lock = range(math.ceil(len(rows) / length)), threading.Lock()
    slots = (slots or [None] * cores())[: len(indices)]
    if slots == [None]:
        for index in indices:
            solve_chunk(compiled(solve), None, index)
    else:
        # Compile on the caller's thread, which has the caller's settings.
        calls = {
            each: _compiled_for(each, solve, *chunk_at(0)[1:]) for each in dict.fromkeys(slots)
        }
        idle = SimpleQueue[Device | None]()
        for device in slots:
            idle.put(device)
        pool = ThreadPoolExecutor(len(slots))
        try:
            list(pool.map(solve_in_idle_slot, indices))
        finally:
            pool.shutdown(cancel_futures=True)
    assert results is not None
    return results


def _compiled_for(
    device: Device | None, solve: SolveChunk[Part, T], *examples: object
) -> SolveChunk[Part, T]:
    if device is None:
        return executable(solve, *examples)
    call = executable(solve, *jax.device_put(examples, device))
    return lambda *given: call(*jax.device_put(given, device))


def _padded(rows: Array, length: int) -> Array:
    if len(rows) == length:
        return rows
    padded = np.zeros((length, *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return padded


@contextmanager
def progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Yields a `Tick` that any thread may call."""
    if wanted not in (None, True, False):
        raise TypeError(f"progress is {wanted!r}. Use True, False, or None to let jaxlm choose.")
    is_shown, lock = _has_viewer() if wanted is None else wanted, threading.Lock()
    delay = 0 if wanted else current_schedule().progress_delay
    bar = None
    due: float | None = None

    def tick(count: int) -> None:
        nonlocal bar, done, due
        with lock:
            done += count
            due = due or time.monotonic() + delay
            if bar is not None:
                bar.update(count)
            elif is_shown and time.monotonic() >= due:
                # The text bar works in notebooks too, and needs no widgets.
                from tqdm import tqdm

                bar = tqdm(total=total, initial=done, unit="fit", unit_scale=True)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()


def _has_viewer() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
