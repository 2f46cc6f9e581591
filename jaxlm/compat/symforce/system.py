"""The damped normal equations (H + diag d) x = b, for Hessians of one structure."""

from typing import Any

import numpy as np

from jaxlm.compat.symforce.linear_solvers import LinearSolver, default_solver
from jaxlm.compat.symforce.linearization import is_sparse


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
