"""Dense models that solve normal equations by Cholesky, and can be differentiated.

With B = J D⁻¹, the scaled step is −(BᵀB + λI)⁻¹Bᵀr in parameter space, or equally
−Bᵀ(BBᵀ + λI)⁻¹r in residual space, where the matrix is small if parameters outnumber residuals.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxlm.linear.model import Subproblem, Survey, cosine_offset, inverse_scale
from jaxlm.numerics import dot, epsilon, norm
from jaxlm.pytrees import pytree


def _factor(gram: Array, damping: Array | float) -> Array:
    matrix = gram + damping * jnp.eye(len(gram), dtype=gram.dtype)
    return jnp.linalg.cholesky(lax.stop_gradient(matrix), symmetrize_input=False)


def _solve_damped(gram: Array, damping: Array, right: Array) -> Array:
    """(gram + λI)⁻¹ right. A failed factorization gives zero, which is a rejected step."""
    low = _factor(gram, damping)

    def solve(_: object, vector: Array) -> Array:
        return jnp.where(jnp.all(jnp.isfinite(low)), cho_solve((low, True), vector), 0)

    return lax.custom_linear_solve(
        lambda v: dot(gram, v) + damping * v, right, solve, symmetric=True
    )


@pytree
class NormalEquations:
    """BᵀB and Bᵀr, for B = J with its columns divided by their `norms`."""

    gram: Array
    gradient: Array
    norms: Array

    @classmethod
    def of(cls, jacobian: Array, residual: Array) -> "NormalEquations":
        norms = norm(jacobian)
        unit = jacobian * inverse_scale(norms, True)[None]
        return cls(dot(unit.T, unit), dot(residual, unit), norms)

    def column_norms(self) -> Array:
        return self.norms

    def slope(self, unit: Array) -> Array:
        return self.gradient / unit * self.norms

    def change(self, step: Array) -> Array:
        scaled = self.norms * step
        length = norm(scaled)
        direction = scaled * inverse_scale(length, True)
        square = dot(direction, dot(self.gram, direction))
        return length * jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)

    def survey(self, free: Array) -> Survey:
        # The floor stands in for a rank decision, which Cholesky cannot make.
        floor = 4 * len(self.norms) * epsilon(self.norms)
        low = _factor(jnp.where(free[:, None] & free[None], self.gram, 0), floor)
        gradient = lax.stop_gradient(jnp.where(free, self.gradient, 0))
        offset = norm(solve_triangular(low, gradient, lower=True))
        return Survey(jnp.where(jnp.isfinite(offset), offset, jnp.inf))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        ratio = self.norms * inverse
        gradient = self.gradient
        if shift is not None:
            gradient = gradient + dot(self.gram, self.norms * shift)
        gram = self.gram * jnp.outer(ratio, ratio)
        return Subproblem(lambda damping: -inverse * _solve_damped(gram, damping, ratio * gradient))


@pytree
class ResidualSpace:
    jacobian: Array
    residual: Array

    def column_norms(self) -> Array:
        return norm(self.jacobian)

    def slope(self, unit: Array) -> Array:
        return dot(self.residual / unit, self.jacobian)

    def change(self, step: Array) -> Array:
        return norm(dot(self.jacobian, step))

    def survey(self, free: Array) -> Survey:
        return Survey(cosine_offset(self, norm(self.residual), free))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        scaled = self.jacobian * inverse[None]
        gram = dot(scaled, scaled.T)
        residual = self.residual if shift is None else self.residual + dot(self.jacobian, shift)
        return Subproblem(
            lambda damping: -inverse * dot(_solve_damped(gram, damping, residual), scaled)
        )
