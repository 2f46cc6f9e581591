"""A model and its data, checked and turned into a problem; and the way back from its outcome."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.batch.devices import on_mesh
from jaxlm.codegen.cache import is_eager
from jaxlm.core.bounds import Box
from jaxlm.fitting import ties
from jaxlm.fitting.model import TracedModel, read_at_enough_precision, read_model, starts_of
from jaxlm.fitting.orthogonal import Orthogonal, orthogonal
from jaxlm.fitting.starts import Guess, with_placeholders
from jaxlm.fitting.ties import Tied, Ties
from jaxlm.inputs import units
from jaxlm.inputs.arrays import Precision, Stored, as_array, is_concrete
from jaxlm.inputs.bounds import per_coordinate
from jaxlm.inputs.closures import expects_radians
from jaxlm.inputs.data import observations, predictors, sigma_in
from jaxlm.inputs.functions import count_rows, objective_of, require_callable
from jaxlm.inputs.labels import in_order, labels_of, like_rows, warn_of_other_order
from jaxlm.inputs.layout import Layout, marked
from jaxlm.inputs.problem import Settings, UserProblem
from jaxlm.manifolds.point import Point
from jaxlm.models.model import Model
from jaxlm.models.shape import is_ready_made, names_of
from jaxlm.numerics import Array, HostArray, namespace
from jaxlm.problems.batched import mark, one_fit, unmark
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree
from jaxlm.uncertainty.derived import values_at


class Noise(NamedTuple):
    """The arguments that describe the errors of the data."""

    sigma: Any
    absolute_sigma: bool
    noise: str
    sigma_x: Any = None


@dataclass(frozen=True, kw_only=True)
class FitProblem(UserProblem):
    """A problem with what only a fit has.

    Attributes:
        model: The user's.
        call: The model as it is fitted, with any ties.
        x_of: x as the model takes it, from the arrays that the task holds.
        guess: How to find the start, until that is done.
        ties: The tied coordinates, and the function that gives them.
        orthogonal: The functions of a fit with errors in x.
    """

    model: Callable[..., Any]
    call: Callable[..., Any]
    x_of: Callable[[list[Any]], PyTree]
    guess: Guess | None = None
    ties: tuple[HostArray, Objective] | None = None
    orthogonal: Orthogonal | None = None

    @property
    def curve(self) -> Objective:
        """The model alone at the fit's own x, without data or loss."""
        bare = replace(self.task.objective, observations=Observations(), loss=None)
        if self.orthogonal is None:
            return bare
        return replace(bare, function=self.orthogonal.function, data=bare.data.x)

    def started(self) -> Self:
        """With the starts that were left out. The data must be in memory."""
        if self.guess is None:
            return self
        task = self.guess.started(self.task, self.curve.data, self.layout)
        return replace(self, task=task, guess=None)

    def with_positive_widths(self, outcome: Outcome) -> Outcome:
        """A width that enters by its size alone changes its sign, if its bounds allow that."""
        names, at = names_of(self.model, "_even"), outcome.x.coordinates
        if not names or self.task.constraints is not None:
            return outcome
        is_even = per_coordinate(dict.fromkeys(names, True), False, "model", self.layout, None)
        turns = (at < 0) & is_even.reshape((1,) * (at.ndim - 1) + (-1,))
        if is_concrete(turns) and not turns.any():
            return outcome
        xp = namespace(at)
        if self.task.box is not None:
            upper = unmark(self.task.box.upper, lambda rows: rows.reshape(at.shape))
            turns = turns & (outcome.active_bounds == 0) & (-at < xp.broadcast_to(upper, at.shape))
        signs = xp.where(turns, -1, 1).astype(at.dtype)
        covariance: Any = outcome.covariance
        turned = covariance * signs[..., None] * signs[..., None, :]
        covariance = xp.where(xp.isinf(covariance), covariance, turned)
        return replace(outcome, x=outcome.x.at(at * signs), covariance=covariance)

    def with_tied_values(self, outcome: Outcome) -> Outcome:
        if self.ties is None:
            return outcome
        flags, function = self.ties
        batch, xp = outcome.status.shape, namespace(outcome.cost)
        x, covariance = _by_fit((outcome.x, outcome.covariance), batch)
        found = ties.filled_in(function, flags, x, covariance)
        at, errors, covariance = (
            xp.asarray(a).reshape(batch + a.shape[bool(batch) :]) for a in found
        )
        stderr = xp.where(flags.reshape((1,) * len(batch) + (-1,)), errors, outcome.stderr)
        return replace(outcome, x=outcome.x.at(at), stderr=stderr, covariance=covariance)

    def parameters(self, x: Point) -> PyTree:
        if self.ties is not None:
            batch, size = x.coordinates.shape[:-1], x.size
            blank = namespace(x.coordinates).zeros((*batch, size, size), x.coordinates.dtype)
            some = x.coordinates[..., 0]
            x = self.with_tied_values(
                Outcome(x, some, some, some, some, stderr=x.coordinates, covariance=blank)
            ).x
        return super().parameters(x)

    def x_shift(self, outcome: Outcome) -> list[Array] | None:
        """δ, for each array of x."""
        if self.orthogonal is None:
            return None
        batch = outcome.status.shape
        objective = Objective(self.orthogonal.shifts, self.task.objective.data)
        shifts = values_at(objective, _by_fit(outcome.x, batch))
        pairs = zip(shifts, one_fit(objective.data.x), strict=True)
        return [namespace(outcome.cost).asarray(a).reshape(batch + x.shape) for a, x in pairs]


def _by_fit(tree: PyTree, batch: tuple[int, ...]) -> PyTree:
    size = math.prod(batch)
    return (
        mark(jax.tree.map(lambda a: a.reshape(size, *a.shape[len(batch) :]), tree))
        if batch
        else tree
    )


@contextmanager
def fit_problem(
    model: Callable[..., Any],
    x: PyTree,
    y: Any,
    p0: Any,
    noise: Noise,
    settings: Settings,
    tied: Tied | None = None,
    in_batch: bool = False,
    x_per_fit: bool = False,
) -> Iterator[FitProblem]:
    """The problem, to be solved within this context, which sets its precision."""
    require_callable(model, "model")
    inputs, mesh = on_mesh((x, y, p0, noise.sigma, noise.sigma_x), settings.mesh)
    (x, y, p0, sigma, sigma_x), bounds, fixed = inputs, settings.bounds, settings.fixed
    for name, given in (("x", x), ("sigma", sigma), ("sigma_x", sigma_x)):
        warn_of_other_order(name, given, y)
    if in_batch:
        p0, bounds, fixed = like_rows((p0, bounds, fixed), y)
    settings = replace(settings, bounds=bounds, fixed=fixed, mesh=mesh).like_start(p0)
    if in_batch and is_eager() and Stored.suits(y):
        sigma = Stored.of(sigma) if Stored.suits(sigma) and sigma.shape == y.shape else sigma
        y = Stored.of(y)
    (x, x_units), y_unit, start_units = predictors(x), units.unit_of(y), units.units_in("p0", p0)
    p0, guessed = with_placeholders(model, p0)
    links, call = None, model
    if tied is not None and tied != {}:
        links = Ties.of(tied, model, names_of(model, "_even"))
        p0 = in_order(p0, [k for k in links.positional if k in (labels_of(p0) or ())], "p0")
        (p0, settings), call = links.with_stand_ins(p0, settings), links.around(model)
        guessed = guessed if set(guessed) - set(tied) else []
    y, p0 = as_array(y, "y"), starts_of(model, p0, in_batch)
    if sigma is not None:
        sigma = sigma_in(y_unit, sigma)

    def read(precision: Precision) -> TracedModel:
        with precision.scope():
            return read_model(call, x, y.shape, p0, precision, in_batch, x_per_fit)

    precision = Precision.of([y], inputs)
    found, precision = read_at_enough_precision(
        read, x, y, None if guessed else p0, precision, in_batch, is_ready_made(model)
    )
    read_units = list(compress(x_units.items(), found.is_read))
    for name, unit in read_units:
        units.warn_of_duration(name, unit)
    units.warn_of_disagreement([*read_units, ("y", y_unit), *start_units, *settings.units()])
    angles = units.angles_not_in_radians([*read_units, *start_units])
    if angles and expects_radians(model):
        units.warn_of_angle(*angles[0])

    with precision.scope():
        shape, layout = found.shape, found.layout
        if math.prod(shape) == 0:
            raise ValueError("y is empty, so there is no residual. Give at least one data point.")
        batch = y.shape[: y.ndim - len(shape)] if in_batch else None
        # A lone data set is a batch of one, which loses its axis again in the results.
        axes = (batch or (1,)) if in_batch else None
        is_complex = count_rows(found.function, "model")[1] or jnp.iscomplexobj(y)
        y = precision.cast(
            y.astype(np.result_type(precision.dtype, 1j)) if is_complex else y
        ).reshape((axes or ()) + shape)
        rows = (math.prod(shape) * (2 if is_complex else 1), is_complex)

        arrays, broken = found.without_gaps(shape)
        objective = objective_of(
            found.function,
            rows[0],
            layout.size,
            data=[marked(a, max(a.ndim - found.batch_ndim, 0), axes) for a in arrays],
            observations=observations(y, broken, sigma, noise.noise, shape, axes, precision),
        )
        distances = None
        if sigma_x is not None:
            objective, distances = orthogonal(objective, found, sigma_x, x_units, precision, axes)
        base = UserProblem.of(objective, rows, layout.pick(p0), layout, precision, axes, settings)
        is_absolute = noise.absolute_sigma or noise.noise == "poisson"
        task = replace(base.task, errors="absolute" if is_absolute else "scaled")
        guess = None
        if guessed and isinstance(model, Model):
            guess = Guess(model, guessed, found.x_of, shape, links)
            guess.check(task, layout, settings.fixed)
        task = replace(task, box=_box(base, model, links, settings))
        yield FitProblem(
            task,
            layout,
            precision,
            batch,
            is_complex,
            {**x_units, "y": y_unit},
            plain=base.plain,
            model=model,
            call=call,
            x_of=found.x_of,
            guess=guess,
            ties=None
            if links is None
            else (links.flags(layout), links.objective(layout, precision)),
            orthogonal=distances,
        )


def _box(problem: UserProblem, model: object, links: Ties | None, settings: Settings) -> Box | None:
    """The user's bounds, with those of the model and of the ties."""
    box, layout, names = problem.task.box, problem.layout, names_of(model, "_not_negative")
    shares = names_of(model, "_shares")
    if not names and not shares and links is None:
        return box
    everywhere = np.full(layout.size, np.inf, problem.precision.dtype)
    box = box or Box(-everywhere, everywhere)
    if links is not None:
        box = links.held(box, settings.bounds, layout)
    if shares:
        box = _as_shares(box, shares, layout)
    if not names:
        return box
    floors = per_coordinate(dict.fromkeys(names, 0.0), -np.inf, "model", layout, None)

    def raised(side: Array) -> Array:
        floor = floors.astype(side.dtype).reshape((1,) * (side.ndim - 1) + (-1,))
        return namespace(side).maximum(side, floor)

    raised_box: Box = jax.tree.map(raised, box)
    return raised_box


def _as_shares(box: Box, names: list[str], layout: Layout) -> Box:
    """These parameters lie between 0 and 1, on each side that the user's own bounds leave open."""
    is_share = per_coordinate(dict.fromkeys(names, True), False, "model", layout, None)
    if is_concrete(box):
        lower, upper = (
            np.reshape(side, (-1, layout.size)) for side in unmark((box.lower, box.upper))
        )
        is_share = is_share & ~((lower > 1).any(0) | (upper < 0).any(0))

    def closed(end: float, side: Array) -> Array:
        xp, flags = namespace(side), is_share.reshape((1,) * (side.ndim - 1) + (-1,))
        return xp.where(flags & xp.isinf(side), end, side)

    return Box(
        jax.tree.map(partial(closed, 0.0), box.lower), jax.tree.map(partial(closed, 1.0), box.upper)
    )
