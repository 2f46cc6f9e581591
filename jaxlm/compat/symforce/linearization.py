"""What a callback hands back, and the solver's own checked copy of it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlm.compat.symforce.group import as_floats
from jaxlm.compat.symforce.index import Index
from jaxlm.compat.symforce.values import Values
from jaxlm.core.python_loop import quietly


@dataclass(frozen=True, eq=False)
class Solve:
    """Stands for all the calls of a callback from one reset of a solver to the next."""

    index: Index


@dataclass(eq=False, slots=True)
class Linearization:
    """A callback sets r, H = JᵀJ and g = Jᵀr here, and J if it likes.

    `jacobian` and `hessian_lower` are dense arrays or SciPy sparse matrices. Only the lower
    triangle of `hessian_lower` is read.

    >>> Linearization(residual=[3.0, 4.0]).error()
    12.5
    """

    residual: Any = None
    jacobian: Any = None
    hessian_lower: Any = None
    rhs: Any = None
    _solve: Solve | None = field(default=None, init=False, repr=False)

    @quietly
    def error(self) -> float:
        """½ rᵀr."""
        residual = np.asarray(self.residual, np.float64).ravel()
        return float(residual @ residual / 2)


LinearizeFunc = Callable[[Values, Linearization], object]


def is_sparse(matrix: Any) -> bool:
    # Nobody holds a sparse matrix without having imported their module.
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(matrix)


def checked_copy(given: Linearization, size: int, keep_jacobian: bool) -> Linearization:
    """A float64 copy, so that a callback is free to reuse its arrays."""
    for name in "residual", "hessian_lower", "rhs":
        if getattr(given, name) is None:
            raise ValueError(
                f"The callback did not set linearization.{name}. It must set residual, "
                "hessian_lower and rhs; linearizer(residual) makes one that does."
            )
    residual, rhs = _vector(given.residual, "residual"), _vector(given.rhs, "rhs")
    hessian = lower_triangle(given.hessian_lower, "linearization.hessian_lower")
    _check_shape("rhs", rhs, (size,))
    _check_shape("hessian_lower", hessian, (size, size))
    jacobian = None
    if keep_jacobian and given.jacobian is not None:
        jacobian = _matrix(given.jacobian, "linearization.jacobian")
        _check_shape("jacobian", jacobian, (len(residual), size))
    return Linearization(residual, jacobian, hessian, rhs)


def lower_triangle(matrix: Any, name: str) -> Any:
    """A float64 copy: dense, or in canonical CSC form with its explicit zeros."""
    matrix = _matrix(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}. Give a square matrix.")
    if not is_sparse(matrix):
        return np.tril(matrix)
    import scipy.sparse

    return scipy.sparse.tril(matrix, format="csc")


def _matrix(matrix: Any, name: str) -> Any:
    if not is_sparse(matrix):
        return as_floats(matrix, name)
    matrix = matrix.tocsc(copy=True)
    matrix.data = as_floats(matrix.data, name)
    matrix.sum_duplicates()
    return matrix


def _vector(vector: Any, name: str) -> np.ndarray:
    dense = vector.toarray() if is_sparse(vector) else vector
    return as_floats(dense, f"linearization.{name}").ravel()


def _check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(
            f"linearization.{name} has shape {array.shape}, not {shape}. Differentiate along the "
            f"index's {shape[-1]} tangent coordinates, in the index's order."
        )
