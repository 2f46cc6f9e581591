"""The rules of the augmented Lagrangian, as pure functions of arrays.

Each round appends the rows w c(x) − λ/w to the residual, keeping only the negative part for an
inequality, and runs the one iteration within the bounds. Its optimum satisfies
∇cost = Σ λ′ᵢ∇cᵢ with λ′ = λ − w²c, which are the next round's multipliers. The weight w is a
multiple of the stiffness with which the residual itself resists a change of c, so that units do
not matter. The multiple grows while the violation falls too slowly. If it does not fall at all,
the constraints cannot be met from here.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlm.core.evaluation import Evaluation
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.stopping import column_limits
from jaxlm.linear.covariance import stiffness
from jaxlm.numerics import dot, epsilon, nonzero, norm

# A round may end once further steps could move the point by this share of what the next
# multipliers will.
INEXACTNESS = 0.01
# Each round divides the violation by about the square of the boost.
_FIRST_BOOST = 3.0
_GOOD_REDUCTION = 0.03
_NO_REDUCTION = 0.7
# So many rounds without reduction have raised the boost by as many powers of ten.
_PATIENCE = 8
_MOST_ROUNDS = 60


class Penalty(NamedTuple):
    """What one round hands to the next. Its methods work on NumPy and JAX arrays alike."""

    is_equality: Any
    weights: Any
    multipliers: Any
    violation: Any
    boost: Any
    stagnant: Any
    number: Any

    @classmethod
    def first(cls, is_equality: Any, zeros: Any) -> "Penalty":
        arrays = zeros.__array_namespace__()
        boost, none = arrays.asarray(_FIRST_BOOST, zeros.dtype), arrays.zeros((), arrays.int32)
        return cls(is_equality, zeros + 1, zeros, zeros, boost, none, none)

    def rows(self, values: Any) -> tuple[Any, Any]:
        """The rows for these values of c, and their derivatives with respect to c."""
        shifted = self.weights * values - self.multipliers / self.weights
        binds = self.is_equality | ~(shifted > 0)
        where = shifted.__array_namespace__().where
        return where(binds, shifted, 0), where(binds, self.weights, 0)

    def shift(self, values: Any) -> Any:
        """How far the next multipliers will move the rows."""
        return self.rows(values)[0] + self.multipliers / self.weights


class Linearized(NamedTuple):
    """The constraints at one point: c, its Jacobian, and the rounding error of c."""

    values: Array
    gradients: Array
    rounding: Array


def reweigh(
    last: Penalty, magnitude: Array, size: Array, column_norms: Array, at: Linearized
) -> Penalty:
    """Open a round, from the sizes of the parameters, of the residual and of its columns."""
    size = jnp.maximum(size, norm(column_norms * magnitude))
    balanced = nonzero(size) / nonzero(jnp.abs(at.values))
    weights = stiffness(at.gradients, column_norms)
    # Where the residual does not resist at all, compare sizes instead.
    reach = dot(jnp.abs(at.gradients), magnitude) + jnp.abs(at.values)
    weights = jnp.where(weights > 0, weights, nonzero(size) / nonzero(reach))
    # A constraint whose gradient nearly vanishes must not outweigh the whole problem.
    capped = (size > 0) & (at.values != 0)
    weights = last.boost * jnp.where(capped, jnp.minimum(weights, balanced), weights)
    # A column that fades must not take a constraint's weight with it.
    weights = jnp.where(last.number > 0, jnp.maximum(weights, last.weights / 10), weights)
    return last._replace(weights=weights)


def conclude(
    penalty: Penalty, reached: Evaluation, status: Array, at: Linearized, tolerance: float
) -> tuple[Array, Penalty]:
    """Close a round whose iteration ended in `status`. RUNNING asks for another."""
    weights, values = penalty.weights, at.values
    multipliers = 0 - weights * penalty.rows(values)[0]
    binds = penalty.is_equality | (multipliers > 0)
    violation = jnp.where(binds, jnp.abs(values), jnp.maximum(-values, 0))
    met = violation <= _allowance(reached, at, tolerance)

    before, after = (norm(jnp.where(met, 0, weights * v)) for v in (penalty.violation, violation))
    reduction = jnp.where(before > 0, after / nonzero(before), 0)
    stagnant = jnp.where(reduction > _NO_REDUCTION, penalty.stagnant + 1, 0)
    growth = jnp.where(stagnant > 0, 10, jnp.where(reduction > _GOOD_REDUCTION, 3, 1))

    running, number = status == int(Status.RUNNING), penalty.number + 1
    ended = ~(running | is_success(status) | (status == int(Status.STALLED)))
    verdict = first_status(
        (jnp.all(met) & ~running, status),
        ((stagnant >= _PATIENCE) | (ended & (stagnant > 0)), Status.INFEASIBLE),
        (ended, status),
        (number >= _MOST_ROUNDS, Status.INFEASIBLE),
    )
    progress = (violation, penalty.boost * growth, stagnant, number)
    return verdict, Penalty(penalty.is_equality, weights, multipliers, *progress)


def _allowance(reached: Evaluation, at: Linearized, tolerance: float) -> Array:
    """The violation that comes of moving each parameter within its tolerance."""
    size, norms = reached.x.magnitude(), reached.column_norms
    # A parameter whose answer is zero can only come close to it in its effect.
    is_zero = (norms > 0) & (norms * size <= column_limits(reached, tolerance))
    slack = size * jnp.where(is_zero, 2, tolerance + 4 * epsilon(size))
    return dot(jnp.abs(at.gradients), slack) + 4 * at.rounding
