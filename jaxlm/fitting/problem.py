"""The one place where a fit's problem is put together, for every kind of fit.

The inputs give a plain fit. Errors in x, further data sets, priors, guesses, ties and the ranges of
a ready model's parameters are then changes to that problem, which the solver knows nothing of.

A problem is first checked with placeholders for the starts that the user left out. The guess then
reads its data, bounds and given starts in their checked form, and replaces the placeholders.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.fitting.derived_values import distinct_parts
from jaxlm.fitting.orthogonal import with_errors_in_x
from jaxlm.fitting.priors import Priors, read_priors, with_priors
from jaxlm.fitting.ties import Tied, Ties, coordinates_of, takes_any_name, with_ties
from jaxlm.inputs.arrays import Shape, is_concrete
from jaxlm.inputs.data import Noise
from jaxlm.inputs.fit import FitProblem, plain_fit, read_data, read_model_on, warn_of_units
from jaxlm.inputs.functions import require_callable
from jaxlm.inputs.labels import aligned_with_rows, labels_of, ordered_by_names
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.model import ModelFn, read_p0
from jaxlm.inputs.problem import Settings
from jaxlm.manifolds.point import Point
from jaxlm.models.guess.scaling import Evidence
from jaxlm.models.guess.starts import aligned_with_ties, guess
from jaxlm.models.model import (
    Model,
    defaults_of,
    is_ready_made,
    names_with_range,
    numeric_defaults,
    outline_of,
    parameters_after_x,
)
from jaxlm.models.parts import Range
from jaxlm.numerics import (
    Array,
    HostArray,
    along_last_axis,
    ignore_fp_errors,
    namespace,
    stop_gradient,
)
from jaxlm.problems.batched import Batch
from jaxlm.problems.noise import Correlated, Data
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, T, map_leaves

# A guess stays within this many deviations of a prior's mean.
_PRIOR_REACH = 4


@contextmanager
def fit_problem(
    model: ModelFn,
    x: PyTree,
    y: Any,
    p0: Any,
    noise: Noise,
    settings: Settings,
    tied: Tied | None = None,
    priors: Priors | None = None,
    *,
    in_batch: bool = False,
    x_per_fit: bool = False,
) -> Iterator[FitProblem]:
    """The problem, to be solved within this context, which sets its precision."""
    require_callable(model, "model")
    data, p0, settings = read_data(x, y, p0, noise, settings, in_batch, x_per_fit)
    believed = read_priors(aligned_with_rows(priors, y) if in_batch else priors, p0)
    start, settings = read_start(model, [model], p0, settings, tied, in_batch)
    call = start.around(model)
    found, precision = read_model_on(
        data, call, start.p0, bool(start.guessed), is_ready_made(model)
    )
    warn_of_units(data, model, found, settings)
    with precision.scope():
        problem = plain_fit(data, found, start.p0, settings, precision, model=model, call=call)
        problem = with_errors_in_x(problem, found, data.noise.sigma_x)
        yield completed([problem], [found.shape], start, settings, believed)


class Start(NamedTuple):
    """The parameters of a fit, before its models have been traced."""

    p0: PyTree  # the models are traced with every parameter, so each has some value here
    guessed: list[str]  # the names whose values are placeholders, until they are guessed
    ties: Ties | None
    model: ModelFn  # its signature has the parameters of all the data sets

    def around(self, model: ModelFn) -> ModelFn:
        return model if self.ties is None else self.ties.around(model)


def read_start(
    whole: ModelFn,
    models: Sequence[ModelFn],
    p0: Any,
    settings: Settings,
    tied: Tied | None,
    in_batch: bool,
) -> tuple[Start, Settings]:
    """`whole` takes the parameters of all the `models`, which are those of the data sets."""
    has_ties = tied is not None and tied != {}
    labels, names = labels_of(p0) or [], [p.name for p in parameters_after_x(whole)]
    is_partial = len(labels) < len(names) and any(isinstance(model, Model) for model in models)
    has_helpers = has_ties and 0 < len(set(labels) & set(names)) < len(labels)
    if labels and (is_partial or has_helpers):
        p0 = dict(p0.items())
    if isinstance(p0, Mapping) and (isinstance(whole, Model) or whole is not models[0]):
        unknown = [name for name in p0 if name not in names]
        if unknown and not has_ties and not takes_any_name(whole):
            raise ValueError(f"p0 names {unknown[0]!r}, which is no parameter. Use {names}.")
    p0, guessed = _with_placeholders(models, p0)
    ties = None
    if tied is not None and has_ties:
        ties = _ties_of(tied, whole, models, p0)
        p0 = ordered_by_names(p0, [k for k in ties.positional if k in labels], "p0")
        p0, settings = ties.with_stand_ins(p0, settings)
        guessed = [name for name in guessed if name not in ties.functions]
    return Start(read_p0(whole, p0, in_batch), guessed, ties, whole), settings


def completed(
    sets: Sequence[FitProblem],
    shapes: Sequence[Shape],
    start: Start,
    settings: Settings,
    priors: Mapping[str, tuple[Array, Array]],
    is_joint: bool = False,
) -> FitProblem:
    """The plain fits of the data `sets`, which have these `shapes`, as one with all its changes."""
    problem, models = sets[0], [one.model for one in sets]
    if priors or is_joint:
        problem = with_priors(sets, priors, start.ties or _ties_of({}, start.model, models, None))
        problem = replace(problem, model=start.model, is_joint=is_joint)
    problem = problem.traced_if_needed()
    if start.guessed:
        if settings.fixed is not None:
            _refuse_fixed_placeholders(problem, start.guessed)
        problem = replace(
            problem, guess=partial(_guessed_in_turn, start.guessed, shapes, start.ties)
        )
    return _with_natural_ranges(with_ties(problem, start.ties, settings.bounds), models)


def _ties_of(tied: Tied, whole: ModelFn, models: Sequence[ModelFn], p0: object) -> Ties:
    return Ties(tied, whole, distinct_parts(models).values(), _even_names(models), p0)


def _even_names(models: Sequence[ModelFn]) -> list[str]:
    """The parameters whose sign matters to none of the models."""
    even = [names_with_range(model, Range.EVEN) for model in models]
    if len(models) == 1:
        return even[0]
    pairs = zip(models, even, strict=True)
    signed = {
        p.name for model, own in pairs for p in parameters_after_x(model) if p.name not in own
    }
    return [name for own in even for name in own if name not in signed]


def _with_placeholders(models: Sequence[ModelFn], p0: Any) -> tuple[Any, list[str]]:
    """A whole start, and the names in it that are still to be guessed."""
    if p0 is not None and not isinstance(p0, Mapping):
        return p0, []
    defaults: dict[str, object] = {}
    placeholders: dict[str, object] = {}
    for model in models:
        if isinstance(model, Model):
            placeholders = model._placeholders | placeholders
        elif p0 is None:
            # Where several functions take a parameter, a default of the user's comes before 1.
            own = defaults_of(model, "model")
            defaults = own | defaults | numeric_defaults(model, parameters_after_x(model))
    given = dict(p0 or {})
    return defaults | placeholders | given, [name for name in placeholders if name not in given]


def _refuse_fixed_placeholders(problem: FitProblem, names: list[str]) -> None:
    box, start = problem.task.box, problem.task.start.coordinates
    if box is None or not is_concrete(box):
        return
    lower, upper, start = (np.atleast_2d(a) for a in (box.lower, box.upper, start))
    held = problem.layout.tangent_tree(((lower == upper) & (lower == start)).any(0))
    if unknown := [name for name in names if held[name].any()]:
        raise ValueError(f"{unknown[0]!r} is fixed, but p0 does not say at what. Give its value.")


def _guessed_in_turn(
    names: list[str], shapes: Sequence[Shape], ties: Ties | None, problem: FitProblem
) -> Batch[Point]:
    """The starts with the `names` guessed, once the data are in memory.

    Each is guessed from the first data set whose model can, and is a given start to the later ones.
    """
    for index, shape in enumerate(shapes):
        model = problem.alone(index).model
        if isinstance(model, Model) and (own := [name for name in names if name in model.names]):
            start = _guessed(model, own, shape, ties, problem, index)
            problem = replace(problem, tasks=problem.tasks.replace(start=start))
            names = [name for name in names if name not in own]
    return problem.tasks.rearranged(lambda task: task.start)


@ignore_fp_errors
def _guessed(
    model: Model, names: list[str], shape: Shape, ties: Ties | None, whole: FitProblem, index: int
) -> Batch[Point]:
    def inputs_of(task: Task) -> tuple[PyTree, object, Array, Box | None]:
        x = problem.curve_of(task).data
        return x, task.objective.observations, task.start.coordinates, task.box

    problem = whole.alone(index)
    tasks, layout, outline = problem.tasks, problem.layout, outline_of(model)
    x, data, start, box = _with_fit_axis(tasks.rearranged(inputs_of))
    assert isinstance(data, Data)
    sigma = getattr(data, "sigma", None)
    if isinstance(data, Correlated):
        sigma = data.covariance.diagonal(0, -2, -1) ** 0.5
    own, tied = layout.tangent_tree(start), () if ties is None else ties.functions
    free = [name for name in model.names if name not in tied]
    bounds = _within_priors(_finite_bounds(box, layout), whole, names)
    evidence = Evidence(
        x=problem.x_of(x),
        y=data.y.reshape(-1, *shape),
        sigma=sigma,
        given={k: _shared_if_alike(own[k]) for k in free if k not in names},
        bounds={k: ends for k, ends in bounds.items() if k in free},
    )
    evidence = map_leaves(stop_gradient, evidence)
    values = guess(outline, evidence, has_outliers=problem.task.objective.loss is not None)
    others = {k: v for k, v in own.items() if k not in model.names}
    # The alignment takes one number of each parameter for each fit.
    if ties is not None and all(getattr(value, "ndim", 0) == 1 for value in others.values()):
        xp = namespace(others)
        others = {k: xp.broadcast_to(stop_gradient(v), tasks.size) for k, v in others.items()}
        values = aligned_with_ties(outline, ties, evidence, values | others)
    # The search may have moved a start that was given in part, but not one of an earlier set.
    earlier = {k for i in range(index) for k in getattr(whole.alone(i).model, "names", ())}
    values = own | {k: values[k] for k in free if k in names or k not in earlier}
    at = layout.join(layout.pick(values), (tasks.size,)).astype(start.dtype)
    coordinates = Batch(at[0]) if tasks.is_lone else Batch.per_fit(at)
    return tasks.rearranged(lambda task: task.start).replace(coordinates=coordinates)


def _within_priors(
    bounds: dict[str, tuple[Array, Array]], problem: FitProblem, names: list[str]
) -> dict[str, tuple[Array, Array]]:
    """The bounds, narrowed to where their priors let the named parameters lie."""
    rows, narrowed = _with_fit_axis(problem.tasks.rearranged(problem.priors_of)), {}
    for name, place, *_ in problem.priors:
        assert rows is not None and rows.sigma is not None
        if name in names and place.stop == place.start + 1:
            mean, reach = rows.y[:, place.start], _PRIOR_REACH * rows.sigma[:, place.start]
            xp, is_given = namespace(mean, bounds), (mean == mean) & (reach == reach)
            ends = (xp.where(is_given, mean + side * reach, side * np.inf) for side in (-1, 1))
            lower, upper = (xp.clip(end, *bounds[name]) if name in bounds else end for end in ends)
            narrowed[name] = _shared_if_alike(lower), _shared_if_alike(upper)
    return bounds | narrowed


def _with_fit_axis(batch: Batch[T]) -> T:
    """Each array with one row if it is shared, else one for each fit; in NumPy if it is at hand."""
    leaves, tree = jax.tree.flatten(batch.stacked)
    arrays = (np.asarray(a) if is_concrete(a) else a for a in leaves)
    pairs = zip(arrays, batch.flags, strict=True)
    rows: T = tree.unflatten(a if is_per_fit else a[None] for a, is_per_fit in pairs)
    return rows


def _shared_if_alike(rows: Array) -> Array:
    return rows[:1] if is_concrete(rows) and (rows == rows[:1]).all() else rows


def _finite_bounds(box: Box | None, layout: Layout) -> dict[str, tuple[Array, Array]]:
    if box is None:
        return {}
    lower, upper = layout.tangent_tree(box.lower), layout.tangent_tree(box.upper)
    ends = {name: (_shared_if_alike(lower[name]), _shared_if_alike(upper[name])) for name in lower}
    return {
        name: pair
        for name, pair in ends.items()
        if not is_concrete(pair) or any(np.isfinite(side).any() for side in pair)
    }


def _with_natural_ranges(problem: FitProblem, models: Sequence[ModelFn]) -> FitProblem:
    """Bound a ready model's fractions and widths, and note the widths whose sign is arbitrary."""
    flags = partial(coordinates_of, layout=problem.layout, argument="model")
    if names := [k for model in models for k in names_with_range(model, Range.FRACTION)]:
        problem = problem.with_box(partial(_within_unit_range, flags(names)))
    if names := [k for model in models for k in names_with_range(model, Range.NOT_NEGATIVE)]:
        problem = problem.with_box(partial(_not_below_zero, flags(names)))
    # A change of sign could break a constraint.
    if (names := _even_names(models)) and not problem.task.constraints:
        problem = replace(problem, even=flags(names))
    return problem


def _within_unit_range(is_fraction: HostArray, box: Box) -> Box:
    """Close at 0 or 1 each side that the user's bounds leave open, unless those lie beyond."""
    if is_concrete(box):
        lower, upper = np.atleast_2d(box.lower, box.upper)
        is_fraction = is_fraction & ~((lower > 1).any(0) | (upper < 0).any(0))

    def closed(side: Array, end: float) -> Array:
        xp = namespace(side)
        return xp.where(along_last_axis(is_fraction, side) & xp.isinf(side), end, side)

    return Box(closed(box.lower, 0.0), closed(box.upper, 1.0))


def _not_below_zero(flags: HostArray, box: Box) -> Box:
    floors = np.where(flags, 0, -np.inf).astype(box.lower.dtype)
    sides = box.lower, box.upper
    return Box(*(namespace(side).maximum(side, along_last_axis(floors, side)) for side in sides))
