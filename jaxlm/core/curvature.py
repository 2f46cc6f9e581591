"""Saddles and kinks, which first-order tests misjudge, and the curvature that reveals them.

Around the ending of a solve, central differences of the gradient give the full Hessian, in the
units of the scale D.

Saddles. Two like components that start alike get like steps, and so end where they coincide. J
loses rank there. Along its null space the linear model sees nothing, and the cost may fall, rise or
stay. If the Hessian has a direction of negative curvature, a few steps are tried from points along
it. If the best gets below the cost at the ending, that counts as one step, and the solve goes on.
Otherwise the ending stands, as in a valley.

Kinks. Interpolation puts a kink wherever a shift is a whole number of channels, and a width that
enters by its square has no column at zero. The linear model is wrong about such a parameter at any
distance, so the steps stall before the others have settled. A parameter is cornered if the cost
rises to both sides of it, far more sharply than J explains. Cornered parameters are held while the
rest are solved for. The point is a minimum if they are then still cornered, and each kink lies
across its own parameter alone: moving over it changes no other entry of the gradient. Then zero is
among the subgradients. Along any other kink the cost may still fall, so the solve stays stalled.

This module proposes the points and reads their evaluations, for `core.phases`. Throughout, `at` is
the point at which the solve had ended, `origin` is its start, and `turn` counts the points.
"""

from typing import NamedTuple

import numpy as np

from jaxlm.control import fori_loop, select, table_lookup
from jaxlm.core.evaluation import ROUNDING_MARGIN, Evaluation
from jaxlm.linear.model import inverse_scale
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, absolute, diagonal, epsilon, namespace, safe_divisor, where

# The escapes from a saddle start at these multiples of ‖r‖, in the units of D. Steps crawl close to
# a saddle, so most reach far. They were chosen on sums of two and three peaks, started alike.
ESCAPE_DISTANCES = (8.0, -8.0, 4.0, -4.0, 2.0, -2.0, 0.3, -0.3)
# The steps in which an escape must get below the cost at the ending.
ESCAPE_STEPS = 12
# A negative curvature counts beyond this share of the Hessian's error, whose estimate is high.
_LEAST_CURVATURE = 0.1
# Saddles of three like peaks are as weak as this. Where the Hessian's error is larger, as it is in
# float32, a curvature that may be zero is tried too, provided that two parameters are twins.
_WEAKEST_SADDLE = 1e-6
# Twins agree to this share, in their values and in their column norms.
_TWIN_TOLERANCE = 1e-2
# A parameter with next to no effect is moved by this multiple of its size, so that it crosses zero.
_ACROSS_ZERO = 4
# Between a minimum and a point beside it, the slope is at most this multiple of that point's.
_STEEPEST = 4
# The least eigenvector comes from a power iteration, whose power doubles with each squaring.
_SQUARINGS = 24
# Near a singular minimum the relative offset exceeds this, and says nothing of what steps can gain.
_LARGEST_OFFSET = 1e-2
# The steps in which the other parameters must converge while the cornered ones are held.
HELD_STEPS = 100
# The change of a cornered parameter's gradient is at least this multiple of what J explains.
_SHARPNESS = 2
# A kink may change the gradient of all other held parameters together by this share of its own.
_SPILL_TO_HELD = 0.5
# It may change the gradient of a free parameter by this share of its own.
_SPILL_TO_FREE = 0.1
# On top of that, a free parameter's gradient may change by this multiple of what J explains.
_EXPLAINED = 3


class Vicinity(NamedTuple):
    """What the evaluations around an ending have shown."""

    changes: Array  # a row for each coordinate: the change of the gradient along it
    spans: Array  # the distance over which each change was taken
    rises: Array  # whether the cost rose to both sides of each coordinate, without a jump
    descent: Array  # a move of one residual norm along the least curvature, or zero
    lowest: Point  # the best point that a trial has reached, or else the point itself
    least: Array  # √(2 cost) there, or infinity if no trial was clearly lower

    @classmethod
    def around(cls, at: Evaluation) -> "Vicinity":
        xp, size = namespace(at.gradient), at.x.size
        zeros = xp.zeros_like(at.gradient)
        least, changes = xp.full_like(at.norm, np.inf)[()], xp.zeros((size, size), zeros.dtype)
        return cls(changes, spans=zeros, rises=zeros == 0, descent=zeros, lowest=at.x, least=least)


def difference_step(at: Evaluation, origin: Array, turn: Array) -> Array:
    """For each of 2n turns, a move up or down one coordinate, across zero if that is near."""
    xp, units, size = namespace(at.gradient), _inverse_scale(at), absolute(at.x.coordinates)
    change = at.norm * _relative_step(at)
    # A column that vanishes at zero says nothing of the parameter's scale, but its origin does.
    longest = where(origin == 0, np.inf, _relative_step(at) * absolute(origin))
    across = xp.maximum(xp.minimum(change * units, longest), _ACROSS_ZERO * size)
    is_at_zero = (units > 0) & (at.column_norms * size < change)
    return _signs(at, turn) * where(is_at_zero, across, change * units)


def with_difference(
    seen: Vicinity, at: Evaluation, origin: Array, turn: Array, reached: Evaluation
) -> Vicinity:
    """Record the evaluation at the end of a `difference_step`."""
    signs = _signs(at, turn)
    taken = at.x.step_taken(reached.x, difference_step(at, origin, turn))
    # A bound that holds the parameter there closes that side too.
    climbs = ((signs * reached.gradient > 0) | ~reached.free) & (reached.norm >= _clearly_below(at))
    # A cost that has risen by more than its slope there explains has jumped.
    explained = _STEEPEST * absolute(reached.gradient * taken).sum()
    climbs &= reached.norm - at.norm <= explained + (at.norm - _clearly_below(at))
    change = where(signs[:, None] == 0, 0, signs[:, None] * (reached.gradient * reached.norm)[None])
    return seen._replace(
        changes=seen.changes + change,
        spans=seen.spans + signs * taken,
        rises=seen.rises & ((signs == 0) | climbs),
    )


def with_descent(seen: Vicinity, at: Evaluation) -> Vicinity:
    """Find the `descent` from all the differences. It is zero unless curvature may be negative."""
    xp, units = namespace(seen.changes), _inverse_scale(at)
    slopes = seen.changes * units[None] * (units / safe_divisor(seen.spans))[:, None]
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
    error = _relative_step(at) ** 2
    is_unsure = (error > _WEAKEST_SADDLE) & _has_twins(at)
    may_fall = curvature < where(is_unsure, error, -_LEAST_CURVATURE * error) * square
    length = where(may_fall, at.norms.influence / xp.sqrt(square), 0)
    return seen._replace(descent=length * units * direction)


def escape_step(seen: Vicinity, turn: Array) -> Array:
    return table_lookup(ESCAPE_DISTANCES, turn, seen.descent) * seen.descent


def with_trial(seen: Vicinity, at: Evaluation, reached: Evaluation, counts: Flag) -> Vicinity:
    """Record where a trial solve ended, if it `counts` and is the lowest so far."""
    is_lower = counts & (reached.norm < seen.least) & (reached.norm < _clearly_below(at))
    return select(is_lower, seen._replace(lowest=reached.x, least=reached.norm), seen)


def cornered(seen: Vicinity, at: Evaluation) -> Array:
    explained = at.column_norms * (at.column_norms * seen.spans)
    return at.free & seen.rises & (diagonal(seen.changes) > _SHARPNESS * explained)


def is_minimum_on_kinks(seen: Vicinity, at: Evaluation, held: Array) -> Flag:
    """Whether the `held` parameters are at a minimum, given that the others are."""
    # Each entry is a change of the gradient times a span, and so has the units of the cost.
    changes, effects = absolute(seen.changes) * seen.spans[None], at.column_norms * seen.spans
    own, is_other = diagonal(changes), ~np.eye(len(held), dtype=bool)
    between = where(held[None] & is_other, changes, 0).sum(1)
    allowed = _EXPLAINED * (effects + at.norms.rounding)[:, None] * effects[None]
    spills = (at.free & ~held)[None] & ~(changes <= allowed + _SPILL_TO_FREE * own[:, None])
    is_apart = (between <= _SPILL_TO_HELD * own) & ~spills.any(1)
    return (~held | (cornered(seen, at) & is_apart)).all()


def _signs(at: Evaluation, turn: Array) -> Array:
    ups = 2 * np.arange(at.x.size, dtype=np.int32)
    signs: Array = (ups == turn).astype(at.norm.dtype) - (ups + 1 == turn).astype(at.norm.dtype)
    return signs


def _inverse_scale(at: Evaluation) -> Array:
    """D⁻¹. Parameters without a column are left to the check for a plateau."""
    return inverse_scale(at.scale, at.free & (at.column_norms > 0))


def _relative_step(at: Evaluation) -> Array:
    """The length of a difference over ‖r‖. Its square is about the error of the Hessian."""
    return (at.norms.rounding / safe_divisor(at.norm)) ** (1 / 3)


def _has_twins(at: Evaluation) -> Flag:
    """Whether two parameters agree in value and in effect, as those of like components do."""
    values, effects = (
        absolute(a[:, None] - a[None]) < _TWIN_TOLERANCE * absolute(a)[None]
        for a in (at.x.coordinates, at.column_norms)
    )
    return (values & effects & ~np.eye(at.x.size, dtype=bool)).any()


def _clearly_below(at: Evaluation) -> Array:
    """A norm that neither rounding nor the steps that the tolerance left out could reach."""
    unit, norms = safe_divisor(at.norm), at.norms
    rounding = epsilon(unit) + (norms.rounding / unit) * (norms.influence / unit)
    left = where(at.offset < _LARGEST_OFFSET * unit, at.offset / unit, _LARGEST_OFFSET)
    return at.norm * (1 - ROUNDING_MARGIN * rounding - left**2)
