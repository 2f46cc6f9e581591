"""The order of work in a batch: the first pass, then the second on what it left.

On a CPU the first pass runs in a block of vector lanes that stays in cache. On an accelerator it is
a wide batch that narrows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.drivers import chunks, first_pass
from jaxlm.drivers.compiled import solve
from jaxlm.drivers.cpu import blocks
from jaxlm.drivers.gpu import wide
from jaxlm.drivers.summary import with_errors
from jaxlm.linear import loops
from jaxlm.numerics import Array
from jaxlm.problem.per_fit import batch_size, each, map_rows, mark, one_fit, unmark
from jaxlm.problem.task import Outcome, Task
from jaxlm.pytrees import PyTree
from jaxlm.tracing.fusion import as_whole, with_loops

# Fits that an accelerator hands to the second pass at once.
_SECOND_PASS_WIDTH = 1024
# Short, so that slow fits spread over the cores.
_SECOND_PASS_CHUNK = 64


def solve_as_whole(task: Task) -> Outcome:
    """A single solve, which on a CPU is compiled as one function if it is small."""
    outcome: Outcome = as_whole(solve, loops.FACTORIZATIONS, task)
    return outcome


def _solve_without_library(task: Task) -> Outcome:
    """A library would make an accelerator wait for the host, for each small factorization."""
    if task.start.size > first_pass.MOST_PARAMETERS:
        return solve(task)
    return cast(Outcome, with_loops(solve, loops.FACTORIZATIONS, task))


def _one_by_one(block: Task) -> Outcome:
    """One at a time, so that no fit waits for another."""
    outcome = solve_as_whole(unmark(block, lambda rows: rows[0]))
    return cast(Outcome, jax.tree.map(lambda leaf: leaf[None], outcome))


def _second_pass(
    solve_block: Callable[[Task], Outcome],
    width: int,
    task: Task,
    pending: Array,
    outcome: Outcome | None,
) -> Outcome:
    # Traced once for both uses below, and forgotten with this wrapper.
    solve_block = jax.jit(partial(solve_block))
    outcome = outcome or _blank(solve_block, task, width)
    return _sweep(solve_block, task, outcome, pending, width)


def in_trace(task: Task) -> Outcome:
    """Solve a batch within the program that is being traced."""
    size = batch_size(task)
    assert size is not None
    everything, has_first_pass = jnp.ones(size, bool), first_pass.applies(one_fit(task))

    def on_cpu(task: Task) -> Outcome:
        if not has_first_pass:
            return _second_pass(_one_by_one, 1, task, everything, None)
        outcome = blocks.in_lanes(task, jnp.uint32(size), first_pass.finish)
        return _second_pass(_one_by_one, 1, task, ~first_pass.is_settled(outcome.status), outcome)

    def on_accelerator(task: Task) -> Outcome:
        if not has_first_pass:
            return each(_solve_without_library, task)
        outcome = wide.in_stages(task)
        pending = ~first_pass.is_settled(outcome.status)
        return _second_pass(
            partial(each, _solve_without_library),
            min(size, _SECOND_PASS_WIDTH),
            task,
            pending,
            outcome,
        )

    return cast(Outcome, lax.platform_dependent(task, cpu=on_cpu, default=on_accelerator))


def _first(task: Task, count: Array) -> Array:
    return jnp.arange(batch_size(task)) < count


def _first_pass_chunk(task: Task, count: Array) -> Outcome:
    return blocks.in_lanes(
        task, count, lambda fit, end: with_errors(fit, first_pass.finish(fit, end))
    )


def _second_pass_chunk(task: Task, count: Array) -> Outcome:
    outcome = _second_pass(_one_by_one, 1, task, _first(task, count), None)
    return each(with_errors, task, mark(outcome))


def in_chunks(task: Task, tick: chunks.Tick) -> Outcome:
    """Solve a batch of concrete arrays on the CPU. The second pass compiles only if needed."""
    size, one = batch_size(task), one_fit(task)
    assert size is not None
    inputs = chunks.bytes_per_fit(task)
    entries = task.rows if task.errors is None else one.start.size**2
    outputs = entries * one.start.coordinates.dtype.itemsize
    length = min(chunks.chunk_length(inputs + outputs, 1), _SECOND_PASS_CHUNK)

    def count(is_done: Callable[[Any], Any]) -> Callable[[Outcome], Any]:
        return lambda solved: tick(int(np.count_nonzero(is_done(solved.status))))

    second_pass = partial(chunks.run_in_chunks, _second_pass_chunk, task, done=count(np.ones_like))
    if not first_pass.applies(one):
        return cast(Outcome, second_pass(range(size), length, size))
    first_length = chunks.chunk_length(inputs + outputs, blocks.width_for(task.rows))
    outcome = chunks.run_in_chunks(
        _first_pass_chunk, task, range(size), first_length, size, done=count(first_pass.is_settled)
    )
    unsettled = np.flatnonzero(~first_pass.is_settled(outcome.status))
    if unsettled.size:
        second_pass(unsettled, length, size, outcome)
    return cast(Outcome, outcome)


def _blank(solve_block: Callable[[Task], Outcome], batch: Task, width: int) -> Outcome:
    """Zeros in the shape of the whole batch's results."""
    block = map_rows(lambda a: jnp.zeros((width, *a.shape[1:]), a.dtype), batch)
    shapes = jax.eval_shape(solve_block, block)
    return cast(
        Outcome,
        jax.tree.map(lambda a: jnp.zeros((batch_size(batch), *a.shape[1:]), a.dtype), shapes),
    )


def _sweep(
    solve_block: Callable[[Task], Outcome],
    batch: Task,
    results: Outcome,
    pending: Array,
    width: int,
) -> Outcome:
    """Overwrite the pending rows of `results`. The work is in proportion to their number."""
    size = len(pending)
    (queue,) = jnp.nonzero(pending, size=size + width, fill_value=size)

    def one_block(index: Array, results: PyTree) -> PyTree:
        rows = lax.dynamic_slice_in_dim(queue, index * width, width)
        # Spare lanes repeat a fit of the block, so that they never hold it up.
        filled = jnp.where(rows < size, rows, rows[0])
        solved = solve_block(map_rows(lambda a: jnp.take(a, filled, axis=0, mode="clip"), batch))
        return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), results, solved)

    count = (jnp.sum(pending, dtype=jnp.int32) + (width - 1)) // width
    return cast(Outcome, lax.fori_loop(jnp.int32(0), count, one_block, results))
