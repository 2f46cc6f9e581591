"""The matrix-free model: conjugate gradients on products with J and Jᵀ.

The scaled system (D⁻¹JᵀJD⁻¹ + λI) z = −D⁻¹Jᵀr is the damped one with Jacobi's preconditioner.
D needs the column norms, which are estimated from E[(Jᵀv)²] = diag JᵀJ over random vectors v.
The estimate scales exactly with each parameter's unit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxlm.linear.model import Subproblem, Survey, cosine_offset, inverse_scale
from jaxlm.numerics import nonzero, norm
from jaxlm.pytrees import pytree, static

Product = Callable[[Array], Array]

_PROBES = 8
# The outer iteration corrects an inexact step, so a loose inner solve is the fastest.
_STEP_TOLERANCE = 1e-3
_MOST_STEP_ITERATIONS = 500


class Operator(NamedTuple):
    """Given a point, the products with J and with Jᵀ there."""

    products: Callable[[Any], tuple[Product, Product]]


def estimate_column_norms(transposed: Product, like: Array) -> Array:
    def probe(key: Array) -> Array:
        return transposed(jax.random.normal(key, like.shape, like.dtype))

    return norm(lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))) / _PROBES**0.5


def solve_semidefinite(
    matrix: Product, right: Array, tolerance: float, iterations: int, start: Array | None = None
) -> Array:
    size = lax.stop_gradient(nonzero(norm(right)))
    guess = None if start is None else start / size
    return size * cg(matrix, right / size, guess, tol=tolerance, maxiter=iterations)[0]


@pytree
class MatrixFree:
    """`factors` scale the rows of J. `cosine` is Jᵀr / ‖r‖."""

    x: Any
    factors: Array
    size: Array
    cosine: Array
    norms: Array
    operator: Operator = static()

    @classmethod
    def of(cls, operator: Operator, x: Any, factors: Array, residual: Array) -> "MatrixFree":
        _, transposed = operator.products(x)
        size = norm(residual)
        norms = estimate_column_norms(lambda v: transposed(factors * v), residual)
        return cls(
            x, factors, size, transposed(factors * (residual / nonzero(size))), norms, operator
        )

    def column_norms(self) -> Array:
        return self.norms

    def slope(self, unit: Array) -> Array:
        return self.cosine * (self.size / unit)

    def change(self, step: Array) -> Array:
        return norm(self.factors * self.operator.products(self.x)[0](step))

    def survey(self, free: Array) -> Survey:
        return Survey(cosine_offset(self, self.size, free))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        times, transposed = self.operator.products(self.x)

        def curvature(step: Array) -> Array:
            return inverse * transposed(self.factors**2 * times(step))

        gradient = inverse * self.cosine * self.size
        if shift is not None:
            gradient = gradient + curvature(shift)

        def step(damping: Array) -> Array:
            return -inverse * solve_semidefinite(
                lambda z: curvature(inverse * z) + damping * z,
                gradient,
                _STEP_TOLERANCE,
                _MOST_STEP_ITERATIONS,
            )

        return Subproblem(step)
