"""What a solve reports, as a differentiable function of the point and the task."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxlm.core.statistics import dispersion, weighted_jacobian
from jaxlm.core.task import Outcome, Task, Uncertainty, free_coordinates
from jaxlm.linear.covariance import ScaledInverse, as_inverse_of
from jaxlm.manifolds.point import Point
from jaxlm.numerics import dot


def observe(task: Task, outcome: Outcome, x: Point, multipliers: Array | None) -> Outcome:
    """`outcome` again, with each field that has a derivative recomputed from `x` and `task`."""
    objective = task.objective
    residual = objective.residual(x)
    terms = objective.terms(residual, None)
    cost = jnp.sum(residual**2 if terms is None else terms.square) / 2
    outcome = replace(outcome, x=x, cost=cost, multipliers=multipliers)
    if outcome.uncertainty is None:
        return replace(outcome, residual=objective.values(x))
    return replace(outcome, uncertainty=_uncertainty(task, outcome, outcome.uncertainty))


def _uncertainty(task: Task, outcome: Outcome, known: Uncertainty) -> Uncertainty:
    x, objective = outcome.x, task.objective
    matrix, scale = known.information.inverse
    free = free_coordinates(task, outcome)[None]
    scaled = jnp.where(free, weighted_jacobian(objective, *objective.linearize(x)) / scale[None], 0)
    active = None
    if task.constraints is not None and outcome.multipliers is not None:
        binds = task.constraints.active(outcome.multipliers)[:, None]
        active = jnp.where(binds & free, task.constraints.rows.linearize(x)[1] / scale[None], 0)
    inverse = ScaledInverse(as_inverse_of(matrix, dot(scaled.T, scaled), active), scale)
    information = known.information._replace(inverse=inverse)
    return Uncertainty(information, dispersion(objective, x), known.dof)
