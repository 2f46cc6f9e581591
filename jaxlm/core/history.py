"""A fixed-size trace of a solve."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlm.core.damping import Attempt
from jaxlm.core.evaluation import Evaluation
from jaxlm.numerics import nonzero, norm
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


def _optimality(at: Evaluation) -> Array:
    return at.offset / nonzero(at.sizes.spread)


def blank(max_iterations: int, dtype: DTypeLike) -> History:
    unset = jnp.full(max_iterations + 1, jnp.nan, dtype)
    return History(unset, unset, unset, unset, unset, jnp.zeros(unset.shape, bool))


def begin(start: Evaluation, max_iterations: int) -> History:
    history = blank(max_iterations, start.norm.dtype)
    return replace(
        history,
        cost=history.cost.at[0].set(start.cost),
        optimality=history.optimality.at[0].set(_optimality(start)),
    )


def record(
    history: History, index: Array, attempt: Attempt, accepted: Array, current: Evaluation
) -> History:
    def put(trace: Array, value: Array) -> Array:
        return trace.at[index].set(value, mode="drop")

    return History(
        put(history.cost, current.cost),
        put(history.optimality, _optimality(current)),
        put(history.damping, attempt.trial.damping),
        put(history.gain_ratio, attempt.gain.ratio),
        put(history.step_norm, norm(attempt.trial.step)),
        put(history.accepted, accepted),
    )
