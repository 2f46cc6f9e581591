"""The solve of a sparse problem as a JAX operation, and its derivative.

The derivative of a solution needs a solve with the full Hessian K, which conjugate gradients do on
products with it. With G = JᵀJ and a factorization of A = G + μD², the preconditioner is A⁻¹GA⁻¹.
It is nearly K⁻¹, and it removes the directions of a free gauge, so that the derivative has no part
along them.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.codegen.cache import compiled
from jaxlm.control import Product
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.sparse.model import Iterative, Sparse, block_jacobi, diagonal_shift
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, epsilon
from jaxlm.operation import primitive
from jaxlm.operation.implicit import Optimality
from jaxlm.problems.batched import Batch, for_each_fit
from jaxlm.problems.sparse import SparseTask, outcome_at, solve
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree
from jaxlm.tracing.derivatives import Function, push


def _solve_in_trace(batch: Batch[SparseTask]) -> Outcome:
    # As constants of the caller's program, the inputs would be folded slowly by the compiler.
    return for_each_fit(solve, lax.optimization_barrier(batch))


def _outcome_like(task: SparseTask) -> Outcome:
    residuals = jax.eval_shape(lambda task: task.prepare().residuals(task.start), task)
    return replace(Outcome.like(task.start, task.options), residual=tuple(residuals))


class _SparseOptimality(Optimality[SparseTask]):
    """The gradient vanishes along whatever a step could move."""

    def __init__(self, task: SparseTask, outcome: Outcome) -> None:
        constant, x = lax.stop_gradient((task.prepare(), outcome.x))
        model = constant.evaluator()(x, None).model
        assert isinstance(model, Sparse)
        self._task, self._outcome, self._model, self.size = task, outcome, model, x.size

    def conditions(self, task: SparseTask, z: Array) -> Array:
        task, is_exact = task.prepare().with_finite_slopes(), task.options.derivative == "implicit"

        def residuals(z: Array) -> list[Array]:
            return task.residuals(self._moved(task, z))

        # Gauss-Newton holds the Jacobian where it is, and so leaves its curvature out.
        values, pull_back = jax.vjp(residuals, z if is_exact else jnp.zeros_like(z))
        gradient: Array = pull_back(jax.grad(task.cost)(values if is_exact else residuals(z)))[0]
        return gradient

    def observe(self, task: SparseTask, z: Array) -> Outcome:
        return outcome_at(task.prepare().with_finite_slopes(), self._outcome, self._moved(task, z))

    def hessian(self) -> Product:
        zero = jnp.zeros_like(self._outcome.x.coordinates)
        return jax.linearize(partial(self.conditions, self._task), zero)[1]

    def solve(self, hessian: Product, right: Array) -> Array:
        tolerance = epsilon(right) ** (2 / 3)
        return conjugate_gradients(hessian, right, tolerance, _preconditioner(self._model))

    def push(self, function: Function, at: PyTree, change: PyTree) -> PyTree:
        return push(function, at, change, forward=True)

    def _moved(self, task: SparseTask, z: Array) -> Point:
        """The solution after the step `z`. What cannot move has the derivative of its start."""
        start, x, movable = task.start, self._outcome.x, self._model.norms > 0
        stayed = ~movable & (x.coordinates == start.coordinates)
        x = replace(x, coordinates=jnp.where(stayed, start.coordinates, x.coordinates))
        return x.with_elements_of(start, stayed).retract(jnp.where(movable, z, 0))


_SPARSE = primitive.Kind[SparseTask](_solve_in_trace, _outcome_like, _SparseOptimality)


@compiled
def solve_compiled(task: SparseTask) -> Outcome:
    return primitive.solve(_SPARSE, Batch(task))


def _preconditioner(model: Sparse) -> Product:
    structure = model.structure()
    shift = diagonal_shift(model.norms, epsilon(model.norms) ** (2 / 3))
    if isinstance(structure.solver, Iterative):
        return block_jacobi(structure.incidence, model.jacobians, shift)
    inverse = model.inverse(shift)

    def solve_and_multiply(vector: Array, _: None) -> tuple[Array, Array]:
        solved = inverse(vector)
        return structure.incidence.normal(model.jacobians, solved), solved

    # A loop, so that the solve is compiled once.
    return lambda vector: lax.scan(solve_and_multiply, vector, length=2)[1][1]
