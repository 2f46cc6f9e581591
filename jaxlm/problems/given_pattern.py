"""Checking a pattern that the user gave, by one product with a random vector.

An entry that the pattern lacks makes that product differ from the sparse matrix's. On the host a
difference only raises a suspicion, since it may come of truncation or noise. The proof is that the
row changes while none of its own columns do, and bisection then finds the column.
"""

import numpy as np

from jaxlm.core.bounds import Box, move
from jaxlm.core.evaluation import ROUNDING_MARGIN
from jaxlm.core.rows import Rows
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, HostArray, absolute, epsilon, probing, safe_divisor, where
from jaxlm.problems.objective import Objective

# A row is suspect if its product is off by this many times √ε, as a share of the product's terms.
_SUSPICION = 10
# So many of the most suspect rows are put to the proof, which costs a call for each.
_MAX_SUSPECTS = 4


def _random_shares(size: int, like: Array) -> HostArray:
    generator = np.random.default_rng(0)
    return np.asarray(generator.uniform(0.5, 1, size) * generator.choice([-1, 1], size), like.dtype)


def misses_entries(objective: Objective, x: Point) -> Flag:
    """The check in a trace, where the product is exact."""
    if not (objective.forward or objective.reverse) or objective.jacobian is not None:
        return np.False_
    _, jacobian = objective.linearize_sparse(x, repairs=False)
    lengths = jacobian.column_squares() ** 0.5
    vector = _random_shares(x.size, lengths) / safe_divisor(
        where(lengths > 0, lengths, lengths.max())
    )
    error = absolute(objective.change(x, vector) - jacobian.times(vector))
    terms = jacobian.map(absolute).times(absolute(vector))
    # The mean serves a row whose own terms cancel inside the function.
    is_off: Array = error > _SUSPICION * epsilon(error) ** 0.5 * (terms + terms.mean())
    return is_off.any()


def check_pattern(rows: Rows, box: Box | None, x: Point) -> None:
    """On the host, raise if a row depends on a column that its pattern lacks."""
    residual, jacobian = rows.linearize_sparse(x, box, False)
    eps = epsilon(residual)
    step = eps ** (1 / 3) * _random_shares(x.size, residual) * safe_divisor(x.magnitude())

    def moved_by(step: Array) -> tuple[Array, Array]:
        moved = move(box, x, step)
        with probing():
            return rows.residual(moved), x.step_taken(moved, step)

    (ahead, forth), (behind, back) = moved_by(step), moved_by(-step)
    sizes = jacobian.map(absolute)
    rounding = rows.rounding(x) + eps * (absolute(residual) + sizes.times(x.magnitude()))
    allowed = _SUSPICION * eps**0.5 * sizes.times(absolute(step)) + ROUNDING_MARGIN * rounding
    excess = absolute(ahead - behind - jacobian.times(forth - back)) / safe_divisor(allowed)
    suspects = np.flatnonzero((excess > 1) & (excess < np.inf))
    if not len(suspects):
        return
    # Away from a bound that is in the way.
    step, stored = np.where(forth == 0, -step, step), jacobian.to_scipy()

    def responds(row: int, columns: HostArray) -> bool:
        change = moved_by(np.where(np.isin(np.arange(x.size), columns), step, 0))[0] - residual
        return bool(abs(change[row]) > ROUNDING_MARGIN * rounding[row])

    for row in suspects[np.argsort(-excess[suspects])][:_MAX_SUSPECTS].tolist():
        columns = np.setdiff1d(np.arange(x.size), stored[[row]].indices)
        # A function with random noise responds to no move at all.
        if not responds(row, columns) or responds(row, columns[:0]):
            continue
        while len(columns) > 1:
            first, second = np.array_split(columns, 2)
            columns = first if responds(row, first) else second
        raise ValueError(
            f"jac_sparsity lacks the entry [{row}, {columns[0]}]: residual {row} depends on "
            f"parameter {columns[0]}. Make it nonzero wherever the Jacobian may be, at any point."
        )
