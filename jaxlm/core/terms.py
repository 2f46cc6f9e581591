"""Costs other than ½‖r‖², as weighted least squares.

For a cost Σ φ(rᵢ), scaling row i of J by √wᵢ and replacing rᵢ by φ′(rᵢ)/√wᵢ gives a linear model
with the true gradient and the curvature JᵀWJ. For a robust loss, w = ρ′ never overshoots but
converges slowly, and w = φ″ = ρ′ + 2zρ″ converges fast but may vanish. The weight is a blend of
the two, and `caution`, the share of the first, falls as the solve nears its optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxlm.numerics import nonzero, root
from jaxlm.pytrees import pytree, static
from jaxlm.staging.traced import Traced

# None asks for the weights of the covariance.
Caution = Array | float | None


class Terms(NamedTuple):
    """For each row: twice its cost, φ′, the weight, and the square of its part in the spread."""

    square: Array
    pull: Array
    weight: Array
    spread: Array

    @classmethod
    def plain(cls, residual: Array) -> "Terms":
        return cls(residual**2, residual, jnp.ones_like(residual), residual**2)

    def whitened(self) -> tuple[Array, Array]:
        """The factors for the rows of J, and the residual that goes with them."""
        factors = root(self.weight)
        return factors, self.pull / nonzero(factors)


@pytree
class Robust:
    """`rho` gives ρ, ρ′ and zρ″ at a scalar z. `block` counts real rows."""

    rho: Traced
    scale: Array
    block: int = static()

    def is_valid(self) -> Array:
        return (self.scale > 0) & jnp.isfinite(self.scale)

    def apply(self, terms: Terms, caution: Caution) -> Terms:
        value, slope, stiffness = self.profile(terms.square)
        # Within a block, curvature differs by direction, which one weight cannot express.
        sharp = jnp.maximum(stiffness, 0) if self.block == 1 else slope
        weight = slope if caution is None else caution * slope + (1 - caution) * sharp
        return Terms(value, slope * terms.pull, weight * terms.weight, slope**2 * terms.spread)

    def profile(self, squares: Array) -> tuple[Array, Array, Array]:
        """For each row: its share of C²ρ, ρ′, and φ″ averaged over the directions of its block."""
        z = squares.reshape(-1, self.block).sum(1) if self.block > 1 else squares
        z = z * (1 / self.scale**2)
        value, slope, bend = jax.vmap(self.rho)(z)
        value = value * (self.scale**2 / self.block)
        # A bounded ρ would hide an infinite residual.
        value = jnp.where(z < jnp.inf, value, z)
        value, slope, stiffness = (
            jnp.repeat(column, self.block) if self.block > 1 else column
            for column in (value, slope, slope + (2 / self.block) * bend)
        )
        return value, slope, stiffness
