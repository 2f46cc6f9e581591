"""The optimality conditions, as a function that vanishes at a solution.

With unknowns z = (δ, μ) for the point retract(x, δ) and the multipliers λ + μ,

    F(z) = (∇cost − Aᵀ(λ + μ), −c),

over the free coordinates and the active constraints; the other entries of F are z itself.
Coordinates on a bound follow that bound. K = ∂F/∂z is symmetric.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp

from jaxlm.drivers.summary import dispersion, weighted_jacobian, with_values
from jaxlm.linear.covariance import ScaledInverse, as_inverse_of
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, dot
from jaxlm.problem.objective import Objective
from jaxlm.problem.task import Outcome, Task, Uncertainty, free_coordinates
from jaxlm.pytrees import PyTree
from jaxlm.tracing.derivatives import Function, push, push_explicitly


def unknowns(task: Task, outcome: Outcome) -> Array:
    """Which entries of z can move."""
    free = free_coordinates(task, outcome)
    if task.constraints is None or outcome.multipliers is None:
        return free
    return jnp.concatenate([free, task.constraints.active(outcome.multipliers)])


def anchor(task: Task, outcome: Outcome) -> Point:
    """The solution, as a function of the bounds and the fixed values that hold it."""
    x, box = outcome.x, task.box
    if box is None:
        return x
    held = jnp.where(outcome.active_bounds == 1, box.upper, box.lower)
    at = jnp.where(free_coordinates(task, outcome), x.coordinates, held)
    return replace(x, coordinates=at).with_elements_of(task.start, box.fixed)


def place(task: Task, outcome: Outcome, z: Array) -> tuple[Point, Array | None]:
    """The point and the multipliers that z stands for."""
    delta, shift = jnp.split(jnp.where(unknowns(task, outcome), z, 0), [task.start.size])
    multipliers = None if outcome.multipliers is None else outcome.multipliers + shift
    return anchor(task, outcome).retract(delta), multipliers


def derivative(task: Task, function: Function, at: PyTree, change: PyTree) -> PyTree:
    """The directional derivative of a function of the task, by a mode that the task allows."""
    forward = all(rows.forward or not rows.reverse for rows in task.functions)
    if not forward and any("while" in f.function.computation.primitives for f in task.functions):
        raise TypeError(
            "This solve cannot be differentiated, as its residual holds a loop with a custom_vjp "
            "rule. For Diffrax, pass adjoint=diffrax.ForwardMode()."
        )
    return push(function, at, change, forward)


def transposable(task: Task, function: Function, at: PyTree, change: PyTree) -> PyTree:
    """Like `derivative`, for a `change` that reverse mode will run backward."""
    if all(rows.reverse for rows in task.functions):
        return derivative(task, function, at, change)
    return push_explicitly(function, at, change)


def times_hessian(task: Task, outcome: Outcome, z: Array) -> Array:
    """K z."""
    return cast(Array, derivative(task, partial(conditions, task, outcome), jnp.zeros_like(z), z))


def influence(objective: Objective, residual: Array) -> Array:
    """The derivative of the cost with respect to the residual."""
    terms = objective.terms(residual, None)
    return residual if terms is None else terms.influence


def conditions(task: Task, outcome: Outcome, z: Array) -> Array:
    movable = unknowns(task, outcome)
    x = anchor(task, outcome)
    delta = jnp.where(movable, z, 0)[: x.size]
    moved, multipliers = place(task, outcome, z)
    # Gauss-Newton holds the Jacobians where they are, and so leaves their curvature out.
    at = delta if task.options.derivative == "implicit" else jnp.zeros_like(delta)

    def transposed(rows: Objective, vector: Array) -> Array:
        def function(delta: Array) -> Array:
            return rows.residual(x.retract(delta))

        if rows.reverse:
            return cast(Array, jax.vjp(function, at)[1](vector)[0])
        return dot(vector, jax.jacfwd(function)(at))

    result = transposed(task.objective, influence(task.objective, task.objective.residual(moved)))
    if task.constraints is not None and multipliers is not None:
        rows = task.functions[1]
        result = jnp.concatenate([result - transposed(rows, multipliers), -rows.residual(moved)])
    return jnp.where(movable, result, z)


def observe(task: Task, outcome: Outcome, x: Point, multipliers: Array | None) -> Outcome:
    """`outcome` again, with each field that has a derivative recomputed from `x` and `task`."""
    objective = task.objective
    residual = objective.residual(x)
    terms = objective.terms(residual, None)
    cost = jnp.sum(residual**2 if terms is None else terms.square) / 2
    outcome = with_values(task, replace(outcome, x=x, cost=cost, multipliers=multipliers))
    if outcome.uncertainty is None:
        return outcome
    return replace(outcome, uncertainty=_uncertainty(task, outcome, outcome.uncertainty))


def _uncertainty(task: Task, outcome: Outcome, known: Uncertainty) -> Uncertainty:
    x, objective = outcome.x, task.objective
    matrix, scale = known.information.inverse
    free = free_coordinates(task, outcome)[None]
    scaled = jnp.where(free, weighted_jacobian(objective, *objective.linearize(x)) / scale[None], 0)
    active = None
    if task.constraints is not None and outcome.multipliers is not None:
        binds = task.constraints.active(outcome.multipliers)[:, None]
        active = jnp.where(binds & free, task.constraints.rows.linearize(x)[1] / scale[None], 0)
    inverse = ScaledInverse(as_inverse_of(matrix, dot(scaled.T, scaled), active), scale)
    information = known.information._replace(inverse=inverse)
    return Uncertainty(information, dispersion(objective, x), known.dof)
