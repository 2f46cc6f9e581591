"""A group of factors as the solver sees it: whitened residuals and Jacobians, for all at once.

A residual is divided by σ, or multiplied by Lᵀ for the information Ω = LLᵀ.

A robust loss is applied to each factor's squared norm z. Scaling its rows by √ρ′(z) gives a model
with the true gradient, and a curvature that never overshoots.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxlm.core.rows import Robust
from jaxlm.graph.kernels import Kernel
from jaxlm.linear.sparse.blocks import inner, product, rows_of, semidefinite_cholesky
from jaxlm.linear.sparse.incidence import Incidence
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import Array, Flag, absolute, root
from jaxlm.problem.inputs import broadcasts, is_concrete
from jaxlm.pytrees import pytree, static

# Files print six digits, which can leave a singular matrix this far from semidefinite.
_PRINTING_ERROR = 1e-5


def not_semidefinite(matrices: np.ndarray) -> np.ndarray:
    """Which of these matrices are not finite, symmetric and positive semidefinite."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
        unit = np.where(matrices == 0, 0, matrices / scale[:, :, None] / scale[:, None])
        broken = ~(np.abs(unit - unit.swapaxes(1, 2)).max((1, 2)) <= _PRINTING_ERROR)
    unit[broken] = 0
    try:
        np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        return cast(np.ndarray, broken | (np.linalg.eigvalsh(unit)[:, 0] < -_PRINTING_ERROR))
    return cast(np.ndarray, broken)


def check(sigma: Any, information: Any) -> None:
    if sigma is not None and information is not None:
        raise ValueError("Factors got both sigma and information. Give one of them.")
    concrete = sigma is not None and is_concrete(sigma)
    if concrete and not np.all(np.asarray(sigma) > 0):
        raise ValueError("sigma must be positive. An infinite one gives its entry no weight.")
    if information is None:
        return
    shape = information.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"information has shape {shape}. Give square matrices, or use sigma.")
    if is_concrete(information):
        wrong = not_semidefinite(np.asarray(information).reshape(-1, *shape[-2:]))
        if wrong.any():
            raise ValueError(
                f"information of factor {np.argmax(wrong)} is not symmetric and positive "
                f"semidefinite, as holds for {wrong.sum()} of its {len(wrong)} matrices. Give the "
                "inverse of the measurement's covariance."
            )


def check_shapes(sigma: Any, information: Any, factors: int, rows: int) -> None:
    if sigma is not None and not broadcasts(sigma.shape, (factors, rows)):
        raise ValueError(
            f"sigma has shape {sigma.shape}. Give a scalar, {(rows,)} for each entry of the "
            f"residual, {(factors, 1)} for each factor, or {(factors, rows)}."
        )
    shapes = (rows, rows), (factors, rows, rows)
    if information is not None and information.shape not in shapes:
        raise ValueError(f"information has shape {information.shape}. Give one of {shapes}.")


@pytree
class Deviations:
    """An array over factors and rows, of which either axis may have length one."""

    sigma: Array

    def is_valid(self) -> Flag:
        return (self.sigma > 0).all()

    def prepare(self) -> "Deviations":
        return self

    def whiten(self, columns: Array) -> Array:
        return columns / self.sigma[..., None]


@pytree
class Information:
    """`lower` is L, once prepared. The axis over factors may have length one."""

    matrices: Array
    lower: Array | None = None

    def is_valid(self) -> Flag:
        assert self.lower is not None
        scale = root(self.matrices.diagonal(axis1=1, axis2=2))
        error = absolute(product(self.lower, self.lower.mT) - self.matrices)
        allowed: Array = _PRINTING_ERROR**0.5 * scale[:, :, None] * scale[:, None]
        return (error <= allowed).all()

    def prepare(self) -> "Information":
        symmetric = (self.matrices + self.matrices.mT) / 2
        return Information(symmetric, semidefinite_cholesky(symmetric))

    def whiten(self, columns: Array) -> Array:
        assert self.lower is not None
        return product(self.lower.mT, columns)


@pytree
class Group:
    """Each factor sees a point with these `slots`."""

    kernel: Kernel
    noise: Deviations | Information | None
    loss: Robust | None
    slots: tuple[Slot, ...] = static()

    def prepare(self) -> "Group":
        return replace(self, noise=self.noise and self.noise.prepare())

    def is_valid(self) -> Flag:
        valid = np.True_ if self.loss is None else self.loss.is_valid()
        return valid if self.noise is None else valid & self.noise.is_valid()

    def gather(self, x: Point, incidence: Incidence, group: int) -> Point:
        """The point that each factor sees, with the factors along the first axis."""
        kinds = [kind for kind, slot in enumerate(x.slots) if slot.kind == "manifold"]
        held = dict(zip(kinds, x.elements, strict=True))
        elements = tuple(
            [rows_of(leaf, slot.indices) for leaf in held[slot.kind]]
            for slot in incidence.slots(group)
            if slot.kind in held
        )
        return Point(incidence.gather(x.coordinates, group), elements, self.slots)

    def residuals(self, seen: Point) -> Array:
        return self._whiten(self.kernel.residuals(seen)[..., None])[..., 0]

    def linearize(self, seen: Point) -> tuple[Array, Array]:
        residuals, jacobians = self.kernel.linearize(seen)
        return self._whiten(residuals[..., None])[..., 0], self._whiten(jacobians)

    def weigh(self, residuals: Array) -> tuple[Array, Array | None]:
        """Twice the cost of each factor, and any scale of its rows."""
        squares = inner(residuals, residuals, 1)
        if self.loss is None:
            return squares, None
        value, slope, _ = self.loss.derivatives(squares)
        return value, root(slope)

    def _whiten(self, columns: Array) -> Array:
        return columns if self.noise is None else self.noise.whiten(columns)
