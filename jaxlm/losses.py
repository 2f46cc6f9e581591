"""Robust losses, which limit the pull of outliers.

With a loss ρ of scale C, each squared residual z = r² adds ½ C² ρ(z / C²) to the cost, in place of
½ z. This is the meaning of SciPy's `f_scale`: residuals well below C count as usual.

A complex residual has z = |r|². With `block=k`, each run of k consecutive residuals has one z,
their sum of squares, so that a point with k coordinates is an outlier as a whole or not at all.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlm.pytrees import pytree, static

__all__ = ["Arctan", "Cauchy", "GemanMcClure", "Huber", "Loss", "SoftL1", "Tukey"]


@pytree
class Loss:
    """The base of all losses. For a loss of your own, define `rho` in a subclass.

    >>> class Welsch(Loss):
    ...     def rho(self, z):
    ...         return -jnp.expm1(-z)
    >>> Welsch(2.0)
    Welsch(scale=2.0, block=1)
    """

    scale: ArrayLike = 1.0
    block: int = static(default=1)

    def rho(self, z: Array) -> Array:
        """ρ at a scalar z ≥ 0. It rises from ρ(0) = 0, normally with slope one."""
        raise NotImplementedError(f"{type(self).__name__} must define rho(self, z).")

    def _profile(self, z: Array) -> tuple[Array, Array, Array]:
        return profile_of(self.rho, z)


def profile_of(rho: Callable[[Array], Array], z: Array) -> tuple[Array, Array, Array]:
    """ρ − ρ(0), ρ′ and zρ″."""
    one = jnp.ones_like(z)
    (value, slope), (_, bend) = jax.jvp(lambda z: jax.jvp(rho, (z,), (one,)), (z,), (z,))
    return value - rho(jnp.zeros_like(z)), slope, bend


@pytree
class Huber(Loss):
    """ρ = z up to 1, then 2√z − 1."""

    def rho(self, z: Array) -> Array:
        return self._profile(z)[0]

    def _profile(self, z: Array) -> tuple[Array, Array, Array]:
        # Autodiff would spend two more divisions on each point.
        inside = z <= 1
        slope = jax.lax.rsqrt(jnp.where(inside, 1, z))
        return jnp.where(inside, z, 2 * z * slope - 1), slope, jnp.where(inside, 0, -slope / 2)


@pytree
class SoftL1(Loss):
    """ρ = 2(√(1 + z) − 1)."""

    def rho(self, z: Array) -> Array:
        return 2 * z / (jnp.sqrt(1 + z) + 1)


@pytree
class Cauchy(Loss):
    """ρ = ln(1 + z)."""

    def rho(self, z: Array) -> Array:
        return jnp.log1p(z)


@pytree
class Arctan(Loss):
    """ρ = arctan z."""

    def rho(self, z: Array) -> Array:
        return jnp.arctan(z)


@pytree
class Tukey(Loss):
    """ρ = (1 − (1 − z)³) / 3 up to 1, then ⅓: residuals beyond the scale have no pull at all."""

    def rho(self, z: Array) -> Array:
        z = jnp.where(z > 1, 1, z)
        return z * (1 - z + z**2 / 3)


@pytree
class GemanMcClure(Loss):
    """ρ = z / (1 + z)."""

    def rho(self, z: Array) -> Array:
        # Each form keeps the digits of the value and its slope on its own side.
        return jnp.where(z < 1, z / (1 + z), 1 - 1 / (1 + z))
