"""`minimize` a step at a time, for callers who own the loop.

Between their steps only the policies' memory is kept. The point is evaluated afresh each time,
since the caller's data may have changed.

The derivative of a step is that of the step as it ran. Once the solve has succeeded it is that of
the optimum, which a start that is optimal already would otherwise never get.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.codegen.cache import compiled
from jaxlm.control import select
from jaxlm.core import iteration
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.minimize import Minimum, minimize
from jaxlm.core.status import Status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, ignore_fp_errors, where
from jaxlm.operation import implicit
from jaxlm.operation.dispatch import runs_on_host
from jaxlm.problems import dense
from jaxlm.problems.batched import Batch
from jaxlm.problems.conditions import DenseOptimality
from jaxlm.problems.on_host import Noise, host_task, plain_calls
from jaxlm.problems.summary import with_values
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, map_leaves, pytree
from jaxlm.tracing.settings import solver_settings


@pytree
class Memory:
    """The scale D, the fields of an `iteration.State`, and the `origin` of the solve.

    Optax keeps only the first two. A function that is not traced also has the norm of its first
    residual, and any `noise` that has been found in it.
    """

    scale: Array
    damping: PyTree
    stopping: PyTree = None
    status: Array | None = None
    iterations: Array | None = None
    history: History | None = None
    optimality: Array | None = None
    first_norm: Array | None = None
    noise: Noise | None = None
    origin: Point | None = None


class Paused(NamedTuple):
    x: Point
    cost: Array
    memory: Memory


def advance(task: Task, memory: Memory | None) -> Paused:
    """The solve after one step from the task's start.

    Without memory it takes no step. Memory without a status makes the step a solve's first.
    """
    if not runs_on_host(task):
        return compiled(_advance_in_trace)(task, memory)
    memory = map_leaves(lambda leaf: np.asarray(leaf)[()], memory)
    return ignore_fp_errors(lambda: _advance(host_task(task), memory))()


class _OneStep(dense.DenseProblem):
    def __init__(self, task: Task, memory: Memory | None, stalled: Minimum | None = None) -> None:
        """Given a solve that noise has `stalled`, only evaluate again, and keep its step count."""
        super().__init__(task)
        self._memory, self._stalled = memory, stalled
        if memory is not None and memory.status is None:
            # The next step has other data, so there is no ending to look into.
            self.fallback = False

    @property
    def origin(self) -> Point:
        return (self._memory and self._memory.origin) or self.start

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        fresh = iteration.evaluated_state(method, evaluate, self.start, self.input_status())
        if self._stalled is None:
            return _with_memory(fresh, self._memory)
        return fresh._replace(iterations=self._stalled.iterations, history=self._stalled.history)

    def pause(self, state: State[Evaluation]) -> Flag:
        if self._memory is None:
            return np.True_
        before = self._memory.iterations
        return state.iterations > (0 if before is None else before)

    def first_norm(self) -> Array:
        known = None if self._memory is None else self._memory.first_norm
        return super().first_norm() if known is None else known

    def next_attempt(self, end: Minimum) -> Self | None:
        if not self.fallback or super().next_attempt(end) is None:
            return None
        return type(self)(replace(self.task, start=end.x), None, end)


def _with_memory(fresh: State[Evaluation], memory: Memory | None) -> State[Evaluation]:
    if memory is None:
        return fresh
    at = fresh.current.rescaled(memory.scale)
    if memory.status is None or memory.iterations is None:
        return fresh._replace(current=at, damping=memory.damping)
    status = where(memory.status == int(Status.RUNNING), fresh.status, memory.status)
    return State(at, memory.damping, memory.stopping, status, memory.iterations, memory.history)


def _advance(task: Task, memory: Memory | None) -> Paused:
    calls = plain_calls(task.objective)
    if calls is not None and memory is not None and memory.noise is not None:
        calls.allow_for(memory.noise)
    problem = _OneStep(task, memory)
    end = minimize(problem)
    assert end.state is not None
    kept = Memory(
        scale=end.state.current.scale,
        damping=end.state.damping,
        stopping=end.state.stopping,
        status=end.status,
        iterations=end.iterations,
        history=end.history,
        optimality=end.optimality,
        first_norm=None if calls is None else problem.first_norm(),
        noise=None if calls is None else calls.noise,
        origin=problem.origin,
    )
    return Paused(end.x, end.state.current.cost, kept)


@jax.custom_jvp
def _advance_in_trace(task: Task, memory: Memory | None) -> Paused:
    return _advance(task.prepare(), memory)


@partial(_advance_in_trace.defjvp, symbolic_zeros=True)
def _advance_jvp(
    primals: tuple[Task, Memory | None], tangents: tuple[Task, Memory | None]
) -> tuple[Paused, Paused]:
    with solver_settings():
        paused, (task, memory) = _advance_in_trace(*primals), primals
        changes = implicit.leaf_tangents(tangents)
        x, cost, scale, damping = implicit.push_forward(_smooth_step, primals, changes)
        if memory is None or memory.status is not None:
            status = paused.memory.status
            assert status is not None
            optimum = _tangent_of_optimum(task, implicit.leaf_tangents(tangents[0]), paused, status)
            x, cost = select(is_success(status), optimum, (x, cost))
    zeros = map_leaves(implicit.zero_tangent, paused.memory)
    return paused, Paused(x, cost, replace(zeros, scale=scale, damping=damping))


def _smooth_step(primals: tuple[Task, Memory | None]) -> tuple[Point, Array, Array, PyTree]:
    steps, memory = dense.SmoothSteps(primals[0]), primals[1]
    state = _with_memory(steps.first_state(), memory)
    state = state if memory is None else steps.step(state)
    return state.current.x, state.current.cost, state.current.scale, state.damping


def _tangent_of_optimum(
    task: Task, changes: implicit.Tangents, paused: Paused, status: Array
) -> tuple[Point, Array]:
    norm = jnp.sqrt(2 * lax.stop_gradient(paused.cost))
    end = Minimum(
        x=paused.x,
        norm=norm,
        status=status,
        iterations=jnp.zeros_like(status),
        optimality=norm,
    )
    asked = replace(task, sensitivity=True, options=replace(task.options, history=False))
    prepared = lax.stop_gradient(asked).prepare()
    outcome = dense.report(prepared, lax.stop_gradient(end))
    outcome = replace(with_values(prepared, outcome), x=paused.x)
    change = implicit.tangent_of(DenseOptimality, Batch(asked), changes, outcome)
    return change.x, change.cost
