"""The one place where a fit's problem is put together, for `fit`, `fit_batch` and `fit_global`.

The inputs give a plain fit. Errors in x, guesses, ties and the ranges of a ready model's parameters
are then changes to that problem, which the solver knows nothing of.

A problem is first checked with placeholders for the starts that the user left out. The guess then
reads its data, bounds and given starts in their checked form, and replaces the placeholders.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.fitting.orthogonal import with_errors_in_x
from jaxlm.fitting.ties import Tied, Ties, coordinates_of, with_ties
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.data import Noise
from jaxlm.inputs.fit import FitProblem, plain_fit, read_data, read_model_on, warn_of_units
from jaxlm.inputs.functions import require_callable
from jaxlm.inputs.labels import labels_of, ordered_by_names
from jaxlm.inputs.layout import Layout
from jaxlm.inputs.model import read_p0
from jaxlm.inputs.problem import Settings
from jaxlm.manifolds.point import Point
from jaxlm.models.guess.scaling import Evidence
from jaxlm.models.guess.starts import aligned_with_ties, guess
from jaxlm.models.model import Model, defaults_of, is_ready_made, names_with_range, outline_of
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


@contextmanager
def fit_problem(
    model: Callable[..., object],
    x: PyTree,
    y: Any,
    p0: Any,
    noise: Noise,
    settings: Settings,
    tied: Tied | None = None,
    *,
    in_batch: bool = False,
    x_per_fit: bool = False,
) -> Iterator[FitProblem]:
    """The problem, to be solved within this context, which sets its precision."""
    require_callable(model, "model")
    data, p0, settings = read_data(x, y, p0, noise, settings, in_batch, x_per_fit)
    # The model is traced with every parameter, so those to be guessed or tied need some value.
    p0, guessed = _with_placeholders(model, p0)
    ties, call = None, model
    if tied is not None and tied != {}:
        ties = Ties(tied, model, names_with_range(model, Range.EVEN))
        p0 = ordered_by_names(p0, [k for k in ties.positional if k in (labels_of(p0) or ())], "p0")
        (p0, settings), call = ties.with_stand_ins(p0, settings), ties.around(model)
        guessed = guessed if set(guessed) - set(tied) else []
    p0 = read_p0(model, p0, in_batch)
    found, precision = read_model_on(data, call, p0, bool(guessed), is_ready_made(model))
    warn_of_units(data, model, found, settings)

    with precision.scope():
        problem = plain_fit(data, found, p0, settings, precision, model=model, call=call)
        problem = with_errors_in_x(problem, found, data.noise.sigma_x).traced_if_needed()
        if guessed and isinstance(model, Model):
            free = [name for name in guessed if ties is None or name not in ties.functions]
            if settings.fixed is not None:
                _refuse_fixed_placeholders(problem, free)
            problem = replace(problem, guess=partial(_guessed, model, free, found.shape, ties))
        problem = with_ties(problem, ties, settings.bounds)
        yield _with_natural_ranges(problem)


def _with_placeholders(model: Callable[..., object], p0: Any) -> tuple[Any, list[str]]:
    """A whole start, and the names in it that are still to be guessed."""
    if not isinstance(model, Model):
        return (defaults_of(model, "model") if p0 is None else p0), []
    if 0 < len(labels_of(p0) or ()) < len(model.names):
        p0 = dict(p0.items())
    if p0 is not None and not isinstance(p0, Mapping):
        return p0, []
    given = dict(p0 or {})
    if unknown := [name for name in given if name not in model.names]:
        raise ValueError(
            f"p0 names {unknown[0]!r}, which is no parameter. Use {list(model.names)}."
        )
    return model._placeholders | given, [name for name in model.names if name not in given]


def _refuse_fixed_placeholders(problem: FitProblem, names: list[str]) -> None:
    box, start = problem.task.box, problem.task.start.coordinates
    if box is None or not is_concrete(box):
        return
    lower, upper, start = (np.atleast_2d(a) for a in (box.lower, box.upper, start))
    held = problem.layout.tangent_tree(((lower == upper) & (lower == start)).any(0))
    if unknown := [name for name in names if held[name].any()]:
        raise ValueError(f"{unknown[0]!r} is fixed, but p0 does not say at what. Give its value.")


@ignore_fp_errors
def _guessed(
    model: Model, names: list[str], shape: tuple[int, ...], ties: Ties | None, problem: FitProblem
) -> Batch[Point]:
    """The starts with the `names` guessed, once the data are in memory. One set has `shape`."""

    def inputs_of(task: Task) -> tuple[PyTree, object, Array, Box | None]:
        x = problem.curve_of(task).data
        return x, task.objective.observations, task.start.coordinates, task.box

    tasks, layout, outline = problem.tasks, problem.layout, outline_of(model)
    x, data, start, box = _with_fit_axis(tasks.rearranged(inputs_of))
    assert isinstance(data, Data)
    sigma = getattr(data, "sigma", None)
    if isinstance(data, Correlated):
        sigma = data.covariance.diagonal(0, -2, -1) ** 0.5
    own, tied = layout.tangent_tree(start), () if ties is None else ties.functions
    evidence = Evidence(
        x=problem.x_of(x),
        y=data.y.reshape(-1, *shape),
        sigma=sigma,
        given={k: _shared_if_alike(v) for k, v in own.items() if k not in (*names, *tied)},
        bounds={k: ends for k, ends in _finite_bounds(box, layout).items() if k not in tied},
    )
    evidence = map_leaves(stop_gradient, evidence)
    values = guess(outline, evidence, has_outliers=problem.task.objective.loss is not None)
    if ties is not None:
        values = aligned_with_ties(outline, ties, evidence, values)
    values = own | {name: values[name] for name in values if name not in tied}
    at = layout.join(layout.pick(values), (tasks.size,)).astype(start.dtype)
    coordinates = Batch(at[0]) if tasks.is_lone else Batch.per_fit(at)
    return tasks.rearranged(lambda task: task.start).replace(coordinates=coordinates)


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


def _with_natural_ranges(problem: FitProblem) -> FitProblem:
    """Bound a ready model's fractions and widths, and note the widths whose sign is arbitrary."""
    flags = partial(coordinates_of, layout=problem.layout, argument="model")
    if names := names_with_range(problem.model, Range.FRACTION):
        problem = problem.with_box(partial(_within_unit_range, flags(names)))
    if names := names_with_range(problem.model, Range.NOT_NEGATIVE):
        problem = problem.with_box(partial(_not_below_zero, flags(names)))
    # A change of sign could break a constraint.
    if (names := names_with_range(problem.model, Range.EVEN)) and not problem.task.constraints:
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
