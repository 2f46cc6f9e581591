"""The difference quotient, and the repair of the entries that autodiff left NaN or infinite.

From the quotients q₁ and q₂ over two offsets h₁ and h₂, the line through them gives the slope at an
offset of zero, to second order. For h₂ = −h₁ that is the central difference. With both on one side
it crosses no kink and no bound.
"""

from collections.abc import Callable, Sequence

from jaxlm.control import are_known_true, for_each_row, while_loop
from jaxlm.core.bounds import Box, move
from jaxlm.core.rows import Rows
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, dot, epsilon, largest_float, namespace, safe_divisor, where

# Beyond the largest float to this power, a parameter's square is about to overflow.
_EXTREME_POWER = 0.4


def difference_quotient(
    changes: Sequence[Array] | Array, offsets: Sequence[Array] | Array
) -> Array:
    """The derivative, from a function's changes over one or two offsets."""
    near = changes[0] / offsets[0]
    if len(offsets) == 1:
        return near
    far, gap = changes[1] / offsets[1], offsets[1] - offsets[0]
    return near + (near - far) * where(gap == 0, 0, offsets[0] / safe_divisor(gap))


def repair_jacobian(
    function: Callable[[Point], Array], x: Point, value: Array, jacobian: Array, box: Box | None
) -> Array:
    """Mend `jacobian`, the derivative of `function`, whose value at `x` is `value`.

    This is a loop and not a branch, so that under `vmap` too it costs nothing unless needed.
    """
    xp, columns = namespace(jacobian), jacobian.T
    if are_known_true(xp.isfinite(columns)):
        return jacobian
    if box is not None:
        columns = where(box.fixed[:, None] & ~xp.isfinite(columns), 0, columns)

    def change(step: Array) -> tuple[Array, Array]:
        moved = move(box, x, step, roughly=True)
        return function(moved) - value, x.step_taken(moved, step).sum()

    def mend_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, tries_left = state
        column = xp.arange(x.size) == tries_left.argmax()
        # Upward first; downward if the function is not defined there, or a bound is in the way.
        length = epsilon(value) ** (1 / 3) * safe_divisor(x.magnitude())
        step = where(column, where(tries_left == 2, length, -length), 0)
        slopes = difference_quotient(*for_each_row(change, xp.stack([step / 2, step])))
        columns = where(column[:, None] & ~xp.isfinite(columns), slopes[None], columns)
        return columns, where(is_broken(columns), tries_left - column, 0)

    def is_broken(columns: Array) -> Array:
        return ~xp.isfinite(dot(columns, xp.full_like(value, epsilon(value))))

    # A parameter that has run off to the end of the floating-point range overflows for good reason.
    size, extreme = safe_divisor(x.magnitude()), largest_float(value) ** _EXTREME_POWER
    hopeful = xp.isfinite(value).all() & (size < extreme) & (size > 1 / extreme)
    tries = where(is_broken(columns) & hopeful, xp.int32(2), 0)
    return while_loop(lambda state: (state[1] > 0).any(), mend_one, (columns, tries))[0].T


def linearize_and_repair(rows: Rows, box: Box | None, x: Point) -> tuple[Array, Array]:
    """The residual and its Jacobian, with non-finite entries replaced by differences."""
    residual, jacobian = rows.linearize(x)
    return residual, repair_jacobian(rows.residual, x, residual, jacobian, box)
