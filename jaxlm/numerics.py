"""Array arithmetic that neither overflows, loses precision on a GPU, nor has NaN derivatives."""

from collections.abc import Sequence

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


def in_units(a: Array, axis: int | None) -> tuple[Array, Array]:
    """`a` as a share of its largest magnitude along `axis`, and that unit."""
    # The reciprocal of the unit must stay a normal number, or it is flushed to zero.
    tiny = float(jnp.finfo(a.dtype).tiny)
    unit = lax.stop_gradient(jnp.clip(jnp.max(jnp.abs(a), axis, keepdims=True), tiny, 1 / tiny))
    # XLA would turn (r / σ) / unit into r / (σ unit), which is 0 / 0 where r vanishes.
    return a * (1 / unit), unit


def norm(a: Array, axis: int = 0) -> Array:
    """The Euclidean norm along `axis`, right even where the squares would overflow or vanish."""
    shares, unit = in_units(a, axis)
    return root(jnp.sum(jnp.square(shares), axis)) * jnp.squeeze(unit, axis)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, written out. The constant coefficient comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def count(flags: Array) -> Array:
    """How many entries of a vector are true.

    XLA may hand a plain sum to a library, which would split a fused block in two; it keeps a
    reduction with two results for itself.
    """
    ones, zero = flags.astype(jnp.int32), jnp.zeros((), jnp.int32)
    total, some = lax.reduce(
        [ones, ones], [zero, zero], lambda a, b: [a[0] + b[0], a[1] | b[1]], (0,)
    )
    return total * some


def as_real(vector: Array) -> Array:
    """Interleave the real and imaginary parts of a complex vector."""
    if not jnp.iscomplexobj(vector):
        return vector
    return jnp.stack([vector.real, vector.imag], axis=-1).reshape(-1)


def extended(array: Array, axis: int, spare: int) -> Array:
    """With so many copies of its last entry along `axis`."""
    widths = [(0, spare if i == axis else 0) for i in range(array.ndim)]
    return jnp.pad(array, widths, "edge") if spare else array
