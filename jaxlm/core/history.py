"""A fixed-size trace of a solve."""

from dataclasses import replace

import numpy as np

from jaxlm.core.evaluation import Evaluation
from jaxlm.numerics import Array, namespace, norm, with_entry
from jaxlm.pytrees import pytree


@pytree
class History:
    """Entry 0 is the start, and entry k follows step k. Later entries are NaN or False.

    `cost` and `optimality` (‖Pr‖/‖r‖) describe the point that the solve holds; the other fields
    describe the step that it tried.
    """

    cost: Array
    optimality: Array
    damping: Array
    gain_ratio: Array
    step_norm: Array
    accepted: Array


def blank(length: int, like: Array) -> History:
    xp, reals = namespace(like), ("cost", "optimality", "damping", "gain_ratio", "step_norm")
    unset = {name: xp.full(length + 1, np.nan, like.dtype) for name in reals}
    return History(**unset, accepted=xp.zeros(length + 1, bool))


def begin(start: Evaluation, length: int) -> History:
    history = blank(length, start.norm)
    return replace(
        history,
        cost=with_entry(history.cost, 0, start.cost),
        optimality=with_entry(history.optimality, 0, start.relative_offset),
    )


def entry_index(history: History, iterations: Array) -> Array:
    """The index of a step's entry. Once a history is full, its last entry holds the latest step."""
    return namespace(iterations).minimum(iterations, len(history.cost) - 1)


def record(
    history: History,
    iterations: Array,
    current: Evaluation,
    damping: Array,
    gain_ratio: Array,
    step: Array,
    accepted: Array,
) -> History:
    entry = current.cost, current.relative_offset, damping, gain_ratio, norm(step), accepted
    pairs, place = zip(vars(history).values(), entry, strict=True), entry_index(history, iterations)
    return History(*(with_entry(trace, place, value) for trace, value in pairs))
