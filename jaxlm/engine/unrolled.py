"""A fixed number of iterations, differentiated as they ran."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.core import iteration
from jaxlm.core.iteration import State
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import careful, choose
from jaxlm.engine.summary import summarize
from jaxlm.implicit.observe import observe
from jaxlm.pytrees import hold_unless, select


def solve(task: Task) -> Outcome:
    # A branch that is not taken still passes NaN to reverse mode. So every evaluation is tried
    # without derivatives first, and differentiated only where that was finite.
    constant = lax.stop_gradient(task).prepare().tamed()
    probe = choose.evaluator(constant, constant.objective)
    task = hold_unless(probe(constant.start, None).is_finite(), task).prepare().tamed()
    method, evaluate = choose.method(task), choose.evaluator(task, task.objective)

    @jax.checkpoint
    def step(state: State, _: None) -> tuple[State, None]:
        trial = iteration.propose(method, state, task.box)
        finite = probe(*lax.stop_gradient((trial.x, state.current))).is_finite()
        reached = evaluate(select(finite, trial.x, state.current.x), state.current)
        # In place of a trial that is not finite, one that is plainly worse.
        sizes = reached.sizes._replace(norm=jnp.where(finite, 1, 2) * reached.norm)
        return iteration.update(method, state, trial, replace(reached, sizes=sizes)), None

    first = careful.evaluated_start(task, method, evaluate)
    state, _ = lax.scan(step, first, length=task.options.max_iterations)

    at = lax.stop_gradient(state.current)
    status = careful.verdict(constant, constant.objective, at, state.status)
    information = partial(careful.information_at, constant, at.x, None)
    outcome = summarize(
        constant, at.x, at.norm, status, state.iterations, state.history, information
    )
    seen = observe(task, outcome, state.current.x, None)
    return replace(seen, cost=jnp.where(at.is_finite(), seen.cost, outcome.cost))
