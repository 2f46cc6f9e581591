"""Linearizations: what a callback hands back, checked, and callbacks made from JAX residuals."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.compat.symforce.geometry import as_floats
from jaxlm.compat.symforce.index import Block, Index, retracted
from jaxlm.compat.symforce.params import DEFAULT_EPSILON
from jaxlm.compat.symforce.values import Values
from jaxlm.numerics import Array, dot, quietly
from jaxlm.tracing.cache import compiled
from jaxlm.tracing.traced import Traced, trace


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
    return cast(np.ndarray, as_floats(dense, f"linearization.{name}").ravel())


def _check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(
            f"linearization.{name} has shape {array.shape}, not {shape}. Differentiate along the "
            f"index's {shape[-1]} tangent coordinates, in the index's order."
        )


def linearizer(residual: Callable[[Values], Any], index: Index | None = None) -> LinearizeFunc:
    """A callback with the exact, dense Jacobian of `residual(values)`, which is written in JAX.

    `residual` returns an array or a pytree of arrays. It is traced in float64 after each reset of
    the solver, and compiled only if its computation is new. The Jacobian's columns follow `index`:
    by default the solver's, or all keys, sorted, if you call the callback yourself.

    >>> func, linearization = linearizer(lambda v: v.at("x") ** 2), Linearization()
    >>> func(Values({"x": 3.0}), linearization)
    >>> linearization.residual.tolist(), linearization.jacobian.tolist()
    ([9.0], [[6.0]])
    """
    if not callable(residual) or not isinstance(index, Index | None):
        raise TypeError("Call linearizer(residual), or add an index from values.create_index.")
    latest: tuple[Solve | None, Any, Any] = None, None, None

    def func(values: Values, linearization: Linearization) -> None:
        nonlocal latest
        solve, traced, columns = latest
        with jax.enable_x64(True):
            if solve is None or solve is not linearization._solve:
                solve = linearization._solve
                columns, traced = _columns(index, solve, values), _traced(residual, values)
                latest = solve, traced, columns
            parts = _linearize(traced, columns._blocks, values._storage)
        r, jacobian, hessian, rhs = map(np.array, parts)
        linearization.residual, linearization.jacobian = r, jacobian
        linearization.hessian_lower, linearization.rhs = hessian, rhs

    return func


def _columns(index: Index | None, solve: Solve | None, values: Values) -> Index:
    if solve is not None and index not in (None, solve.index):
        raise ValueError("linearizer's index is not the solver's. Leave it out, or give the same.")
    index = index or (solve.index if solve else values.create_index(sorted(values)))
    values._check(index)
    return index


def _traced(residual: Callable[[Values], Any], values: Values) -> Traced:
    def flat(storage: Array) -> Array:
        leaves = jax.tree.leaves(residual(values._with_storage(storage)))
        if not leaves or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError("residual returned nothing, or complex numbers. Return real arrays.")
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves], dtype=storage.dtype)

    try:
        return trace(flat, values._storage)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot trace residual. Write it with jax.numpy, or write the callback yourself."
        ) from error


@compiled
def _linearize(residual: Traced, blocks: tuple[Block, ...], storage: Array) -> tuple[Array, ...]:
    def moved(delta: Array) -> Array:
        return cast(Array, residual(retracted(blocks, storage, delta, DEFAULT_EPSILON)))

    r = residual(storage)
    jacobian = jax.jacfwd(moved)(jnp.zeros(sum(block.tangent.size for block in blocks)))
    return r, jacobian, jnp.tril(dot(jacobian.T, jacobian)), dot(r, jacobian)
