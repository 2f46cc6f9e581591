"""The rows of a problem, and costs other than ½‖r‖² as weighted least squares.

For a cost Σ φ(rᵢ), scaling row i of J by √wᵢ and replacing rᵢ by φ′(rᵢ)/√wᵢ gives a linear model
with the true gradient and the curvature JᵀWJ. For a robust loss, the weight w = ρ′ of iteratively
reweighted least squares (IRLS) never overshoots but converges slowly, and Newton's w = φ″ =
ρ′ + 2zρ″ converges fast but may vanish. The weight is a blend of the two, and the share of the
first falls as the solve nears its optimum.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.losses import Derivatives
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, namespace, norm, safe_divisor, safe_sqrt, where
from jaxlm.pytrees import PyTree, pytree, static

# The share of the IRLS weight in the blend. None asks for the weights of the covariance.
IrlsShare = Array | float | None


class Terms(NamedTuple):
    """How each row enters the cost."""

    square: Array  # 2φ
    influence: Array  # φ′
    weight: Array  # w
    squared_influence: Array  # in the units of `square`: for a plain row, r²

    @classmethod
    def plain(cls, residual: Array) -> "Terms":
        square = residual * residual
        return cls(square, residual, namespace(residual).ones_like(residual), square)

    def whitened(self) -> tuple[Array, Array]:
        """The factors for the rows of J, and the residual that goes with them."""
        factors = safe_sqrt(self.weight)
        return factors, self.influence / safe_divisor(factors)


class Rows(Protocol):
    """What a linearization needs of a problem. Implementations inherit from this."""

    def residual(self, x: Point) -> Array:
        """The real vector whose Jacobian is taken."""

    def linearize(self, x: Point) -> tuple[Array, Array]:
        """The residual, and the Jacobian of δ ↦ residual(retract(x, δ)) at zero."""

    def linearize_sparse(
        self, x: Point, box: Box | None, repairs: bool
    ) -> tuple[Array, SparseMatrix]:
        """The same for rows with a pattern. With `repairs`, entries are mended within the `box`."""
        raise TypeError("These rows have no pattern.")

    def rounding(self, x: Point) -> Array:
        """An estimate of the rounding error of each row; zeros where there is none to be had."""

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        """How the rows enter the cost, or None for the plain sum of squares."""

    def change(self, x: Point, step: Array) -> Array:
        """J step. A matrix-free solve needs it without J."""
        return self.linearize(x)[1] @ step

    def cost_norm(self, residual: Array) -> Array:
        """√(2 cost)."""
        terms = self.terms(residual, 1.0)
        return norm(residual) if terms is None else safe_sqrt(terms.square.sum())

    def probe(self, norms: "Probe", *arguments: PyTree) -> tuple[Array, ...]:
        """Call `norms(rows, *arguments)`, which may evaluate far from where the solve went."""
        return norms(self, *arguments)


# From rows to norms over them. The norms of several blocks of rows can then be combined.
Probe = Callable[..., tuple[Array, ...]]


@pytree
class Robust:
    """A loss of scale C on each `block` of real rows. `rho` is a pytree that takes vectors."""

    rho: Callable[[Array], Derivatives]
    scale: Array
    block: int = static()

    def is_valid(self) -> Flag:
        return (self.scale > 0) & (self.scale < np.inf)

    def apply(self, terms: Terms, irls_share: IrlsShare) -> Terms:
        value, slope, curvature = self.derivatives(terms.square)
        # Within a block, curvature differs by direction, which one weight cannot express.
        newton = namespace(slope).maximum(curvature, 0) if self.block == 1 else slope
        weight = slope if irls_share is None else irls_share * slope + (1 - irls_share) * newton
        influence, square = slope * terms.influence, slope**2 * terms.squared_influence
        return Terms(value, influence, weight * terms.weight, square)

    def derivatives(self, squares: Array) -> Derivatives:
        """For each row: its share of C²ρ, ρ′, and φ″ averaged over the directions of its block."""
        z = squares.reshape(-1, self.block).sum(1) if self.block > 1 else squares
        z = z * (1 / self.scale**2)
        value, slope, second = self.rho(z)
        # A bounded ρ would hide an infinite residual.
        value = where(z < np.inf, value * (self.scale**2 / self.block), z)
        curvature = slope + (2 / self.block) * second
        if self.block == 1:
            return value, slope, curvature
        return value.repeat(self.block), slope.repeat(self.block), curvature.repeat(self.block)
