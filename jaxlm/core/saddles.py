"""Looking past a saddle, which passes every first-order test.

Two like components that start alike get like steps, and so end where they coincide. J loses rank
there. Along its null space the linear model sees nothing, and the cost may fall, rise or stay.

So where a solve converges with dependent columns, central differences of the gradient give the
full Hessian, in the units of the scale D. If it has a direction of negative curvature, a few steps
are tried from points along that. If the best gets below the cost at which the solve had ended,
that counts as one step, and it goes on. Otherwise the ending stands, as in a valley.

This module proposes those points and reads their evaluations, for `core.phases`. Throughout,
`at` is the point at which the solve had ended.
"""

from typing import NamedTuple, cast

import numpy as np

from jaxlm.control import fori_loop, select
from jaxlm.core.evaluation import ROUNDING_MARGIN, Evaluation
from jaxlm.linear.model import inverse_scale
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    Flag,
    absolute,
    epsilon,
    namespace,
    safe_divisor,
    table_lookup,
    where,
)

# The trials start so many residual norms away, in the units of D. Steps crawl close to a saddle, so
# most reach far. They were chosen on sums of two and three peaks, started alike.
_REACHES = (8.0, -8.0, 4.0, -4.0, 2.0, -2.0, 0.3, -0.3)
TRIALS = len(_REACHES)
TRIAL_STEPS = 12
# As a share of the Hessian's error, of which the estimate is high.
_LEAST_CURVATURE = 0.1
# Saddles of three like peaks are as weak as this. Where the Hessian's error is larger, as it is in
# float32, a curvature that may be zero is tried too, if two parameters agree to this share.
_WEAKEST_SADDLE, _TWINS = 1e-6, 1e-2
# In units of a parameter that has next to no effect: the length of its differences.
_ACROSS_ZERO = 4
# On the way to a point beside a minimum, the slope is at most this multiple of that point's.
_STEEPEST = 4
# Each squaring doubles the power of a power iteration.
_SQUARINGS = 24
# Near a singular minimum the offset is large, and says nothing of what steps could still gain.
_LARGEST_OFFSET = 1e-2


class Look(NamedTuple):
    """What has been seen around a point."""

    changes: Array  # a row for each coordinate: the change of the gradient along it
    spans: Array  # the distance over which each of those was taken
    rises: Array  # whether the cost rose to both sides of it, without a jump
    descent: Array  # a move of one residual norm along the least curvature, or zero
    lowest: Point  # the best point that a trial has reached, or else the point itself
    least: Array  # √(2 cost) there, or infinity if no trial was clearly lower

    @classmethod
    def around(cls, at: Evaluation) -> "Look":
        xp, size = namespace(at.gradient), at.x.size
        zeros = xp.zeros_like(at.gradient)
        least = xp.full_like(at.norm, np.inf)[()]
        return cls(xp.zeros((size, size), zeros.dtype), zeros, zeros == 0, zeros, at.x, least)


def difference_step(at: Evaluation, origin: Array, turn: Array) -> Array:
    """For each of 2n turns, a move up or down one coordinate. From near zero, it crosses that."""
    xp, units, size = namespace(at.gradient), _units(at), absolute(at.x.coordinates)
    change = at.norm * _length(at)
    # A column that vanishes at zero says nothing of the parameter's scale, but its origin does.
    longest = where(origin == 0, np.inf, _length(at) * absolute(origin))
    across = xp.maximum(xp.minimum(change * units, longest), _ACROSS_ZERO * size)
    is_at_zero = (units > 0) & (at.column_norms * size < change)
    return _signs(at, turn) * where(is_at_zero, across, change * units)


def with_difference(
    look: Look, at: Evaluation, origin: Array, turn: Array, reached: Evaluation
) -> Look:
    signs = _signs(at, turn)
    taken = at.x.step_taken(reached.x, difference_step(at, origin, turn))
    # A bound that holds the parameter there closes that side too.
    climbs = ((signs * reached.gradient > 0) | ~reached.free) & (reached.norm >= _clearly_below(at))
    # A cost that has risen by more than its slope there explains has jumped.
    explained = _STEEPEST * absolute(reached.gradient * taken).sum()
    climbs &= reached.norm - at.norm <= explained + (at.norm - _clearly_below(at))
    change = where(signs[:, None] == 0, 0, signs[:, None] * (reached.gradient * reached.norm)[None])
    return look._replace(
        changes=look.changes + change,
        spans=look.spans + signs * taken,
        rises=look.rises & ((signs == 0) | climbs),
    )


def with_descent(look: Look, at: Evaluation) -> Look:
    """Once all differences are in. There is none unless the least curvature may be negative."""
    xp, units = namespace(look.changes), _units(at)
    slopes = look.changes * units[None] * (units / safe_divisor(look.spans))[:, None]
    hessian = where(xp.isfinite(slopes), slopes, 0)
    hessian = (hessian + hessian.T) / 2
    # Its least eigenvalue is the greatest of this matrix, which is zero on what cannot move.
    shift = 2 * xp.sqrt((hessian * hessian).sum()) * (units > 0).astype(units.dtype)
    power = where(np.eye(len(units), dtype=bool), shift[None], 0) - hessian

    def squared(_: object, power: Array) -> Array:
        power = power / safe_divisor(absolute(power).max())
        return (power[:, :, None] * power[None]).sum(1)

    power = fori_loop(_SQUARINGS, squared, power, power)
    # Among directions of equal curvature, an uneven mix parts all like components at once.
    mix = np.random.default_rng(0).normal(size=(len(units), 1)).astype(units.dtype)
    direction = (power * mix).sum(0)
    square = (direction * direction).sum()
    curvature = (hessian * direction[:, None] * direction[None]).sum()
    error = _length(at) ** 2
    is_unsure = (error > _WEAKEST_SADDLE) & _has_twins(at)
    may_fall = curvature < where(is_unsure, error, -_LEAST_CURVATURE * error) * square
    length = where(may_fall, at.norms.influence / xp.sqrt(square), 0)
    return look._replace(descent=length * units * direction)


def trial_step(look: Look, turn: Array) -> Array:
    """For each of the `TRIALS`, the move to its start."""
    return table_lookup(_REACHES, turn, look.descent) * look.descent


def with_trial(look: Look, at: Evaluation, reached: Evaluation, counts: Flag) -> Look:
    is_lower = counts & (reached.norm < look.least) & (reached.norm < _clearly_below(at))
    return select(is_lower, look._replace(lowest=reached.x, least=reached.norm), look)


def _signs(at: Evaluation, turn: Array) -> Array:
    ups = 2 * np.arange(at.x.size, dtype=np.int32)
    signs: Array = (ups == turn).astype(at.norm.dtype) - (ups + 1 == turn).astype(at.norm.dtype)
    return signs


def _units(at: Evaluation) -> Array:
    """D⁻¹. Parameters without a column are left to the check for a plateau."""
    return inverse_scale(at.scale, at.free & (at.column_norms > 0))


def _length(at: Evaluation) -> Array:
    """That of a difference, in residual norms. Its square is about the error of the Hessian."""
    return cast(Array, (at.norms.rounding / safe_divisor(at.norm)) ** (1 / 3))


def _has_twins(at: Evaluation) -> Flag:
    """Whether two parameters agree in their values and in their effects, as in like components."""
    values, effects = (
        absolute(a[:, None] - a[None]) < _TWINS * absolute(a)[None]
        for a in (at.x.coordinates, at.column_norms)
    )
    return (values & effects & ~np.eye(at.x.size, dtype=bool)).any()


def _clearly_below(at: Evaluation) -> Array:
    """A norm that neither rounding nor the steps that the tolerance left out could reach."""
    unit, norms = safe_divisor(at.norm), at.norms
    rounding = epsilon(unit) + (norms.rounding / unit) * (norms.influence / unit)
    left = where(at.offset < _LARGEST_OFFSET * unit, at.offset / unit, _LARGEST_OFFSET)
    return cast(Array, at.norm * (1 - ROUNDING_MARGIN * rounding - left**2))
