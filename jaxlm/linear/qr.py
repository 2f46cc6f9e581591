"""The most accurate dense model: an orthogonal factorization of J itself, never of JᵀJ.

QR shrinks a tall [J r] to a triangle [R c]. With the SVD R D⁻¹ = U S Vᵀ, every damping costs
only a product:

    δ(λ) = −D⁻¹ V diag(s / (s² + λ)) Uᵀc.

Singular values at rounding level count as zero, so a rank-deficient J gives the step of least
‖Dδ‖. The λ for a trust radius Δ solves 1/‖Dδ(λ)‖ = 1/Δ. That equation is concave and nearly
linear, so Newton's method climbs to its root from any lower bound (Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", 1978).

The host can often spare the SVDs. With columns of at most unit length, no singular value is below
|det R| / √e (Hong and Pan, 1992). Where that is far from rounding level, ‖P r‖ is ‖c‖ and the
undamped step is −R⁻¹c.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from jaxlm.control import is_known_true
from jaxlm.linear.factorizations import rounding_level, solve_lower, svd, triangle
from jaxlm.linear.model import Independence, Projection, Subproblem, inverse_scale
from jaxlm.numerics import (
    Array,
    Flag,
    absolute,
    all_true,
    diagonal,
    dot,
    epsilon,
    inner,
    namespace,
    norm,
    safe_divisor,
    where,
)
from jaxlm.pytrees import pytree, static

# The equation for λ is nearly linear, so a few steps are enough.
_NEWTON_STEPS = 3
# Scaling must leave the least singular value this many times above rounding level.
RANK_MARGIN = 30
# In units of √ε: a direction with a smaller pivot hardly shows in the cost.
MIN_PIVOT = 4


@lru_cache(maxsize=16)
def _min_determinant(dtype: np.dtype[np.floating], rows: int) -> float:
    """Above this |det R D⁻¹|, no D that the damping would keep can hide a direction."""
    like = np.zeros((), dtype)
    return RANK_MARGIN * rounding_level(like, rows) * math.sqrt(math.e / epsilon(like))


@pytree
class QR:
    factor: Array  # R, or J itself if that is not tall
    rotated_residual: Array  # c
    norms: Array  # of the columns of J
    rows: int = static()  # how many rows J had

    @classmethod
    def of(cls, jacobian: Array, residual: Array) -> "QR":
        rows, columns = jacobian.shape
        if rows > columns:
            both = triangle(namespace(jacobian).concatenate([jacobian.T, residual[None]]).T)
            jacobian, residual = both[:columns, :columns], both[:columns, columns]
        return cls(jacobian, residual, norm(jacobian), rows)

    def joined(self) -> "QR":
        """The model of a whole residual, from a stack of models of its parts."""
        stack = self.factor.reshape(-1, self.factor.shape[-1])
        whole = QR.of(stack, self.rotated_residual.ravel())
        return QR(whole.factor, whole.rotated_residual, whole.norms, len(self.factor) * self.rows)

    def column_norms(self) -> Array:
        return self.norms

    def gradient(self, unit: Array) -> Array:
        return dot(self.rotated_residual / unit, self.factor)

    def change(self, step: Array) -> Array:
        return norm(dot(self.factor, step))

    def project(self, free: Array) -> Projection:
        if self._has_clear_full_rank(self.norms, free):
            return Projection(norm(self.rotated_residual), self.norms[0] * math.inf)
        normalized = self.factor * inverse_scale(self.norms, free)[None]
        rounding = rounding_level(normalized, self.rows)
        left, values, _ = svd(normalized)
        kept = values > rounding * values.max()
        parts, values = where(kept, dot(self.rotated_residual, left), 0), where(kept, values, 0)
        weakest = where(values > 0, values, 1).min()
        return Projection(norm(parts), weakest / (RANK_MARGIN * rounding))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        if shift is not None or not self._has_clear_full_rank(scale, free):
            return self.by_svd(scale, free, shift)
        steps = _FullStepFirst(self, scale, free)
        return Subproblem(steps.step, steps.damping_for)

    def may_lack_rank(self) -> Flag:
        rows, columns = self.factor.shape
        if rows < columns:
            return (self.norms > 0).any()
        pivots = diagonal(self.factor if self.rows > columns else triangle(self.factor))
        return ~all_true(absolute(pivots) >= MIN_PIVOT * math.sqrt(epsilon(pivots)) * self.norms)

    def independence(self, free: Array) -> Independence:
        _, values, _ = svd(self.factor * inverse_scale(self.norms, free)[None])
        xp = namespace(values)
        pivots = xp.pad(-xp.sort(-values), (0, len(self.norms) - len(values)))
        return Independence(pivots, rounding_level(values, self.rows) * len(pivots) ** 0.5)

    def _has_clear_full_rank(self, scale: Array, free: Array) -> bool:
        if type(scale) is not np.ndarray or self.rows <= len(scale) or not all_true(free):
            return False
        determinant = math.prod((self.factor.diagonal() / scale).tolist())
        return abs(determinant) > _min_determinant(scale.dtype, self.rows)

    def by_svd(self, scale: Array, free: Array, shift: Array | None) -> Subproblem:
        xp, inverse = namespace(scale), inverse_scale(scale, free)
        left, values, right = svd(self.factor * inverse[None])
        values = where(values > rounding_level(values, self.rows) * values.max(), values, 0)
        residual = self.rotated_residual
        if shift is not None:
            residual = residual + dot(self.factor, shift)
        gradient, squares = values * dot(residual, left), values * values

        def step(damping: Array) -> Array:
            return -inverse * dot(gradient / safe_divisor(squares + damping), right)

        def damping_for(radius: Array) -> Array:
            relative = gradient / radius
            damping = (abs(relative) - squares).max(initial=0)
            for _ in range(_NEWTON_STEPS):
                curvature = safe_divisor(squares + damping)
                scaled = relative / curvature
                length = xp.sqrt(inner(scaled, scaled))
                if is_known_true(length <= 1):
                    break
                rise = (length - 1) * length**2 / safe_divisor(inner(scaled, scaled / curvature))
                damping = damping + xp.maximum(rise, 0)
            return damping

        return Subproblem(step, damping_for)


class _FullStepFirst:
    """The subproblem of a nonsingular R on the host, which takes an SVD only for a damped step."""

    def __init__(self, model: QR, scale: Array, free: Array) -> None:
        self._model, self._scale, self._free = model, scale, free
        self._full_step = -solve_lower(model.factor.T, model.rotated_residual, transposed=True)

    @cached_property
    def _damped(self) -> Subproblem:
        return self._model.by_svd(self._scale, self._free, None)

    def step(self, damping: Array) -> Array:
        return self._damped.step(damping) if damping else self._full_step

    def damping_for(self, radius: Array) -> Array:
        if norm(self._scale * self._full_step) <= radius < math.inf:
            return 0 * radius
        assert self._damped.damping_for is not None
        return self._damped.damping_for(radius)
