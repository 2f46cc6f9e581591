"""Levenberg-Marquardt on a manifold.

Each step minimises ½‖r + Jδ‖² + ½λ‖Dδ‖² over the tangent space at x and tries
retract(x, δ). The gain ratio, actual over predicted decrease, decides the rest.

The step has two pure halves, `propose` and `update`, with the evaluation between them left to
the caller. A finished state is a fixed point of both, so solves can run in lockstep.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.core import history
from jaxlm.core.box import Box, move
from jaxlm.core.damping import Attempt, Damping, Trial
from jaxlm.core.evaluation import UNMEASURED, Evaluation, compare
from jaxlm.core.history import History
from jaxlm.core.status import Status
from jaxlm.core.stopping import Stopping
from jaxlm.manifolds.point import Point
from jaxlm.numerics import nonzero, norm
from jaxlm.pytrees import T, pytree, select, static

# Given a point, and the evaluation that the solve now holds, if any.
Evaluate = Callable[[Point, Evaluation | None], Evaluation]


@pytree
class Method:
    """The policies of a solve. `bound_rounds` caps how often bounds solve a step again.

    A `verbatim` method reproduces another solver. Its steps are tried just as they were solved,
    finite or not, and its policies measure the gain themselves. If they and the model work in
    NumPy, so do `init`, `propose` and `update`.
    """

    damping: Damping
    stopping: Stopping
    bound_rounds: int | None = static(default=None)
    history_length: int | None = static(default=None)
    verbatim: bool = static(default=False)


@pytree
class State:
    current: Evaluation
    damping: Any
    stopping: Any
    status: Array
    iterations: Array
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)


def init(method: Method, start: Evaluation) -> State:
    scale, damping = method.damping.init(start)
    start = replace(start, scale=scale)
    status, stopping = method.stopping.init(start)
    length = method.history_length
    trace = None if length is None else history.begin(start, length)
    iterations: Any = np.int32(0) if method.verbatim else jnp.int32(0)
    return State(start, damping, stopping, status, iterations, trace)


def propose(method: Method, state: State, box: Box | None) -> Trial:
    at = state.current
    subproblem = at.model.subproblem(at.scale, at.free)
    damping = method.damping.choose(state.damping, subproblem)
    step, gauge = subproblem.solve(damping)
    if not method.verbatim:
        step = at.without_noise(step)
    if box is not None:
        step = _within_bounds(box, at, step, damping, method.bound_rounds)
    if method.verbatim:
        return Trial(move(box, at.x, step), step, damping)
    step = jnp.where(state.running & (state.iterations >= 0) & jnp.all(jnp.isfinite(step)), step, 0)
    x = move(box, at.x, step)
    return Trial(x, at.x.step_taken(x, step), damping, gauge)


def update(method: Method, state: State, trial: Trial, reached: Evaluation) -> State:
    gain = UNMEASURED if method.verbatim else compare(state.current, reached, trial.step)
    attempt = Attempt(state.current, trial, reached, gain)
    accepted, damping = method.damping.judge(state.damping, attempt)
    current = _pick(accepted & state.running, reached, state.current)
    current = current.unblocked(attempt.gain.unresolved & state.running)
    iterations = state.iterations + 1
    status, stopping = method.stopping.check(state.stopping, attempt, current, iterations)
    trace = state.history and history.record(state.history, iterations, attempt, accepted, current)
    before = (state.damping, state.stopping, state.status, state.iterations, state.history)
    after = (damping, stopping, status, iterations, trace)
    return State(current, *_pick(state.running, after, before))


def unstarted(method: Method, x: Point, evaluate: Evaluate) -> State:
    """A state whose first step only evaluates `x`, so that the evaluation is compiled once."""
    shapes = jax.eval_shape(lambda: init(method, evaluate(x, None)))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return replace(blank, current=replace(blank.current, x=x), iterations=jnp.int32(-1))


def step(method: Method, state: State, box: Box | None, evaluate: Evaluate) -> State:
    trial = propose(method, state, box)
    reached = evaluate(trial.x, state.current)
    first = state.running & (state.iterations < 0)
    return select(first, init(method, reached), update(method, state, trial, reached))


def run(
    method: Method,
    state: State,
    box: Box | None,
    evaluate: Evaluate,
    pause: Callable[[Evaluation], Array] | None = None,
) -> State:
    """Step until the solve ends, or until `pause` holds."""

    def go_on(state: State) -> Array:
        return state.running if pause is None else state.running & ~pause(state.current)

    return lax.while_loop(go_on, lambda state: step(method, state, box, evaluate), state)


def _pick(condition: Any, if_true: T, if_false: T) -> T:
    # A choice made on the host may be between things that JAX cannot hold, such as sparse matrices.
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return select(condition, if_true, if_false)


def _within_bounds(
    box: Box, at: Evaluation, step: Array, damping: Array, rounds: int | None
) -> Array:
    def solve(free: Array, shift: Array) -> Array:
        return at.model.subproblem(at.scale, free, shift).step(damping)

    def decrease(step: Array) -> Array:
        length = norm(at.scale * step) / nonzero(at.norm)
        return at.predicted_decrease(step) - damping * length**2

    return box.restrict(at.x, step, at.free, solve, decrease, rounds)
