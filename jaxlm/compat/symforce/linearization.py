"""The linearization that a callback hands back, and the solvers of its normal equations.

`linearizer` makes such a callback from a JAX residual. The solvers take the lower triangle of the
damped matrix H + diag d. Like SymForce's LDLᵀ they allow an indefinite one and never fail: a zero
pivot gives NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, issparse

from jaxlm.codegen.cache import compiled
from jaxlm.compat.symforce.geometry import DEFAULT_EPSILON, as_floats
from jaxlm.compat.symforce.values import Block, Index, Values, retracted
from jaxlm.numerics import Array, HostArray, dot, ignore_fp_errors
from jaxlm.problems.differences import Matrix
from jaxlm.pytrees import PyTree
from jaxlm.tracing.traced import Traced, trace

# Minimum degree is quadratic in the length of a row. Rows of more than this many times √n entries
# are therefore set aside and eliminated last, as in AMD (Amestoy, Davis and Duff, 2004).
_LONG_ROW = 10
# Beyond this size, products of blocks are faster than eliminating one column at a time.
_LARGEST_UNBLOCKED = 32


@dataclass(frozen=True, eq=False)
class Run:
    """Identifies the calls of a callback between two resets, which may share one trace."""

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
    _solve: Run | None = field(default=None, init=False, repr=False)

    @ignore_fp_errors
    def error(self) -> float:
        """½ rᵀr."""
        residual = np.asarray(self.residual, np.float64).ravel()
        return float(residual @ residual / 2)


LinearizeFunc = Callable[[Values, Linearization], object]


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
    return Linearization(residual=residual, jacobian=jacobian, hessian_lower=hessian, rhs=rhs)


def lower_triangle(given: object, name: str) -> Matrix:
    """A float64 copy: dense, or in canonical CSC form with its explicit zeros."""
    matrix = _matrix(given, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} has shape {matrix.shape}. Give a square matrix.")
    return scipy.sparse.tril(matrix, format="csc") if issparse(matrix) else np.tril(matrix)


def as_dense(matrix: Matrix) -> HostArray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _matrix(matrix: Any, name: str) -> Matrix:
    if not issparse(matrix):
        return as_floats(matrix, name)
    matrix = matrix.tocsc(copy=True)
    matrix.data = as_floats(matrix.data, name)
    matrix.sum_duplicates()
    return matrix


def _vector(vector: Any, name: str) -> Array:
    dense = vector.toarray() if issparse(vector) else vector
    return as_floats(dense, f"linearization.{name}").ravel()


def _check_shape(name: str, array: Array | Matrix, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(
            f"linearization.{name} has shape {array.shape}, not {shape}. Differentiate along the "
            f"index's {shape[-1]} tangent coordinates, in the index's order."
        )


def linearizer(residual: Callable[[Values], PyTree], index: Index | None = None) -> LinearizeFunc:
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
    latest: tuple[Run | None, Index, Traced] | None = None

    def func(values: Values, linearization: Linearization) -> None:
        nonlocal latest
        run, known = linearization._solve, latest
        with jax.enable_x64(True):
            if known is None or run is None or run is not known[0]:
                latest = known = run, _columns(index, run, values), _traced(residual, values)
            _, columns, traced = known
            parts = _linearize(traced, columns._blocks, values._storage)
        r, jacobian, hessian, rhs = map(np.array, parts)
        linearization.residual, linearization.jacobian = r, jacobian
        linearization.hessian_lower, linearization.rhs = hessian, rhs

    return func


def _columns(index: Index | None, run: Run | None, values: Values) -> Index:
    if run is not None and index not in (None, run.index):
        raise ValueError("linearizer's index is not the solver's. Leave it out, or give the same.")
    index = index or (run.index if run else values.create_index(sorted(values)))
    values._check(index)
    return index


def _traced(residual: Callable[[Values], PyTree], values: Values) -> Traced:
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
    r, zero = residual(storage), jnp.zeros(sum(block.tangent.size for block in blocks))
    jacobian = jax.jacfwd(lambda d: residual(retracted(blocks, storage, d, DEFAULT_EPSILON)))(zero)
    return r, jacobian, jnp.tril(dot(jacobian.T, jacobian)), dot(r, jacobian)


@runtime_checkable
class LinearSolver(Protocol):
    """Your own `linear_solver`. `matrix` is the lower triangle of the damped Hessian.

    It is a dense array or a CSC matrix, as the callback's was.
    """

    def analyze_sparsity_pattern(self, matrix: Matrix) -> None:
        """Called once, before the first `factorize` of matrices with this structure."""

    def factorize(self, matrix: Matrix) -> object:
        """Called once for each step."""

    def solve(self, rhs: HostArray) -> ArrayLike:
        """The matrix's inverse times `rhs`."""


def _default_solver(matrix: Matrix) -> LinearSolver:
    """SuperLU rounds as the machine's BLAS does, and gains nothing on a small matrix."""
    is_large = matrix.shape[0] > _LARGEST_UNBLOCKED
    return SparseSolver() if issparse(matrix) and is_large else DenseSolver()


class DenseSolver:
    """LDLᵀ in the given order. LAPACK's always pivots, and so rounds unlike SymForce's."""

    def analyze_sparsity_pattern(self, matrix: Matrix) -> None:
        """A dense matrix has no structure to exploit."""

    def factorize(self, matrix: Matrix) -> None:
        self._factor = np.array(as_dense(matrix), order="F")
        _eliminate(self._factor)

    def solve(self, rhs: HostArray) -> HostArray:
        pivots = self._factor.diagonal()
        if not pivots.all():
            return np.full(rhs.shape, np.nan)
        halfway = (_substitute(self._factor, rhs).T / pivots).T
        return _substitute(self._factor, halfway, transposed=True)


def _eliminate(table: HostArray) -> None:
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


def _substitute(factor: HostArray, rhs: HostArray, transposed: bool = False) -> HostArray:
    solve = scipy.linalg.lapack.dtrtrs
    return np.asarray(solve(factor, rhs, lower=True, trans=transposed, unitdiag=True)[0])


class SparseSolver:
    """SuperLU with its pivots on the diagonal, in a fill-reducing order that is found once."""

    def analyze_sparsity_pattern(self, matrix: csc_array) -> None:
        # Each entry of the full, reordered matrix holds its place in `matrix.data`, from one.
        places = csc_array(
            (np.arange(1, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape
        )
        full = (places + scipy.sparse.tril(places, -1).T).tocsc()
        self._order = _fill_reducing_order(full)
        self._places = full[self._order][:, self._order].tocsc().sorted_indices()

    def factorize(self, matrix: csc_array) -> None:
        places, self._factor = self._places, None
        if np.isfinite(matrix.data).all():
            parts = matrix.data[places.data - 1], places.indices, places.indptr
            try:
                self._factor = _factorize(type(places)(parts, places.shape), "NATURAL")
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise

    def solve(self, rhs: HostArray) -> HostArray:
        solution = np.full(rhs.shape, np.nan)
        if self._factor is not None:
            solution[self._order] = self._factor.solve(rhs[self._order])
        return solution


def _factorize(matrix: csc_array, ordering: str) -> "scipy.sparse.linalg.SuperLU":
    options = {"SymmetricMode": True}
    return scipy.sparse.linalg.splu(matrix, ordering, diag_pivot_thresh=0, options=options)


def _fill_reducing_order(pattern: csc_array) -> HostArray:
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

    def __init__(self, hessian: Matrix, solver: LinearSolver | None = None) -> None:
        self._size = hessian.shape[0]
        self._pattern = None if isinstance(hessian, np.ndarray) else hessian
        if self._pattern is not None:
            self._make_room_for_diagonal(hessian)
        self._solver = _default_solver(hessian) if solver is None else solver
        self._solver.analyze_sparsity_pattern(self._damped(hessian, np.ones(self._size)))

    def fits(self, hessian: Matrix) -> bool:
        pattern = self._pattern
        if pattern is None or isinstance(hessian, np.ndarray):
            return pattern is None and not issparse(hessian) and len(hessian) == self._size
        same_counts = np.array_equal(hessian.indptr, pattern.indptr)
        return same_counts and np.array_equal(hessian.indices, pattern.indices)

    def check(self, hessian: Matrix) -> None:
        if not self.fits(hessian):
            before, now = _layout(self._pattern), _layout(hessian)
            raise ValueError(
                f"The sparsity structure of hessian_lower changed: it was {before}, and is now "
                f"{now}. Keep the same entries in every call, with explicit zeros where a value "
                "vanishes; SciPy's sparse sums and products drop them."
            )

    def solve(self, hessian: Matrix, damping: HostArray, rhs: HostArray) -> HostArray:
        self._solver.factorize(self._damped(hessian, damping))
        solution = np.asarray(self._solver.solve(rhs), np.float64)
        if solution.size != rhs.size:
            raise ValueError(f"linear_solver.solve gave shape {solution.shape}. Give {rhs.shape}.")
        return solution.reshape(rhs.shape)

    def _make_room_for_diagonal(self, hessian: csc_array) -> None:
        # A column of a lower triangle begins with its diagonal entry, if it has one.
        columns, starts = np.arange(self._size), hessian.indptr[:-1]
        first_rows = np.append(hessian.indices, [-1])[starts]
        missing = (np.diff(hessian.indptr) == 0) | (first_rows != columns)
        self._gaps = starts[missing]
        self._indices = np.insert(hessian.indices, self._gaps, columns[missing])
        self._indptr = hessian.indptr + np.append([0], np.cumsum(missing)).astype(starts.dtype)

    def _damped(self, hessian: Matrix, damping: HostArray) -> Matrix:
        if isinstance(hessian, np.ndarray):
            return hessian + np.diag(damping)
        data = np.insert(hessian.data, self._gaps, 0)
        data[self._indptr[:-1]] += damping
        return type(hessian)((data, self._indices.copy(), self._indptr.copy()), hessian.shape)


def _layout(hessian: csc_array | None) -> str:
    if hessian is None or not issparse(hessian):
        return "dense"
    return f"sparse with {hessian.nnz} entries in its lower triangle"
