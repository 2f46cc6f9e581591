"""Orthogonal distance regression, with the shifts of x eliminated point by point.

For one point, let u = δ/σₓ, r(u) = (f(x + σₓu) − y)/σ and g = ∂r/∂u. Its share of the cost is half
of R² = min r² + ‖u‖². With e = r − g·u, the Gauss-Newton step for that minimum leads to

    F(u) = −g e / (1 + ‖g‖²),

and where F(u) = u, the signed distance is R = e / √(1 + ‖g‖²). So the solver is given y + σR as the
prediction, which makes an ordinary fit of the parameters alone. Its Jacobian has the weights of
ODRPACK's covariance (Boggs, Byrd and Schnabel, 1987).

All points seek their minima at once, from u = 0. Each has its own step length, from the secant of
F(u) − u, and takes only steps that bring it nearer. One that does not arrive gives NaN.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.codegen.cache import for_host
from jaxlm.control import while_loop
from jaxlm.core.bounds import Box
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, absolute, epsilon, namespace, on_host, safe_divisor, where
from jaxlm.problems.objective import Objective
from jaxlm.problems.on_host import HostObjective
from jaxlm.pytrees import PyTree, map_leaves
from jaxlm.tracing.proxy import unwrapped, with_proxies
from jaxlm.tracing.traced import Traced, Untraced

# A point that has not arrived by then gives NaN.
_MAX_STEPS = 100
# A point has arrived when its step is this multiple of √ε of its distance, whose error is then ε.
_ARRIVED = 0.01
# The secant may lengthen a step by at most this factor.
_MAX_STRIDE = 20.0


class Points(NamedTuple):
    """The data of an orthogonal fit. `sigma_x` is None for an array of x that is exact."""

    x: list[Array]
    sigma_x: list[Array | None]
    y: Array
    sigma: Array | None


class _Linearized(NamedTuple):
    """u, r and g for all points. In u and g, the predictors lie along the first axis."""

    u: Array
    residual: Array
    slopes: Array

    @property
    def square(self) -> Array:
        """r² + ‖u‖²."""
        return self.residual**2 + (self.u**2).sum(0)

    @property
    def offset(self) -> Array:
        """e = r − g·u."""
        return self.residual - (self.slopes * self.u).sum(0)

    @property
    def weight(self) -> Array:
        return 1 / (1 + (self.slopes**2).sum(0))

    @property
    def step(self) -> Array:
        """F(u) − u."""
        return -self.slopes * (self.offset * self.weight)[None] - self.u


class _Measured(NamedTuple):
    """The points at u, with their steps, their distances, and the rounding errors of those."""

    at: _Linearized
    step: Array
    distance: Array
    rounding: Array

    def is_within(self, share: float) -> Array:
        """Whether the step is within this share of the distance that the point will end at.

        Its present distance would not do: beside a steep curve, that is far greater at first.
        """
        nearest = absolute(self.at.offset) * self.at.weight**0.5
        return (self.step**2).sum(0) ** 0.5 <= share * nearest + self.rounding


class _Search(NamedTuple):
    best: _Measured
    stride: Array  # the multiple of its step that each point tries next
    is_moving: Array
    steps: Array


def _unstacked(rows: Array, points: Points) -> list[Array]:
    """The arrays of x, with these rows in place of those that have errors."""
    arrays, first = [], 0
    for x, sigma in zip(points.x, points.sigma_x, strict=True):
        count = 0 if sigma is None else x.size // rows.shape[1]
        arrays.append(rows[first : first + count].reshape(x.shape) if count else x)
        first += count
    return arrays


def _with_slopes(
    function: Traced, parts: list[PyTree], points: Points, x: Array
) -> tuple[Array, Array]:
    """The model's values at the rows x, and its slope along each row."""
    call = partial(with_proxies, function.call) if isinstance(function, Untraced) else function
    values, push = jax.linearize(lambda x: call(parts, _unstacked(x, points)).ravel(), x)
    axes = np.eye(len(x), dtype=x.dtype)[:, :, None]
    return values, jnp.stack([push(jnp.broadcast_to(axis, x.shape)) for axis in axes])


_with_slopes_on_host = for_host(_with_slopes)


def _with_differences(
    function: Traced, parts: list[PyTree], points: Points, x: Array, sigma_x: Array
) -> tuple[Array, Array]:
    """`_with_slopes` by central differences."""

    def values(x: Array) -> Array:
        return np.ravel(function(parts, _unstacked(x, points)))

    span = safe_divisor(np.ptp(x, axis=1, keepdims=True))
    scale = np.clip(absolute(x), np.minimum(sigma_x, span), span)
    steps = epsilon(x) ** (1 / 3) * scale * (sigma_x != 0)
    ends = [(x + axis * steps, x - axis * steps) for axis in np.eye(len(x))[:, :, None]]
    slopes = ((values(a) - values(b)) / safe_divisor((a - b).sum(0)) for a, b in ends)
    return values(x), np.array(list(slopes))


class _Distances:
    """The model of one fit as a function of u, over the flattened points."""

    def __init__(self, function: Traced, parts: list[PyTree], points: Points) -> None:
        self._function, self._parts, self._points = function, parts, points
        xp, count = namespace(points), len(points.y)
        self.known = points.y == points.y
        self.y = where(self.known, points.y, 0)
        self.sigma = (
            xp.ones_like(self.y) if points.sigma is None else where(self.known, points.sigma, 1)
        )
        pairs = [(x, s) for x, s in zip(points.x, points.sigma_x, strict=True) if s is not None]
        self.x = xp.concatenate([x.reshape(-1, count) for x, _ in pairs])
        spread = [xp.broadcast_to(s, x.shape).reshape(-1, count) for x, s in pairs]
        self.sigma_x = where(self.known[None], xp.concatenate(spread), 0)

    def shifts(self, u: Array) -> list[Array]:
        """δ, for each array of x."""
        zeros = [namespace(u).zeros(x.shape, u.dtype) for x in self._points.x]
        return _unstacked(self.sigma_x * u, self._points._replace(x=zeros))

    def moved(self, u: Array) -> list[Array]:
        return _unstacked(self.x + self.sigma_x * u, self._points)

    def at(self, u: Array) -> _Linearized:
        given = self._function, self._parts, self._points, self.x + self.sigma_x * u
        if not on_host(u):
            values, slopes = _with_slopes(*given)
        elif isinstance(self._function, Untraced):
            values, slopes = _with_differences(*given, self.sigma_x)
        else:
            values, slopes = _with_slopes_on_host(*given)
        scaled = where(self.sigma_x != 0, slopes, 0) * (self.sigma_x / self.sigma[None])
        return _Linearized(u, where(self.known, (values - self.y) / self.sigma, 0), scaled)

    def nearest(self) -> tuple[_Linearized, Array]:
        """Where each point is nearest to the curve, and whether that was found."""
        xp, eps = namespace(self.y), epsilon(self.y)
        of_y, of_x = absolute(self.y) / self.sigma, absolute(self.x) / safe_divisor(self.sigma_x)

        def measured(at: _Linearized) -> _Measured:
            rounding = 4 * eps * (of_y + (absolute(at.slopes) * of_x).sum(0)) * at.weight**0.5
            return _Measured(at, at.step, at.square**0.5, rounding)

        def advance(state: _Search) -> _Search:
            best, stride, is_moving, steps = state
            step = where(is_moving[None], stride[None] * best.step, 0)
            trial = measured(self.at(best.at.u + step))
            length, rest = ((best.step * point.step).sum(0) for point in (best, trial))
            highest = best.distance * (1 + 2 * eps) + 2 * best.rounding
            is_nearer = is_moving & (trial.distance <= highest) & (rest == rest)
            # Rounding, or noise in the model, leaves a step that no longer shrinks.
            is_stuck = best.is_within(eps ** (1 / 3)) & ~(is_nearer & (abs(rest) < length / 2))
            secant = stride * length / xp.maximum(length - rest, length / 4 + (length == 0))
            stride = where(is_nearer, xp.minimum(secant, _MAX_STRIDE), stride / 4)
            flags = is_nearer, is_nearer[None]
            best = map_leaves(lambda a, b: where(flags[a.ndim - 1], a, b), trial, best)
            is_moving = is_moving & ~is_stuck & ~best.is_within(_ARRIVED * eps**0.5)
            return _Search(best, stride, is_moving, steps + 1)

        start = measured(self.at(xp.zeros_like(self.x)))
        is_moving = xp.isfinite(start.step).all(0) & ~start.is_within(_ARRIVED * eps**0.5)
        first = _Search(start, xp.ones_like(self.y), is_moving, xp.int32(0))
        end = while_loop(lambda s: s.is_moving.any() & (s.steps < _MAX_STEPS), advance, first).best
        return end.at, end.is_within(eps ** (1 / 3))

    def curvature(self, u: Array) -> Array:
        """For each point, 1 − ∂F/∂u; the identity where that is singular."""
        _, push = jax.linearize(lambda u: -self.at(u).step, u)
        identity = np.eye(len(u), dtype=u.dtype)
        matrix = jnp.stack([push(jnp.broadcast_to(axis[:, None], u.shape)) for axis in identity]).T
        size = matrix[:, 0, 0] if len(u) == 1 else jnp.linalg.det(matrix)
        return jnp.where((size > epsilon(u) ** 0.25)[:, None, None], matrix, identity[None])


def distances_in_trace(
    function: Traced, parts: list[PyTree], points: Points
) -> tuple[Array, list[Array]]:
    """The prediction y + σR, and the shifts δ."""
    parts, points = unwrapped((parts, points))
    dtype = jax.tree.leaves(parts)[0].real.dtype
    points = map_leaves(lambda a: jnp.asarray(a, dtype if a.dtype.kind == "f" else None), points)
    distances = _Distances(function, parts, points)
    constant = _Distances(*lax.stop_gradient((function, parts, points)))
    end, is_found = constant.nearest()
    # One step of Newton's method gives u its derivative, which R needs for its second.
    step, matrix = distances.at(end.u).step, constant.curvature(end.u)
    if len(step) == 1:
        step = step / matrix[None, :, 0, 0]
    else:
        step = jnp.linalg.solve(matrix, step.T[..., None])[..., 0].T
    end = distances.at(end.u + step)
    distance = where(is_found, end.offset * end.weight**0.5, np.nan)
    return distances.y + distances.sigma * distance, distances.shifts(end.u)


def distances_on_host(
    model: Objective, parts: list[PyTree], points: Points
) -> tuple[Array, list[Array], Callable[[Point, Box], Array]]:
    """y + σR, δ, and a function for the Jacobian of the first: the model's at x + δ, scaled."""
    function = model.function
    if not isinstance(function, Untraced):
        dtype = function.computation.result.dtype
        parts, points = map_leaves(partial(narrowed, dtype), (parts, points))
    distances = _Distances(function, parts, points)
    end, is_found = distances.nearest()

    def jacobian(x: Point, box: Box) -> Array:
        shifted = HostObjective.of(replace(model, data=distances.moved(end.u)), x, box)
        return shifted.linearize(x)[1] * end.weight[:, None] ** 0.5

    # Slopes may be rough, and this form does not depend on them.
    distance = where(is_found, np.sign(end.offset) * np.sqrt(end.square), np.nan)
    return distances.y + distances.sigma * distance, distances.shifts(end.u), jacobian


def narrowed(dtype: np.dtype[np.generic], array: Array) -> Array:
    """An argument of a plain call, back in the precision that a trace was made in."""
    kinds = {"f": dtype, "c": np.result_type(dtype, 1j)}
    return np.asarray(array, kinds.get(array.dtype.kind))
