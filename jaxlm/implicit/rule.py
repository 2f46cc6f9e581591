"""The derivative of a solve, by the implicit function theorem.

At a solution F(z, θ) = 0, so dz = −K⁻¹ ∂F/∂θ dθ, whatever path led there. Everything else that a
solve reports is an ordinary function of z and θ. The rule is written in differentiable
operations on the solve's own outcome, which makes derivatives of any order right.

A failed solve has no such derivative and gets zero. Masking its output would not be enough, as
0·NaN would still reach the inputs that a batch shares. So the rule runs on a successful fit's
values in its place.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxlm.batch.axes import PerFit, each, is_per_fit, mark, unmark
from jaxlm.core.status import is_success
from jaxlm.core.task import Outcome, Task
from jaxlm.implicit import sensitivity
from jaxlm.implicit.conditions import conditions, place, times_hessian, transposable, unknowns
from jaxlm.implicit.observe import observe
from jaxlm.pytrees import PyTree, hold_unless, is_inexact

Solver = Callable[[Task], Outcome]


def differentiable(solver: Solver) -> Solver:
    """Give derivatives to a function that solves one task, or a batch marked with `PerFit`."""

    @jax.custom_jvp
    def solve(task: Task) -> Outcome:
        return solver(task)

    @partial(solve.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Outcome, Outcome]:
        (task,), (change,) = primals, tangents
        outcome = solve(replace(task, sensitivity=True))
        moves = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(change)]
        tangent = iter(_tangents(task, moves, outcome))
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, jax.dtypes.float0), outcome)
        pairs = jax.tree.map(
            lambda a, zero: next(tangent) if is_inexact(a) else zero, outcome, zeros
        )
        if task.sensitivity:
            return outcome, pairs
        return replace(outcome, sensitivity=None), replace(pairs, sensitivity=None)

    return solve


def _tangents(task: Task, moves: list[Array | None], outcome: Outcome) -> list[Array]:
    """The tangent of each inexact leaf of `outcome`, given those of the leaves of `task`."""
    success = is_success(outcome.status)
    some = jnp.any(success)

    def gated(leaf: Any, move: Array | None) -> Any:
        if move is None:
            return None
        if is_per_fit(leaf):
            return PerFit(jnp.where(_for_rows(success, move), move, 0))
        return jnp.where(some, move, 0)

    moves = list(map(gated, jax.tree.leaves(task, is_leaf=is_per_fit), moves))
    if success.ndim:
        task, outcome = _replace_failures((task, mark(outcome)), success)
    # Where all failed, higher derivatives must pass nothing either.
    task, outcome = hold_unless(some, (task, outcome))

    def masked(task: Task, moves: list[Array | None], outcome: Outcome, ok: Array) -> list[Array]:
        return [jnp.where(ok, t, 0) for t in _tangents_of_one(task, moves, outcome)]

    return each(masked, task, moves, outcome, PerFit(success) if success.ndim else success)


def _for_rows(flags: Array, rows: Array) -> Array:
    return lax.expand_dims(flags, range(1, rows.ndim))


def _replace_failures(tree: PyTree, success: Array) -> PyTree:
    donor = jnp.argmax(success)

    def swap(leaf: Any) -> Any:
        if not is_per_fit(leaf):
            return leaf
        rows = unmark(leaf)
        return PerFit(jnp.where(_for_rows(success, rows), rows, rows[donor][None]))

    return jax.tree.map(swap, tree, is_leaf=is_per_fit)


def _tangents_of_one(task: Task, moves: list[Array | None], outcome: Outcome) -> list[Array]:
    leaves, tree = jax.tree.flatten(task)
    changes = {i: move for i, move in enumerate(moves) if move is not None}
    inputs = {i: leaves[i] for i in changes}

    def task_at(inputs: dict[int, Array]) -> Task:
        moved: Task = tree.unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)])
        return moved.prepare().tamed()

    task = task_at(inputs)
    zero = jnp.zeros(unknowns(task, outcome).shape, outcome.cost.dtype)
    imbalance = transposable(task, lambda i: conditions(task_at(i), outcome, zero), inputs, changes)

    def solve(times: Callable[[Array], Array], right: Array) -> Array:
        if outcome.sensitivity is None:
            return sensitivity.matrix_free(task, outcome, times, right)
        return outcome.sensitivity.times(right)

    times = partial(times_hessian, task, outcome)
    step = lax.custom_linear_solve(times, -imbalance, solve, symmetric=True)

    def reported(unknowns_and_inputs: tuple[Array, dict[int, Array]]) -> list[Array]:
        z, task = unknowns_and_inputs[0], task_at(unknowns_and_inputs[1])
        seen = observe(task, outcome, *place(task, outcome, z))
        return [leaf for leaf in jax.tree.leaves(seen) if is_inexact(leaf)]

    return list(transposable(task, reported, (zero, inputs), (step, changes)))
