"""The careful solver: the iteration with its most robust parts, and a verdict on any ending."""

from dataclasses import replace
from functools import partial
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from jaxlm.constraints import lagrangian
from jaxlm.constraints.lagrangian import Round
from jaxlm.core import iteration
from jaxlm.core.box import Box
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.objective import Rows
from jaxlm.core.probes import beyond_resolution, on_plateau
from jaxlm.core.repair import repair
from jaxlm.core.statistics import weighted_jacobian
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.strips import Strips
from jaxlm.core.task import Outcome, Task
from jaxlm.engine import choose
from jaxlm.engine.summary import summarize
from jaxlm.implicit import sensitivity
from jaxlm.linear.covariance import Information, invert
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point


class Startable(Protocol):
    """A prepared task, dense or sparse."""

    @property
    def start(self) -> Point: ...

    def input_status(self) -> Array: ...


def begin(task: Startable, method: Method, evaluate: Evaluate) -> State:
    """The state before the start. It is final if the inputs are at fault."""
    state = iteration.unstarted(method, task.start, evaluate)
    return replace(state, status=task.input_status())


def evaluated_start(task: Startable, method: Method, evaluate: Evaluate) -> State:
    """The state at the start, for callers whose every step must be a real one."""
    state, refusal = iteration.init(method, evaluate(task.start, None)), task.input_status()
    return replace(state, status=jnp.where(refusal != int(Status.RUNNING), refusal, state.status))


def verdict(task: Task, rows: Rows | Strips, at: Evaluation | Round, status: Array) -> Array:
    """Withdraw a success that rests on underflow or on coarse rounding."""
    idle = (status == int(Status.CONVERGED)) & (at.column_norms == 0)
    coarse = is_success(status) & beyond_resolution(rows, task.box, at.x, at.column_norms, at.norm)
    flat = on_plateau(rows, task.box, at.x, idle)
    return first_status((coarse, Status.STALLED), (flat, Status.FLAT), otherwise=status)


def solve(task: Task) -> Outcome:
    task = task.prepare()
    outcome = _solve_free(task) if task.constraints is None else _solve_constrained(task)
    # Constraints make the system indefinite, which rules conjugate gradients out.
    is_dense = choose.linear_solver(task) in ("qr", "cholesky") or task.constraints is not None
    if task.sensitivity and is_dense:
        outcome = replace(outcome, sensitivity=sensitivity.dense(task, outcome))
    return outcome


def _solve_free(task: Task) -> Outcome:
    rows = choose.rows_of(task)
    method, evaluate = choose.method(task), choose.evaluator(task, rows)
    state = iteration.run(method, begin(task, method, evaluate), task.box, evaluate)
    at = state.current
    status = verdict(task, rows, at, state.status)

    def information(free: Array) -> Information:
        if isinstance(at.model, QR) and task.objective.is_plain:
            return invert(at.model.factor, task.rows, free, None)
        return information_at(task, at.x, None, free)

    return summarize(task, at.x, at.norm, status, state.iterations, state.history, information)


def _solve_constrained(task: Task) -> Outcome:
    evaluator = partial(choose.evaluator, task)
    last = lagrangian.solve(
        task, choose.method(task), choose.tolerance(task), evaluator, task.input_status()
    )
    status = verdict(task, last.rows, last, last.status)
    size = evaluator(task.objective)(last.x, None).norm
    information = partial(information_at, task, last.x, last.rows.multipliers)
    outcome = summarize(task, last.x, size, status, last.iterations, last.history, information)
    return replace(outcome, multipliers=last.rows.multipliers)


def _jacobian(rows: Rows, box: Box | None, x: Point) -> tuple[Array, Array]:
    residual, jacobian = rows.linearize(x)
    return residual, repair(rows.residual, x, residual, jacobian, box)


def information_at(task: Task, x: Point, multipliers: Array | None, free: Array) -> Information:
    def shrink(rows: Rows, box: Box | None, x: Point) -> QR:
        weighted = weighted_jacobian(rows, *_jacobian(rows, box, x))
        return QR.of(weighted, weighted[:, 0])

    rows = choose.rows_of(task)
    if isinstance(rows, Strips):
        model = rows.each(shrink, task.box, x).joined()
    else:
        model = shrink(rows, task.box, x)
    active = None
    if task.constraints is not None and multipliers is not None:
        _, gradients = task.constraints.linearize(x, task.box)
        active = jnp.where(task.constraints.active(multipliers)[:, None], gradients, 0)
    return invert(model.factor, task.rows, free, active)


def first_fault(task: Task) -> tuple[Array, Array]:
    """The first row and column at which the start's residual or Jacobian is not finite."""
    task = task.prepare()
    residual, jacobian = _jacobian(task.objective, task.box, task.start)
    broken = ~jnp.isfinite(jacobian) | ~jnp.isfinite(residual)[:, None]
    row = jnp.argmax(jnp.any(broken, axis=1))
    return jnp.where(jnp.any(broken), row, -1), jnp.argmax(broken[row])
