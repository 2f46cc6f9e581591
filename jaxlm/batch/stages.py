"""The first pass on a wide batch, which narrows as its fits end.

A stage steps all its fits until so few run that they fill an eighth of it. Those are gathered, with
their states, for the next stage. A stage that is wider than a device needs takes a slab at a time,
which bounds the memory. What the slabs leave is pooled, so that the slowest fits are awaited once.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxlm.batch import first_pass
from jaxlm.batch.first_pass import Ending, Solve
from jaxlm.codegen.scalars import apart, in_scalars, together
from jaxlm.core.status import Status
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch, for_each_fit, unzipped, zipped
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.program import trace_afresh

# More threads than the largest GPUs run at once, given the registers that a step takes.
SLAB = 1 << 17
_NARROWING = 8
# Each stage compiles the step again, and a narrower one would be no faster.
_MOST_STAGES, _NARROWEST = 4, 32
# Each check for the end waits for the device, which takes as long as a step of a narrow batch.
_NARROW, _STEPS_A_CHECK = 1 << 13, 4
_FITS = "jaxlm_fits"

Step = Callable[[Task, Solve], Solve]


def in_stages(batch: Batch[Task]) -> Outcome:
    def finish(task: Task, end: Ending) -> Outcome:
        task = first_pass.prepare(task)
        return first_pass.finish(task, first_pass.diagnosed(task, end))

    ends = _endings(_traced_step(batch), batch, None, _MOST_STAGES)
    outcome, _ = _in_slabs(
        lambda slab, _: (for_each_fit(finish, *unzipped(slab)), None),
        zipped(batch, Batch.per_fit(ends)),
    )
    return cast(Outcome, outcome)


def _begin(task: Task) -> Solve:
    return apart(first_pass.begin(first_pass.prepare(task)))


def _traced_step(batch: Batch[Task]) -> Step:
    """Traced once for all stages."""
    task, solve = (jax.eval_shape(part, batch.one_fit()) for part in (first_pass.prepare, _begin))
    closed, _ = trace_afresh(partial(in_scalars, first_pass.advance), task, solve)
    run, tree = jaxpr_as_fun(closed), jax.tree.structure(solve)
    return lambda *given: tree.unflatten(run(*jax.tree.leaves(given)))


def _endings(step: Step, batch: Batch[Task], solves: PyTree, stages: int) -> Ending:
    """Go on with `solves`, or begin if there are none."""

    def run_slab(slab: Batch[tuple[PyTree, ...]], start: Array) -> tuple[Ending, PyTree]:
        tasks, first, width = slab.rearranged(itemgetter(0)), slab.stacked[1], slab.size
        left = width // _NARROWING if stages > 1 and width >= _NARROWING * _NARROWEST else 0
        first = Batch.per_fit(for_each_fit(_begin, tasks) if first is None else first)
        last = for_each_fit(partial(_run, step, width, left), tasks, first, axis_name=_FITS)
        ends = jax.vmap(lambda solve: first_pass.ending(batch.stacked, together(solve)))(last)
        if not left:
            return ends, None
        is_running = _is_running(last)
        (places,) = jnp.nonzero(is_running, size=left, fill_value=jnp.argmin(is_running))
        return ends, (start + places, jax.tree.map(lambda a: a[places], last))

    ends, pool = _in_slabs(run_slab, zipped(batch, Batch.per_fit(solves)))
    if pool is None:
        return cast(Ending, ends)
    places, solves = pool
    later = _endings(step, batch.map(lambda a: a[places]), solves, stages - 1)
    return cast(Ending, jax.tree.map(lambda old, new: old.at[places].set(new), ends, later))


def _run(step: Step, width: int, left: int, task: Task, solve: Solve) -> Solve:
    """One fit's part in a stage, which ends for all together once at most `left` run."""
    task = first_pass.prepare(task)

    def several_steps(solve: Solve) -> Solve:
        return cast(Solve, lax.fori_loop(0, _STEPS_A_CHECK, lambda _, now: step(task, now), solve))

    return lax.while_loop(
        lambda solve: lax.psum(_is_running(solve).astype(np.int32), _FITS) > left,
        partial(step, task) if width > _NARROW else several_steps,
        solve,
    )


def _is_running(solve: PyTree) -> Array:
    return cast(Array, solve.state.status.entries[0] == int(Status.RUNNING))


def _in_slabs(
    function: Callable[[Batch[T], Array], tuple[PyTree, PyTree]], batch: Batch[T]
) -> tuple[PyTree, PyTree]:
    """`function` takes a slab and where it starts. It gives a row for each fit, and other rows."""
    size = batch.size
    count = math.ceil(size / SLAB)
    if count == 1:
        return function(batch, jnp.int32(0))
    width = math.ceil(size / count)

    @jax.jit
    def at(start: Array) -> tuple[PyTree, PyTree]:
        return function(batch.map(lambda a: lax.dynamic_slice_in_dim(a, start, width)), start)

    def add_slab(results: PyTree, start: Array) -> tuple[PyTree, PyTree]:
        own, others = at(start)
        write = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(write, results, own), others

    # The last slab is moved back to lie within the batch.
    starts = np.minimum(np.arange(count, dtype=np.int32) * width, size - width)
    shapes, _ = jax.eval_shape(at, starts[0])
    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    results, others = lax.scan(add_slab, blank, starts)
    return results, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), others)
