"""All that the iteration knows about one point, and how two points compare.

Norms are kept as norms, and decreases as fractions of the cost, so that nothing is squared that
could overflow or vanish.

Near an optimum the cost changes by less than its rounding error while the parameters still gain
digits. There the decrease is taken from the gradients at both ends of the step, by the
trapezoidal rule, whose rounding error shrinks with the step.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxlm.control import is_known_true
from jaxlm.core.bounds import Box
from jaxlm.linear.model import LinearModel, Subproblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    absolute,
    all_true,
    divide,
    epsilon,
    inner,
    namespace,
    safe_divisor,
    where,
)
from jaxlm.pytrees import pytree

# The rounding error is an estimate. A change must exceed it by this factor to be believed.
ROUNDING_MARGIN = 8
# With more parameters, an ending is not inspected for saddles, kinks and runaways: dependent
# columns are then the rule, and the Hessian is expensive.
MAX_INSPECTED_SIZE = 64


class Norms(NamedTuple):
    """What the optimality test measures against, in the units of the weighted residual."""

    residual: Array  # √(2 cost)
    influence: Array  # the norm of the part that pulls on x: all of r, unless the loss is robust
    rounding: Array  # the norm of the residual's rounding error
    # The last two for each parameter, over the rows that it affects. None stands for all rows.
    column_influence: Array | None = None
    column_rounding: Array | None = None


class Carried(NamedTuple):
    """All that an evaluation in a trace takes over from the one before it."""

    scale: Array
    relative_offset: Array
    held: Array | None = None


@pytree
class Evaluation:
    """A point with its linear model."""

    x: Point
    model: LinearModel  # r + Jδ
    norms: Norms
    gradient: Array  # Jᵀr / √(2 cost)
    column_norms: Array  # of J
    scale: Array  # the diagonal D that the damping multiplies; at least the column norms
    free: Array  # the coordinates that no bound or kink holds
    offset: Array  # ‖P r‖, the part of the residual that a step could still remove
    max_scale_ratio: Array | None  # how far D may exceed the column norms; see `Projection`
    held: Array | None = None  # the coordinates held on a kink, here and at the points that follow

    @classmethod
    def of(
        cls, x: Point, model: LinearModel, norms: Norms, box: Box | None, previous: "Previous"
    ) -> "Evaluation":
        gradient, columns = model.gradient(safe_divisor(norms.residual)), model.column_norms()
        xp = namespace(gradient)
        free = xp.ones(gradient.shape, bool) if box is None else box.free(x, gradient)
        # Remembering large columns keeps a parameter from running off where its column fades.
        scale = columns if previous is None else xp.maximum(previous.scale, columns)
        held = None if previous is None else previous.held
        free = free if held is None else free & ~held
        return cls(x, model, norms, gradient, columns, scale, free, *model.project(free), held)

    @property
    def norm(self) -> Array:
        return self.norms.residual

    @property
    def cost(self) -> Array:
        return self.norm**2 / 2

    @property
    def relative_offset(self) -> Array:
        """‖P r‖ / ‖r‖."""
        return self.offset / safe_divisor(self.norms.influence)

    def subproblem(self) -> Subproblem:
        return self.model.subproblem(self.scale, self.free)

    def rescaled(self, wanted: Array) -> "Evaluation":
        return replace(self, scale=namespace(wanted).maximum(wanted, self.column_norms))

    def column_projections(self, lengths: Array) -> Array:
        """The part of the residual along each free column, if the columns had these lengths."""
        return where(self.free, absolute(self.gradient) / safe_divisor(lengths), 0) * self.norm

    def column_tolerances(self, tolerance: Array | float, margin: float = 1) -> Array:
        """For each parameter, the largest effect on the residual that counts as none."""
        _, influence, rounding, column_influence, column_rounding = self.norms
        influence = influence if column_influence is None else column_influence
        rounding = rounding if column_rounding is None else column_rounding
        return tolerance * influence + (rounding if margin == 1 else margin * rounding)

    def is_finite(self) -> Array:
        sized = (self.norm < np.inf) & (self.norms.rounding < np.inf)
        return sized & all_true(self.column_norms < np.inf)

    def predicted_decrease(self, step: Array) -> Array:
        """The decrease that the linear model promises for `step`, as a share of the cost."""
        unit = safe_divisor(self.norm)
        slope, change = inner(self.gradient, step), self.model.change(step)
        slope, change = divide(slope, unit), divide(change, unit)
        return -2 * slope - change**2

    def without_rounding_moves(self, step: Array) -> Array:
        """Where only small rows are left to fit, hold the parameters that would chase rounding.

        Moving them changes the large rows by more than the whole step gains, and so hides the gain.
        """
        is_small = self.offset <= ROUNDING_MARGIN * self.norms.rounding
        if self.norms.column_rounding is None or is_known_true(~is_small):
            return step
        limits = ROUNDING_MARGIN * self.norms.column_rounding
        unsettled = self.column_projections(self.column_norms) > limits
        is_chasing = ~unsettled & (absolute(step) * self.column_norms <= limits)
        return where(is_small & unsettled.any() & is_chasing, 0, step)


# What an evaluator is told of the current point. None at the start.
Previous: TypeAlias = Evaluation | Carried | None


class Gain(NamedTuple):
    ratio: Array  # actual over predicted decrease
    unresolved: Array  # whether both decreases are lost in rounding


def compare(current: Evaluation, reached: Evaluation, step: Array) -> Gain:
    unit, norms = safe_divisor(current.norm), current.norms
    shrink = reached.norm / unit
    predicted = current.predicted_decrease(step)
    actual = (1 - shrink) * (1 + shrink)
    rounding = ROUNDING_MARGIN * (
        epsilon(unit) + divide(norms.rounding, unit) * divide(norms.influence, unit)
    )
    unresolved = (predicted <= rounding) & ~(actual > rounding)
    if not is_known_true(~unresolved):
        trapezoid = -divide(inner(current.gradient + shrink * reached.gradient, step), unit)
        actual = where(unresolved & (actual >= -rounding), trapezoid, actual)
    usable = reached.is_finite() & (predicted > 0)
    return Gain(where(usable, actual / where(usable, predicted, 1), -1), unresolved)
