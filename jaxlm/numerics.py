"""Array arithmetic that neither overflows, loses precision on a GPU, nor has NaN derivatives."""

import jax.numpy as jnp
from jax import Array, lax


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision; accelerators default to less."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def nonzero(divisor: Array) -> Array:
    """Replace zeros by ones, for quotients whose numerator vanishes with the divisor."""
    return jnp.where(divisor == 0, 1, divisor)


def root(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(nonzero(square)))


def norm(a: Array, axis: int = 0) -> Array:
    """The Euclidean norm along `axis`, right even where the squares would overflow or vanish."""
    # The reciprocal of the unit must stay a normal number, or it is flushed to zero.
    tiny = float(jnp.finfo(a.dtype).tiny)
    unit = lax.stop_gradient(jnp.clip(jnp.max(jnp.abs(a), axis, keepdims=True), tiny, 1 / tiny))
    return root(jnp.sum(jnp.square(a / unit), axis)) * jnp.squeeze(unit, axis)


def as_real(vector: Array) -> Array:
    """Interleave the real and imaginary parts of a complex vector."""
    if not jnp.iscomplexobj(vector):
        return vector
    return jnp.stack([vector.real, vector.imag], axis=-1).reshape(-1)
