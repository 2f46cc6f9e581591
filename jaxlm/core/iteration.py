"""Levenberg-Marquardt on a manifold, for NumPy and JAX arrays alike.

Each step minimises ½‖r + Jδ‖² + ½λ‖Dδ‖² over the tangent space at x and tries
retract(x, δ). The gain ratio, actual over predicted decrease, decides the rest.

The step has two pure halves, `propose` and `update`. A driver evaluates the trial point between
them. A finished state is a fixed point of both, so solves can run in lockstep.

The policies of a `Method` agree on the type E of an evaluation. It is `Evaluation`, unless they
reproduce another solver.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

from jaxlm.control import select
from jaxlm.core import history
from jaxlm.core.evaluation import Evaluation, Gain
from jaxlm.core.history import History
from jaxlm.core.status import Status
from jaxlm.linear.model import DualNorm, Subproblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, namespace
from jaxlm.pytrees import PyTree, pytree, static

_RUNNING = int(Status.RUNNING)


class Linearized(Protocol):
    def subproblem(self) -> Subproblem:
        """The damped step from this point, as a function of the damping."""


E = TypeVar("E", bound=Linearized)
Given = TypeVar("Given", bound=Linearized, contravariant=True)

# Given a point, and the evaluation that the solve now holds, if any.
Evaluate = Callable[[Point, Evaluation | None], Evaluation]


class Trial(NamedTuple):
    """A proposed point, of the kind that the evaluator takes, and how it was found.

    Any `dual_norm` is a function, and so lasts only as long as the trace that proposed the point.
    """

    x: PyTree
    step: Array
    damping: Array
    dual_norm: DualNorm | None = None


class Attempt(NamedTuple, Generic[E]):
    """A trial, with the evaluations at both of its ends."""

    current: E
    trial: Trial
    reached: E
    gain: Gain


class Retraction(Protocol[Given]):
    def trial(self, at: Given, subproblem: Subproblem, damping: Array, moves: Array) -> Trial:
        """Solve for the step, and take it. Unless the solve `moves`, the trial is not used."""


class Damping(Protocol[E]):
    """A pytree of settings. What it remembers between steps is any pytree."""

    def init(self, start: E) -> tuple[E, PyTree]:
        """The start with its first scale D, and what to remember."""

    def choose(self, memory: Any, subproblem: Subproblem) -> Array:
        """The damping for the next step."""

    def gain(self, memory: Any, current: E, trial: Trial, reached: E) -> Gain: ...

    def judge(self, memory: Any, attempt: Attempt[E]) -> tuple[Array, PyTree]:
        """Whether to accept the trial, and what to remember."""

    def rescale(self, at: E, is_stuck: Array) -> E:
        """The point to go on from. `is_stuck` says that the step's gain was lost in rounding."""
        return at


class Stopping(Protocol[E]):
    """A pytree of settings. What it remembers between steps is any pytree."""

    def init(self, start: E) -> tuple[Array, PyTree]:
        """The status at the start, and what to remember."""

    def check(
        self, memory: Any, attempt: Attempt[E], current: E, iterations: Array
    ) -> tuple[Array, PyTree]:
        """The status once `attempt` has left the solve at `current`, and what to remember."""


@pytree
class Method(Generic[E]):
    """The policies of a solve. With a `history_length`, it records so many steps."""

    retraction: Retraction[E]
    damping: Damping[E]
    stopping: Stopping[E]
    history_length: int | None = static(default=None)


class State(NamedTuple, Generic[E]):
    """A solve between two steps."""

    current: E  # the best point so far
    damping: PyTree  # what the damping policy remembers, such as a radius
    stopping: PyTree  # what the stopping policy remembers
    status: Array  # zero while the solve runs
    iterations: Array  # the steps tried; −1 if not even the start has been evaluated
    history: History | None

    @property
    def running(self) -> Array:
        return self.status == _RUNNING


# Whether a driver should return although the solve still runs.
Pause = Callable[[State[E]], Flag]


def init(method: Method[E], start: E) -> State[E]:
    start, damping = method.damping.init(start)
    status, stopping = method.stopping.init(start)
    length = method.history_length
    trace = None if length is None else history.begin(cast(Evaluation, start), length)
    return State(start, damping, stopping, status, namespace(status).int32(0), trace)


def propose(method: Method[E], state: State[E]) -> Trial:
    subproblem = state.current.subproblem()
    damping = method.damping.choose(state.damping, subproblem)
    moves = state.running & (state.iterations >= 0)
    return method.retraction.trial(state.current, subproblem, damping, moves)


def update(method: Method[E], state: State[E], trial: Trial, reached: E) -> State[E]:
    running, iterations, trace = state.running, state.iterations + 1, state.history
    gain = method.damping.gain(state.damping, state.current, trial, reached)
    attempt = Attempt(state.current, trial, reached, gain)
    accepted, damping = method.damping.judge(state.damping, attempt)
    current = select(accepted & running, reached, state.current)
    current = method.damping.rescale(current, gain.unresolved & running)
    status, stopping = method.stopping.check(state.stopping, attempt, current, iterations)
    if trace is not None:
        step = trial.damping, gain.ratio, trial.step, accepted
        trace = history.record(trace, iterations, cast(Evaluation, current), *step)
    after = damping, stopping, status, iterations, trace
    return State(current, *select(running, after, state[1:]))
