"""The solve of a sparse task as a JAX operation, and its derivative.

The derivative of a solution needs a solve with the full Hessian H, which conjugate gradients do on
products with it. With G = JᵀJ and a factorization of M = G + μD², the preconditioner is M⁻¹GM⁻¹.
It is nearly H⁻¹, and it removes the directions of a free gauge, so that the derivative has no part
along them.

Active constraints A make the system indefinite. With large weights W, its neighbour

    [ H   −Aᵀ  ] [δ]   [a]
    [−A   −W⁻² ] [ν] = [b]      gives      (H + AᵀW²A) δ = a − AᵀW²b,   ν = −W²(b + Aδ),

whose matrix is that of a round of constraints, and as sparse. Iterative refinement removes W⁻².
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.control import Product, while_loop
from jaxlm.core.bounds import Box
from jaxlm.core.status import Status, first_status
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.covariance import stiffness
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.linear.sparse.model import Iterative, Solver, block_jacobi, diagonal_shift, inverse_of
from jaxlm.numerics import Array, epsilon, norm, safe_divisor, safe_sqrt
from jaxlm.operation import primitive
from jaxlm.problems import dense
from jaxlm.problems.batched import Batch, for_each_fit
from jaxlm.problems.conditions import DenseOptimality, is_movable
from jaxlm.problems.given_pattern import misses_entries
from jaxlm.problems.summary import outcome_like, with_values
from jaxlm.problems.task import Outcome, Task

# The ridge μ, and the tolerance of CG, are ε to this power.
_PRECISION_POWER = 2 / 3
# W is ε to this power, times the stiffness. A refinement divides the error by about its square.
_WEIGHT_POWER = -0.2
# Refinements go on while each leaves less than this share of the constraints' imbalance.
_LEAST_PROGRESS = 0.9
_MAX_REFINEMENTS = 50
# With more unknowns, one problem's operations are long enough that a CPU gains nothing by `vmap`.
_LARGEST_MAPPED = 200


class _Refinement(NamedTuple):
    z: Array
    imbalance: Array  # of the constraints' rows of the system
    imbalance_before: Array
    rounds: Array


def _solve(task: Task) -> Outcome:
    task = task.prepare()
    outcome = with_values(task, dense.report(task, *dense.ending(task)))
    if not task.objective.has_given_pattern:
        return outcome
    refusal = misses_entries(task.objective, outcome.x), Status.INVALID_INPUT
    return replace(outcome, status=first_status(refusal, otherwise=outcome.status))


def _solve_in_trace(batch: Batch[Task]) -> Outcome:
    # As constants of the caller's program, the inputs would be folded slowly by the compiler.
    return for_each_fit(_solve, lax.optimization_barrier(batch))


def _solve_on_cpu(batch: Batch[Task]) -> Outcome:
    """Large problems take turns, which keeps their branches, and compiles no more than one does."""
    if batch.is_lone or batch.one_fit().start.size <= _LARGEST_MAPPED:
        return _solve_in_trace(batch)
    batch = lax.optimization_barrier(batch)

    def solve_one(rows: list[Array]) -> Outcome:
        remaining = iter(rows)
        return _solve(batch.select(lambda _: next(remaining)))

    outcome: Outcome = lax.map(solve_one, batch.per_fit_arrays)
    return outcome


class _SparseOptimality(DenseOptimality):
    """The same conditions, solved without a dense matrix."""

    def __init__(self, task: Task, outcome: Outcome) -> None:
        constant, x = lax.stop_gradient((task.prepare(), outcome.x))
        residual, jacobian = constant.objective.linearize_sparse(x, constant.box)
        terms = constant.objective.terms(residual, None)
        if terms is not None:
            jacobian = jacobian.with_rows_scaled(safe_sqrt(terms.weight))
        norms, self._gradients = safe_sqrt(jacobian.column_squares()), None
        self._is_idle = (norms == 0) & (x.coordinates == constant.start.coordinates)
        if constant.constraints is not None:
            _, self._gradients = constant.functions[1].linearize_sparse(x, constant.box)
            self._is_idle &= self._gradients.column_squares() == 0
        self._has_bounds = outcome.active_bounds is not None
        if not self._has_bounds:
            outcome = replace(outcome, active_bounds=jnp.zeros(x.size, jnp.int8))
        super().__init__(self._with_idle_fixed(task), outcome)
        self._jacobian, self._norms, self._solver = jacobian, norms, constant.solver

    @staticmethod
    def to_differentiate(task: Task) -> Task:
        return task

    def conditions(self, task: Task, z: Array) -> Array:
        return super().conditions(self._with_idle_fixed(task), z)

    def observe(self, task: Task, z: Array) -> Outcome:
        seen = super().observe(self._with_idle_fixed(task), z)
        return seen if self._has_bounds else replace(seen, active_bounds=None)

    def hessian(self) -> Product:
        if not all(rows.forward or not rows.reverse for rows in self._task.functions):
            return super().hessian()
        zero = jnp.zeros(self.size, self._norms.dtype)
        return jax.linearize(partial(DenseOptimality.conditions, self, self._task), zero)[1]

    def solve(self, hessian: Product, right: Array) -> Array:
        assert self._solver is not None
        size, tolerance = len(self._norms), epsilon(right) ** _PRECISION_POWER
        movable = is_movable(self._task, self._outcome)
        free, is_active = movable[:size], movable[size:]
        # K is the identity for what cannot move, and the preconditioner leaves that out.
        fixed_part, right = jnp.where(movable, 0, right), jnp.where(movable, right, 0)
        jacobian = self._jacobian.without_columns(~free)
        if self._gradients is None:
            precondition = _preconditioner(jacobian, self._solver)
            return fixed_part + conjugate_gradients(hessian, right, tolerance, precondition)

        gradients = self._gradients.without_columns(~free)
        weights = jnp.where(is_active, _weights(gradients, self._norms), 0)
        weighted = gradients.with_rows_scaled(weights)
        precondition = _preconditioner(jacobian.stacked_on(weighted), self._solver)

        def penalized(step: Array) -> Array:
            return hessian(jnp.append(step, 0 * weights))[:size] + weighted.normal(step)

        def refine(last: _Refinement) -> _Refinement:
            top, bottom = jnp.split(right - hessian(last.z), [size])
            pull = top - weighted.transposed(weights * bottom)
            step = conjugate_gradients(penalized, pull, tolerance, precondition)
            left = weights * bottom + weighted.times(step)
            z = last.z + jnp.append(step, -weights * left)
            return _Refinement(z, norm(left), last.imbalance, last.rounds + 1)

        def improves(last: _Refinement) -> Array:
            has_improved = last.imbalance < _LEAST_PROGRESS * last.imbalance_before
            return (last.rounds < 2) | (has_improved & (last.rounds < _MAX_REFINEMENTS))

        unknown = jnp.full((), jnp.inf, right.dtype)
        first = _Refinement(jnp.zeros_like(right), unknown, unknown, jnp.int32(0))
        return fixed_part + while_loop(improves, refine, first).z

    def _with_idle_fixed(self, task: Task) -> Task:
        """What no row depends on has stayed at its start, and has that start's derivative."""
        box = task.box or Box.unbounded(task.start)
        return replace(task, box=box.holding(task.start, self._is_idle))


def _weights(gradients: SparseMatrix, norms: Array) -> Array:
    """A coordinate that only constraints hold counts as being as stiff as the stiffest."""
    norms = jnp.where(norms > 0, norms, safe_divisor(norms.max()))
    return math.pow(epsilon(norms), _WEIGHT_POWER) * stiffness(gradients, norms)


def _preconditioner(jacobian: SparseMatrix, solver: Solver) -> Product:
    norms = safe_sqrt(jacobian.column_squares())
    shift = diagonal_shift(norms, epsilon(norms) ** _PRECISION_POWER)
    if isinstance(solver, Iterative):
        shift = shift + (jacobian.dense**2).sum(0)
        return block_jacobi(jacobian.incidence, jacobian.blocks, shift)
    inverse = inverse_of(jacobian, solver, shift)

    def solve_and_multiply(vector: Array, _: None) -> tuple[Array, Array]:
        solved = inverse(vector)
        return jacobian.normal(solved), solved

    # A loop, so that the solve is compiled once.
    return lambda vector: lax.scan(solve_and_multiply, vector, length=2)[1][1]


SPARSE = primitive.Kind[Task](
    _solve_in_trace, outcome_like, _SparseOptimality, on_cpu=_solve_on_cpu
)
