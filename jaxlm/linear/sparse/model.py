"""The linear model of a sparse problem: J as blocks, and a solver for its normal equations."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxlm.linear.model import Subproblem, Survey, cosine_offset
from jaxlm.linear.sparse.incidence import Incidence, flatten
from jaxlm.numerics import norm
from jaxlm.pytrees import pytree, static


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
    return jnp.where(scale > 0, damping * scale**2, 1)


@pytree
class Sparse:
    """The columns of fixed variables are zero. `gradient` is Jᵀr, and `size` is ‖r‖.

    The structure is behind a function, which keeps its arrays out of the loop's state.
    """

    jacobians: list[Array]
    gradient: Array
    norms: Array
    size: Array
    structure: Callable[[], Structure] = static()

    @classmethod
    def of(
        cls, structure: Callable[[], Structure], jacobians: list[Array], residuals: list[Array]
    ) -> "Sparse":
        incidence = structure().incidence
        squares = incidence.scatter([jnp.sum(jacobian**2, 1) for jacobian in jacobians])
        gradient = incidence.transposed(jacobians, residuals)
        return cls(jacobians, gradient, jnp.sqrt(squares), norm(flatten(residuals)), structure)

    def column_norms(self) -> Array:
        return self.norms

    def slope(self, unit: Array) -> Array:
        return self.gradient / unit

    def change(self, step: Array) -> Array:
        return norm(flatten(self.structure().incidence.times(self.jacobians, step)))

    def survey(self, free: Array) -> Survey:
        return Survey(cosine_offset(self, self.size, free))

    def inverse(self, shift: Array) -> Callable[[Array], Array]:
        structure = self.structure()
        return structure.solver.inverse(structure.incidence, self.jacobians, shift)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        assert shift is None, "a graph has no bounds"

        def step(damping: Array) -> Array:
            # The step that only evaluates the start has no gradient, and needs no factor.
            return lax.cond(
                jnp.any(self.gradient != 0),
                lambda: self.inverse(diagonal_shift(scale, damping))(-self.gradient),
                lambda: jnp.zeros_like(self.gradient),
            )

        return Subproblem(step)
