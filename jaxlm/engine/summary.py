"""What every solve reports about the point that it reached, however it got there."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxlm.core.history import History
from jaxlm.core.statistics import dispersion
from jaxlm.core.status import is_success
from jaxlm.core.task import Outcome, Task, Uncertainty, free_coordinates
from jaxlm.linear.covariance import Information
from jaxlm.linear.unrolled import diagonal
from jaxlm.manifolds.point import Point
from jaxlm.numerics import root


def summarize(
    task: Task,
    x: Point,
    size: Array,
    status: Array,
    iterations: Array,
    history: History | None,
    information: Callable[[Array], Information],
) -> Outcome:
    """`size` is √(2 cost). `information` is given the coordinates that are free."""
    # A solve that its inputs ruled out never started.
    cost = jnp.where(iterations < 0, jnp.nan, size**2 / 2)
    outcome = Outcome(x, status, jnp.maximum(iterations, 0), cost, history=history)
    if task.box is not None:
        at, box = x.coordinates, task.box
        sides = (at >= box.upper).astype(jnp.int8) - (at <= box.lower).astype(jnp.int8)
        outcome = replace(outcome, active_bounds=sides)
    if task.errors is None:
        return replace(outcome, residual=task.objective.values(x))
    known = information(free_coordinates(task, outcome))
    points = task.objective.observations.count()
    assert points is not None
    spread = size if task.objective.loss is None else dispersion(task.objective, x)
    return replace(outcome, uncertainty=Uncertainty(known, spread, points - known.rank))


def with_errors(task: Task, outcome: Outcome) -> Outcome:
    """Turn the uncertainty into standard errors and a covariance, in the user's units."""
    outcome = replace(outcome, sensitivity=None)
    if outcome.uncertainty is None:
        return outcome
    known, dof = outcome.uncertainty.information, outcome.uncertainty.dof
    matrix, scale = known.inverse
    units, unknown = 1 / scale, known.undetermined
    if task.errors == "scaled":
        units = units * (
            outcome.uncertainty.dispersion / jnp.sqrt(jnp.maximum(dof, 1).astype(units.dtype))
        )
    variances = diagonal(matrix)
    if task.errors == "scaled":
        unknown = unknown | ((dof <= 0) & (variances > 0))
    stderr = jnp.where(unknown, jnp.inf, root(variances) * units)
    covariance = matrix * units[:, None] * units[None]
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.inf, covariance)
    success = is_success(outcome.status)
    return replace(
        outcome,
        uncertainty=None,
        stderr=jnp.where(success, stderr, jnp.nan),
        covariance=jnp.where(success, covariance, jnp.nan),
        dof=dof,
    )
