"""The matrix-free model: conjugate gradients on products with J and Jᵀ.

The scaled system (D⁻¹JᵀJD⁻¹ + λI) z = −D⁻¹Jᵀr is the damped one with Jacobi's preconditioner.
D needs the column norms, which are estimated from E[(Jᵀv)²] = diag JᵀJ over random vectors v.
The estimate scales exactly with each parameter's unit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxlm.linear.model import Subproblem, Survey, cosine_offset, inverse_scale
from jaxlm.numerics import dot, epsilon, nonzero, norm
from jaxlm.pytrees import pytree, static

Product = Callable[[Array], Array]

_PROBES = 8
# The outer iteration corrects an inexact step, so a loose inner solve is the fastest.
_STEP_TOLERANCE = 1e-3
_MOST_STEP_ITERATIONS = 500
_MOST_EXACT_ITERATIONS = 20_000
# Curvature within so many rounding units of the largest counts as none.
_NULL_CURVATURE = 16


class Operator(NamedTuple):
    """Given a point, the products with J and with Jᵀ there."""

    products: Callable[[Any], tuple[Product, Product]]


def estimate_column_norms(transposed: Product, like: Array) -> Array:
    def probe(key: Array) -> Array:
        return transposed(jax.random.normal(key, like.shape, like.dtype))

    return norm(lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))) / _PROBES**0.5


def solve_singular(matrix: Product, right: Array) -> Array:
    """The pseudo-inverse of a semidefinite matrix, applied to `right`.

    CG diverges unless `right` is in the range, so a first solve projects it there.
    """
    size = nonzero(norm(right))
    return size * _solve_in_range(matrix, _solve_in_range(matrix, matrix(right / size)))


def _solve_in_range(matrix: Product, right: Array) -> Array:
    """Unlike JAX's CG, this stops when rounding has led it into the null space."""
    unit, first = epsilon(right), dot(right, right)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, rest, direction, square, largest, count = state
        image = matrix(direction)
        curvature, length = dot(direction, image), dot(direction, direction)
        usable = jnp.abs(curvature) > _NULL_CURVATURE * unit * largest * length
        reach = jnp.where(usable, square / curvature, 0)
        solution, rest = solution + reach * direction, rest - reach * image
        remaining = jnp.where(usable, dot(rest, rest), 0)
        largest = jnp.maximum(largest, curvature / length)
        return solution, rest, rest + remaining / square * direction, remaining, largest, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > unit**1.5 * first) & (state[5] < _MOST_EXACT_ITERATIONS)

    start: tuple[Array, ...] = (0 * right, right, right, first, jnp.zeros_like(first), jnp.int32(0))
    return lax.while_loop(unfinished, advance, start)[0]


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
            size = nonzero(norm(gradient))
            scaled, _ = cg(
                lambda z: curvature(inverse * z) + damping * z,
                gradient / size,
                tol=_STEP_TOLERANCE,
                maxiter=_MOST_STEP_ITERATIONS,
            )
            return -inverse * size * scaled

        return Subproblem(step)
