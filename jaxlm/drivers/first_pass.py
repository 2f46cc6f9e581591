"""The first pass of a batch: the one iteration, on the unrolled normal equations.

It certifies a fit only when the optimality test passes with clearly positive pivots. Any other fit
is left for the second pass, which is the solver of a single fit.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from jaxlm.core.damping import Nielsen
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.retraction import Feasible
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.stopping import UntilOptimal
from jaxlm.drivers import choose, compiled, hessian
from jaxlm.drivers.summary import summarize
from jaxlm.linear.covariance import Information, ScaledInverse
from jaxlm.linear.unrolled import Unrolled, scaled_inverse
from jaxlm.numerics import Array, count, epsilon, nonzero
from jaxlm.problem import evaluators
from jaxlm.problem.task import Outcome, Task

# The unrolled code grows with the cube of this, and its compile time with it.
_MOST_PARAMETERS = 16
_BUDGET = 100
# How near, in standard errors, is near enough in float32.
_STANDARD_ERRORS = 2e-3
# Starts in a batch are mostly good, so damping may vanish faster than Nielsen's third.
_FASTEST_DECAY = 0.1


class Stages(NamedTuple):
    """A solve of one fit, in the pieces that a schedule runs in lockstep."""

    begin: Callable[[Task], tuple[Task, State[Evaluation]]]
    advance: Callable[[Task, State[Evaluation]], State[Evaluation]]
    finish: Callable[[Task, State[Evaluation]], Outcome]


def applies(task: Task) -> bool:
    options, objective = task.options, task.objective
    return (
        task.start.size <= min(_MOST_PARAMETERS, task.rows)
        and task.constraints is None
        and objective.jacobian is None
        and objective.forward
        and not options.history
        and options.linear_solver is None
        and options.damping != "trust_region"
    )


def _tolerance(task: Task) -> float:
    """A point within tolerance t is within t·√rows standard errors of the optimum."""
    tolerance = choose.tolerance(task)
    if task.options.tolerance is not None or task.start.coordinates.dtype != jnp.float32:
        return tolerance
    return max(
        tolerance, min(_STANDARD_ERRORS / task.rows**0.5, epsilon(task.start.coordinates) ** 0.5)
    )


def _parts(task: Task) -> tuple[Method[Evaluation], Evaluate]:
    options = task.options
    method: Method[Evaluation] = Method(
        Feasible(task.box, rounds=1),
        Nielsen(choose.initial_damping(options), _FASTEST_DECAY),
        UntilOptimal(_tolerance(task), min(_BUDGET, options.max_iterations)),
    )
    return method, partial(evaluators.unrolled, task.objective, task.box)


def begin(task: Task) -> tuple[Task, State[Evaluation]]:
    # This pass has no finite differences to fall back on.
    task = replace(task, objective=replace(task.objective, slope_at_zero=math.inf)).prepare()
    return task, compiled.begin(*_parts(task), task.start, task.input_status())


def advance(task: Task, state: State[Evaluation]) -> State[Evaluation]:
    method, evaluate = _parts(task)
    return compiled.step(method, state, evaluate)


def finish(task: Task, state: State[Evaluation]) -> Outcome:
    at = state.current

    def information(free: Array) -> Information:
        model = at.model
        assert isinstance(model, Unrolled)
        if not task.objective.is_plain:
            model, _, _ = evaluators.unrolled_model(task.objective, at.x, None)
        scale = nonzero(model.column_norms())
        matrix, _ = scaled_inverse(model.gram, scale, free)
        rank = count(free)
        return Information(ScaledInverse(matrix, scale), jnp.zeros_like(free), rank)

    outcome = summarize(task, at.x, at.norm, state.status, state.iterations, None, information)
    if not task.sensitivity:
        return outcome
    inverse, definite = hessian.unrolled_inverse(task, outcome, nonzero(at.column_norms))
    status = first_status(
        (is_success(state.status) & ~definite, Status.STALLED), otherwise=state.status
    )
    return replace(outcome, status=status, sensitivity=inverse)


def is_settled(status: Array) -> Array:
    """Whether the second pass would have nothing to add."""
    refused = (status == int(Status.INVALID_INPUT)) | (status == int(Status.TOO_FEW_POINTS))
    return is_success(status) | refused
