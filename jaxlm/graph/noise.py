"""Noise models of factors. A residual is divided by σ, or multiplied by Lᵀ, where Ω = LLᵀ."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.inputs.arrays import broadcasts, is_concrete
from jaxlm.linear.sparse.small import product, semidefinite_cholesky
from jaxlm.numerics import root
from jaxlm.pytrees import pytree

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
        return broken | (np.linalg.eigvalsh(unit)[:, 0] < -_PRINTING_ERROR)
    return broken


def check(sigma: Any, information: Any) -> None:
    if sigma is not None and information is not None:
        raise ValueError("Factors got both sigma and information. Give one of them.")
    concrete = sigma is not None and is_concrete(sigma)
    if concrete and not np.all((np.asarray(sigma) > 0) & np.isfinite(np.asarray(sigma))):
        raise ValueError("sigma must be positive and finite. Leave out a factor that has none.")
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
                "semidefinite. Give the inverse of the measurement's covariance."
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

    def is_valid(self) -> Array:
        return jnp.all((self.sigma > 0) & jnp.isfinite(self.sigma))

    def prepare(self) -> "Deviations":
        return self

    def whiten(self, columns: Array) -> Array:
        return columns / self.sigma[..., None]


@pytree
class Information:
    """`lower` is L, once prepared. The axis over factors may have length one."""

    matrices: Array
    lower: Array | None = None

    def is_valid(self) -> Array:
        assert self.lower is not None
        scale = root(jnp.diagonal(self.matrices, axis1=1, axis2=2))
        error = jnp.abs(product(self.lower, self.lower.mT) - self.matrices)
        return jnp.all(error <= _PRINTING_ERROR**0.5 * scale[:, :, None] * scale[:, None])

    def prepare(self) -> "Information":
        symmetric = (self.matrices + self.matrices.mT) / 2
        return Information(symmetric, semidefinite_cholesky(symmetric))

    def whiten(self, columns: Array) -> Array:
        assert self.lower is not None
        return product(self.lower.mT, columns)
