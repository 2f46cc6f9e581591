"""The linear model of a sparse problem, and the solvers for its normal equations.

A `Solver` sees only the blocks of J, which give A = JᵀJ + diag shift without the dense rows U.
Those come back by Woodbury's identity:

    (A + UᵀU)⁻¹ = A⁻¹ − A⁻¹Uᵀ (I + UA⁻¹Uᵀ)⁻¹ UA⁻¹.

Forming JᵀJ loses the directions whose eigenvalue is below ε times the largest, as the smooth ones
of a discretised equation are. A model that `refines` its steps therefore factors the matrix with a
ridge at that level, and takes the factor as the preconditioner of conjugate gradients. Their
products are with J itself, and so reach eigenvalues down to ε².
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.control import Product, are_known_true, for_each_row, linear_solve
from jaxlm.linear.cholesky import RankFromGram, gram_of
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.factorizations import cholesky, solve_lower
from jaxlm.linear.model import DualNorm, Projection, Subproblem, inverse_scale
from jaxlm.linear.sparse.banded import Banded
from jaxlm.linear.sparse.blocks import Incidence, flatten, inner, product
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.numerics import (
    Array,
    dot,
    epsilon,
    namespace,
    norm,
    on_host,
    safe_sqrt,
    stop_gradient,
    where,
)
from jaxlm.pytrees import T, map_leaves, pytree, static

# The least shift, in rounding units of JᵀJ's diagonal, at which a singular matrix still factors.
RIDGE = 16
# The optimality test trusts the decrease that a step predicts, so CG's step must be fairly exact.
_STEP_TOLERANCE = 1e-4
# A refinement takes about a step for each direction below the ridge. The next one does the rest.
_MAX_REFINEMENTS = 100


class Solver(Protocol):
    """A pytree of index arrays, made once for each structure."""

    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        """The function that solves (JᵀJ + diag shift) δ = b for any b. A failure gives NaN."""


class Structure(NamedTuple):
    """What all the linear models of one solve share."""

    incidence: Incidence
    solver: Solver
    refines: bool = False
    is_bounded: bool = False  # whether a coordinate that has a column may be held
    is_smooth: bool = False  # whether reverse mode must be able to differentiate a step


def diagonal_shift(scale: Array, damping: Array | float) -> Array:
    """λD², with ones for the coordinates that have no column."""
    return where(scale > 0, damping * scale**2, 1)


def inverse_of(jacobian: SparseMatrix, solver: Solver, shift: Array) -> Product:
    """The function that solves (JᵀJ + diag shift) δ = b."""
    solve, dense = solver.inverse(jacobian.incidence, jacobian.blocks, shift), jacobian.dense
    if not len(dense):
        return solve
    solved = for_each_row(solve, dense)
    low = cholesky(dot(dense, solved.T) + namespace(dense).eye(len(dense), dtype=dense.dtype))

    def with_dense_rows(right: Array) -> Array:
        weights = solve_lower(low, solve_lower(low, dot(solved, right)), transposed=True)
        return solve(right) - dot(weights, solved)

    return with_dense_rows


@pytree
class Sparse(RankFromGram):
    blocks: list[Array]
    dense: Array
    whole_gradient: Array  # Jᵀr
    norms: Array  # of the columns of J
    residual_norm: Array
    # A function, which keeps the structure's arrays out of the loop's state.
    structure: Callable[[], Structure] = static()

    @classmethod
    def of(
        cls, structure: Callable[[], Structure], jacobian: SparseMatrix, residual: Array
    ) -> "Sparse":
        gradient, norms = jacobian.transposed(residual), safe_sqrt(jacobian.column_squares())
        return cls(jacobian.blocks, jacobian.dense, gradient, norms, norm(residual), structure)

    @property
    def jacobian(self) -> SparseMatrix:
        """J, with its rows in any order."""
        return SparseMatrix(self.blocks, self.dense, self.structure().incidence)

    def column_norms(self) -> Array:
        return self.norms

    def gradient(self, unit: Array) -> Array:
        return self.whole_gradient / unit

    def change(self, step: Array) -> Array:
        return norm(self.jacobian.times(step))

    def project(self, free: Array) -> Projection:
        """The offset that orthogonal columns would give. A step measures the true one."""
        offset = norm(self.whole_gradient * inverse_scale(self.norms, free))
        return Projection(namespace(offset).minimum(offset, self.residual_norm))

    def gram_matrix(self) -> Array:
        return gram_of(self.jacobian.normal, self.norms)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        structure, jacobian, right = self.structure(), self.jacobian, -self.whole_gradient
        if shift is not None:
            right = right - jacobian.normal(shift)
        if structure.is_bounded and not are_known_true(free):
            jacobian, right = jacobian.without_columns(~free), where(free, right, 0)
            scale = where(free, scale, 0)
        solver, incidence = structure.solver, structure.incidence

        def solve(damping: Array) -> tuple[Array, Array | None]:
            """The step, and a factor if it can measure other gradients."""
            exact = diagonal_shift(scale, damping)
            refines = structure.refines or len(jacobian.dense) > 0
            rough = exact
            if refines:
                ridge = RIDGE * epsilon(scale) * self.norms**2
                rough = namespace(exact).maximum(exact, ridge)
                refines = len(jacobian.dense) > 0 or not are_known_true(exact >= ridge)
            fixed, rough = map_leaves(stop_gradient, jacobian), stop_gradient(rough)
            factor = None
            if isinstance(solver, Banded | Direct) and not len(jacobian.dense):
                factor = solver.factorize(incidence, fixed.blocks, rough)
                inverse = solver.inverse_from(incidence, factor)
            else:
                inverse = inverse_of(fixed, solver, rough)

            def damped(vector: Array) -> Array:
                return jacobian.normal(vector) + exact * vector

            def solution(matrix: Product, right: Array) -> Array:
                return self._refined(matrix, right, inverse) if refines else inverse(right)

            if structure.is_smooth:
                return linear_solve(damped, right, partial(_finite, solution)), None
            return solution(damped, right), factor

        def step_with_norm(damping: Array) -> tuple[Array, DualNorm | None]:
            step, factor = self._if_needed(solve, damping)
            if factor is None or not isinstance(solver, Banded | Direct):
                return step, None
            return step, partial(solver.dual_norm, incidence, factor)

        return Subproblem(lambda damping: solve(damping)[0], step_with_norm=step_with_norm)

    def _refined(self, matrix: Product, right: Array, inverse: Product) -> Array:
        # This much of the gradient may be rounding error, along directions where J vanishes.
        noise = (epsilon(right) / RIDGE) ** 0.5 * stop_gradient(self.residual_norm)
        noise = None if self.structure().is_smooth else noise
        return conjugate_gradients(matrix, right, _STEP_TOLERANCE, inverse, _MAX_REFINEMENTS, noise)

    def _if_needed(self, solve: Callable[[Array], T], damping: Array) -> T:
        """Skip the solve at a zero gradient, as in the traced step that evaluates the start."""
        if on_host(self.whole_gradient) or self.structure().is_smooth:
            return solve(damping)
        solve = jax.jit(solve)
        skip = lambda _: jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, damping))  # noqa: E731
        solved: T = lax.cond(jnp.any(self.whole_gradient != 0), solve, skip, damping)
        return solved


def _finite(solve: Callable[[Product, Array], Array], matrix: Product, right: Array) -> Array:
    """A failed factorization gives zero, which is a rejected step and passes on no NaN."""
    solution = solve(matrix, right)
    return where(jnp.isfinite(solution).all(), solution, 0)


def block_jacobi(incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
    """The preconditioner that inverts each variable's diagonal block of JᵀJ + diag `shift`."""
    shifts = enumerate(incidence.tables(shift))
    factors = (incidence.inverse_factors(jacobians, k, table) for k, table in shifts)
    inverses = [product(factor.mT, factor) for factor in factors]

    def precondition(vector: Array) -> Array:
        pairs = zip(inverses, incidence.tables(vector), strict=True)
        return flatten([inner(inverse, table[:, None], 2) for inverse, table in pairs])

    return precondition


@pytree
class Iterative:
    """Conjugate gradients on the normal equations, with the block Jacobi preconditioner."""

    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        precondition = block_jacobi(incidence, jacobians, shift)

        def matrix(vector: Array) -> Array:
            return incidence.normal(jacobians, vector) + shift * vector

        return lambda right: conjugate_gradients(matrix, right, _STEP_TOLERANCE, precondition)
