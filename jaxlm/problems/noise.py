"""Noise models: how a prediction and its data become residuals. A NaN datum is missing.

Gaussian noise gives the rows (μ − y)/σ, or L⁻¹(μ − y) for a covariance LLᵀ. For counts, the cost
is half the deviance, Σ μ − y − y ln(μ/y), whose minimum is the maximum of the likelihood. Its
rows are the means μ themselves, weighted by a blend of the expected curvature 1/μ and the observed
one, y/μ².
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from jaxlm.codegen.sums import sum_products
from jaxlm.core.rows import IrlsShare, Terms
from jaxlm.linear.factorizations import cholesky, solve_lower
from jaxlm.numerics import Array, Flag, count_true, dot, epsilon, namespace, on_host, where
from jaxlm.problems.objective import Observations
from jaxlm.pytrees import pytree

# An empty bin with a mean below this would otherwise have the curvature of a barrier, 1/μ, and
# could pass for converged while the other bins still pull.
_MIN_MEAN = 0.1
# Some observed curvature tames the step where the mean is far below the count.
_MAX_EXPECTED_SHARE = 0.9


@pytree
class Data(Observations):
    y: Array  # flat
    broken: Array | None  # marks the points whose x is NaN, whose y must be missing
    points: Array | None  # the `count`, once it has been prepared on the host

    def prepare(self) -> "Data":
        # In a trace the count is made where it is used, so that no loop has to carry it.
        return replace(self, points=count_true(self.present())) if on_host(self.y) else self

    def count(self) -> Array | None:
        # The stacked sets of a global fit are counted one by one.
        is_uncounted = self.points is None and self.y.ndim == 1
        return count_true(self.present()) if is_uncounted else self.points

    def mean(self) -> Array:
        (total,) = sum_products(lambda: [where(self.known, self.y, 0)], ((0,),))
        parts = 2 if self.y.dtype.kind == "c" else 1
        mean = parts * total / count_true(self.present()).astype(total.dtype)
        return namespace(total).full_like(self.y, mean)

    @property
    def known(self) -> Array:
        return self.y == self.y

    def present(self) -> Array:
        return self.known.repeat(2) if self.y.dtype.kind == "c" else self.known

    def residual(self, values: Array) -> Array:
        return self.tangent(self._nan_where_broken(values) - self.y)

    def tangent(self, changes: Array) -> Array:
        is_real = changes.dtype == self.y.dtype and changes.dtype.kind == "f"
        points = self.points
        if is_real and points is not None and on_host(points) and points == len(self.y):
            return changes
        # Complex data have two rows for each point, even if the model is real.
        dtype = namespace(changes).result_type(changes, self.y)
        return where(self.known, changes, 0).astype(dtype, copy=False)

    def _nan_where_broken(self, values: Array) -> Array:
        return values if self.broken is None else where(self.broken, np.nan, values)


@pytree
class Gaussian(Data):
    sigma: Array | None

    def tangent(self, changes: Array) -> Array:
        changes = Data.tangent(self, changes)
        return changes if self.sigma is None else changes * (1 / where(self.known, self.sigma, 1))

    def is_valid(self) -> Flag:
        if self.sigma is None:
            return super().is_valid()
        return (~self.known | ((self.sigma > 0) & (self.sigma < np.inf))).all()


@pytree
class Whitened(Data):
    is_pointwise: ClassVar[bool] = False
    whitener: Array  # L⁻¹

    def tangent(self, changes: Array) -> Array:
        return dot(self.whitener, Data.tangent(self, changes).T).T

    def is_valid(self) -> Flag:
        return namespace(self.whitener).isfinite(self.whitener).all()


@pytree
class Correlated(Data):
    covariance: Array

    def prepare(self) -> Data:
        # The points that remain keep their own block of the covariance.
        identity = namespace(self.y).eye(len(self.y), dtype=self.covariance.dtype)
        block = where(self.known[:, None] & self.known[None], self.covariance, identity)
        whitener = solve_lower(cholesky((block + block.T) / 2), identity)
        return Whitened(self.y, self.broken, None, whitener).prepare()


@pytree
class Poisson(Data):
    is_gaussian: ClassVar[bool] = False

    def residual(self, values: Array) -> Array:
        return self.tangent(self._nan_where_broken(values))

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms:
        xp, mean, counts = namespace(residual), residual, where(self.known, self.y, 0)
        empty = counts == 0
        ratio = counts / where(empty, 1, mean)
        # Rounding the ratio once, for both terms, keeps their small difference accurate.
        half = mean * (1 - ratio) + counts * xp.log(where(empty, 1, ratio))
        deviance = where(mean < 0, np.nan, 2 * where(half < 0, 0, half))
        inverse = 1 / xp.maximum(mean, epsilon(mean) ** 2)
        weight = inverse
        if irls_share is not None:
            blend = irls_share * _MAX_EXPECTED_SHARE
            weight = blend * xp.minimum(inverse, 1 / _MIN_MEAN) + (1 - blend) * ratio * inverse
        return Terms(deviance, influence=1 - ratio, weight=weight, squared_influence=deviance)

    def is_valid(self) -> Flag:
        return ~(self.y < 0).any()
