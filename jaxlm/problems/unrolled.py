"""Steps that are differentiated as they ran, for `Options(derivative="unrolled")`.

Reverse mode cannot pass a loop of unknown length, and a branch that is not taken still passes it
NaN. So these steps have neither. Every point is tried without derivatives first, and differentiated
only where that was finite.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm import varying
from jaxlm.control import select
from jaxlm.core import iteration
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.minimize import minimize
from jaxlm.core.status import Status, first_status
from jaxlm.numerics import Flag
from jaxlm.problems import dense, policies
from jaxlm.problems.conditions import observe
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import stop_gradient_unless


class SmoothSteps:
    """The steps of a task. `constant` is that task without derivatives; both are prepared."""

    def __init__(self, task: Task) -> None:
        self.constant = lax.stop_gradient(task).prepare().with_finite_slopes()
        self.evaluate_constant = _evaluator(self.constant)
        is_finite = self.evaluate_constant(self.constant.start, None).is_finite()
        self.task = stop_gradient_unless(is_finite, task).prepare().with_finite_slopes()
        self._method = policies.method(self.task, smooth=True)
        self._evaluate = _evaluator(self.task)

    def first_state(self) -> State[Evaluation]:
        start, refusal = self.task.start, self.task.input_status()
        return iteration.evaluated_state(self._method, self._evaluate, start, refusal)

    def step(self, state: State[Evaluation]) -> State[Evaluation]:
        trial = iteration.propose(self._method, state)
        is_finite = self.evaluate_constant(*lax.stop_gradient((trial.x, state.current))).is_finite()
        reached = self._evaluate(select(is_finite, trial.x, state.current.x), state.current)
        # A trial that is not finite is replaced by one that is plainly worse, and so is rejected.
        norms = reached.norms._replace(residual=jnp.where(is_finite, 1, 2) * reached.norm)
        reached = replace(reached, norms=norms)
        return iteration.update(self._method, state, trial, reached, in_lockstep=True)


def _evaluator(task: Task) -> Evaluate:
    return iteration.traced_once(policies.evaluator(task, task.objective, smooth=True), task.start)


class _AfterTheSteps(dense.DenseProblem):
    """A problem that takes no step, so that `minimize` only checks where the steps ended."""

    def __init__(self, steps: SmoothSteps, end: State[Evaluation]) -> None:
        super().__init__(steps.constant)
        self._evaluate, self._end = steps.evaluate_constant, end

    def evaluator(self, rows: object) -> Evaluate:
        return self._evaluate

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        return self._end

    def pause(self, state: State[Evaluation]) -> Flag:
        return np.True_


def solve(task: Task) -> Outcome:
    """`max_iterations` steps, of which those after the end change nothing."""
    steps = SmoothSteps(varying.like(task, task))
    advance = jax.checkpoint(lambda state, _: (varying.like(task, steps.step(state)), None))
    first = varying.like(task, steps.first_state())
    state, _ = lax.scan(advance, first, length=task.options.max_iterations)
    end = lax.stop_gradient(state)
    checked = minimize(_AfterTheSteps(steps, end))
    # A step off a saddle is not among those that are differentiated.
    has_left = checked.iterations > end.iterations
    checked = checked._replace(
        x=end.current.x,
        norm=end.current.norm,
        status=first_status((has_left, Status.STALLED), otherwise=checked.status),
        iterations=end.iterations,
        history=state.history,
    )
    outcome = dense.report(steps.constant, checked)
    seen = observe(steps.task, outcome, state.current.x, None)
    return replace(seen, cost=jnp.where(end.current.is_finite(), seen.cost, outcome.cost))
