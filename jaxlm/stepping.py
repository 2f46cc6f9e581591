"""The iteration one step at a time, as pure functions over a pytree."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxlm.core.history import History
from jaxlm.core.options import Options
from jaxlm.core.status import Status, is_success
from jaxlm.engine import resume
from jaxlm.inputs.problem import Problem, Settings
from jaxlm.inputs.residual import residual_problem
from jaxlm.losses import Loss
from jaxlm.manifolds.point import Point
from jaxlm.pytrees import PyTree, pytree
from jaxlm.report.status import describe
from jaxlm.results import AnyArray
from jaxlm.solve import Jacobian


@pytree
class State:
    """A solve between two steps.

    Attributes:
        x: The best point so far, with the structure of the start.
        cost: The cost there.
    """

    x: PyTree
    cost: AnyArray
    _memory: resume.Memory

    @property
    def status(self) -> AnyArray:
        return self._memory.status

    @property
    def iterations(self) -> AnyArray:
        return self._memory.iterations

    @property
    def history(self) -> History | None:
        return self._memory.history

    @property
    def done(self) -> AnyArray:
        """Whether the solve has ended. Further steps then change nothing."""
        return self.status != int(Status.RUNNING)

    @property
    def success(self) -> AnyArray:
        return is_success(self.status)

    @property
    def message(self) -> str:
        return describe(self.status)

    def __repr__(self) -> str:
        names = ("x", "cost", "status", "iterations")
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


def init(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[Any] = (),
    *,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
) -> State:
    """The state before the first step. The arguments are those of `least_squares`.

    >>> def residual(x):
    ...     return x**2 - 2
    >>> state = init(residual, 1.0)
    >>> while not state.done:
    ...     state = step(residual, state)
    >>> print(state.x.round(9))
    1.414213562
    """
    settings = Settings.stepwise(bounds, fixed, loss, options)
    with residual_problem(residual, x0, args, jac, settings) as problem:
        return _state(problem, resume.begin(problem.task))


def step(
    residual: Callable[..., PyTree],
    state: State,
    args: Sequence[Any] = (),
    *,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
) -> State:
    """Try one step, and accept or reject it. Give the keyword arguments that `init` had."""
    if not isinstance(state, State):
        raise TypeError(f"state is a {type(state).__name__}. Pass what jaxlm.init returned.")
    settings = Settings.stepwise(bounds, fixed, loss, options)
    with residual_problem(residual, state.x, args, jac, settings) as problem:
        return _state(problem, resume.advance(problem.task, state._memory))


def _state(problem: Problem, paused: tuple[Point, Array, resume.Memory]) -> State:
    x, cost, memory = problem.precision.deliver(paused)
    return State(problem.layout.build(x.parts()), cost, memory)
