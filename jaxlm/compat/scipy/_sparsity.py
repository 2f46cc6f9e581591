"""Where a Jacobian has entries, and which columns one evaluation can difference together."""

from typing import Any

import numpy as np
import scipy.sparse

from jaxlm.engine.callback_loop import length


class Dense:
    """Each column is a group of its own. Entries are held as the matrix itself."""

    def __init__(self, columns: int) -> None:
        self.groups = np.arange(columns)

    def gather(self, changes: np.ndarray) -> np.ndarray:
        """The entries, from a row of `changes` for each group."""
        return changes.T

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        """For each entry, the value of its column."""
        return values[None]

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        return values[:, None]

    def sums(self, entries: np.ndarray) -> np.ndarray:
        return entries.sum(axis=0)

    def norms(self, entries: np.ndarray) -> np.ndarray:
        return length(entries)

    def matrix(self, entries: np.ndarray) -> Any:
        return entries


class Sparse(Dense):
    """Columns without a common row share a group (Curtis, Powell and Reid, 1974)."""

    def __init__(self, sparsity: Any) -> None:
        pattern = scipy.sparse.csc_array(sparsity != 0, dtype=float)
        self.shape = pattern.shape
        self.rows = pattern.indices
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(pattern.indptr))
        self.kind = scipy.sparse.csr_array
        if isinstance(sparsity, scipy.sparse.spmatrix):
            self.kind = scipy.sparse.csr_matrix
        overlaps = scipy.sparse.csr_array(pattern.T @ pattern)
        self.groups = np.full(self.shape[1], -1)
        for column, others in enumerate(np.split(overlaps.indices, overlaps.indptr[1:-1])):
            taken = set(self.groups[others].tolist())
            self.groups[column] = next(g for g in range(len(taken) + 1) if g not in taken)

    def gather(self, changes: np.ndarray) -> np.ndarray:
        return changes[self.groups[self.columns], self.rows]

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        return values[self.columns]

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        return values[self.rows]

    def sums(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.columns, entries, self.shape[1])

    def norms(self, entries: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sums(entries**2))

    def matrix(self, entries: np.ndarray) -> Any:
        return self.kind((entries, (self.rows, self.columns)), shape=self.shape)
