"""Dense factorizations, by LAPACK itself on the host and by JAX in a trace.

NumPy's and SciPy's checked wrappers would take longer than a small factorization does. Callers may
rely neither on the signs of the results, nor on the order of the singular values.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import cast

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack
from scipy.linalg import svd as scipy_svd

from jaxlm.numerics import Array, HostArray, epsilon, namespace, on_host, where
from jaxlm.tracing.program import call_as, landmark

# LAPACK's blocked algorithms need this many columns of workspace.
_LAPACK_BLOCK = 32
# NumPy's loop over a stack beats Python's for more than this many matrices,
_FEW_MATRICES = 4
# if they have at most this many rows.
_SMALL_MATRIX = 10
# SciPy's BLAS starts threads for more rows, and they would contend with those of NumPy's.
_LARGEST_UNTHREADED = 60

# A routine of LAPACK. Its last result is nonzero if it failed.
_Routine = Callable[..., tuple[HostArray, ...]]

# By these, `codegen.fusion` finds the factorizations that `loops` can replace.
triangle_p = landmark("jaxlm_triangle")
svd_p = landmark("jaxlm_svd")
eigh_p = landmark("jaxlm_eigh")
axes_p = landmark("jaxlm_axes")
# These are made once, since JAX caches their traces by identity.
_jax_triangle = partial(jnp.linalg.qr, mode="r")
_jax_svd = partial(jnp.linalg.svd, full_matrices=False)


def rounding_level(like: Array, rows: int) -> float:
    """The error of a singular value, relative to the largest, for a matrix of this many rows."""
    return epsilon(like) * (8 + math.sqrt(rows) / 4)


def triangle(matrix: Array) -> Array:
    """R of the QR factorization, for a matrix with no more columns than rows."""
    if not on_host(matrix):
        return call_as(triangle_p, _jax_triangle, matrix)[0]
    columns = matrix.shape[1]
    packed = _routine("geqrf", matrix.dtype)(matrix, _LAPACK_BLOCK * columns)[0]
    top = packed[:columns].copy()
    top[_is_below_diagonal(columns)] = 0
    return top


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD."""
    if on_host(matrix):
        return _host_svd(_finite(matrix))
    left, values, right = call_as(svd_p, _jax_svd, _finite(matrix))
    return left, values, right


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns, by JAX."""
    values, vectors = call_as(eigh_p, jnp.linalg.eigh, matrix)
    return values, vectors


def orthonormal_basis(matrix: Array) -> Array:
    """Q of the QR factorization, with zeros where the columns of the matrix are zero, by JAX."""
    return call_as(axes_p, _jax_axes, matrix)[0]


def cholesky(matrix: Array) -> Array:
    """L, from the lower triangle. It is NaN unless the matrix is positive definite."""
    if not on_host(matrix):
        return cast(Array, jnp.linalg.cholesky(matrix, symmetrize_input=False))
    low, failed = _routine("potrf", matrix.dtype)(matrix, lower=True)
    return np.full_like(low, np.nan) if failed else low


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
    return _routine("trtrs", low.dtype)(low, right, lower=True, trans=transposed)[0]


def _finite(matrix: Array) -> Array:
    """LAPACK may never return from a non-finite matrix, so it gets none."""
    return where(namespace(matrix).isfinite(matrix), matrix, 0)


@cache
def _routine(name: str, dtype: DTypeLike) -> _Routine:
    return cast(_Routine, lapack.get_lapack_funcs(name, dtype=dtype))


@lru_cache(maxsize=16)
def _is_below_diagonal(size: int) -> HostArray:
    return np.tri(size, k=-1, dtype=bool)


def _host_svd(matrix: Array) -> tuple[Array, Array, Array]:
    left, values, right, failed = _routine("gesdd", matrix.dtype)(matrix, full_matrices=False)
    if failed:
        # Divide and conquer now and then fails to converge, where the QR iteration does.
        left, values, right = scipy_svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left, values, right


@jax.jit
def _jax_axes(matrix: Array) -> Array:
    is_used = jnp.any(matrix != 0, 0)
    order = jnp.argsort(~is_used)
    return jnp.where(is_used[None], jnp.linalg.qr(matrix[:, order])[0][:, jnp.argsort(order)], 0)
