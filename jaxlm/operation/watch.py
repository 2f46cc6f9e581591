"""Watching a solve: a line or a callback after each step."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxlm.codegen.cache import compiled
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History, entry_index
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.minimize import Minimum, minimize
from jaxlm.core.options import Options
from jaxlm.core.status import Status, first_status
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, with_callers_warnings
from jaxlm.problems import dense
from jaxlm.problems.on_host import as_numpy
from jaxlm.problems.summary import finished
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, map_leaves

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


class Watcher:
    """A `Watch` for the user's options. `parameters` turns a point into the user's tree."""

    def __init__(self, options: Options, parameters: Callable[[Point], PyTree]) -> None:
        self._verbose, self._parameters = options.verbose, parameters
        self._callback = options.callback and with_callers_warnings(options.callback)
        # A solve with these options records its latest step, and has no callback in its cache key.
        self.options = replace(options, verbose=True, callback=None)

    def __call__(self, state: State[Evaluation]) -> State[Evaluation]:
        status = self.status_after(state.current.x, state.iterations, state.history, state.status)
        return state._replace(status=status)

    def status_after(self, x: Point, steps: Array, history: History | None, status: Array) -> Array:
        """Show a step, after which the callback may stop a solve that still runs."""
        stops = self._show(x, np.maximum(np.asarray(steps), 0), as_numpy(history))
        return first_status((stops and status == Status.RUNNING, Status.STOPPED), otherwise=status)

    def _show(self, at: Point, steps: Array, history: History | None) -> bool:
        assert history is not None
        place = entry_index(history, steps)
        entry = {name: trace[place].item() for name, trace in vars(history).items()}
        if self._verbose:
            header = "" if steps else f"{_HEADER}\n"
            print(header + _line(Progress(int(steps), None, **entry)), flush=True)
        if self._callback is None:
            return False
        # The callback may change what it is given.
        x = self._parameters(map_leaves(np.array, at))
        try:
            return bool(self._callback(Progress(int(steps), x, **entry)))
        except StopIteration:
            return True

    def announce(self, status: Array) -> None:
        """End the table with the final status."""
        if self._verbose:
            print(Status(int(np.asarray(status))).message, flush=True)


def _line(at: Progress) -> str:
    line = f"{at.iteration:9d}{at.cost:16.8e}{at.optimality:12.2e}"
    if at.iteration == 0:
        return line
    remark = "" if at.accepted else "  rejected"
    return f"{line}{at.damping:12.2e}{at.gain_ratio:12.3g}{at.step_norm:12.2e}{remark}"


class _OneMoreStep(dense.DenseProblem):
    """A solve whose steps are compiled one by one, so that the host can watch it.

    A model may hold functions of one trace, so only the arrays of a state pass between steps.
    """

    def __init__(self, task: Task, arrays: list[Array]) -> None:
        super().__init__(task)
        self._arrays = arrays

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        like = super().first_state(method, evaluate)
        # `minimize` returns its state without `held`, so the arrays lack that one.
        structure = jax.tree.structure(like._replace(current=replace(like.current, held=None)))
        state: State[Evaluation] = structure.unflatten(self._arrays)
        self._iterations = state.iterations
        return state

    def pause(self, state: State[Evaluation]) -> Array:
        return state.iterations > self._iterations


def solve_in_compiled_steps(task: Task, watcher: Watcher) -> Outcome:
    """Watch a task that is too large for the host."""
    task = compiled(Task.prepare)(task)
    arrays = _unstarted(task)
    while True:
        end, arrays = _next_step(task, arrays)
        status = watcher.status_after(end.x, end.iterations, end.history, np.asarray(end.status))
        if status != Status.RUNNING:
            return _finish(task, end._replace(status=status))


@compiled
def _unstarted(task: Task) -> list[Array]:
    problem = dense.DenseProblem(task)
    method, evaluate = problem.method(problem.rows), problem.evaluator(problem.rows)
    return list(jax.tree.leaves(problem.first_state(method, evaluate)))


@compiled
def _next_step(task: Task, arrays: list[Array]) -> tuple[Minimum, list[Array]]:
    end = minimize(_OneMoreStep(task, arrays))
    return end._replace(state=None), jax.tree.leaves(end.state)


@compiled
def _finish(task: Task, end: Minimum) -> Outcome:
    return finished(task, dense.report(task, end))
