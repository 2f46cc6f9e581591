"""Constraints by the augmented Lagrangian: the rounds of `rounds`, in one compiled loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.constraints import rounds
from jaxlm.constraints.rounds import Linearized, Penalty
from jaxlm.core import history, iteration
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.objective import Objective, Rows
from jaxlm.core.status import Status, first_status
from jaxlm.core.task import Constraints, Task
from jaxlm.core.terms import Caution, Terms
from jaxlm.manifolds.point import Point
from jaxlm.numerics import norm
from jaxlm.pytrees import pytree, select


@pytree
class Penalized:
    """The objective's rows, followed by one for each constraint."""

    objective: Objective
    constraints: Constraints
    penalty: Penalty

    @property
    def multipliers(self) -> Array:
        return self.penalty.multipliers

    def residual(self, x: Point) -> Array:
        rows, _ = self.penalty.rows(self.constraints.rows.residual(x))
        return jnp.concatenate([self.objective.residual(x), rows])

    def linearize(self, x: Point) -> tuple[Array, Array]:
        residual, jacobian = self.objective.linearize(x)
        values, gradients = self.constraints.rows.linearize(x)
        rows, factors = self.penalty.rows(values)
        extra = factors[:, None] * gradients
        return jnp.concatenate([residual, rows]), jnp.concatenate([jacobian, extra])

    def change(self, x: Point, step: Array) -> Array:
        extra = self._factors(x) * self.constraints.rows.change(x, step)
        return jnp.concatenate([self.objective.change(x, step), extra])

    def rounding(self, x: Point) -> Array:
        extra = self._factors(x) * self.constraints.rows.rounding(x)
        return jnp.concatenate([self.objective.rounding(x), extra])

    def terms(self, residual: Array, caution: Caution) -> Terms | None:
        own, extra = jnp.split(residual, [len(residual) - len(self.multipliers)])
        terms = self.objective.terms(own, caution)
        return terms and jax.tree.map(jnp.append, terms, Terms.plain(extra))

    def is_near_enough(self, at: Evaluation) -> Array:
        """Whether the next multipliers will move the point far more than further steps could."""
        shift = self.penalty.shift(self.constraints.rows.residual(at.x))
        return at.offset < rounds.INEXACTNESS * norm(shift)

    def _factors(self, x: Point) -> Array:
        return self.penalty.rows(self.constraints.rows.residual(x))[1]


class Round(NamedTuple):
    """Where a round ended. `column_norms` and `norm` are those of its last evaluation."""

    x: Point
    status: Array
    iterations: Array
    history: History | None
    column_norms: Array
    norm: Array
    rows: Penalized


def solve(
    task: Task,
    method: Method,
    tolerance: float,
    evaluator: Callable[[Rows], Evaluate],
    status: Array,
) -> Round:
    """Run rounds until the constraints hold. None is run unless `status` is RUNNING."""
    constraints, box = task.constraints, task.box
    assert constraints is not None

    def linearized(x: Point) -> Linearized:
        return Linearized(*constraints.linearize(x, box), constraints.rows.rounding(x))

    def one_round(last: Round) -> Round:
        own = evaluator(task.objective)(last.x, None)
        sizes = (last.x.magnitude(), own.norm, own.column_norms)
        penalty = rounds.reweigh(last.rows.penalty, *sizes, linearized(last.x))
        rows = replace(last.rows, penalty=penalty)
        evaluate = evaluator(rows)
        inner = _resume(iteration.init(method, evaluate(last.x, None)), last, task)
        inner = iteration.run(method, inner, box, evaluate, rows.is_near_enough)

        at = inner.current
        status, penalty = rounds.conclude(penalty, at, inner.status, linearized(at.x), tolerance)
        rows = replace(rows, penalty=penalty)
        return Round(at.x, status, inner.iterations, inner.history, at.column_norms, at.norm, rows)

    x, dtype = task.start, task.start.coordinates.dtype
    is_equality = jnp.asarray(constraints.is_equality)
    trace = None if method.history_length is None else history.blank(method.history_length, dtype)
    penalty = Penalty.first(is_equality, jnp.zeros(is_equality.shape, dtype))
    rows = Penalized(task.objective, constraints, penalty)
    first = Round(
        x, status, jnp.int32(0), trace, jnp.ones_like(x.coordinates), jnp.zeros((), dtype), rows
    )
    return lax.while_loop(lambda last: last.status == int(Status.RUNNING), one_round, first)


def _resume(fresh: State, last: Round, task: Task) -> State:
    """Rounds share one count of iterations and one history."""
    spent = fresh.running & (last.iterations >= task.options.max_iterations)
    return replace(
        fresh,
        status=first_status((spent, Status.MAX_ITERATIONS), otherwise=fresh.status),
        iterations=last.iterations,
        history=select(last.rows.penalty.number == 0, fresh.history, last.history),
    )
