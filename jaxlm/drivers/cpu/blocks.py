"""Running the solves of one block of fits in lockstep."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.drivers.first_pass import Stages
from jaxlm.numerics import Array, count
from jaxlm.problem.per_fit import unmark
from jaxlm.pytrees import PyTree
from jaxlm.tracing.fusion import fused
from jaxlm.tracing.lanes import Batched, Lanes, is_batched
from jaxlm.tracing.versions import batch_axis_of_sums


def in_lanes(stages: Stages, lanes: Lanes, block: PyTree, stragglers: Array) -> PyTree:
    """It stops once at most `stragglers` fits still run, and leaves those unfinished."""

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
        return Batched(jnp.moveaxis(rows, 0, batch_axis_of_sums()), batch_axis_of_sums())

    def solve(block: PyTree, stragglers: Array) -> PyTree:
        problem, state = lanes.apply(stages.begin, unmark(block, laid_out))
        state = lax.while_loop(
            lambda state: count(by_fit(state).running) > stragglers,
            lambda state: filled(lanes.apply(stages.advance, problem, state)),
            filled(state),
        )
        return by_fit(lanes.apply(stages.finish, problem, state))

    return fused(solve, block, stragglers)
