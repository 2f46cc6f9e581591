"""Solving the pending fits of a batch, a block at a time, inside the compiled program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.batch.axes import batch_size, map_rows
from jaxlm.pytrees import PyTree


def blank(solve_block: Callable[[PyTree], PyTree], batch: PyTree, width: int) -> PyTree:
    """Zeros in the shape of the whole batch's results."""
    block = map_rows(lambda a: jnp.zeros((width, *a.shape[1:]), a.dtype), batch)
    shapes = jax.eval_shape(solve_block, block)
    return jax.tree.map(lambda a: jnp.zeros((batch_size(batch), *a.shape[1:]), a.dtype), shapes)


def sweep(
    solve_block: Callable[[PyTree], PyTree],
    batch: PyTree,
    results: PyTree,
    pending: Array,
    width: int,
) -> PyTree:
    """Overwrite the pending rows of `results`. The work is in proportion to their number."""
    size = len(pending)
    (queue,) = jnp.nonzero(pending, size=size + width, fill_value=size)

    def one_block(index: Array, results: PyTree) -> PyTree:
        rows = lax.dynamic_slice_in_dim(queue, index * width, width)
        # Spare lanes repeat a fit of the block, so that they never hold it up.
        filled = jnp.where(rows < size, rows, rows[0])
        solved = solve_block(map_rows(lambda a: jnp.take(a, filled, axis=0, mode="clip"), batch))
        return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), results, solved)

    blocks = (jnp.sum(pending, dtype=jnp.int32) + (width - 1)) // width
    return lax.fori_loop(jnp.int32(0), blocks, one_block, results)
