"""The first pass on a wide batch, which narrows as its fits end.

A stage steps all its fits until so few run that they fill an eighth of it. Those are gathered, with
their states, for the next stage. A stage that is wider than a device needs takes a slab at a time,
which bounds the memory. What the slabs leave is pooled, so that the slowest fits are awaited once.

Throughout, a `Solve` holds its small arrays as `codegen.scalars.Scalars`.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxlm.batch import first_pass
from jaxlm.batch.first_pass import Ending, Solve
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.internals import trace_afresh
from jaxlm.codegen.scalars import from_scalars, in_scalars, to_scalars
from jaxlm.core.status import Status
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch, Part, for_each_fit, unzipped, zipped
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import T, map_leaves

Pooled = TypeVar("Pooled")

# Each stage is this many times narrower than the one before.
_NARROWING = 8
# A narrow stage tests for its end only after this many steps; see `Schedule.narrow_stage_width`.
_STEPS_PER_TEST = 4
_FITS_AXIS = "jaxlm_fits"

Step = Callable[[Task, Solve], Solve]
# The indices and the states of the fits that go on to the next stage.
_Survivors = tuple[Array, Solve]


def in_stages(batch: Batch[Task]) -> Outcome:
    def finish(task: Task, end: Ending) -> Outcome:
        task = first_pass.prepare(task)
        return first_pass.finish(task, first_pass.diagnosed(task, end))

    schedule = current_schedule()
    schedule.on_trace("stages")
    ends = _endings(_traced_step(batch), batch, None, schedule.max_stages)
    outcome, _ = _in_slabs(
        lambda slab, _: (for_each_fit(finish, *unzipped(slab)), None),
        zipped(batch, Batch.per_fit(ends)),
    )
    return outcome


def _begin(task: Task) -> Solve:
    return to_scalars(first_pass.begin(first_pass.prepare(task)))


def _traced_step(batch: Batch[Task]) -> Step:
    """The step of one fit, traced once for all stages."""
    task, solve = (jax.eval_shape(part, batch.one_fit()) for part in (first_pass.prepare, _begin))
    closed, _ = trace_afresh(partial(in_scalars, first_pass.advance), task, solve)
    run, tree = jaxpr_as_fun(closed), jax.tree.structure(solve)
    return lambda *given: tree.unflatten(run(*jax.tree.leaves(given)))


def _endings(step: Step, batch: Batch[Task], solves: Solve | None, stages: int) -> Ending:
    """Run `solves` to their ends in at most this many `stages`. Without any, begin the fits."""

    def run_slab(
        slab: Batch[tuple[Task, Solve | None]], start: Array
    ) -> tuple[Ending, _Survivors | None]:
        tasks, given, width = slab.rearranged(itemgetter(0)), slab.stacked[1], slab.size
        narrows = stages > 1 and width >= _NARROWING * current_schedule().min_stage_width
        next_width = width // _NARROWING if narrows else 0
        first = Batch.per_fit(for_each_fit(_begin, tasks) if given is None else given)
        run = partial(_run_stage, step, width, next_width)
        last = for_each_fit(run, tasks, first, axis_name=_FITS_AXIS)
        ends = jax.vmap(lambda solve: first_pass.ending(batch.stacked, from_scalars(solve)))(last)
        if not next_width:
            return ends, None
        is_running = _is_running(last)
        # A fit that has ended fills the spare places, since a step leaves it as it is.
        (places,) = jnp.nonzero(is_running, size=next_width, fill_value=jnp.argmin(is_running))
        return ends, (start + places, map_leaves(itemgetter(places), last))

    ends, survivors = _in_slabs(run_slab, zipped(batch, Batch.per_fit(solves)))
    if survivors is None:
        return ends
    places, solves = survivors
    later = _endings(step, batch.map(itemgetter(places)), solves, stages - 1)
    return map_leaves(lambda old, new: old.at[places].set(new), ends, later)


def _run_stage(step: Step, width: int, next_width: int, task: Task, solve: Solve) -> Solve:
    """One fit's part in a stage, which ends for all together once at most `next_width` run."""
    task, schedule = first_pass.prepare(task), current_schedule()

    def count_running(solve: Solve) -> Array:
        count: Array = lax.psum(_is_running(solve).astype(np.int32), _FITS_AXIS)
        return count

    def one_step(solve: Solve) -> Solve:
        if schedule.on_step is not None:
            jax.debug.callback(schedule.on_step, width, count_running(solve))
        return step(task, solve)

    several_steps = partial(lax.fori_loop, 0, _STEPS_PER_TEST, lambda _, solve: one_step(solve))
    return lax.while_loop(
        lambda solve: count_running(solve) > next_width,
        one_step if width > schedule.narrow_stage_width else several_steps,
        solve,
    )


def _is_running(solve: Solve) -> Array:
    is_running: Array = jax.tree.leaves(solve.state.status)[0] == int(Status.RUNNING)
    return is_running


def _in_slabs(
    function: Callable[[Batch[Part], Array], tuple[T, Pooled]], batch: Batch[Part]
) -> tuple[T, Pooled]:
    """Apply `function` to each slab and the index of its first fit.

    Its first result has a row for each fit. The rows of its second are pooled over the slabs.
    """
    size = batch.size
    count = math.ceil(size / current_schedule().slab_width)
    if count == 1:
        return function(batch, jnp.int32(0))
    width = math.ceil(size / count)

    @jax.jit
    def slab_at(start: Array) -> tuple[T, Pooled]:
        return function(batch.map(lambda a: lax.dynamic_slice_in_dim(a, start, width)), start)

    def add_slab(results: T, start: Array) -> tuple[T, Pooled]:
        of_slab, pooled = slab_at(start)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return map_leaves(write, results, of_slab), pooled

    # The last slab is moved back to lie within the batch.
    starts = np.minimum(np.arange(count, dtype=np.int32) * width, size - width)
    shapes, _ = jax.eval_shape(slab_at, starts[0])
    blank = map_leaves(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    results, pooled = lax.scan(add_slab, blank, starts)
    return results, map_leaves(lambda a: a.reshape(-1, *a.shape[2:]), pooled)
