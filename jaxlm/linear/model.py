"""What the iteration asks of a linear model of the residual, r + Jδ.

The damped step minimises ‖r + J(shift + δ)‖² + λ‖D(shift + δ)‖² over the `free` coordinates
of δ, where D is the diagonal `scale`. `shift` is zero on the free coordinates; it holds those
that bounds have pinned.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from jaxlm.numerics import Array, Flag, absolute, safe_divisor, where

# From a gradient g to √(gᵀA⁻¹g), for the damped matrix A that a step was solved with.
DualNorm = Callable[[Array], Array]


class Subproblem(NamedTuple):
    """The damped step as a function of λ, and two more functions that a model may offer."""

    step: Callable[[Array], Array]
    # From a trust radius Δ to the λ at which ‖Dδ‖ = Δ, if that is cheap to find.
    damping_for: Callable[[Array], Array] | None = None
    # The step and its `DualNorm`, if they share a factorization that is expensive.
    step_with_norm: Callable[[Array], tuple[Array, DualNorm | None]] | None = None

    def solve(self, damping: Array) -> tuple[Array, DualNorm | None]:
        return self.step_with_norm(damping) if self.step_with_norm else (self.step(damping), None)


class Projection(NamedTuple):
    """What a model knows of P r, the residual's projection on the free columns of J."""

    offset: Array  # ‖P r‖, or a proxy that vanishes with it, or infinite if the model cannot tell
    # The factor by which D may exceed the column norms before a direction is lost in rounding.
    max_scale_ratio: Array | None = None


class Independence(NamedTuple):
    """How far the columns of J, scaled to unit length, are from being dependent."""

    pivots: Array  # one for each column, in falling order; each estimates a singular value
    resolution: float  # a pivot up to this size may be zero


class LinearModel(Protocol):
    """J and r at one point, as a pytree, in the form that a linear solver needs."""

    def column_norms(self) -> Array:
        """The norm of each column of J, or an estimate that scales with it."""

    def gradient(self, unit: Array) -> Array:
        """Jᵀr / unit."""

    def change(self, step: Array) -> Array:
        """‖J step‖."""

    def project(self, free: Array) -> Projection: ...

    def may_lack_rank(self) -> Flag:
        """Whether the columns that are not zero may be dependent."""

    def independence(self, free: Array) -> Independence:
        """Columns that are not `free` count as zero. Slow, so only for a few parameters."""

    def subproblem(self, scale: Array, free: Array, shift: Array | None = None) -> Subproblem: ...


def inverse_scale(scale: Array, free: Array | bool) -> Array:
    """D⁻¹, with zeros for the coordinates that cannot move or have no effect."""
    return where(free & (scale != 0), 1 / safe_divisor(scale), 0)


def cosine_offset(model: LinearModel, residual_norm: Array, free: Array) -> Array:
    """A proxy for ‖P r‖: the largest projection of r on a single free column."""
    gradient = model.gradient(safe_divisor(residual_norm))
    cosines = gradient * inverse_scale(model.column_norms(), free)
    return residual_norm * absolute(cosines).max()
