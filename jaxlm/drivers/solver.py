"""One whole solve, on any driver: the iteration, in rounds if constrained, and the last checks."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import chex

from jaxlm.core import iteration
from jaxlm.core.bounds import Box
from jaxlm.core.checks import checked_status
from jaxlm.core.constraints import Penalized, Round, solve_in_rounds
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.options import history_length
from jaxlm.core.saddles import Loop, run_past_saddles
from jaxlm.core.status import Status, first_status
from jaxlm.drivers import choose, hessian
from jaxlm.drivers.summary import information_at, summarize
from jaxlm.linear.covariance import Information, invert
from jaxlm.linear.factorizations import rounding_level
from jaxlm.linear.model import LinearModel
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, probing
from jaxlm.problem.callbacks import is_floor_of_bowl
from jaxlm.problem.on_host import plain_calls
from jaxlm.problem.task import Outcome, Task


class Driver(NamedTuple):
    """A way to join the halves. `begin` takes the status of the inputs, which may end the solve."""

    begin: Callable[[Method[Evaluation], Evaluate, Point, Array], State[Evaluation]]
    step: Callable[[Method[Evaluation], State[Evaluation], Evaluate], State[Evaluation]]
    loop: Callable[[Method[Evaluation], Evaluate], Loop]


class Minimum(NamedTuple):
    """Where a solve ended. `norm` is √(2 cost), and `model` the objective's there."""

    x: Point
    norm: Array
    status: Array
    iterations: Array
    history: History | None
    multipliers: Array | None
    model: LinearModel | None


def evaluated_start(
    method: Method[Evaluation], evaluate: Evaluate, x: Point, refusal: Array
) -> State[Evaluation]:
    at = evaluate(x, None)
    # NumPy would broadcast or promote what an evaluator got wrong, and go on in silence.
    chex.assert_shape([at.gradient, at.column_norms], x.coordinates.shape)
    chex.assert_type([at.gradient, at.offset, at.norms.rounding], x.coordinates.dtype)
    state = iteration.init(method, at)
    is_refused = refusal != int(Status.RUNNING)
    return state._replace(status=first_status((is_refused, refusal), otherwise=state.status))


def solve(driver: Driver, task: Task) -> Outcome:
    """The task is prepared."""
    outcome = report(task, minimize(driver, task))
    # Constraints make the system indefinite, which rules conjugate gradients out.
    is_dense = choose.linear_solver(task) in ("qr", "cholesky") or task.constraints is not None
    if task.sensitivity and is_dense:
        outcome = replace(outcome, sensitivity=hessian.dense_inverse(task, outcome))
    return outcome


def minimize(driver: Driver, task: Task) -> Minimum:
    """Noise in a plain function stalls a solve, or hides a column. It is run again, knowing it."""
    end, calls = _minimize(driver, task), plain_calls(task.objective)
    if calls is None or not _may_be_noisy(task, end):
        return end
    with probing():
        is_noisy = calls.finds_noise(task.objective, task.start, end.x)
    return _minimize(driver, task) if is_noisy else end


def _may_be_noisy(task: Task, end: Minimum) -> bool:
    if end.status != int(Status.CONVERGED) or end.model is None:
        return int(end.status) in (Status.STALLED, Status.FLAT)
    idle = end.model.column_norms() == 0
    return bool((idle if task.box is None else idle & ~task.box.fixed).any())


def _minimize(driver: Driver, task: Task) -> Minimum:
    if task.constraints is not None:
        return _minimize_constrained(driver, task)
    method, evaluate = parts(task)
    state = driver.begin(method, evaluate, task.start, task.input_status())
    loop, limit = driver.loop(method, evaluate), task.options.max_iterations
    return checked(task, run_past_saddles(loop, state, task.box, limit, None))


def parts(task: Task) -> tuple[Method[Evaluation], Evaluate]:
    return choose.method(task), choose.evaluator(task, choose.rows_of(task))


def checked(task: Task, state: State[Evaluation]) -> Minimum:
    at = state.current

    def is_minimum_along(direction: Array) -> bool:
        if not task.objective.is_differenced:
            return False
        with probing():
            return is_floor_of_bowl(
                task.objective, task.box or Box.unbounded(at.x), at.x, direction
            )

    status = checked_status(choose.rows_of(task), task.box, at, state.status, is_minimum_along)
    return Minimum(at.x, at.norm, status, state.iterations, state.history, None, at.model)


def _minimize_constrained(driver: Driver, task: Task) -> Minimum:
    objective, constraints, options = task.objective, task.constraints, task.options
    assert constraints is not None
    method, own = choose.method(task), choose.evaluator(task, objective)

    def one_round(rows: Penalized, last: Round) -> State[Evaluation]:
        evaluate = choose.evaluator(task, rows)
        state = last.resumed(iteration.init(method, evaluate(last.x, None)), options.max_iterations)
        loop = driver.loop(method, evaluate)
        return run_past_saddles(loop, state, task.box, options.max_iterations, rows.is_near_enough)

    start = task.box, task.start, task.input_status()
    limits = choose.tolerance(task), history_length(options)
    end = solve_in_rounds(objective, constraints, *start, own, one_round, *limits)
    rows = Penalized(objective, constraints.rows, end.penalty)
    status, size = checked_status(rows, task.box, end, end.status), own(end.x, None).norm
    return Minimum(end.x, size, status, end.iterations, end.history, end.penalty.multipliers, None)


def report(task: Task, end: Minimum) -> Outcome:
    def information(free: Array) -> Information:
        if isinstance(end.model, QR) and task.objective.is_plain:
            return invert(end.model.factor, rounding_level(end.norm, task.rows), free)
        return information_at(task, end.x, end.multipliers, free)

    outcome = summarize(task, end.x, end.norm, end.status, end.iterations, end.history, information)
    return replace(outcome, multipliers=end.multipliers)
