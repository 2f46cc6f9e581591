"""The order of work on each platform. A batch takes a first pass, then a second on what that left.

On a CPU the first pass runs in a block of vector lanes that stays in cache. On an accelerator it is
a wide batch that narrows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.batch import blocks, chunks, first_pass, stages
from jaxlm.codegen.fusion import as_one_function, fused, with_loops
from jaxlm.linear import loops
from jaxlm.numerics import Array
from jaxlm.problems import dense
from jaxlm.problems.batched import Batch, for_each_fit
from jaxlm.problems.summary import finished, outcome_like, with_values
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree

# Fits that an accelerator hands to the second pass at once.
_SECOND_PASS_WIDTH = 1024
# Short, so that slow fits spread over the cores.
_SECOND_PASS_CHUNK = 64
# Fewer fits under `vmap` would leave the lanes too empty to be worth their compilation.
_FEW_FITS = 8
_FIXED_CHUNK = 4096


def _is_lean(task: Task) -> bool:
    return not task.options.fallback and first_pass.applies(task)


def _ending(task: Task) -> PyTree:
    if _is_lean(task):
        return first_pass.alone(first_pass.prepare(task))
    return dense.ending(task.prepare())


def _report(task_and_ending: tuple[Task, PyTree]) -> Outcome:
    task, ending = task_and_ending
    if _is_lean(task):
        return first_pass.finish(first_pass.prepare(task), ending)
    return dense.report(task.prepare(), *ending)


def _solve(task: Task) -> Outcome:
    return _report((task, _ending(task)))


def _solve_as_whole(task: Task) -> Outcome:
    """A single solve, which on a CPU is compiled as one function if it is small."""
    if not task.sensitivity:
        return cast(Outcome, as_one_function(_solve, loops.FACTORIZATIONS, task))
    # The Hessian may hold what no such function can, as the reverse of a gather does.
    ending = as_one_function(_ending, loops.FACTORIZATIONS, task)
    return cast(Outcome, as_one_function(_report, loops.FACTORIZATIONS, (task, ending)))


def _solve_without_library(task: Task) -> Outcome:
    """A library would make an accelerator wait for the host, for each small factorization."""
    if task.start.size > first_pass.MOST_PARAMETERS:
        return _solve(task)
    return cast(Outcome, with_loops(_solve, loops.FACTORIZATIONS, task))


def on_cpu(batch: Batch[Task]) -> Outcome:
    """One task or many, in a program that is being lowered."""
    if batch.is_lone:
        outcome = _solve_as_whole(batch.stacked)
    elif jax.export.is_symbolic_dim(batch.size):
        outcome = _in_fixed_chunks(_passes_on_cpu, batch)
    else:
        outcome = _passes_on_cpu(batch, jnp.uint32(batch.size)) if batch.size else _blank(batch)
    return _with_values(batch, outcome)


def on_accelerator(batch: Batch[Task]) -> Outcome:
    if batch.is_lone:
        outcome = _solve(batch.stacked)
    elif jax.export.is_symbolic_dim(batch.size):
        outcome = _in_fixed_chunks(lambda chunk, _: _passes_on_accelerator(chunk), batch)
    else:
        outcome = _passes_on_accelerator(batch) if batch.size else _blank(batch)
    return _with_values(batch, outcome)


def in_the_open(batch: Batch[Task]) -> Outcome:
    """For any platform, and in a form that `vmap` can transform."""
    return _with_values(batch, for_each_fit(_solve, batch))


def _with_values(batch: Batch[Task], outcome: Outcome) -> Outcome:
    """Apart from the loops, so that the compiler drops the values that nobody reads."""
    return for_each_fit(with_values, batch, batch.of_same_fits(outcome))


def _has_first_pass(batch: Batch[Task]) -> bool:
    # Vector lanes hold only numbers, and no random keys.
    is_plain = not any(
        jax.dtypes.issubdtype(rows.dtype, jax.dtypes.extended) for rows in batch.per_fit_arrays
    )
    return is_plain and first_pass.applies(batch.one_fit())


def _passes_on_cpu(batch: Batch[Task], count: Array) -> Outcome:
    is_few = batch.stacked.as_single and batch.stacked.options.fallback and batch.size < _FEW_FITS
    if is_few or not _has_first_pass(batch):
        return _one_by_one(batch, _blank(batch), None, count)
    outcome = blocks.in_lanes(batch, count, first_pass.finish)
    if not batch.stacked.options.fallback:
        return outcome
    return _one_by_one(batch, outcome, *fused(_unsettled, outcome.status, count))


def _unsettled(status: Array, count: Array) -> tuple[Array, Array]:
    return blocks.places_of(~first_pass.is_settled(status), count)


def _one_by_one(batch: Batch[Task], results: Outcome, queue: Array | None, count: Array) -> Outcome:
    """Overwrite the first `count` rows in the `queue`, or else of all. No fit waits for another."""

    def solve_next(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        done, results = carry
        index = done if queue is None else blocks.row_of(queue, done)
        solved = _solve_as_whole(batch.select(partial(blocks.row_of, index=index)))
        return done + np.uint32(1), blocks.with_rows(results, solved, index)

    first: tuple[Array, Outcome] = jnp.uint32(0), results
    return lax.while_loop(lambda carry: carry[0] < count.astype(np.uint32), solve_next, first)[1]


def _passes_on_accelerator(batch: Batch[Task]) -> Outcome:
    if not _has_first_pass(batch):
        return for_each_fit(_solve_without_library, batch)
    outcome = stages.in_stages(batch)
    if not batch.stacked.options.fallback:
        return outcome
    width = min(batch.size, _SECOND_PASS_WIDTH)
    pending = ~first_pass.is_settled(outcome.status)
    return _sweep(partial(for_each_fit, _solve_without_library), batch, outcome, pending, width)


def _in_fixed_chunks(solve: Callable[[Batch[Task], Array], Outcome], batch: Batch[Task]) -> Outcome:
    """For a program that is exported for any size of batch."""
    size = jnp.int32(batch.size)

    def solve_chunk(index: Array, results: Outcome) -> Outcome:
        rows = index * _FIXED_CHUNK + jnp.arange(_FIXED_CHUNK, dtype=np.int32)
        chunk = batch.map(lambda a: jnp.take(a, rows, axis=0, mode="clip"))
        solved = solve(chunk, jnp.minimum(size - rows[0], _FIXED_CHUNK))
        return _with_some_rows(results, solved, rows)

    count = (size + (_FIXED_CHUNK - 1)) // _FIXED_CHUNK
    return cast(Outcome, lax.fori_loop(jnp.int32(0), count, solve_chunk, _blank(batch)))


def _first_pass_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    return blocks.in_lanes(
        chunk, count, lambda fit, end: finished(fit, first_pass.finish(fit, end))
    )


def _second_pass_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    return for_each_fit(
        finished, chunk, Batch.per_fit(_one_by_one(chunk, _blank(chunk), None, count))
    )


def in_chunks(batch: Batch[Task], tick: chunks.Tick) -> Outcome:
    """Solve a batch of concrete arrays on the CPU. The second pass compiles only if needed."""
    size, one = batch.size, batch.one_fit()
    inputs = chunks.bytes_per_fit(batch)
    entries = one.rows if one.errors is None else one.start.size**2
    outputs = entries * one.start.coordinates.dtype.itemsize
    length = min(chunks.chunk_length(inputs + outputs, 1), _SECOND_PASS_CHUNK)

    def count(is_done: Callable[[Any], Any]) -> Callable[[Outcome], Any]:
        return lambda solved: tick(int(np.count_nonzero(is_done(solved.status))))

    second_pass = partial(chunks.run_in_chunks, _second_pass_chunk, batch, done=count(np.ones_like))
    if not first_pass.applies(one):
        return cast(Outcome, second_pass(range(size), length, size))
    first_length = chunks.chunk_length(inputs + outputs, blocks.width_for(one.rows))
    outcome = chunks.run_in_chunks(
        _first_pass_chunk, batch, range(size), first_length, size, done=count(first_pass.is_settled)
    )
    unsettled = np.flatnonzero(~first_pass.is_settled(outcome.status))
    if unsettled.size:
        second_pass(unsettled, length, size, outcome)
    return cast(Outcome, outcome)


def _blank(batch: Batch[Task]) -> Outcome:
    """Zeros in the shape of the results, without the function's values."""
    like, size = replace(outcome_like(batch.one_fit()), residual=None, aux=None), batch.size
    return cast(Outcome, jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), like))


def _with_some_rows(results: Outcome, solved: Outcome, rows: Array) -> Outcome:
    """Rows past the end are dropped."""
    return cast(
        Outcome, jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), results, solved)
    )


def _sweep(
    solve_block: Callable[[Batch[Task]], Outcome],
    batch: Batch[Task],
    results: Outcome,
    pending: Array,
    width: int,
) -> Outcome:
    """Overwrite the pending rows of `results`. The work is in proportion to their number."""
    size = len(pending)
    (queue,) = jnp.nonzero(pending, size=size + width, fill_value=size)

    def one_block(index: Array, results: Outcome) -> Outcome:
        rows = lax.dynamic_slice_in_dim(queue, index * width, width)
        # Spare lanes repeat a fit of the block, so that they never hold it up.
        filled = jnp.where(rows < size, rows, rows[0])
        solved = solve_block(batch.map(lambda a: jnp.take(a, filled, axis=0, mode="clip")))
        return _with_some_rows(results, solved, rows)

    count = (jnp.sum(pending, dtype=jnp.int32) + (width - 1)) // width
    return cast(Outcome, lax.fori_loop(jnp.int32(0), count, one_block, results))
