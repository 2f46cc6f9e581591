"""The width and the area of a peak f(u) that has no formula for them.

The top, and the two places where f has half that value, are found by halving intervals, without
derivatives. One Newton step on f(u) − f(top)/2 then gives each place its last digits and its slope.
The top needs none, since f is level there.

The area is a sum by the double exponential rule (Takahasi and Mori, 1974) on each side of the top,
over the distances d = d½ exp(π/2 sinh z) for even steps in z. That suits cusps and slow tails.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from jaxlm.control import Index, fori_loop
from jaxlm.models.parts import Params
from jaxlm.numerics import (
    Array,
    absolute,
    epsilon,
    ignore_fp_errors,
    namespace,
    safe_divisor,
    stop_gradient,
)
from jaxlm.pytrees import map_leaves

_Curve = Callable[[Array, Params], Array]

_HALVINGS = 26  # they leave an error of 10⁻⁶, which a level top or a Newton step squares
_FARTHEST_TOP = 64.0  # in widths from the centre
_OCTAVES = 32.0  # half the top's value is sought from 2⁻³² to 2³² widths away from it
_DIFFERENCE_STEP = 1e-3  # of the distance from the top: long enough for float32
_FARTHEST_NODE = 3.5  # in z, which is 10±¹¹ half widths
_NODES = 169  # on each side. They give a Gaussian's area nine digits.
_MOST_REMEMBERED = 256  # well above the peaks of one model


class Profile:
    """`curve(u, params)`, of about the size `width`, which has the shape of each parameter."""

    def __init__(self, curve: _Curve, params: Params, width: Array) -> None:
        # The places at which the curve is evaluated together lie along a new first axis.
        self._params, self._width = map_leaves(lambda a: a[None], (params, stop_gradient(width)))
        self._curve, self._fixed = curve, map_leaves(stop_gradient, self._params)
        self._sides = np.array([-1, 1], width.dtype).reshape(2, *[1] * width.ndim)

    @cached_property
    def _top(self) -> Array:
        xp = namespace(self._width)

        def halve(_: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            place, step = state
            places = xp.concatenate([place + step * self._sides, place])
            left, right, here = self._curve(places, self._fixed)[:, None]
            return place + xp.where(right > here, step, xp.where(left > here, -step, 0)), step / 2

        start = 0 * self._width, _FARTHEST_TOP / 2 * self._width
        return fori_loop(_HALVINGS, halve, start, self._width)[0]

    @cached_property
    def _half_widths(self) -> Array:
        xp, top = namespace(self._width), self._top
        level = self._curve(top, self._fixed) / 2

        def halve(_: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            distance, ratio = state
            is_inside = self._curve(top + distance * self._sides, self._fixed) > level
            return xp.where(is_inside, distance * ratio, distance / ratio), ratio**0.5

        start = self._width * abs(self._sides), 0 * self._width + 2 ** (_OCTAVES / 2)
        return fori_loop(_HALVINGS, halve, start, self._width)[0]

    @cached_property
    @ignore_fp_errors
    def fwhm(self) -> Array:
        """It is infinite if a side never falls to half."""
        xp, top, half = namespace(self._width), self._top, self._half_widths
        shares = 1 - _DIFFERENCE_STEP, 1, 1 + _DIFFERENCE_STEP
        places = [top + share * half * self._sides for share in shares]
        values = self._curve(xp.concatenate([*places, top]), self._params)
        fall = safe_divisor(stop_gradient(values[:2] - values[4:6]))
        half = half * (1 + 2 * _DIFFERENCE_STEP * (values[2:4] - values[6:] / 2) / fall)
        return xp.where(self._half_widths > 2 ** (_OCTAVES - 1) * self._width, np.inf, half).sum(0)

    @cached_property
    @ignore_fp_errors
    def area(self) -> Array:
        xp, top, half = namespace(self._width), self._top, self._half_widths
        negligible = epsilon(top) ** 2 * absolute(self._curve(top, self._fixed))
        step = 2 * _FARTHEST_NODE / (_NODES - 1)

        def add(node: Index, total: Array) -> Array:
            z = xp.asarray(node, top.dtype) * step - _FARTHEST_NODE
            distance = half * xp.exp(math.pi / 2 * xp.sinh(z))
            places = top + distance * self._sides
            # Where a curve has vanished, its slope may be undefined.
            counts = absolute(self._curve(places, self._fixed)) > negligible
            values = self._curve(xp.where(counts, places, top), self._params)
            return total + xp.where(counts, distance * xp.cosh(z), 0) * values

        return math.pi / 2 * step * fori_loop(_NODES, add, 0 * half, top).sum(0)


def profile_of(curve: _Curve, params: Params, width: Array) -> Profile:
    """Errors by differences move one parameter at a time, so most profiles of one fit recur."""
    xp = namespace(dict(params), width)
    width, *values = xp.broadcast_arrays(width, *params.values())
    if xp is np and width.ndim == 0:
        return _remembered(curve, tuple(params), *(a[()] for a in (width, *values)))
    return Profile(curve, dict(zip(params, values, strict=True)), width)


@lru_cache(maxsize=_MOST_REMEMBERED, typed=True)
def _remembered(curve: _Curve, names: tuple[str, ...], width: Array, *values: Array) -> Profile:
    return Profile(curve, dict(zip(names, values, strict=True)), width)
