"""Single steps, for callers who own the loop.

Between their steps only the policies' memory is kept. The point is evaluated afresh each time,
since the caller's data may have changed.
"""

import jax
import numpy as np

from jaxlm.core.checks import checked_status
from jaxlm.core.history import History
from jaxlm.core.iteration import State
from jaxlm.core.saddles import off_any_saddle, one_step
from jaxlm.core.status import Status
from jaxlm.drivers import choose, host
from jaxlm.drivers.compiled import DRIVER
from jaxlm.drivers.dispatch import suits_host
from jaxlm.drivers.solver import Driver, evaluated_start
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, quietly, where
from jaxlm.problem.on_host import host_task
from jaxlm.problem.task import Task
from jaxlm.pytrees import PyTree, pytree
from jaxlm.tracing.cache import compiled


@pytree
class Memory:
    """The scale D, and the fields of an `iteration.State`. Optax keeps only the first two."""

    scale: Array
    damping: PyTree
    stopping: PyTree = None
    status: Array | None = None
    iterations: Array | None = None
    history: History | None = None


def advance(task: Task, memory: Memory | None) -> tuple[Point, Array, Memory]:
    """The point after one step from the task's start, its cost, and what to remember.

    Without memory it takes no step. Memory without a status makes the step a solve's first.
    """
    if not suits_host(task):
        return _advance_compiled(task, memory)
    memory = jax.tree.map(lambda leaf: np.asarray(leaf)[()], memory)
    return quietly(lambda: _advance(host.driver(), host_task(task), memory))()


@compiled
def _advance_compiled(task: Task, memory: Memory | None) -> tuple[Point, Array, Memory]:
    return _advance(DRIVER, task.prepare(), memory)


def _advance(driver: Driver, task: Task, memory: Memory | None) -> tuple[Point, Array, Memory]:
    method, evaluate = choose.method(task), choose.evaluator(task, task.objective)
    state = evaluated_start(method, evaluate, task.start, task.input_status())
    loop = driver.loop(method, evaluate)
    if memory is None:
        state = off_any_saddle(loop, state, task.box)
    else:
        state = state._replace(current=state.current.rescaled(memory.scale), damping=memory.damping)
        if memory.status is None or memory.iterations is None:
            state = driver.step(method, state, evaluate)
        else:
            status = where(memory.status == int(Status.RUNNING), state.status, memory.status)
            state = State(*state[:2], memory.stopping, status, memory.iterations, memory.history)
            state = one_step(loop, state, task.box, task.options.max_iterations)
    at = state.current
    status = checked_status(task.objective, task.box, at, state.status)
    kept = Memory(at.scale, state.damping, state.stopping, status, state.iterations, state.history)
    return at.x, at.cost, kept
