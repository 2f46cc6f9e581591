"""The linear model of a sparse problem: J as blocks, and a solver for its normal equations."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.control import Product
from jaxlm.linear.cholesky import RankFromGram, gram_of
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.model import DualNorm, Projection, Subproblem, cosine_offset
from jaxlm.linear.sparse.banded import Banded
from jaxlm.linear.sparse.blocks import Incidence, flatten, inner, product
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.numerics import Array, namespace, norm, on_host, where
from jaxlm.pytrees import T, pytree, static

# The optimality test trusts the decrease that a step predicts, so CG's step must be fairly exact.
_STEP_TOLERANCE = 1e-4


class Solver(Protocol):
    """A pytree of index arrays, made once for each structure."""

    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        """The function that solves (JᵀJ + diag shift) δ = b for any b. A failure gives NaN."""


@pytree
class Structure:
    incidence: Incidence
    solver: Solver


def diagonal_shift(scale: Array, damping: Array | float) -> Array:
    """λD², with ones for the coordinates that have no column."""
    return where(scale > 0, damping * scale**2, 1)


@pytree
class Sparse(RankFromGram):
    jacobians: list[Array]  # one for each group; the columns of fixed variables are zero
    whole_gradient: Array  # Jᵀr
    norms: Array  # of the columns of J
    residual_norm: Array
    # A function, which keeps the structure's arrays out of the loop's state.
    structure: Callable[[], Structure] = static()

    @classmethod
    def of(
        cls, structure: Callable[[], Structure], jacobians: list[Array], residuals: list[Array]
    ) -> "Sparse":
        incidence = structure().incidence
        squares = incidence.scatter([inner(jacobian, jacobian, 1) for jacobian in jacobians])
        gradient = incidence.transposed(jacobians, residuals)
        norms = namespace(squares).sqrt(squares)
        return cls(jacobians, gradient, norms, norm(flatten(residuals)), structure)

    def column_norms(self) -> Array:
        return self.norms

    def gradient(self, unit: Array) -> Array:
        return self.whole_gradient / unit

    def change(self, step: Array) -> Array:
        return norm(flatten(self.structure().incidence.times(self.jacobians, step)))

    def project(self, free: Array) -> Projection:
        return Projection(cosine_offset(self, self.residual_norm, free))

    def gram_matrix(self) -> Array:
        return gram_of(partial(self.structure().incidence.normal, self.jacobians), self.norms)

    def inverse(self, shift: Array) -> Product:
        structure = self.structure()
        return structure.solver.inverse(structure.incidence, self.jacobians, shift)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        assert shift is None, "a graph has no bounds"
        structure = self.structure()
        incidence, solver = structure.incidence, structure.solver

        def step(damping: Array) -> Array:
            return self.inverse(diagonal_shift(scale, damping))(-self.whole_gradient)

        if not isinstance(solver, Banded | Direct):
            return Subproblem(partial(self._if_needed, step))

        def with_factor(damping: Array) -> tuple[Array, Array]:
            factor = solver.factorize(incidence, self.jacobians, diagonal_shift(scale, damping))
            return solver.inverse_from(incidence, factor)(-self.whole_gradient), factor

        def step_with_norm(damping: Array) -> tuple[Array, DualNorm]:
            step, factor = self._if_needed(with_factor, damping)
            return step, partial(solver.dual_norm, incidence, factor)

        return Subproblem(step, step_with_norm=step_with_norm)

    def _if_needed(self, solve: Callable[[Array], T], damping: Array) -> T:
        """Skip the solve at a zero gradient, as in the traced step that evaluates the start."""
        if on_host(self.whole_gradient):
            return solve(damping)
        solve = jax.jit(solve)
        skip = lambda _: jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, damping))  # noqa: E731
        solved: T = lax.cond(jnp.any(self.whole_gradient != 0), solve, skip, damping)
        return solved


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
