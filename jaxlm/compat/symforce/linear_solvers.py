"""The damped normal equations (H + diag d) x = b, and solvers that read the lower triangle.

Like SymForce's LDLᵀ they take indefinite matrices and never fail: a zero pivot gives NaN.
"""

from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from jaxlm.compat.symforce.linearization import is_sparse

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
