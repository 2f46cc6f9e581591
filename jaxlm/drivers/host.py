"""The host driver: a Python loop on NumPy, which waits for no compilation.

States are immutable, so an exception in `evaluate` leaves the caller's state as it was.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from jaxlm.core import iteration
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import E, Evaluate, Method, Pause, State
from jaxlm.core.saddles import Loop
from jaxlm.core.status import Status
from jaxlm.drivers.solver import Driver, evaluated_start
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array

# It is shown the start and each later state, and returns whether to stop.
Watch = Callable[[State[Evaluation]], bool]


def step(method: Method[E], state: State[E], evaluate: Callable[[Any, E], E]) -> State[E]:
    trial = iteration.propose(method, state)
    return iteration.update(method, state, trial, evaluate(trial.x, state.current))


def run(
    method: Method[E],
    state: State[E],
    evaluate: Callable[[Any, E], E],
    pause: Pause[E] | None = None,
    watch: Callable[[State[E]], bool] | None = None,
) -> State[E]:
    """Step until the solve ends, `watch` stops it, or `pause` holds."""
    while True:
        if watch is not None and watch(state) and state.running:
            return state._replace(status=cast(Array, np.int32(Status.STOPPED)))
        if not state.running or (pause is not None and pause(state)):
            return state
        state = step(method, state, evaluate)


def _begin(
    method: Method[Evaluation], evaluate: Evaluate, x: Point, refusal: Array
) -> State[Evaluation]:
    state = evaluated_start(method, evaluate, x, refusal)
    # A solve that its inputs ruled out never started.
    return state._replace(iterations=state.iterations - 1) if refusal else state


def loop(method: Method[Evaluation], evaluate: Evaluate, watch: Watch | None = None) -> Loop:
    return Loop(
        lambda state, pause, is_trial: run(
            method, state, evaluate, pause, None if is_trial else watch
        ),
        lambda _, x: iteration.init(method, evaluate(x, None)),
    )


def driver(watch: Watch | None = None) -> Driver:
    return Driver(_begin, step, partial(loop, watch=watch))
