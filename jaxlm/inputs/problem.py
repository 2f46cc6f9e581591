"""A checked call: the task for the engine, and the way back to the user's terms."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlm.batch.axes import batch_size
from jaxlm.batch.host import Tick
from jaxlm.core.objective import Objective
from jaxlm.core.options import Options
from jaxlm.core.status import Status, is_success
from jaxlm.core.task import AnyMesh, Outcome, Task
from jaxlm.engine import careful, watch
from jaxlm.engine.run import run
from jaxlm.inputs.arrays import Precision, as_array, is_concrete
from jaxlm.inputs.constraints import constraints_of, split_multipliers
from jaxlm.inputs.functions import robust_of
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.limits import box_of
from jaxlm.manifolds.point import Point
from jaxlm.pytrees import PyTree
from jaxlm.staging.cache import compiled


@dataclass(frozen=True)
class Settings:
    """The keyword arguments that every front end shares."""

    bounds: Any
    fixed: Any
    constraints: Any
    loss: Any
    options: Options
    mesh: AnyMesh | None = None

    @classmethod
    def stepwise(cls, bounds: Any, fixed: Any, loss: Any, options: Options) -> "Settings":
        """For callers who own the loop."""
        if isinstance(options, Options):
            watch.refuse(options, "in a loop of your own", "Look at the state between steps")
        return cls(bounds, fixed, (), loss, options)


@dataclass(frozen=True)
class Problem:
    task: Task
    layout: Layout
    precision: Precision
    batch: tuple[int, ...] | None
    is_complex: bool
    watcher: watch.Watcher | None = None

    @classmethod
    def of(
        cls,
        objective: Objective,
        rows: tuple[int, bool],
        starts: list[Any],
        layout: Layout,
        precision: Precision,
        batch: tuple[int, ...] | None,
        settings: Settings,
    ) -> "Problem":
        """`rows` is the number of real residuals, and whether they come in complex pairs."""
        start = layout.point(starts, precision, batch)
        task = Task(
            replace(objective, loss=robust_of(settings.loss, *rows, precision)),
            start,
            box_of(settings.bounds, settings.fixed, layout, start, precision, batch),
            constraints_of(settings.constraints, layout, precision),
            checked_options(settings.options, precision),
            rows[0],
            mesh=settings.mesh,
        )
        _check_combination(task)
        if batch is not None:
            watch.refuse(task.options, "in a batch", "Watch one of its solves alone")
        if task.constraints is not None:
            watch.refuse(task.options, "with constraints", "Use Options(history=True)")
        options, watcher = watch.separate(task.options)
        return cls(replace(task, options=options), layout, precision, batch, rows[1], watcher)

    def solve(self, tick: Tick = lambda count: None) -> Outcome:
        assert self.batch is None or batch_size(self.task) == math.prod(self.batch)
        if self.watcher is not None:
            return self.precision.deliver(watch.solve(self.task, self.watcher, self.parameters))
        return self.precision.deliver(run(self.task, tick), self.batch)

    def parameters(self, x: Point) -> PyTree:
        """A point as the user's tree."""
        return self.layout.build(self.precision.deliver(x).parts())

    def common_fields(self, outcome: Outcome) -> dict[str, Any]:
        bounds = outcome.active_bounds
        return {
            "cost": outcome.cost,
            "success": (np if self.precision.to_numpy else jnp).asarray(is_success(outcome.status)),
            "status": outcome.status,
            "iterations": outcome.iterations,
            "history": outcome.history,
            "active_bounds": None if bounds is None else self.layout.like(bounds),
            "multipliers": split_multipliers(self.task.constraints, outcome.multipliers),
        }

    def fault(self, outcome: Outcome, row_name: str) -> str:
        """Where an eager solve met a value that is not finite."""
        if self.batch is not None or not is_concrete(outcome, self.task):
            return ""
        status = int(np.asarray(outcome.status))
        if status not in (Status.NONFINITE_RESIDUAL, Status.NONFINITE_JACOBIAN):
            return ""
        row, column = (int(np.asarray(a)) for a in compiled(careful.first_fault)(self.task))
        if row < 0:
            return ""
        where = f"{row_name} {row // 2 if self.is_complex else row}"
        if status == Status.NONFINITE_RESIDUAL:
            return f" The first is at {where}."
        return (
            f" The first is the derivative for parameter {self.layout.name_of(column)} at {where}."
        )


def checked_options(options: Options, precision: Precision) -> Options:
    if not isinstance(options, Options):
        raise TypeError(f"options is a {type(options).__name__}. Use jaxlm.Options(...).")
    if options.initial_damping is None:
        return options
    damping = as_array(options.initial_damping, "Options.initial_damping")
    if damping.ndim or (is_concrete(damping) and not 0 <= float(np.asarray(damping)) < np.inf):
        raise ValueError("Options.initial_damping must be one number, zero or more, such as 1e-3.")
    return replace(options, initial_damping=precision.cast(damping))


def _check_combination(task: Task) -> None:
    options, objective = task.options, task.objective
    if options.linear_solver == "schur":
        raise ValueError(
            "linear_solver='schur' is for factor graphs only. Use 'cholesky', or leave it out."
        )
    if options.derivative == "unrolled" and task.constraints is not None:
        raise ValueError("derivative='unrolled' does not work with constraints. Use 'implicit'.")
    if options.linear_solver == "cg" and (objective.jacobian is not None or not objective.reverse):
        raise ValueError(
            "linear_solver='cg' needs reverse-mode products, so it cannot use a jac function or a "
            "residual with a while_loop. Use linear_solver='cholesky'."
        )
