"""A checked call: the tasks for the solver, and the way back to the user's terms."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from jaxlm.batch.chunks import Tick
from jaxlm.codegen.internals import is_eager
from jaxlm.core.options import Options, is_watched, refuse_watching
from jaxlm.core.status import is_success
from jaxlm.extras import warn
from jaxlm.inputs.arrays import Precision, Shape, as_array, is_concrete
from jaxlm.inputs.bounds import read_box
from jaxlm.inputs.constraints import Constraint, read_constraints, split_multipliers
from jaxlm.inputs.functions import RowCount, UntraceableError, read_loss
from jaxlm.inputs.labels import aligned_with_start
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.units import NamedUnit, Unit, units_in
from jaxlm.inputs.untraced import check_endings, traced_tasks, with_functions_of
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, namespace
from jaxlm.operation import dispatch
from jaxlm.operation.watch import Watcher
from jaxlm.problems.batched import Batch, assemble
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import AnyMesh, Outcome, Task
from jaxlm.pytrees import PyTree


@dataclass(frozen=True)
class Settings:
    """The keyword arguments that every front end shares."""

    bounds: object
    fixed: object
    constraints: Constraint | Sequence[Constraint]
    loss: object
    options: Options
    mesh: AnyMesh | None = None

    @classmethod
    def stepwise(cls, bounds: object, fixed: object, loss: object, options: Options) -> Self:
        """For callers who own the loop."""
        if isinstance(options, Options):
            refuse_watching(options, "in a loop of your own", "Look at the state between steps")
        return cls(bounds=bounds, fixed=fixed, constraints=(), loss=loss, options=options)

    def units(self) -> list[NamedUnit]:
        """The units of the loss's scale, and of bounds that were not converted to the start's."""
        sides = self.bounds if isinstance(self.bounds, list | tuple) else ()
        in_bounds = [pair for side in sides for pair in units_in("bounds", side)]
        return [*in_bounds, *units_in("The scale of loss", getattr(self.loss, "scale", None))]

    def aligned_with(self, start: PyTree) -> Self:
        """With `bounds` and `fixed` in the order and the units of the start."""
        if self.bounds is None and self.fixed is None:
            return self
        bounds = self.bounds
        if isinstance(bounds, list | tuple):
            bounds = [aligned_with_start(side, start, "bounds") for side in bounds]
        return replace(self, bounds=bounds, fixed=aligned_with_start(self.fixed, start, "fixed"))


@dataclass(frozen=True)
class UserProblem:
    """The tasks of a call, with what is needed to give their outcome in the user's terms."""

    tasks: Batch[Task]
    layout: Layout
    precision: Precision
    batch: Shape | None  # None for a lone solve
    is_complex: bool
    # The units of a fit's x and y by name, to which new points are converted.
    units: Mapping[str, Unit | None] = field(default_factory=dict)
    # From the arrays that the residual returns beside its values, to the user's tree of them.
    aux_of: Callable[[list[Array]], PyTree] | None = None
    # An eager task as it was before proxies traced it.
    plain: Task | None = None
    # A sentence for the end of the result's message.
    note: str = ""

    @property
    def task(self) -> Task:
        """The task of a lone solve. In a batch, its per-fit arrays have the fits in front."""
        return self.tasks.stacked

    def traced_if_needed(self) -> Self:
        """A transformation or a mesh needs a trace of NumPy code, and a batch gains by one."""
        problem = self.traced() if not is_eager() or self.task.mesh is not None else self
        return problem if self.batch is None else problem.traced_for_batch(math.prod(self.batch))

    def traced_for_batch(self, count: int) -> Self:
        """The problem for a batch of `count` solves: traced if that can be done."""
        try:
            return self.traced()
        except UntraceableError as error:
            if count:
                _warn_of_plain_calls(error)
            return self

    def traced(self) -> Self:
        """The problem with a trace of any NumPy code, or else an `UntraceableError`."""
        if not self.task.is_untraced:
            return self
        plain = self.task if is_eager() else None
        return replace(self, tasks=traced_tasks(self.tasks), plain=plain)

    def solve(self, tick: Tick = int) -> tuple[Self, Outcome]:
        """The problem as it was solved, and its outcome. `tick` counts the fits that end."""
        assert self.batch is None or self.tasks.size == math.prod(self.batch)
        options = self.task.options
        watcher = Watcher(options, self.parameters) if is_watched(options) else None
        # Fits that are solved a second time have been counted.
        ticks = iter([tick])
        solved, outcome = self.solved_by(
            lambda tasks: dispatch.solve(tasks, next(ticks, int), watcher)
        )
        if watcher is not None:
            watcher.announce(outcome.status)
        is_on_host = solved.tasks.is_lone and dispatch.runs_on_host(solved.task)
        precision = solved.precision.in_numpy() if is_on_host else solved.precision
        return solved, precision.deliver(outcome, solved.batch)

    def solved_by(self, solve: Callable[[Batch[Task]], Outcome]) -> tuple[Self, Outcome]:
        """Solve, and if a trace by proxies proves wrong, solve again with plain calls."""
        outcome = solve(self.tasks)
        if self.plain is None or not is_concrete(outcome.x):
            return self, outcome
        try:
            check_endings(self.tasks, self.plain, outcome)
        except UntraceableError as error:
            _warn_of_plain_calls(error)
            tasks = self.tasks.rearranged(partial(with_functions_of, self.plain))
            return replace(self, tasks=tasks, plain=None), solve(tasks)
        return self, outcome

    def parameters(self, x: Point) -> PyTree:
        """A point as the user's tree."""
        x = self.precision.in_numpy().deliver(x) if self.precision.to_numpy else x
        return self.layout.build(self.precision.to_jax_if_expected(x.parts()))

    def common_fields(self, outcome: Outcome) -> dict[str, Any]:
        """The keyword arguments that every class of result takes."""
        bounds = outcome.active_bounds
        return {
            "derivatives": "differences" if self.task.objective.is_differenced else "exact",
            "cost": outcome.cost,
            "success": namespace(outcome.status).asarray(is_success(outcome.status)),
            "status": outcome.status,
            "iterations": outcome.iterations,
            "optimality": outcome.optimality,
            "history": outcome.history,
            "active_bounds": None if bounds is None else self.layout.tangent_tree(bounds),
            "multipliers": split_multipliers(self.task, outcome.multipliers),
        }


def tasks_of(
    objectives: Batch[Objective],
    rows: RowCount,
    starts: Sequence[object],
    layout: Layout,
    precision: Precision,
    batch: Shape | None,
    settings: Settings,
) -> Batch[Task]:
    """Read the settings, and join them to each fit's objective and the parts of its start."""
    start = layout.points(starts, precision, batch)
    tasks = assemble(
        partial(Task, rows=rows.real, mesh=settings.mesh),
        objective=objectives.replace(loss=read_loss(settings.loss, *rows, precision)),
        start=start,
        box=read_box(settings.bounds, settings.fixed, layout, start, precision, batch),
        constraints=read_constraints(settings.constraints, layout, precision),
        options=checked_options(settings.options, precision),
    )
    _check_combination(tasks.stacked, in_batch=batch is not None)
    return tasks


def _warn_of_plain_calls(error: UntraceableError) -> None:
    warn(f"{error} Until then its solves run one by one, which is far slower.")


def checked_options(options: Options, precision: Precision) -> Options:
    if not isinstance(options, Options):
        raise TypeError(f"options is a {type(options).__name__}. Use jaxlm.Options(...).")
    if is_watched(options) and not is_eager():
        remedy = "Use Options(history=True), or jaxlm.init and jaxlm.step"
        refuse_watching(options, "under jit, vmap or grad", remedy)
    if not options.fallback and is_eager():
        # An eager call compiles the code for rare trouble only if it meets some.
        options = replace(options, fallback=True)
    if options.initial_damping is None:
        return options
    damping = as_array(options.initial_damping, "Options.initial_damping")
    if damping.ndim or (is_concrete(damping) and not 0 <= float(np.asarray(damping)) < np.inf):
        raise ValueError("Options.initial_damping must be one number, zero or more, such as 1e-3.")
    return replace(options, initial_damping=precision.cast(damping))


def _check_combination(task: Task, in_batch: bool) -> None:
    options, objective = task.options, task.objective
    if options.linear_solver == "schur":
        raise ValueError(
            "linear_solver='schur' is for factor graphs only. Use 'cholesky', or leave it out."
        )
    if options.linear_solver == "cg" and (objective.jacobian is not None or not objective.reverse):
        raise ValueError(
            "linear_solver='cg' needs reverse-mode products, so it cannot use a jac function or a "
            "residual with a while_loop. Use linear_solver='cholesky'."
        )
    if in_batch:
        refuse_watching(options, "in a batch", "Watch one of its solves alone")
    check_constraints(task)


def check_constraints(task: Task) -> None:
    if task.constraints is None:
        return
    if task.options.derivative == "unrolled":
        raise ValueError("derivative='unrolled' does not work with constraints. Use 'implicit'.")
    refuse_watching(task.options, "with constraints", "Use Options(history=True)")
