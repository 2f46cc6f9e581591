"""One solve as a pytree, and what comes of it."""

from dataclasses import replace
from functools import partial
from typing import Literal, cast

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from numpy.typing import DTypeLike

from jaxlm.core import history
from jaxlm.core.bounds import Box
from jaxlm.core.constraints import Constraints
from jaxlm.core.history import History
from jaxlm.core.options import Options
from jaxlm.core.status import Status, first_status
from jaxlm.linear.covariance import Information, ScaledInverse
from jaxlm.linear.sparse.model import Solver
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, count_true, int32, namespace
from jaxlm.problems.objective import Objective, Observations
from jaxlm.pytrees import PyTree, pytree, static

AnyMesh = Mesh | AbstractMesh
Errors = Literal["absolute", "scaled"] | None


@pytree
class Task:
    """A problem with all that its solve needs."""

    objective: Objective
    start: Point
    box: Box | None
    constraints: Constraints | None  # any other than the bounds
    options: Options
    rows: int = static()  # the number of real rows of the objective
    # Asks for a covariance: absolute, or scaled by the residual.
    errors: Errors = static(default=None)
    # Asks for the inverse Hessian that derivatives of the solution need.
    sensitivity: bool = static(default=False)
    # The devices that share the fits of a batch, or the rows of a single solve.
    mesh: AnyMesh | None = static(default=None)
    # In a batch, whether each fit must end as it would alone, as under `vmap`.
    as_single: bool = static(default=False)
    # If the Jacobians are sparse, the solver for their structure.
    solver: Solver | None = None

    def prepare(self) -> "Task":
        """Do the work that precedes the first step, and move the start into the bounds."""
        start = self.start if self.box is None else self.box.project(self.start)
        return replace(self, objective=self.objective.prepare(), start=start)

    @property
    def functions(self) -> list[Objective]:
        """The objective, and the constraints if there are any."""
        rows = self.constraints and self.constraints.rows
        return [self.objective, *([rows] if isinstance(rows, Objective) else [])]

    @property
    def reports_values(self) -> bool:
        """Whether the outcome holds what the function returns. That of a fit to data does not."""
        return self.errors is None or type(self.objective.observations) is Observations

    def points(self) -> Array:
        """How many real rows count towards the degrees of freedom."""
        count = self.objective.observations.count()
        return int32(self.rows) if count is None else count

    @property
    def is_untraced(self) -> bool:
        return any(rows.is_untraced for rows in self.functions)

    def with_finite_slopes(self) -> "Task":
        """The task in the form that reverse mode can differentiate; see `tracing.derivatives`."""
        objective, *rest = (rows.with_finite_slopes() for rows in self.functions)
        constraints = self.constraints and replace(self.constraints, rows=rest[0])
        return replace(self, objective=objective, constraints=constraints)

    def input_status(self) -> Array:
        """RUNNING, unless the inputs rule a solve out."""
        xp = namespace(self.start.coordinates)
        valid, unknowns = self.objective.is_valid(), xp.int32(self.start.size)
        if self.box is not None:
            valid = valid & self.box.is_valid()
            unknowns -= count_true(self.box.fixed)
        if self.constraints is not None:
            unknowns -= int(self.constraints.is_equality.sum())
        if self.options.initial_damping is not None:
            valid = valid & (xp.asarray(self.options.initial_damping) >= 0)
        points = self.objective.observations.count()
        too_few = points is not None and points < xp.maximum(unknowns, 1)
        status = first_status((~valid, Status.INVALID_INPUT), (too_few, Status.TOO_FEW_POINTS))
        return xp.int32(status)


@pytree
class Uncertainty:
    """The covariance is `information.inverse` times `dispersion² / dof`, unless it is absolute."""

    information: Information
    dispersion: Array
    dof: Array


@pytree
class Outcome:
    """A result in flat coordinates. Most fields are those of the public results.

    A fit has an `uncertainty` while it may be differentiated, and then `stderr`, `covariance` and
    `dof` in its place. `sensitivity` is the inverse Hessian, if the task asked for it.
    """

    x: Point
    status: Array
    iterations: Array
    cost: Array
    optimality: Array
    active_bounds: Array | None = None
    multipliers: Array | None = None
    history: History | None = None
    residual: PyTree = None
    aux: PyTree = None
    uncertainty: Uncertainty | None = None
    sensitivity: ScaledInverse | None = None
    stderr: Array | None = None
    covariance: Array | None = None
    dof: Array | None = None

    @classmethod
    def like(cls, start: Point, options: Options) -> "Outcome":
        """The shapes and types of the fields that every kind of task has."""
        real, count = placeholder(start.coordinates.dtype), placeholder(np.int32)
        trace = None
        if options.history:
            trace = jax.eval_shape(partial(history.blank, options.max_iterations), real)
        return cls(start, status=count, iterations=count, cost=real, optimality=real, history=trace)


def placeholder(dtype: DTypeLike, *shape: int) -> Array:
    """A shape and a type, in the place of an array."""
    return cast(Array, jax.ShapeDtypeStruct(shape, dtype))


def free_coordinates(task: Task, outcome: Outcome) -> Array:
    if task.box is None:
        return namespace(outcome.cost).ones(task.start.size, bool)
    return ~task.box.fixed & (outcome.active_bounds == 0)
