"""The order of work in a batch: the fast pass, then the careful solver on what it left.

On a CPU the fast pass runs in small blocks that stay in cache. A block stops when few of its fits
still run. Those are gathered and run again from their starts, by the same code, so no fit's
result depends on its neighbours. On an accelerator the fast pass is one wide batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.batch import blocks, host
from jaxlm.batch.axes import batch_size, each, mark, one_fit, unmark
from jaxlm.batch.lanes import Lanes
from jaxlm.batch.sweep import blank, sweep
from jaxlm.batch.whole import as_whole
from jaxlm.core.status import Status
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import careful, fast
from jaxlm.engine.summary import with_errors
from jaxlm.staging.cache import compiled

_FAST = blocks.Stages(fast.begin, fast.advance, fast.finish)

# Wider blocks leave the first-level cache, and wait longer for their slowest fit.
_LANES = 64
# Long data sets are vectors already; many of them at once would only take memory.
_LARGEST_BLOCK_ROWS = 1 << 18
# The share of a block that may be left running when it stops.
_STRAGGLERS = 1 / 16
# Fits that an accelerator hands to the careful solver at once.
_WIDE_CAREFUL = 1024
# Short, so that slow fits spread over the cores.
_CAREFUL_CHUNK = 64


def _lanes(task: Task) -> int:
    return max(1, min(_LANES, _LARGEST_BLOCK_ROWS // task.rows))


def _careful_singly(block: Task) -> Outcome:
    """One at a time, so that no fit waits for another."""
    outcome = as_whole(careful.solve, unmark(block, lambda rows: rows[0]))
    return jax.tree.map(lambda leaf: leaf[None], outcome)


def _fast_on_cpu(stages: blocks.Stages, task: Task, wanted: Array) -> Outcome:
    width = _lanes(task)
    solve_block = jax.jit(partial(blocks.in_lanes, stages, Lanes(width)))

    def one_pass(outcome: Outcome, stragglers: Array) -> tuple[Outcome, None]:
        pending = wanted & (outcome.status == int(Status.RUNNING))
        return sweep(lambda b: solve_block(b, stragglers), task, outcome, pending, width), None

    stragglers = jnp.array([int(width * _STRAGGLERS), 0], jnp.int32)
    unsolved = blank(lambda block: solve_block(block, stragglers[0]), task, width)
    return lax.scan(one_pass, unsolved, stragglers)[0]


def _careful_on(
    solve_block: Callable[[Task], Outcome],
    width: int,
    task: Task,
    pending: Array,
    outcome: Outcome | None,
) -> Outcome:
    # Traced once for both uses below, and forgotten with this wrapper.
    solve_block = jax.jit(partial(solve_block))
    outcome = outcome or blank(solve_block, task, width)
    return sweep(solve_block, task, outcome, pending, width)


def in_graph(task: Task) -> Outcome:
    """Solve a batch within the program that is being traced."""
    size = batch_size(task)
    assert size is not None
    everything, is_fast = jnp.ones(size, bool), fast.applies(one_fit(task))

    def on_cpu(task: Task) -> Outcome:
        if not is_fast:
            return _careful_on(_careful_singly, 1, task, everything, None)
        outcome = _fast_on_cpu(_FAST, task, everything)
        return _careful_on(_careful_singly, 1, task, ~fast.is_settled(outcome.status), outcome)

    def on_accelerator(task: Task) -> Outcome:
        if not is_fast:
            return each(careful.solve, task)
        outcome = blocks.wide(_FAST, task)
        pending = ~fast.is_settled(outcome.status)
        return _careful_on(
            partial(each, careful.solve), min(size, _WIDE_CAREFUL), task, pending, outcome
        )

    return lax.platform_dependent(task, cpu=on_cpu, default=on_accelerator)


def _first(task: Task, count: Array) -> Array:
    return jnp.arange(batch_size(task)) < count


@compiled
def _fast_chunk(task: Task, count: Array) -> Outcome:
    stages = _FAST._replace(finish=lambda task, state: with_errors(task, fast.finish(task, state)))
    return _fast_on_cpu(stages, task, _first(task, count))


@compiled
def _careful_chunk(task: Task, count: Array) -> Outcome:
    outcome = _careful_on(_careful_singly, 1, task, _first(task, count), None)
    return each(with_errors, task, mark(outcome))


def on_host(task: Task, tick: host.Tick) -> Outcome:
    """Solve a batch of concrete arrays on the CPU. The careful solver compiles only if needed."""
    size, one = batch_size(task), one_fit(task)
    assert size is not None
    inputs = host.bytes_per_fit(task)
    entries = task.rows if task.errors is None else one.start.size**2
    outputs = entries * one.start.coordinates.dtype.itemsize
    length = min(host.chunk_length(inputs + outputs, 1), _CAREFUL_CHUNK)

    def count(is_done: Callable[[Any], Any]) -> Callable[[Outcome], Any]:
        return lambda solved: tick(int(np.count_nonzero(is_done(solved.status))))

    carefully = partial(host.run_in_chunks, _careful_chunk, task, done=count(np.ones_like))
    if not fast.applies(one):
        return carefully(range(size), length, size)
    fast_length = host.chunk_length(inputs + outputs, _lanes(task))
    outcome = host.run_in_chunks(
        _fast_chunk, task, range(size), fast_length, size, done=count(fast.is_settled)
    )
    unsettled = np.flatnonzero(~fast.is_settled(outcome.status))
    if unsettled.size:
        carefully(unsettled, length, size, outcome)
    return outcome
