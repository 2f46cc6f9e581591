"""Conjugate gradients, and the matrix-free model that they serve.

The scaled system (D⁻¹JᵀJD⁻¹ + λI) z = −D⁻¹Jᵀr is the damped one with Jacobi's preconditioner.
D needs the column norms. Without J they are estimated from E[(Jᵀv)²] = diag JᵀJ over random
vectors v, an estimate that scales exactly with each parameter's unit.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxlm import varying
from jaxlm.control import Product, linear_solve, while_loop
from jaxlm.linear.cholesky import RankFromGram, gram_of
from jaxlm.linear.model import Projection, Subproblem, cosine_offset, inverse_scale
from jaxlm.numerics import Array, absolute, dot, epsilon, namespace, norm, safe_divisor, where
from jaxlm.pytrees import PyTree, pytree, static

# The number of random vectors v. A rough estimate is enough for a preconditioner.
_PROBES = 8
# The outer iteration corrects an inexact step, so a loose and short inner solve is the fastest.
_STEP_TOLERANCE = 1e-3
_MAX_STEP_ITERATIONS = 500
# For solves that nothing corrects afterwards, the limit only guards against an endless loop.
_MAX_ITERATIONS = 20_000
# CGLS checks the end of a solve, and must reach directions that are thousands of times weaker.
_CGLS_TOLERANCE = 1e-4
_MAX_CGLS_ITERATIONS = 2000
# In units of ε times the largest curvature: a smaller curvature counts as zero.
_NULL_CURVATURE = 16


class _CGState(NamedTuple):
    solution: Array
    residual: Array  # r
    direction: Array  # p
    direction_square: Array  # pᵀMp, for the preconditioner M
    residual_square: Array  # rᵀM⁻¹r, or zero to stop
    first_square: Array  # rᵀM⁻¹r at the start
    max_curvature: Array
    iterations: Array


def conjugate_gradients(
    matrix: Product,
    right: Array,
    tolerance: float,
    precondition: Product = lambda vector: vector,
    most: int = _MAX_ITERATIONS,
    noise: Array | None = None,
) -> Array:
    """Solve a symmetric system. It stops early if rounding leads it into a null space.

    The residual is measured in the preconditioner's norm, which may ignore such a space. A residual
    below `noise` gets one plain step of the preconditioner, which does not amplify it, and no more.
    """
    xp, unit = namespace(right), safe_divisor(norm(right))

    def advance(last: _CGState) -> _CGState:
        preconditioned = precondition(last.residual)
        square = dot(last.residual, preconditioned)
        beta = square / last.residual_square
        direction = preconditioned + beta * last.direction
        p_square = square + beta**2 * last.direction_square
        image = matrix(direction)
        curvature = dot(direction, image)
        rounding = _NULL_CURVATURE * epsilon(unit) * last.max_curvature * p_square
        is_null = absolute(curvature) <= rounding
        alpha = where(is_null, 0, square / safe_divisor(curvature))
        step = alpha * direction
        if noise is not None:
            is_noise = square <= (noise / unit) ** 2
            step, is_null = where(is_noise, preconditioned, step), is_null | is_noise
        return _CGState(
            solution=last.solution + step,
            residual=last.residual - alpha * image,
            direction=direction,
            direction_square=p_square,
            residual_square=where(is_null, 0, square),
            first_square=where(last.iterations == 0, square, last.first_square),
            max_curvature=xp.maximum(last.max_curvature, curvature / safe_divisor(p_square)),
            iterations=last.iterations + 1,
        )

    def is_unfinished(last: _CGState) -> Array:
        return (last.residual_square > tolerance**2 * last.first_square) & (last.iterations < most)

    zeros, zero = xp.zeros_like(right), xp.zeros_like(unit)[()]
    start = _CGState(zeros, right / unit, zeros, zero, zero + 1, zero, zero, xp.int32(0))
    return unit * while_loop(is_unfinished, advance, start).solution


def solve_singular(matrix: Product, right: Array) -> Array:
    """The pseudo-inverse of a semidefinite matrix, applied to `right`.

    CG diverges unless `right` is in the range, so a first solve projects it there.
    """
    size = safe_divisor(norm(right))
    solve = partial(conjugate_gradients, matrix, tolerance=epsilon(right) ** 0.75)
    return size * solve(solve(matrix(right / size)))


class _CGLSState(NamedTuple):
    step: Array
    residual: Array
    direction: Array
    square: Array  # the squared norm of the gradient
    iterations: Array


def least_squares_step(times: Product, transposed: Product, residual: Array) -> Array:
    """The δ that minimises ‖r + Jδ‖, by CGLS. It never forms JᵀJ p, and so keeps J's precision."""
    xp, unit = namespace(residual), safe_divisor(norm(residual))

    def advance(last: _CGLSState) -> _CGLSState:
        image = times(last.direction)
        alpha = last.square / safe_divisor(dot(image, image))
        residual = last.residual + alpha * image
        gradient = transposed(residual)
        square = dot(gradient, gradient)
        direction = square / last.square * last.direction - gradient
        step = last.step + alpha * last.direction
        return _CGLSState(step, residual, direction, square, last.iterations + 1)

    gradient = transposed(residual / unit)
    square = dot(gradient, gradient)
    least = xp.maximum(_CGLS_TOLERANCE**2 * square, epsilon(unit) ** 2)

    def is_unfinished(last: _CGLSState) -> Array:
        return (last.square > least) & (last.iterations < _MAX_CGLS_ITERATIONS)

    start = _CGLSState(xp.zeros_like(gradient), residual / unit, -gradient, square, xp.int32(0))
    return unit * while_loop(is_unfinished, advance, start).step


def estimate_column_norms(transposed: Product, like: Array) -> Array:
    """From products with Jᵀ. `like` has the shape and dtype of the residual."""

    def probe(key: jax.Array) -> Array:
        return transposed(varying.like(like, jax.random.normal(key, like.shape, like.dtype)))

    return norm(lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))) / math.sqrt(_PROBES)


class Operator(NamedTuple):
    """Turns the `source` of a `MatrixFree` into the products with J and with Jᵀ."""

    products: Callable[[PyTree], tuple[Product, Product]]


_OF_MATRIX = Operator(lambda matrix: (matrix.dot, matrix.T.dot))


@pytree
class MatrixFree(RankFromGram):
    """A model that needs only the products with J."""

    source: PyTree  # what the `operator` needs: a point, or on the host J itself
    weights: Array  # they scale the rows of J
    residual_norm: Array
    relative_gradient: Array  # Jᵀr / ‖r‖
    norms: Array  # of the columns of J
    operator: Operator = static()

    @classmethod
    def of(cls, operator: Operator, x: PyTree, weights: Array, residual: Array) -> "MatrixFree":
        _, transposed = operator.products(x)
        residual_norm = norm(residual)
        norms = estimate_column_norms(lambda v: transposed(weights * v), residual)
        relative_gradient = transposed(weights * (residual / safe_divisor(residual_norm)))
        return cls(x, weights, residual_norm, relative_gradient, norms, operator)

    @classmethod
    def of_matrix(cls, jacobian: Array, residual: Array) -> "MatrixFree":
        """For the host, which has J itself."""
        residual_norm, weights = norm(residual), np.ones_like(residual)
        relative_gradient = dot(residual / safe_divisor(residual_norm), jacobian)
        return cls(jacobian, weights, residual_norm, relative_gradient, norm(jacobian), _OF_MATRIX)

    def column_norms(self) -> Array:
        return self.norms

    def gradient(self, unit: Array) -> Array:
        return self.relative_gradient * (self.residual_norm / unit)

    def change(self, step: Array) -> Array:
        return norm(self.weights * self.operator.products(self.source)[0](step))

    def project(self, free: Array) -> Projection:
        return Projection(cosine_offset(self, self.residual_norm, free))

    def gram_matrix(self) -> Array:
        times, transposed = self.operator.products(self.source)
        return gram_of(lambda step: transposed(self.weights**2 * times(step)), self.norms)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        inverse = inverse_scale(scale, free)
        times, transposed = self.operator.products(self.source)

        def curvature(step: Array) -> Array:
            return inverse * transposed(self.weights**2 * times(step))

        gradient = inverse * self.relative_gradient * self.residual_norm
        if shift is not None:
            gradient = gradient + curvature(shift)
        solve = partial(conjugate_gradients, tolerance=_STEP_TOLERANCE, most=_MAX_STEP_ITERATIONS)

        def step(damping: Array) -> Array:
            def damped(z: Array) -> Array:
                return curvature(inverse * z) + damping * z

            return -inverse * linear_solve(damped, gradient, solve)

        return Subproblem(step)
