"""SciPy's `loss` and `f_scale`, as the profile that `Robust.profile` would give."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm import losses
from jaxlm.engine.callback_rows import pad, padded
from jaxlm.staging.cache import compiled

LOSSES = {
    "linear": None,
    "huber": losses.Huber(),
    "soft_l1": losses.SoftL1(),
    "cauchy": losses.Cauchy(),
    "arctan": losses.Arctan(),
}
_LEAST_ROWS = 128


def profile_of(loss: Any, scale: float) -> Callable[[np.ndarray], np.ndarray] | None:
    """From residuals to C²ρ, ρ′ and ρ′ + 2zρ″, where z = (r / C)²."""
    if not callable(loss) and LOSSES[loss] is None:
        return None
    rho = partial(_given, loss) if callable(loss) else partial(_named, LOSSES[loss])

    def profile(residual: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            z = (residual / scale) ** 2
        # A bounded ρ would hide an infinite residual.
        if not np.all(np.isfinite(z)):
            return np.full((3, len(z)), np.inf)
        value, slope, bend = rho(z)
        return np.array([scale**2 * value, slope, slope + 2 * bend])

    return profile


@compiled
def _profile(loss: losses.Loss, z: Any) -> jax.Array:
    return jnp.stack(jax.vmap(loss._profile)(z))


def _named(loss: Any, z: np.ndarray) -> np.ndarray:
    return np.asarray(_profile(loss, pad(z, (padded(len(z), _LEAST_ROWS),))))[:, : len(z)]


def _given(loss: Callable[[np.ndarray], Any], z: np.ndarray) -> np.ndarray:
    rho = np.array(loss(z.copy()), float)
    if rho.shape != (3, len(z)):
        raise ValueError(
            f"The return value of `loss` callable has wrong shape. Return rho and its first two "
            f"derivatives, of shape {(3, len(z))}."
        )
    rho[2] *= z
    return rho
