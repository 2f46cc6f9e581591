"""The careful dense model: an orthogonal factorization of J itself, never of JᵀJ.

QR shrinks a tall [J r] to a triangle [R c]. With the SVD R D⁻¹ = U S Vᵀ, every damping costs
only a product:

    δ(λ) = −D⁻¹ V diag(s / (s² + λ)) Uᵀc.

Singular values at rounding level count as zero, so a rank-deficient J gives the step of least
‖Dδ‖. The λ for a trust radius Δ solves 1/‖Dδ(λ)‖ = 1/Δ. That equation is concave and nearly
linear, so Newton's method climbs to its root from any lower bound (Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", 1978).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.linear.model import Subproblem, Survey, inverse_scale
from jaxlm.numerics import dot, epsilon, nonzero, norm
from jaxlm.pytrees import pytree, static

_NEWTON_STEPS = 3
# Scaling must leave the weakest direction this far above rounding.
_RANK_MARGIN = 30


def _rounding(like: Array, rows: int) -> float:
    return epsilon(like) * (8 + math.sqrt(rows) / 4)


def significant(values: Array, rows: int, at_least: float = 0) -> Array:
    """Which singular values rise above rounding, in a matrix whose norm is `at_least` so much."""
    return values > _rounding(values, rows) * jnp.max(values, initial=at_least)


@pytree
class QR:
    factor: Array
    rotated_residual: Array
    rows: int = static()

    @classmethod
    def of(cls, jacobian: Array, residual: Array) -> "QR":
        rows, columns = jacobian.shape
        if rows <= columns:
            return cls(jacobian, residual, rows)
        triangle = jaxlm_triangle(jnp.vstack([jacobian.T, residual]).T)
        return cls(triangle[:columns, :columns], triangle[:columns, columns], rows)

    def joined(self) -> "QR":
        """The model of a whole residual, from a stack of models of its parts."""
        stack = self.factor.reshape(-1, self.factor.shape[-1])
        whole = QR.of(stack, self.rotated_residual.ravel())
        return QR(whole.factor, whole.rotated_residual, len(self.factor) * self.rows)

    def column_norms(self) -> Array:
        return norm(self.factor)

    def slope(self, unit: Array) -> Array:
        return dot(self.rotated_residual / unit, self.factor)

    def change(self, step: Array) -> Array:
        return norm(dot(self.factor, step))

    def survey(self, free: Array) -> Survey:
        unit = self.factor * inverse_scale(self.column_norms(), free)[None]
        rounding = _rounding(unit, self.rows)
        parts, values = jaxlm_span(_finite(unit), self.rotated_residual, rounding)
        weakest = jnp.min(jnp.where(values > 0, values, 1))
        return Survey(norm(parts), weakest / (_RANK_MARGIN * rounding))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        left, values, right = svd(self.factor * inverse[None])
        values = jnp.where(significant(values, self.rows), values, 0)
        residual = self.rotated_residual
        if shift is not None:
            residual = residual + dot(self.factor, shift)
        pull = values * dot(residual, left)

        def step(damping: Array) -> Array:
            return -inverse * dot(pull / nonzero(values**2 + damping), right)

        def damping_for(radius: Array) -> Array:
            relative = pull / radius
            damping = jnp.maximum(jnp.max(jnp.abs(relative) - values**2), 0)
            for _ in range(_NEWTON_STEPS):
                curvature = nonzero(values**2 + damping)
                squares = (relative / curvature) ** 2
                length = jnp.sqrt(jnp.sum(squares))
                rise = (length - 1) * length**2 / nonzero(jnp.sum(squares / curvature))
                damping = damping + jnp.maximum(rise, 0)
            return damping

        return Subproblem(step, damping_for)


def _finite(matrix: Array) -> Array:
    """LAPACK may never return from a non-finite matrix, so it gets none."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD."""
    return jaxlm_svd(_finite(matrix))


# `batch.whole` finds these in a trace by their names. Callers may not rely on the signs of
# their results, nor on the order of the singular values.


@jax.jit
def jaxlm_triangle(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix, mode="r")


@jax.jit
def jaxlm_svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


@jax.jit
def jaxlm_span(matrix: Array, vector: Array, rounding: Array) -> tuple[Array, Array]:
    """The parts of `vector` along the span of unit columns, and the matrix's singular values.

    Both are zero for a direction whose value is at the level of `rounding`.
    """
    left, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    kept = values > rounding * jnp.max(values)
    return jnp.where(kept, dot(vector, left), 0), jnp.where(kept, values, 0)
