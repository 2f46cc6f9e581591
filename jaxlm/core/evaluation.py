"""All that the iteration knows about one point, and how two points compare.

Sizes are kept as norms, and decreases as fractions of the cost, so that nothing is squared that
could overflow or vanish.

Near an optimum the cost changes by less than its rounding error while the parameters still gain
digits. There the decrease is taken from the gradients at both ends of the step, by the
trapezoidal rule, whose rounding error shrinks with the step.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxlm.core.box import Box
from jaxlm.linear.model import LinearModel
from jaxlm.manifolds.point import Point
from jaxlm.numerics import epsilon, nonzero
from jaxlm.pytrees import pytree

# How many rounding levels a change must exceed to be believed.
_NOISE_MARGIN = 8


class Sizes(NamedTuple):
    """Yardsticks for the optimality test, in the units of the weighted residual.

    `norm` is √(2 cost). `spread` is the norm of the part of the residual that pulls on the
    parameters, which a robust loss makes smaller, and `noise` that of its rounding error.
    The `column_` fields, if given, measure the same over the rows that each parameter affects.
    """

    norm: Array
    spread: Array
    noise: Array
    column_spread: Array | None = None
    column_noise: Array | None = None


@pytree
class Evaluation:
    x: Point
    model: LinearModel
    sizes: Sizes
    slope: Array
    column_norms: Array
    scale: Array
    free: Array
    offset: Array
    headroom: Array | None

    @property
    def norm(self) -> Array:
        return self.sizes.norm

    @property
    def cost(self) -> Array:
        return self.norm**2 / 2

    def rescaled(self, wanted: Array) -> "Evaluation":
        return replace(self, scale=jnp.maximum(wanted, self.column_norms))

    def unblocked(self, stuck: Array) -> "Evaluation":
        """If the solve is `stuck`, lower any scale that is large enough to hide a direction."""
        if self.headroom is None:
            return self
        norms = self.column_norms
        most = norms * jnp.clip(self.headroom, 1, epsilon(norms) ** -0.5)
        return replace(
            self, scale=jnp.where(stuck & (norms > 0), jnp.minimum(self.scale, most), self.scale)
        )

    def without_noise(self, step: Array) -> Array:
        """Where only small rows are left to fit, hold the parameters that would chase rounding.

        What such a move does to the large rows would hide all that the step gains.
        """
        if self.sizes.column_noise is None:
            return step
        limits, norms = _NOISE_MARGIN * self.sizes.column_noise, self.column_norms
        unsettled = self.free & (jnp.abs(self.slope) / nonzero(norms) * self.norm > limits)
        is_hidden = (self.offset <= _NOISE_MARGIN * self.sizes.noise) & jnp.any(unsettled)
        return jnp.where(is_hidden & ~unsettled & (jnp.abs(step) * norms <= limits), 0, step)

    def is_finite(self) -> Array:
        sized = jnp.isfinite(self.norm) & jnp.isfinite(self.sizes.noise)
        return sized & jnp.all(jnp.isfinite(self.column_norms))

    def predicted_decrease(self, step: Array) -> Array:
        unit = nonzero(self.norm)
        return -2 * jnp.sum(self.slope * step) / unit - (self.model.change(step) / unit) ** 2


def assess(
    x: Point, model: LinearModel, sizes: Sizes, box: Box | None, previous: Evaluation | None
) -> Evaluation:
    """Complete a linear model at `x` into an evaluation."""
    slope = model.slope(nonzero(sizes.norm))
    column_norms = model.column_norms()
    free = jnp.ones(slope.shape, bool) if box is None else box.free(x, slope)
    at = Evaluation(x, model, sizes, slope, column_norms, column_norms, free, *model.survey(free))
    # Remembering large columns keeps a parameter from running off where its column fades.
    return at if previous is None else at.rescaled(previous.scale)


def unassessed(x: Any, model: Any) -> Evaluation:
    """For a verbatim method, where `x` need only `move`, and `model` give a `subproblem`."""
    unset: Any = None
    return Evaluation(x, model, unset, unset, unset, unset, unset, unset, None)


class Gain(NamedTuple):
    """`ratio` is actual over predicted decrease. Both are at rounding level if `unresolved`."""

    ratio: Array
    unresolved: Array


UNMEASURED = Gain(cast(Array, float("nan")), cast(Array, False))


def compare(current: Evaluation, trial: Evaluation, step: Array) -> Gain:
    unit, sizes = nonzero(current.norm), current.sizes
    shrink = trial.norm / unit
    predicted = current.predicted_decrease(step)
    measured = (1 - shrink) * (1 + shrink)
    rounding = _NOISE_MARGIN * (epsilon(unit) + (sizes.noise / unit) * (sizes.spread / unit))
    unresolved = (predicted <= rounding) & ~(measured > rounding)
    trapezoid = -jnp.sum((current.slope + shrink * trial.slope) * step) / unit
    by_gradients = unresolved & (measured >= -rounding)
    usable = trial.is_finite() & (predicted > 0)
    actual = jnp.where(by_gradients, trapezoid, measured)
    return Gain(jnp.where(usable, actual / jnp.where(usable, predicted, 1), -1), unresolved)
