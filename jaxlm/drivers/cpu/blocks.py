"""Running the solves of one block of fits in lockstep."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.drivers.first_pass import Stages
from jaxlm.numerics import Array, count
from jaxlm.problem.per_fit import PerFit, is_per_fit, per_fit_rows, unmark
from jaxlm.pytrees import PyTree
from jaxlm.tracing.fusion import fused
from jaxlm.tracing.lanes import Batched, Lanes, is_batched
from jaxlm.tracing.versions import batch_axis_of_sums

# Wider blocks leave the first-level cache, and wait longer for their slowest fit.
_LANES = 64
# Long data sets are vectors already; many of them at once would only take memory.
_LARGEST_BLOCK_ROWS = 1 << 18


def width_for(rows: int) -> int:
    """That of a block of fits with so many rows each."""
    return max(1, min(_LANES, _LARGEST_BLOCK_ROWS // rows))


def in_lanes(stages: Stages, lanes: Lanes, block: PyTree, stragglers: Array) -> PyTree:
    """It stops once at most `stragglers` fits still run, and leaves those unfinished."""
    filled, by_fit = partial(_filled, lanes), partial(_by_fit, lanes)

    def solve(block: PyTree, stragglers: Array) -> PyTree:
        problem, state = lanes.apply(stages.begin, unmark(block, _laid_out))
        state = lax.while_loop(
            lambda state: count(by_fit(state).running) > stragglers,
            lambda state: filled(lanes.apply(stages.advance, problem, state)),
            filled(state),
        )
        return by_fit(lanes.apply(stages.finish, problem, state))

    return fused(solve, block, stragglers)


def each_in_lanes(function: Callable[..., PyTree], width: int, *arguments: PyTree) -> PyTree:
    """Like `each`, a block at a time. The fits fill their blocks."""
    lanes, (leaves, tree) = Lanes(width), jax.tree.flatten(arguments, is_leaf=is_per_fit)

    def apply(block: PyTree) -> PyTree:
        return _by_fit(lanes, lanes.apply(function, *unmark(block, _laid_out)))

    def one_block(rows: list[Array]) -> PyTree:
        own = map(PerFit, rows)
        return fused(apply, tree.unflatten([next(own) if is_per_fit(a) else a for a in leaves]))

    stacks = [rows.reshape(-1, width, *rows.shape[1:]) for rows in per_fit_rows(arguments)]
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), lax.map(one_block, stacks))


def _filled(lanes: Lanes, tree: PyTree) -> PyTree:
    def fill(leaf: Any) -> Batched:
        return Batched(lanes.spread(leaf, leaf.shape if is_batched(leaf) else np.shape(leaf)), -1)

    return jax.tree.map(fill, tree, is_leaf=is_batched)


def _by_fit(lanes: Lanes, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.along(0), _filled(lanes, tree), is_leaf=is_batched)


def _laid_out(rows: Array) -> Batched:
    """Data lie in the order in which the sums over the points will read them."""
    return Batched(jnp.moveaxis(rows, 0, batch_axis_of_sums()), batch_axis_of_sums())
