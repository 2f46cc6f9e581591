"""An instrument's response: samples rⱼ that sum to 1 and lie a step h apart, moved by a shift s.

A line f is seen as Σ rⱼ f(x − (j − j₀)h − s), where the sample j₀ is the response's origin. That
evaluates f beyond the data too, so their ends are exact.

A causal model begins at time zero, and its response was measured at the points xᵢ of the data. It
is seen as gᵢ = Σ rⱼ f((i − j)h) over j ≤ i. This sum is a matrix product, since an FFT would leave
noise of either sign where g vanishes. As f jumps at zero, the shift is applied to g, which is read
at i − s/h by Catmull and Rom's cubic. Unlike straight lines, that has no kinks for a fit to meet.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxlm.models.parts import Axis, Frame, Params, Shape
from jaxlm.numerics import Array, HostArray, absolute, along_last_axis, dot, namespace, on_host
from jaxlm.pytrees import PyTree

Curve = Callable[[Array], Array]

_MOST_UNEVENNESS = 0.25  # in steps: more than a rounded x has, and less than a missing point gives
_BLOCK = 256  # this many sums share one matrix, whose size then grows only with the response's
_MARGIN = 0.25  # g is computed for this share of the data beyond their end, for shifts to the left
_SHIFTS = (0.25, 0.5, 1, 1.5, 2, 3, 4.5, 7, 10)  # the candidates, in widths of the response


def is_centred(samples: HostArray) -> bool:
    """Whether the middle sample is a part of the response's top."""
    return bool(samples[len(samples) // 2] >= samples.max() / 2)


class Response(Shape):
    """The response to a line. The search leaves it out, and finds the lines a little too wide."""

    _kind = "response"
    _parameters, _linear = ("shift",), ()

    def __init__(self, samples: HostArray, prefix: str, step: float | None) -> None:
        self._shares, self._step = samples / samples.sum(), step
        self._set_own_defaults(prefix, {"shift": 0.0}, "")
        # No prefix of another part has a space in it.
        self._label = f"response with {self.names[0]}"

    def seen(self, curve: Curve, x: Array, shift: Array) -> Array:
        """The convolution of the curve, along the last axis of x."""
        self._check_points(x)
        shares, (kept,) = self._shares, self._shares.nonzero()
        origin = (len(shares) - 1) / 2 if is_centred(shares) else shares.argmax()
        lags = along_last_axis((kept - origin).astype(x.dtype), x[..., None])
        step = self._step or _step_of(x)[..., None]
        places = (x - shift)[..., None] - lags * step
        values = curve(places.reshape(*places.shape[:-2], -1))
        values = values.reshape(*values.shape[:-1], x.shape[-1], len(kept))
        return (values * along_last_axis(shares[kept].astype(x.dtype), values)).sum(-1)

    def _check_points(self, x: Array) -> None:
        if self._step is None and (x.shape[-1] < 2 or (on_host(x) and np.isnan(_step_of(x)).any())):
            raise ValueError(
                "x is not evenly spaced, so it does not tell the step between the samples of "
                "response. Give that: convolved(response, step=...)."
            )

    def __repr__(self) -> str:
        return "A convolved model"

    def _columns(self, t: tuple[Array, ...], theta: Params) -> list[Array]:
        return []

    def _other_parameters(
        self, frame: Frame, theta: Params, coefficients: list[Array], given: Params
    ) -> dict[str, Array]:
        return {"shift": 0 * frame.span}

    def _term(self, x: PyTree, params: Params) -> Array:
        """In an outline a response is a factor, which to a plain evaluation is 1."""
        return np.ones((), np.float32)


class CausalResponse(Response):
    """The response to a model that begins at time zero."""

    _axes: ClassVar = {"shift": Axis("length", "shift", limits=(-_MARGIN, 1))}

    def seen(self, curve: Curve, x: Array, shift: Array) -> Array:
        self._check_points(x)
        step, count = _step_of(x), x.shape[-1]
        step = namespace(step).where(step > 0, step, np.nan)
        steps = np.arange(count + math.ceil(_MARGIN * count) + 2, dtype=x.dtype)
        sums = _causal_sums(curve(step * along_last_axis(steps, x)), self._shares)
        return _delayed(sums, shift / step, count)

    def _check_points(self, x: Array) -> None:
        if x.shape[-1] != len(self._shares):
            raise ValueError(
                f"response has {len(self._shares)} samples, but x has {x.shape[-1]} points. The "
                "response to a decay must be measured at x, so pad it with zeros, or cut it. For "
                "a line, use convolved(response, causal=False)."
            )
        if x.shape[-1] < 2 or (on_host(x) and not (_step_of(x) > 0).all()):
            raise ValueError(
                "x must rise in even steps for a causal convolution with response. Keep all the "
                "points, and mark those that are missing with NaN in y."
            )

    def _filtered(self, columns: list[Array], theta: Params) -> list[Array]:
        count, points = columns[0].shape[-1], len(self._shares)
        running = np.concatenate([[0], self._shares.cumsum()])
        shares = np.diff(np.interp(np.linspace(0, points, count + 1), range(points + 1), running))
        # The search has bins for points. The first holds the curve at its middle, not at zero.
        delay = theta.get("shift", 0 * columns[0][..., :1]) * ((points - 1) * count / points)
        delay = delay + (1 - count / points) / 2
        return [_delayed(_causal_sums(column, shares), delay, count) for column in columns]

    def _candidates(self, frame: Frame, residual: Array) -> dict[str, Array]:
        shifts = np.array([[0, *_SHIFTS, *(-s for s in _SHIFTS)]]) * self._width()
        return {"shift": shifts.astype(frame.t[0].dtype)}

    def _scales(self, theta: Params) -> dict[str, Array]:
        return {"shift": self._width() + 0 * theta["shift"]}

    def _width(self) -> float:
        """The full width at half height, as a share of the data."""
        return float(np.mean(self._shares >= self._shares.max() / 2))


def _step_of(x: Array) -> Array:
    """The step along the last axis, which is kept. It is NaN if the points are not even."""
    count = x.shape[-1]
    step = (x[..., -1:] - x[..., :1]) / (count - 1)
    even = x[..., :1] + step * along_last_axis(np.arange(count, dtype=x.dtype), x)
    is_even = (absolute(x - even) < _MOST_UNEVENNESS * absolute(step)).all(-1, keepdims=True)
    return namespace(x).where(is_even, step, np.nan)


def _causal_sums(values: Array, shares: HostArray) -> Array:
    """Σ sharesⱼ valuesᵢ₋ⱼ along the last axis."""
    xp, (*batch, count), shares = namespace(values), values.shape, np.trim_zeros(shares, "b")
    blocks = -(-count // _BLOCK)
    block = -(-count // blocks)
    length = len(shares) + block - 1
    padded = xp.pad(values.reshape(-1, count), [(0, 0), (len(shares) - 1, blocks * block - count)])
    windows = xp.stack([padded[:, i : i + length] for i in range(0, count, block)], 1)
    matrix = sliding_window_view(np.pad(shares, block - 1), block)[::-1].astype(values.real.dtype)
    sums = dot(windows.reshape(-1, length), matrix).reshape(len(padded), -1)
    return sums[:, :count].reshape(*batch, count)


def _delayed(values: Array, delay: Array, count: int) -> Array:
    """The values at i − delay for i < count: zero before their start, and level after their end."""
    xp, last = namespace(values, delay), values.shape[-1] - 1
    whole = xp.floor(-delay)
    s, reach = -delay - whole, last + 3
    first = xp.clip(xp.where(whole == whole, whole, 0), -reach, reach).astype(np.int32)
    index = first + along_last_axis(np.arange(-1, count + 2, dtype=np.int32), values)
    near = xp.where(index < 0, 0, xp.take_along_axis(values, xp.clip(index, 0, last), -1))
    a, b, c, d = (near[..., i : i + count] for i in range(4))
    cubic = b + s / 2 * (c - a + s * (2 * a - 5 * b + 4 * c - d + s * (3 * (b - c) + d - a)))
    # At the foot of a rise the cubic would dip below zero, which no mean of counts may.
    dips = ((cubic < 0) & (b >= 0) & (c >= 0)) | ((cubic > 0) & (b <= 0) & (c <= 0))
    return xp.where(dips, 0, cubic)
