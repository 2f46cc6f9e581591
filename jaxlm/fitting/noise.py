"""Noise models: how a prediction and its data become residuals. A NaN datum is missing.

Gaussian noise gives the rows (μ − y)/σ, or L⁻¹(μ − y) for a covariance LLᵀ. For counts, the cost
is half the deviance, Σ μ − y − y ln(μ/y), whose minimum is the maximum of the likelihood. Its
rows are the means μ themselves, weighted by a blend of the expected curvature 1/μ and the observed
one, y/μ².
"""

from dataclasses import replace
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxlm.core.objective import Observations
from jaxlm.core.terms import Caution, Terms
from jaxlm.numerics import count, dot, epsilon
from jaxlm.pytrees import pytree

# An empty bin with a mean below this would otherwise have the curvature of a barrier, 1/μ, and
# could pass for converged while the other bins still pull.
_LEAST_MEAN = 0.1
# Some observed curvature tames the step where the mean is far below the count.
_MOST_EXPECTED = 0.9


@pytree
class Data(Observations):
    """`y` is flat. `broken` marks the points whose x is NaN, which must be missing."""

    y: Array
    broken: Array | None
    points: Array | None

    def prepare(self) -> "Data":
        return replace(self, points=count(self.present()))

    def count(self) -> Array | None:
        return self.points

    @property
    def known(self) -> Array:
        return ~jnp.isnan(self.y)

    def present(self) -> Array:
        return jnp.repeat(self.known, 2) if jnp.iscomplexobj(self.y) else self.known

    def _checked(self, values: Array) -> Array:
        return values if self.broken is None else jnp.where(self.broken, jnp.nan, values)

    def _difference(self, values: Array) -> Array:
        return jnp.where(self.known, self._checked(values) - self.y, 0)


@pytree
class Gaussian(Data):
    sigma: Array | None

    def residual(self, values: Array) -> Array:
        if self.sigma is None:
            return self._difference(values)
        return self._difference(values) * (1 / jnp.where(self.known, self.sigma, 1))

    def is_valid(self) -> Array:
        if self.sigma is None:
            return jnp.array(True)
        return jnp.all(~self.known | ((self.sigma > 0) & (self.sigma < jnp.inf)))


@pytree
class Whitened(Data):
    is_pointwise: ClassVar[bool] = False

    whitener: Array

    def residual(self, values: Array) -> Array:
        return dot(self.whitener, self._difference(values))

    def is_valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.whitener))


@pytree
class Correlated(Data):
    covariance: Array

    def prepare(self) -> Data:
        # The points that remain keep their own block of the covariance.
        identity = jnp.eye(len(self.y), dtype=self.covariance.dtype)
        block = jnp.where(self.known[:, None] & self.known[None], self.covariance, identity)
        whitener = solve_triangular(jnp.linalg.cholesky(block), identity, lower=True)
        return Whitened(self.y, self.broken, None, whitener).prepare()


@pytree
class Poisson(Data):
    is_gaussian: ClassVar[bool] = False

    def residual(self, values: Array) -> Array:
        return jnp.where(self.known, self._checked(values), 0)

    def terms(self, residual: Array, caution: Caution) -> Terms:
        mean, counts = residual, jnp.where(self.known, self.y, 0)
        empty = counts == 0
        share = counts / jnp.where(empty, 1, mean)
        # Rounding the share once, for both terms, keeps their small difference accurate.
        half = mean * (1 - share) + counts * jnp.log(jnp.where(empty, 1, share))
        deviance = jnp.where(mean < 0, jnp.nan, 2 * jnp.where(half < 0, 0, half))
        inverse = 1 / jnp.maximum(mean, epsilon(mean) ** 2)
        weight = inverse
        if caution is not None:
            blend = caution * _MOST_EXPECTED
            weight = blend * jnp.minimum(inverse, 1 / _LEAST_MEAN) + (1 - blend) * share * inverse
        return Terms(deviance, 1 - share, weight, deviance)

    def is_valid(self) -> Array:
        return ~jnp.any(self.y < 0)
