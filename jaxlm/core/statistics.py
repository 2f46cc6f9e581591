"""The weights and the residual spread from which a fit's covariance is made.

Under a robust loss, with ψ = φ′, the covariance is s² (JᵀWJ)⁻¹ for the weights W = ρ′ and

    s² = Σψ² / dof · mean(ρ′) / mean(ψ′)².

For many points this is Huber's covariance of an M-estimator. Without outliers it is the usual one.
"""

import jax.numpy as jnp
from jax import Array

from jaxlm.core.objective import Objective, Rows
from jaxlm.manifolds.point import Point
from jaxlm.numerics import nonzero, norm, root


def weighted_jacobian(objective: Rows, residual: Array, jacobian: Array) -> Array:
    """√W J, with the Fisher information as the weight of counts."""
    terms = objective.terms(residual, None)
    return jacobian if terms is None else root(terms.weight)[:, None] * jacobian


def dispersion(objective: Objective, x: Point) -> Array:
    """√(s² dof)."""
    residual = objective.residual(x)
    present = objective.observations.present()
    if objective.loss is None or present is None:
        return norm(residual)
    _, slope, stiffness = objective.loss.profile(residual**2)
    weight, response = (jnp.sum(jnp.where(present, a, 0)) for a in (slope, stiffness))
    count = jnp.sum(present.astype(residual.dtype))
    # Where ψ′ averages to nothing, the estimate has no finite variance.
    factor = root(weight * count) / nonzero(response)
    return jnp.where(response > 0, root(jnp.sum((slope * residual) ** 2)) * factor, jnp.inf)
