"""The one entry to the solver. It picks the host or the compiler from the call alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import TypeVar, cast

import jax

from jaxlm.batch import feeding, passes
from jaxlm.batch.chunks import Tick
from jaxlm.batch.devices import spread, without_explicit_axes
from jaxlm.codegen.cache import compiled, is_eager
from jaxlm.core.bounds import Box
from jaxlm.core.minimize import Minimum, minimize
from jaxlm.core.options import is_watched
from jaxlm.core.status import Status
from jaxlm.inputs.problem import UserProblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, ignore_fp_errors, int32
from jaxlm.operation import primitive
from jaxlm.operation.implicit import DenseOptimality
from jaxlm.operation.watch import Watcher, solve_in_compiled_steps
from jaxlm.problems import dense, unrolled
from jaxlm.problems.batched import batch_size, each, each_on_host, mark
from jaxlm.problems.on_host import as_numpy, host_task
from jaxlm.problems.summary import finished, outcome_like, with_errors
from jaxlm.problems.task import Outcome, Task

# From these sizes, the host would take about as long as the compiler does, and much more memory.
_MANY_ROWS, _MANY_PARAMETERS, _LARGE_JACOBIAN = 1_000_000, 1000, 10_000_000

AnyProblem = TypeVar("AnyProblem", bound=UserProblem)


def suits_host(task: Task) -> bool:
    """Whether this is an eager single solve whose work does not dwarf a compilation."""
    if task.mesh is not None or not is_eager() or batch_size(task) is not None:
        return False
    if task.is_untraced:
        return True
    rows, columns = task.rows, task.start.size
    return rows < _MANY_ROWS and columns < _MANY_PARAMETERS and rows * columns < _LARGE_JACOBIAN


def solve(problem: AnyProblem, tick: Tick = lambda count: None) -> tuple[AnyProblem, Outcome]:
    """The outcome, and the problem as it was solved. `tick` is told how many more fits are done.

    What the host solved stays in NumPy, where a result is put together without compiling.
    """
    assert problem.batch is None or batch_size(problem.task) == math.prod(problem.batch)
    watcher, ticks = None, iter([tick])
    if is_watched(problem.task.options):
        watcher = Watcher(problem.task.options, problem.parameters)

    def run(task: Task) -> Outcome:
        # Fits that are solved again have been counted.
        count = next(ticks, int)
        task = task if watcher is None else replace(task, options=watcher.options)
        if suits_host(task):
            return _on_host(task, watcher)
        if watcher is not None:
            return solve_in_compiled_steps(task, watcher)
        if task.is_untraced:
            return each_on_host(_on_host, task, tick=count, instead=_as_raised)
        return compile_and_run(task, count)

    problem, outcome = problem.solved_by(run)
    if watcher is not None:
        watcher.announce(outcome.status)
    precision = problem.precision.in_numpy() if suits_host(problem.task) else problem.precision
    return problem, precision.deliver(outcome, problem.batch)


def _as_raised(blank: Outcome) -> Outcome:
    return replace(blank, status=int32(Status.RAISED))


@ignore_fp_errors
def _on_host(task: Task, watcher: Watcher | None = None) -> Outcome:
    task = host_task(task)
    return finished(task, dense.solve(task, watcher))


def compile_and_run(task: Task, tick: Tick) -> Outcome:
    if not is_eager():
        return _run_compiled(task)
    if task.mesh is None and batch_size(task) and task.options.derivative != "unrolled":
        if jax.default_backend() == "cpu":
            return passes.in_chunks(task, tick)
        return feeding.in_chunks(_run_chunk, task, tick)
    outcome = _run_compiled(task)
    tick(outcome.status.size)
    return outcome


_DENSE = primitive.Kind[Task](
    on_cpu=passes.on_cpu,
    on_accelerator=passes.on_accelerator,
    outcome_like=outcome_like,
    optimality=DenseOptimality,
    is_closed=attrgetter("is_closed"),
    in_the_open=passes.in_the_open,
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
        outcome = primitive.solve(_DENSE, replace(task, as_single=size is None))
    return each(with_errors, task, outcome if size is None else mark(outcome))


def _run_chunk(chunk: Task, count: Array) -> Outcome:
    return _run(feeding.filled(chunk, count))


_run_compiled = compiled(_run)


def minimizer(task: Task, on_host: Task) -> Callable[[Point, Box], Minimum]:
    """For solves of a task from other starts in other boxes. They stay in their valleys.

    `on_host` is `host_task` of it.
    """
    if not suits_host(task):
        return lambda start, box: as_numpy(_minimize(replace(task, start=start, box=box)))
    return lambda x, box: minimize(_InOneValley(replace(on_host, start=box.project(x), box=box)))


class _InOneValley(dense.DenseProblem):
    may_restart = False


@compiled
def _minimize(task: Task) -> Minimum:
    return minimize(_InOneValley(task.prepare()))._replace(state=None)
