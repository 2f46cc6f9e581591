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
from jax import Array, lax

from jaxlm.linear.sparse.indexing import add_rows, rows_of
from jaxlm.linear.sparse.plan import Plan, Stage
from jaxlm.numerics import dot
from jaxlm.pytrees import T

# For each stage, L₁₁ and L₂₁ of all its fronts.
Factor = list[tuple[Array, Array]]


def factorize(plan: Plan, blocks: Array, shift: Array) -> Factor:
    """Factor the matrix in `blocks`, plus a diagonal `shift` that has a row for each node."""
    shift, b, factor = jnp.pad(shift, ((0, 1), (0, 0)), constant_values=1), plan.block, []

    def eliminate(blocks: Array, step: Stage, start: Array) -> tuple[Array, tuple[Array, Array]]:
        (fronts, k), r = step.pivots.shape, step.boundary.shape[1]
        panel = lax.dynamic_slice_in_dim(blocks, start, fronts * (k + r) * k)
        panel = panel.reshape(fronts, k + r, k, b * b)
        diagonal = _gather(shift, step.pivots) * np.eye(k * b, dtype=shift.dtype)[None]
        top = lax.linalg.cholesky(_dense(panel[:, :k], b) + diagonal, symmetrize_input=False)
        below = _dense(panel[:, k:], b)
        if r:
            below = lax.linalg.triangular_solve(top, below, lower=True, transpose_a=True)
            update = _blocks(dot(below, below.mT), b)[:, *np.tril_indices(r)]
            blocks = add_rows(blocks, step.updates, -update)
        return blocks, (top, below)

    for stage in plan.stages:
        blocks, panels = _each_step(eliminate, blocks, stage, _panel_starts(stage))
        factor.append(panels)
    return factor


def solve(plan: Plan, factor: Factor, right: Array) -> Array:
    """A⁻¹ right, with a row for each node."""

    def forward(x: Array, step: Stage, panel: tuple[Array, Array]) -> tuple[Array, Array]:
        y = _divide(panel[0], _gather(x, step.pivots), transposed=False)
        return add_rows(x, step.boundary, -jnp.sum(panel[1] * y.mT, 2)), y

    def backward(x: Array, step: Stage, known: tuple[Any, Array]) -> tuple[Array, None]:
        (top, below), y = known
        y = y - jnp.sum(below * _gather(x, step.boundary), 1)[..., None]
        return add_rows(x, step.pivots, _divide(top, y, transposed=True)), None

    x, halves = jnp.pad(right, ((0, 1), (0, 0))), []
    for stage, panels in zip(plan.stages, factor, strict=True):
        x, y = _each_step(forward, x, stage, panels)
        halves.append((panels, y))
    x = jnp.zeros_like(x)
    for stage, known in zip(plan.stages[::-1], halves[::-1], strict=True):
        x, _ = _each_step(backward, x, stage, known, reverse=True)
    return x[:-1]


def selected_inverse(plan: Plan, factor: Factor) -> Array:
    """The blocks of A⁻¹ on the pattern of L, stored as those of A are."""
    b = plan.block

    def recur(blocks: Array, step: Stage, known: tuple[Any, Array]) -> tuple[Array, None]:
        (top, below), start = known
        unit = jnp.broadcast_to(jnp.eye(top.shape[1], dtype=top.dtype), top.shape)
        inverse = _divide(top, unit, transposed=False)
        i, j = np.indices([step.boundary.shape[1]] * 2)
        lower = _dense(rows_of(blocks, step.updates[:, np.tril(i * (i + 1) // 2 + j)]), b)
        weights = dot(below, inverse)
        cross = -dot(jnp.tril(lower) + jnp.tril(lower, -1).mT, weights)
        own = dot(inverse.mT, inverse) - dot(weights.mT, cross)
        panel = _blocks(jnp.concatenate([own, cross], 1), b).reshape(-1, b * b)
        return lax.dynamic_update_slice_in_dim(blocks, panel, start, 0), None

    blocks = jnp.zeros((plan.blocks, b * b), factor[0][0].dtype)
    for stage, panels in zip(plan.stages[::-1], factor[::-1], strict=True):
        blocks, _ = _each_step(recur, blocks, stage, (panels, _panel_starts(stage)), reverse=True)
    return blocks


def _each_step(
    body: Callable[[Array, Stage, Any], tuple[Array, T]],
    carry: Array,
    stage: Stage,
    inputs: Any,
    reverse: bool = False,
) -> tuple[Array, T]:
    if len(stage.pivots) == 1:
        carry, outputs = body(carry, *jax.tree.map(lambda a: a[0], (stage, inputs)))
        return carry, jax.tree.map(lambda a: a[None], outputs)
    return lax.scan(lambda c, step: body(c, *step), carry, (stage, inputs), reverse=reverse)


def _panel_starts(stage: Stage) -> np.ndarray:
    (steps, fronts, k), r = stage.pivots.shape, stage.boundary.shape[2]
    return stage.offset + np.arange(steps, dtype=np.int32) * (fronts * (k + r) * k)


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
