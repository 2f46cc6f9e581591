"""The order of work on each platform. A batch takes a first pass, then a second on what that left.

On a CPU the first pass runs in a block of vector lanes that stays in cache. On an accelerator it is
a wide batch that narrows. The second pass is the solver of a single fit.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.batch import accelerators, blocks, chunks, first_pass, stages, whitening
from jaxlm.batch.accelerators import take, with_rows
from jaxlm.batch.first_pass import Ending
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.fusion import as_one_function, fused, with_loops
from jaxlm.codegen.internals import default_platform
from jaxlm.core.minimize import Minimum
from jaxlm.linear import loops, pivoted
from jaxlm.numerics import Array
from jaxlm.problems import dense
from jaxlm.problems.batched import Batch, for_each_fit
from jaxlm.problems.summary import finished, outcome_like, with_values
from jaxlm.problems.task import Outcome, Task

# Fits that an accelerator hands to the second pass at once.
_SECOND_PASS_WIDTH = 1024
# For long fits, a first pass is at least this many times as wide as that.
_SECOND_PASS_NARROWING = 8
# Short, so that slow fits spread over the cores.
_SECOND_PASS_CHUNK = 64
# Fewer fits under `vmap` would leave the lanes too empty to be worth their compilation.
_MIN_FITS_FOR_LANES = 8
# The loops need a static size, even in a program that is exported for a batch of any size.
_EXPORTED_CHUNK = 4096

_SingleEnding = Ending | tuple[Minimum, Array | None]


def _single_ending(task: Task) -> _SingleEnding:
    current_schedule().on_trace("single")
    if not task.options.fallback and first_pass.applies(task):
        return first_pass.solve_alone(first_pass.prepare(task))
    return dense.ending(task.prepare())


def _single_report(task_and_ending: tuple[Task, _SingleEnding]) -> Outcome:
    task, ending = task_and_ending
    if isinstance(ending, Ending):
        return first_pass.finish(first_pass.prepare(task), ending)
    return dense.report(task.prepare(), *ending)


def _single(task: Task) -> Outcome:
    return _single_report((task, _single_ending(task)))


def _single_on_cpu(task: Task) -> Outcome:
    """A small solve is compiled as one function."""
    if not task.sensitivity:
        return as_one_function(_single, loops.FACTORIZATIONS, task)
    # The Hessian may hold what no such function can, as the transpose of a gather does.
    ending = as_one_function(_single_ending, loops.FACTORIZATIONS, task)
    return as_one_function(_single_report, loops.FACTORIZATIONS, (task, ending))


def _single_without_library(task: Task) -> Outcome:
    """A library would make an accelerator wait for the host, for each small factorization."""
    if task.start.size > pivoted.MAX_COLUMNS:
        return _single(task)
    return with_loops(_single, loops.FACTORIZATIONS, task)


def _solve(
    single: Callable[[Task], Outcome], passes: chunks.SolveChunk[Task, Outcome], batch: Batch[Task]
) -> Outcome:
    """Solve one task or many, in a program that is being lowered."""
    if batch.is_lone:
        outcome = single(batch.stacked)
    elif jax.export.is_symbolic_dim(batch.size):
        outcome = _for_any_size(passes, batch)
    else:
        outcome = passes(batch, jnp.uint32(batch.size)) if batch.size else _blank(batch)
    return _with_values(batch, outcome)


def inline(batch: Batch[Task]) -> Outcome:
    """For any platform, and in a form that `vmap` can transform."""
    return _with_values(batch, for_each_fit(_single, batch))


def _with_values(batch: Batch[Task], outcome: Outcome) -> Outcome:
    """Evaluate the residuals outside the loops, so that the compiler drops those nobody reads."""
    return for_each_fit(with_values, batch, batch.of_same_fits(outcome))


def holds_only_numbers(batch: Batch[Task]) -> bool:
    """Neither vector lanes nor NumPy's chunks can hold a random key for each fit."""
    return not any(
        jax.dtypes.issubdtype(rows.dtype, jax.dtypes.extended) for rows in batch.per_fit_arrays
    )


def _has_first_pass(batch: Batch[Task]) -> bool:
    return holds_only_numbers(batch) and first_pass.applies(batch.one_fit())


def _passes_on_cpu(batch: Batch[Task], count: Array) -> Outcome:
    task = batch.stacked
    is_few = task.as_single and task.options.fallback and batch.size < _MIN_FITS_FOR_LANES
    if is_few or not _has_first_pass(batch):
        return _one_by_one(batch, _blank(batch), None, count)
    outcome = blocks.in_lanes(batch, count, first_pass.finish)
    if not task.options.fallback:
        return outcome
    return _one_by_one(batch, outcome, *fused(_unsettled, outcome.status, count))


def _unsettled(status: Array, count: Array) -> tuple[Array, Array]:
    return blocks.true_indices(~first_pass.is_settled(status), count)


def _one_by_one(batch: Batch[Task], results: Outcome, queue: Array | None, count: Array) -> Outcome:
    """Solve the first `count` fits of the `queue`, or else of the batch, into `results`."""

    def solve_next(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        done, results = carry
        index = done if queue is None else blocks.row_of(queue, done)
        solved = _single_on_cpu(batch.select(partial(blocks.row_of, index=index)))
        return done + np.uint32(1), blocks.with_row(results, solved, index)

    first: tuple[Array, Outcome] = jnp.uint32(0), results
    return lax.while_loop(lambda carry: carry[0] < count.astype(np.uint32), solve_next, first)[1]


def _passes_on_accelerator(batch: Batch[Task], count: Array) -> Outcome:
    size, has_own_gaps = batch.size, whitening.has_own_gaps(batch)
    is_due = jnp.arange(size, dtype=count.dtype) < count
    if not _has_first_pass(batch):
        width = accelerators.saturating_width(batch)
        if size <= width:
            return for_each_fit(_single_without_library, batch)
        return _second_pass_in_blocks(batch, _blank(batch), is_due, width)
    has_fallback, width = batch.stacked.options.fallback, min(size, _second_pass_width(batch))
    if has_own_gaps is None:
        outcome = stages.in_stages(batch, is_due)
        if not has_fallback:
            return outcome
        pending = ~first_pass.is_settled(outcome.status)
    else:
        # A fit with gaps of its own needs a whitener of its own, which only a block has room for.
        outcome = stages.in_stages(whitening.with_shared_whitener(batch), is_due & ~has_own_gaps)
        pending = has_own_gaps | (~first_pass.is_settled(outcome.status) & has_fallback)
    return _second_pass_in_blocks(batch, outcome, pending & is_due, width)


def _second_pass_width(batch: Batch[Task]) -> int:
    share = accelerators.saturating_width(batch) // _SECOND_PASS_NARROWING
    return max(min(share, _SECOND_PASS_WIDTH), 1)


def _second_pass_in_blocks(
    batch: Batch[Task], results: Outcome, pending: Array, width: int
) -> Outcome:
    """Solve the pending fits a block at a time, so that the work follows their number."""
    size = batch.size
    (queue,) = jnp.nonzero(pending, size=size + width, fill_value=size)

    def solve_block(index: Array, results: Outcome) -> Outcome:
        rows = lax.dynamic_slice_in_dim(queue, index * width, width)
        # Spare lanes repeat a fit of the block, so that they never hold it up.
        block = take(batch, jnp.where(rows < size, rows, rows[0]))
        return with_rows(results, for_each_fit(_single_without_library, block), rows)

    count = (jnp.sum(pending, dtype=jnp.int32) + (width - 1)) // width
    solved: Outcome = lax.fori_loop(jnp.int32(0), count, solve_block, results)
    return solved


def _for_any_size(solve: chunks.SolveChunk[Task, Outcome], batch: Batch[Task]) -> Outcome:
    """For a program that is exported for any size of batch."""
    size = jnp.int32(batch.size)

    def solve_chunk(index: Array, results: Outcome) -> Outcome:
        rows = index * _EXPORTED_CHUNK + jnp.arange(_EXPORTED_CHUNK, dtype=np.int32)
        solved = solve(take(batch, rows), jnp.minimum(size - rows[0], _EXPORTED_CHUNK))
        return with_rows(results, solved, rows)

    count = (size + (_EXPORTED_CHUNK - 1)) // _EXPORTED_CHUNK
    solved: Outcome = lax.fori_loop(jnp.int32(0), count, solve_chunk, _blank(batch))
    return solved


def _first_pass_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    return blocks.in_lanes(
        chunk, count, lambda fit, end: finished(fit, first_pass.finish(fit, end))
    )


def _widened_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    return _first_pass_chunk(chunk.rearranged(first_pass.with_wider_sums), count)


def _second_pass_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    solved = _one_by_one(chunk, _blank(chunk), None, count)
    return for_each_fit(finished, chunk, Batch.per_fit(solved))


def _without_padding(chunk: Batch[Task], count: Array) -> Batch[Task]:
    """The first fit in place of the zeros after `count`, on which a model might never return."""
    places = jnp.arange(chunk.size)
    return take(chunk, jnp.where(places < count, places, 0))


def _first_pass_wide_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    """A full chunk hands its slowest fits back, so that those of all chunks are awaited once."""
    chunk = _without_padding(chunk, count)
    solved = stages.in_stages(chunk, jnp.arange(chunk.size) < count, count == chunk.size)
    return for_each_fit(finished, chunk, Batch.per_fit(solved))


def _second_pass_wide_chunk(chunk: Batch[Task], count: Array) -> Outcome:
    chunk = _without_padding(chunk, count)
    solved = for_each_fit(_single_without_library, chunk)
    return for_each_fit(finished, chunk, Batch.per_fit(solved))


def eagerly(batch: Batch[Task], tick: chunks.Tick) -> Outcome:
    """Solve a batch of concrete arrays in chunks. The second pass compiles only if needed."""
    devices, has_own_gaps = accelerators.devices_for(batch), whitening.has_own_gaps(batch)
    if has_own_gaps is not None and not has_own_gaps.any():
        batch = whitening.with_shared_whitener(batch)
    platform = devices[0].platform
    with nullcontext() if platform == default_platform() else jax.default_device(devices[0]):
        if platform in current_schedule().lane_platforms:
            return _eagerly_on_cpu(batch, tick)
        return _eagerly_on_accelerators(batch, tick, devices)


def _count_settled(status: Array) -> int:
    return int(np.count_nonzero(first_pass.is_settled(status)))


def _eagerly_on_accelerators(
    batch: Batch[Task], tick: chunks.Tick, devices: list[jax.Device]
) -> Outcome:
    feeder = accelerators.Feeder(batch, devices)
    length = feeder.length
    if _has_first_pass(batch):
        feeder.run(_first_pass_wide_chunk, length, lambda status: tick(_count_settled(status)))
        is_settled = first_pass.is_settled(feeder.status)
        if is_settled.all() or not current_schedule().eager_second_pass:
            return feeder.results
        feeder.reopen(~is_settled)
        length = min(length, _second_pass_width(batch))
    feeder.run(_second_pass_wide_chunk, length, lambda status: tick(len(status)))
    return feeder.results


def _eagerly_on_cpu(batch: Batch[Task], tick: chunks.Tick) -> Outcome:
    fits, one = range(batch.size), batch.one_fit()
    has_second_pass = current_schedule().eager_second_pass
    output_entries = one.rows * one.reports_values + one.start.size**2 * (one.errors is not None)
    fit_bytes = chunks.bytes_per_fit(batch) + output_entries * one.start.coordinates.dtype.itemsize

    def second_pass(rows: range | np.ndarray, results: Outcome | None) -> Outcome:
        length = min(chunks.cpu_chunk_length(fit_bytes, 1), _SECOND_PASS_CHUNK)
        return chunks.run_in_chunks(
            _second_pass_chunk, batch, rows, length, results, lambda part: tick(len(part.status))
        )

    def tick_settled(part: Outcome) -> None:
        tick(_count_settled(part.status))

    if not first_pass.applies(one):
        assert has_second_pass, "Only the second pass can solve this batch."
        return second_pass(fits, None)
    length = chunks.cpu_chunk_length(fit_bytes, blocks.width_for(one.rows, one.start.size))
    outcome = chunks.run_in_chunks(_first_pass_chunk, batch, fits, length, done=tick_settled)
    singular = np.flatnonzero(first_pass.needs_wider_sums(one, outcome))
    if singular.size and has_second_pass:
        with jax.enable_x64(True):
            chunks.run_in_chunks(_widened_chunk, batch, singular, length, outcome, tick_settled)
    unsettled = np.flatnonzero(~first_pass.is_settled(outcome.status))
    return second_pass(unsettled, outcome) if unsettled.size and has_second_pass else outcome


def _blank(batch: Batch[Task]) -> Outcome:
    """Zeros in the shape of the results, without the function's values."""
    like = replace(outcome_like(batch.one_fit()), residual=None, aux=None)
    return blocks.zero_rows(batch.size, like)


on_cpu = partial(_solve, _single_on_cpu, _passes_on_cpu)
on_accelerator = partial(_solve, _single, _passes_on_accelerator)
