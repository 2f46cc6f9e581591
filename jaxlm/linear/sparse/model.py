"""The linear model of a sparse problem: J as blocks, and a solver for its normal equations.

Conjugate gradients on the normal equations, preconditioned by each variable's own block.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.control import Product
from jaxlm.linear.cholesky import gram_of, independence_of, is_near_singular
from jaxlm.linear.conjugate_gradients import conjugate_gradients
from jaxlm.linear.model import DualNorm, Independence, Projection, Subproblem, cosine_offset
from jaxlm.linear.sparse.blocks import (
    Incidence,
    add_rows,
    flatten,
    inner,
    invert_lower,
    product,
    semidefinite_cholesky,
)
from jaxlm.linear.sparse.cholesky import Direct
from jaxlm.numerics import Array, Flag, namespace, norm, on_host, where
from jaxlm.pytrees import T, pytree, static


class Solver(Protocol):
    """A pytree of index arrays, made once for each structure."""

    def inverse(
        self, incidence: Incidence, jacobians: Sequence[Array], shift: Array
    ) -> Callable[[Array], Array]:
        """Prepare to solve (JᵀJ + diag shift) δ = b. A failure gives NaN."""


@pytree
class Structure:
    incidence: Incidence
    solver: Solver


def diagonal_shift(scale: Array, damping: Array | float) -> Array:
    """λD², with ones for the coordinates that have no column."""
    return where(scale > 0, damping * scale**2, 1)


@pytree
class Sparse:
    """The columns of fixed variables are zero. `whole_gradient` is Jᵀr, and `size` is ‖r‖.

    The structure is behind a function, which keeps its arrays out of the loop's state.
    """

    jacobians: list[Array]
    whole_gradient: Array
    norms: Array
    size: Array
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
        return Projection(cosine_offset(self, self.size, free))

    def may_lack_rank(self) -> Flag:
        return is_near_singular(self._gram())

    def independence(self, free: Array) -> Independence:
        return independence_of(self._gram(), free)

    def _gram(self) -> Array:
        return gram_of(partial(self.structure().incidence.normal, self.jacobians), self.norms)

    def inverse(self, shift: Array) -> Callable[[Array], Array]:
        structure = self.structure()
        return structure.solver.inverse(structure.incidence, self.jacobians, shift)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        assert shift is None, "a graph has no bounds"
        structure = self.structure()
        incidence, solver = structure.incidence, structure.solver

        def step(damping: Array) -> Array:
            return self.inverse(diagonal_shift(scale, damping))(-self.whole_gradient)

        if not isinstance(solver, Direct):
            return Subproblem(partial(self._if_needed, step))

        def with_factor(damping: Array) -> tuple[Array, Array]:
            factor = solver.factorize(incidence, self.jacobians, diagonal_shift(scale, damping))
            return solver.inverse_from(incidence, factor)(-self.whole_gradient), factor

        def step_with_norm(damping: Array) -> tuple[Array, DualNorm]:
            step, factor = self._if_needed(with_factor, damping)
            return step, partial(solver.dual_norm, incidence, factor)

        return Subproblem(step, step_with_norm=step_with_norm)

    def _if_needed(self, solve: Callable[[Array], T], damping: Array) -> T:
        """The compiled step that only evaluates the start has no gradient, and needs no factor."""
        if on_host(self.whole_gradient):
            return solve(damping)
        solve = jax.jit(solve)
        skip = lambda _: jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, damping))  # noqa: E731
        return cast(T, lax.cond(jnp.any(self.whole_gradient != 0), solve, skip, damping))


# The optimality test trusts the decrease that a step predicts, so the step must be fairly exact.
_STEP_TOLERANCE = 1e-4


def block_jacobi(incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
    blocks = [
        t[..., None] * np.eye(t.shape[1], dtype=t.dtype)[None] for t in incidence.tables(shift)
    ]
    for group, jacobian in enumerate(jacobians):
        for kind, indices, columns in incidence.slots(group):
            own = jacobian[..., columns]
            blocks[kind] = add_rows(blocks[kind], indices, product(own.mT, own))
    whiteners = [invert_lower(semidefinite_cholesky(block)) for block in blocks]
    inverses = [product(whitener.mT, whitener) for whitener in whiteners]

    def precondition(vector: Array) -> Array:
        pairs = zip(inverses, incidence.tables(vector), strict=True)
        return flatten([inner(inverse, table[:, None], 2) for inverse, table in pairs])

    return precondition


@pytree
class Iterative:
    def inverse(self, incidence: Incidence, jacobians: Sequence[Array], shift: Array) -> Product:
        precondition = block_jacobi(incidence, jacobians, shift)

        def matrix(vector: Array) -> Array:
            return incidence.normal(jacobians, vector) + shift * vector

        return lambda right: conjugate_gradients(matrix, right, _STEP_TOLERANCE, precondition)
