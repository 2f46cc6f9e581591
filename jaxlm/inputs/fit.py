"""The arguments of a fit, read once into a problem, and the way back from its outcome."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np

from jaxlm.batch.devices import on_mesh
from jaxlm.codegen.cache import is_eager
from jaxlm.core.bounds import Box
from jaxlm.inputs import units
from jaxlm.inputs.arrays import Precision, Stored, as_array, is_concrete
from jaxlm.inputs.closures import expects_radians
from jaxlm.inputs.data import Units, noise_model, predictors, sigma_in
from jaxlm.inputs.functions import count_rows, objective_of
from jaxlm.inputs.labels import like_rows, warn_of_other_order
from jaxlm.inputs.layout import as_batch
from jaxlm.inputs.model import TracedModel, read_at_enough_precision, read_model
from jaxlm.inputs.problem import Settings, UserProblem
from jaxlm.inputs.untraced import from_some_fit
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, namespace
from jaxlm.problems.batched import Batch, listed
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.orthogonal import Points
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.traced import Traced


class Noise(NamedTuple):
    """The arguments that describe the errors of the data."""

    sigma: Any
    absolute_sigma: bool
    noise: str
    sigma_x: Any = None


@dataclass(frozen=True, kw_only=True)
class FitData:
    """The data of a fit as arrays without units, before the model has told their batch axes.

    Attributes:
        x: The predictors, in the user's tree.
        y: In memory, or on disk if it is that of an eager batch.
        noise: With `sigma` in the unit of `y`.
        start_units: The units that p0 had, with the name of each place in it.
        precision: What the dtypes of the inputs ask for.
    """

    x: PyTree
    y: Array | Stored
    noise: Noise
    x_units: Units
    y_unit: units.Unit
    start_units: list[tuple[str, units.Unit | None]]
    precision: Precision
    in_batch: bool
    x_per_fit: bool


class TiedCoordinates(Protocol):
    @property
    def flags(self) -> HostArray:
        """Which coordinates are tied."""

    def filled_in(self, outcome: Outcome) -> Outcome:
        """The outcome with their values and errors in place of the stand-ins'."""


class ErrorsInX(Protocol):
    @property
    def function(self) -> Traced:
        """The model itself, where the task has the distances from it."""

    def shifts(self, points: Batch[Points], outcome: Outcome) -> list[Array]:
        """How far each array of x was moved."""


@dataclass(frozen=True, kw_only=True)
class FitProblem(UserProblem):
    """A problem with what only a fit has. The changes in `fitting.problem` set the last four.

    Attributes:
        model: The user's model.
        call: The model as it is fitted, with any ties.
        x_of: Gives x as the model takes it, from the arrays that the task holds.
        guess: Finds the start of each fit, if that is still to be done.
        even: Which coordinates are widths that enter by their size alone, if any are.
    """

    model: Callable[..., Any]
    call: Callable[..., Any]
    x_of: Callable[[list[Any]], PyTree]
    guess: Callable[["FitProblem"], Batch[Point]] | None = None
    even: HostArray | None = None
    tied: TiedCoordinates | None = None
    errors_in_x: ErrorsInX | None = None

    @property
    def batch_axes(self) -> tuple[int, ...] | None:
        """A lone data set in `fit_batch` is a batch of one, whose axis its results lose again."""
        return (1,) if self.batch == () else self.batch

    @property
    def curve(self) -> Objective:
        return self.curve_of(self.task)

    def curve_of(self, task: Task) -> Objective:
        """The model alone at the fit's own x, without data or loss."""
        bare = replace(task.objective, observations=Observations(), loss=None)
        if self.errors_in_x is None:
            return bare
        return replace(bare, function=self.errors_in_x.function, data=bare.data.x)

    def with_box(self, change: Callable[[Box], Box]) -> Self:
        """`change` must keep the shapes of the bounds, which may have the fits in front."""
        boxes = self.tasks.rearranged(lambda task: task.box)
        everywhere = np.full(self.layout.size, np.inf, self.precision.dtype)
        box = change(boxes.stacked or Box(-everywhere, everywhere))
        return replace(self, tasks=self.tasks.replace(box=Batch(box, boxes.is_per_fit)))

    def started(self) -> Self:
        """With the starts that were left out. The data must be in memory."""
        if self.guess is None or self.tasks.size == 0:
            return self
        return replace(self, tasks=self.tasks.replace(start=self.guess(self)), guess=None)

    def solved_by(self, solve: Callable[[Batch[Task]], Outcome]) -> tuple[Self, Outcome]:
        return UserProblem.solved_by(self.started(), solve)

    def with_positive_widths(self, outcome: Outcome) -> Outcome:
        """A width that enters by its size alone changes its sign, if its bounds allow that."""
        if self.even is None:
            return outcome
        at = outcome.x.coordinates
        turns = (at < 0) & self.even.reshape((1,) * (at.ndim - 1) + (-1,))
        if is_concrete(turns) and not turns.any():
            return outcome
        xp = namespace(at)
        if self.task.box is not None:
            upper = self.task.box.upper
            upper = upper.reshape(at.shape) if upper.ndim > 1 else upper
            turns = turns & (outcome.active_bounds == 0) & (-at < xp.broadcast_to(upper, at.shape))
        signs = xp.where(turns, -1, 1).astype(at.dtype)
        covariance: Any = outcome.covariance
        turned = covariance * signs[..., None] * signs[..., None, :]
        covariance = xp.where(xp.isinf(covariance), covariance, turned)
        return replace(outcome, x=outcome.x.at(at * signs), covariance=covariance)

    def with_tied_values(self, outcome: Outcome) -> Outcome:
        return outcome if self.tied is None else self.tied.filled_in(outcome)

    def parameters(self, x: Point) -> PyTree:
        if self.tied is not None:
            batch, size = x.coordinates.shape[:-1], x.size
            blank = namespace(x.coordinates).zeros((*batch, size, size), x.coordinates.dtype)
            some = x.coordinates[..., 0]
            x = self.with_tied_values(
                Outcome(x, some, some, some, some, stderr=x.coordinates, covariance=blank)
            ).x
        return super().parameters(x)

    def x_shift(self, outcome: Outcome) -> list[Array] | None:
        if self.errors_in_x is None:
            return None
        points = self.tasks.rearranged(lambda task: task.objective.data)
        return self.errors_in_x.shifts(points, outcome)


def by_fit(results: T, batch: tuple[int, ...]) -> Batch[T]:
    """Results that have the `batch` axes in front, as one flat batch."""
    if not batch:
        return Batch(results)
    return Batch.per_fit(results).map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]))


def read_data(
    x: PyTree, y: Any, p0: Any, noise: Noise, settings: Settings, in_batch: bool, x_per_fit: bool
) -> tuple[FitData, Any, Settings]:
    """The data, and the start and the settings with their labels and units aligned."""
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
    (x, x_units), y_unit, y = predictors(x), units.unit_of(y), as_array(y, "y")
    sigma = None if sigma is None else sigma_in(y_unit, sigma)
    data = FitData(
        x=x,
        y=y,
        noise=noise._replace(sigma=sigma, sigma_x=sigma_x),
        x_units=x_units,
        y_unit=y_unit,
        start_units=units.units_in("p0", p0),
        precision=Precision.of([y], inputs),
        in_batch=in_batch,
        x_per_fit=x_per_fit,
    )
    return data, p0, settings


def read_model_on(
    data: FitData, call: Callable[..., Any], p0: PyTree, is_guessed: bool, is_ready_made: bool
) -> tuple[TracedModel, Precision]:
    """The model's trace, and the precision that it needs on these data."""

    def read(precision: Precision) -> TracedModel:
        given = call, data.x, data.y.shape, p0, precision, data.in_batch, data.x_per_fit
        with precision.scope():
            return from_some_fit(partial(read_model, *given), data.in_batch)

    start = None if is_guessed else p0
    return read_at_enough_precision(
        read, data.x, data.y, start, data.precision, data.in_batch, is_ready_made
    )


def warn_of_units(
    data: FitData, model: Callable[..., Any], found: TracedModel, settings: Settings
) -> None:
    read = list(compress(data.x_units.items(), found.is_read))
    for name, unit in read:
        units.warn_of_duration(name, unit)
    units.warn_of_disagreement([*read, ("y", data.y_unit), *data.start_units, *settings.units()])
    angles = units.angles_not_in_radians([*read, *data.start_units])
    if angles and expects_radians(model):
        units.warn_of_angle(*angles[0])


def plain_fit(
    data: FitData,
    found: TracedModel,
    p0: PyTree,
    settings: Settings,
    precision: Precision,
    **models: Callable[..., Any],
) -> FitProblem:
    """The problem of fitting the model to the data as they are, before any change to it."""
    shape, layout, y, noise = found.shape, found.layout, data.y, data.noise
    if math.prod(shape) == 0:
        raise ValueError("y is empty, so there is no residual. Give at least one data point.")
    batch = y.shape[: y.ndim - len(shape)] if data.in_batch else None
    axes = (1,) if batch == () else batch
    is_complex = count_rows(found.function, "model")[1] or jnp.iscomplexobj(y)
    y = precision.cast(y.astype(np.result_type(precision.dtype, 1j)) if is_complex else y)
    rows = (math.prod(shape) * (2 if is_complex else 1), is_complex)

    x, broken = found.without_gaps(shape)
    objectives = Batch(objective_of(found.function, rows[0], layout.size)).replace(
        data=listed(as_batch(a, max(a.ndim - found.batch_ndim, 0), axes) for a in x),
        observations=noise_model(y, broken, noise.sigma, noise.noise, shape, axes, precision),
    )
    problem = FitProblem.of(
        objectives,
        rows,
        layout.pick(p0),
        layout,
        precision,
        axes,
        settings,
        x_of=found.x_of,
        units={**data.x_units, "y": data.y_unit},
        **models,
    )
    is_absolute = noise.absolute_sigma or noise.noise == "poisson"
    tasks = problem.tasks.replace(errors="absolute" if is_absolute else "scaled")
    return replace(problem, tasks=tasks, batch=batch)
