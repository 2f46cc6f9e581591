"""Linearizations: what a callback hands back, checked, and callbacks made from JAX residuals.

The damped normal equations (H + diag d) x = b, and solvers that read the lower triangle.

Like SymForce's LDLᵀ they take indefinite matrices and never fail: a zero pivot gives NaN.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import compiled
from jaxlm.compat.symforce.geometry import as_floats
from jaxlm.compat.symforce.params import DEFAULT_EPSILON
from jaxlm.compat.symforce.values import Block, Index, Values, retracted
from jaxlm.numerics import Array, dot, ignore_fp_errors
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

    @ignore_fp_errors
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


# Minimum degree is quadratic in the length of a row. Rows of more than this many times √n entries
# are therefore set aside and eliminated last, as in AMD (Amestoy, Davis and Duff, 2004).
_LONG_ROW = 10
# Beyond this size, products of blocks are faster than eliminating one column at a time.
_LARGEST_UNBLOCKED = 32


@runtime_checkable
class LinearSolver(Protocol):
    """Your own `linear_solver`. `matrix` is the lower triangle of the damped Hessian.

    It is a dense array or a CSC matrix, as the callback's was.
    """

    def analyze_sparsity_pattern(self, matrix: Any) -> None:
        """Called once, before the first `factorize` of matrices with this structure."""

    def factorize(self, matrix: Any) -> object:
        """Called once for each step."""

    def solve(self, rhs: np.ndarray) -> Any:
        """The matrix's inverse times `rhs`."""


def default_solver(matrix: Any) -> LinearSolver:
    """SuperLU rounds as the machine's BLAS does, and gains nothing on a small matrix."""
    is_large = matrix.shape[0] > _LARGEST_UNBLOCKED
    return SparseSolver() if is_sparse(matrix) and is_large else DenseSolver()


class DenseSolver:
    """LDLᵀ in the given order. LAPACK's always pivots, and so rounds unlike SymForce's."""

    def analyze_sparsity_pattern(self, matrix: Any) -> None:
        """A dense matrix has no structure to exploit."""

    def factorize(self, matrix: Any) -> None:
        self._factor = np.array(matrix.toarray() if is_sparse(matrix) else matrix, order="F")
        _eliminate(self._factor)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        pivots = self._factor.diagonal()
        if not pivots.all():
            return np.full(rhs.shape, np.nan)
        halfway = (_substitute(self._factor, rhs).T / pivots).T
        return _substitute(self._factor, halfway, transposed=True)


def _eliminate(table: np.ndarray) -> None:
    """Overwrite the lower triangle with L, and the diagonal with D."""
    size = len(table)
    if size <= _LARGEST_UNBLOCKED:
        for j in range(size - 1):
            column = table[j + 1 :, j] / table[j, j]
            table[j + 1 :, j + 1 :] -= column[:, None] * table[j + 1 :, j]
            table[j + 1 :, j] = column
        return
    half = size // 2
    top, left, rest = table[:half, :half], table[half:, :half], table[half:, half:]
    _eliminate(top)
    scaled = _substitute(top, left.T)
    left[:] = scaled.T / top.diagonal()
    rest -= left @ scaled
    _eliminate(rest)


def _substitute(factor: np.ndarray, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
    from scipy.linalg.lapack import dtrtrs

    return cast(np.ndarray, dtrtrs(factor, rhs, lower=True, trans=transposed, unitdiag=True)[0])


class SparseSolver:
    """SuperLU with its pivots on the diagonal, in a fill-reducing order that is found once."""

    def analyze_sparsity_pattern(self, matrix: Any) -> None:
        import scipy.sparse

        # Each entry of the full, reordered matrix holds its place in `matrix.data`, from one.
        places = scipy.sparse.csc_array(
            (np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape
        )
        full = (places + scipy.sparse.tril(places, -1).T).tocsc()
        self._order = _fill_reducing_order(full)
        self._places = full[self._order][:, self._order].tocsc().sorted_indices()

    def factorize(self, matrix: Any) -> None:
        places, self._factor = self._places, None
        if np.isfinite(matrix.data).all():
            parts = matrix.data[places.data - 1], places.indices, places.indptr
            try:
                self._factor = _factorize(type(places)(parts, places.shape), "NATURAL")
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution = np.full(rhs.shape, np.nan)
        if self._factor is not None:
            solution[self._order] = self._factor.solve(rhs[self._order])
        return solution


def _factorize(matrix: Any, ordering: str) -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def _fill_reducing_order(pattern: Any) -> np.ndarray:
    is_long = np.diff(pattern.indptr) > _LONG_ROW * pattern.shape[0] ** 0.5
    short = np.flatnonzero(~is_long)
    if len(short):
        # SciPy gives an order only with a factorization, so it gets a matrix that is sure of one.
        dominant = pattern[short][:, short].tocsc().astype(np.float64)
        dominant.data[:] = 1
        dominant.setdiag(np.diff(dominant.indptr) + 1.0)
        factor = _factorize(dominant, "MMD_AT_PLUS_A")
        # The given order fills in only its envelope. Where that is no worse, keeping it makes a
        # sparse Hessian round like its dense form.
        first_rows = np.minimum.reduceat(dominant.indices, dominant.indptr[:-1])
        if factor.L.nnz < np.sum(np.arange(len(short)) - first_rows + 1):
            short = short[np.argsort(factor.perm_c)]
    return np.concatenate([short, np.flatnonzero(is_long)])


class DampedSystem:
    """Analyses the structure of `hessian`, a canonical lower triangle, for all later solves."""

    def __init__(self, hessian: Any, solver: LinearSolver | None = None) -> None:
        self._size = hessian.shape[0]
        self._pattern = hessian if is_sparse(hessian) else None
        if self._pattern is not None:
            self._make_room_for_diagonal(hessian)
        self._solver = default_solver(hessian) if solver is None else solver
        self._solver.analyze_sparsity_pattern(self._damped(hessian, np.ones(self._size)))

    def fits(self, hessian: Any) -> bool:
        pattern = self._pattern
        if pattern is None or not is_sparse(hessian):
            return pattern is None and not is_sparse(hessian) and len(hessian) == self._size
        same_counts = np.array_equal(hessian.indptr, pattern.indptr)
        return same_counts and np.array_equal(hessian.indices, pattern.indices)

    def check(self, hessian: Any) -> None:
        if not self.fits(hessian):
            raise ValueError(
                f"The sparsity structure of hessian_lower changed: it was {_told(self._pattern)}, "
                f"and is now {_told(hessian)}. Keep the same entries in every call, with explicit "
                "zeros where a value vanishes; SciPy's sparse sums and products drop them."
            )

    def solve(self, hessian: Any, damping: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        self._solver.factorize(self._damped(hessian, damping))
        solution = np.asarray(self._solver.solve(rhs), np.float64)
        if solution.size != rhs.size:
            raise ValueError(f"linear_solver.solve gave shape {solution.shape}. Give {rhs.shape}.")
        return solution.reshape(rhs.shape)

    def _make_room_for_diagonal(self, hessian: Any) -> None:
        # A column of a lower triangle begins with its diagonal entry, if it has one.
        columns, starts = np.arange(self._size), hessian.indptr[:-1]
        first_rows = np.append(hessian.indices, -1)[starts]
        missing = (np.diff(hessian.indptr) == 0) | (first_rows != columns)
        self._gaps = starts[missing]
        self._indices = np.insert(hessian.indices, self._gaps, columns[missing])
        self._indptr = hessian.indptr + np.append(0, np.cumsum(missing)).astype(starts.dtype)

    def _damped(self, hessian: Any, damping: np.ndarray) -> Any:
        if self._pattern is None:
            return hessian + np.diag(damping)
        data = np.insert(hessian.data, self._gaps, 0)
        data[self._indptr[:-1]] += damping
        return type(hessian)((data, self._indices.copy(), self._indptr.copy()), hessian.shape)


def _told(hessian: Any) -> str:
    return (
        f"sparse with {hessian.nnz} entries in its lower triangle"
        if is_sparse(hessian)
        else "dense"
    )
