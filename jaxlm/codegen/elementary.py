"""Elementary functions in plain arithmetic, for those that XLA leaves to the C library on a CPU.

One such call, made for each element, keeps a whole loop out of the vector lanes. In JAX 0.10, so
can XLA's own tanh and erf. Each function here reduces its argument to a short range, and sums an
economized Taylor series to the precision of the dtype:

    sine        x = kπ/2 + r with |r| ≤ π/4. π/2 is split into parts short enough that their
                products with k are exact.
    arctangent  atan(a/b) is 0, π/4 or π/2, plus the arctangent of a/b, (a − b)/(a + b) or −b/a,
                whichever is within tan(π/8).
    logarithm   x = 2ᵏm with √½ ≤ m < √2, and ln m = 2 atanh((m − 1)/(m + 1)).
    power       xʸ = exp(y ln x).

The relative error is within 4ε. For a power it is 2ε(1 + |y ln x|), about what the rounding of y
does anyway, and for the sine and cosine it is ε absolute. An angle beyond `LARGEST_ANGLE`, or a
quotient of infinities, gives NaN, which sends a fit to the second pass.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import count, takewhile

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from jaxlm.numerics import Array, epsilon, polynomial, tiny

# Up to here, the reduction of an angle is exact enough.
LARGEST_ANGLE = {np.dtype(np.float32): 1e5, np.dtype(np.float64): 1e9}

# The leading parts of π/2, for float32 and for float64.
_SHORT_PARTS = (201 / 2**7, 253 / 2**19, 170 / 2**27)
_LONG_PARTS = np.diff([0, *(math.floor(math.pi / 2 * 2**n) / 2**n for n in (22, 45, 52))]).tolist()
_HALF_PI = {
    np.dtype(np.float32): (*_SHORT_PARTS, math.pi / 2 - sum(_SHORT_PARTS)),
    # What float64 drops of π/2 is the cosine of what it keeps.
    np.dtype(np.float64): (*_LONG_PARTS, math.cos(math.pi / 2)),
}
_TAN_PI_8 = math.tan(math.pi / 8)
# The largest |t| for which the logarithm sums the series of 2 atanh t.
_LOGARITHM_RANGE = 3 - 8**0.5
# For a larger |x|, formulas such as exp(x) − 1 lose hardly a digit, and need no series.
_NEAR_ZERO = 0.5


def _series(coefficient: Callable[[int], float], x: Array, largest: float) -> Array:
    """Σ cₖx²ᵏ, to the precision of x up to |x| = `largest`."""
    negligible = epsilon(x) / 16

    def matters(k: int) -> bool:
        return abs(coefficient(k)) * largest ** (2 * k) > negligible

    first, *rest = map(coefficient, takewhile(matters, count()))
    # Chebyshev's economization. It spares the first term, which keeps the value at zero exact.
    tail = Polynomial(rest).convert([0, largest**2], Chebyshev)
    short = tail.trim(2 * negligible / largest**2).convert(kind=Polynomial)
    return polynomial([first, *map(float, short.coef)], x * x)


def sine(x: Array, quarter_turns: int = 0) -> Array:
    """sin(x + quarter_turns · π/2)."""
    k = jnp.floor(x * (2 / math.pi) + 0.5)
    r = reduce(lambda rest, part: rest - k * part, _HALF_PI[x.dtype], x)
    odd = r * _series(lambda n: (-1) ** n / math.factorial(2 * n + 1), r, math.pi / 4)
    even = _series(lambda n: (-1) ** n / math.factorial(2 * n), r, math.pi / 4)
    quadrant = k.astype(jnp.int32) + quarter_turns
    value = jnp.where(quadrant & 1 == 0, odd, even)
    value = jnp.where(quadrant & 2 == 0, value, -value)
    return jnp.where(jnp.abs(x) <= LARGEST_ANGLE[x.dtype], value, jnp.nan)


def arctangent(y: Array, x: Array) -> Array:
    """atan2(y, x)."""
    a, b = jnp.abs(y), jnp.abs(x)
    is_steep, is_flat = a * _TAN_PI_8 > b, a <= b * _TAN_PI_8
    numerator = jnp.where(is_flat, a, jnp.where(is_steep, -b, a / 2 - b / 2))
    denominator = jnp.where(is_flat, b, jnp.where(is_steep, a, a / 2 + b / 2))
    t = numerator / jnp.where(denominator == 0, 1, denominator)
    angle = t * _series(lambda n: (-1) ** n / (2 * n + 1), t, _TAN_PI_8)
    angle = jnp.where(is_flat, angle, angle + jnp.where(is_steep, math.pi / 2, math.pi / 4))
    angle = jnp.where(_has_sign(x), math.pi - angle, angle)
    return jnp.where(_has_sign(y), -angle, angle)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))


def _has_sign(x: Array) -> Array:
    """Whether the sign bit is set, as it is for −0."""
    return _bits(x) < 0


def logarithm(x: Array) -> Array:
    if x.dtype == np.float32:
        return jnp.log(x)
    digits = np.finfo(float).nmant
    k = (_bits(x) - np.float64(0.5**0.5).view(np.int64)) >> digits
    m = lax.bitcast_convert_type(_bits(x) - (k << digits), x.dtype)
    value = k.astype(jnp.int32).astype(x.dtype) * math.log(2) + _twice_atanh((m - 1) / (m + 1))
    edge = jnp.where(jnp.abs(x) < tiny(x), -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x >= tiny(x)) & (x < jnp.inf), value, edge)


def _twice_atanh(t: Array) -> Array:
    return 2 * t * _series(lambda n: 1 / (2 * n + 1), t, _LOGARITHM_RANGE)


def _log1p(x: Array) -> Array:
    t = x / (2 + x)
    return jnp.where(jnp.abs(t) < _LOGARITHM_RANGE, _twice_atanh(t), logarithm(1 + x))


def _small_hyperbolic(x: Array) -> tuple[Array, Array]:
    """sinh x, and cosh x − 1."""
    odd = _series(lambda n: 1 / math.factorial(2 * n + 1), x, _NEAR_ZERO)
    return x * odd, x * x * _series(lambda n: 1 / math.factorial(2 * n + 2), x, _NEAR_ZERO)


def _expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < _NEAR_ZERO, jnp.add(*_small_hyperbolic(x)), jnp.exp(x) - 1)


def _tanh(x: Array) -> Array:
    is_small, decay = jnp.abs(x) < _NEAR_ZERO, jnp.exp(-2 * jnp.abs(x))
    sinh, excess = _small_hyperbolic(x)
    numerator = jnp.where(is_small, sinh, jnp.where(x < 0, decay - 1, 1 - decay))
    return numerator / (1 + jnp.where(is_small, excess, decay))


def _asinh(x: Array) -> Array:
    size = jnp.abs(x)
    is_large = size > epsilon(x) ** -0.5
    value = _log1p(jnp.where(is_large, size - 1, size + x * x / (1 + jnp.sqrt(1 + x * x))))
    value = jnp.where(is_large, value + math.log(2), value)
    return jnp.where(x < 0, -value, value)


def power(x: Array, y: Array) -> Array:
    logarithms = logarithm(jnp.abs(x))
    size = jnp.exp(jnp.where((y == 0) | (logarithms == 0), 0, y * logarithms))
    is_whole, is_even = y == jnp.floor(y), y / 2 == jnp.floor(y / 2)
    value = jnp.where(_has_sign(x) & is_whole & ~is_even, -size, size)
    return jnp.where((x < 0) & (x > -jnp.inf) & ~is_whole, jnp.nan, value)


def _cube_root(x: Array) -> Array:
    """A step of Newton's method removes the error that a large logarithm leaves."""
    size = jnp.abs(x)
    root = jnp.exp(logarithm(size) / 3)
    root = jnp.where((root > 0) & (root < jnp.inf), root + (size / root**2 - root) / 3, root)
    return jnp.where(x < 0, -root, root)


def _error_function(x: Array) -> Array:
    near = _series(lambda n: (-1) ** n / (math.factorial(n) * (2 * n + 1)), x, _NEAR_ZERO)
    far = jnp.sign(x) * (1 - lax.erfc(jnp.abs(x)))
    return jnp.where(jnp.abs(x) < _NEAR_ZERO, x * near * (2 / math.sqrt(math.pi)), far)


def _other_leg(x: Array) -> Array:
    """√(1 − x²), without cancellation."""
    return jnp.sqrt((1 - x) * (1 + x))


DTYPES = frozenset(_HALF_PI)
# By the name of the primitive. The operands have one shape, and one of the `DTYPES`.
FUNCTIONS: dict[str, Callable[..., Array]] = {
    "sin": sine,
    "cos": partial(sine, quarter_turns=1),
    "tan": lambda x: sine(x) / sine(x, 1),
    "atan": lambda x: arctangent(x, jnp.ones_like(x)),
    "atan2": arctangent,
    "asin": lambda x: arctangent(x, _other_leg(x)),
    "acos": lambda x: arctangent(_other_leg(x), x),
    "log": logarithm,
    "log1p": _log1p,
    "expm1": _expm1,
    "tanh": _tanh,
    "asinh": _asinh,
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) / 2,
    "pow": power,
    "cbrt": _cube_root,
    "erf": _error_function,
}
