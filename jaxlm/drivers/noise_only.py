"""Telling a fit that failed for want of a signal from one that another solver might rescue.

Data hold only noise, as far as a fit can show, if two things are true. The fit's χ² is about that
of the data's mean: with the variance s² = χ²/dof, they differ by less than the 16 s² that a signal
of four standard errors gains. And the deviations d from that mean are not serially correlated:
Σ dᵢdᵢ₊₁ / Σ dᵢ² is within its scatter of 1/√m for m points. The second finds a signal that the fit
has missed altogether.
"""

import jax.numpy as jnp
import numpy as np

from jaxlm.core.rows import Terms
from jaxlm.numerics import Array, Flag, as_real
from jaxlm.problem.task import Task
from jaxlm.tracing.sums import sum_products

# In units of s².
_LEAST_SIGNAL = 15
# A fit that has collapsed onto the largest spikes of the noise gains this too, for each parameter.
_GAIN_OF_SPIKES = 5
# A correlation shows a signal from so many times its scatter, and in few points from the second.
_SIGNIFICANT, _STRONG = 4, 0.5


def holds_only_noise(task: Task, size: Array, is_singular: Flag) -> Flag:
    """For a fit that ended at √(2 cost) = `size`. A residual that is not data never does."""
    objective, observations = task.objective, task.objective.observations
    mean, points, present = observations.mean(), observations.count(), observations.present()
    if mean is None or points is None or present is None:
        return np.False_

    def vectors() -> list[Array]:
        rows = as_real(observations.residual(mean))
        terms = objective.terms(rows, None) or Terms.plain(rows)
        deviations = jnp.where(present, terms.influence, 0)
        return [terms.square, deviations, jnp.roll(deviations, len(rows) // len(mean))]

    null, spread, serial = sum_products(vectors, ((0,), (1, 1), (1, 2)))
    square, unknowns, points = size**2, task.start.size, points.astype(size.dtype)
    gain = _LEAST_SIGNAL + _GAIN_OF_SPIKES * unknowns * is_singular.astype(size.dtype)
    allowed = gain * jnp.minimum(null, square)
    is_white = serial < jnp.minimum(_SIGNIFICANT / jnp.sqrt(points), _STRONG) * spread
    return is_white & (jnp.abs(null - square) * (points - unknowns) < allowed)
