"""Running the solves of one block of fits in lockstep."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.batch import gram
from jaxlm.batch.axes import each, unmark
from jaxlm.batch.fuse import fused
from jaxlm.batch.lanes import Batched, Lanes, is_batched
from jaxlm.numerics import count
from jaxlm.pytrees import PyTree


class Stages(NamedTuple):
    """A solve of one fit: `begin` gives a problem and a state, which has a `running` flag."""

    begin: Callable[[PyTree], tuple[PyTree, Any]]
    advance: Callable[[PyTree, Any], Any]
    finish: Callable[[PyTree, Any], PyTree]


def wide(stages: Stages, block: PyTree) -> PyTree:
    """For accelerators: plain `vmap`."""

    def solve(task: PyTree) -> PyTree:
        problem, state = stages.begin(task)
        state = lax.while_loop(lambda s: s.running, partial(stages.advance, problem), state)
        return stages.finish(problem, state)

    return each(solve, block)


def in_lanes(stages: Stages, lanes: Lanes, block: PyTree, stragglers: Array) -> PyTree:
    """For a CPU. It stops once at most `stragglers` fits still run, and leaves those unfinished."""

    def filled(tree: PyTree) -> PyTree:
        def fill(leaf: Any) -> Batched:
            return Batched(
                lanes.spread(leaf, leaf.shape if is_batched(leaf) else np.shape(leaf)), -1
            )

        return jax.tree.map(fill, tree, is_leaf=is_batched)

    def by_fit(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.along(0), filled(tree), is_leaf=is_batched)

    def laid_out(rows: Array) -> Batched:
        """Data lie in the order in which the sums over the points will read them."""
        return Batched(jnp.moveaxis(rows, 0, gram.batch_axis()), gram.batch_axis())

    def solve(block: PyTree, stragglers: Array) -> PyTree:
        problem, state = lanes.apply(stages.begin, unmark(block, laid_out))
        state = lax.while_loop(
            lambda state: count(by_fit(state).running) > stragglers,
            lambda state: filled(lanes.apply(stages.advance, problem, state)),
            filled(state),
        )
        return by_fit(lanes.apply(stages.finish, problem, state))

    return fused(solve, block, stragglers)
