"""A supernodal Cholesky factorization, A = LLᵀ, in batched dense kernels.

With index 1 for a front's pivots and 2 for its boundary:

    L₁₁ = chol A₁₁,    L₂₁ = A₂₁ L₁₁⁻ᵀ,    A₂₂ ← A₂₂ − L₂₁L₂₁ᵀ.

The entries of Z = A⁻¹ on the pattern of L follow in the reverse order (Takahashi et al., 1973):

    W = L₂₁ L₁₁⁻¹,    Z₂₁ = −Z₂₂ W,    Z₁₁ = (L₁₁L₁₁ᵀ)⁻¹ − Wᵀ Z₂₁.

A matrix that is not positive definite gives NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.linear.sparse.blocks import add_rows, rows_of, set_rows
from jaxlm.linear.sparse.plan import Plan, Stage
from jaxlm.numerics import Array, dot


def factorize(plan: Plan, blocks: Array, shift: Array) -> Array:
    """Factor the matrix in `blocks`, plus a diagonal `shift` that has a row for each node.

    Each step's L₁₁ and L₂₁ take the place of its panels, by columns.
    """
    shift, b = jnp.pad(shift, ((0, 1), (0, 0)), constant_values=1), plan.block

    def eliminate(blocks: Array, step: Stage, start: Array) -> Array:
        (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
        panel = _read(blocks, start, fronts * (k + r) * k).reshape(fronts, k + r, k, b * b)
        diagonal = _gather(shift, step.pivots) * np.eye(k * b, dtype=shift.dtype)[None]
        top = lax.linalg.cholesky(
            jnp.add(_dense(panel[:, :k], b), diagonal), symmetrize_input=False
        )
        below = _dense(panel[:, k:], b)
        if r:
            below = lax.linalg.triangular_solve(top, below, lower=True, transpose_a=True)
            update = _blocks(dot(below, below.mT), b)[:, *np.tril_indices(r)]
            blocks = add_rows(blocks, step.updates, -update)
        return _write(_write(blocks, start, top.mT), start + fronts * k * k, below.mT)

    return _each_step(plan, eliminate, blocks)


def half_solve(plan: Plan, factor: Array, right: Array) -> Array:
    """L⁻¹ right, with a row for each node."""

    def forward(x: Array, step: Stage, start: Array) -> Array:
        top, below = _panels(factor, step, start, plan.block)
        y = _divide(top, _gather(x, step.pivots), transposed=False)
        return add_rows(set_rows(x, step.pivots, y), step.boundary, -dot(y.mT, below.mT))

    return _each_step(plan, forward, jnp.pad(right, ((0, 1), (0, 0))))[:-1]


def solve(plan: Plan, factor: Array, right: Array) -> Array:
    """A⁻¹ right."""

    def backward(x: Array, step: Stage, start: Array) -> Array:
        top, below = _panels(factor, step, start, plan.block)
        y = _gather(x, step.pivots) - dot(below.mT, _gather(x, step.boundary))
        return set_rows(x, step.pivots, _divide(top, y, transposed=True))

    half = jnp.pad(half_solve(plan, factor, right), ((0, 1), (0, 0)))
    return _each_step(plan, backward, half, reverse=True)[:-1]


def selected_inverse(plan: Plan, factor: Array) -> Array:
    """The blocks of A⁻¹ on the pattern of L, stored as those of A are."""
    b = plan.block

    def recur(blocks: Array, step: Stage, start: Array) -> Array:
        top, below = _panels(factor, step, start, b)
        unit = jnp.broadcast_to(jnp.eye(top.shape[1], dtype=top.dtype), top.shape)
        inverse = _divide(top, unit, transposed=False)
        i, j = np.indices([step.boundary.shape[1]] * 2)
        lower = _dense(rows_of(blocks, step.updates[:, np.tril(i * (i + 1) // 2 + j)]), b)
        weights = dot(below, inverse)
        cross = -dot(jnp.tril(lower) + jnp.tril(lower, -1).mT, weights)
        own = dot(inverse.mT, inverse) - dot(weights.mT, cross)
        return _write(blocks, start, _blocks(jnp.concatenate([own, cross], 1), b))

    return _each_step(plan, recur, jnp.zeros_like(factor), reverse=True)


def _each_step(
    plan: Plan, body: Callable[[Array, Stage, Any], Array], carry: Array, reverse: bool = False
) -> Array:
    """`body` also gets the place of the step's first block."""
    for stage in plan.stages[:: -1 if reverse else 1]:
        (steps, fronts, k), r = stage.pivots.shape, stage.boundary.shape[2]
        starts = stage.offset + np.arange(steps, dtype=np.int32) * (fronts * (k + r) * k)
        if steps == 1:
            carry = body(carry, *jax.tree.map(lambda a: a[0], (stage, starts)))
        else:
            each = lambda carry, step: (body(carry, *step), None)  # noqa: E731
            carry, _ = lax.scan(each, carry, (stage, starts), reverse=reverse)
    return carry


def _read(blocks: Array, start: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(blocks, start, count, allow_negative_indices=False)


def _write(blocks: Array, start: Array, entries: Array) -> Array:
    rows = entries.reshape(-1, blocks.shape[1])
    return lax.dynamic_update_slice_in_dim(blocks, rows, start, 0, allow_negative_indices=False)


def _panels(factor: Array, step: Stage, start: Array, b: int) -> tuple[Array, Array]:
    """L₁₁ and L₂₁ of each front."""
    (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
    top = _read(factor, start, fronts * k * k).reshape(fronts, k * b, k * b)
    below = _read(factor, start + fronts * k * k, fronts * r * k).reshape(fronts, k * b, r * b)
    return top.mT, below.mT


def _gather(vector: Array, nodes: Array) -> Array:
    """One column for each front."""
    return rows_of(vector, nodes).reshape(len(nodes), nodes.shape[1] * vector.shape[1], 1)


def _divide(lower: Array, right: Array, transposed: bool) -> Array:
    return lax.linalg.triangular_solve(
        lower, right, left_side=True, lower=True, transpose_a=transposed
    )


def _dense(blocks: Array, b: int) -> Array:
    fronts, rows, columns, _ = blocks.shape
    tiles = blocks.reshape(fronts, rows, columns, b, b).swapaxes(2, 3)
    return tiles.reshape(fronts, rows * b, columns * b)


def _blocks(dense: Array, b: int) -> Array:
    fronts, rows, columns = len(dense), dense.shape[1] // b, dense.shape[2] // b
    tiles = dense.reshape(fronts, rows, b, columns, b).swapaxes(2, 3)
    return tiles.reshape(fronts, rows, columns, b * b)
