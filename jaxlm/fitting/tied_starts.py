"""A guess, which knows no ties, brought into line with them.

The free parameters start as they were guessed. Then each part with tied parameters has its turn:
the free ones are solved for so that the ties give that part as it was guessed, and are kept if they
fit the data better, on a background that is fitted again. So a strong line decides where a weak one
is, whichever of the two is free.

Like parts trade places where the start then fits the data better.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from jaxlm.fitting.ties import Ties
from jaxlm.models.curves import Polynomial
from jaxlm.models.model import Model
from jaxlm.models.shape import is_ready_made
from jaxlm.models.starts import Evidence, Values, exchanged, flat_predictors, like_parts
from jaxlm.numerics import Array, absolute, dot, namespace, nonzero, norm, quietly

_RELATIVE_STEP = 1e-3
# Ties are mostly linear, and so need one.
_NEWTON_STEPS = 3
# On a unit diagonal. It holds a parameter that has no effect.
_RIDGE = 1e-6
# Another start is taken if it leaves less than this share of the misfit.
_CLEARLY_BETTER = 0.99
# The entries of y in a chunk.
_CHUNK_ENTRIES = 1 << 18


@quietly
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
    gaps = [absolute(a - b) / nonzero(absolute(a) + absolute(b)) for a, b in pairs]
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
            return xp.stack([tied[k] / nonzero(v) for k, v in wanted.items()], -1)

        target = xp.stack([v / nonzero(v) for v in wanted.values()], -1)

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
    lengths = nonzero(xp.sqrt((columns**2).sum(-1, keepdims=True)))
    unit = xp.nan_to_num(columns / lengths)
    gram = dot(unit, unit.mT) + _RIDGE * np.eye(len(names), dtype=unit.dtype)[None]
    moves = cast(Any, xp.linalg).solve(gram, dot(unit, (here - target)[..., None])) / lengths
    return values | {k: values[k] - moves[:, i, 0] * steps[k] for i, k in enumerate(names)}


def _step(value: Array) -> Array:
    return _RELATIVE_STEP * nonzero(absolute(value))
