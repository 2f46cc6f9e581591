"""The first pass on a wide batch, which narrows as its fits end.

A stage steps all its fits until so few run that they fill an eighth of it. Those are gathered, with
their states, for the next stage. A stage that is wider than a device needs takes a slab at a time,
which bounds the memory. What the slabs leave is pooled, so that the slowest fits are awaited once.

Throughout, a `Solve` holds its small arrays as `codegen.scalars.Scalars`.
"""

import math
from collections.abc import Callable
from dataclasses import replace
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
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, where
from jaxlm.problems.batched import Batch, Part, for_each_fit, unzipped, zipped
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import T, map_leaves, pytree

Pooled = TypeVar("Pooled")

# Each stage is this many times narrower than the one before.
_NARROWING = 8
# A lone step would overwrite the state that it still reads, which the compiler would have to copy.
STEPS_PER_TURN = 2
# A narrow stage tests for its end only after this many turns; see `Schedule.narrow_stage_width`.
_TURNS_PER_TEST = 2
# A batch in a hurry ends after this many stages, with at most a 64th of its fits still running.
_HURRIED_STAGES = 2
# `Schedule.narrow_stage_width` is meant for fits of up to this many rows.
_SHORT_FIT = 64
# The name of a step in a profile, and in the compiled program.
STEP_SCOPE = "jaxlm_first_pass_step"
_FITS_AXIS = "jaxlm_fits"

Step = Callable[[Task, Solve], Solve]
# The indices and the states of the fits that go on to the next stage.
_Survivors = tuple[Array, Solve]


def in_stages(batch: Batch[Task], is_due: Array, is_hurried: Flag = np.False_) -> Outcome:
    """A fit that is not due takes no step, and so does not keep a stage from ending.

    If the batch `is_hurried`, its slowest fits keep the status RUNNING.
    """

    def finish(task: Task, end: Ending) -> Outcome:
        task = first_pass.prepare(task)
        return first_pass.finish(task, first_pass.diagnosed(task, end))

    current_schedule().on_trace("stages")
    ends = _endings(_traced_step(batch), batch, is_due, 1, is_hurried)
    outcome, _ = _in_slabs(
        lambda slab, _: (for_each_fit(finish, *unzipped(slab)), None),
        zipped(batch, Batch.per_fit(ends)),
    )
    return outcome


def _begin(task: Task, is_due: Flag = np.True_) -> Solve:
    solve = first_pass.begin(first_pass.prepare(task))
    status = jnp.where(is_due, solve.state.status, np.int32(Status.STALLED))
    return to_scalars(solve._replace(state=solve.state._replace(status=status)))


@pytree
class _ColumnsTogether(Objective):
    """A step on a manifold moves all of an element's numbers, so no column is cheaper alone.

    Alone, each would get kernels of its own for the products within a rotation.
    """

    def columns(self, x: Point) -> tuple[Array, list[Array]]:
        zero = jnp.zeros_like(x.coordinates)
        residual, push = jax.linearize(self.residual_near(x), zero)
        return residual, list(jax.vmap(push)(np.eye(x.size, dtype=zero.dtype)))


def _advance(task: Task, solve: Solve) -> Solve:
    if task.start.elements:
        task = replace(task, objective=_ColumnsTogether(**vars(task.objective)))
    return first_pass.advance(task, solve)


def _traced_step(batch: Batch[Task]) -> Step:
    """The step of one fit, traced once for all stages."""
    task, solve = (jax.eval_shape(part, batch.one_fit()) for part in (first_pass.prepare, _begin))
    closed, _ = trace_afresh(partial(in_scalars, _advance), task, solve)
    run, tree = jaxpr_as_fun(closed), jax.tree.structure(solve)
    return lambda *given: tree.unflatten(run(*jax.tree.leaves(given)))


def _endings(
    step: Step, batch: Batch[Task], solves: Solve | Array, stage: int, is_hurried: Flag
) -> Ending:
    """Run `solves` to their ends, from this stage on. Stage 1 takes flags of the due fits."""
    schedule, rows = current_schedule(), batch.stacked.rows
    # Even a few long fits fill a device.
    min_width = min(schedule.min_stage_width, math.ceil(schedule.slab_width / rows))
    # A step of a few short fits waits for its launches, so narrowing would gain nothing.
    is_small = (
        stage == 1 and batch.size * math.ceil(rows / _SHORT_FIT) <= schedule.narrow_stage_width
    )

    def run_slab(
        slab: Batch[tuple[Task, Solve | Array]], start: Array
    ) -> tuple[Ending, _Survivors | None]:
        (tasks, given), width = unzipped(slab), slab.size
        narrows = not is_small and stage < schedule.max_stages and width >= _NARROWING * min_width
        next_width = width // _NARROWING if narrows else 0
        first = Batch.per_fit(for_each_fit(_begin, tasks, given)) if stage == 1 else given
        most_left = where(is_hurried & (stage > _HURRIED_STAGES), width, next_width)
        run = partial(_run_stage, step, width, most_left)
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
    later = _endings(step, batch.map(itemgetter(places)), solves, stage + 1, is_hurried)
    return map_leaves(lambda old, new: old.at[places].set(new), ends, later)


def _run_stage(step: Step, width: int, most_left: Array, task: Task, solve: Solve) -> Solve:
    """One fit's part in a stage, which ends for all together once at most `most_left` run."""
    task, schedule = first_pass.prepare(task), current_schedule()

    def count_running(solve: Solve) -> Array:
        count: Array = lax.psum(_is_running(solve).astype(np.int32), _FITS_AXIS)
        return count

    def one_step(solve: Solve) -> Solve:
        if schedule.on_step is not None:
            jax.debug.callback(schedule.on_step, width, count_running(solve))
        with jax.named_scope(STEP_SCOPE):
            return step(task, solve)

    def turn(solve: Solve) -> Solve:
        for _ in range(STEPS_PER_TURN - 1):
            solve = lax.optimization_barrier(one_step(solve))
        return one_step(solve)

    several_turns = partial(lax.fori_loop, 0, _TURNS_PER_TEST, lambda _, solve: turn(solve))
    return lax.while_loop(
        lambda solve: count_running(solve) > most_left,
        turn if width > schedule.narrow_stage_width else several_turns,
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
