"""Stopping policies: is the solve done, and why?

A point is optimal when the part of the residual that a step could remove, its projection P r on
the free columns of J, is negligible:

    ‖P r‖ ≤ tolerance · ‖r‖ + rounding error of r.

This is the relative offset of Bates and Watts (1981). No choice of units changes it. The same
must hold for each column over the rows that it touches, so that large rows cannot hide small ones.

Where J loses rank at the optimum, P r need not vanish although the gradient does. Such a solve
stalls, and is then judged by the angle between r and each column.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxlm.core.damping import Attempt
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.status import Status, first_status
from jaxlm.numerics import epsilon, nonzero, norm
from jaxlm.pytrees import pytree, static

# Steps without measurable progress before a solve counts as stalled.
_PATIENCE = 12
# A measure of optimality shows progress when it falls below this share of its best.
_PROGRESS = 0.99
# The rounding level is an estimate, which verdicts allow to be low by this factor.
_MARGIN = 8


class Stopping(Protocol):
    """A pytree of settings. What it remembers between steps is any pytree."""

    def init(self, start: Evaluation) -> tuple[Array, Any]:
        """The status at the start, and what to remember."""

    def check(
        self, memory: Any, attempt: Attempt, current: Evaluation, iterations: Array
    ) -> tuple[Array, Any]:
        """The status once `attempt` has left the solve at `current`, and what to remember."""


def default_tolerance(dtype: Any) -> float:
    """Nine digits or so of each parameter in float64; a small part of its error in float32."""
    return 1e-12 if jnp.finfo(dtype).bits == 64 else 1e-5


def _projections(at: Evaluation, lengths: Array) -> Array:
    return jnp.where(at.free, jnp.abs(at.slope) / nonzero(lengths), 0) * at.norm


def column_limits(at: Evaluation, tolerance: float, margin: float = 1) -> Array:
    """For each parameter, the largest effect on the residual that counts as none."""
    sizes = at.sizes
    spread = sizes.spread if sizes.column_spread is None else sizes.column_spread
    noise = sizes.noise if sizes.column_noise is None else sizes.column_noise
    return tolerance * spread + margin * noise


def _is_optimal(at: Evaluation, tolerance: float, before: Evaluation | None) -> Array:
    limit = tolerance * at.sizes.spread
    if before is not None:
        # The rounding level is an upper estimate, so one more step is tried from within it.
        limit += jnp.where(before.offset <= _MARGIN * before.sizes.noise, at.sizes.noise, 0)
    columns = _projections(at, at.column_norms) <= column_limits(at, tolerance)
    return (at.offset <= limit) & jnp.all(columns)


def _success(at: Evaluation) -> Array:
    return first_status(
        (at.norm <= _MARGIN * at.sizes.noise, Status.ZERO_RESIDUAL), otherwise=Status.CONVERGED
    )


def _status_at_start(start: Evaluation, tolerance: float, max_iterations: int) -> Array:
    return first_status(
        (~jnp.isfinite(start.norm), Status.NONFINITE_RESIDUAL),
        (~start.is_finite(), Status.NONFINITE_JACOBIAN),
        (_is_optimal(start, tolerance, None), _success(start)),
        (max_iterations == 0, Status.MAX_ITERATIONS),
    )


@pytree
class Certify:
    """For the fast pass: the optimality test and a budget, with no verdict on hard cases."""

    tolerance: float = static()
    max_iterations: int = static()

    def init(self, start: Evaluation) -> tuple[Array, None]:
        return _status_at_start(start, self.tolerance, self.max_iterations), None

    def check(
        self, memory: None, attempt: Attempt, current: Evaluation, iterations: Array
    ) -> tuple[Array, None]:
        status = first_status(
            (_is_optimal(current, self.tolerance, attempt.current), _success(current)),
            (iterations >= self.max_iterations, Status.MAX_ITERATIONS),
        )
        return status, None


class _Progress(NamedTuple):
    best: Array
    idle: Array
    bracketed: Array


@pytree
class Careful:
    """The optimality test, and a verdict on solves that rounding or a singularity has stalled."""

    tolerance: float = static()
    max_iterations: int = static()

    def init(self, start: Evaluation) -> tuple[Array, _Progress]:
        progress = _Progress(self._measures(start), jnp.int32(0), jnp.zeros_like(start.free))
        return _status_at_start(start, self.tolerance, self.max_iterations), progress

    def check(
        self, memory: _Progress, attempt: Attempt, current: Evaluation, iterations: Array
    ) -> tuple[Array, _Progress]:
        progress = self._track(memory, attempt, current)
        stalled = progress.idle >= _PATIENCE
        exhausted = iterations >= self.max_iterations
        optimal = _is_optimal(current, self.tolerance, attempt.current)
        optimal |= exhausted & _is_optimal(current, self.tolerance, current)
        optimal |= exhausted & (current.offset <= self.tolerance * current.sizes.spread)
        optimal |= stalled & self._is_stationary(current, progress.bracketed)
        status = first_status(
            (optimal, _success(current)),
            (stalled, Status.STALLED),
            (exhausted, Status.MAX_ITERATIONS),
        )
        return status, progress

    def _measures(self, at: Evaluation) -> Array:
        excess = _projections(at, at.column_norms) / nonzero(column_limits(at, self.tolerance))
        gradient = norm(_projections(at, at.scale))
        # Measures that are already negligible could go on falling for ever.
        floor = epsilon(at.norm) * at.sizes.spread
        return jnp.stack(
            [jnp.maximum(at.offset, floor), jnp.maximum(gradient, floor), jnp.max(excess)]
        )

    def _track(self, memory: _Progress, attempt: Attempt, current: Evaluation) -> _Progress:
        measures, (ratio, unresolved) = self._measures(current), attempt.gain
        descended = ~unresolved & (ratio > 0)
        improved = descended | (measures < _PROGRESS * memory.best)
        turned = attempt.current.slope * jnp.sign(attempt.reached.slope) < 0
        return _Progress(
            best=jnp.where(improved, measures, memory.best),
            # A step that visibly failed is neither: a shorter one may yet succeed.
            idle=jnp.where(jnp.any(improved), 0, memory.idle + unresolved),
            bracketed=~descended & (memory.bracketed | (turned & unresolved)),
        )

    def _is_stationary(self, at: Evaluation, bracketed: Array) -> Array:
        # A cost that is flat to rounding level leaves angles of about √ε.
        angle = max(self.tolerance, _MARGIN * epsilon(at.norm) ** 0.5)
        loose = column_limits(at, angle, _MARGIN)
        projections = _projections(at, at.column_norms)
        # At the minimum of (x² + 1)² the column itself vanishes. Unlike on a plateau, where it
        # vanishes too, the gradient changes sign close by.
        vanished = bracketed & (projections > loose) & (_projections(at, at.scale) <= loose)
        # Nearly parallel columns all make small angles with r far from the optimum too.
        tight = column_limits(at, _MARGIN * self.tolerance, _MARGIN)
        orthogonal = projections <= jnp.where(jnp.any(vanished), loose, tight)
        return (at.offset <= angle * at.sizes.spread) | jnp.all(orthogonal | vanished)
