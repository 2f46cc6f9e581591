"""Symmetric positive definite matrices, with the affine-invariant metric.

With X = LLᵀ, retract(X, δ) = L exp(S) Lᵀ, where δ holds the lower triangle of the symmetric S,
scaled so that ‖δ‖ = ‖S‖. So ‖local(X, Y)‖ is the geodesic distance.

The derivative of an eigendecomposition is infinite where eigenvalues repeat, as at the identity.
So the logarithm is found without derivatives, and is given them by Newton steps on exp(S) = A.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm, solve_triangular
from jax.typing import ArrayLike

from jaxlm.numerics import Array, dot, safe_divisor
from jaxlm.pytrees import pytree

# Each Newton step makes one more order of derivatives exact.
_EXACT_ORDERS = 3


@pytree
class SPD:
    """A symmetric positive definite `matrix`. Axes before the last two make an array of them.

    >>> SPD(jnp.eye(2)).local(SPD(jnp.diag(jnp.array([jnp.e, 1.0])))).round(4).tolist()
    [1.0, 0.0, 0.0]
    """

    matrix: ArrayLike

    @property
    def tangent_dim(self) -> int:
        shape: tuple[int, ...] = np.shape(self.matrix)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"SPD has a matrix of shape {shape}. Give a square one.")
        return shape[-1] * (shape[-1] + 1) // 2

    def get_batch_axes(self) -> tuple[int, ...]:
        return np.shape(self.matrix)[:-2]

    def retract(self, delta: Array) -> "SPD":
        """Follow the geodesic that leaves with velocity `delta`."""
        lower = jnp.linalg.cholesky(self.matrix)
        half = jnp.einsum("...k,kij->...ij", delta / 2, _basis(lower), precision="highest")
        factor = dot(lower, _exponential(half))
        moved = dot(factor, factor.mT)
        return SPD((moved + moved.mT) / 2)

    def local(self, other: "SPD") -> Array:
        """The step to `other`."""
        lower = jnp.linalg.cholesky(self.matrix)
        factor = solve_triangular(lower, jnp.linalg.cholesky(other.matrix), lower=True)
        step = _logarithm(dot(factor, factor.mT))
        return jnp.einsum("...ij,kij->...k", step, _basis(lower), precision="highest")


def _basis(like: Array) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices."""
    rows, columns = np.tril_indices(like.shape[-1])
    basis, each = np.zeros((len(rows), *like.shape[-2:]), like.dtype), np.arange(len(rows))
    weights = np.where(rows == columns, 1, 0.5**0.5)
    basis[each, rows, columns] = basis[each, columns, rows] = weights
    return basis


def _exponential(matrix: Array) -> Array:
    return jnp.reshape(jax.vmap(expm)(matrix.reshape(-1, *matrix.shape[-2:])), matrix.shape)


def _logarithm(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))
    target = dot(vectors.mT, dot(matrix, vectors))
    # The divided differences of the logarithm invert the derivative of exp in this basis.
    gaps = values[..., :, None] / values[..., None, :] - 1
    slopes = jnp.where(gaps == 0, 1, jnp.log1p(gaps) / safe_divisor(gaps)) / values[..., None, :]

    def newton(_: Array, guess: Array) -> Array:
        change: Array = slopes * (target - _exponential(guess))
        return guess + (change - lax.stop_gradient(change))

    first = jnp.vectorize(jnp.diag, signature="(n)->(n,n)")(jnp.log(values))
    return dot(vectors, dot(lax.fori_loop(0, _EXACT_ORDERS, newton, first), vectors.mT))
