"""What a batch or a global fit remembers, from which one of its fits is made on demand.

A batch copies what its fits share. Their own data it only borrows, in memory or on disk, so those
may change. A fit's cost and its number of points are then their fingerprint, which takes no memory:
see `RememberedFit.require_unchanged`. A global fit has no cost for each set, so it keeps a copy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np

from jaxlm.inputs.arrays import Shape, Stored, as_array
from jaxlm.inputs.data import read_predictors, read_sigma
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.untraced import with_functions_of
from jaxlm.numerics import Array, HostArray
from jaxlm.problems.batched import Batch
from jaxlm.problems.noise import Correlated, Data
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, map_leaves
from jaxlm.results.indexing import Chosen
from jaxlm.tracing.traced import Untraced
from jaxlm.uncertainty.source import (
    CHANGED_DATA,
    RememberedFit,
    Whole,
    cost_norms,
    data_shape,
    points_of,
    with_copies,
)


class UnreadableError(ValueError):
    """A file was closed, or an array deleted."""


@dataclass(frozen=True)
class _Unconverted:
    """The user's array, in place of the copy that the solve made in another type or order."""

    given: HostArray
    read: Callable[[HostArray], Array]  # applies its mask and its unit
    batch: Shape
    shape: Shape  # of the copy
    dtype: np.dtype

    def __getitem__(self, places: HostArray) -> HostArray:
        rows = np.asarray(self.read(self.given[np.unravel_index(places, self.batch)]))
        with np.errstate(over="ignore"):
            return rows.astype(self.dtype).reshape(len(places), *self.shape[1:])


@dataclass(frozen=True)
class RememberedBatch:
    """The problem of a batch, without its starts. The answers are those that the result holds."""

    x: PyTree  # None if each fit has its own
    problem: FitProblem
    # For a part of the batch: where each of its fits lies among the rows of the problem.
    places: HostArray | None = None

    @classmethod
    def of(cls, x: PyTree, problem: FitProblem, y: object = None, sigma: object = None) -> Self:
        """`x`, `y` and `sigma` are as the user gave them."""
        tasks = problem.tasks
        # A trace by proxies holds a shared x as a constant, but the bootstrap must move that.
        if problem.plain is not None and isinstance(problem.curve_function, Untraced):
            tasks = tasks.rearranged(partial(with_functions_of, problem.plain))
        boxes = tasks.rearranged(lambda task: task.box).map(with_copies)
        tasks = _borrowing(tasks.replace(start=None, box=boxes), problem, y, sigma)
        shares_x = tasks.rearranged(lambda task: problem.curve_of(task).data).is_lone
        leaves, tree = jax.tree.flatten(tasks.stacked)
        shared = [None if is_own else a for a, is_own in zip(leaves, tasks.flags, strict=True)]
        x, shared, start = with_copies(
            (read_predictors(x)[0] if shares_x else None, shared, problem.layout.leaves)
        )
        task = tree.unflatten(a if b is None else b for a, b in zip(leaves, shared, strict=True))
        layout = replace(problem.layout, leaves=start)
        tasks = replace(tasks, stacked=task)
        return cls(x, replace(problem, tasks=tasks, layout=layout, guess=None, plain=None))

    @property
    def shape(self) -> Shape:
        return (self.problem.batch or ()) if self.places is None else self.places.shape

    @property
    def rows(self) -> HostArray:
        """The row of each fit, in a flat array."""
        return np.arange(math.prod(self.shape)) if self.places is None else self.places.ravel()

    def part(self, chosen: Chosen) -> Self:
        if self.places is not None:
            return replace(self, places=np.asarray(self.places[chosen]))
        return replace(self, places=np.asarray(np.ravel_multi_index(chosen, self.shape)))

    def range(self, first: int, shape: Shape) -> Self:
        """The part that fills `shape` from the row `first` on."""
        return replace(self, places=np.arange(first, first + math.prod(shape)).reshape(shape))

    def tasks_at(self, rows: HostArray) -> Batch[Task]:
        """The tasks of these rows, with their own data in new NumPy arrays."""
        # With errors in x, a task holds y twice.
        arrays = {id(array): array for array in self.problem.tasks.per_fit_arrays}
        try:
            with self.problem.precision.scope():
                read = {key: _rows_of(array, rows) for key, array in arrays.items()}
        except Exception as error:
            raise UnreadableError(
                f"The batch keeps no copy of its data, which can no longer be read ({error}). Keep "
                "their file open, or take res[index] before it is closed."
            ) from error
        tasks = self.problem.tasks.map(lambda array: read[id(array)])
        if isinstance(self.problem.data.y, _Unconverted):
            _drop_weightless_points(replace(self.problem, tasks=tasks).data)
        return tasks

    def fit(self, outcome: Outcome, points: int) -> RememberedFit:
        """The only fit of this part, which had so many real data values and this outcome."""
        fault = ""
        try:
            tasks = self.tasks_at(self.rows)
        except UnreadableError as error:
            # The curve may need none of the data.
            tasks = self.problem.tasks.map(lambda a: np.zeros((1, *a.shape[1:]), a.dtype))
            fault = str(error)
        source = self._only_fit(tasks, outcome)
        if not fault and count_points(np.asarray(source.problem.data.y)) != points:
            fault = CHANGED_DATA
        borrowed = ("x", "y") if self.x is None else ("y",)
        return replace(source, borrowed=borrowed, fault=fault)

    def _only_fit(self, tasks: Batch[Task], outcome: Outcome) -> RememberedFit:
        task = tasks.select(lambda rows: rows[0, ...])
        task = replace(task, start=outcome.x, mesh=None)
        problem = replace(self.problem, tasks=Batch(task), batch=None)
        x = problem.x_of(problem.curve.data) if self.x is None else self.x
        return RememberedFit(x, problem, outcome)


@dataclass(frozen=True)
class RememberedSets(RememberedBatch):
    """The problem of a global fit, with a copy of all its data."""

    # The cost of each set, if the model is untraced and so must be checked for changes.
    costs: HostArray | None = None

    @classmethod
    def copied(cls, x: PyTree, problem: FitProblem, params: PyTree) -> Self:
        sets, costs = cls.of(x, problem), None
        problem = replace(sets.problem, tasks=sets.problem.tasks.map(with_copies))
        if problem.task.objective.is_untraced:
            objectives = problem.tasks.rearranged(lambda task: task.objective)
            with problem.precision.scope():
                ends = points_of(problem, jax.device_get(params), problem.batch_axes)
                costs = cost_norms(objectives, ends)[0] ** 2 / 2
        return replace(sets, problem=problem, costs=costs)

    def fit(self, outcome: Outcome, points: int) -> RememberedFit:
        """The only set of this part. The outcome's cost and the points are those of the whole."""
        cost = np.asarray(np.nan if self.costs is None else self.costs[self.rows[0]])
        source = self._only_fit(self.tasks_at(self.rows), replace(outcome, cost=cost))
        return replace(source, whole=Whole(float(outcome.cost), points))


def count_points(y: HostArray) -> HostArray:
    """The real data values in each flat row of y that are not missing."""
    return np.asarray((~np.isnan(y)).sum(-1) * (2 if np.iscomplexobj(y) else 1))


def _borrowing(tasks: Batch[Task], problem: FitProblem, y: object, sigma: object) -> Batch[Task]:
    """The tasks without the copies of y and sigma that were made for the solve."""
    instead: dict[int, _Unconverted] = {}
    for used, given, read in (
        (problem.data.y, y, partial(as_array, name="y")),
        (getattr(problem.data, "sigma", None), sigma, partial(read_sigma, problem.units["y"])),
    ):
        given = getattr(given, "data", None) if hasattr(given, "dims") else given  # xarray's
        if not (isinstance(used, np.ndarray) and isinstance(given, np.ndarray) and problem.batch):
            continue
        is_like_y = given.shape == problem.batch + data_shape(problem) and given.size == used.size
        if is_like_y and given.dtype.kind in "biufc" and not np.may_share_memory(used, given):
            instead[id(used)] = _Unconverted(given, read, problem.batch, used.shape, used.dtype)
    task = tasks.select(lambda array: instead.get(id(array)) or _without_cache(array))
    return replace(tasks, stacked=task)


def _drop_weightless_points(data: Data) -> None:
    """In place. A point whose deviation is infinite was a missing one in the solve too."""
    if isinstance(data, Correlated):
        np.copyto(
            np.asarray(data.y), np.nan, where=np.isposinf(data.covariance.diagonal(0, -2, -1))
        )
    elif (sigma := getattr(data, "sigma", None)) is not None:
        np.copyto(np.asarray(data.y), np.nan, where=np.isposinf(sigma))


def _without_cache(array: PyTree) -> PyTree:
    """An array on disk holds the range that was read last."""
    if not isinstance(array, Stored):
        return array
    return replace(array, _latest={}, other=map_leaves(_without_cache, array.other))


def _rows_of(array: Array | Stored | _Unconverted, rows: HostArray) -> HostArray:
    if not isinstance(array, Stored):
        return np.asarray(array[rows])
    runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return np.concatenate([_without_cache(array)[int(run[0]) : int(run[-1]) + 1] for run in runs])
