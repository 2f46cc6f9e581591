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
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxlm import varying
from jaxlm.control import Product, linear_solve
from jaxlm.core.options import Options
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch, Part, for_each_fit, listed
from jaxlm.problems.conditions import has_derivative
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import T, is_inexact, map_leaves, stop_gradient_unless
from jaxlm.tracing.settings import solver_settings

# The tangent of each leaf of a task, or None where that is known to be zero.
Tangents = list[Array | None]
_Leaves = dict[int, Array]


class _WithOptions(Protocol):
    @property
    def options(self) -> Options: ...


AnyTask = TypeVar("AnyTask", bound=_WithOptions)


class Optimality(Protocol[AnyTask]):
    """The conditions F(z, θ) = 0 around the solution of one task, dense or sparse.

    The methods take that task again, with other values in the arrays that are differentiated.
    """

    size: int  # the length of z

    def __init__(self, task: AnyTask, outcome: Outcome) -> None: ...

    @staticmethod
    def to_differentiate(task: AnyTask) -> AnyTask:
        """A task whose outcome has all that `solve` needs. If `task` is one, the same object."""
        return task

    def conditions(self, task: AnyTask, z: Array) -> Array:
        """F(z, θ), for the θ in `task`."""

    def observe(self, task: AnyTask, z: Array) -> Outcome:
        """The outcome at z."""

    def hessian(self) -> Product:
        """The product with K = ∂F/∂z at the solution."""

    def solve(self, hessian: Product, right: Array) -> Array:
        """K⁺ right."""

    def push(self, function: Callable[[Part], T], at: Part, change: Part) -> T:
        """A directional derivative, in a form that reverse mode can transpose."""


def differentiable(
    solver: Callable[[Batch[AnyTask]], Outcome], kind: type[Optimality[AnyTask]]
) -> Callable[[Batch[AnyTask]], Outcome]:
    """Give derivatives to a function that solves one task or many."""

    @jax.custom_jvp
    def solve(batch: Batch[AnyTask]) -> Outcome:
        return solver(batch)

    @partial(solve.defjvp, symbolic_zeros=True)
    def solve_jvp(
        primals: tuple[Batch[AnyTask]], tangents: tuple[Batch[AnyTask]]
    ) -> tuple[Outcome, Outcome]:
        # JAX runs this rule after the solve's own scope has closed.
        with solver_settings():
            return with_tangent(solve, kind, primals[0], leaf_tangents(tangents))

    return solve


def leaf_tangents(tangents: object) -> Tangents:
    return [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents)]


def zero_tangent(value: Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def push_forward(function: Callable[[Part], T], at: Part, tangents: Tangents) -> T:
    """The tangent of the function's result."""
    inputs, changes, with_inputs = _varied_leaves(at, tangents)
    tangent: T = jax.jvp(lambda inputs: function(with_inputs(inputs)), (inputs,), (changes,))[1]
    return tangent


def _varied_leaves(tree: T, tangents: Tangents) -> tuple[_Leaves, _Leaves, Callable[[_Leaves], T]]:
    """The leaves that have tangents, those tangents, and the tree as a function of those leaves."""
    leaves, structure = jax.tree.flatten(tree)
    changes = {i: t for i, t in enumerate(tangents) if t is not None and is_inexact(t)}

    def with_inputs(inputs: _Leaves) -> T:
        changed: T = structure.unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)])
        return changed

    return {i: leaves[i] for i in changes}, changes, with_inputs


def with_tangent(
    solve: Callable[[Batch[AnyTask]], Outcome],
    kind: type[Optimality[AnyTask]],
    batch: Batch[AnyTask],
    tangents: Tangents,
) -> tuple[Outcome, Outcome]:
    """The outcome and its tangent. `solve` must have this rule too, for higher derivatives."""
    asked = batch.rearranged(kind.to_differentiate)
    outcome = solve(asked)
    change = tangent_of(kind, batch, tangents, outcome)
    if asked.stacked is batch.stacked:
        return outcome, change
    return replace(outcome, sensitivity=None), replace(change, sensitivity=None)


def tangent_of(
    kind: type[Optimality[AnyTask]], batch: Batch[AnyTask], tangents: Tangents, outcome: Outcome
) -> Outcome:
    success = has_derivative(batch.stacked.options, outcome.status)
    any_success = jnp.any(success)

    def gated(tangent: Array | None, is_per_fit: bool) -> Batch[Array] | Array | None:
        if tangent is None or tangent.dtype == jax.dtypes.float0:
            return None
        if is_per_fit:
            return Batch.per_fit(jnp.where(_for_rows(success, tangent), tangent, 0))
        return jnp.where(any_success, tangent, 0)

    gated_tangents = listed(map(gated, tangents, batch.flags))
    usable = batch, batch.of_same_fits(outcome)
    if not batch.is_lone:
        donor = jnp.argmax(success)

        def without_failures(rows: Array) -> Array:
            return jnp.where(_for_rows(success, rows), rows, rows[donor][None])

        usable = usable[0].map(without_failures), usable[1].map(without_failures)
    # Where all failed, higher derivatives must pass nothing either.
    usable = stop_gradient_unless(any_success, usable)

    def masked(task: AnyTask, outcome: Outcome, tangents: Tangents, ok: Array) -> list[Array]:
        return [jnp.where(ok, t, 0) for t in _tangents_of_one(kind, task, tangents, outcome)]

    found = iter(for_each_fit(masked, *usable, gated_tangents, batch.of_same_fits(success)))
    return map_leaves(lambda a: next(found) if is_inexact(a) else zero_tangent(a), outcome)


def _for_rows(flags: Array, rows: Array) -> Array:
    return lax.expand_dims(flags, range(1, rows.ndim))


def _tangents_of_one(
    kind: type[Optimality[AnyTask]], task: AnyTask, tangents: Tangents, outcome: Outcome
) -> list[Array]:
    """The tangent of each inexact leaf of the outcome."""
    (inputs, changes, task_at), optimality = _varied_leaves(task, tangents), kind(task, outcome)
    zero = varying.like(outcome.cost, jnp.zeros(optimality.size, outcome.cost.dtype))

    def reported(z_and_inputs: tuple[Array, _Leaves]) -> list[Array]:
        seen = optimality.observe(task_at(z_and_inputs[1]), z_and_inputs[0])
        return [leaf for leaf in jax.tree.leaves(seen) if is_inexact(leaf)]

    imbalance = optimality.push(lambda i: optimality.conditions(task_at(i), zero), inputs, changes)
    step = linear_solve(optimality.hessian(), -imbalance, optimality.solve)
    return optimality.push(reported, (zero, inputs), (step, changes))
