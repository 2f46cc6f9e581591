"""Sine and cosine in float32 by arithmetic alone. XLA's call the C library for each element.

With x = kπ/2 + r and |r| ≤ π/4, the result is ±sin r or ±cos r, whose Taylor series reach float32's
precision in five terms. π/2 is split into parts short enough that their products with k are exact.
Beyond the range in which that holds the result is NaN, which sends a fit to the careful solver.
"""

import math
from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxlm.numerics import polynomial

LARGEST_ANGLE = 1e5

_HALF_PI = (201 / 2**7, 253 / 2**19, 170 / 2**27)
_HALF_PI_PARTS = (*_HALF_PI, math.pi / 2 - sum(_HALF_PI))
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(5)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(5)]


def sine(x: Array, quarter_turns: int) -> Array:
    """sin(x + quarter_turns · π/2)."""
    k = jnp.floor(x * (2 / math.pi) + 0.5)
    r = reduce(lambda rest, part: rest - k * part, _HALF_PI_PARTS, x)
    quadrant = k.astype(jnp.int32) + quarter_turns
    value = jnp.where(quadrant & 1 == 0, r * polynomial(_SINE, r * r), polynomial(_COSINE, r * r))
    value = jnp.where(quadrant & 2 == 0, value, -value)
    return jnp.where(jnp.abs(x) <= LARGEST_ANGLE, value, jnp.nan)
