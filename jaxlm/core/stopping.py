"""Stopping policies: is the solve done, and why?

A point is optimal when the part of the residual that a step could remove, its projection P r on
the free columns of J, is negligible:

    ‖P r‖ ≤ tolerance · ‖r‖ + rounding error of r.

This is the relative offset of Bates and Watts (1981). No choice of units changes it. The same
must hold for each column over the rows that it touches, so that large rows cannot hide small ones.

Where J loses rank at the optimum, P r need not vanish although the gradient does. Such a solve
stalls, and is then judged by the angle between r and each column.
"""

from typing import NamedTuple

import numpy as np

from jaxlm.control import is_known_true
from jaxlm.core.evaluation import MAX_INSPECTED_SIZE, ROUNDING_MARGIN, Evaluation, Norms
from jaxlm.core.iteration import Attempt
from jaxlm.core.status import Status, first_status
from jaxlm.numerics import (
    Array,
    epsilon,
    namespace,
    norm_near,
    safe_divisor,
    underflow_level,
    where,
)
from jaxlm.pytrees import pytree, static

# Steps without measurable progress before a solve counts as stalled.
_PATIENCE = 12
# A measure of optimality shows progress when it falls below this share of its best.
_PROGRESS = 0.99
# The steps without progress after which the first pass of a batch gives up.
_FIRST_PASS_PATIENCE = 16
# It gives up sooner where J is singular, as it cannot certify such a point.
_SINGULAR_PATIENCE = 4
# It gives up later near an optimum, which it is then likely to reach.
_NEAR_PATIENCE = 64
# A point is near an optimum if its relative offset is below this.
_NEAR_OFFSET = 1e-2


def default_tolerance(dtype: np.dtype[np.generic]) -> float:
    """Nine digits or so of each parameter in float64; a small part of its error in float32."""
    return 1e-12 if dtype.itemsize == 8 else 1e-5


def optimality(offset: Array, norms: Norms, tolerance: float) -> Array:
    """‖P r‖ / ‖r‖. The rounding error of r is subtracted if the test passes only thanks to it."""
    excess = offset - norms.rounding
    limit = tolerance * norms.influence
    is_excused = (offset > limit) & (excess <= limit)
    return where(is_excused, where(excess > 0, excess, 0), offset) / safe_divisor(norms.influence)


def _is_optimal(at: Evaluation, tolerance: Array | float, before: Evaluation | None) -> Array:
    limit = tolerance * at.norms.influence
    if before is not None:
        # The rounding error is an upper estimate, so one more step is tried from within it.
        was_near = before.offset <= ROUNDING_MARGIN * before.norms.rounding
        limit += where(was_near, at.norms.rounding, 0)
    is_near = at.offset <= limit
    if is_known_true(~is_near):
        return is_near
    return (
        is_near & (at.column_projections(at.column_norms) <= at.column_tolerances(tolerance)).all()
    )


def _success_status(at: Evaluation) -> Array:
    is_zero = at.norm <= ROUNDING_MARGIN * at.norms.rounding
    return first_status((is_zero, Status.ZERO_RESIDUAL), otherwise=Status.CONVERGED)


@pytree
class _OptimalityTest:
    tolerance: float = static()
    max_iterations: int = static()

    def _status_at_start(self, start: Evaluation) -> Array:
        return first_status(
            (~(start.norm < np.inf), Status.NONFINITE_RESIDUAL),
            (~start.is_finite(), Status.NONFINITE_JACOBIAN),
            (_is_optimal(start, self.tolerance, None), _success_status(start)),
            (self.max_iterations == 0, Status.MAX_ITERATIONS),
        )


class _Mark(NamedTuple):
    """Where a solve last made progress."""

    norm: Array
    offset: Array
    idle: Array  # the steps since
    was_regular: Array  # whether the offset has ever been finite, which needs a regular J


@pytree
class UntilOptimalOrIdle(_OptimalityTest):
    """For the first pass of a batch, which gives up early on what it will not certify.

    Progress halves the offset, or lowers the cost by the share `least_gain`. This pass may
    underrate the rounding error. So an offset that has stopped falling is taken for that error if
    it is within `stalled_tolerance`, as a solve that stalls is judged more loosely.
    """

    least_gain: float = static()
    stalled_tolerance: float = static()

    def init(self, start: Evaluation) -> tuple[Array, _Mark]:
        idle = namespace(start.norm).int32(0)
        mark = _Mark(start.norm, start.offset, idle, start.offset < np.inf)
        return self._status_at_start(start), mark

    def check(
        self, memory: _Mark, attempt: Attempt[Evaluation], current: Evaluation, iterations: Array
    ) -> tuple[Array, _Mark]:
        size, offset = current.norm, current.offset
        is_regular = offset < np.inf
        moved = (size < (1 - self.least_gain / 2) * memory.norm) | (offset < memory.offset / 2)
        is_near = offset < _NEAR_OFFSET * current.norms.influence
        patience = where(is_regular, _FIRST_PASS_PATIENCE, _SINGULAR_PATIENCE)
        patience = where(is_near, _NEAR_PATIENCE, patience)
        mark = _Mark(
            norm=where(moved, size, memory.norm),
            offset=where(moved, offset, memory.offset),
            idle=where(moved, 0, memory.idle + 1),
            was_regular=memory.was_regular | is_regular,
        )
        tolerance: Array | float = self.tolerance
        if self.stalled_tolerance > self.tolerance:
            has_stopped = attempt.reached.offset >= attempt.current.offset
            tolerance = where(has_stopped, self.stalled_tolerance, self.tolerance)
        status = first_status(
            (_is_optimal(current, tolerance, attempt.current), _success_status(current)),
            (mark.idle >= patience, Status.STALLED),
            (iterations >= self.max_iterations, Status.MAX_ITERATIONS),
        )
        return status, mark


class _Progress(NamedTuple):
    """What has happened since the last step that visibly lowered the cost."""

    best: Array  # the lowest value of each of the three `_measures`
    idle: Array  # the steps since any of them fell
    bracketed: Array  # the coordinates whose gradient changed sign; above MAX_INSPECTED_SIZE only

    @classmethod
    def after_descent(cls, at: Evaluation) -> "_Progress":
        xp = namespace(at.free)
        return cls(xp.array([np.inf] * 3, at.norm.dtype), xp.int32(0), xp.zeros(len(at.free), bool))


@pytree
class UntilOptimalOrStalled(_OptimalityTest):
    """The optimality test, and a looser one for solves that rounding or a singularity stalls."""

    def init(self, start: Evaluation) -> tuple[Array, _Progress]:
        return self._status_at_start(start), _Progress.after_descent(start)

    def check(
        self,
        memory: _Progress,
        attempt: Attempt[Evaluation],
        current: Evaluation,
        iterations: Array,
    ) -> tuple[Array, _Progress]:
        optimal = _is_optimal(current, self.tolerance, attempt.current)
        progress = memory if is_known_true(optimal) else self._track(memory, attempt, current)
        stalled, exhausted = progress.idle >= _PATIENCE, iterations >= self.max_iterations
        if not is_known_true(~(exhausted | stalled)):
            optimal |= exhausted & _is_optimal(current, self.tolerance, current)
            optimal |= exhausted & (current.offset <= self.tolerance * current.norms.influence)
            # On data that are all zero, the columns may underflow with the residual.
            has_vanished = current.norm <= underflow_level(current.norm)
            optimal |= stalled & (has_vanished | self._is_stationary(current, progress.bracketed))
        status = first_status(
            (optimal, _success_status(current)),
            (stalled, Status.STALLED),
            (exhausted, Status.MAX_ITERATIONS),
        )
        return status, progress

    def _measures(self, at: Evaluation) -> Array:
        """The offset, the scaled gradient, and the worst ratio of a projection to its limit."""
        excess = at.column_projections(at.column_norms) / safe_divisor(
            at.column_tolerances(self.tolerance)
        )
        # Measures that are already negligible could go on falling for ever.
        floor = epsilon(at.norm) * at.norms.influence
        gradient = norm_near(at.column_projections(at.scale), at.norm)
        sizes = [where(a < floor, floor, a) for a in (at.offset, gradient)]
        return namespace(excess).array([*sizes, excess.max()])

    def _track(
        self, memory: _Progress, attempt: Attempt[Evaluation], current: Evaluation
    ) -> _Progress:
        ratio, unresolved = attempt.gain
        descended = ~unresolved & (ratio > 0)
        if is_known_true(descended):
            return _Progress.after_descent(current)
        measures = self._measures(current)
        improved = descended | (measures < _PROGRESS * memory.best)
        bracketed = memory.bracketed
        if current.x.size > MAX_INSPECTED_SIZE:
            turned = attempt.current.gradient * namespace(ratio).sign(attempt.reached.gradient) < 0
            bracketed = ~descended & (bracketed | (turned & unresolved))
        return _Progress(
            best=where(descended, np.inf, where(improved, measures, memory.best)),
            # A step that visibly failed does not count as idle: a shorter one may yet succeed.
            idle=where(improved.any(), 0, memory.idle + unresolved.astype(np.int32)),
            bracketed=bracketed,
        )

    def _is_stationary(self, at: Evaluation, bracketed: Array) -> Array:
        # A cost that is flat to rounding level leaves angles of about √ε.
        angle = max(self.tolerance, ROUNDING_MARGIN * epsilon(at.norm) ** 0.5)
        projections = at.column_projections(at.column_norms)
        # Nearly parallel columns all make small angles with r far from the optimum too.
        tight = at.column_tolerances(ROUNDING_MARGIN * self.tolerance, ROUNDING_MARGIN)
        if at.x.size <= MAX_INSPECTED_SIZE:
            return (at.offset <= angle * at.norms.influence) | (projections <= tight).all()
        # At the minimum of (x² + 1)² the column itself vanishes. Unlike on a plateau, where it
        # vanishes too, the gradient changes sign close by. Fewer parameters get the surer test of
        # `core.curvature`.
        loose = at.column_tolerances(angle, ROUNDING_MARGIN)
        vanished = bracketed & (projections > loose) & (at.column_projections(at.scale) <= loose)
        orthogonal = projections <= where(vanished.any(), loose, tight)
        return (at.offset <= angle * at.norms.influence) | (orthogonal | vanished).all()
