"""Feeding a batch to compiled code in chunks of one size, from several threads.

One size means one compilation for batches of any size, and bounded memory.

A progress bar over the fits of a batch.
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
from typing import Any

import jax
import numpy as np

from jaxlm.codegen.cache import compiled, executable
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.settings import Arithmetic

# Large enough to outweigh the cost of a call, and small enough to pad a small batch to.
_CHUNK_BYTES = 1 << 22
_LONGEST_CHUNK = 16384

Tick = Callable[[int], Any]
Solve = Callable[[PyTree, Any], PyTree]


def bytes_per_fit(batch: Batch[T]) -> int:
    return sum(math.prod(rows.shape[1:]) * rows.dtype.itemsize for rows in batch.per_fit_arrays)


def chunk_length(fit_bytes: int, least: int) -> int:
    return max(least, min(_LONGEST_CHUNK, _CHUNK_BYTES // max(fit_bytes, 1)))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_in_chunks(
    solve: Solve,
    batch: Batch[T],
    rows: range | np.ndarray,
    length: int,
    size: int,
    results: PyTree = None,
    done: Callable[[PyTree], Any] = lambda solved: None,
    slots: Sequence[Any] = (),
) -> PyTree:
    """Solve `rows` of a batch of `size` fits into NumPy `results`, which are made if not given.

    `solve(chunk, count)` is compiled, and gets `length` rows, of which the first `count` matter.
    `done` is shown the results of each chunk. `slots` lists a device for each chunk that may be
    under way at once; by default there is a chunk for each core.
    """
    leaves, tree = jax.tree.flatten(batch)
    pairs = zip(leaves, batch.flags, strict=True)
    batch = tree.unflatten(np.asarray(a) if is_own else jax.device_put(a) for a, is_own in pairs)
    arithmetic = Arithmetic.now()

    def chunk_at(index: int) -> tuple[slice | np.ndarray, PyTree, np.int32]:
        part = rows[index * length : (index + 1) * length]
        where = slice(part.start, part.stop) if isinstance(part, range) else part
        return where, batch.map(lambda a: _padded(a[where], length)), np.int32(len(part))

    def solve_chunk(call: Solve, index: int) -> None:
        nonlocal results
        where, chunk, count = chunk_at(index)
        # The scope of a setting belongs to a thread.
        with arithmetic.scope():
            solved = jax.tree.map(lambda a: np.asarray(a)[:count], call(chunk, count))
        with lock:
            if results is None:
                results = jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), solved)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(solved), strict=True):
            whole[where] = part
        done(solved)

    indices, lock = range(math.ceil(len(rows) / length)), threading.Lock()
    slots = (slots or [None] * cores())[: len(indices)]
    if len(slots) == 1:
        for index in indices:
            solve_chunk(compiled(solve), index)
        return results

    # All compile on the caller's thread, with its settings.
    calls = {device: _on_device(device, solve, *chunk_at(0)[1:]) for device in dict.fromkeys(slots)}
    idle = SimpleQueue[Any]()
    for device in slots:
        idle.put(device)

    def in_a_slot(index: int) -> None:
        device = idle.get()
        try:
            solve_chunk(calls[device], index)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(slots))
    try:
        list(pool.map(in_a_slot, indices))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def _on_device(device: Any, solve: Solve, *examples: PyTree) -> Solve:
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


# A run that ends within so many seconds of compiling shows no bar, unless one was asked for.
_PATIENCE = 2.0


@contextmanager
def progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function, for any thread, that adds to the fits that are done."""
    if wanted not in (None, True, False):
        raise TypeError(f"progress is {wanted!r}. Use True, False, or None to let jaxlm choose.")
    is_shown, lock = _has_viewer() if wanted is None else wanted, threading.Lock()
    bar: Any = None
    due: float | None = None

    def tick(count: int) -> None:
        nonlocal bar, done, due
        with lock:
            done += count
            due = due or time.monotonic() + (0 if wanted else _PATIENCE)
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
