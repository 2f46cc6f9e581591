"""The two halves of the iteration, joined in Python for functions that JAX cannot trace.

States are immutable, so an exception in `evaluate` leaves the caller's state as it was.
"""

from collections.abc import Callable

import numpy as np

from jaxlm.core import iteration
from jaxlm.core.damping import Trial
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Method, State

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
