"""Damping policies: how much to damp the next step, and whether to accept the last.

Both rules judge a step by its gain ratio ρ, the actual over the predicted decrease.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxlm.core.evaluation import Evaluation, Gain
from jaxlm.linear.model import Gauge, Subproblem, inverse_scale
from jaxlm.manifolds.point import Point
from jaxlm.numerics import epsilon, norm
from jaxlm.pytrees import pytree, static

# A step must deliver this share of the decrease that it promised.
_ACCEPTABLE_GAIN = 1e-4
# Gain ratios below which a radius shrinks, above which it grows, and within which of 1 it leaps.
_POOR_GAIN, _GOOD_GAIN, _EXACT_GAIN = 0.25, 0.75, 0.02
# The first step may change the parameters by about this share. Both this and the next were chosen
# on far starts of the NIST problems, where results vary little within a factor of three.
_FIRST_RADIUS = 0.3
# A parameter's own size weighs at least so many residual norms in the scale.
_LEAST_WEIGHT = 2.0


class Trial(NamedTuple):
    """A proposed point, with the tangent step and the damping that led to it.

    Any `gauge` is a function, and so lasts only as long as the trace that proposed the point.
    """

    x: Point
    step: Array
    damping: Array
    gauge: Gauge | None = None


class Attempt(NamedTuple):
    """A trial, with the evaluations at both of its ends."""

    current: Evaluation
    trial: Trial
    reached: Evaluation
    gain: Gain


class Damping(Protocol):
    """A pytree of settings. What it remembers between steps is any pytree."""

    def init(self, start: Evaluation) -> tuple[Array, Any]:
        """The first scale D, and what to remember."""

    def choose(self, memory: Any, subproblem: Subproblem) -> Array:
        """The damping for the next step."""

    def judge(self, memory: Any, attempt: Attempt) -> tuple[Array, Any]:
        """Whether to accept the trial, and what to remember."""


@pytree
class TrustRegion:
    """Moré's rule: damp just enough to keep ‖Dδ‖ within a radius, and adapt the radius."""

    def init(self, start: Evaluation) -> tuple[Array, Array]:
        # A parameter with a faint column would otherwise be free to leap onto a plateau.
        size = start.x.magnitude()
        wanted = _LEAST_WEIGHT * start.norm * inverse_scale(size, start.column_norms > 0)
        scale = start.rescaled(jnp.where(jnp.isfinite(wanted), wanted, 0)).scale
        # The residual's norm serves starts at zero, which say nothing about scale.
        return scale, _FIRST_RADIUS * jnp.maximum(norm(scale * size), start.norm)

    def choose(self, memory: Array, subproblem: Subproblem) -> Array:
        assert subproblem.damping_for is not None
        return subproblem.damping_for(memory)

    def judge(self, memory: Array, attempt: Attempt) -> tuple[Array, Array]:
        ratio = attempt.gain.ratio
        length = norm(attempt.current.scale * attempt.trial.step)
        length = jnp.where(length > 0, jnp.minimum(length, memory), memory)
        grown = jnp.maximum(memory, length * jnp.where(jnp.abs(ratio - 1) < _EXACT_GAIN, 8, 2))
        kept = jnp.where(ratio > _POOR_GAIN, memory, length / 2)
        return ratio > _ACCEPTABLE_GAIN, jnp.where(ratio > _GOOD_GAIN, grown, kept)


class _NielsenMemory(NamedTuple):
    damping: Array
    growth: Array


@pytree
class Nielsen:
    """Nielsen's rule ("Damping parameter in Marquardt's method", 1999).

    An accepted step multiplies λ by max(`fastest_decay`, 1 − (2ρ − 1)³). Rejections in a row
    multiply it by 2, 4, 8 and so on.
    """

    initial: ArrayLike
    fastest_decay: float = static(default=1 / 3)

    def init(self, start: Evaluation) -> tuple[Array, _NielsenMemory]:
        return start.scale, self.first_memory(start.norm.dtype)

    def first_memory(self, dtype: DTypeLike) -> _NielsenMemory:
        return _NielsenMemory(jnp.asarray(self.initial, dtype), jnp.asarray(2, dtype))

    def choose(self, memory: _NielsenMemory, subproblem: Subproblem) -> Array:
        return memory.damping

    def judge(self, memory: _NielsenMemory, attempt: Attempt) -> tuple[Array, _NielsenMemory]:
        ratio = attempt.gain.ratio
        accepted = ratio > _ACCEPTABLE_GAIN
        decay = jnp.maximum(self.fastest_decay, 1 - (2 * jnp.clip(ratio, 0, 1) - 1) ** 3)
        damping = memory.damping * jnp.where(accepted, decay, memory.growth)
        # Outside these limits λ has no further effect, and could stick at zero or infinity.
        limit = epsilon(damping) ** -2
        growth = jnp.where(accepted, 2, jnp.minimum(2 * memory.growth, limit))
        return accepted, _NielsenMemory(jnp.clip(damping, 1 / limit, limit), growth)
