"""Solvers of the damped normal equations, given their lower triangle.

Like SymForce's LDLᵀ they take indefinite matrices and never fail: a zero pivot gives NaN.
"""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from jaxlm.compat.symforce.linearization import is_sparse

# Minimum degree is quadratic in the length of a row. Rows of more than this many times √n entries
# are therefore set aside and eliminated last, as in AMD (Amestoy, Davis and Duff, 2004).
_LONG_ROW = 10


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
    return SparseSolver() if is_sparse(matrix) else DenseSolver()


class DenseSolver:
    """LAPACK's LDLᵀ, whose one routine both factorizes and solves."""

    def analyze_sparsity_pattern(self, matrix: Any) -> None:
        from scipy.linalg import lapack

        self._routine = lapack.dsysv
        self._workspace = int(lapack.dsysv_lwork(len(matrix), lower=True)[0])

    def factorize(self, matrix: Any) -> None:
        self._matrix = matrix

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        *_, solution, zero_pivot = self._routine(self._matrix, rhs, self._workspace, lower=True)
        return np.full(rhs.shape, np.nan) if zero_pivot else solution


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
        short = short[np.argsort(_factorize(dominant, "MMD_AT_PLUS_A").perm_c)]
    return np.concatenate([short, np.flatnonzero(is_long)])
