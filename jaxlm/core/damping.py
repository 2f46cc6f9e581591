"""Damping policies: how much to damp the next step, and whether to accept the last.

All rules judge a step by its gain ratio ρ, the actual over the predicted decrease.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxlm.control import are_known_true, is_known_true
from jaxlm.core.evaluation import Evaluation, Gain, compare
from jaxlm.core.iteration import Attempt, Trial
from jaxlm.linear.model import Subproblem, inverse_scale
from jaxlm.linear.sparse.model import RIDGE
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, absolute, epsilon, namespace, norm, norm_near, safe_divisor, where
from jaxlm.pytrees import pytree, static

# A step must deliver this share of the decrease that it promised.
_ACCEPTABLE_GAIN = 1e-4
# Below this gain ratio the model is poor, and the radius shrinks.
_POOR_GAIN = 0.25
# Above this gain ratio the model is good, and the radius grows.
_GOOD_GAIN = 0.75
# A gain ratio this close to 1 shows a nearly exact model, and the radius grows faster.
_EXACT_GAIN = 0.02
# The first step may change the parameters by about this share. It and `_LEAST_WEIGHT` were chosen
# on far starts of the NIST problems, where results vary little within a factor of three.
_FIRST_RADIUS = 0.3
# The first scale is raised until each Dᵢ|xᵢ| is at least this multiple of ‖r‖.
_LEAST_WEIGHT = 2.0
# A column fades if a step leaves less than this share of it.
_FADING = 0.9
# Only a scale beyond this multiple of its column holds a parameter back.
_SLACK = 8
# Under `Rayleigh`, a good step multiplies λ by this. A second in a row does so twice, and so on,
_GOOD_DECAY = 0.3
# down to this factor, with which a solve also begins.
_FASTEST_DECAY = 1e-3


def cautious_scale(x: Point, residual_norm: Array) -> Array:
    """A floor for D, which keeps a parameter with a faint column from leaping onto a plateau."""
    size = x.magnitude()
    wanted = _LEAST_WEIGHT * residual_norm * inverse_scale(size, size > 0)
    return where(wanted < np.inf, wanted, 0)


def _with_cautious_scale(start: Evaluation) -> Evaluation:
    return start.rescaled(where(start.column_norms > 0, cautious_scale(start.x, start.norm), 0))


class _Marquardt:
    """What all rules share: the gain ratio, and a scale D that follows the columns of J."""

    def gain(self, memory: object, current: Evaluation, trial: Trial, reached: Evaluation) -> Gain:
        return compare(current, reached, trial.step)

    def rescale(self, before: Evaluation, at: Evaluation, is_stuck: Array) -> Evaluation:
        """If the solve is stuck, lower any scale that is large enough to hide a direction."""
        if at.max_scale_ratio is None or is_known_true(~is_stuck):
            return at
        norms, ratio, xp = at.column_norms, at.max_scale_ratio, namespace(at.scale)
        most = norms * xp.minimum(xp.maximum(ratio, 1), epsilon(norms) ** -0.5)
        hides = is_stuck & (norms > 0) & (at.scale > most)
        if are_known_true(~hides):
            return at
        return replace(at, scale=where(hides, most, at.scale))


@pytree
class TrustRegion(_Marquardt):
    """Moré's rule: damp just enough to keep ‖Dδ‖ within a radius, and adapt the radius."""

    first_radius: float = static(default=_FIRST_RADIUS)

    def init(self, start: Evaluation) -> tuple[Evaluation, Array]:
        size, start = start.x.magnitude(), _with_cautious_scale(start)
        # The residual's norm serves starts at zero, which say nothing about scale.
        reach = namespace(size).maximum(norm(start.scale * size), start.norm)
        return start, self.first_radius * reach

    def rescale(self, before: Evaluation, at: Evaluation, is_stuck: Array) -> Evaluation:
        """Lower the scale of a parameter as it grows, so that a tiny start does not hold it back.

        The scale stays where the column fades, since that is the case which it guards against.
        """
        holds_back = at.scale > _SLACK * at.column_norms
        if not are_known_true(~holds_back):
            old, new = absolute(before.x.coordinates), absolute(at.x.coordinates)
            holds_back &= (at.column_norms >= _FADING * before.column_norms) & (old > 0)
            at = at.rescaled(where(holds_back & (old < new), old / new, 1) * at.scale)
        return _Marquardt.rescale(self, before, at, is_stuck)

    def choose(self, radius: Array, subproblem: Subproblem) -> Array:
        assert subproblem.damping_for is not None
        return subproblem.damping_for(radius)

    def judge(self, radius: Array, attempt: Attempt[Evaluation]) -> tuple[Array, Array]:
        ratio = attempt.gain.ratio
        length = norm_near(attempt.current.scale * attempt.trial.step, radius)
        length = where((length > 0) & (length < radius), length, radius)
        longer = length * where(absolute(ratio - 1) < _EXACT_GAIN, 8, 2)
        kept = where(ratio > _POOR_GAIN, radius, length / 2)
        accepted = ratio > _ACCEPTABLE_GAIN
        return accepted, where((ratio > _GOOD_GAIN) & (longer > radius), longer, kept)


class _NielsenMemory(NamedTuple):
    damping: Array  # λ
    growth: Array  # the factor by which the next rejection raises λ


@pytree
class Nielsen(_Marquardt):
    """Nielsen's rule ("Damping parameter in Marquardt's method", 1999).

    An accepted step multiplies λ by max(`fastest_decay`, 1 − (2ρ − 1)³). Rejections in a row
    multiply it by 2, 4, 8 and so on. λ stays above `floor` · ε. With `is_cautious`, the first
    scale is at least the `cautious_scale`, as it is for a trust region.
    """

    initial: Array | float
    fastest_decay: float = static(default=1 / 3)
    floor: float = static(default=0)
    is_cautious: bool = static(default=False)

    def init(self, start: Evaluation) -> tuple[Evaluation, _NielsenMemory]:
        start = _with_cautious_scale(start) if self.is_cautious else start
        return start, self.first_memory(start.norm)

    def first_memory(self, like: Array) -> _NielsenMemory:
        xp = namespace(like)
        damping, growth = (xp.asarray(value, like.dtype)[()] for value in (self.initial, 2))
        least = self.floor * epsilon(like)
        return _NielsenMemory(xp.maximum(damping, least) if least else damping, growth)

    def choose(self, memory: _NielsenMemory, subproblem: Subproblem) -> Array:
        return memory.damping

    def judge(
        self, memory: _NielsenMemory, attempt: Attempt[Evaluation]
    ) -> tuple[Array, _NielsenMemory]:
        ratio, xp = attempt.gain.ratio, namespace(attempt.gain.ratio)
        accepted = ratio > _ACCEPTABLE_GAIN
        decay = xp.maximum(self.fastest_decay, 1 - (2 * ratio.clip(0, 1) - 1) ** 3)
        damping = memory.damping * where(accepted, decay, memory.growth)
        # Outside these limits λ has no further effect, and could stick at zero or infinity.
        limit = epsilon(damping) ** -2
        growth = where(accepted, 2, xp.minimum(2 * memory.growth, limit))
        least = max(1 / limit, self.floor * epsilon(damping))
        return accepted, _NielsenMemory(damping.clip(least, limit), growth)


class _RayleighMemory(NamedTuple):
    damping: Array  # λ
    growth: Array  # the factor by which the next rejection raises q + λ
    decay: Array  # the factor by which the next good step lowers λ


@pytree
class Rayleigh(_Marquardt):
    """For steps that each cost a sparse factorization, and so should be Gauss-Newton's if they can.

    Along a step δ the model's curvature is the Rayleigh quotient q = ‖Jδ‖² / ‖Dδ‖², and a λ far
    below q changes nothing. So a poor step multiplies q + λ, not λ, which shortens the next one by
    that factor at once: by 2, or for rejections in a row by 2, 4, 8 and so on.
    """

    initial: Array | float

    def init(self, start: Evaluation) -> tuple[Evaluation, _RayleighMemory]:
        xp, dtype = namespace(start.norm), start.norm.dtype
        first = (xp.asarray(value, dtype)[()] for value in (self.initial, 2, _FASTEST_DECAY))
        return start, _RayleighMemory(*first)

    def choose(self, memory: _RayleighMemory, subproblem: Subproblem) -> Array:
        return memory.damping

    def judge(
        self, memory: _RayleighMemory, attempt: Attempt[Evaluation]
    ) -> tuple[Array, _RayleighMemory]:
        (ratio, unresolved), at, step = attempt.gain, attempt.current, attempt.trial.step
        accepted, xp = ratio > _ACCEPTABLE_GAIN, namespace(ratio)
        factor = where(accepted, 2, memory.growth)
        quotient = (at.model.change(step) / safe_divisor(norm(at.scale * step))) ** 2
        # A step that is lost in rounding says nothing of the model, and may be a failed factor's.
        quotient = where(unresolved, RIDGE * epsilon(ratio), quotient)
        raised = factor * memory.damping + (factor - 1) * quotient
        is_good, limit = ratio > _GOOD_GAIN, epsilon(ratio) ** -2
        kept = where(ratio > _POOR_GAIN, memory.damping, raised)
        return accepted, _RayleighMemory(
            damping=where(is_good, memory.decay * memory.damping, kept).clip(1 / limit, limit),
            growth=where(accepted, 2, xp.minimum(2 * memory.growth, limit)),
            decay=where(
                is_good, xp.maximum(_GOOD_DECAY * memory.decay, _FASTEST_DECAY), _GOOD_DECAY
            ),
        )
