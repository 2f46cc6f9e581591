"""Starts that the user left out: the defaults of a function, or the guess of a model.

A problem is first checked with placeholders. The guess then reads its data, bounds and given starts
in their checked form, and takes the placeholders' place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxlm.fitting.noise import Correlated, Data
from jaxlm.fitting.tied_starts import as_tied
from jaxlm.fitting.ties import Ties
from jaxlm.models.model import Model, defaults_of
from jaxlm.models.starts import Evidence, guess
from jaxlm.numerics import Array, quietly, stop_gradient
from jaxlm.problem.inputs import is_concrete
from jaxlm.problem.labels import labels_of
from jaxlm.problem.layout import Layout
from jaxlm.problem.per_fit import PerFit, batch_size, is_per_fit
from jaxlm.problem.task import Task
from jaxlm.pytrees import PyTree


def with_placeholders(model: Callable[..., Any], p0: Any) -> tuple[Any, list[str]]:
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


@dataclass(frozen=True)
class Guess:
    """Of the `names` of a model. `x_of` puts the arrays of x together as the model takes them."""

    model: Model
    names: list[str]
    x_of: Callable[[list[Any]], PyTree]
    shape: tuple[int, ...]
    ties: Ties | None

    def check(self, task: Task, layout: Layout, fixed: Any) -> None:
        if fixed is None or task.box is None or not is_concrete(task.box):
            return
        lower, upper, start = map(_rows, (task.box.lower, task.box.upper, task.start.coordinates))
        held = layout.like(((lower == upper) & (lower == start)).any(0))
        free = (name for name in self.names if self.ties is None or name not in self.ties.functions)
        if unknown := [name for name in free if held[name].any()]:
            raise ValueError(
                f"{unknown[0]!r} is fixed, but p0 does not say at what. Give its value."
            )

    @quietly
    def started(self, task: Task, x: list[Any], layout: Layout) -> Task:
        """The task from the guessed starts. `x` are the arrays of the predictors."""
        size, data = batch_size(task), task.objective.observations
        assert isinstance(data, Data)
        if size == 0:
            return task
        sigma = getattr(data, "sigma", None)
        sigma = None if sigma is None else _rows(sigma)
        if isinstance(data, Correlated):
            sigma = _rows(data.covariance).diagonal(0, -2, -1) ** 0.5
        own = layout.like(_rows(task.start.coordinates))
        tied = () if self.ties is None else self.ties.functions
        evidence = Evidence(
            self.x_of(list(map(_rows, x))),
            _rows(data.y).reshape(-1, *self.shape),
            sigma,
            {k: _shared_if_alike(v) for k, v in own.items() if k not in (*self.names, *tied)},
            {k: ends for k, ends in _bounds(task, layout).items() if k not in tied},
        )
        evidence = jax.tree.map(stop_gradient, evidence)
        values = guess(self.model, evidence, has_outliers=task.objective.loss is not None)
        if self.ties is not None:
            values = as_tied(self.model, self.ties, evidence, values)
        values = own | {name: values[name] for name in self.names if name not in tied}
        at = layout.join(layout.pick(values), (size or 1,)).astype(
            _rows(task.start.coordinates).dtype
        )
        coordinates: Any = at[0] if size is None else PerFit(at)
        return replace(task, start=task.start.at(coordinates))


def _rows(leaf: Any) -> Array:
    """With one row, or one for each fit, and in NumPy if it is at hand."""
    array = leaf.rows if is_per_fit(leaf) else leaf
    array = np.asarray(array) if is_concrete(array) else array
    rows: Array = array if is_per_fit(leaf) else array[None]
    return rows


def _shared_if_alike(rows: Array) -> Array:
    return rows[:1] if is_concrete(rows) and (rows == rows[:1]).all() else rows


def _bounds(task: Task, layout: Layout) -> dict[str, tuple[Array, Array]]:
    if task.box is None:
        return {}
    lower, upper = (layout.like(_rows(side)) for side in (task.box.lower, task.box.upper))
    ends = {name: (_shared_if_alike(lower[name]), _shared_if_alike(upper[name])) for name in lower}
    return {
        name: pair
        for name, pair in ends.items()
        if not is_concrete(pair) or any(np.isfinite(side).any() for side in pair)
    }
