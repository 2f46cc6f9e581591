"""Dense factorizations, by LAPACK itself on the host and by JAX in a trace.

NumPy's and SciPy's checked wrappers would take longer than a small factorization does. Callers may
rely neither on the signs of the results, nor on the order of the singular values.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack
from scipy.linalg import svd as scipy_svd

from jaxlm.numerics import Array, HostArray, dot, epsilon, namespace, on_host, where

# Of LAPACK's blocked algorithms, which need that many columns of workspace.
_BLOCK = 32
# NumPy's loop over a stack beats Python's where there are more than these, of no more rows.
_FEW_MATRICES, _SMALL_MATRIX = 4, 10
# SciPy's BLAS starts threads for more rows, and they would contend with those of NumPy's.
_LARGEST_UNTHREADED = 60


def rounding_level(like: Array, rows: int) -> float:
    """The error of a singular value, relative to the largest, for a matrix of so many rows."""
    return epsilon(like) * (8 + math.sqrt(rows) / 4)


def triangle(matrix: Array) -> Array:
    """R of the QR factorization, for a matrix with no more columns than rows."""
    if not on_host(matrix):
        return cast(Array, jaxlm_triangle(matrix))
    columns = matrix.shape[1]
    packed = _routine("geqrf", matrix.dtype)(matrix, _BLOCK * columns)[0]
    top: HostArray = packed[:columns].copy()
    top[_is_below_diagonal(columns)] = 0
    return top


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD."""
    return _host_svd(_finite(matrix)) if on_host(matrix) else jaxlm_svd(_finite(matrix))


def span(matrix: Array, vector: Array, rounding: float) -> tuple[Array, Array]:
    """The parts of `vector` along the span of unit columns, and the matrix's singular values.

    Both are zero for a direction whose value is at the level of `rounding`.
    """
    left, values, _ = svd(matrix)
    kept = values > rounding * values.max()
    return where(kept, dot(vector, left), 0), where(kept, values, 0)


def cholesky(matrix: Array) -> Array:
    """L, from the lower triangle. It is NaN unless the matrix is positive definite."""
    if not on_host(matrix):
        return cast(Array, jnp.linalg.cholesky(matrix, symmetrize_input=False))
    low, failed = _routine("potrf", matrix.dtype)(matrix, lower=True)
    return np.full_like(low, np.nan) if failed else cast(Array, low)


def inverse_factors(matrices: HostArray) -> HostArray:
    """L⁻¹ for each of a stack, from its lower triangle; NaN unless that is positive definite."""
    if len(matrices) > _FEW_MATRICES and matrices.shape[1] <= _SMALL_MATRIX:
        try:
            # An upper triangle is inverted with no exchange of rows.
            return np.linalg.inv(np.linalg.cholesky(matrices).mT).mT
        except np.linalg.LinAlgError:
            return np.full_like(matrices, np.nan)
    if matrices.shape[1] > _LARGEST_UNTHREADED:
        return _inverse_factors_by_halves(matrices)
    factor, invert = _routine("potrf", matrices.dtype), _routine("trtri", matrices.dtype)
    # LAPACK works in place on each transpose, which is in Fortran's order.
    inverses = np.array(matrices, order="C")
    for upper in inverses.mT:
        if factor(upper, False, True, True)[1] or invert(upper, False, False, True)[1]:
            upper[...] = np.nan
    return inverses


def _inverse_factors_by_halves(matrices: HostArray) -> HostArray:
    half, inverses = matrices.shape[1] // 2, np.zeros_like(matrices)
    first = inverses[:, :half, :half] = inverse_factors(matrices[:, :half, :half])
    below = matrices[:, half:, :half] @ first.mT
    last = inverses[:, half:, half:] = inverse_factors(matrices[:, half:, half:] - below @ below.mT)
    inverses[:, half:, :half] = -last @ (below @ first)
    return inverses


def solve_lower(low: Array, right: Array, transposed: bool = False) -> Array:
    """L⁻¹ right, or L⁻ᵀ right."""
    if namespace(low, right) is not namespace():
        return jax.scipy.linalg.solve_triangular(low, right, int(transposed), lower=True)
    return cast(Array, _routine("trtrs", low.dtype)(low, right, lower=True, trans=transposed)[0])


def _finite(matrix: Array) -> Array:
    """LAPACK may never return from a non-finite matrix, so it gets none."""
    return where(namespace(matrix).isfinite(matrix), matrix, 0)


@cache
def _routine(name: str, dtype: DTypeLike) -> Callable[..., Any]:
    return cast(Callable[..., Any], lapack.get_lapack_funcs(name, dtype=dtype))


@lru_cache(maxsize=16)
def _is_below_diagonal(size: int) -> HostArray:
    return np.tri(size, k=-1, dtype=bool)


def _host_svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right, failed = _routine("gesdd", matrix.dtype)(matrix, full_matrices=False)
    if failed:
        # Divide and conquer now and then fails to converge, where the QR iteration does.
        left, values, right = scipy_svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


# `codegen.fusion` finds these in a trace by their names.


@jax.jit
def jaxlm_triangle(matrix: Array) -> Array:
    return cast(Array, jnp.linalg.qr(matrix, mode="r"))


@jax.jit
def jaxlm_svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


@jax.jit
def jaxlm_eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@jax.jit
def jaxlm_axes(matrix: Array) -> Array:
    """Q of the QR factorization, with zeros where the columns of the matrix are zero."""
    is_used = jnp.any(matrix != 0, 0)
    order = jnp.argsort(~is_used)
    return jnp.where(is_used[None], jnp.linalg.qr(matrix[:, order])[0][:, jnp.argsort(order)], 0)
