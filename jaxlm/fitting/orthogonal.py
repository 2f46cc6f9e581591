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

from jaxlm.control import while_loop
from jaxlm.fitting.model import Reading
from jaxlm.fitting.noise import Gaussian, sigma_in
from jaxlm.fitting.predictors import Units, with_columns
from jaxlm.numerics import Array, absolute, epsilon, namespace, nonzero, root, where
from jaxlm.problem.inputs import Precision, broadcasts, is_concrete, is_number_list
from jaxlm.problem.layout import marked
from jaxlm.problem.objective import Objective
from jaxlm.problem.per_fit import PerFit, is_per_fit, one_fit
from jaxlm.problem.untraced import first_of, sampled, untraced
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import Proxy, unwrapped, with_proxies
from jaxlm.tracing.traced import Traced, Untraced, trace

Shape = tuple[int, ...]

_MOST_STEPS = 100
# A point has arrived when its step is this multiple of √ε of its distance, whose error is then ε.
_ARRIVED = 0.1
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


class _Distances:
    """The model of one fit as a function of u, over the flattened points."""

    def __init__(self, model: Callable[[list[Any]], Array], points: Points) -> None:
        xp, self._model, self._points = namespace(points), model, points
        self.known, count = points.y == points.y, len(points.y)
        self.y = where(self.known, points.y, 0)
        self.sigma = 1.0 if points.sigma is None else where(self.known, points.sigma, 1)
        pairs = [(x, s) for x, s in zip(points.x, points.sigma_x, strict=True) if s is not None]
        self.x = xp.concatenate([x.reshape(-1, count) for x, _ in pairs])
        spread = [xp.broadcast_to(s, x.shape).reshape(-1, count) for x, s in pairs]
        self.sigma_x = where(self.known[None], xp.concatenate(spread), 0)

    def like_x(self, rows: Array) -> list[Any]:
        """For each array of x, its share of these rows; None if it is exact."""
        arrays, first = [], 0
        for x, sigma in zip(self._points.x, self._points.sigma_x, strict=True):
            count = 0 if sigma is None else x.size // rows.shape[1]
            arrays.append(rows[first : first + count].reshape(x.shape) if count else None)
            first += count
        return arrays

    def values(self, x: Array) -> Array:
        pairs = zip(self.like_x(x), self._points.x, strict=True)
        return self._model([old if new is None else new for new, old in pairs]).ravel()

    def at(self, u: Array) -> _Linear:
        x, axes = self.x + self.sigma_x * u, np.eye(len(u), dtype=u.dtype)[:, :, None]
        if isinstance(u, np.ndarray):
            values, span = self.values(x), nonzero(np.ptp(self.x, axis=1, keepdims=True))
            steps = epsilon(u) ** (1 / 3) * np.clip(abs(x), np.minimum(self.sigma_x, span), span)
            ends = [(x + axis * steps, x - axis * steps) for axis in axes * (self.sigma_x > 0)]
            slopes = [(self.values(a) - self.values(b)) / nonzero((a - b).sum(0)) for a, b in ends]
        else:
            values, push = jax.linearize(self.values, x)
            slopes = [push(jnp.broadcast_to(axis, x.shape)) for axis in axes]
        xp, is_moved = namespace(u), self.sigma_x != 0
        scaled = where(is_moved, xp.stack(slopes), 0) * (
            self.sigma_x / xp.reshape(self.sigma, (1, -1))
        )
        return _Linear(u, where(self.known, (values - self.y) / self.sigma, 0), scaled)

    def nearest(self, like: Array) -> tuple[_Linear, Array]:
        """Where each point is nearest to the curve, and whether that was found."""
        xp, unit = namespace(like), epsilon(like)

        def rounding(at: _Linear) -> Array:
            """That of the distance."""
            of_x = absolute(at.slopes) * absolute(self.x) / nonzero(self.sigma_x)
            return 4 * unit * (absolute(self.y) / self.sigma + of_x.sum(0)) * at.weight**0.5

        def is_within(share: float, at: _Linear) -> Array:
            return (at.step**2).sum(0) ** 0.5 <= share * at.square**0.5 + rounding(at)

        def advance(
            state: tuple[_Linear, Array, Array, Array],
        ) -> tuple[_Linear, Array, Array, Array]:
            held, stride, is_moving, steps = state
            step = held.step
            trial = self.at(held.u + where(is_moving[None], stride[None] * step, 0))
            length, rest = ((step * other).sum(0) for other in (step, trial.step))
            slack = 4 * (unit * held.square + rounding(held) * held.square**0.5)
            is_nearer = is_moving & (trial.square <= held.square + slack) & (rest == rest)
            # Rounding, or noise in the model, leaves a step that no longer shrinks.
            is_stuck = is_within(unit ** (1 / 3), held) & ~(is_nearer & (abs(rest) < length / 2))
            secant = stride * length / xp.maximum(length - rest, length / 4 + (length == 0))
            stride = where(is_nearer, xp.minimum(secant, _LONGEST_STRIDE), stride / 4)
            held = _Linear(
                where(is_nearer[None], trial.u, held.u),
                where(is_nearer, trial.residual, held.residual),
                where(is_nearer[None], trial.slopes, held.slopes),
            )
            is_moving = is_moving & ~is_stuck & ~is_within(_ARRIVED * unit**0.5, held)
            return held, stride, is_moving, steps + 1

        start = self.at(xp.zeros(self.x.shape, like.dtype))
        is_moving = xp.isfinite(start.step).all(0) & ~is_within(_ARRIVED * unit**0.5, start)
        first = start, xp.ones_like(start.residual), is_moving, xp.int32(0)
        end = while_loop(lambda s: s[2].any() & (s[3] < _MOST_STEPS), advance, first)[0]
        return end, is_within(unit ** (1 / 3), end)

    def curvature(self, u: Array) -> Array:
        """For each point, 1 − ∂F/∂u; the identity where that is singular."""
        _, push = jax.linearize(lambda u: -self.at(u).step, u)
        identity = np.eye(len(u), dtype=u.dtype)
        matrix = jnp.stack([push(jnp.broadcast_to(axis[:, None], u.shape)) for axis in identity]).T
        size = matrix[:, 0, 0] if len(u) == 1 else jnp.linalg.det(matrix)
        return jnp.where((size > epsilon(u) ** 0.25)[:, None, None], matrix, identity[None])


def _solved(function: Traced, parts: list[Any], points: Points) -> tuple[Array, list[Any]]:
    """The prediction y + σR, and the shifts δ."""
    like = jax.tree.leaves(parts)[0]
    if isinstance(like, Proxy):
        assert isinstance(function, Untraced)
        call: Any = partial(with_proxies, function.call)
        parts, points = unwrapped((parts, points))
        points = jax.tree.map(
            lambda a: jnp.asarray(a, like.real.dtype) if a.dtype.kind == "f" else a, points
        )
    else:
        call = function
    distances = _Distances(partial(call, parts), points)
    if namespace(parts) is np:
        end, is_found = distances.nearest(distances.y)
        # Slopes from differences are rough, and this form does not depend on them.
        distance = np.sign(end.offset) * root(end.square)
    else:
        still_parts, still_points = lax.stop_gradient((parts, points))
        still = _Distances(partial(call, still_parts), still_points)
        end, is_found = still.nearest(still.y)
        # One step of Newton's method gives u its derivative, which R needs for its second.
        step, matrix = distances.at(end.u).step, still.curvature(end.u)
        if len(step) == 1:
            step = step / matrix[None, :, 0, 0]
        else:
            step = jnp.linalg.solve(matrix, step.T[..., None])[..., 0].T
        end = distances.at(end.u + step)
        distance = end.offset * end.weight**0.5
    prediction = distances.y + distances.sigma * where(is_found, distance, np.nan)
    shifts = distances.like_x(distances.sigma_x * end.u)
    pairs = zip(shifts, points.x, strict=True)
    zeros = namespace(prediction).zeros
    return prediction, [zeros(x.shape, prediction.dtype) if s is None else s for s, x in pairs]


@dataclass(frozen=True)
class Orthogonal:
    """The model's own `function`, and the `shifts` as one of the parameters and the `Points`."""

    function: Traced
    shifts: Traced


def orthogonal(
    objective: Objective,
    found: Reading,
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

    def made(which: int) -> Traced:
        def call(parts: list[Any], points: Points) -> PyTree:
            result: Any = _solved(function, parts, points)[which]
            return result if which else result.reshape(found.shape)

        if isinstance(function, Untraced):
            return replace(untraced(call, "model", examples, samples), epsilon=function.epsilon)
        return trace(call, *examples)

    return replace(objective, function=made(0), data=points), Orthogonal(function, made(1))


def _deviations(
    sigma_x: Any, found: Reading, x_units: Units, precision: Precision, batch: Shape | None
) -> list[Any]:
    """One for each array of x. `sigma_x` has the structure of x, or of a part of it."""
    tree = found.x_of(list(range(len(found.x))))
    paths = {i: path for path, i in jax.tree.leaves_with_path(tree) if type(i) is int}
    deviations = []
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
        return (
            (rows + is_moved * np.ptp(rows, axis=1, keepdims=True) / 1000)
            .astype(x.dtype)
            .reshape(x.shape)
        )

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
