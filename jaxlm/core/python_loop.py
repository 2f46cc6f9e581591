"""The two halves of the iteration, joined in Python for functions that JAX cannot trace.

States are immutable, so an exception in `evaluate` leaves the caller's state as it was.
"""

from collections.abc import Callable

import numpy as np

from jaxlm.core import iteration
from jaxlm.core.box import Box
from jaxlm.core.damping import Trial
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.staging.cache import compiled

init = compiled(iteration.init)
propose = compiled(iteration.propose)
update = compiled(iteration.update)


def step(method: Method, state: State, box: Box | None, evaluate: Evaluate) -> State:
    trial = propose(method, state, box)
    return update(method, state, trial, evaluate(trial.x, state.current))


# NaN and overflow are ordinary outcomes of a step. The user's function keeps its own warnings.
quietly = np.errstate(all="ignore")
host_init = quietly(iteration.init)
_host_propose, _host_update = quietly(iteration.propose), quietly(iteration.update)


def host_step(
    method: Method, state: State, evaluate: Callable[[Trial, Evaluation], Evaluation]
) -> State:
    """A step of a verbatim method that works in NumPy, for which nothing is compiled."""
    trial = _host_propose(method, state, None)
    return _host_update(method, state, trial, evaluate(trial, state.current))
