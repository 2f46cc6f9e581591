"""One solve as a pytree, and what comes of it."""

from dataclasses import replace
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh

from jaxlm.core.box import Box
from jaxlm.core.history import History
from jaxlm.core.objective import Objective
from jaxlm.core.options import Options
from jaxlm.core.repair import repair
from jaxlm.core.status import Status, first_status
from jaxlm.linear.covariance import Information, ScaledInverse
from jaxlm.manifolds.point import Point
from jaxlm.numerics import count
from jaxlm.pytrees import PyTree, pytree, static

AnyMesh = Mesh | AbstractMesh


@pytree
class Constraints:
    """Rows c(x), which come in `runs` of (count, whether c = 0 is asked and not c ≥ 0)."""

    rows: Objective
    runs: tuple[tuple[int, bool], ...] = static()

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([equal for _, equal in self.runs], [count for count, _ in self.runs])

    def active(self, multipliers: Array) -> Array:
        return self.is_equality | (multipliers > 0)

    def linearize(self, x: Point, box: Box | None) -> tuple[Array, Array]:
        values, gradients = self.rows.linearize(x)
        return values, repair(self.rows.residual, x, values, gradients, box)


@pytree
class Task:
    """`errors` asks for a covariance, `absolute` or scaled by the residuals, and not the residual.

    `sensitivity` asks for the inverse Hessian that derivatives of the solution need. `mesh` has
    the devices that share the fits of a batch, or the rows of a single solve.
    """

    objective: Objective
    start: Point
    box: Box | None
    constraints: Constraints | None
    options: Options
    rows: int = static()
    errors: Literal["absolute", "scaled"] | None = static(default=None)
    sensitivity: bool = static(default=False)
    mesh: AnyMesh | None = static(default=None)

    def prepare(self) -> "Task":
        start = self.start if self.box is None else self.box.project(self.start)
        return replace(self, objective=self.objective.prepare(), start=start)

    def tamed(self) -> "Task":
        """The task with the functions that are to be differentiated; see `staging.powers`."""
        constraints = self.constraints and replace(
            self.constraints, rows=replace(self.constraints.rows, slope_at_zero=0.0)
        )
        objective = replace(self.objective, slope_at_zero=0.0)
        return replace(self, objective=objective, constraints=constraints)

    def input_status(self) -> Array:
        """RUNNING, unless the inputs rule a solve out."""
        valid, unknowns = self.objective.is_valid(), jnp.int32(self.start.size)
        if self.box is not None:
            valid &= self.box.is_valid()
            unknowns -= count(self.box.fixed)
        if self.constraints is not None:
            unknowns -= int(self.constraints.is_equality.sum())
        if self.options.initial_damping is not None:
            valid &= jnp.asarray(self.options.initial_damping) >= 0
        points = self.objective.observations.count()
        too_few = points is not None and points < jnp.maximum(unknowns, 1)
        return first_status((~valid, Status.INVALID_INPUT), (too_few, Status.TOO_FEW_POINTS))


@pytree
class Uncertainty:
    """The covariance is `information.inverse` times `dispersion² / dof`, unless it is absolute."""

    information: Information
    dispersion: Array
    dof: Array


@pytree
class Outcome:
    """`active_bounds` is −1 on a lower bound and +1 on an upper one."""

    x: Point
    status: Array
    iterations: Array
    cost: Array
    active_bounds: Array | None = None
    multipliers: Array | None = None
    history: History | None = None
    residual: PyTree = None
    uncertainty: Uncertainty | None = None
    sensitivity: ScaledInverse | None = None
    stderr: Array | None = None
    covariance: Array | None = None
    dof: Array | None = None


def free_coordinates(task: Task, outcome: Outcome) -> Array:
    if task.box is None:
        return jnp.ones(task.start.size, bool)
    return ~task.box.fixed & (outcome.active_bounds == 0)
