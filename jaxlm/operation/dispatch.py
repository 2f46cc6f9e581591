"""The one entry to the solver. It picks the host or the compiler from the call alone."""

from collections.abc import Callable
from dataclasses import replace

from jaxlm.batch import passes
from jaxlm.batch.chunks import Tick
from jaxlm.batch.devices import spread, without_explicit_axes
from jaxlm.codegen.cache import compiled
from jaxlm.codegen.internals import is_eager
from jaxlm.core.bounds import Box
from jaxlm.core.minimize import Minimum, minimize
from jaxlm.core.status import Status
from jaxlm.manifolds.point import Point
from jaxlm.numerics import ignore_fp_errors, int32
from jaxlm.operation import primitive
from jaxlm.operation.sparse import SPARSE
from jaxlm.operation.watch import Watcher, solve_in_compiled_steps
from jaxlm.problems import dense
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host
from jaxlm.problems.conditions import DenseOptimality
from jaxlm.problems.given_pattern import check_pattern
from jaxlm.problems.on_host import as_numpy, host_task
from jaxlm.problems.summary import finished, outcome_like, with_errors
from jaxlm.problems.task import Outcome, Task
from jaxlm.tracing.traced import is_closed

# From any of these sizes on, the host would be as slow as compiling, and take much more memory.
_MANY_ROWS = 1_000_000
_MANY_PARAMETERS = 1000
_LARGE_JACOBIAN = 10_000_000


def runs_on_host(task: Task) -> bool:
    """Whether this is an eager solve of one task whose work does not dwarf a compilation."""
    if task.mesh is not None or not is_eager():
        return False
    if task.is_untraced or task.solver is not None:
        return True
    rows, columns = task.rows, task.start.size
    return rows < _MANY_ROWS and columns < _MANY_PARAMETERS and rows * columns < _LARGE_JACOBIAN


def solve(batch: Batch[Task], tick: Tick, watcher: Watcher | None = None) -> Outcome:
    """`tick` is told how many more fits are done.

    What the host solved stays in NumPy, where a result is put together without compiling.
    """
    task = batch.stacked if watcher is None else replace(batch.stacked, options=watcher.options)
    if batch.is_lone and runs_on_host(task):
        return _on_host(task, watcher)
    if watcher is not None:
        return solve_in_compiled_steps(task, watcher)
    if task.is_untraced:
        return for_each_fit_on_host(_on_host, batch, tick=tick, instead=_as_raised)
    return compile_and_run(batch, tick)


def _as_raised(blank: Outcome) -> Outcome:
    return replace(blank, status=int32(Status.RAISED))


@ignore_fp_errors
def _on_host(task: Task, watcher: Watcher | None = None) -> Outcome:
    task = host_task(task)
    if task.objective.has_given_pattern:
        check_pattern(task.objective, task.box, task.start)
    end, factor = dense.ending(task, watcher)
    if task.objective.has_given_pattern:
        # An entry may have been zero at the start.
        check_pattern(task.objective, task.box, end.x)
    return finished(task, dense.report(task, end, factor))


def compile_and_run(batch: Batch[Task], tick: Tick) -> Outcome:
    if not is_eager():
        return _run_compiled(batch)
    task, has_fits = batch.stacked, not batch.is_lone and batch.size > 0
    is_plain = task.mesh is None and task.solver is None and task.options.derivative != "unrolled"
    if has_fits and is_plain and passes.holds_only_numbers(batch):
        return passes.eagerly(batch, tick)
    outcome = _run_compiled(batch)
    tick(outcome.status.size)
    return outcome


_DENSE = primitive.Kind[Task](
    on_cpu=passes.on_cpu,
    on_accelerator=passes.on_accelerator,
    outcome_like=outcome_like,
    optimality=DenseOptimality,
    is_closed=lambda task: task.mesh is None and is_closed(task),
    inline=passes.inline,
)


def _run(batch: Batch[Task]) -> Outcome:
    mesh = batch.stacked.mesh
    if mesh is not None and mesh.explicit_axes:
        return without_explicit_axes(_run, batch)
    if mesh is not None and not batch.is_lone:
        without_mesh = batch.replace(mesh=None)
        return spread(_run, without_mesh, mesh) if batch.size else _run(without_mesh)
    if batch.stacked.options.derivative == "unrolled":
        outcome = for_each_fit(dense.solve_unrolled, batch)
    else:
        # A task that is alone here joins a batch only by `vmap`.
        kind = _DENSE if batch.stacked.solver is None else SPARSE
        outcome = primitive.solve(kind, batch.replace(as_single=batch.is_lone))
    return for_each_fit(with_errors, batch, batch.of_same_fits(outcome))


_run_compiled = compiled(_run)


def minimizer(task: Task, on_host: Task) -> Callable[[Point, Box], Minimum]:
    """A function that solves `task` from another start in another box, and never restarts.

    `on_host` is `host_task(task)`.
    """
    if not runs_on_host(task):
        return lambda start, box: as_numpy(_minimize(replace(task, start=start, box=box)))
    return lambda x, box: minimize(_NoRestarts(replace(on_host, start=box.project(x), box=box)))


class _NoRestarts(dense.DenseProblem):
    may_restart = False


@compiled
def _minimize(task: Task) -> Minimum:
    return minimize(_NoRestarts(task.prepare()))._replace(state=None)
