"""The damped step of a sparse model within bounds, of which it may meet thousands.

The step minimises q(δ) = gᵀδ + ½δᵀ(JᵀJ + λD²)δ in a box, and each solve is a factorization. The
primal-dual active set method (Hintermüller, Ito and Kunisch, 2002) pins all coordinates that left
the box at once, and frees all that q pulls inward. It mostly ends in a few exchanges, but on a
stiff problem it creeps or cycles.

An interior point method then finds the set for it, in a number of solves that hardly depends on the
problem. With slacks s to each bound and multipliers z, it takes Newton steps for

    ∇q = Σ ±z,    s z = μ,

while μ falls. Eliminating z adds z/s to the diagonal. A bound is active if its slack falls faster
than its multiplier (Tapia's indicator), which no choice of units changes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxlm.control import are_known_true, cond, select, while_loop
from jaxlm.core.bounds import Box
from jaxlm.core.evaluation import Evaluation
from jaxlm.linear.sparse.model import Sparse
from jaxlm.numerics import Array, Flag, absolute, epsilon, namespace, safe_divisor, where

# The exchanges before the interior point method takes over, and again after it.
_MAX_EXCHANGES = 8
_MAX_INTERIOR_STEPS = 80
# An interior step goes at most this share of the way to a bound.
_TO_BOUNDARY = 0.995
# A full interior step aims at this share of the present μ.
_CENTRING = 0.1
# The interior steps end once Σ s z is ε to this power, as a share of the cost.
_GAP_POWER = 0.75


class _Exchange(NamedTuple):
    best: Array  # the best step so far that stays in the box
    gain: Array  # what that step lowers the model by
    target: Array  # the step that was solved last
    wanted: Array  # the coordinates to solve for next; the others are pinned where `target` is
    is_settled: Flag  # whether those are the ones that it was solved for
    rounds: Array


class _Interior(NamedTuple):
    """The arrays with a first axis of two are for the lower and the upper bounds."""

    step: Array
    slacks: Array
    multipliers: Array
    is_active: Array
    length: Array  # of the last Newton step, as a share of the whole
    rounds: Array


@dataclass(frozen=True)
class BoundedStep:
    """`decrease` is that of q, in any unit."""

    at: Evaluation
    model: Sparse
    box: Box
    damping: Array
    decrease: Callable[[Array], Array]

    def restrict(self, step: Array) -> Array:
        """Bring the step over the free coordinates into the box."""
        xp, is_inside = namespace(step), self._is_inside(step)
        if are_known_true(is_inside):
            return step
        clipped, is_final = step.clip(*self._limits), is_inside.all() | ~xp.isfinite(step).all()
        wanted = self.at.free & is_inside
        first = _Exchange(clipped, self.decrease(clipped), step, wanted, is_final, xp.int32(0))

        def advance(last: _Exchange) -> _Exchange:
            is_stuck = last.rounds == _MAX_EXCHANGES
            return self._exchange(cond(is_stuck, lambda: self._from_inside(last), lambda: last))

        def goes_on(last: _Exchange) -> Flag:
            return ~last.is_settled & (last.rounds < 2 * _MAX_EXCHANGES)

        return while_loop(goes_on, advance, first).best

    @property
    def _limits(self) -> tuple[Array, Array]:
        return self.box.lower - self.at.x.coordinates, self.box.upper - self.at.x.coordinates

    @property
    def _movable(self) -> Array:
        """The coordinates that have a column, and are not fixed."""
        return ~self.box.fixed & (self.at.scale > 0)

    def _is_inside(self, step: Array) -> Array:
        low, high = self._limits
        return (low <= step) & (step <= high)

    def _slope(self, step: Array) -> Array:
        curvature = self.model.jacobian.normal(step) + self.damping * self.at.scale**2 * step
        return self.model.whole_gradient + curvature

    def _with_better(self, last: _Exchange, step: Array) -> _Exchange:
        step = step.clip(*self._limits)
        gain = self.decrease(step)
        best, gain = select(gain >= last.gain, (step, gain), (last.best, last.gain))
        return last._replace(best=best, gain=gain)

    def _exchange(self, last: _Exchange) -> _Exchange:
        free, (low, high) = last.wanted, self._limits
        pinned = where(free, 0, last.target.clip(low, high))
        target = pinned + self.model.subproblem(self.at.scale, free, pinned).step(self.damping)
        pull = self._slope(target)
        is_released = where(target <= low, pull < 0, pull > 0) & self._movable
        wanted = where(free, self._is_inside(target), is_released)
        is_settled = (wanted == free).all() | ~namespace(target).isfinite(target).all()
        return self._with_better(last, target)._replace(
            target=target, wanted=wanted, is_settled=is_settled, rounds=last.rounds + 1
        )

    def _from_inside(self, last: _Exchange) -> _Exchange:
        """The set that the interior point method finds."""
        at, xp, movable, (low, high) = self.at, namespace(last.best), self._movable, self._limits
        signs = np.array([[1], [-1]], last.best.dtype)
        exists = xp.isfinite(xp.stack([low, high])) & movable[None]
        count = exists.sum().astype(last.best.dtype)

        def advance(now: _Interior) -> _Interior:
            s, z = now.slacks, now.multipliers
            mu = xp.maximum(_CENTRING, 1 - now.length) * (s * z).sum() / count
            barrier = where(exists, mu / s, 0)
            gradient = self._slope(now.step) - (signs * barrier).sum(0)
            scale = xp.sqrt(self.damping * at.scale**2 + (z / s).sum(0))
            model = replace(self.model, whole_gradient=gradient)
            newton = model.subproblem(scale, movable).step(xp.ones_like(mu))
            # The changes of s and z, as shares of them.
            of_s = where(exists, signs * newton[None] / s, 0)
            of_z = where(exists, barrier / safe_divisor(z) - 1 - of_s, 0)
            primal, dual = (_TO_BOUNDARY / xp.maximum(-a.min(), _TO_BOUNDARY) for a in (of_s, of_z))
            return _Interior(
                step=now.step + primal * newton,
                slacks=s * (1 + primal * of_s),
                multipliers=z * (1 + dual * of_z),
                is_active=of_s < of_z,
                length=xp.minimum(primal, dual),
                rounds=now.rounds + 1,
            )

        def goes_on(now: _Interior) -> Flag:
            gap = (now.slacks * now.multipliers).sum()
            is_wide: Array = gap > epsilon(gap) ** _GAP_POWER * at.cost
            return is_wide & (now.rounds < _MAX_INTERIOR_STEPS)

        # The start keeps as far from the bounds as the steps so far have gone.
        reach = xp.maximum(absolute(at.scale * last.target).max(), at.norm)
        margin = where(movable, xp.minimum(reach / safe_divisor(at.scale), (high - low) / 2), 0)
        step = xp.zeros_like(margin).clip(low + margin, high - margin)
        slacks = where(exists, xp.stack([step - low, high - step]), 1)
        multipliers, length = where(exists, at.cost / count / slacks, 0), xp.ones_like(at.norm)[()]
        first = _Interior(step, slacks, multipliers, exists & False, length, xp.int32(0))
        end = while_loop(goes_on, advance, first)
        target = where(end.is_active[0], low, where(end.is_active[1], high, end.step))
        wanted = movable & ~end.is_active.any(0)
        return self._with_better(last, end.step)._replace(target=target, wanted=wanted)
