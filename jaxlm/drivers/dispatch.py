"""The one entry to the solver. It picks the driver from the call alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.core.differences import repaired
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import State
from jaxlm.core.options import is_watched
from jaxlm.core.status import Status
from jaxlm.drivers import batch, host, solver
from jaxlm.drivers import compiled as compiled_driver
from jaxlm.drivers.chunks import Tick
from jaxlm.drivers.devices import spread, without_explicit_axes
from jaxlm.drivers.gpu import feeding
from jaxlm.drivers.implicit import DenseOptimality, differentiable
from jaxlm.drivers.summary import with_errors
from jaxlm.drivers.watch import Watcher
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, quietly
from jaxlm.problem.inputs import is_concrete
from jaxlm.problem.on_host import as_numpy, host_task
from jaxlm.problem.per_fit import batch_size, each, each_on_host, mark, one_fit
from jaxlm.problem.problem import Problem
from jaxlm.problem.task import Outcome, Task
from jaxlm.tracing.cache import compiled, is_eager

# From these sizes, the host would take about as long as the compiler does, and much more memory.
_MANY_ROWS, _MANY_PARAMETERS, _LARGE_JACOBIAN = 1_000_000, 1000, 10_000_000


def suits_host(task: Task) -> bool:
    """Whether this is an eager single solve whose work does not dwarf a compilation."""
    if task.mesh is not None or not is_eager() or batch_size(task) is not None:
        return False
    if task.is_untraced:
        return True
    rows, columns = task.rows, task.start.size
    return rows < _MANY_ROWS and columns < _MANY_PARAMETERS and rows * columns < _LARGE_JACOBIAN


def solve(problem: Problem, tick: Tick = lambda count: None) -> Outcome:
    """`tick` is told how many more fits are done.

    What the host solved stays in NumPy, where a result is put together without compiling.
    """
    task, watcher = problem.task, None
    assert problem.batch is None or batch_size(task) == math.prod(problem.batch)
    if is_watched(task.options):
        watcher = Watcher(task.options, problem.parameters)
        task = replace(task, options=watcher.options)
    if suits_host(task):
        outcome = problem.precision.in_numpy().deliver(_on_host(task, watcher))
    elif watcher is not None:
        task = compiled(Task.prepare)(task)
        end = compiled_driver.run_watched(task, watcher)
        outcome = problem.precision.deliver(_finish(task, end))
    elif task.is_untraced:
        outcome = problem.precision.deliver(each_on_host(_on_host, task, tick=tick), problem.batch)
    else:
        outcome = problem.precision.deliver(compile_and_run(task, tick), problem.batch)
    if watcher is not None:
        watcher.announce(outcome.status)
    return outcome


@quietly
def _on_host(task: Task, watcher: Watcher | None = None) -> Outcome:
    task = host_task(task)
    return with_errors(task, solver.solve(host.driver(watcher), task))


@compiled
def _finish(task: Task, state: State[Evaluation]) -> Outcome:
    return with_errors(task, solver.report(task, solver.checked(task, state)))


def compile_and_run(task: Task, tick: Tick) -> Outcome:
    if not is_eager():
        return _run_traced(task)
    if task.mesh is None and batch_size(task) and task.options.derivative != "unrolled":
        if jax.default_backend() == "cpu":
            return batch.in_chunks(task, tick)
        return feeding.in_chunks(_run_chunk, task, tick)
    outcome = _run_eager(task)
    tick(outcome.status.size)
    return outcome


def _run(solve_one: Callable[[Task], Outcome], task: Task) -> Outcome:
    size, outcome = batch_size(task), None
    if task.mesh is not None and task.mesh.explicit_axes:
        outcome = without_explicit_axes(partial(_run, solve_one), task)
    elif size == 0:
        shapes = jax.eval_shape(_run_eager, replace(one_fit(task), mesh=None))
        outcome = jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), shapes)
    elif size is not None and task.mesh is not None:
        outcome = spread(partial(_run, solve_one), task)
    if outcome is not None:
        return cast(Outcome, outcome)
    if task.options.derivative == "unrolled":
        outcome = each(compiled_driver.solve_unrolled, task)
    else:
        outcome = differentiable(solve_one if size is None else batch.in_trace, DenseOptimality)(
            task
        )
    return each(with_errors, task, outcome if size is None else mark(outcome))


def _run_chunk(chunk: Task, count: Array) -> Outcome:
    return _run(compiled_driver.solve, feeding.filled(chunk, count))


_run_eager: Callable[[Task], Outcome] = compiled(partial(_run, compiled_driver.solve))
# One function takes longer to compile, which pays only where no Python runs between solves.
_run_traced = compiled(partial(_run, batch.solve_as_whole))


def minimizer(task: Task, on_host: Task) -> Callable[[Point, Box], solver.Minimum]:
    """For solves of a task from other starts in other boxes. `on_host` is `host_task` of it."""
    if not suits_host(task):
        return lambda start, box: as_numpy(_minimize(replace(task, start=start, box=box)))
    driver = host.driver()
    return lambda x, box: solver.minimize(driver, replace(on_host, start=box.project(x), box=box))


@compiled
def _minimize(task: Task) -> solver.Minimum:
    return solver.minimize(compiled_driver.DRIVER, task.prepare())._replace(model=None)


@quietly
def fault(problem: Problem, outcome: Outcome, row_name: str) -> str:
    """Where an eager solve met a value that is not finite."""
    if problem.batch is not None or not is_concrete(outcome.status):
        return ""
    status = int(np.asarray(outcome.status))
    is_finite = status not in (Status.NONFINITE_RESIDUAL, Status.NONFINITE_JACOBIAN)
    if is_finite or not (is_eager() and is_concrete(problem.task)):
        return ""
    task = host_task(problem.task)
    residual, jacobian = repaired(task.objective, task.box, task.start)
    broken = np.argwhere(~np.isfinite(jacobian) | ~np.isfinite(residual)[:, None])
    if not len(broken):
        return ""
    row, column = broken[0].tolist()
    place = f"{row_name} {row // 2 if problem.is_complex else row}"
    if status == Status.NONFINITE_RESIDUAL:
        return f" The first is at {place}."
    name = problem.layout.name_of(column)
    return f" The first is the derivative for parameter {name} at {place}."
