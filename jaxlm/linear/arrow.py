"""The normal equations of many sets of rows that share a few parameters.

Set b has parameters of its own, so JᵀJ has the shape of an arrow:

    A_b δ_b + U_b δ = −g_b,    Σ U_bᵀ δ_b + C δ = −g.

With Y_b = A_b⁻¹U_b, the shared step solves the Schur complement S = C − Σ U_bᵀY_b, and the others
follow from it. The block of the inverse for one set and the shared parameters is

    A_b⁻¹ + Y_b S⁻¹Y_bᵀ,    −Y_b S⁻¹,    S⁻¹.

The sets lie along the last axis of every array, and the eliminations are written out along it. A
flat vector holds each local parameter for all sets in turn, and then the shared ones.
"""

from collections.abc import Callable

import numpy as np

from jaxlm.linear.cholesky import RankFromGram, gram_of
from jaxlm.linear.covariance import Information, ScaledInverse, is_significant_share
from jaxlm.linear.model import Independence, Projection, Subproblem, inverse_scale
from jaxlm.numerics import (
    Array,
    Flag,
    absolute,
    diagonal,
    epsilon,
    inner,
    namespace,
    safe_divisor,
    safe_sqrt,
    tiny,
    where,
)
from jaxlm.pytrees import pytree

# In units of ε, for a unit diagonal: a smaller pivot is the rounding error of the elimination.
_MIN_PIVOT = 256
# The host takes this many sets at a time, so that the temporary arrays stay in the cache.
_SETS_IN_CACHE = 2048


def _gaussian_solve(
    matrix: Array, right: Array, drops: bool, least: float | None = None
) -> tuple[Array, Array]:
    """matrix⁻¹ right for each set, and the total rank. The diagonal must be at most about one.

    A pivot below the `least`, by default rounding level, is raised to that, or with `drops` its
    unknown is set to zero.
    """
    xp, least = namespace(matrix, right), least or _MIN_PIVOT * epsilon(matrix)
    # Each row from its diagonal on, as the matrix is symmetric.
    rows = [xp.concatenate([matrix[i, i:], right[i]]) for i in range(len(matrix))]
    reduced, rank = [], xp.int32(0)
    while rows:
        first, *rest = rows
        is_clear = first[0] > least
        inverse = where(is_clear, 1 / where(is_clear, first[0], 1), 0 if drops else 1 / least)
        reduced.append(first[1:] * inverse[None])
        rows = [row - first[i + 1][None] * reduced[-1][i:] for i, row in enumerate(rest)]
        rank = rank + is_clear.sum()
    solved: list[Array] = []
    for row in reversed(reduced):
        value = row[len(solved) :]
        for j, known in enumerate(solved):
            value = value - row[j][None] * known
        solved.insert(0, value)
    return xp.stack(solved) if solved else right, rank


def _matmul(a: Array, b: Array) -> Array:
    """The matrix product for each set."""
    return (a[:, :, None] * b[None]).sum(1)


@pytree
class Arrow(RankFromGram):
    local: Array  # A
    coupling: Array  # U
    corner: Array  # C, with a last axis of length one
    flat_gradient: Array  # every g_b, and g
    # Whether the sets' own parameters are at their optimum for the shared ones, and so not damped.
    is_eliminated: Flag | None = None

    @classmethod
    def of(cls, systems: Array, shared: int, is_eliminated: Flag | None = None) -> "Arrow":
        """From [JᵀJ Jᵀr] for each set, whose last parameters are `shared`."""
        n = len(systems) - shared
        summed = systems[n:, n:].sum(-1, keepdims=True)
        gradient = flat(systems[:n, -1], summed[:, -1])
        return cls(systems[:n, :n], systems[:n, n:-1], summed[:, :-1], gradient, is_eliminated)

    def split(self, vector: Array) -> tuple[Array, Array]:
        """The local and the shared part of a flat vector, each with a last axis for the sets."""
        count, _, sets = self.coupling.shape
        return vector[: count * sets].reshape(count, sets), vector[count * sets :, None]

    def column_norms(self) -> Array:
        return safe_sqrt(absolute(flat(diagonal(self.local), diagonal(self.corner))))

    def gradient(self, unit: Array) -> Array:
        return self.flat_gradient * (1 / unit)

    def change(self, step: Array) -> Array:
        return safe_sqrt(absolute(inner(step, self.times(step))))

    def times(self, vector: Array) -> Array:
        own, common = (part[:, None] for part in self.split(vector))

        def top(local: Array, coupling: Array, own: Array) -> list[Array]:
            return [_matmul(local, own) + _matmul(coupling, common)]

        bottom = _coupled_sum(self.coupling, own) + _matmul(self.corner, common)
        return flat(in_chunks_of_sets(top, self.local, self.coupling, own)[0], bottom)

    def project(self, free: Array) -> Projection:
        step = self.solve(self.flat_gradient, inverse_scale(self.column_norms(), free))
        return Projection(safe_sqrt(absolute(inner(self.flat_gradient, step))))

    def may_lack_rank(self) -> Flag:
        is_used = self.column_norms() > 0
        return self.information(is_used).rank < is_used.sum()

    def gram_matrix(self) -> Array:
        return gram_of(self.times, self.flat_gradient)

    def independence(self, free: Array) -> Independence:
        pivots, resolution = super().independence(free)
        return Independence(pivots, max(resolution, (_MIN_PIVOT * epsilon(pivots)) ** 0.5))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        right = self.flat_gradient if shift is None else self.flat_gradient + self.times(shift)
        if self.is_eliminated is not None:
            # A scale that remembers larger columns would only push their pivots to rounding level.
            own, _ = self.split(where(self.is_eliminated, self.column_norms(), scale))
            scale = flat(own, self.split(scale)[1])
        return Subproblem(lambda damping: -self.solve(right, inverse_scale(scale, free), damping))

    def own_step(self, free: Array | bool) -> tuple[Array, Flag]:
        """Every −A_b⁻¹g_b, and whether all keep half their digits. The shared step is zero."""
        units, common = self.split(inverse_scale(self.column_norms(), free))
        eps = epsilon(units)

        def solve(local: Array, units: Array, gradient: Array) -> list[Array]:
            matrix, right = _scaled(local, units, units), (gradient * units)[:, None]
            solved, rank = _gaussian_solve(matrix, right, drops=True, least=eps**0.5)
            return [-solved[:, 0] * units, rank[None]]

        own, ranks = in_chunks_of_sets(solve, self.local, units, self.split(self.flat_gradient)[0])
        # No column may be so faint that its square is about to underflow.
        is_regular = (ranks.sum() == (units != 0).sum()) & (units < eps / tiny(units) ** 0.5).all()
        return flat(own, namespace(common).zeros_like(common)), is_regular

    def solve(
        self, right: Array, units: Array, damping: Array | float = 0.0, drops: bool = False
    ) -> Array:
        """(JᵀJ + λD²)⁻¹ right. `units` is D⁻¹, with zeros for the coordinates that cannot move."""
        xp, (own, common) = namespace(right), self.split(right * units)
        own_units, common_units = self.split(units)
        is_undamped = self.is_eliminated
        own_damping = damping if is_undamped is None else where(is_undamped, 0, damping)

        def eliminate(local: Array, coupling: Array, units: Array, own: Array) -> list[Array]:
            coupling = _scaled(coupling, units, common_units)
            both = xp.concatenate([coupling, own[:, None]], 1)
            local = _damped(_scaled(local, units, units), own_damping)
            solved, _ = _gaussian_solve(local, both, drops)
            return [solved, _coupled_sum(coupling, solved)]

        solved, reductions = in_chunks_of_sets(eliminate, self.local, self.coupling, own_units, own)
        corner = _damped(_scaled(self.corner, common_units, common_units), damping)
        rest = xp.concatenate([corner, common[:, None]], 1) - reductions.sum(-1, keepdims=True)
        common, _ = _gaussian_solve(rest[:, :-1], rest[:, -1:], drops)
        own = solved[:, -1] - _matmul(solved[:, :-1], common)[:, 0]
        return flat(own, common[:, 0]) * units

    def information(self, free: Array) -> Information:
        """Each set's block of the inverse, local parameters first, and the rank of all of J."""
        xp, scale = namespace(free), safe_divisor(self.column_norms())
        is_free, (own, common) = self.split(free), self.split(inverse_scale(scale, free))
        coupling = _scaled(self.coupling, own, common)
        local_inverse, local_null, local_ranks = in_chunks_of_sets(
            _generalized_inverse, _scaled(self.local, own, own), is_free[0]
        )
        lift = _matmul(local_inverse, coupling)  # Y
        schur = _scaled(self.corner, common, common) - _coupled_sum(coupling, lift)
        inverse, null, rank = _generalized_inverse(schur, is_free[1])
        cross, sets = -_matmul(lift, inverse), lift.shape[-1]
        own = local_inverse - _matmul(cross, lift.swapaxes(0, 1))

        def joined(own: Array, common: Array) -> Array:
            return xp.concatenate([own, xp.broadcast_to(common, (*common.shape[:-1], sets))])

        columns = joined(own, cross.swapaxes(0, 1)), joined(cross, inverse)
        # A shared column is spread over all the sets, so each has only a small part of it.
        local_share = (local_null**2).sum(1) + (_matmul(lift, null) ** 2).sum(1) * sets
        undetermined = is_significant_share(joined(local_share, (null**2).sum(1)))
        matrix = ScaledInverse(xp.concatenate(columns, 1), joined(*self.split(scale)))
        return Information(matrix, undetermined, (local_ranks.sum() + rank[0]).astype(np.int32))


def in_chunks_of_sets(function: Callable[..., list[Array]], *arrays: Array) -> list[Array]:
    """`function(*arrays)`. The host calls it on chunks of the sets, and joins the results."""
    cuts = range(_SETS_IN_CACHE, arrays[0].shape[-1], _SETS_IN_CACHE)
    if not cuts or namespace(arrays) is not np:
        return function(*arrays)
    pieces = map(function, *(np.split(array, cuts, -1) for array in arrays))
    return [np.concatenate(parts, -1) for parts in zip(*pieces, strict=True)]


def _scaled(matrix: Array, rows: Array, columns: Array) -> Array:
    return matrix * rows[:, None] * columns[None]


def _damped(matrix: Array, damping: Array | float) -> Array:
    return matrix + damping * np.eye(len(matrix), dtype=matrix.dtype)[:, :, None]


def _coupled_sum(coupling: Array, solved: Array) -> Array:
    """Σ U_bᵀ X_b, where X is `solved`."""
    xp = namespace(coupling, solved)
    return xp.vecdot(coupling[:, :, None], solved[:, None]).sum(0)[..., None]


def _generalized_inverse(matrix: Array, free: Array) -> list[Array]:
    """The inverse, a matrix whose columns span the null space, and the rank."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)[:, :, None] * free[None]
    inverse, rank = _gaussian_solve(matrix, identity, drops=True)
    is_dropped = diagonal(inverse) == 0
    return [inverse, where(is_dropped[None], identity - _matmul(inverse, matrix), 0), rank[None]]


def flat(own: Array, common: Array) -> Array:
    return namespace(own, common).concatenate([own.ravel(), common.ravel()])
