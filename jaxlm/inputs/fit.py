"""The arguments of a fit, read once into a problem, and the way back from its outcome.

`read_data` makes arrays of the data, as a `FitData`. A trace of the model then tells which axes of
y are one data set. `plain_fit` gives each fit its row of y, in the `observations` of its `Task`.

float32 is not enough if it rounds away the differences in x, as between timestamps, or if the model
underflows or overflows on the way, as one in SI units may.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.batch.devices import resolve_mesh
from jaxlm.codegen.internals import is_eager
from jaxlm.core.bounds import Box
from jaxlm.inputs import arrays, units
from jaxlm.inputs.arrays import Precision, Shape, Stored, as_array, is_concrete
from jaxlm.inputs.bounds import as_sides
from jaxlm.inputs.closures import warn_of_angles
from jaxlm.inputs.data import FitData, Noise, Units, noise_model, read_predictors, read_sigma
from jaxlm.inputs.functions import RowCount, count_rows, objective_of
from jaxlm.inputs.labels import aligned_with_rows, warn_of_other_order
from jaxlm.inputs.layout import as_batch
from jaxlm.inputs.model import ModelFn, TracedModel, read_model
from jaxlm.inputs.problem import Settings, UserProblem, tasks_of
from jaxlm.inputs.untraced import at_some_fit, row_of_fit
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    HostArray,
    along_last_axis,
    ignore_fp_errors,
    namespace,
    norm,
    on_host,
)
from jaxlm.problems.batched import Batch, listed
from jaxlm.problems.noise import Data, Gaussian
from jaxlm.problems.objective import Objective, Observations
from jaxlm.problems.on_host import HostObjective, as_numpy
from jaxlm.problems.orthogonal import Points
from jaxlm.problems.stacked import Stacked, real_rows
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T, map_leaves
from jaxlm.tracing.traced import Traced, Untraced

# Numbers within this factor of one hardly leave the range of float32 in a model's products.
_ORDINARY_MAGNITUDE = 1e4
# Rounding alone moves the model and its Jacobian by far less than this share.
_MOST_ROUNDING = 1e-2
# About this many entries are enough to show the magnitude of a long array.
_SAMPLE_SIZE = 1000
# In a vector of up to this length, such as a start, each entry has a magnitude of its own.
_LONGEST_MIXED_VECTOR = 16
# A Jacobian with more entries is not formed on the host for a check.
_LARGEST_JACOBIAN = 10_000_000

_FLOAT64 = Precision(np.dtype(np.float64), to_numpy=True)


class Member(NamedTuple):
    """What one data set of a stack has of its own, but for its data, which stay in the task."""

    objective: Objective
    is_complex: bool
    units: Units
    model: ModelFn
    call: ModelFn
    x_of: Callable[[Sequence[object]], PyTree]
    curve_function: Traced | None
    shifts: Callable[[Batch[Points], Outcome], list[Array]] | None

    @classmethod
    def of(cls, problem: "FitProblem", objective: Objective) -> "Member":
        return cls(objective, *(getattr(problem, name) for name in cls._fields[1:]))


class Prior(NamedTuple):
    name: str
    rows: slice  # among those of all priors
    follows: frozenset[str]  # the free parameters that its value depends on
    is_per_fit: bool


@dataclass(frozen=True, kw_only=True)
class FitProblem(UserProblem):
    """A problem with what only a fit has. `fitting.problem` sets the optional fields."""

    model: ModelFn  # the user's
    call: ModelFn  # the model as it is fitted, with any ties
    x_of: Callable[[Sequence[object]], PyTree]  # x as the model takes it, from the task's arrays
    guess: Callable[["FitProblem"], Batch[Point]] | None = None  # finds starts that are still due
    even: HostArray | None = None  # which coordinates are widths whose sign does not matter
    tied: HostArray | None = None  # which coordinates are tied
    with_tied_values: Callable[[Outcome], Outcome] = lambda outcome: outcome  # and their errors
    # With errors in x, the task's function gives distances from this one, the model itself.
    curve_function: Traced | None = None
    # How far each array of x was moved, from the task's data and the outcome.
    shifts: Callable[[Batch[Points], Outcome], list[Array]] | None = None
    # In a joint fit or with priors, the task's observations are `Stacked`: first a part for each of
    # these data sets, and then one for all the priors.
    members: tuple[Member, ...] = ()
    priors: tuple[Prior, ...] = ()
    is_joint: bool = False

    @property
    def batch_axes(self) -> Shape | None:
        """A lone data set in `fit_batch` is a batch of one, whose axis its results lose again."""
        return (1,) if self.batch == () else self.batch

    def alone(self, index: int = 0) -> Self:
        """The problem of one data set, without the others and without priors."""
        if not self.members:
            return self
        own = self.members[index]._asdict()
        tasks = self.tasks.rearranged(partial(self._task_of_set, index))
        objective = tasks.stacked.objective
        assert isinstance(objective.observations, Data)
        del own["objective"]
        tasks = tasks.replace(rows=real_rows(objective.observations))
        return replace(self, tasks=tasks, plain=None, members=(), priors=(), is_joint=False, **own)

    def _task_of_set(self, index: int, task: Task) -> Task:
        if not self.members:
            return task
        data, stack = task.objective.data, task.objective.observations
        assert isinstance(stack, Stacked)
        own = replace(
            self.members[index].objective, data=data[index], observations=stack.parts[index]
        )
        return replace(task, objective=own)

    @property
    def data_sets(self) -> Sequence[Data]:
        stack = self.task.objective.observations
        return stack.parts[: len(self.members)] if isinstance(stack, Stacked) else [self.data]

    @property
    def data(self) -> Data:
        """Of the first data set, like `curve`."""
        data = self._task_of_set(0, self.task).objective.observations
        assert isinstance(data, Data)
        return data

    def priors_of(self, task: Task) -> Gaussian | None:
        """The means of the priors as `y`, and their deviations as `sigma`."""
        stack = task.objective.observations
        last = stack.parts[-1] if self.priors and isinstance(stack, Stacked) else None
        return last if isinstance(last, Gaussian) else None

    @property
    def curve(self) -> Objective:
        return self.curve_of(self.task)

    def curve_of(self, task: Task) -> Objective:
        """The model alone at the fit's own x, without data or loss."""
        bare = replace(self._task_of_set(0, task).objective, observations=Observations(), loss=None)
        if self.curve_function is None:
            return bare
        return replace(bare, function=self.curve_function, data=bare.data.x)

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
        flips = (at < 0) & along_last_axis(self.even, at)
        if is_concrete(flips) and not flips.any():
            return outcome
        xp = namespace(at)
        if self.task.box is not None:
            upper = self.task.box.upper
            upper = upper.reshape(at.shape) if upper.ndim > 1 else upper
            flips = flips & (outcome.active_bounds == 0) & (-at < xp.broadcast_to(upper, at.shape))
        signs = xp.where(flips, -1, 1).astype(at.dtype)
        assert outcome.covariance is not None
        flipped = outcome.covariance * signs[..., None] * signs[..., None, :]
        covariance = xp.where(xp.isinf(outcome.covariance), outcome.covariance, flipped)
        return replace(outcome, x=outcome.x.at(at * signs), covariance=covariance)

    def parameters(self, x: Point) -> PyTree:
        if self.tied is not None:
            # Only the point is read back, so the other fields need no more than their shapes.
            at = x.coordinates
            scalar, matrix = at[..., 0], namespace(at).zeros((*at.shape, x.size), at.dtype)
            blank = Outcome(x, scalar, scalar, scalar, scalar, stderr=at, covariance=matrix)
            x = self.with_tied_values(blank).x
        return super().parameters(x)

    def x_shift(self, outcome: Outcome) -> list[Array] | None:
        if self.shifts is None:
            return None
        return self.shifts(self.alone().tasks.rearranged(lambda task: task.objective.data), outcome)


def as_flat_batch(results: T, batch: Shape) -> Batch[T]:
    """Results that have the `batch` axes in front, as one flat batch."""
    if not batch:
        return Batch(results)
    return Batch.per_fit(results).map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]))


def read_data(
    x: PyTree, y: Any, p0: PyTree, noise: Noise, settings: Settings, in_batch: bool, x_per_fit: bool
) -> tuple[FitData, PyTree, Settings]:
    """The data, and the start and the settings with their labels and units aligned."""
    inputs, mesh = resolve_mesh((x, y, p0, noise.sigma, noise.sigma_x), settings.mesh)
    (x, y, p0, sigma, sigma_x), bounds, fixed = inputs, as_sides(settings.bounds), settings.fixed
    for name, given in (("x", x), ("sigma", sigma), ("sigma_x", sigma_x)):
        warn_of_other_order(name, given, y)
    if in_batch:
        p0, bounds, fixed = aligned_with_rows((p0, bounds, fixed), y)
    settings = replace(settings, bounds=bounds, fixed=fixed, mesh=mesh).aligned_with(p0)
    x, x_units = read_predictors(x)
    is_on_disk = in_batch and is_eager() and Stored.is_on_disk(y)
    y_unit, y = (None, Stored.of(y)) if is_on_disk else (units.unit_of(y), as_array(y, "y"))
    if is_on_disk and Stored.is_on_disk(sigma) and sigma.shape == y.shape:
        sigma = Stored.of(sigma)
    elif sigma is not None:
        sigma = read_sigma(y_unit, sigma)
    data = FitData(
        x=x,
        y=y,
        sigma=sigma,
        noise=noise._replace(sigma_x=sigma_x),
        x_units=x_units,
        y_unit=y_unit,
        start_units=units.units_in("p0", p0),
        precision=Precision.of([y], inputs),
        in_batch=in_batch,
        x_per_fit=x_per_fit,
    )
    return data, p0, settings


def read_model_on(
    data: FitData, call: ModelFn, p0: PyTree, is_guessed: bool, is_ready_made: bool
) -> tuple[TracedModel, Precision]:
    """The model's trace, and the precision that it needs on these data.

    A fit for which float32 is not enough runs in float64 where JAX's rules allow, and else warns.
    """

    def read(precision: Precision) -> TracedModel:
        with precision.scope():
            return at_some_fit(partial(read_model, call, data, p0, precision), data.in_batch)

    found, precision = read(data.precision), data.precision
    if precision.dtype != np.float32:
        return found, precision
    cause = _why_float32_fails(read, found, data, None if is_guessed else p0, is_ready_made)
    if cause is None:
        return found, precision
    if not precision.to_numpy and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        arrays.warn_of_rounding(cause)
        return found, precision
    precision = replace(precision, dtype=np.dtype(np.float64))
    return read(precision), precision


@ignore_fp_errors
def _why_float32_fails(
    read: Callable[[Precision], TracedModel],
    found: TracedModel,
    data: FitData,
    p0: PyTree,
    is_ready_made: bool,
) -> str | None:
    """What needs float64, for a message; None if nothing does. `p0` is None if it is guessed."""
    x = compress(filter(arrays.is_array_like, jax.tree.leaves(data.x)), found.is_read)
    for name, array in [*(("x", a) for a in x), *([] if data.in_batch else [("y", data.y)])]:
        if array.dtype != np.float32 and arrays.needs_float64(array):
            return name
    if p0 is None or not _is_worth_comparing(read, found, p0, is_ready_made):
        return None
    narrow, wide = _at_start(found, p0, data.precision), _at_start(read(_FLOAT64), p0, _FLOAT64)
    errors, sizes = (norm(np.where(np.isfinite(wide), a, 0)) for a in (narrow - wide, wide))
    agrees = np.all(errors <= _MOST_ROUNDING * sizes)
    return None if agrees else "The model, which underflows or overflows,"


def _is_worth_comparing(
    read: Callable[[Precision], TracedModel], found: TracedModel, p0: PyTree, is_ready_made: bool
) -> bool:
    """Only a model with extreme numbers is compiled in both precisions."""
    # The constants of a ready model suit any precision.
    constants = () if is_ready_made else found.function.constants
    numbers = found.x, constants, found.layout.pick(p0)
    if not (is_eager() and is_concrete(numbers)) or isinstance(found.function, Untraced):
        return False
    if count_rows(found.function, "model").real * found.layout.size > _LARGEST_JACOBIAN:
        return False
    if not all(map(_is_ordinary, jax.tree.leaves(numbers))):
        return True
    # A constant of zero may have underflowed already, or be the one from which `sum` starts.
    zeros = _count_zeros(constants)
    return zeros > 0 and zeros != _count_zeros(read(_FLOAT64).function.constants)


def _count_zeros(constants: Iterable[Array]) -> int:
    return sum(np.ndim(constant) == 0 and not np.any(constant) for constant in constants)


def _is_ordinary(array: Array) -> bool:
    if not on_host(array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return True
    array, stride = arrays.to_check(array), max(np.size(array) // _SAMPLE_SIZE, 1) | 1
    entries = array.flat if isinstance(array, np.ndarray) else array.ravel()
    sizes = np.abs(np.asarray(entries[::stride]))
    sizes = sizes if array.size <= _LONGEST_MIXED_VECTOR else np.fmax.reduce(sizes, keepdims=True)
    is_tiny = (sizes > 0) & (sizes < 1 / _ORDINARY_MAGNITUDE)
    return not np.any(is_tiny | (sizes > _ORDINARY_MAGNITUDE))


def _at_start(found: TracedModel, p0: PyTree, precision: Precision) -> HostArray:
    """The model beside its Jacobian, for the first fit."""
    layout, function = found.layout, found.function
    starts, one_fit = layout.pick(p0), layout.parts
    parts = map_leaves(lambda a, own: row_of_fit(a, np.ndim(a) - np.ndim(own)), starts, one_fit)
    with precision.scope():
        start = as_numpy(layout.points(parts, precision, None).stacked)
        data = [np.asarray(row_of_fit(a, found.batch_ndim)) for a in found.x]
        rows = count_rows(function, "model").real
        objective = replace(objective_of(function, rows, layout.size), data=data)
        return np.column_stack(HostObjective.of(objective, start).linearize(start))


def warn_of_units(data: FitData, model: ModelFn, found: TracedModel, settings: Settings) -> None:
    read = list(compress(data.x_units.items(), found.is_read))
    for name, unit in read:
        units.warn_of_duration(name, unit)
    units.warn_of_disagreement([*read, ("y", data.y_unit), *data.start_units, *settings.units()])
    warn_of_angles(model, [*read, *data.start_units])


def plain_fit(
    data: FitData,
    found: TracedModel,
    p0: PyTree,
    settings: Settings,
    precision: Precision,
    *,
    model: ModelFn,
    call: ModelFn,
) -> FitProblem:
    """The problem of fitting the model to the data as they are, before any change to it."""
    shape, layout, y, noise = found.shape, found.layout, data.y, data.noise
    if math.prod(shape) == 0:
        raise ValueError("y is empty, so there is no residual. Give at least one data point.")
    batch = y.shape[: y.ndim - len(shape)] if data.in_batch else None
    axes = (1,) if batch == () else batch
    is_complex = count_rows(found.function, "model").is_complex or jnp.iscomplexobj(y)
    rows = RowCount(math.prod(shape) * (2 if is_complex else 1), is_complex)
    y = precision.cast(y.astype(precision.complex_dtype) if is_complex else y)
    sigma = None if data.sigma is None else precision.cast(data.sigma)

    x, broken = found.without_gaps(shape)
    objectives = Batch(objective_of(found.function, rows.real, layout.size)).replace(
        data=listed(as_batch(a, max(a.ndim - found.batch_ndim, 0), axes) for a in x),
        observations=noise_model(y, sigma, noise.noise, broken, shape, axes),
    )
    tasks = tasks_of(objectives, rows, layout.pick(p0), layout, precision, axes, settings)
    is_absolute = noise.absolute_sigma or noise.noise == "poisson"
    return FitProblem(
        tasks=tasks.replace(errors="absolute" if is_absolute else "scaled"),
        layout=layout,
        precision=precision,
        batch=batch,
        is_complex=is_complex,
        units={**data.x_units, "y": data.y_unit},
        model=model,
        call=call,
        x_of=found.x_of,
    )
