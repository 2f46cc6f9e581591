"""Constraints by the augmented Lagrangian, as a sequence of least-squares problems.

Each round appends the rows w c(x) − λ/w to the residual, keeping only the negative part for an
inequality, and runs the one iteration within the bounds. Its optimum satisfies
∇cost = Σ λ′ᵢ∇cᵢ with λ′ = λ − w²c, which are the next round's multipliers. The weight w is a
multiple of the stiffness with which the residual itself resists a change of c, so that units do
not matter. The multiple grows while the violation falls too slowly. If it does not fall at all,
the constraints cannot be met from here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlm.core import history, iteration
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, State
from jaxlm.core.objective import Objective, Rows
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.core.stopping import column_limits
from jaxlm.core.task import Constraints, Task
from jaxlm.core.terms import Caution, Terms
from jaxlm.linear.covariance import stiffness
from jaxlm.manifolds.point import Point
from jaxlm.numerics import dot, epsilon, nonzero, norm
from jaxlm.pytrees import pytree, select

# Each round divides the violation by about the square of the boost.
_FIRST_BOOST = 3.0
_GOOD_REDUCTION = 0.03
_INEXACTNESS = 0.01
_NO_REDUCTION = 0.7
# So many rounds without reduction have raised the boost by as many powers of ten.
_PATIENCE = 8
_MOST_ROUNDS = 60


@pytree
class Penalized:
    """The objective's rows, followed by one for each constraint."""

    objective: Objective
    constraints: Constraints
    weights: Array
    multipliers: Array

    def penalty(self, values: Array) -> tuple[Array, Array]:
        """The rows for these values of c, and their derivatives with respect to c."""
        shifted = self.weights * values - self.multipliers / self.weights
        binds = self.constraints.is_equality | ~(shifted > 0)
        return jnp.where(binds, shifted, 0), jnp.where(binds, self.weights, 0)

    def residual(self, x: Point) -> Array:
        rows, _ = self.penalty(self.constraints.rows.residual(x))
        return jnp.concatenate([self.objective.residual(x), rows])

    def linearize(self, x: Point) -> tuple[Array, Array]:
        residual, jacobian = self.objective.linearize(x)
        values, gradients = self.constraints.rows.linearize(x)
        rows, factors = self.penalty(values)
        extra = factors[:, None] * gradients
        return jnp.concatenate([residual, rows]), jnp.concatenate([jacobian, extra])

    def change(self, x: Point, step: Array) -> Array:
        extra = self._factors(x) * self.constraints.rows.change(x, step)
        return jnp.concatenate([self.objective.change(x, step), extra])

    def rounding(self, x: Point) -> Array:
        extra = self._factors(x) * self.constraints.rows.rounding(x)
        return jnp.concatenate([self.objective.rounding(x), extra])

    def terms(self, residual: Array, caution: Caution) -> Terms | None:
        own, extra = jnp.split(residual, [len(residual) - len(self.weights)])
        terms = self.objective.terms(own, caution)
        return terms and jax.tree.map(jnp.append, terms, Terms.plain(extra))

    def is_near_enough(self, at: Evaluation) -> Array:
        """Whether the next multipliers will move the point far more than further steps could."""
        rows, _ = self.penalty(self.constraints.rows.residual(at.x))
        return at.offset < _INEXACTNESS * norm(rows + self.multipliers / self.weights)

    def _factors(self, x: Point) -> Array:
        return self.penalty(self.constraints.rows.residual(x))[1]


class Round(NamedTuple):
    """Where a round ended. `column_norms` are those of its last Jacobian."""

    x: Point
    status: Array
    iterations: Array
    history: History | None
    column_norms: Array
    rows: Penalized
    boost: Array
    violation: Array
    stagnant: Array
    number: Array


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

    def one_round(last: Round) -> Round:
        weights = last.boost * _weights(task, evaluator(task.objective)(last.x, None))
        # A column that fades must not take a constraint's weight with it.
        weights = jnp.where(last.number > 0, jnp.maximum(weights, last.rows.weights / 10), weights)
        rows = replace(last.rows, weights=weights)
        evaluate = evaluator(rows)
        inner = _resume(iteration.init(method, evaluate(last.x, None)), last, task)
        inner = iteration.run(method, inner, box, evaluate, rows.is_near_enough)

        at = inner.current
        values, gradients = constraints.linearize(at.x, box)
        multipliers = 0 - weights * rows.penalty(values)[0]
        binds = constraints.active(multipliers)
        violation = jnp.where(binds, jnp.abs(values), jnp.maximum(-values, 0))
        met = violation <= _allowance(constraints, at, gradients, tolerance)

        before, after = (norm(jnp.where(met, 0, weights * v)) for v in (last.violation, violation))
        reduction = jnp.where(before > 0, after / nonzero(before), 0)
        stagnant = jnp.where(reduction > _NO_REDUCTION, last.stagnant + 1, 0)
        boost = last.boost * jnp.where(
            stagnant > 0, 10, jnp.where(reduction > _GOOD_REDUCTION, 3, 1)
        )

        ended = ~(inner.running | is_success(inner.status) | (inner.status == int(Status.STALLED)))
        status = first_status(
            (jnp.all(met) & ~inner.running, inner.status),
            ((stagnant >= _PATIENCE) | (ended & (stagnant > 0)), Status.INFEASIBLE),
            (ended, inner.status),
            (last.number + 1 >= _MOST_ROUNDS, Status.INFEASIBLE),
        )
        rows = replace(rows, multipliers=multipliers)
        progress = (boost, violation, stagnant, last.number + 1)
        return Round(
            at.x, status, inner.iterations, inner.history, at.column_norms, rows, *progress
        )

    x, dtype, none = task.start, task.start.coordinates.dtype, jnp.int32(0)
    zeros = jnp.zeros(len(constraints.is_equality), dtype)
    trace = None if method.history_length is None else history.blank(method.history_length, dtype)
    rows = Penalized(task.objective, constraints, zeros + 1, zeros)
    progress = (jnp.asarray(_FIRST_BOOST, dtype), zeros, none, none)
    first = Round(x, status, none, trace, jnp.ones_like(x.coordinates), rows, *progress)
    return lax.while_loop(lambda last: last.status == int(Status.RUNNING), one_round, first)


def _resume(fresh: State, last: Round, task: Task) -> State:
    """Rounds share one count of iterations and one history."""
    spent = fresh.running & (last.iterations >= task.options.max_iterations)
    return replace(
        fresh,
        status=first_status((spent, Status.MAX_ITERATIONS), otherwise=fresh.status),
        iterations=last.iterations,
        history=select(last.number == 0, fresh.history, last.history),
    )


def _weights(task: Task, own: Evaluation) -> Array:
    assert task.constraints is not None
    values, gradients = task.constraints.linearize(own.x, task.box)
    size = jnp.maximum(own.norm, norm(own.column_norms * own.x.magnitude()))
    balanced = nonzero(size) / nonzero(jnp.abs(values))
    weights = stiffness(gradients, own.column_norms)
    # Where the residual does not resist at all, compare sizes instead.
    reach = dot(jnp.abs(gradients), own.x.magnitude()) + jnp.abs(values)
    weights = jnp.where(weights > 0, weights, nonzero(size) / nonzero(reach))
    # A constraint whose gradient nearly vanishes must not outweigh the whole problem.
    capped = (size > 0) & (values != 0)
    return jnp.where(capped, jnp.minimum(weights, balanced), weights)


def _allowance(
    constraints: Constraints, at: Evaluation, gradients: Array, tolerance: float
) -> Array:
    """The violation that comes of moving each parameter within its tolerance."""
    size = at.x.magnitude()
    # A parameter whose answer is zero can only come close to it in its effect.
    is_zero = (at.column_norms > 0) & (at.column_norms * size <= column_limits(at, tolerance))
    slack = size * jnp.where(is_zero, 2, tolerance + 4 * epsilon(size))
    return dot(jnp.abs(gradients), slack) + 4 * constraints.rows.rounding(at.x)
