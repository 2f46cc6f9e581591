"""The two halves of the iteration, joined in Python for functions that JAX cannot trace.

States are immutable, so an exception in `evaluate` leaves the caller's state as it was.
"""

from jaxlm.core import iteration
from jaxlm.core.box import Box
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.staging.cache import compiled

init = compiled(iteration.init)
propose = compiled(iteration.propose)
update = compiled(iteration.update)


def step(method: Method, state: State, box: Box | None, evaluate: Evaluate) -> State:
    trial = propose(method, state, box)
    return update(method, state, trial, evaluate(trial.x, state.current))
