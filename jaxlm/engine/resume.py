"""Single steps, for callers who own the loop.

Between their steps only the policies' memory is kept. The point is evaluated afresh each time,
since the caller's data may have changed.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxlm.core import iteration
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, State
from jaxlm.core.status import Status
from jaxlm.core.task import Task
from jaxlm.engine import careful, choose
from jaxlm.manifolds.point import Point
from jaxlm.pytrees import pytree
from jaxlm.staging.cache import compiled


@pytree
class Memory:
    scale: Array
    damping: Any
    stopping: Any = None
    status: Array | None = None
    iterations: Array | None = None
    history: History | None = None


def _start(task: Task) -> tuple[State, Evaluate]:
    evaluate = choose.evaluator(task, task.objective)
    return careful.evaluated_start(task, choose.method(task), evaluate), evaluate


def _pause(task: Task, state: State) -> tuple[Point, Array, Memory]:
    at = state.current
    status = careful.verdict(task, task.objective, at, state.status)
    memory = Memory(
        at.scale, state.damping, state.stopping, status, state.iterations, state.history
    )
    return at.x, at.cost, memory


@compiled
def begin(task: Task) -> tuple[Point, Array, Memory]:
    """The start, its cost, and what to remember."""
    task = task.prepare()
    return _pause(task, _start(task)[0])


@compiled
def advance(task: Task, memory: Memory) -> tuple[Point, Array, Memory]:
    """One step from the task's start. Memory without a status makes it a solve's first."""
    task = task.prepare()
    state, evaluate = _start(task)
    at = state.current.rescaled(memory.scale)
    state = replace(state, current=at, damping=memory.damping)
    if memory.status is not None and memory.iterations is not None:
        ongoing = memory.status == int(Status.RUNNING)
        status = jnp.where(ongoing, state.status, memory.status)
        state = State(
            at, memory.damping, memory.stopping, status, memory.iterations, memory.history
        )
    return _pause(task, iteration.step(choose.method(task), state, task.box, evaluate))
