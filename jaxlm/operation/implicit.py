"""The derivative of a solve, by the implicit function theorem.

At a solution F(z, θ) = 0, so dz = −K⁻¹ ∂F/∂θ dθ, whatever path led there. Everything else that a
solve reports is an ordinary function of z and θ. The rule is written in differentiable
operations on the solve's own outcome, which makes derivatives of any order right.

A failed solve has no such derivative and gets zero, unless `differentiate_unconverged` asks for the
rule at its last point. Masking its output would not be enough, as 0·NaN would still reach the
inputs that a batch shares. So the rule runs on a successful fit's values in its place.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxlm import varying
from jaxlm.control import Product, linear_solve
from jaxlm.core.options import Options
from jaxlm.numerics import Array
from jaxlm.problems import conditions
from jaxlm.problems.batched import Batch, for_each_fit, listed
from jaxlm.problems.conditions import has_derivative, solve_by_products
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T, is_inexact, stop_gradient_unless
from jaxlm.tracing.derivatives import Function
from jaxlm.tracing.settings import solver_settings

# The tangent of each leaf of a task, or None where that is known to be zero.
Moves = list[Array | None]
_Leaves = dict[int, Array]


class _WithOptions(Protocol):
    @property
    def options(self) -> Options: ...


AnyTask = TypeVar("AnyTask", bound=_WithOptions)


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
    solver: Callable[[Batch[AnyTask]], Outcome], kind: type[Optimality[AnyTask]]
) -> Callable[[Batch[AnyTask]], Outcome]:
    """Give derivatives to a function that solves one task or many."""

    @jax.custom_jvp
    def solve(batch: Batch[AnyTask]) -> Outcome:
        return solver(batch)

    @partial(solve.defjvp, symbolic_zeros=True)
    def _(
        primals: tuple[Batch[AnyTask]], tangents: tuple[Batch[AnyTask]]
    ) -> tuple[Outcome, Outcome]:
        # JAX runs this rule after the solve's own scope has closed.
        with solver_settings():
            return with_tangent(solve, kind, primals[0], moves_in(tangents))

    return solve


def moves_in(tangents: PyTree) -> Moves:
    return [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents)]


def no_change(value: Array) -> Array:
    return cast(Array, SymbolicZero(jax.typeof(value).to_tangent_aval()))


def pushed(function: Callable[[PyTree], T], at: PyTree, moves: Moves) -> T:
    """The tangent of the function's result."""
    inputs, changes, with_inputs = _moving(at, moves)
    return cast(T, jax.jvp(lambda inputs: function(with_inputs(inputs)), (inputs,), (changes,))[1])


def _moving(tree: T, moves: Moves) -> tuple[_Leaves, _Leaves, Callable[[_Leaves], T]]:
    """The leaves that move, their moves, and the tree as a function of those leaves."""
    leaves, structure = jax.tree.flatten(tree)
    changes = {i: move for i, move in enumerate(moves) if move is not None and is_inexact(move)}

    def with_inputs(inputs: _Leaves) -> T:
        return cast(T, structure.unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return {i: leaves[i] for i in changes}, changes, with_inputs


def with_tangent(
    solve: Callable[[Batch[AnyTask]], Outcome],
    kind: type[Optimality[AnyTask]],
    batch: Batch[AnyTask],
    moves: Moves,
) -> tuple[Outcome, Outcome]:
    """`solve` has this rule itself, which makes derivatives of any order right."""
    asked = batch.rearranged(kind.to_differentiate)
    outcome = solve(asked)
    change = tangent_of(kind, batch, moves, outcome)
    if asked.stacked is batch.stacked:
        return outcome, change
    return replace(outcome, sensitivity=None), replace(change, sensitivity=None)


def tangent_of(
    kind: type[Optimality[AnyTask]], batch: Batch[AnyTask], moves: Moves, outcome: Outcome
) -> Outcome:
    success = has_derivative(batch.stacked.options, outcome.status)
    some = jnp.any(success)

    def gated(move: Array | None, is_per_fit: bool) -> Batch[Array] | Array | None:
        if move is None or move.dtype == jax.dtypes.float0:
            return None
        if is_per_fit:
            return Batch.per_fit(jnp.where(_for_rows(success, move), move, 0))
        return jnp.where(some, move, 0)

    gated_moves = listed(map(gated, moves, batch.flags))
    usable = batch, batch.of_same_fits(outcome)
    if not batch.is_lone:
        donor = jnp.argmax(success)

        def without_failures(rows: Array) -> Array:
            return jnp.where(_for_rows(success, rows), rows, rows[donor][None])

        usable = usable[0].map(without_failures), usable[1].map(without_failures)
    # Where all failed, higher derivatives must pass nothing either.
    usable = stop_gradient_unless(some, usable)

    def masked(task: AnyTask, outcome: Outcome, moves: Moves, ok: Array) -> list[Array]:
        return [jnp.where(ok, t, 0) for t in _tangents_of_one(kind, task, moves, outcome)]

    found = iter(for_each_fit(masked, *usable, gated_moves, batch.of_same_fits(success)))
    return cast(
        Outcome, jax.tree.map(lambda a: next(found) if is_inexact(a) else no_change(a), outcome)
    )


def _for_rows(flags: Array, rows: Array) -> Array:
    return lax.expand_dims(flags, range(1, rows.ndim))


def _tangents_of_one(
    kind: type[Optimality[AnyTask]], task: AnyTask, moves: Moves, outcome: Outcome
) -> list[Array]:
    """That of each inexact leaf of the outcome."""
    (inputs, changes, task_at), optimality = _moving(task, moves), kind(task, outcome)
    zero = varying.like(outcome.cost, jnp.zeros(optimality.size, outcome.cost.dtype))

    def reported(z_and_inputs: tuple[Array, dict[int, Array]]) -> list[Array]:
        seen = optimality.observe(task_at(z_and_inputs[1]), z_and_inputs[0])
        return [leaf for leaf in jax.tree.leaves(seen) if is_inexact(leaf)]

    imbalance = optimality.push(lambda i: optimality.conditions(task_at(i), zero), inputs, changes)
    step = linear_solve(optimality.hessian(), -imbalance, optimality.solve)
    return list(optimality.push(reported, (zero, inputs), (step, changes)))
