"""`minimize`, which takes any `Problem` from its start to a certified end.

It is written for NumPy and JAX arrays alike. Nothing else puts a solve together, so every kind of
problem gets the same steps, rounds of constraints, phases and checks of a success.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np

from jaxlm.control import cond, while_loop
from jaxlm.core import iteration
from jaxlm.core.bounds import Box
from jaxlm.core.checks import ProbedRows, checked_status, is_lower_after
from jaxlm.core.constraints import Constraints, Linearized, Penalized, Round, conclude, reweigh
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, Pause, State, Watch
from jaxlm.core.phases import Loop, Tally, inspects_ending
from jaxlm.core.rows import Rows
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.stopping import optimality
from jaxlm.linear.model import LinearModel
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag


class Minimum(NamedTuple):
    """Where a solve ended."""

    x: Point
    norm: Array  # √(2 cost)
    status: Array
    iterations: Array
    optimality: Array  # see `stopping.optimality`
    history: History | None = None
    multipliers: Array | None = None
    state: State[Evaluation] | None = None  # the iteration's last, unless there were constraints
    on_kinks: Array | None = None  # the coordinates that a kink holds, if any may be

    @property
    def model(self) -> LinearModel | None:
        return self.state and self.state.current.model


class Problem(ABC):
    """What `minimize` asks of a kind of problem."""

    start: Point  # within the bounds
    box: Box | None  # the bounds
    rows: ProbedRows  # the residual; under constraints a `Rows`, which each round extends
    constraints: Constraints | None = None
    max_iterations: int  # for all rounds together
    fallback: bool = True  # whether to handle rare trouble, which otherwise ends as NEEDS_FALLBACK
    may_restart: bool = True  # whether a solve that runs away may be tried again from its `origin`
    watch: Watch[Evaluation] | None = None  # on the host, sees the start and each later state

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """The tolerance of the optimality test, and of the constraints."""

    @property
    def origin(self) -> Point:
        """Where the solve began, even if this is only a later part of it."""
        return self.start

    @property
    def jacobian_error(self) -> float:
        """The relative error of a column of J beyond its rounding, as finite differences have."""
        return 0.0

    @abstractmethod
    def method(self, rows: ProbedRows) -> Method[Evaluation]:
        """The policies. `rows` are the problem's own, or those of a round of constraints."""

    @abstractmethod
    def evaluator(self, rows: ProbedRows) -> Evaluate:
        """The function that linearizes `rows`: the problem's own, or those of a round."""

    def input_status(self) -> Array:
        """RUNNING, unless the inputs rule a solve out."""
        return first_status()

    def first_state(self, method: Method[Evaluation], evaluate: Evaluate) -> State[Evaluation]:
        return iteration.begin(method, evaluate, self.start, self.input_status())

    def pause(self, state: State[Evaluation]) -> Flag:
        """Whether to return although the solve still runs. Ignored under constraints."""
        return np.False_

    def box_around(self, x: Point) -> Box | None:
        """The bounds within which a check may move from `x`."""
        return self.box

    def offset(self, state: State[Evaluation]) -> Array:
        """The ‖P r‖ that the stopping policy went by."""
        return state.current.offset

    def estimated_offset(self, state: State[Evaluation]) -> Array:
        """About ‖P r‖, where `offset` may be a bound that is far above it."""
        return self.offset(state)

    def linearized_constraints(self, constraints: Constraints, x: Point) -> Linearized:
        return Linearized(*constraints.linearize(x, self.box), constraints.rows.rounding(x))

    def rows_around(self, rows: ProbedRows, x: Point) -> ProbedRows:
        """The rows that the checks evaluate, at points that may be far from `x`."""
        return rows

    def is_minimum_along(self, rows: ProbedRows, x: Point, direction: Array) -> bool:
        """Whether zero columns along `direction` mean a minimum, as they may with differences."""
        return False

    def accurate_step(self, rows: ProbedRows) -> Callable[[Evaluation], Array] | None:
        """The undamped step from J itself, if the linear model may be blind to a part of it."""
        return None

    def next_attempt(self, end: Minimum) -> Self | None:
        """On the host, the problem to solve next, if noise or a rough J caused this ending."""
        return None


def minimize(problem: Problem) -> Minimum:
    while True:
        if problem.constraints is None:
            end = _without_constraints(problem)
        else:
            end = _in_rounds(problem, problem.constraints)
        if (improved := problem.next_attempt(end)) is None:
            return end
        problem = improved


def _loop(problem: Problem, rows: ProbedRows, pause: Pause[Evaluation]) -> Loop:
    may_hold = inspects_ending(problem.start.size, problem.fallback)
    return Loop(
        method=problem.method(rows),
        evaluate=iteration.traced_once(problem.evaluator(rows), problem.start, may_hold),
        box=problem.box_around(problem.start),
        origin=problem.origin,
        max_iterations=problem.max_iterations,
        jacobian_error=problem.jacobian_error,
        fallback=problem.fallback,
        may_restart=problem.may_restart and problem.constraints is None,
        pause=pause,
        watch=problem.watch,
    )


def _without_constraints(problem: Problem) -> Minimum:
    loop = _loop(problem, problem.rows, problem.pause)
    end = loop.run(problem.first_state(loop.method, loop.evaluate))
    end = _unless_blind(problem, problem.rows, end)
    at = end.current
    return Minimum(
        x=at.x,
        norm=at.norm,
        status=_final_status(problem, problem.rows, at, end.status),
        iterations=end.iterations,
        optimality=optimality(problem.offset(end), at.norms, problem.tolerance),
        history=end.history,
        state=end._replace(current=replace(at, held=None)),
        on_kinks=at.held,
    )


def _in_rounds(problem: Problem, constraints: Constraints) -> Minimum:
    """Run rounds until the constraints hold. They share one count of steps and one history."""
    objective, refusal = cast(Rows, problem.rows), problem.input_status()
    evaluate, tolerance = problem.evaluator(objective), problem.tolerance
    linearized = partial(problem.linearized_constraints, constraints)

    def one_round(last: Round) -> Round:
        penalty = reweigh(last.penalty, evaluate(last.x, None), linearized(last.x))
        rows = Penalized(objective, constraints.rows, penalty)

        def is_near_enough(state: State[Evaluation]) -> Flag:
            return rows.is_near_enough(state.current.x, problem.estimated_offset(state))

        loop = _loop(problem, rows, is_near_enough)
        state = iteration.unevaluated_state(loop.method, loop.evaluate, last.x)
        state = loop.run(state, Tally(first_status(), last.iterations, last.history))
        state = _unless_blind(problem, rows, state)
        at = state.current
        status, penalty = conclude(penalty, at, state.status, linearized(at.x), tolerance)
        return Round(
            x=at.x,
            status=status,
            iterations=state.iterations,
            history=state.history,
            column_norms=at.column_norms,
            norm=at.norm,
            optimality=optimality(problem.offset(state), at.norms, tolerance),
            penalty=penalty,
        )

    length = problem.method(objective).history_length
    first = Round.first(constraints, problem.start, refusal, length)
    end = while_loop(lambda last: last.status == int(Status.RUNNING), one_round, first)
    rows = Penalized(objective, constraints.rows, end.penalty)
    return Minimum(
        x=end.x,
        norm=objective.cost_norm(objective.residual(end.x)),
        status=_final_status(problem, rows, end, end.status),
        iterations=end.iterations,
        optimality=end.optimality,
        history=end.history,
        multipliers=end.penalty.multipliers,
    )


def _unless_blind(problem: Problem, rows: ProbedRows, end: State[Evaluation]) -> State[Evaluation]:
    """Turn a success into STALLED if a more accurate step still lowers the cost."""
    step_from, at = problem.accurate_step(rows), end.current
    if step_from is None:
        return end
    around, box = problem.rows_around(rows, at.x), problem.box_around(at.x)
    succeeded = is_success(end.status) & (at.norm > 0)
    is_blind = cond(
        succeeded,
        lambda: is_lower_after(around, box, at, step_from(at), problem.tolerance),
        lambda: succeeded,
    )
    return end._replace(status=first_status((is_blind, Status.STALLED), otherwise=end.status))


def _final_status(
    problem: Problem, rows: ProbedRows, at: Evaluation | Round, status: Array
) -> Array:
    rows, box = problem.rows_around(rows, at.x), problem.box_around(at.x)
    is_minimum_along = partial(problem.is_minimum_along, rows, at.x)
    status = checked_status(rows, box, problem.origin, at, status, is_minimum_along)
    if problem.fallback:
        return status
    needs_repair = status == int(Status.NONFINITE_JACOBIAN), Status.NEEDS_FALLBACK
    return first_status(needs_repair, otherwise=status)
