"""All fits as one wide batch, under plain `vmap`."""

from functools import partial

from jax import lax

from jaxlm.drivers.first_pass import Stages
from jaxlm.problem.per_fit import each
from jaxlm.problem.task import Outcome, Task


def in_lockstep(stages: Stages, batch: Task) -> Outcome:
    def solve(task: Task) -> Outcome:
        task, state = stages.begin(task)
        state = lax.while_loop(lambda s: s.running, partial(stages.advance, task), state)
        return stages.finish(task, state)

    return each(solve, batch)
