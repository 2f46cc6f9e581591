"""Conjugate gradients, and the matrix-free model that they serve.

The scaled system (D⁻¹JᵀJD⁻¹ + λI) z = −D⁻¹Jᵀr is the damped one with Jacobi's preconditioner.
D needs the column norms. Without J they are estimated from E[(Jᵀv)²] = diag JᵀJ over random
vectors v, an estimate that scales exactly with each parameter's unit.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import lax

from jaxlm import varying
from jaxlm.control import Product, linear_solve, while_loop
from jaxlm.linear.cholesky import gram_of, independence_of, is_near_singular
from jaxlm.linear.model import Independence, Projection, Subproblem, cosine_offset, inverse_scale
from jaxlm.numerics import Array, Flag, absolute, dot, epsilon, namespace, norm, safe_divisor, where
from jaxlm.pytrees import PyTree, pytree, static

_PROBES = 8
# The outer iteration corrects an inexact step, so a loose inner solve is the fastest.
_STEP_TOLERANCE = 1e-3
_MOST_STEP_ITERATIONS = 500
_MOST_ITERATIONS = 20_000
# A step that checks an ending must reach directions that are thousands of times weaker.
_ACCURATE_TOLERANCE, _MOST_ACCURATE_ITERATIONS = 1e-4, 2000
# Curvature within so many rounding units of the largest counts as none.
_NULL_CURVATURE = 16


class _Iterate(NamedTuple):
    """Squares and lengths are in the norms of the preconditioner M and of its inverse."""

    solution: Array
    residual: Array
    direction: Array
    direction_square: Array  # pᵀMp
    residual_square: Array  # rᵀM⁻¹r, or zero to stop
    first_square: Array
    largest_curvature: Array
    iterations: Array


def conjugate_gradients(
    matrix: Product,
    right: Array,
    tolerance: float,
    precondition: Product = lambda vector: vector,
    most: int = _MOST_ITERATIONS,
) -> Array:
    """Solve a symmetric system. It stops early if rounding leads it into a null space.

    The residual is measured in the preconditioner's norm, which may ignore such a space.
    """
    xp, unit = namespace(right), safe_divisor(norm(right))

    def advance(last: _Iterate) -> _Iterate:
        smoothed = precondition(last.residual)
        square = dot(last.residual, smoothed)
        kept = square / last.residual_square
        direction, length = (
            smoothed + kept * last.direction,
            square + kept**2 * last.direction_square,
        )
        image = matrix(direction)
        curvature = dot(direction, image)
        is_null = (
            absolute(curvature) <= _NULL_CURVATURE * epsilon(unit) * last.largest_curvature * length
        )
        reach = where(is_null, 0, square / safe_divisor(curvature))
        return _Iterate(
            last.solution + reach * direction,
            last.residual - reach * image,
            direction,
            length,
            where(is_null, 0, square),
            where(last.iterations == 0, square, last.first_square),
            xp.maximum(last.largest_curvature, curvature / safe_divisor(length)),
            last.iterations + 1,
        )

    def is_unfinished(last: _Iterate) -> Array:
        return (last.residual_square > tolerance**2 * last.first_square) & (last.iterations < most)

    zeros, zero = xp.zeros_like(right), xp.zeros_like(unit)[()]
    start = _Iterate(zeros, right / unit, zeros, zero, zero + 1, zero, zero, xp.int32(0))
    return unit * while_loop(is_unfinished, advance, start).solution


def solve_singular(matrix: Product, right: Array) -> Array:
    """The pseudo-inverse of a semidefinite matrix, applied to `right`.

    CG diverges unless `right` is in the range, so a first solve projects it there.
    """
    size = safe_divisor(norm(right))
    solve = partial(conjugate_gradients, matrix, tolerance=epsilon(right) ** 0.75)
    return size * solve(solve(matrix(right / size)))


class _Descent(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    square: Array  # that of the gradient
    iterations: Array


def least_squares_step(times: Product, transposed: Product, residual: Array) -> Array:
    """The δ that minimises ‖r + Jδ‖, by CGLS. It never forms JᵀJ p, and so keeps J's precision."""
    xp, unit = namespace(residual), safe_divisor(norm(residual))

    def advance(last: _Descent) -> _Descent:
        image = times(last.direction)
        reach = last.square / safe_divisor(dot(image, image))
        residual = last.residual + reach * image
        gradient = transposed(residual)
        square = dot(gradient, gradient)
        direction = square / last.square * last.direction - gradient
        step = last.step + reach * last.direction
        return _Descent(step, residual, direction, square, last.iterations + 1)

    gradient = transposed(residual / unit)
    square = dot(gradient, gradient)
    least = xp.maximum(_ACCURATE_TOLERANCE**2 * square, epsilon(unit) ** 2)

    def is_unfinished(last: _Descent) -> Array:
        return (last.square > least) & (last.iterations < _MOST_ACCURATE_ITERATIONS)

    start = _Descent(xp.zeros_like(gradient), residual / unit, -gradient, square, xp.int32(0))
    return unit * while_loop(is_unfinished, advance, start).step


def estimate_column_norms(transposed: Product, like: Array) -> Array:
    def probe(key: jax.Array) -> Array:
        return transposed(varying.like(like, jax.random.normal(key, like.shape, like.dtype)))

    return cast(
        Array, norm(lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))) / _PROBES**0.5
    )


def column_norms(jacobian: Array) -> Array:
    """Of a NumPy array or a SciPy sparse array."""
    return norm(jacobian) if isinstance(jacobian, np.ndarray) else np.sqrt((jacobian**2).sum(0))


class Operator(NamedTuple):
    """The products with J and with Jᵀ, from what a `MatrixFree` holds of them."""

    products: Callable[[PyTree], tuple[Product, Product]]


_OF_MATRIX = Operator(lambda matrix: (matrix.dot, matrix.T.dot))


@pytree
class MatrixFree:
    """A model that needs only the products with J.

    Attributes:
        source: What the `operator` needs: a point, or on the host J itself.
        factors: They scale the rows of J.
        size: ‖r‖.
        cosine: Jᵀr / ‖r‖.
        norms: Those of the columns.
    """

    source: PyTree
    factors: Array
    size: Array
    cosine: Array
    norms: Array
    operator: Operator = static()

    @classmethod
    def of(cls, operator: Operator, x: PyTree, factors: Array, residual: Array) -> "MatrixFree":
        _, transposed = operator.products(x)
        size = norm(residual)
        norms = estimate_column_norms(lambda v: transposed(factors * v), residual)
        cosine = transposed(factors * (residual / safe_divisor(size)))
        return cls(x, factors, size, cosine, norms, operator)

    @classmethod
    def of_matrix(cls, jacobian: Array, residual: Array) -> "MatrixFree":
        """On the host, where J may be sparse."""
        size, ones = norm(residual), np.ones_like(residual)
        cosine = dot(residual / safe_divisor(size), jacobian)
        return cls(jacobian, ones, size, cosine, column_norms(jacobian), _OF_MATRIX)

    def column_norms(self) -> Array:
        return self.norms

    def gradient(self, unit: Array) -> Array:
        return self.cosine * (self.size / unit)

    def change(self, step: Array) -> Array:
        return norm(self.factors * self.operator.products(self.source)[0](step))

    def project(self, free: Array) -> Projection:
        return Projection(cosine_offset(self, self.size, free))

    def may_lack_rank(self) -> Flag:
        return is_near_singular(self._gram())

    def independence(self, free: Array) -> Independence:
        return independence_of(self._gram(), free)

    def _gram(self) -> Array:
        times, transposed = self.operator.products(self.source)
        return gram_of(lambda step: transposed(self.factors**2 * times(step)), self.norms)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        times, transposed = self.operator.products(self.source)

        def curvature(step: Array) -> Array:
            return inverse * transposed(self.factors**2 * times(step))

        gradient = inverse * self.cosine * self.size
        if shift is not None:
            gradient = gradient + curvature(shift)
        solve = partial(conjugate_gradients, tolerance=_STEP_TOLERANCE, most=_MOST_STEP_ITERATIONS)

        def step(damping: Array) -> Array:
            def damped(z: Array) -> Array:
                return curvature(inverse * z) + damping * z

            return -inverse * linear_solve(damped, gradient, solve)

        return Subproblem(step)
