"""The fast model for a few parameters: the normal equations, with the elimination written out.

It uses nothing but elementwise arithmetic, so that over a batch each operation fills the vector
lanes. The pivots are those of Cholesky, and need no exchange of rows. Squaring J doubles the
digits that ill-conditioning costs, so ‖P r‖ is reported only if each pivot is clearly positive.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.linear.cholesky import RankFromGram
from jaxlm.linear.model import Projection, Subproblem
from jaxlm.numerics import Array, diagonal, epsilon, tiny
from jaxlm.pytrees import pytree


def _eliminate(system: Array, free: Array) -> tuple[Array, Array]:
    """Solve [A B] for A⁻¹B over the `free` coordinates, and say if A was positive definite."""
    size, eps = len(system), epsilon(system)
    # A third of the digits must survive, and no product may have underflowed.
    min_pivots = eps ** (2 / 3) * diagonal(system) + tiny(system) / eps
    definite = jnp.array(True)
    for j in range(size):
        pivot, rest = system[j, 0], system[:, 1:]
        definite &= ~free[j] | (pivot > min_pivots[j])
        row = (rest[j] * jnp.where(free[j], 1 / pivot, 0))[None]
        updated = jnp.where(np.arange(size)[:, None] == j, row, rest - system[:, :1] * row)
        # Each stage is stored, or the compiler would compute it again for every use.
        system = lax.optimization_barrier(updated)
    return system, definite


def scaled_inverse(matrix: Array, scale: Array, free: Array) -> tuple[Array, Array]:
    """The inverse with its rows and columns multiplied by `scale`, and whether it is accurate."""
    scaled = matrix * (1 / scale)[:, None] * (1 / scale)[None]
    system = jnp.hstack([scaled, np.eye(len(scale), dtype=scale.dtype)])
    inverse, definite = _eliminate(system, free)
    return jnp.where(free[None], (inverse + inverse.T) / 2, 0), definite


@pytree
class Unrolled(RankFromGram):
    system: Array  # [JᵀJ Jᵀr]

    @property
    def gram(self) -> Array:
        return self.system[:, :-1]

    def gram_matrix(self) -> Array:
        return self.gram

    def column_norms(self) -> Array:
        return jnp.sqrt(diagonal(self.system))

    def gradient(self, unit: Array) -> Array:
        return self.system[:, -1] * (1 / unit)

    def change(self, step: Array) -> Array:
        return jnp.sqrt(jnp.maximum(jnp.sum(step * self._times(step)), 0))

    def project(self, free: Array) -> Projection:
        solved, definite = _eliminate(self.system, free)
        square = jnp.abs(jnp.sum(self.system[:, -1] * solved[:, 0]))
        return Projection(jnp.where(definite, jnp.sqrt(square), jnp.inf))

    def may_lack_rank(self) -> Array:
        return ~_eliminate(self.system, diagonal(self.system) > 0)[1]

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        system, size = self.system, len(scale)
        if shift is not None:
            is_last = np.arange(size + 1)[None] == size
            system = jnp.where(is_last, system + self._times(shift)[:, None], system)

        def step(damping: Array) -> Array:
            raised = system + (damping * scale**2)[:, None]
            damped = jnp.where(np.eye(size, size + 1, dtype=bool), raised, system)
            return -_eliminate(damped, free & (scale > 0))[0][:, 0]

        return Subproblem(step)

    def _times(self, vector: Array) -> Array:
        return jnp.sum(self.gram * vector[None], axis=1)
