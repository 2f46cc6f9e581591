"""What every solve reports about the point that it reached, however it got there.

Under a robust loss, with ψ = φ′, the covariance is s² (JᵀWJ)⁻¹ for the weights W = ρ′ and

    s² = Σψ² / dof · mean(ρ′) / mean(ψ′)².

For many points this is Huber's covariance of an M-estimator. Without outliers it is the usual one.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.minimize import Minimum
from jaxlm.core.rows import Rows
from jaxlm.core.status import is_success
from jaxlm.linear.covariance import Information, ScaledInverse, invert
from jaxlm.linear.factorizations import rounding_level
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, diagonal, namespace, norm, safe_divisor, safe_sqrt, where
from jaxlm.problems import policies
from jaxlm.problems.objective import Objective
from jaxlm.problems.row_blocks import RowBlocks
from jaxlm.problems.task import Outcome, Task, Uncertainty, free_coordinates, placeholder


def summarize(task: Task, end: Minimum, information: Callable[[Array], Information]) -> Outcome:
    """The outcome without values or errors. `information` takes a mask of the free coordinates."""
    # A solve that its inputs ruled out never started.
    x, size, is_unstarted = end.x, end.norm, end.iterations < 0
    outcome = Outcome(
        x=x,
        status=end.status,
        iterations=where(is_unstarted, 0, end.iterations),
        cost=where(is_unstarted, np.nan, size**2 / 2),
        optimality=where(is_unstarted, np.nan, end.optimality),
        multipliers=end.multipliers,
        history=end.history if task.options.history else None,
    )
    if task.box is not None:
        at, box = x.coordinates, task.box
        sides = (at >= box.upper).astype(np.int8) - (at <= box.lower).astype(np.int8)
        outcome = replace(outcome, active_bounds=sides)
    if task.errors is None:
        return outcome
    known = information(free_coordinates(task, outcome))
    spread = size if task.objective.loss is None else dispersion(task.objective, x)
    return replace(outcome, uncertainty=Uncertainty(known, spread, task.points() - known.rank))


def with_values(task: Task, outcome: Outcome) -> Outcome:
    """Add what the user's function returns at the end, if the task reports it."""
    if not task.reports_values:
        return outcome
    objective = task.objective
    return replace(outcome, residual=objective.values(outcome.x), aux=objective.aux_at(outcome.x))


def outcome_like(task: Task) -> Outcome:
    """The shapes and types of one task's outcome, with its values and before its errors."""
    dtype, size, objective = task.start.coordinates.dtype, task.start.size, task.objective
    options, constraints = task.options, task.constraints
    real = partial(placeholder, dtype)
    count, rows = placeholder(np.int32), 0 if constraints is None else len(constraints.is_equality)
    outcome = replace(
        Outcome.like(task.start, options),
        active_bounds=None if task.box is None else placeholder(np.int8, size),
        multipliers=None if constraints is None else real(rows),
    )
    if policies.has_sensitivity(task):
        inverse = ScaledInverse(real(size + rows, size + rows), real(size + rows))
        outcome = replace(outcome, sensitivity=inverse)
    if task.reports_values:
        aux = objective.aux and objective.aux.computation.result
        outcome = replace(outcome, residual=objective.function.computation.result, aux=aux)
    if task.errors is None:
        return outcome
    inverse = ScaledInverse(real(size, size), real(size))
    known = Information(inverse, placeholder(bool, size), count)
    return replace(outcome, uncertainty=Uncertainty(known, real(), count))


def with_errors(task: Task, outcome: Outcome) -> Outcome:
    """Turn the uncertainty into standard errors and a covariance, in the user's units."""
    if outcome.uncertainty is None:
        return replace(outcome, sensitivity=None)
    known, dof = outcome.uncertainty.information, outcome.uncertainty.dof
    matrix, scale = known.inverse
    units, unknown, variances = 1 / scale, known.undetermined, diagonal(matrix)
    if task.errors == "scaled":
        xp, spread = namespace(dof), outcome.uncertainty.dispersion
        units = units * (spread / xp.sqrt(xp.maximum(dof, 1).astype(units.dtype)))
        unknown = unknown | ((dof <= 0) & (variances > 0))
    stderr = where(unknown, np.inf, safe_sqrt(variances) * units)
    covariance = where(
        unknown[:, None] | unknown[None], np.inf, matrix * units[:, None] * units[None]
    )
    success = is_success(outcome.status)
    return replace(
        outcome,
        sensitivity=None,
        uncertainty=None,
        stderr=where(success, stderr, np.nan),
        covariance=where(success, covariance, np.nan),
        dof=dof,
    )


def finished(task: Task, outcome: Outcome) -> Outcome:
    return with_errors(task, with_values(task, outcome))


def information_at(task: Task, x: Point, multipliers: Array | None, free: Array) -> Information:
    def factored(rows: Rows, box: Box | None, x: Point) -> QR:
        weighted = weighted_jacobian(rows, *linearize_and_repair(rows, box, x))
        return QR.of(weighted, weighted[:, 0])

    rows = policies.rows_of(task)
    if isinstance(rows, RowBlocks):
        model = rows.each(factored, task.box, x).joined()
    else:
        model = factored(rows, task.box, x)
    active = None
    if task.constraints is not None and multipliers is not None:
        _, gradients = task.constraints.linearize(x, task.box)
        active = where(task.constraints.active(multipliers)[:, None], gradients, 0)
    return invert(model.factor, rounding_level(model.factor, task.rows), free, active)


def weighted_jacobian(rows: Rows, residual: Array, jacobian: Array) -> Array:
    """√W J, with the Fisher information as the weight of counts."""
    terms = rows.terms(residual, None)
    return jacobian if terms is None else safe_sqrt(terms.weight)[:, None] * jacobian


def dispersion(objective: Objective, x: Point) -> Array:
    """√(s² dof)."""
    if objective.loss is None:
        return norm(objective.residual(x))
    return dispersion_of(dispersion_sums(objective, x))


def dispersion_sums(objective: Objective, x: Point) -> Array:
    """Under a loss: the sums of 1, ρ′, ψ′ and ψ² over the data."""
    residual, present = objective.residual(x), objective.observations.present()
    assert objective.loss is not None
    present = np.ones(residual.shape, bool) if present is None else present
    _, slope, curvature = objective.loss.derivatives(residual**2)
    terms = 1 + 0 * residual, slope, curvature, (slope * residual) ** 2
    return namespace(residual).stack([where(present, term, 0).sum() for term in terms])


def dispersion_of(sums: Array) -> Array:
    """√(s² dof), from `dispersion_sums`."""
    points, weight, curvature, squares = (sums[i] for i in range(4))
    # Where ψ′ averages to nothing, the estimate has no finite variance.
    has_variance = curvature > 0
    spread = safe_sqrt(squares) * safe_sqrt(weight * points) / safe_divisor(curvature)
    return where(has_variance, spread, np.inf)
