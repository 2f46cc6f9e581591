"""The triangular solves of a sparse Cholesky factorization in a trace, each as one loop.

With index 1 for a front's pivots and 2 for its boundary, Ly = x is solved from the leaves up by

    y₁ ← y₁ + L₁₁⁻¹ x₁,    x₂ ← x₂ − L₂₁ y₁,

where y starts at zero. So each stored block M asks for one product, z[target] += M z[source], on
z = (x, y). Fronts of one height in the tree are independent, and their products are cut into steps
of one size, whatever the fronts' shapes. The solve with Lᵀ is the transpose of that loop.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.linear.sparse.blocks import add_rows, product, take_rows
from jaxlm.linear.sparse.fronts import Fronts, positions_in_runs, run_starts
from jaxlm.numerics import Array
from jaxlm.pytrees import pytree

# The overhead of a step, as the number of entries that could be multiplied in that time.
_STEP_OVERHEAD = 1000
# The numbers of products in a step that are tried. With more, a step would leave the cache.
_WIDTHS = 2 ** np.arange(12)


@pytree
class Sweep:
    """The axes of each array are the steps and their products. A spare row of z takes padding."""

    blocks: Array  # where M is stored
    sources: Array
    targets: Array

    @classmethod
    def of(cls, fronts: Fronts, panels: np.ndarray, widths: np.ndarray, block: int) -> "Sweep":
        """`panels` and `widths` are the first stored block of each front, and its padded k."""
        node, k = np.argsort(fronts.rank).astype(np.int32), fronts.pivots
        # The rows of all panels, first those of the pivots and then those of the boundaries.
        counts = np.concatenate([k, fronts.boundaries])
        is_below, front = np.divmod(np.arange(len(counts)).repeat(counts), len(k))
        row, levels = positions_in_runs(counts), 2 * fronts.heights()[front] + is_below
        lengths = np.where(is_below, k[front], row + 1)
        first_block = panels[front] + (row + is_below * widths[front]) * widths[front]
        first_source = run_starts(k)[front] + is_below * len(node)
        targets = np.concatenate([node + len(node), node[fronts.rows]])

        sizes = np.bincount(levels, lengths).astype(int)
        steps = -(-sizes // _WIDTHS[:, None])
        best = np.argmin(steps.sum(1) * (_STEP_OVERHEAD + _WIDTHS * (block + 1) ** 2))
        order, width = np.argsort(levels, kind="stable"), _WIDTHS[best]
        # Each level fills its steps from the front.
        used = np.clip(sizes.repeat(steps[best]) - positions_in_runs(steps[best]) * width, 0, width)
        is_used, lengths = np.arange(width) < used[:, None], lengths[order]

        def in_steps(values: np.ndarray, padding: int) -> np.ndarray:
            table = np.full(is_used.shape, padding, np.int32)
            table[is_used] = values
            return table

        columns, spare = positions_in_runs(lengths), 2 * len(node)
        sources = np.append(node, node + len(node))[first_source[order].repeat(lengths) + columns]
        return cls(
            blocks=in_steps(first_block[order].repeat(lengths) + columns, 0),
            sources=in_steps(sources, spare),
            targets=in_steps(targets[order].repeat(lengths), spare),
        )

    def forward(self, factor: Array, right: Array) -> Array:
        """L⁻¹ right, where `right` has a row for each node."""
        z = jnp.pad(right, ((0, len(right) + 1), (0, 0)))
        return self._run(factor, z, transposed=False)[len(right) : -1]

    def backward(self, factor: Array, right: Array) -> Array:
        """L⁻ᵀ right."""
        z = jnp.pad(right, ((len(right), 1), (0, 0)))
        return self._run(factor, z, transposed=True)[: len(right)]

    def _run(self, factor: Array, z: Array, transposed: bool) -> Array:
        b = math.isqrt(factor.shape[1])

        def step(z: Array, products: Sweep) -> tuple[Array, None]:
            matrices = take_rows(factor, products.blocks).reshape(-1, b, b)
            sources, targets = products.sources, products.targets
            if transposed:
                matrices, sources, targets = matrices.mT, targets, sources
            vectors = take_rows(z, sources).reshape(len(sources), b, z.shape[1] // b)
            return add_rows(z, targets, product(matrices, vectors)), None

        return lax.scan(step, z, self, reverse=transposed)[0]
