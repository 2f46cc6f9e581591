"""The one entry to the solver, for a single task or a batch marked with `PerFit`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from jaxlm.batch.axes import batch_size, each, mark, one_fit
from jaxlm.batch.devices import spread, without_explicit_axes
from jaxlm.batch.host import Tick
from jaxlm.batch.whole import as_whole
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import careful, schedule, unrolled
from jaxlm.engine.summary import with_errors
from jaxlm.implicit.rule import differentiable
from jaxlm.staging.cache import compiled
from jaxlm.staging.context import is_eager

# With Jacobians of less work than this, an eager solve spends its time in Python.
_LIGHT_WORK = 200_000


def run(task: Task, tick: Tick) -> Outcome:
    """`tick` is told how many more fits are done."""
    if not is_eager():
        return _run_staged(task)
    on_host = task.mesh is None and jax.default_backend() == "cpu"
    if on_host and batch_size(task) and task.options.derivative != "unrolled":
        return schedule.on_host(task, tick)
    outcome = _run_light(task) if _is_light(task) else _run_eager(task)
    tick(outcome.status.size)
    return outcome


def _is_light(task: Task) -> bool:
    rows = [task.objective, *([] if task.constraints is None else [task.constraints.rows])]
    functions = [f for each in rows for f in (each.function, each.jacobian) if f is not None]
    work = sum(function.computation.work for function in functions)
    return batch_size(task) is None and work * task.start.size <= _LIGHT_WORK


def _run(solve_one: Callable[[Task], Outcome], task: Task) -> Outcome:
    size = batch_size(task)
    if task.mesh is not None and task.mesh.explicit_axes:
        return without_explicit_axes(partial(_run, solve_one), task)
    if size == 0:
        shapes = jax.eval_shape(_run_eager, replace(one_fit(task), mesh=None))
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), shapes)
    if size is not None and task.mesh is not None:
        return spread(partial(_run, solve_one), task)
    if task.options.derivative == "unrolled":
        outcome = each(unrolled.solve, task)
    else:
        outcome = differentiable(solve_one if size is None else schedule.in_graph)(task)
    return each(with_errors, task, outcome if size is None else mark(outcome))


_run_eager = compiled(partial(_run, careful.solve))
_run_light = compiled(partial(_run, careful.solve), hasty=True)
# One function takes longer to compile, which pays only where no Python runs between solves.
_run_staged = compiled(partial(_run, partial(as_whole, careful.solve)))
