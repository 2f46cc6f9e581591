"""The one entry to the solver. It picks the host or the compiler from the call alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import cast

import jax
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.core.differences import repaired
from jaxlm.core.minimize import Minimum, minimize
from jaxlm.core.options import is_watched
from jaxlm.core.status import Status
from jaxlm.drivers import batch, dense, operation, unrolled
from jaxlm.drivers.chunks import Tick
from jaxlm.drivers.devices import spread, without_explicit_axes
from jaxlm.drivers.gpu import feeding
from jaxlm.drivers.implicit import DenseOptimality
from jaxlm.drivers.summary import finished, outcome_like, with_errors
from jaxlm.drivers.watch import Watcher, solve_in_compiled_steps
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, quietly
from jaxlm.problem.inputs import is_concrete
from jaxlm.problem.on_host import as_numpy, host_task
from jaxlm.problem.per_fit import batch_size, each, each_on_host, mark
from jaxlm.problem.problem import UserProblem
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


def solve(problem: UserProblem, tick: Tick = lambda count: None) -> Outcome:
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
        outcome = problem.precision.deliver(solve_in_compiled_steps(task, watcher))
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
    return finished(task, dense.solve(task, watcher))


def compile_and_run(task: Task, tick: Tick) -> Outcome:
    if not is_eager():
        return _run_compiled(task)
    if task.mesh is None and batch_size(task) and task.options.derivative != "unrolled":
        if jax.default_backend() == "cpu":
            return batch.in_chunks(task, tick)
        return feeding.in_chunks(_run_chunk, task, tick)
    outcome = _run_compiled(task)
    tick(outcome.status.size)
    return outcome


_DENSE = operation.Kind[Task](
    on_cpu=batch.on_cpu,
    on_accelerator=batch.on_accelerator,
    outcome_like=outcome_like,
    optimality=DenseOptimality,
    is_closed=attrgetter("is_closed"),
    in_the_open=batch.in_the_open,
)


def _run(task: Task) -> Outcome:
    size = batch_size(task)
    if task.mesh is not None and task.mesh.explicit_axes:
        return cast(Outcome, without_explicit_axes(_run, task))
    if task.mesh is not None and size is not None:
        alone = replace(task, mesh=None)
        return cast(Outcome, spread(_run, alone, task.mesh)) if size else _run(alone)
    if task.options.derivative == "unrolled":
        outcome = each(unrolled.solve, task)
    else:
        outcome = operation.solve(_DENSE, replace(task, as_single=size is None))
    return each(with_errors, task, outcome if size is None else mark(outcome))


def _run_chunk(chunk: Task, count: Array) -> Outcome:
    return _run(feeding.filled(chunk, count))


_run_compiled = compiled(_run)


def minimizer(task: Task, on_host: Task) -> Callable[[Point, Box], Minimum]:
    """For solves of a task from other starts in other boxes. `on_host` is `host_task` of it."""
    if not suits_host(task):
        return lambda start, box: as_numpy(_minimize(replace(task, start=start, box=box)))
    return lambda x, box: minimize(
        dense.DenseProblem(replace(on_host, start=box.project(x), box=box))
    )


@compiled
def _minimize(task: Task) -> Minimum:
    return minimize(dense.DenseProblem(task.prepare()))._replace(state=None)


@quietly
def fault(problem: UserProblem, outcome: Outcome, row_name: str) -> str:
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
