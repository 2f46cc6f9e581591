"""Running the one iteration on a graph, and the derivative of its result.

At a solution the gradient F(x, θ) vanishes, so dx = −K⁻¹ ∂F/∂θ dθ, with K the full Hessian. That
system is solved by conjugate gradients on products with K. With G = JᵀJ and a factorization of
A = G + μD², the preconditioner is A⁻¹GA⁻¹. It is nearly K⁻¹, and it removes the directions of a
free gauge, so that the derivative has no part along them.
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

from jaxlm.core import iteration
from jaxlm.core.iteration import State
from jaxlm.core.status import is_success
from jaxlm.core.task import Outcome
from jaxlm.engine import careful, watch
from jaxlm.graph import policies
from jaxlm.graph.task import GraphTask
from jaxlm.linear.sparse.iterative import Iterative, Product, block_jacobi, conjugate_gradients
from jaxlm.linear.sparse.model import Sparse, diagonal_shift
from jaxlm.manifolds.point import Point
from jaxlm.numerics import epsilon
from jaxlm.pytrees import hold_unless, is_inexact
from jaxlm.staging.cache import compiled


def _observe(task: GraphTask, outcome: Outcome, x: Point) -> Outcome:
    residuals = task.residuals(x)
    return replace(outcome, x=x, cost=task.cost(residuals), residual=tuple(residuals))


def _parts(task: GraphTask) -> watch.Parts:
    return policies.method(task), None, task.evaluator()


def _summarize(task: GraphTask, state: State) -> Outcome:
    at, steps = state.current, jnp.maximum(state.iterations, 0)
    return _observe(task, Outcome(at.x, state.status, steps, at.cost, history=state.history), at.x)


def watched(task: GraphTask, watcher: watch.Watcher, values: Callable[[Point], Any]) -> Outcome:
    task = compiled(GraphTask.prepare)(task)
    outcome = compiled(_summarize)(task, watch.follow(watcher, task, _parts, values))
    watch.announce(watcher, outcome.status)
    return outcome


@jax.custom_jvp
def solve(task: GraphTask) -> Outcome:
    # As constants of the caller's program, the inputs would be folded slowly by the compiler.
    task = lax.optimization_barrier(task).prepare()
    method, box, evaluate = _parts(task)
    state = iteration.run(method, careful.begin(task, method, evaluate), box, evaluate)
    return _summarize(task, state)


@partial(solve.defjvp, symbolic_zeros=True)
def _(primals: tuple[GraphTask], tangents: tuple[GraphTask]) -> tuple[Outcome, Outcome]:
    result = solve(*primals)
    success = is_success(result.status)
    # A failed solve gets zero, and lets no NaN reach what it shares with others.
    task, outcome = hold_unless(success, (primals[0], result))
    leaves, tree = jax.tree.flatten(task)
    moves = enumerate(jax.tree.leaves(tangents))
    changes = {i: jnp.where(success, t, 0) for i, t in moves if _moves(leaves[i], t)}
    inputs, zero = {i: leaves[i] for i in changes}, jnp.zeros_like(outcome.x.coordinates)

    prepared = task.prepare()
    model = lax.stop_gradient(prepared).evaluator()(lax.stop_gradient(outcome.x), None).model
    assert isinstance(model, Sparse)
    movable = model.norms > 0

    def place(inputs: dict[int, Array], z: Array) -> tuple[GraphTask, Point]:
        moved: GraphTask = tree.unflatten([inputs.get(i, leaf) for i, leaf in enumerate(leaves)])
        x = _held_at_start(moved.start, outcome.x, movable)
        return moved.prepare(), x.retract(jnp.where(movable, z, 0))

    def gradient(inputs: dict[int, Array], z: Array) -> Array:
        return _gradient(partial(place, inputs), z, task.options.derivative)

    def reported(inputs: dict[int, Array], z: Array) -> Outcome:
        moved, x = place(inputs, z)
        return _observe(moved, outcome, x)

    def solve_system(times: Product, right: Array) -> Array:
        tolerance = epsilon(right) ** (2 / 3)
        return conjugate_gradients(times, right, _preconditioner(model), tolerance)

    imbalance = jax.jvp(lambda inputs: gradient(inputs, zero), (inputs,), (changes,))[1]
    times = jax.linearize(partial(gradient, inputs), zero)[1]
    step = lax.custom_linear_solve(times, -imbalance, solve_system, symmetric=True)
    tangent = jax.jvp(reported, (inputs, zero), (changes, step))[1]
    return result, jax.tree.map(lambda t: jnp.where(success, t, 0) if _is_real(t) else t, tangent)


def _moves(leaf: Any, tangent: Any) -> bool:
    return is_inexact(leaf) and not isinstance(tangent, SymbolicZero)


def _is_real(tangent: Any) -> bool:
    return np.dtype(tangent.dtype) != jax.dtypes.float0


def _held_at_start(start: Point, x: Point, movable: Array) -> Point:
    """`x`, in which whatever no step could move passes on the derivative of its start."""
    stayed = ~movable & (x.coordinates == start.coordinates)
    x = replace(x, coordinates=jnp.where(stayed, start.coordinates, x.coordinates))
    return x.with_elements_of(start, stayed)


def _gradient(place: Callable[[Array], tuple[GraphTask, Point]], z: Array, mode: str) -> Array:
    def residuals(z: Array) -> list[Array]:
        task, x = place(z)
        return task.residuals(x)

    # Gauss-Newton holds the Jacobian where it is, and so leaves its curvature out.
    values, pull_back = jax.vjp(residuals, z if mode == "implicit" else jnp.zeros_like(z))
    return pull_back(jax.grad(place(z)[0].cost)(values if mode == "implicit" else residuals(z)))[0]


def _preconditioner(model: Sparse) -> Product:
    structure = model.structure()
    shift = diagonal_shift(model.norms, epsilon(model.norms) ** (2 / 3))
    if isinstance(structure.solver, Iterative):
        return block_jacobi(structure.incidence, model.jacobians, shift)
    inverse = model.inverse(shift)

    def half(vector: Array, _: None) -> tuple[Array, Array]:
        solved = inverse(vector)
        return structure.incidence.normal(model.jacobians, solved), solved

    # A loop, so that the solve is compiled once.
    return lambda vector: lax.scan(half, vector, length=2)[1][1]
