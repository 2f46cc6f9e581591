"""The linear complementarity problem w = v + M l, w ≥ 0, l ≥ 0, lᵀw = 0, for semidefinite M.

It states the optimality of ½ lᵀM l + vᵀl over l ≥ 0. Constraints enter the binding set one at a
time, the most violated first, and one whose multiplier falls to zero on the way leaves it
(Goldfarb and Idnani, 1983). Each change of the set is a principal pivot of the tableau [M v].
"""

from typing import Any, cast

import numpy as np

# Relative to the diagonal of M, a pivot below this shows a row that depends on the binding ones.
_DEPENDENT = 1e-11
# Rounding could make the pivots cycle, so each row gets so many at most.
_PIVOTS_EACH = 50


class InconsistentError(ValueError):
    """No solution exists."""


def cpiv(v: Any, m: Any, eq: Any = None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The binding multipliers, the binding rows, the degenerate rows, and the last tableau.

    The rows in `eq` have w = 0, and a multiplier of either sign.
    """
    start = np.ravel(v).astype(float)
    count = len(start)
    tableau = np.column_stack([np.reshape(m, (count, count)), start])
    equal = np.zeros(count, bool) if eq is None or not np.size(eq) else np.ravel(eq) != 0
    diagonal = np.diag(tableau).copy()
    lengths = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    slack = _DEPENDENT * lengths * np.max(np.abs(start) / lengths, initial=0)
    binding, row, driven = np.zeros(count, bool), None, 0.0
    for _ in range(_PIVOTS_EACH * count + 1):
        values = tableau[:, -1]
        regular = np.diag(tableau) > _DEPENDENT * diagonal
        if row is None:
            wrong = np.where(equal, np.abs(values), -values)
            waiting = ~binding & ((wrong > slack) | (equal & regular))
            if not waiting.any():
                return values[binding], binding, ~binding & ~regular & (values <= slack), tableau
            first = waiting & equal if np.any(waiting & equal) else waiting
            row, driven = int(np.argmax(np.where(first, wrong / lengths, -np.inf))), 0.0
        # How far the row's multiplier can grow before each binding one, or its own w, is zero.
        column = tableau[:, row]
        falling = binding & ~equal & (column * lengths < -_DEPENDENT * lengths[row])
        reach = np.where(
            falling, np.maximum(values / np.where(falling, -column, 1), driven), np.inf
        )
        own = -values[row] / column[row] if regular[row] else np.inf
        if not (regular[row] or falling.any()):
            break
        pivot = row if own <= reach.min() else int(np.argmin(reach))
        tableau, binding[pivot] = _pivoted(tableau, pivot), ~binding[pivot]
        row, driven = None if pivot == row else row, reach.min()
    raise InconsistentError("cpiv found no solution. Check that the constraints agree.")


def _pivoted(tableau: np.ndarray, k: int) -> np.ndarray:
    """Exchange the roles of w and l in row k."""
    row, column = tableau[k] / tableau[k, k], tableau[:, k]
    result = tableau - np.outer(column, row)
    result[k], result[:, k] = -row, column / tableau[k, k]
    result[k, k] = 1 / tableau[k, k]
    return cast(np.ndarray, result)
