"""Watching a solve: compiled steps joined in Python, with a line or a callback after each.

The watcher is taken out of the options before anything is compiled, so it is in no cache key.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core import history, iteration
from jaxlm.core.box import Box
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.options import Options
from jaxlm.core.status import Status
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import careful, choose
from jaxlm.engine.careful import Startable
from jaxlm.engine.summary import summarize, with_errors
from jaxlm.manifolds.point import Point
from jaxlm.pytrees import PyTree
from jaxlm.staging.cache import compiled
from jaxlm.staging.context import is_eager

Parts = tuple[Method, Box | None, Evaluate]

_HEADER = "iteration            cost  optimality     damping  gain ratio   step norm"


@dataclass(frozen=True)
class Progress:
    """What a callback is given. The fields after `x` are those of an entry of `History`.

    Attributes:
        iteration: The steps tried so far. At zero, the fields that describe a step are NaN.
        x: The best point so far, with the structure of the start.

    >>> options = Options(callback=lambda progress: progress.cost < 1e-3)
    >>> sol = jaxlm.least_squares(lambda x: x**2 - 2, 1.0, options=options)
    >>> print(Status(sol.status).name, sol.x.round(1))
    STOPPED 1.4
    """

    iteration: int
    x: PyTree
    cost: float
    optimality: float
    damping: float
    gain_ratio: float
    step_norm: float
    accepted: bool


class Watcher(NamedTuple):
    verbose: bool
    callback: Callable[[Progress], Any] | None


def refuse(options: Options, where: str, remedy: str) -> None:
    """Raise if the options ask to watch a solve that cannot be watched."""
    if options.verbose or options.callback is not None:
        name = "verbose" if options.verbose else "callback"
        raise ValueError(f"Options.{name} does not work {where}. {remedy}.")


def separate(options: Options) -> tuple[Options, Watcher | None]:
    """The options to compile with, and the watcher that they asked for, if any."""
    if not options.verbose and options.callback is None:
        return options, None
    if not is_eager():
        remedy = "Use Options(history=True), or jaxlm.init and jaxlm.step"
        refuse(options, "under jit, vmap or grad", remedy)
    watcher = Watcher(bool(options.verbose), options.callback)
    return replace(options, verbose=False, callback=None), watcher


def follow(
    watcher: Watcher,
    task: Startable,
    parts_of: Callable[[Any], Parts],
    parameters: Callable[[Point], PyTree],
) -> State:
    """Step until the solve ends or the callback stops it. The state comes without its model.

    `parameters` turns a point into the user's tree.
    """
    parts_of = jax.tree_util.Partial(parts_of)
    state = _begin(task, parts_of)
    entry = _first_entry(state.current)
    if watcher.verbose:
        print(_HEADER)
    while True:
        values = {name: np.asarray(trace).item() for name, trace in vars(entry).items()}
        x = None if watcher.callback is None else parameters(state.current.x)
        stop = _show(watcher, Progress(int(np.asarray(state.iterations)), x, **values))
        if np.asarray(state.status) != Status.RUNNING:
            return state
        if stop:
            return replace(state, status=jax.device_put(np.int32(Status.STOPPED)))
        state, entry = _step(task, parts_of, state)


def announce(watcher: Watcher, status: Any) -> None:
    """End the table with the final verdict."""
    if watcher.verbose:
        print(Status(int(np.asarray(status))).message, flush=True)


def _show(watcher: Watcher, progress: Progress) -> bool:
    """Whether the watcher asks to stop."""
    if watcher.verbose:
        print(_line(progress), flush=True)
    try:
        return watcher.callback is not None and bool(watcher.callback(progress))
    except StopIteration:
        return True


def _line(at: Progress) -> str:
    line = f"{at.iteration:9d}{at.cost:16.8e}{at.optimality:12.2e}"
    if at.iteration == 0:
        return line
    verdict = "" if at.accepted else "  rejected"
    return f"{line}{at.damping:12.2e}{at.gain_ratio:12.3g}{at.step_norm:12.2e}{verdict}"


@compiled
def _first_entry(start: Evaluation) -> History:
    return history.begin(start, 0)


@compiled
def _begin(task: Startable, parts_of: Callable[[Any], Parts]) -> State:
    method, _, evaluate = parts_of(task)
    return _detached(careful.evaluated_start(task, method, evaluate))


@compiled
def _step(task: Startable, parts_of: Callable[[Any], Parts], state: State) -> tuple[State, History]:
    """A step, and a history of that step alone."""
    method, box, evaluate = parts_of(task)
    structure = jax.tree.structure(jax.eval_shape(lambda: evaluate(task.start, None).model))
    state = _with_model(state, structure.unflatten(state.current.model))
    trial = iteration.propose(method, state, box)
    reached = evaluate(trial.x, state.current)
    # An update records at the index after `iterations`. The compiler merges the two updates.
    aside = replace(state, history=history.blank(0, reached.norm.dtype), iterations=jnp.int32(-1))
    entry = iteration.update(method, aside, trial, reached).history
    assert entry is not None
    return _detached(iteration.update(method, state, trial, reached)), entry


def _detached(state: State) -> State:
    """A model may hold functions of one trace, so only its arrays pass between steps."""
    return _with_model(state, jax.tree.leaves(state.current.model))


def _with_model(state: State, model: Any) -> State:
    return replace(state, current=replace(state.current, model=model))


def solve(task: Task, watcher: Watcher, parameters: Callable[[Point], PyTree]) -> Outcome:
    """The careful solver, watched."""
    task = compiled(Task.prepare)(task)
    outcome = _finish(task, follow(watcher, task, _parts, parameters))
    announce(watcher, outcome.status)
    return outcome


def _parts(task: Task) -> Parts:
    return choose.method(task), task.box, choose.evaluator(task, choose.rows_of(task))


@compiled
def _finish(task: Task, state: State) -> Outcome:
    at = state.current
    status = careful.verdict(task, choose.rows_of(task), at, state.status)
    information = partial(careful.information_at, task, at.x, None)
    # A solve that its inputs ruled out never started.
    steps = jnp.where(task.input_status() == int(Status.RUNNING), state.iterations, -1)
    outcome = summarize(task, at.x, at.norm, status, steps, state.history, information)
    return with_errors(task, outcome)
