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
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.fitting.ties import Ties
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.labels import labels_of
from jaxlm.inputs.layout import Layout
from jaxlm.manifolds.point import Point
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
from jaxlm.problems.batched import (
    Batch,
)
from jaxlm.problems.noise import Correlated, Data
from jaxlm.pytrees import T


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


def with_guess(
    problem: FitProblem, names: list[str], shape: tuple[int, ...], ties: Ties | None, fixed: Any
) -> FitProblem:
    """The `names` are guessed once the data are in memory. `shape` is that of one data set."""
    model = problem.model
    if not names or not isinstance(model, Model):
        return problem
    free = [name for name in names if ties is None or name not in ties.functions]
    if fixed is not None:
        _refuse_fixed_placeholders(problem, free)
    return replace(problem, guess=partial(_guessed_starts, model, free, shape, ties))


def _refuse_fixed_placeholders(problem: FitProblem, names: list[str]) -> None:
    box, start = problem.task.box, problem.task.start.coordinates
    if box is None or not is_concrete(box):
        return
    lower, upper, start = (np.atleast_2d(a) for a in (box.lower, box.upper, start))
    held = problem.layout.like(((lower == upper) & (lower == start)).any(0))
    if unknown := [name for name in names if held[name].any()]:
        raise ValueError(f"{unknown[0]!r} is fixed, but p0 does not say at what. Give its value.")


@ignore_fp_errors
def _guessed_starts(
    model: Model, names: list[str], shape: tuple[int, ...], ties: Ties | None, problem: FitProblem
) -> Batch[Point]:
    tasks, layout = problem.tasks, problem.layout
    x, data, start, box = _with_fit_axis(
        tasks.rearranged(
            lambda task: (
                problem.curve_of(task).data,
                task.objective.observations,
                task.start.coordinates,
                task.box,
            )
        )
    )
    assert isinstance(data, Data)
    sigma = getattr(data, "sigma", None)
    if isinstance(data, Correlated):
        sigma = data.covariance.diagonal(0, -2, -1) ** 0.5
    own, tied = layout.like(start), () if ties is None else ties.functions
    evidence = Evidence(
        problem.x_of(x),
        data.y.reshape(-1, *shape),
        sigma,
        {k: _shared_if_alike(v) for k, v in own.items() if k not in (*names, *tied)},
        {k: ends for k, ends in _bounds(box, layout).items() if k not in tied},
    )
    evidence = jax.tree.map(stop_gradient, evidence)
    values = guess(model, evidence, has_outliers=problem.task.objective.loss is not None)
    if ties is not None:
        values = as_tied(model, ties, evidence, values)
    values = own | {name: values[name] for name in names}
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


def _bounds(box: Box | None, layout: Layout) -> dict[str, tuple[Array, Array]]:
    if box is None:
        return {}
    lower, upper = layout.like(box.lower), layout.like(box.upper)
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
