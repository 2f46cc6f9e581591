"""The inverse of the information matrix F = JᵀJ, on the directions that are free to move.

Columns are scaled to unit norm first, so no rank decision depends on the parameters' units.
With Z the projector on the directions that keep the bounds and the active constraints A, the
inverse is C = (Z F Z)⁺. A parameter is undetermined if a null direction of J within Z moves it.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlm.linear.factorizations import svd
from jaxlm.linear.model import inverse_scale
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.numerics import Array, dot, epsilon, norm, safe_divisor, safe_sqrt, where

# Over a batch, tiny matrix products are far slower than their terms written out.
_MAX_UNROLLED_TERMS = 16


class ScaledInverse(NamedTuple):
    """A matrix whose entries might overflow, held as `matrix[i, j] / (scale[i] scale[j])`."""

    matrix: Array
    scale: Array

    def unscaled(self) -> Array:
        return self.matrix / self.scale[:, None] / self.scale[None]

    def times(self, vector: Array) -> Array:
        scaled = vector / self.scale
        if len(scaled) > _MAX_UNROLLED_TERMS:
            return dot(self.matrix, scaled) / self.scale
        terms: list[Array] = [self.matrix[:, j] * x for j, x in enumerate(scaled)]
        return reduce(jnp.add, terms) / self.scale


class Information(NamedTuple):
    inverse: ScaledInverse  # C
    undetermined: Array  # flags the parameters that have no finite variance
    rank: Array  # how many directions the data determine


def stiffness(gradients: Array | SparseMatrix, column_norms: Array) -> Array:
    """About how much the residual must change to change each constraint by one; zero if unknown."""
    inverse = inverse_scale(column_norms, True)
    if isinstance(gradients, SparseMatrix):
        return inverse_scale(safe_sqrt(gradients.map(lambda a: a * a).times(inverse**2)), True)
    return inverse_scale(norm(gradients * inverse[None], axis=1), True)


def is_significant_share(squared_share: Array) -> Array:
    """Whether a coordinate's share in some unit vectors is more than their rounding error."""
    return squared_share > math.pow(epsilon(squared_share), 0.75)


def row_space(matrix: Array, cutoff: float) -> tuple[Array, Array]:
    """The singular values and right vectors of a matrix of norm about one, zeroed if negligible."""
    _, values, right = svd(matrix)
    kept = values > cutoff * values.max(initial=1)
    return where(kept, values, 0), where(kept[:, None], right, 0)


def invert(factor: Array, cutoff: float, free: Array, active: Array | None = None) -> Information:
    """Find C from `factor`, which is J or the R of its QR factorization. `active` is A.

    A singular value below `cutoff` times the largest counts as zero.
    """
    scale = safe_divisor(norm(factor))
    scaled = where(free[None], factor / scale[None], 0)
    movable = free.astype(scale.dtype)
    if active is not None:
        normals = where(free[None], active / scale[None], 0)
        _, normals = row_space(normals / safe_divisor(norm(normals, axis=1))[:, None], cutoff)
        scaled = scaled - dot(dot(scaled, normals.T), normals)
        movable = movable - (normals**2).sum(axis=0)
    values, right = row_space(scaled, cutoff)
    half = where(free[None], right / safe_divisor(values)[:, None], 0)
    undetermined = is_significant_share(movable - (right**2).sum(axis=0))
    rank = (values > 0).sum(dtype=jnp.int32)
    return Information(ScaledInverse(dot(half.T, half), scale), undetermined, rank)


@jax.custom_jvp
def with_inverse_derivative(inverse: Array, information: Array, active: Array | None) -> Array:
    """Return C, with the derivative that it has as a function of F and A.

    An SVD cannot be differentiated at repeated singular values, but dC = −C dF C always holds.
    """
    return inverse


@with_inverse_derivative.defjvp
def _inverse_tangent(
    primals: tuple[Array, Array, Array | None], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    _, information, active = primals
    inverse = with_inverse_derivative(*primals)
    tangent = -dot(inverse, dot(tangents[1], inverse))
    if active is not None:
        # The free directions turn with the constraints.
        lengths = safe_divisor(norm(active, axis=1))[:, None]
        lift = jnp.linalg.pinv(active / lengths)
        lift = lift - dot(inverse, dot(information, lift))
        turn = dot(lift, dot(tangents[2] / lengths, inverse))
        tangent = tangent - turn - turn.T
    return inverse, tangent
