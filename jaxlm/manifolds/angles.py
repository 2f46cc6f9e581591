"""Even functions of an angle θ, as smooth functions of θ².

Their closed forms divide by θ, and lose their digits and their derivatives near zero. There each
is replaced by its Taylor series, with enough terms for float64.
"""

import math
from collections.abc import Callable, Sequence

from jaxlm.control import is_known_true
from jaxlm.numerics import Array, namespace, polynomial, where

# Below this θ², the series are used.
_SMALL_SQUARE = 0.25
# The series of the arctangent converges more slowly, and is used only below this tan²θ.
_SMALL_TANGENT_SQUARE = 0.01
# In those ranges, this many terms reach the precision of float64.
_TERMS = 8
# The series of `cotangent_remainder`: |B₂ₖ| / (2k)! for the Bernoulli numbers B₂, B₄, ...
_COTANGENT_SERIES = (
    1 / 12,
    1 / 720,
    1 / 30240,
    1 / 1209600,
    1 / 47900160,
    691 / 1307674368000,
    1 / 74724249600,
)


def _alternating(first: int) -> list[float]:
    """The series of cos θ if `first` is 0, of `sinc` if it is 1, of `sine_remainder` if 3."""
    return [(-1) ** k / math.factorial(2 * k + first) for k in range(_TERMS)]


def _even(closed: Callable[[Array], Array], series: Sequence[float], square: Array) -> Array:
    small = square < _SMALL_SQUARE
    if is_known_true(small.all()):
        return polynomial(series, square)
    near = polynomial(series, where(small, square, 0))
    return where(small, near, closed(namespace(square).sqrt(where(small, 1, square))))


def cosine(square: Array) -> Array:
    return _even(namespace(square).cos, _alternating(0), square)


def sinc(square: Array) -> Array:
    """sin θ / θ."""
    return _even(lambda t: namespace(t).sin(t) / t, _alternating(1), square)


def cosine_remainder(square: Array) -> Array:
    """(1 − cos θ) / θ²."""
    return sinc(square / 4) ** 2 / 2


def sine_remainder(square: Array) -> Array:
    """(θ − sin θ) / θ³."""
    return _even(lambda t: (t - namespace(t).sin(t)) / t**3, _alternating(3), square)


def cotangent_remainder(square: Array) -> Array:
    """(1 − ½θ cot ½θ) / θ²."""
    return _even(lambda t: (1 - _half_cotangent(t)) / t**2, _COTANGENT_SERIES, square)


def cotangent_remainder_slope(square: Array) -> Array:
    """The derivative of `cotangent_remainder` with respect to θ²."""

    def closed(angle: Array) -> Array:
        half = _half_cotangent(angle)
        return (half * (1 + half) + angle**2 / 4 - 2) / (2 * angle**4)

    return _even(closed, [k * term for k, term in enumerate(_COTANGENT_SERIES)][1:], square)


def _half_cotangent(angle: Array) -> Array:
    return angle / 2 / namespace(angle).tan(angle / 2)


def angle_over_sine(sine_square: Array, cosine: Array) -> Array:
    """atan2(s, c) / s, given s² and c."""
    xp = namespace(sine_square, cosine)
    small = (sine_square < _SMALL_TANGENT_SQUARE * cosine**2) & (cosine > 0)
    inverse = 1 / where(small, cosine, 1)
    series = [(-1) ** k / (2 * k + 1) for k in range(_TERMS)]
    near = inverse * polynomial(series, sine_square * inverse**2)
    sine = xp.sqrt(where(small, 1, sine_square))
    return where(small, near, xp.arctan2(sine, cosine) / sine)
