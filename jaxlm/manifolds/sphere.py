"""The unit sphere.

The tangent basis B at x is all but the first column of the Householder reflection that takes x
to the first axis. Steps follow great circles: retract(x, δ) = x cos‖δ‖ + Bδ sinc‖δ‖.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlm.manifolds import angles
from jaxlm.numerics import Array
from jaxlm.pytrees import pytree

# Any basis must jump somewhere. Ours does where x₀ has this value, at which optima are unlikely.
_SEAM = -0.55


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


@pytree
class Sphere:
    """A unit `vector` of any dimension. Axes before the last make an array of them.

    >>> north = Sphere(jnp.array([0.0, 0.0, 1.0]))
    >>> angle = jnp.linalg.norm(north.local(Sphere(jnp.array([1.0, 0.0, 0.0]))))
    >>> print(north.tangent_dim, f"{angle:.4f}")
    2 1.5708
    """

    vector: ArrayLike

    @property
    def tangent_dim(self) -> int:
        shape: tuple[int, ...] = np.shape(self.vector)
        if not shape or shape[-1] < 2:
            raise ValueError(f"Sphere has a vector of shape {shape}. Give two or more entries.")
        return shape[-1] - 1

    def get_batch_axes(self) -> tuple[int, ...]:
        return np.shape(self.vector)[:-1]

    def retract(self, delta: Array) -> "Sphere":
        """Travel along the great circle that `delta` points along, by the angle ‖delta‖."""
        square = _inner(delta, delta)
        along = self._reflect(jnp.concatenate([jnp.zeros_like(square), delta], -1))
        return Sphere(angles.cosine(square) * self._unit() + angles.sinc(square) * along)

    def local(self, other: "Sphere") -> Array:
        """The shortest step to `other`; to the antipode, one of the many."""
        tangent = self._reflect(other._unit())[..., 1:]
        square, cosine = _inner(tangent, tangent), _inner(self._unit(), other._unit())
        opposite = (square <= jnp.finfo(square.dtype).eps ** 2) & (cosine < 0)
        step = tangent * angles.angle_over_sine(jnp.where(opposite, 1, square), cosine)
        return jnp.where(opposite, jnp.zeros_like(step).at[..., 0].set(jnp.pi), step)

    def _unit(self) -> Array:
        vector = jnp.asarray(self.vector)
        return vector / jnp.sqrt(_inner(vector, vector))

    def _reflect(self, vector: Array) -> Array:
        x = self._unit()
        normal = jnp.asarray(x).at[..., 0].add(jnp.where(x[..., 0] > _SEAM, 1, -1))
        return vector - normal * (2 * _inner(normal, vector) / _inner(normal, normal))
