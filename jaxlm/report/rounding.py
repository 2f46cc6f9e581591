"""Numbers with as many digits as they deserve."""

import math
from decimal import Context, Decimal, localcontext
from typing import Any

# Powers of ten within which a number reads better without an exponent.
_PLAIN = range(-4, 7)
# A float64 has no more.
_MOST_DIGITS = 15


def number(value: Any, digits: int = 6) -> str:
    return format(float(value), f".{digits}g")


def with_error(value: Any, error: Any) -> tuple[str, str]:
    """The error to two digits, and the value to the same place.

    >>> with_error(3.14159, 0.0996), with_error(6.0221e23, 3.2e20)
    (('3.14', '0.10'), ('6.0221e+23', '0.0032e+23'))
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value), number(error, 2)
    # The user's decimal context must not matter.
    with localcontext(Context()):
        exact, spread = Decimal(float(value)), Decimal(f"{error:.1e}")
        leading = max(abs(exact), spread).adjusted()
        if leading - spread.adjusted() >= _MOST_DIGITS - 1:
            return number(value, _MOST_DIGITS), f"{error:.1e}"
        power, suffix = (0, "") if leading in _PLAIN else (leading, f"e{leading:+03d}")
        rounded, spread = exact.quantize(spread).scaleb(-power), spread.scaleb(-power)
        return f"{rounded:zf}{suffix}", f"{spread:f}{suffix}"
