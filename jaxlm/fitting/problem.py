"""The one place where a fit's problem is put together, for `fit`, `fit_batch` and `fit_global`.

The inputs give a plain fit. Errors in x, guesses, ties and the ranges of a ready model's parameters
are then changes to that problem, which the solver knows nothing of.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from jaxlm.core.bounds import Box
from jaxlm.fitting.orthogonal import with_errors_in_x
from jaxlm.fitting.starts import with_guess, with_placeholders
from jaxlm.fitting.ties import Tied, Ties, with_ties
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.bounds import per_coordinate
from jaxlm.inputs.fit import FitProblem, Noise, plain_fit, read_data, read_model_on, warn_of_units
from jaxlm.inputs.functions import require_callable
from jaxlm.inputs.labels import in_order, labels_of
from jaxlm.inputs.model import starts_of
from jaxlm.inputs.problem import Settings
from jaxlm.models.shape import is_ready_made, names_of
from jaxlm.numerics import Array, HostArray, namespace
from jaxlm.pytrees import PyTree


@contextmanager
def fit_problem(
    model: Callable[..., Any],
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
    p0, guessed = with_placeholders(model, p0)
    ties, call = None, model
    if tied is not None and tied != {}:
        ties = Ties.of(tied, model, names_of(model, "_even"))
        p0 = in_order(p0, [k for k in ties.positional if k in (labels_of(p0) or ())], "p0")
        (p0, settings), call = ties.with_stand_ins(p0, settings), ties.around(model)
        guessed = guessed if set(guessed) - set(tied) else []
    p0 = starts_of(model, p0, in_batch)
    found, precision = read_model_on(data, call, p0, bool(guessed), is_ready_made(model))
    warn_of_units(data, model, found, settings)

    with precision.scope():
        problem = plain_fit(data, found, p0, settings, precision, model=model, call=call)
        problem = with_errors_in_x(problem, found, data.noise.sigma_x).traced_if_needed()
        problem = with_guess(problem, guessed, found.shape, ties, settings.fixed)
        problem = with_ties(problem, ties, settings.bounds)
        yield _with_natural_ranges(problem)


def _with_natural_ranges(problem: FitProblem) -> FitProblem:
    """Bound a ready model's fractions and widths, and note the widths whose sign is arbitrary."""

    def flags_of(kind: Literal["_even", "_not_negative", "_shares"]) -> HostArray | None:
        chosen = dict.fromkeys(names_of(problem.model, kind), True)
        return per_coordinate(chosen, False, "model", problem.layout, None) if chosen else None

    if (is_share := flags_of("_shares")) is not None:
        problem = problem.with_box(partial(_within_unit_range, is_share))
    if (is_not_negative := flags_of("_not_negative")) is not None:
        problem = problem.with_box(partial(_not_below_zero, is_not_negative))
    # A change of sign could break a constraint.
    return problem if problem.task.constraints else replace(problem, even=flags_of("_even"))


def _within_unit_range(is_share: HostArray, box: Box) -> Box:
    """Close each side that the user's bounds leave open, unless those lie outside the range."""
    if is_concrete(box):
        lower, upper = np.atleast_2d(box.lower, box.upper)
        is_share = is_share & ~((lower > 1).any(0) | (upper < 0).any(0))

    def closed(side: Array, end: float) -> Array:
        xp = namespace(side)
        return xp.where(_for_rows_of(side, is_share) & xp.isinf(side), end, side)

    return Box(closed(box.lower, 0.0), closed(box.upper, 1.0))


def _not_below_zero(flags: HostArray, box: Box) -> Box:
    floors = np.where(flags, 0, -np.inf).astype(box.lower.dtype)
    sides = box.lower, box.upper
    return Box(*(namespace(side).maximum(side, _for_rows_of(side, floors)) for side in sides))


def _for_rows_of(side: Array, vector: HostArray) -> HostArray:
    return vector if side.ndim == 1 else vector[None]
