"""The fast model for a few parameters: the normal equations, with the elimination written out.

It uses nothing but elementwise arithmetic, so that over a batch each operation fills the vector
lanes. The pivots are those of Cholesky, and need no exchange of rows. Squaring J doubles the
digits that ill-conditioning costs, so ‖P r‖ is reported only if each pivot is clearly positive.

The pivot of column j is what is left of it after its regression on the earlier columns, with
coefficients cᵢ. So its rounding error is about ε (Aⱼⱼ + Σ cᵢ² Aᵢᵢ), which a small pivot before it
can make far larger than ε Aⱼⱼ. Gauss-Jordan's elimination leaves those cᵢ above the pivot.

With more parameters, a loop takes one panel of rows at a time: it eliminates within the panel, and
then from all other rows at once. So the code does not grow with their number.

The products of float32 numbers are exact in float64. So normal equations in float64 lose no more
than a QR factorization of the same J in float32 would.
"""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.linear.cholesky import RankFromGram
from jaxlm.linear.factorizations import rounding_level
from jaxlm.linear.model import Projection, Subproblem
from jaxlm.linear.qr import RANK_MARGIN
from jaxlm.numerics import Array, diagonal, epsilon, underflow_level
from jaxlm.pytrees import pytree, static

# The most parameters whose products and elimination are written out whole.
MAX_WRITTEN_OUT = 8
# Each row of a panel takes a stage of code, and each panel a pass over the whole system.
_PANELS = 16
_LOWEST_PANEL = 2
# A pivot must be this many times its rounding error, for errors that are right to a few percent.
_PIVOT_MARGIN = 30


def _eliminate(system: Array, free: Array, least_pivot: float = 0) -> tuple[Array, Array]:
    """Solve [A B] for A⁻¹B over the `free` coordinates, and say if A was positive definite."""
    size, eps = len(system), epsilon(system)
    # A third of the digits must survive, and no product may have underflowed.
    min_pivots = eps ** (2 / 3) * diagonal(system) + underflow_level(system)
    errors = max(_PIVOT_MARGIN * eps, least_pivot) * diagonal(system)
    eliminate = _by_rows if size <= MAX_WRITTEN_OUT else _by_panels
    return eliminate(system, free, min_pivots, errors)


def _by_rows(system: Array, free: Array, min_pivots: Array, errors: Array) -> tuple[Array, Array]:
    """`errors` bounds the rounding errors of the diagonal."""
    size, definite = len(system), jnp.array(True)
    for j in range(size):
        pivot, rest = system[j, 0], system[:, 1:]
        error = sum((system[i, 0] * (system[i, 0] * errors[i]) for i in range(j)), errors[j])
        definite &= ~free[j] | (pivot > jnp.maximum(min_pivots[j], error))
        row = (rest[j] * jnp.where(free[j], 1 / pivot, 0))[None]
        updated = jnp.where(np.arange(size)[:, None] == j, row, rest - system[:, :1] * row)
        # Each stage is stored, or the compiler would compute it again for every use.
        system = lax.optimization_barrier(updated)
    return system, definite


def _by_panels(system: Array, free: Array, min_pivots: Array, errors: Array) -> tuple[Array, Array]:
    size = len(system)
    height, everywhere = (
        max(math.ceil(size / _PANELS), _LOWEST_PANEL),
        np.arange(size, dtype=np.uint32),
    )

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, system, definite = state
        # The last panel is moved back to lie within the rows. Those that it repeats are kept.
        start = jnp.minimum(done, np.uint32(size - height))
        cut = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=height)
        places = np.arange(height, dtype=np.uint32) + start
        is_new = cut(free) & (places >= done)
        rows, columns = lax.optimization_barrier((cut(system), cut(system, axis=1)))
        panel = lax.optimization_barrier(jnp.hstack([cut(columns), rows]))
        earlier = jnp.where(everywhere < done, errors, 0)[:, None]
        grown = cut(errors) + jnp.sum(columns * (columns * earlier), axis=0)
        solved, is_sound = _by_rows(panel, is_new, cut(min_pivots), grown)
        solved = lax.optimization_barrier(jnp.where(is_new[:, None], solved, 0))
        # The panel's own new rows are replaced: cleared, and then given a factor of −1.
        is_own = everywhere[:, None] == places[None]
        is_replaced = (done <= everywhere) & (everywhere <= places[-1])
        factors = jnp.where(is_replaced[:, None], -is_own.astype(system.dtype), columns)
        factors = lax.optimization_barrier(jnp.where(is_new[None], factors, 0))
        system = jnp.where(is_replaced[:, None], 0, system)
        for j in range(height):
            system = system - factors[:, j, None] * solved[None, j]
        return done + np.uint32(height), system, definite & is_sound

    first: tuple[Array, Array, Array] = jnp.uint32(0), system, jnp.array(True)
    _, system, definite = lax.while_loop(lambda state: state[0] < size, advance, first)
    return system[:, size:], definite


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

    def project(self, free: Array, least_pivot: float = 0) -> Projection:
        solved, definite = _eliminate(self.system, free, least_pivot)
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
        # By symmetry. Along the other axis, the sum would not fill vector lanes.
        return jnp.sum(self.gram * vector[:, None], axis=0)


@pytree
class Widened(Unrolled):
    """The system is in float64, and J and all results in float32."""

    rows: int = static()  # how many J had

    def column_norms(self) -> Array:
        return super().column_norms().astype(np.float32)

    def gradient(self, unit: Array) -> Array:
        return super().gradient(unit).astype(np.float32)

    def change(self, step: Array) -> Array:
        return super().change(step).astype(np.float32)

    def project(self, free: Array, least_pivot: float = 0) -> Projection:
        # The rounding errors of J itself must not pass for a direction.
        margin = RANK_MARGIN * rounding_level(np.zeros((), np.float32), self.rows)
        offset = super().project(free, max(least_pivot, margin**2)).offset
        return Projection(offset.astype(np.float32))

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem:
        wide = super().subproblem(scale, free, shift)
        return Subproblem(lambda damping: wide.step(damping).astype(np.float32))
