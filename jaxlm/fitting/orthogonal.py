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

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.codegen.cache import for_host, is_eager
from jaxlm.control import while_loop
from jaxlm.core.bounds import Box
from jaxlm.fitting.model import TracedModel
from jaxlm.inputs.arrays import Precision, broadcasts, is_concrete, is_number_list
from jaxlm.inputs.data import Units, sigma_in, with_columns
from jaxlm.inputs.layout import marked
from jaxlm.inputs.untraced import first_of, sampled, untraced
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    absolute,
    epsilon,
    namespace,
    on_host,
    safe_divisor,
    safe_sqrt,
    where,
)
from jaxlm.problems.batched import PerFit, is_per_fit, one_fit
from jaxlm.problems.noise import Gaussian
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.on_host import HostObjective
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import unwrapped, with_proxies
from jaxlm.tracing.traced import Traced, Untraced, trace

Shape = tuple[int, ...]

_MOST_STEPS = 100
# A point has arrived when its step is this multiple of √ε of its distance, whose error is then ε.
_ARRIVED = 0.01
_LONGEST_STRIDE = 20.0


class Points(NamedTuple):
    """The data of an orthogonal fit. `sigma_x` is None for an array of x that is exact."""

    x: list[Any]
    sigma_x: list[Any]
    y: Any
    sigma: Any


class _Linear(NamedTuple):
    """The points at u. All arrays but the residual have the predictors along their first axis."""

    u: Array
    residual: Array
    slopes: Array

    @property
    def square(self) -> Array:
        return self.residual**2 + (self.u**2).sum(0)

    @property
    def offset(self) -> Array:
        """e."""
        return self.residual - (self.slopes * self.u).sum(0)

    @property
    def weight(self) -> Array:
        return 1 / (1 + (self.slopes**2).sum(0))

    @property
    def step(self) -> Array:
        """F(u) − u."""
        return -self.slopes * (self.offset * self.weight)[None] - self.u


class _Place(NamedTuple):
    """The points at u, with their steps, their distances, and the rounding errors of those."""

    at: _Linear
    step: Array
    distance: Array
    rounding: Array

    def is_within(self, share: float) -> Array:
        """Beside a steep curve, a point that has not moved is far more distant than it will be."""
        nearest = absolute(self.at.offset) * self.at.weight**0.5
        return (self.step**2).sum(0) ** 0.5 <= share * nearest + self.rounding


class _Approach(NamedTuple):
    held: _Place
    stride: Array  # the multiple of its step that each point tries next
    is_moving: Array
    steps: Array


def _like_x(rows: Array, points: Points) -> list[Array]:
    """The arrays of x, with these rows in place of those that have errors."""
    arrays, first = [], 0
    for x, sigma in zip(points.x, points.sigma_x, strict=True):
        count = 0 if sigma is None else x.size // rows.shape[1]
        arrays.append(rows[first : first + count].reshape(x.shape) if count else x)
        first += count
    return arrays


def _with_slopes(
    function: Traced, parts: list[Any], points: Points, x: Array
) -> tuple[Array, Array]:
    """The model's values at the rows x, and its slope along each row."""
    call = partial(with_proxies, function.call) if isinstance(function, Untraced) else function
    values, push = jax.linearize(lambda x: call(parts, _like_x(x, points)).ravel(), x)
    axes = np.eye(len(x), dtype=x.dtype)[:, :, None]
    return values, jnp.stack([push(jnp.broadcast_to(axis, x.shape)) for axis in axes])


_with_slopes_on_host = for_host(_with_slopes)


def _with_differences(
    function: Traced, parts: list[Any], points: Points, x: Array, sigma_x: Array
) -> tuple[Array, Array]:
    def values(x: Array) -> Array:
        return np.ravel(function(parts, _like_x(x, points)))

    span = safe_divisor(np.ptp(x, axis=1, keepdims=True))
    steps = (
        epsilon(x) ** (1 / 3)
        * np.clip(absolute(x), np.minimum(sigma_x, span), span)
        * (sigma_x != 0)
    )
    ends = [(x + axis * steps, x - axis * steps) for axis in np.eye(len(x))[:, :, None]]
    return values(x), np.array(
        [(values(a) - values(b)) / safe_divisor((a - b).sum(0)) for a, b in ends]
    )


class _Distances:
    """The model of one fit as a function of u, over the flattened points."""

    def __init__(self, function: Traced, parts: list[Any], points: Points) -> None:
        xp, self._function, self._parts, self._points = namespace(points), function, parts, points
        self.known, count = points.y == points.y, len(points.y)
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
        return _like_x(self.sigma_x * u, self._points._replace(x=zeros))

    def moved(self, u: Array) -> list[Array]:
        return _like_x(self.x + self.sigma_x * u, self._points)

    def at(self, u: Array) -> _Linear:
        given = self._function, self._parts, self._points, self.x + self.sigma_x * u
        if not on_host(u):
            values, slopes = _with_slopes(*given)
        elif isinstance(self._function, Untraced):
            values, slopes = _with_differences(*given, self.sigma_x)
        else:
            values, slopes = _with_slopes_on_host(*given)
        scaled = where(self.sigma_x != 0, slopes, 0) * (self.sigma_x / self.sigma[None])
        return _Linear(u, where(self.known, (values - self.y) / self.sigma, 0), scaled)

    def nearest(self) -> tuple[_Linear, Array]:
        """Where each point is nearest to the curve, and whether that was found."""
        xp, unit = namespace(self.y), epsilon(self.y)
        of_y, of_x = absolute(self.y) / self.sigma, absolute(self.x) / safe_divisor(self.sigma_x)

        def measured(at: _Linear) -> _Place:
            rounding = 4 * unit * (of_y + (absolute(at.slopes) * of_x).sum(0)) * at.weight**0.5
            return _Place(at, at.step, at.square**0.5, rounding)

        def advance(state: _Approach) -> _Approach:
            held, stride, is_moving, steps = state
            trial = measured(
                self.at(held.at.u + where(is_moving[None], stride[None] * held.step, 0))
            )
            length, rest = ((held.step * place.step).sum(0) for place in (held, trial))
            highest = held.distance * (1 + 2 * unit) + 2 * held.rounding
            is_nearer = is_moving & (trial.distance <= highest) & (rest == rest)
            # Rounding, or noise in the model, leaves a step that no longer shrinks.
            is_stuck = held.is_within(unit ** (1 / 3)) & ~(is_nearer & (abs(rest) < length / 2))
            secant = stride * length / xp.maximum(length - rest, length / 4 + (length == 0))
            stride = where(is_nearer, xp.minimum(secant, _LONGEST_STRIDE), stride / 4)
            flags = is_nearer, is_nearer[None]
            held = jax.tree.map(lambda a, b: where(flags[a.ndim - 1], a, b), trial, held)
            is_moving = is_moving & ~is_stuck & ~held.is_within(_ARRIVED * unit**0.5)
            return _Approach(held, stride, is_moving, steps + 1)

        start = measured(self.at(xp.zeros_like(self.x)))
        is_moving = xp.isfinite(start.step).all(0) & ~start.is_within(_ARRIVED * unit**0.5)
        first = _Approach(start, xp.ones_like(self.y), is_moving, xp.int32(0))
        end = while_loop(lambda s: s.is_moving.any() & (s.steps < _MOST_STEPS), advance, first).held
        return end.at, end.is_within(unit ** (1 / 3))

    def curvature(self, u: Array) -> Array:
        """For each point, 1 − ∂F/∂u; the identity where that is singular."""
        _, push = jax.linearize(lambda u: -self.at(u).step, u)
        identity = np.eye(len(u), dtype=u.dtype)
        matrix = jnp.stack([push(jnp.broadcast_to(axis[:, None], u.shape)) for axis in identity]).T
        size = matrix[:, 0, 0] if len(u) == 1 else jnp.linalg.det(matrix)
        return jnp.where((size > epsilon(u) ** 0.25)[:, None, None], matrix, identity[None])


def _in_trace(function: Traced, parts: list[Any], points: Points) -> tuple[Array, list[Array]]:
    """The prediction y + σR, and the shifts δ."""
    parts, points = unwrapped((parts, points))
    dtype = jax.tree.leaves(parts)[0].real.dtype
    points = jax.tree.map(lambda a: jnp.asarray(a, dtype if a.dtype.kind == "f" else None), points)
    distances = _Distances(function, parts, points)
    still = _Distances(*lax.stop_gradient((function, parts, points)))
    end, is_found = still.nearest()
    # One step of Newton's method gives u its derivative, which R needs for its second.
    step, matrix = distances.at(end.u).step, still.curvature(end.u)
    if len(step) == 1:
        step = step / matrix[None, :, 0, 0]
    else:
        step = jnp.linalg.solve(matrix, step.T[..., None])[..., 0].T
    end = distances.at(end.u + step)
    distance = where(is_found, end.offset * end.weight**0.5, np.nan)
    return distances.y + distances.sigma * distance, distances.shifts(end.u)


def _on_host(
    model: Objective, parts: list[Any], points: Points
) -> tuple[Array, list[Array], Callable[[Point, Box], Array]]:
    """As `_in_trace`, and a way to its Jacobian, which is that of the model at x + δ, scaled."""
    function = model.function
    if not isinstance(function, Untraced):
        dtype = function.computation.result.dtype
        parts, points = jax.tree.map(partial(_narrowed, dtype), (parts, points))
    distances = _Distances(function, parts, points)
    end, is_found = distances.nearest()

    def jacobian(x: Point, box: Box) -> Array:
        shifted = HostObjective.of(replace(model, data=distances.moved(end.u)), x, box)
        return shifted.linearize(x)[1] * end.weight[:, None] ** 0.5

    # Slopes may be rough, and this form does not depend on them.
    distance = where(is_found, np.sign(end.offset) * safe_sqrt(end.square), np.nan)
    return distances.y + distances.sigma * distance, distances.shifts(end.u), jacobian


def _narrowed(dtype: np.dtype[Any], array: Array) -> Array:
    kinds = {"f": dtype, "c": np.result_type(dtype, 1j)}
    return np.asarray(array, kinds.get(array.dtype.kind))


@dataclass(frozen=True)
class Orthogonal:
    """The model's own `function`, and the `shifts` as one of the parameters and the `Points`."""

    function: Traced
    shifts: Traced


def orthogonal(
    objective: Objective,
    found: TracedModel,
    sigma_x: Any,
    x_units: Units,
    precision: Precision,
    batch: Shape | None,
) -> tuple[Objective, Orthogonal]:
    """The objective of the distances, from that of the model."""
    data, function, layout = objective.observations, objective.function, found.layout
    if not isinstance(data, Gaussian) or one_fit(data).y.dtype.kind != "f":
        raise ValueError(
            "sigma_x needs real data with independent Gaussian noise. Give sigma as a deviation "
            "for each point, and leave noise out."
        )
    deviations = _deviations(sigma_x, found, x_units, precision, batch)
    points = Points(objective.data, deviations, data.y, data.sigma)
    _check_deviations(points)
    types = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), one_fit(points))
    first = jax.tree.map(
        lambda a: first_of(a.rows, 1) if is_per_fit(a) else a, points, is_leaf=is_per_fit
    )
    examples, samples = (layout.examples(precision), types), (layout.parts, first)
    _check_pointwise(function, examples[0], layout.parts, first)

    model = replace(objective, observations=Observations())

    def with_slopes(
        parts: list[Any], points: Points
    ) -> tuple[Array, Callable[[Point, Box], Array]]:
        prediction, _, jacobian = _on_host(model, parts, points)
        return prediction, jacobian

    def made(which: int) -> Traced:
        def call(parts: list[Any], points: Points) -> PyTree:
            is_plain = namespace(unwrapped(parts)) is np
            results: Any = (
                _on_host(model, parts, points) if is_plain else _in_trace(function, parts, points)
            )
            return results[1] if which else results[0].reshape(found.shape)

        if not isinstance(function, Untraced) and (batch is not None or not is_eager()):
            return trace(call, *examples)
        # One eager fit compiles no more than the model and its slopes.
        return replace(
            untraced(call, "model", examples, samples),
            with_slopes=None if which else with_slopes,
            is_exact=not isinstance(function, Untraced),
        )

    return replace(objective, function=made(0), data=points), Orthogonal(function, made(1))


def _deviations(
    sigma_x: Any, found: TracedModel, x_units: Units, precision: Precision, batch: Shape | None
) -> list[Any]:
    """One for each array of x. `sigma_x` has the structure of x, or of a part of it."""
    tree = found.x_of(list(range(len(found.x))))
    paths = {i: path for path, i in jax.tree.leaves_with_path(tree) if type(i) is int}
    deviations: list[Any] = []
    for i, x in enumerate(found.x):
        given, name = with_columns(sigma_x), f"x{jax.tree_util.keystr(paths[i])}"
        for step in paths[i]:
            if isinstance(given, Mapping):
                given = given.get(getattr(step, "key", None))
            elif isinstance(given, list | tuple) and (
                len(given) == len(found.x) or not is_number_list(given)
            ):
                given = given[step.idx]
        own = x.shape[found.batch_ndim :]
        spare = len(own) - len(found.shape)
        is_movable = x.dtype.kind == "f" and spare >= 0 and own[spare:] == found.shape
        if given is None or not found.is_read[i] or (not is_movable and len(found.x) > 1):
            deviations.append(None)
            continue
        if not is_movable:
            raise ValueError(
                f"sigma_x needs x to have a value for each point, but its shape {own} does not "
                f"end in {found.shape}. Put several predictors along the first axis."
            )
        sigma = precision.cast(sigma_in(x_units.get(name), given, "sigma_x"))
        whole = (batch or ()) + own
        # As for sigma, a shape that fits the points is read as theirs.
        if not broadcasts(sigma.shape, whole) and sigma.shape in (batch, own[:spare]):
            sigma = sigma.reshape(
                sigma.shape + (1,) * len(own if sigma.shape == batch else found.shape)
            )
        if not broadcasts(sigma.shape, whole):
            raise ValueError(f"sigma_x has shape {sigma.shape}. Give a scalar, or the shape {own}.")
        deviations.append(marked(sigma, len(own), batch))
    if all(sigma is None for sigma in deviations):
        raise ValueError(
            "sigma_x matches no array of x with a value for each point. Give it like x."
        )
    return deviations


def _check_deviations(points: Points) -> None:
    """In a batch, a fit with a bad deviation of its own gets a status."""
    y = points.y.rows if is_per_fit(points.y) else points.y
    for sigma in points.sigma_x:
        if sigma is None or is_per_fit(sigma) or not is_concrete(sigma, y):
            continue
        sigma = np.asarray(sigma)
        is_wrong, count = ~((sigma >= 0) & (sigma < np.inf)), y.shape[-1]
        if is_wrong.any() and is_wrong.size % count == 0:
            is_wrong = is_wrong.reshape(-1, count).any(0) & ~np.isnan(y)
        if is_wrong.any():
            raise ValueError(
                "sigma_x must be finite, and zero or more. To drop a point, make its y NaN."
            )


def _check_pointwise(function: Traced, types: list[Any], parts: list[Any], points: Points) -> None:
    """Moving some points must leave the values at the others as they are."""
    count = points.y.shape[-1]
    is_moved = np.random.default_rng(0).random(count) < 0.5
    parts = jax.tree.map(lambda a, like: (a + 0.01 * (a == 0)).astype(like.dtype), parts, types)

    def moved(x: Array, sigma: Array | None) -> Array:
        if sigma is None or not is_concrete(x):
            return x
        rows = np.asarray(x).reshape(-1, count)
        nudged: Array = rows + is_moved * np.ptp(rows, axis=1, keepdims=True) / 1000
        return nudged.astype(x.dtype).reshape(x.shape)

    before, after = (
        sampled(function, parts, x) for x in (points.x, list(map(moved, points.x, points.sigma_x)))
    )
    if before is None or after is None:
        return
    changes = np.nan_to_num(np.abs(np.ravel(after) - np.ravel(before)))
    if changes[~is_moved].max(initial=0) > 1e-3 * changes.max() + 8 * epsilon(before) * np.nanmax(
        abs(before)
    ):
        raise ValueError(
            "sigma_x needs a model whose value at a point depends on that point's x alone. Compute "
            "such things as the mean of x outside the model."
        )


def simulated(points: Points, shifts: list[Any], mean: Array, noise: Callable[[], Array]) -> Points:
    """Data sets around the shifted points, where the model gives `mean`. `noise` is whitened."""

    def scattered(x: Array, shift: Array, sigma: Array | None) -> Any:
        if sigma is None:
            return x
        draws = np.stack([noise() for _ in range(x.size // len(mean))], 1).reshape(-1, *x.shape)
        return PerFit((x + shift + np.nan_to_num(sigma) * draws).astype(x.dtype))

    y = mean + noise() * (1 if points.sigma is None else points.sigma)
    y = np.where(np.isnan(points.y), np.nan, y).astype(points.y.dtype)
    return points._replace(x=list(map(scattered, points.x, shifts, points.sigma_x)), y=PerFit(y))
