"""The one entry to the solver, for a single task or a batch marked with `PerFit`."""

import jax
import jax.numpy as jnp

from jaxlm.batch.axes import batch_size, each, mark, one_fit
from jaxlm.batch.whole import as_whole
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import careful, schedule, unrolled
from jaxlm.engine.summary import with_errors
from jaxlm.implicit.rule import differentiable
from jaxlm.staging.cache import compiled
from jaxlm.staging.context import is_eager


def run(task: Task) -> Outcome:
    on_host = batch_size(task) and is_eager() and jax.default_backend() == "cpu"
    if on_host and task.options.derivative != "unrolled":
        return schedule.on_host(task)
    return _run_compiled(task)


@differentiable
def _solve(task: Task) -> Outcome:
    return as_whole(careful.solve, task) if batch_size(task) is None else schedule.in_graph(task)


@compiled
def _run_compiled(task: Task) -> Outcome:
    size = batch_size(task)
    if size == 0:
        shapes = jax.eval_shape(_run_compiled, one_fit(task))
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), shapes)
    outcome = each(unrolled.solve, task) if task.options.derivative == "unrolled" else _solve(task)
    return each(with_errors, task, outcome if size is None else mark(outcome))
