"""The compiled driver: the iteration as one `lax.while_loop`, or as a scan to differentiate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.control import select
from jaxlm.core import iteration
from jaxlm.core.checks import checked_status
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import E, Evaluate, Method, Pause, State
from jaxlm.core.saddles import Loop, off_any_saddle, one_step
from jaxlm.core.status import Status, first_status
from jaxlm.drivers import choose, solver
from jaxlm.drivers.conditions import observe
from jaxlm.drivers.host import Watch
from jaxlm.drivers.summary import information_at, summarize
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag
from jaxlm.problem.task import Outcome, Task
from jaxlm.pytrees import PyTree, hold_unless
from jaxlm.tracing.cache import compiled


def begin(
    method: Method[Evaluation], evaluate: Evaluate, x: Point, refusal: Array
) -> State[Evaluation]:
    """A state whose first step only evaluates `x`, so that the evaluation is compiled once."""
    shapes = jax.eval_shape(lambda: solver.evaluated_start(method, evaluate, x, refusal))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    return restarted(blank, x)._replace(status=refusal)


def restarted(state: State[Evaluation], x: Point, scale: Array | None = None) -> State[Evaluation]:
    """Its next step only evaluates `x`, and then nothing of the past remains. D ≥ any `scale`."""
    at = state.current
    # All that an evaluator reads of the evaluation before.
    norms = at.norms._replace(influence=jnp.zeros_like(at.norm))
    at = replace(at, x=x, norms=norms, scale=jnp.zeros_like(at.scale) if scale is None else scale)
    return state._replace(current=at, status=jnp.int32(Status.RUNNING), iterations=jnp.int32(-1))


def step(method: Method[E], state: State[E], evaluate: Callable[[Any, E], E]) -> State[E]:
    trial = iteration.propose(method, state)
    reached = evaluate(trial.x, state.current)
    # `select` would broadcast or promote in silence.
    chex.assert_trees_all_equal_shapes_and_dtypes(*map(jax.tree.leaves, (reached, state.current)))
    first = state.running & (state.iterations < 0)
    started, stepped = (
        iteration.init(method, reached),
        iteration.update(method, state, trial, reached),
    )
    return select(first, started, stepped)


def run(
    method: Method[E],
    state: State[E],
    evaluate: Callable[[Any, E], E],
    pause: Pause[E] | None = None,
) -> State[E]:
    """Step until the solve ends, or until `pause` holds."""

    def goes_on(state: State[E]) -> Flag:
        return state.running if pause is None else state.running & ~pause(state)

    return lax.while_loop(goes_on, lambda state: step(method, state, evaluate), state)


def loop(method: Method[Evaluation], evaluate: Evaluate) -> Loop:
    return Loop(lambda state, pause, _: run(method, state, evaluate, pause), restarted)


DRIVER = solver.Driver(begin, step, loop)


def solve(task: Task) -> Outcome:
    return solver.solve(DRIVER, task.prepare())


def solve_unrolled(task: Task) -> Outcome:
    """A fixed number of iterations, differentiated as they ran."""
    # A branch that is not taken still passes NaN to reverse mode. So every evaluation is tried
    # without derivatives first, and differentiated only where that was finite.
    constant = lax.stop_gradient(task).prepare().with_finite_slopes()
    probe = choose.evaluator(constant, constant.objective)
    task = hold_unless(probe(constant.start, None).is_finite(), task).prepare().with_finite_slopes()
    method, evaluate = choose.method(task), choose.evaluator(task, task.objective)

    def advance(state: State[Evaluation], _: None) -> tuple[State[Evaluation], None]:
        trial = iteration.propose(method, state)
        finite = probe(*lax.stop_gradient((trial.x, state.current))).is_finite()
        reached = evaluate(select(finite, trial.x, state.current.x), state.current)
        # In place of a trial that is not finite, one that is plainly worse.
        norms = reached.norms._replace(residual=jnp.where(finite, 1, 2) * reached.norm)
        return iteration.update(method, state, trial, replace(reached, norms=norms)), None

    first = solver.evaluated_start(method, evaluate, task.start, task.input_status())
    state, _ = lax.scan(jax.checkpoint(advance), first, length=task.options.max_iterations)

    end = lax.stop_gradient(state)
    at, lowest = (
        end.current,
        off_any_saddle(loop(choose.method(constant), probe), end, constant.box),
    )
    # The steps that lead off a saddle are not among those that are differentiated.
    status = first_status(
        (lowest.iterations > end.iterations, Status.STALLED), otherwise=end.status
    )
    status = checked_status(constant.objective, constant.box, at, status)
    information = partial(information_at, constant, at.x, None)
    outcome = summarize(
        constant, at.x, at.norm, status, state.iterations, state.history, information
    )
    seen = observe(task, outcome, state.current.x, None)
    return replace(seen, cost=jnp.where(at.is_finite(), seen.cost, outcome.cost))


def run_watched(task: Task, watch: Watch) -> State[Evaluation]:
    """Compiled steps, with `watch` called between them. The state comes without its model."""
    state = _next_state(task, _unstarted_state(task))
    while True:
        stops = watch(state)
        if np.asarray(state.status) != Status.RUNNING:
            return state
        if stops:
            return state._replace(status=jax.device_put(np.int32(Status.STOPPED)))
        state = _next_state(task, state)


@compiled
def _unstarted_state(task: Task) -> State[Evaluation]:
    return _detached(begin(*solver.parts(task), task.start, task.input_status()))


@compiled
def _next_state(task: Task, state: State[Evaluation]) -> State[Evaluation]:
    method, evaluate = solver.parts(task)
    structure = jax.tree.structure(jax.eval_shape(lambda: evaluate(task.start, None).model))
    state = _with_model(state, structure.unflatten(state.current.model))
    return _detached(one_step(loop(method, evaluate), state, task.box, task.options.max_iterations))


def _detached(state: State[Evaluation]) -> State[Evaluation]:
    """A model may hold functions of one trace, so only its arrays pass between steps."""
    return _with_model(state, jax.tree.leaves(state.current.model))


def _with_model(state: State[Evaluation], model: PyTree) -> State[Evaluation]:
    return state._replace(current=replace(state.current, model=model))
