"""The QR model of a few parameters in a trace: two short loops of plain arithmetic, and no SVD.

Modified Gram-Schmidt with pivoting shrinks [J r] to [R c] as accurately as Householder's method
(Björck and Paige, 1992). It ends where what is left of each column is rounding error, so the rows
of R are independent or zero, and ‖P r‖ is ‖c‖.

With B = R D⁻¹ and M = BBᵀ + λI, the damped step is δ = D⁻¹z for z = Bᵀy and y = −M⁻¹c. So (z, √λ y)
is the solution of least norm to [B √λI] u = −c, which Gram-Schmidt on the rows finds without
forming M. It holds for λ = 0 and for any rank. The λ for a trust radius comes from Newton's method
as in `linear.qr`, with −½ d‖z‖²/dλ = (Bz)ᵀM⁻¹y.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.control import while_loop
from jaxlm.linear.factorizations import rounding_level, triangle
from jaxlm.linear.model import Independence, Projection, Subproblem, inverse_scale
from jaxlm.linear.qr import MIN_PIVOT, RANK_MARGIN
from jaxlm.numerics import Array, Flag, epsilon, norm, norm_near, safe_divisor, tiny
from jaxlm.pytrees import pytree, static

# With many more columns, these loops are no faster than a library's SVD.
MAX_COLUMNS = 32
# A larger [J r] is first shrunk to a triangle by a library, so that the loop has few rows to pass.
_MIN_ENTRIES_FOR_LIBRARY_QR = 4096
# The search for λ ends once the step exceeds the trust radius by less than this fraction.
_RADIUS_SLACK = 1e-3
# A guard for searches that rounding keeps from getting that close.
_MAX_NEWTON_STEPS = 12


def _row(table: Array, index: Array) -> Array:
    row: Array = lax.dynamic_index_in_dim(table, index, 0, False, allow_negative_indices=False)
    return row


def _pivoted_gram_schmidt(table: Array, rounding: float) -> tuple[Array, Array, Array]:
    """The `triangle`, `pivots` and `lengths` of a `PivotedQR`.

    The rows of `table` are the columns of J, and last r.
    """
    size, steps = len(table) - 1, min(len(table) - 1, table.shape[1])
    lengths = norm(table, 1)
    # The reciprocal must stay a normal number, or it is flushed to zero.
    units = lengths.clip(tiny(table), 1 / tiny(table))
    table, is_column = table * (1 / units)[:, None], np.arange(size + 1) < size

    def remove_longest(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, found, step = carry
        chosen = jnp.argmax(jnp.where(is_column, jnp.sum(table * table, 1), -1)).astype(np.uint32)
        pivot = _row(table, chosen)
        products = jnp.sum(table * pivot[None], 1)
        square = _row(products, chosen)
        # The pivot's own share must be exact, so that nothing is left of it.
        shares = jnp.where(np.arange(size + 1, dtype=np.uint32) == chosen, 1, products / square)
        row = jnp.append(shares * jnp.sqrt(square), square)
        is_kept = square > size * rounding**2
        is_this_row = (np.arange(steps, dtype=np.int32) == step)[:, None]
        found = jnp.where(is_this_row & is_kept, row[None], found)
        return table - shares[:, None] * pivot[None], found, jnp.where(is_kept, step + 1, steps)

    # Each row of `found` is a row of [R c], and then the square of its pivot.
    found: Array = jnp.zeros((steps, size + 2), table.dtype)
    first: tuple[Array, Array, Array] = table, found, jnp.int32(0)
    _, found, _ = while_loop(lambda carry: carry[2] < steps, remove_longest, first)
    return found[:, :-1] * units[None], found[:, -1], lengths


@pytree
class PivotedQR:
    triangle: Array  # [R c], with the columns in their original order
    pivots: Array  # squared, for columns of unit length; zero beyond the rank
    lengths: Array  # the norms of the columns of [J r]
    rows: int = static()  # how many rows J had
    is_bounded: bool = static()  # whether some coordinates may not be free

    @classmethod
    def of(
        cls, jacobian: Array, residual: Array, is_bounded: bool, rows: int | None = None
    ) -> "PivotedQR":
        """If `jacobian` is only the R of a taller J, `rows` is the number of rows of that J."""
        table: Array = jnp.concatenate([jacobian.T, residual[None]])
        rows = rows or len(residual)
        if table.size >= _MIN_ENTRIES_FOR_LIBRARY_QR:
            table = triangle(table.T).T
        arrays = _pivoted_gram_schmidt(table, rounding_level(table, rows))
        return cls(*arrays, rows=rows, is_bounded=is_bounded)

    @property
    def factor(self) -> Array:
        return self.triangle[:, :-1]

    def column_norms(self) -> Array:
        return self.lengths[:-1]

    def gradient(self, unit: Array) -> Array:
        return jnp.sum(self.factor * (self.triangle[:, -1:] * (1 / unit)), 0)

    def change(self, step: Array) -> Array:
        return norm_near(jnp.sum(self.factor * step[None], 1), self.lengths[-1])

    def project(self, free: Array) -> Projection:
        part = self._restricted(free, None)
        weakest = jnp.sqrt(jnp.min(jnp.where(part.pivots > 0, part.pivots, 1)))
        margin = RANK_MARGIN * rounding_level(weakest, self.rows)
        return Projection(norm_near(part.triangle[:, -1], self.lengths[-1]), weakest / margin)

    def may_lack_rank(self) -> Flag:
        spare = len(self.lengths) - 1 - len(self.pivots)
        is_clear = jnp.pad(self.pivots, (0, spare)) >= MIN_PIVOT**2 * epsilon(self.pivots)
        return jnp.sum(is_clear.astype(np.int32) - (self.column_norms() > 0).astype(np.int32)) < 0

    def independence(self, free: Array) -> Independence:
        size = len(self.lengths) - 1
        squares = self._restricted(free, None).pivots
        pivots = jnp.pad(jnp.sqrt(squares), (0, size - len(squares)))
        return Independence(pivots, rounding_level(pivots, self.rows) * size**0.5)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        steps = _DampedSteps(self._restricted(free, shift), scale, self.lengths[-1])
        return Subproblem(steps.step, steps.damping_for)

    def _restricted(self, free: Array, shift: Array | None) -> "PivotedQR":
        """The model of the free columns alone, after a `shift` of the others."""
        if not self.is_bounded:
            return self
        residual = self.triangle[:, -1]
        if shift is not None:
            residual = residual + jnp.sum(self.factor * shift[None], 1)
        return PivotedQR.of(jnp.where(free[None], self.factor, 0), residual, False, self.rows)


class _NewtonState(NamedTuple):
    damping: Array  # the next λ to try
    tried: Array  # the last λ that was tried
    solution: Array  # z at the last λ
    steps_left: Array


class _DampedSteps:
    """The subproblem, solved in units in which r and the longest column of B have length one."""

    def __init__(self, model: PivotedQR, scale: Array, residual_norm: Array) -> None:
        inverse = inverse_scale(scale, model.column_norms() > 0)
        longest = jnp.max(model.column_norms() * inverse)
        self._unit = jnp.maximum(longest, tiny(residual_norm) ** 0.5)
        self._inverse, self._residual_norm = inverse / self._unit, safe_divisor(residual_norm)
        self._rounding = rounding_level(residual_norm, model.rows)
        self._columns = len(scale)
        # The table is [B I c], above one more row for the solution, [z y 0].
        count = len(model.triangle)
        scaled = model.triangle * jnp.append(self._inverse, 1 / self._residual_norm)[None]
        identity = np.eye(count, dtype=residual_norm.dtype)
        table = jnp.hstack([scaled[:, :-1], identity, scaled[:, -1:]])
        self._table = jnp.pad(table, ((0, 1), (0, 0)))
        self._remembered: tuple[Array, Array] | None = None

    def step(self, damping: Array) -> Array:
        if self._remembered is not None and self._remembered[0] is damping:
            solution = self._remembered[1]
        else:
            solution = self._orthogonalized(damping / self._unit**2)[-1, : self._columns]
        return solution * self._residual_norm * self._inverse

    def damping_for(self, radius: Array) -> Array:
        """The λ for a trust radius. Its solution is remembered, so `step` need not solve again."""
        n, reach = self._columns, radius * self._unit / self._residual_norm

        def newton(last: _NewtonState) -> _NewtonState:
            table = self._orthogonalized(last.damping)
            rows, z, y = table[:-1], table[-1, :n], table[-1, n:-1]
            length = jnp.sqrt(jnp.sum(z * z))
            # The rows are orthogonal, so each adds one term to the product with M⁻¹.
            squares = jnp.sum(rows * rows * self._weights(last.damping)[None], 1)
            along = jnp.sum(rows[:, :n] * z[None], 1) * jnp.sum(rows[:, n:-1] * y[None], 1)
            slope = jnp.sum(jnp.where(squares > self._rounding**2, along / squares, 0))
            raised = last.damping + (length / reach - 1) * length * (length / slope)
            is_long = (length > (1 + _RADIUS_SLACK) * reach) & (raised > last.damping)
            return _NewtonState(raised, last.damping, z, jnp.where(is_long, last.steps_left - 1, 0))

        zero = jnp.zeros_like(reach)
        first = _NewtonState(zero, zero, self._inverse, jnp.int32(_MAX_NEWTON_STEPS))
        end = while_loop(lambda last: last.steps_left > 0, newton, first)
        self._remembered = end.tried * self._unit**2, end.solution
        return self._remembered[0]

    def _weights(self, damping: Array) -> Array:
        """The weights in the inner product of two rows of the table: 1 on B, λ on I, 0 on c."""
        place = np.arange(self._table.shape[1])
        in_b = place < self._columns
        return jnp.where(~in_b & (place < place[-1]), damping, in_b.astype(self._table.dtype))

    def _orthogonalized(self, damping: Array) -> Array:
        """The table with its rows made orthogonal, and with the solution in the last row."""
        weights, count = self._weights(damping), len(self._table) - 1
        place = np.arange(count + 1, dtype=np.uint32)

        def remove(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, index = carry
            pivot = _row(table, index)
            products = jnp.sum(table * (pivot * weights)[None], 1)
            square = _row(products, index)
            products = jnp.where(place == count, products + pivot[-1], products)
            is_changed = (place > index) & (square > self._rounding**2)
            shares = jnp.where(is_changed, products / square, 0)
            return table - shares[:, None] * pivot[None], index + np.uint32(1)

        first: tuple[Array, Array] = self._table, jnp.uint32(0)
        return while_loop(lambda carry: carry[1] < count, remove, first)[0]
