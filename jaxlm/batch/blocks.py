"""Running the solves of one block of fits in lockstep."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.batch import lanes
from jaxlm.batch.axes import PerFit, batch_size, each, is_per_fit, map_rows, unmark
from jaxlm.batch.fuse import fused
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


def in_lanes(stages: Stages, block: PyTree, stragglers: Array | int) -> PyTree:
    """For a CPU. It stops once at most `stragglers` fits still run, and leaves those unfinished."""
    width = batch_size(block)
    assert width is not None

    def filled(tree: PyTree) -> PyTree:
        def fill(leaf: Any) -> PerFit:
            return leaf if is_per_fit(leaf) else PerFit(lanes.spread(leaf, jnp.shape(leaf), width))

        return jax.tree.map(fill, tree, is_leaf=is_per_fit)

    def begin(block: PyTree) -> tuple[PyTree, Any]:
        problem, state = lanes.apply(stages.begin, map_rows(lambda a: jnp.moveaxis(a, 0, -1), block))
        return problem, filled(state)

    def advance(problem: PyTree, state: Any) -> Any:
        return filled(lanes.apply(stages.advance, problem, state))

    def finish(problem: PyTree, state: Any) -> PyTree:
        outcome = filled(lanes.apply(stages.finish, problem, state))
        return unmark(outcome, lambda a: jnp.moveaxis(a, -1, 0))

    problem, state = fused(begin, block)
    state = lax.while_loop(
        lambda s: jnp.sum(unmark(s).running, dtype=jnp.int32) > stragglers,
        partial(fused, advance, problem),
        state,
    )
    return fused(finish, problem, state)
