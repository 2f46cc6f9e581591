"""The most accurate dense model: an orthogonal factorization of J itself, never of JᵀJ.

QR shrinks a tall [J r] to a triangle [R c]. With the SVD R D⁻¹ = U S Vᵀ, every damping costs
only a product:

    δ(λ) = −D⁻¹ V diag(s / (s² + λ)) Uᵀc.

Singular values at rounding level count as zero, so a rank-deficient J gives the step of least
‖Dδ‖. The λ for a trust radius Δ solves 1/‖Dδ(λ)‖ = 1/Δ. That equation is concave and nearly
linear, so Newton's method climbs to its root from any lower bound (Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", 1978).
"""

from jaxlm.control import surely
from jaxlm.linear.factorizations import rounding_level, span, svd, triangle
from jaxlm.linear.model import Projection, Subproblem, inverse_scale
from jaxlm.numerics import Array, dot, inner, namespace, nonzero, norm, where
from jaxlm.pytrees import pytree, static

_NEWTON_STEPS = 3
# Scaling must leave the weakest direction this far above rounding.
_RANK_MARGIN = 30


@pytree
class QR:
    """R and c, the norms of the columns, and the number of rows that J had."""

    factor: Array
    rotated_residual: Array
    norms: Array
    rows: int = static()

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
        unit = self.factor * inverse_scale(self.norms, free)[None]
        rounding = rounding_level(unit, self.rows)
        parts, values = span(unit, self.rotated_residual, rounding)
        weakest = where(values > 0, values, 1).min()
        return Projection(norm(parts), weakest / (_RANK_MARGIN * rounding))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        xp, inverse = namespace(scale), inverse_scale(scale, free)
        left, values, right = svd(self.factor * inverse[None])
        values = where(values > rounding_level(values, self.rows) * values.max(), values, 0)
        residual = self.rotated_residual
        if shift is not None:
            residual = residual + dot(self.factor, shift)
        gradient, squares = values * dot(residual, left), values * values

        def step(damping: Array) -> Array:
            return -inverse * dot(gradient / nonzero(squares + damping), right)

        def damping_for(radius: Array) -> Array:
            relative = gradient / radius
            damping = (abs(relative) - squares).max(initial=0)
            for _ in range(_NEWTON_STEPS):
                curvature = nonzero(squares + damping)
                scaled = relative / curvature
                length = xp.sqrt(inner(scaled, scaled))
                if surely(length <= 1):
                    break
                rise = (length - 1) * length**2 / nonzero(inner(scaled, scaled / curvature))
                damping = damping + xp.maximum(rise, 0)
            return damping

        return Subproblem(step, damping_for)
