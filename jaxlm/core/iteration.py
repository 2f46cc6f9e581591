"""Levenberg-Marquardt on a manifold, for NumPy and JAX arrays alike.

Each step minimises ½‖r + Jδ‖² + ½λ‖Dδ‖² over the tangent space at x and tries
retract(x, δ). The gain ratio, actual over predicted decrease, decides the rest.

The step has two pure halves, `propose` and `update`, between which the trial point is evaluated.
In a trace the start is evaluated by a first step that goes nowhere, so that the program holds the
evaluation once.

The policies of a `Method` agree on the type E of an evaluation. It is `Evaluation`, unless they
reproduce another solver.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.control import cond, is_known_true, select, while_loop
from jaxlm.core import history
from jaxlm.core.evaluation import Carried, Evaluation, Gain, Previous
from jaxlm.core.history import History
from jaxlm.core.status import Status, first_status
from jaxlm.linear.model import DualNorm, Subproblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, int32, namespace, on_host
from jaxlm.pytrees import PyTree, T, pytree, static

_RUNNING = int(Status.RUNNING)


class Linearized(Protocol):
    def subproblem(self) -> Subproblem:
        """The damped step from this point, as a function of the damping."""


E = TypeVar("E", bound=Linearized)
Given = TypeVar("Given", bound=Linearized, contravariant=True)

Evaluate = Callable[[Point, Previous], Evaluation]


class Trial(NamedTuple):
    """A proposed point, of the kind that the evaluator takes, and how it was found.

    A `dual_norm` is a function, and so lasts only as long as the trace that proposed the point.
    """

    x: PyTree
    step: Array
    damping: Array
    dual_norm: DualNorm | None = None
    unrestricted: Array | None = None  # the step over the free coordinates, if bounds may cut it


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

    def rescale(self, before: E, at: E, is_stuck: Array) -> E:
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
    """The policies of a solve. `history_length` is the number of steps to record, if any."""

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


# Whether a loop should return although the solve still runs.
Pause = Callable[[State[E]], Flag]
# Sees each state and returns it, with another status if the solve is to end.
Watch = Callable[[State[E]], State[E]]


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


def update(
    method: Method[E], state: State[E], trial: Trial, reached: E, in_lockstep: bool = False
) -> State[E]:
    running = state.running if in_lockstep else np.True_
    iterations, trace = state.iterations + 1, state.history
    gain = method.damping.gain(state.damping, state.current, trial, reached)
    attempt = Attempt(state.current, trial, reached, gain)
    accepted, damping = method.damping.judge(state.damping, attempt)
    current = _either(accepted & running, lambda: reached, lambda: state.current, in_lockstep)
    current = method.damping.rescale(state.current, current, gain.unresolved & running)
    status, stopping = method.stopping.check(state.stopping, attempt, current, iterations)
    if trace is not None:
        step = trial.damping, gain.ratio, trial.step, accepted
        trace = history.record(trace, iterations, cast(Evaluation, current), *step)
    after = damping, stopping, status, iterations, trace
    return State(current, *select(running, after, state[1:]))


def step(
    method: Method[E], state: State[E], evaluate: Callable[[Any, Any], E], in_lockstep: bool = False
) -> State[E]:
    """Try one step. The solve must be running, unless it is `in_lockstep` with others.

    In lockstep the step has no branches, and leaves a solve that has ended as it is. States are
    immutable, so an exception in `evaluate` leaves the caller's as it was.
    """
    is_first = state.running & (state.iterations < 0)
    if is_known_true(is_first):
        at = cast(Evaluation, state.current)
        carried = None if at.held is None else Carried(at.scale, at.offset, at.held)
        return init(method, evaluate(at.x, carried))
    trial = propose(method, state)
    reached = evaluate(trial.x, state.current)
    if not on_host(is_first):
        # A choice between the two would broadcast or promote in silence.
        chex.assert_trees_all_equal_shapes_and_dtypes(
            *map(jax.tree.leaves, (reached, state.current))
        )
    return _either(
        is_first,
        lambda: init(method, reached),
        lambda: update(method, state, trial, reached, in_lockstep),
        in_lockstep,
    )


def run(
    method: Method[E],
    state: State[E],
    evaluate: Callable[[Any, Any], E],
    pause: Pause[E] | None = None,
    watch: Watch[E] | None = None,
) -> State[E]:
    """Step until the solve ends, or until `pause` holds."""

    def goes_on(state: State[E]) -> Flag:
        if pause is None or is_known_true(~state.running):
            return state.running
        return state.running & ~pause(state)

    seen = watch or (lambda state: state)
    return while_loop(goes_on, lambda state: seen(step(method, state, evaluate)), seen(state))


def _either(
    condition: Flag, if_true: Callable[[], T], if_false: Callable[[], T], in_lockstep: bool
) -> T:
    """A branch leaves the compiler less to do than a choice for each array."""
    if in_lockstep:
        return select(condition, if_true(), if_false())
    return cond(condition, if_true, if_false)


def begin(
    method: Method[Evaluation], evaluate: Evaluate, x: Point, refusal: Array
) -> State[Evaluation]:
    """The first state. `refusal` is the status of the inputs, which may end the solve unstarted."""
    if not on_host(x.coordinates):
        return unevaluated_state(method, evaluate, x)._replace(status=jnp.int32(refusal))
    state = evaluated_state(method, evaluate, x, refusal)
    return state._replace(iterations=state.iterations - 1) if refusal else state


def evaluated_state(
    method: Method[Evaluation], evaluate: Evaluate, x: Point, refusal: Array
) -> State[Evaluation]:
    at = evaluate(x, None)
    # NumPy would broadcast or promote what an evaluator got wrong, and go on in silence.
    chex.assert_shape([at.gradient, at.column_norms], x.coordinates.shape)
    chex.assert_type([at.gradient, at.offset, at.norms.rounding], x.coordinates.dtype)
    state = init(method, at)
    is_refused = refusal != _RUNNING
    return state._replace(status=first_status((is_refused, refusal), otherwise=state.status))


def unevaluated_state(
    method: Method[Evaluation], evaluate: Evaluate, x: Point
) -> State[Evaluation]:
    """A state whose first step only evaluates `x`."""
    if on_host(x.coordinates):
        return State(cast(Evaluation, _Unevaluated(x)), None, None, first_status(), int32(-1), None)
    shapes = jax.eval_shape(lambda: evaluated_state(method, evaluate, x, first_status()))
    return restarted_state(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), x)


class _Unevaluated(NamedTuple):
    """On the host, the fields of an `Evaluation` that the first step reads."""

    x: Point
    held: None = None


def restarted_state(
    state: State[Evaluation], x: Point, scale: Array | None = None, held: Array | None = None
) -> State[Evaluation]:
    """A state whose next step only evaluates `x`, and forgets the solve so far.

    D is then at least any `scale`, and any coordinates that are `held` stay where they are.
    """
    at, xp = state.current, namespace(state.current.scale)
    scale = xp.zeros_like(at.scale) if scale is None else scale
    at = replace(at, x=x, scale=scale, offset=xp.full_like(at.offset, np.inf))
    at = at if held is None else replace(at, held=held)
    return state._replace(current=at, status=xp.int32(_RUNNING), iterations=xp.int32(-1))


def traced_once(evaluate: Evaluate, like: Point, may_hold: bool = False) -> Evaluate:
    """In a trace, an evaluator that shares one trace of the user's function among its calls."""
    if on_host(like.coordinates):
        return evaluate
    jitted, nothing = jax.jit(evaluate), np.zeros(like.size, like.coordinates.dtype)
    first = Carried(nothing, np.array(np.inf, nothing.dtype), nothing != 0 if may_hold else None)

    def call(x: Point, previous: Previous) -> Evaluation:
        last = previous or first
        carried = Carried(last.scale, last.relative_offset, last.held)
        at: Evaluation = jitted(x, carried)
        return replace(at, held=carried.held)

    return call
