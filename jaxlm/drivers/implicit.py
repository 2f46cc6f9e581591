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
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxlm.control import Product, linear_solve
from jaxlm.core.status import is_success
from jaxlm.drivers import conditions
from jaxlm.drivers.hessian import solve_by_products
from jaxlm.numerics import Array
from jaxlm.problem.per_fit import PerFit, each, is_per_fit, mark, unmark
from jaxlm.problem.task import Outcome, Task
from jaxlm.pytrees import PyTree, hold_unless, is_inexact
from jaxlm.tracing.derivatives import Function
from jaxlm.tracing.products import full_precision

AnyTask = TypeVar("AnyTask")


class Optimality(Protocol[AnyTask]):
    """The conditions F(z, θ) = 0 around the solution of one task, dense or sparse.

    Its methods take that task again, with any of its arrays moved.
    """

    def __init__(self, task: AnyTask, outcome: Outcome) -> None: ...

    @staticmethod
    def to_differentiate(task: AnyTask) -> AnyTask:
        """The task whose outcome has all that `solve` needs; this very one if it does already."""

    @property
    def size(self) -> int:
        """That of z."""

    def conditions(self, task: AnyTask, z: Array) -> Array:
        """F."""

    def observe(self, task: AnyTask, z: Array) -> Outcome:
        """The outcome at z."""

    def hessian(self) -> Product:
        """K."""

    def solve(self, hessian: Product, right: Array) -> Array:
        """K⁺ right."""

    def push(self, function: Function, at: PyTree, change: PyTree) -> PyTree:
        """A directional derivative, in a form that reverse mode can transpose."""


class DenseOptimality:
    def __init__(self, task: Task, outcome: Outcome) -> None:
        self._task, self._outcome = _prepared(task), outcome
        self.size = len(conditions.unknowns(self._task, outcome))

    @staticmethod
    def to_differentiate(task: Task) -> Task:
        return task if task.sensitivity else replace(task, sensitivity=True)

    def conditions(self, task: Task, z: Array) -> Array:
        return conditions.conditions(_prepared(task), self._outcome, z)

    def observe(self, task: Task, z: Array) -> Outcome:
        task, outcome = _prepared(task), self._outcome
        return conditions.observe(task, outcome, *conditions.place(task, outcome, z))

    def hessian(self) -> Product:
        return partial(conditions.times_hessian, self._task, self._outcome)

    def solve(self, hessian: Product, right: Array) -> Array:
        if self._outcome.sensitivity is None:
            return solve_by_products(self._task, self._outcome, hessian, right)
        return self._outcome.sensitivity.times(right)

    def push(self, function: Function, at: PyTree, change: PyTree) -> PyTree:
        return conditions.transposable(self._task, function, at, change)


def _prepared(task: Task) -> Task:
    return task.prepare().with_finite_slopes()


def differentiable(
    solver: Callable[[AnyTask], Outcome], kind: type[Optimality[AnyTask]]
) -> Callable[[AnyTask], Outcome]:
    """Give derivatives to a function that solves one task, or a batch marked with `PerFit`."""

    @jax.custom_jvp
    def solve(task: AnyTask) -> Outcome:
        return solver(task)

    @partial(solve.defjvp, symbolic_zeros=True)
    def _(primals: tuple[AnyTask], tangents: tuple[AnyTask]) -> tuple[Outcome, Outcome]:
        (task,), (change,) = primals, tangents
        asked = kind.to_differentiate(task)
        moves = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(change)]
        # JAX runs this rule after the solve's own scope has closed.
        with full_precision():
            outcome = solve(asked)
            tangent = iter(_tangents(kind, task, moves, outcome))
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, jax.dtypes.float0), outcome)
        pairs = jax.tree.map(
            lambda a, zero: next(tangent) if is_inexact(a) else zero, outcome, zeros
        )
        if asked is task:
            return outcome, pairs
        return replace(outcome, sensitivity=None), replace(pairs, sensitivity=None)

    return solve


def _tangents(
    kind: type[Optimality[AnyTask]], task: AnyTask, moves: list[Array | None], outcome: Outcome
) -> list[Array]:
    """The tangent of each inexact leaf of `outcome`, given those of the leaves of `task`."""
    success = is_success(outcome.status)
    some = jnp.any(success)

    def gated(leaf: Any, move: Array | None) -> Any:
        if move is None or move.dtype == jax.dtypes.float0:
            return None
        if is_per_fit(leaf):
            return PerFit(jnp.where(_for_rows(success, move), move, 0))
        return jnp.where(some, move, 0)

    moves = list(map(gated, jax.tree.leaves(task, is_leaf=is_per_fit), moves))
    if success.ndim:
        task, outcome = _replace_failures((task, mark(outcome)), success)
    # Where all failed, higher derivatives must pass nothing either.
    task, outcome = hold_unless(some, (task, outcome))

    def masked(
        task: AnyTask, moves: list[Array | None], outcome: Outcome, ok: Array
    ) -> list[Array]:
        return [jnp.where(ok, t, 0) for t in _tangents_of_one(kind, task, moves, outcome)]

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


def _tangents_of_one(
    kind: type[Optimality[AnyTask]], task: AnyTask, moves: list[Array | None], outcome: Outcome
) -> list[Array]:
    leaves, tree = jax.tree.flatten(task)
    changes = {i: move for i, move in enumerate(moves) if move is not None}
    inputs, optimality = {i: leaves[i] for i in changes}, kind(task, outcome)
    zero = jnp.zeros(optimality.size, outcome.cost.dtype)

    def task_at(inputs: dict[int, Array]) -> AnyTask:
        moved: AnyTask = tree.unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)])
        return moved

    def reported(z_and_inputs: tuple[Array, dict[int, Array]]) -> list[Array]:
        seen = optimality.observe(task_at(z_and_inputs[1]), z_and_inputs[0])
        return [leaf for leaf in jax.tree.leaves(seen) if is_inexact(leaf)]

    imbalance = optimality.push(lambda i: optimality.conditions(task_at(i), zero), inputs, changes)
    step = linear_solve(optimality.hessian(), -imbalance, optimality.solve)
    return list(optimality.push(reported, (zero, inputs), (step, changes)))
