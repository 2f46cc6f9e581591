"""All fits as one wide batch, under plain `vmap`."""

from functools import partial

from jax import lax

from jaxlm.drivers import first_pass
from jaxlm.problem.per_fit import each
from jaxlm.problem.task import Outcome, Task


def in_lockstep(batch: Task) -> Outcome:
    def solve(task: Task) -> Outcome:
        task = first_pass.prepare(task)
        advance = partial(first_pass.advance, task)
        end = lax.while_loop(lambda solve: solve.state.running, advance, first_pass.begin(task))
        return first_pass.finish(task, first_pass.diagnosed(task, first_pass.ending(end)))

    return each(solve, batch)
