"""The fast model for a few parameters: the normal equations, with the elimination written out.

It uses nothing but elementwise arithmetic, so that over a batch each operation fills the vector
lanes. The pivots are those of Cholesky, and need no exchange of rows. Squaring J doubles the
digits that ill-conditioning costs, so the offset is withheld unless each pivot is clearly positive.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.linear.cholesky import independence_of
from jaxlm.linear.model import Independence, Projection, Subproblem
from jaxlm.numerics import Array, diagonal, epsilon
from jaxlm.pytrees import pytree


def eliminate(system: Array, free: Array) -> tuple[Array, Array]:
    """Solve [A B] for A⁻¹B over the `free` coordinates, and say if A was positive definite."""
    size, unit = len(system), epsilon(system)
    # A third of the digits must survive, and no product may have underflowed.
    least = unit ** (2 / 3) * diagonal(system) + float(jnp.finfo(system.dtype).tiny) / unit
    definite = jnp.array(True)
    for j in range(size):
        pivot, rest = system[j, 0], system[:, 1:]
        definite &= ~free[j] | (pivot > least[j])
        row = (rest[j] * jnp.where(free[j], 1 / pivot, 0))[None]
        updated = jnp.where(np.arange(size)[:, None] == j, row, rest - system[:, :1] * row)
        # Each stage is stored, or the compiler would compute it again for every use.
        system = lax.optimization_barrier(updated)
    return system, definite


def scaled_inverse(matrix: Array, scale: Array, free: Array) -> tuple[Array, Array]:
    """The inverse with its rows and columns multiplied by `scale`, and whether it is accurate."""
    unit = matrix * (1 / scale)[:, None] * (1 / scale)[None]
    inverse, definite = eliminate(jnp.hstack([unit, np.eye(len(scale), dtype=scale.dtype)]), free)
    return jnp.where(free[None], (inverse + inverse.T) / 2, 0), definite


@pytree
class Unrolled:
    """`system` is [JᵀJ Jᵀr]."""

    system: Array

    @property
    def gram(self) -> Array:
        return self.system[:, :-1]

    def column_norms(self) -> Array:
        return jnp.sqrt(diagonal(self.system))

    def gradient(self, unit: Array) -> Array:
        return self.system[:, -1] * (1 / unit)

    def change(self, step: Array) -> Array:
        return jnp.sqrt(jnp.maximum(jnp.sum(step * self._times(step)), 0))

    def project(self, free: Array) -> Projection:
        solved, definite = eliminate(self.system, free)
        square = jnp.abs(jnp.sum(self.system[:, -1] * solved[:, 0]))
        return Projection(jnp.where(definite, jnp.sqrt(square), jnp.inf))

    def may_lack_rank(self) -> Array:
        return ~eliminate(self.system, diagonal(self.system) > 0)[1]

    def independence(self, free: Array) -> Independence:
        return independence_of(self.gram, free)

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        system, size = self.system, len(scale)
        if shift is not None:
            is_last = np.arange(size + 1)[None] == size
            system = jnp.where(is_last, system + self._times(shift)[:, None], system)

        def step(damping: Array) -> Array:
            raised = system + (damping * scale**2)[:, None]
            damped = jnp.where(np.eye(size, size + 1, dtype=bool), raised, system)
            return -eliminate(damped, free & (scale > 0))[0][:, 0]

        return Subproblem(step)

    def _times(self, vector: Array) -> Array:
        return jnp.sum(self.gram * vector[None], axis=1)
