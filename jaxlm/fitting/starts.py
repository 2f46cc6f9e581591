"""Starts that the user left out: the defaults of a function, or the guess of a model.

A problem is first checked with placeholders. The guess then reads its data, bounds and given starts
in their checked form, and takes the placeholders' place.

A guess, which knows no ties, brought into line with them.

The free parameters start as they were guessed. Then each part with tied parameters has its turn:
the free ones are solved for so that the ties give that part as it was guessed, and are kept if they
fit the data better, on a background that is fitted again. So a strong line decides where a weak one
is, whichever of the two is free.

Like parts trade places where the start then fits the data better.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from jaxlm.fitting.ties import Ties
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.labels import labels_of
from jaxlm.inputs.layout import Layout
from jaxlm.models.curves import Polynomial
from jaxlm.models.guess.starts import (
    Evidence,
    Values,
    exchanged,
    flat_predictors,
    guess,
    like_parts,
)
from jaxlm.models.model import Model, defaults_of
from jaxlm.models.shape import is_ready_made
from jaxlm.numerics import (
    Array,
    absolute,
    dot,
    ignore_fp_errors,
    namespace,
    norm,
    safe_divisor,
    stop_gradient,
)
from jaxlm.problems.batched import PerFit, batch_size, is_per_fit
from jaxlm.problems.noise import Correlated, Data
from jaxlm.problems.task import Task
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

    @ignore_fp_errors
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


_RELATIVE_STEP = 1e-3
# Ties are mostly linear, and so need one.
_NEWTON_STEPS = 3
# On a unit diagonal. It holds a parameter that has no effect.
_RIDGE = 1e-6
# Another start is taken if it leaves less than this share of the misfit.
_CLEARLY_BETTER = 0.99
# The entries of y in a chunk.
_CHUNK_ENTRIES = 1 << 18


@ignore_fp_errors
def as_tied(model: Model, ties: Ties, evidence: Evidence, values: Values) -> Values:
    try:
        ties.resolved(values)
    except (TypeError, ValueError):
        # A tie need not take the values of many fits at once.
        return values
    if not is_ready_made(model):
        return _best_order(model, evidence, values, dict, partial(_disagreement, ties), 0.5)
    size, length = len(evidence.y), max(_CHUNK_ENTRIES // math.prod(evidence.y.shape[1:]), 1)
    if size <= length or namespace(evidence, values) is not np:
        return _Alignment(model, ties, evidence).best(values)

    def of_chunk(first: int) -> Values:
        rows = slice(first, first + length)
        some, own = jax.tree.map(lambda a: a[rows] if len(a) > 1 else a, (evidence, values))
        return _Alignment(model, ties, some).best(own)

    chunks = list(map(of_chunk, range(0, size, length)))
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in values}


def _disagreement(ties: Ties, values: Values) -> Array:
    wanted = ties.resolved(values)
    pairs = ((wanted[name], values[name]) for name in ties.functions)
    gaps = [absolute(a - b) / safe_divisor(absolute(a) + absolute(b)) for a, b in pairs]
    return namespace(gaps).stack(gaps).sum(0)


def _best_order(
    model: Model,
    evidence: Evidence,
    values: Values,
    start_from: Callable[[Values], Values],
    misfit: Callable[[Values], Array],
    share: float,
) -> Values:
    """An exchange is kept if its start leaves less than this `share` of the misfit."""
    least = misfit(start_from(values))
    for a, b in like_parts(model, evidence):
        other = misfit(start_from(exchanged(values, a, b, np.ones(1, bool))))
        is_better = other < share * least
        values = exchanged(values, a, b, is_better)
        least = namespace(other).where(is_better, other, least)
    return start_from(values)


class _Alignment:
    """For a ready model, whose curves take the parameters of many fits at once."""

    def __init__(self, model: Model, ties: Ties, evidence: Evidence) -> None:
        self._model, self._ties, self._evidence = model, ties, evidence
        x = flat_predictors(model, evidence)
        self._x, self._y = x[0] if len(x) == 1 else x, evidence.y.reshape(len(evidence.y), -1).real
        self._free = [k for k in model.names if k not in (*evidence.given, *ties.functions)]
        floors = (part for part in model._parts.values() if isinstance(part, Polynomial))
        self._background = [k for part in floors for k in part.names if k in self._free]

    def best(self, guess: Values) -> Values:
        if not self._free:
            return guess
        return _best_order(
            self._model, self._evidence, guess, self._start, self._misfit, _CLEARLY_BETTER
        )

    def _start(self, guess: Values) -> Values:
        start, least = guess, self._misfit(guess)
        for part in self._model._parts.values():
            if not self._ties.functions.keys().isdisjoint(part.names):
                trial = self._giving({name: guess[name] for name in part.names}, start)
                if self._background:
                    trial = _stepped(self._errors, 0, trial, self._background)
                misfit = self._misfit(trial)
                xp, is_better = namespace(misfit), misfit < least
                start = {k: xp.where(is_better, trial[k], value) for k, value in start.items()}
                least = xp.where(is_better, misfit, least)
        return start

    def _giving(self, wanted: Values, start: Values) -> Values:
        """The start, changed as little as it takes for the ties to give what is `wanted`."""
        xp, values, bounds = namespace(start, self._y), dict(start), self._evidence.bounds

        def rows(values: Values) -> Array:
            tied = self._ties.resolved(values)
            return xp.stack([tied[k] / safe_divisor(v) for k, v in wanted.items()], -1)

        target = xp.stack([v / safe_divisor(v) for v in wanted.values()], -1)

        for _ in range(_NEWTON_STEPS):
            values = _stepped(rows, target, values, self._free)
        return {k: xp.clip(v, *bounds[k]) if k in bounds else v for k, v in values.items()}

    def _errors(self, values: Values) -> Array:
        xp, tied = namespace(values, self._y), self._ties.resolved(values)
        params = {k: xp.broadcast_to(tied[k], len(self._y))[:, None] for k in self._model.names}
        return xp.where(xp.isfinite(self._y), self._model._term(self._x, params) - self._y, 0)

    def _misfit(self, values: Values) -> Array:
        return norm(self._errors(values), 1)


def _stepped(
    rows: Callable[[Values], Array], target: Array | float, values: Values, names: list[str]
) -> Values:
    """One step of Gauss-Newton in these parameters, for each fit."""
    here, steps = rows(values), {k: _step(values[k]) for k in names}
    xp, changes = namespace(here), (rows(values | {k: values[k] + steps[k]}) - here for k in names)
    columns = xp.stack(list(changes), 1)
    lengths = safe_divisor(xp.sqrt((columns**2).sum(-1, keepdims=True)))
    unit = xp.nan_to_num(columns / lengths)
    gram = dot(unit, unit.mT) + _RIDGE * np.eye(len(names), dtype=unit.dtype)[None]
    moves = cast(Any, xp.linalg).solve(gram, dot(unit, (here - target)[..., None])) / lengths
    return values | {k: values[k] - moves[:, i, 0] * steps[k] for i, k in enumerate(names)}


def _step(value: Array) -> Array:
    return _RELATIVE_STEP * safe_divisor(absolute(value))
