"""A supernodal Cholesky factorization, A = LLᵀ, in batched dense kernels.

With index 1 for a front's pivots and 2 for its boundary:

    L₁₁ = chol A₁₁,    L₂₁ = A₂₁ L₁₁⁻ᵀ,    A₂₂ ← A₂₂ − L₂₁L₂₁ᵀ.

The entries of Z = A⁻¹ on the pattern of L follow in the reverse order (Takahashi et al., 1973):

    W = L₂₁ L₁₁⁻¹,    Z₂₁ = −Z₂₂ W,    Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − Wᵀ Z₂₁.

NumPy has no triangular solve for a stack, so the host keeps L₁₁⁻¹ in place of L₁₁. A matrix that is
not positive definite gives NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxlm.linear.factorizations import inverse_factors
from jaxlm.linear.sparse.blocks import add_rows, rows_of, set_rows, with_spare_row
from jaxlm.linear.sparse.plan import Plan, Stage, lower_triangle
from jaxlm.numerics import Array, dot, namespace, on_host


def factorize(plan: Plan, blocks: Array, shift: Array) -> Array:
    """Factor the matrix in `blocks`, plus a diagonal `shift` that has a row for each node.

    Each step's L₁₁ and L₂₁ take the place of its panels. On the host, `blocks` is overwritten.
    """
    shift, b = with_spare_row(shift, 1), plan.block

    def eliminate(blocks: Array, step: Stage, start: Array) -> Array:
        (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
        panel = _read(blocks, start, fronts * (k + r) * k).reshape(fronts, k + r, k, b * b)
        diagonal = _gather(shift, step.pivots, b) * np.eye(k * b, dtype=shift.dtype)[None]
        top = _pivot(_dense(panel[:, :k], b) + diagonal)
        if r:
            beside, update = _eliminated(top, _dense(panel[:, k:], b))
            blocks = add_rows(blocks, step.updates, _lower_blocks(update, b))
            blocks = _write(blocks, start + fronts * k * k, beside)
        return _write(blocks, start, top)

    return _each_step(plan, eliminate, blocks)


def half_solve(plan: Plan, factor: Array, right: Array) -> Array:
    """L⁻¹ right. It has a row for each node, which holds that node's rows of all the columns."""

    def forward(x: Array, step: Stage, start: Array) -> Array:
        top, beside = _panels(factor, step, start, plan.block)
        y = _divide(top, _gather(x, step.pivots, plan.block), transposed=False)
        return add_rows(set_rows(x, step.pivots, y), step.boundary, -dot(y.mT, beside).mT)

    return _each_step(plan, forward, with_spare_row(right))[:-1]


def solve(plan: Plan, factor: Array, right: Array) -> Array:
    """A⁻¹ right."""
    b = plan.block

    def backward(x: Array, step: Stage, start: Array) -> Array:
        top, beside = _panels(factor, step, start, b)
        y = _gather(x, step.pivots, b) - dot(beside, _gather(x, step.boundary, b))
        return set_rows(x, step.pivots, _divide(top, y, transposed=True))

    half = with_spare_row(half_solve(plan, factor, right))
    return _each_step(plan, backward, half, reverse=True)[:-1]


def selected_inverse(plan: Plan, factor: Array) -> Array:
    """The blocks of A⁻¹ on the pattern of L, stored as those of A are."""
    xp, b = namespace(factor), plan.block

    def recur(blocks: Array, step: Stage, start: Array) -> Array:
        top, beside = _panels(factor, step, start, b)
        unit = xp.broadcast_to(xp.eye(top.shape[1], dtype=top.dtype), top.shape)
        inverse = _divide(top, unit, transposed=False)
        i, j = np.indices([step.boundary.shape[1]] * 2)
        lower = _dense(rows_of(blocks, step.updates[:, np.tril(i * (i + 1) // 2 + j)]), b)
        weights = dot(beside.mT, inverse)
        cross = -dot(xp.tril(lower) + xp.tril(lower, -1).mT, weights)
        own = dot(inverse.mT, inverse) - dot(weights.mT, cross)
        return _write(blocks, start, _blocks(xp.concatenate([own, cross], 1), b))

    return _each_step(plan, recur, xp.zeros_like(factor), reverse=True)


def _each_step(
    plan: Plan, body: Callable[[Array, Stage, Any], Array], carry: Array, reverse: bool = False
) -> Array:
    """`body` also gets the place of the step's first block."""
    direction = -1 if reverse else 1
    for stage in plan.stages[::direction]:
        (steps, fronts, k), r = stage.pivots.shape, stage.boundary.shape[2]
        size = fronts * (k + r) * k
        if steps == 1 or on_host(carry):
            for index in range(steps)[::direction]:
                carry = body(carry, stage.step(index), stage.offset + index * size)
        else:
            starts = stage.offset + np.arange(steps, dtype=np.int32) * size
            each = lambda carry, step: (body(carry, *step), None)  # noqa: E731
            carry, _ = lax.scan(each, carry, (stage, starts), reverse=reverse)
    return carry


def _read(blocks: Array, start: Array, count: int) -> Array:
    if on_host(blocks):
        return blocks[start : start + count]
    return lax.dynamic_slice_in_dim(blocks, start, count, allow_negative_indices=False)


def _write(blocks: Array, start: Array, entries: Array) -> Array:
    rows = entries.reshape(-1, blocks.shape[1])
    if isinstance(blocks, np.ndarray):
        blocks[start : start + len(rows)] = rows
        return blocks
    return lax.dynamic_update_slice_in_dim(blocks, rows, start, 0, allow_negative_indices=False)


def _panels(factor: Array, step: Stage, start: Array, b: int) -> tuple[Array, Array]:
    """What `_pivot` gave for each front, and its L₂₁ᵀ."""
    (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
    top = _read(factor, start, fronts * k * k).reshape(fronts, k * b, k * b)
    beside = _read(factor, start + fronts * k * k, fronts * r * k).reshape(fronts, k * b, r * b)
    return top, beside


def _pivot(matrices: Array) -> Array:
    """L₁₁, in the form that `_divide` takes."""
    if isinstance(matrices, np.ndarray):
        return inverse_factors(matrices)
    return lax.linalg.cholesky(matrices, symmetrize_input=False).mT


def _divide(top: Array, right: Array, transposed: bool) -> Array:
    """L₁₁⁻¹ right, or L₁₁⁻ᵀ right."""
    if on_host(top):
        return (top.mT if transposed else top) @ right
    return lax.linalg.triangular_solve(
        top.mT, right, left_side=True, lower=True, transpose_a=transposed
    )


def _eliminated(top: Array, below: Array) -> tuple[Array, Array]:
    """L₂₁ᵀ and −L₂₁L₂₁ᵀ, from A₂₁."""
    if on_host(top):
        beside = top @ below.mT
        return beside, -beside.mT @ beside
    below = lax.linalg.triangular_solve(top.mT, below, lower=True, transpose_a=True)
    return below.mT, -dot(below, below.mT)


def _gather(table: Array, nodes: Array, b: int) -> Array:
    """A matrix for each front."""
    return rows_of(table, nodes).reshape(len(nodes), nodes.shape[1] * b, table.shape[1] // b)


def _dense(blocks: Array, b: int) -> Array:
    fronts, rows, columns, _ = blocks.shape
    tiles = blocks.reshape(fronts, rows, columns, b, b).swapaxes(2, 3)
    return tiles.reshape(fronts, rows * b, columns * b)


def _lower_blocks(dense: Array, b: int) -> Array:
    fronts, r = len(dense), dense.shape[1] // b
    i, j = lower_triangle(r)
    if not on_host(dense):
        return _blocks(dense, b)[:, i, j]
    # Each row of a block is one run of memory.
    runs = (i[:, None] * b + np.arange(b)) * r + j[:, None]
    return dense.reshape(fronts, -1, b).take(runs, 1)


def _blocks(dense: Array, b: int) -> Array:
    fronts, rows, columns = len(dense), dense.shape[1] // b, dense.shape[2] // b
    tiles = dense.reshape(fronts, rows, b, columns, b).swapaxes(2, 3)
    return tiles.reshape(fronts, rows, columns, b * b)
