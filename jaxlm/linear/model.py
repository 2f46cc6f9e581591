"""What the iteration asks of a linear model of the residual, r + Jδ.

The damped step minimises ‖r + J(shift + δ)‖² + λ‖D(shift + δ)‖² over the `free` coordinates
of δ, where D is the diagonal `scale`. `shift` is zero on the free coordinates; it holds those
that bounds have pinned.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxlm.numerics import nonzero

# From a gradient g to √(gᵀA⁻¹g), for the damped matrix A that a step was solved with.
Gauge = Callable[[Array], Array]


class Subproblem(NamedTuple):
    """The damped step as a function of λ, and, if that is cheap, the λ at which ‖Dδ‖ is given.

    A model whose factorization is dear may also offer the step together with its `Gauge`.
    """

    step: Callable[[Array], Array]
    damping_for: Callable[[Array], Array] | None = None
    gauged_step: Callable[[Array], tuple[Array, Gauge]] | None = None

    def solve(self, damping: Array) -> tuple[Array, Gauge | None]:
        return self.gauged_step(damping) if self.gauged_step else (self.step(damping), None)


class Survey(NamedTuple):
    """`offset` is the norm of r's projection on the free columns of J, or a proxy that vanishes
    with it, or infinite if the model cannot tell. `headroom`, if given, is the factor by which D
    may exceed the column norms before the model would lose sight of some direction.
    """

    offset: Array
    headroom: Array | None = None


class LinearModel(Protocol):
    """A pytree."""

    def column_norms(self) -> Array:
        """The norm of each column of J, or an estimate that scales with it."""

    def slope(self, unit: Array) -> Array:
        """Jᵀr / unit."""

    def change(self, step: Array) -> Array:
        """‖J step‖."""

    def survey(self, free: Array) -> Survey: ...

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem: ...


def inverse_scale(scale: Array, free: Array | bool) -> Array:
    """D⁻¹, with zeros for the coordinates that cannot move or have no effect."""
    return jnp.where(free & (scale != 0), 1 / nonzero(scale), 0)


def cosine_offset(model: LinearModel, size: Array, free: Array) -> Array:
    """A proxy for the offset: the largest projection of r, of norm `size`, on one free column."""
    cosines = model.slope(nonzero(size)) * inverse_scale(model.column_norms(), free)
    return size * jnp.max(jnp.abs(cosines))
