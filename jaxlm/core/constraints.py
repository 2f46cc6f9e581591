"""Constraints, by rounds of the augmented Lagrangian.

Each round appends the rows w c(x) − λ/w to the residual, keeping only the negative part for an
inequality, and runs the one iteration within the bounds. Its optimum satisfies
∇cost = Σ λ′ᵢ∇cᵢ with λ′ = λ − w²c, which are the next round's multipliers. The weight w is a
multiple of the stiffness with which the residual itself resists a change of c, so that units do
not matter. The multiple grows while the violation falls too slowly. If it does not fall at all,
the constraints cannot be met from here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxlm.core import history
from jaxlm.core.bounds import Box
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.rows import IrlsShare, Probe, Rows, Terms
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.linear.covariance import stiffness
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, absolute, dot, epsilon, namespace, norm, safe_divisor, where
from jaxlm.pytrees import PyTree, pytree, static

# A round may end once further steps could move the point by this share of what the next
# multipliers will.
_INEXACTNESS = 0.01
# The first multiple of the stiffness. A round divides the violation by about its square.
_FIRST_BOOST = 3.0
# A round that leaves more than this share of the violation is slow, and triples the boost.
_GOOD_REDUCTION = 0.03
# A round that leaves more than this share is stagnant, and raises the boost tenfold.
_NO_REDUCTION = 0.7
# If a boost of 10 to this power has not helped, the constraints cannot be met.
_MAX_STAGNANT_ROUNDS = 8
# Rounds need not take steps, so the budget of steps alone would not end them.
_MAX_ROUNDS = 60


@pytree
class Constraints:
    """Rows c(x), in `runs` of (count, is_equality). An equality is c = 0, any other c ≥ 0."""

    rows: Rows
    runs: tuple[tuple[int, bool], ...] = static()

    @property
    def is_equality(self) -> Array:
        return np.repeat([equal for _, equal in self.runs], [count for count, _ in self.runs])

    def active(self, multipliers: Array) -> Array:
        return self.is_equality | (multipliers > 0)

    def linearize(self, x: Point, box: Box | None) -> tuple[Array, Array]:
        return linearize_and_repair(self.rows, box, x)


class Linearized(NamedTuple):
    """The constraints at one point: c, its Jacobian, and the rounding error of c."""

    values: Array
    gradients: Array | SparseMatrix
    rounding: Array

    def reach(self, sizes: Array) -> Array:
        """The most that each constraint changes by, if the coordinates move by these `sizes`."""
        if isinstance(self.gradients, SparseMatrix):
            return self.gradients.map(absolute).times(sizes)
        return dot(absolute(self.gradients), sizes)


class Penalty(NamedTuple):
    """What one round hands to the next."""

    is_equality: Array
    weights: Array  # w
    multipliers: Array  # λ
    violation: Array  # of each constraint, at the end of the last round
    boost: Array  # the multiple of the stiffness
    stagnant: Array  # the rounds in a row in which the violation did not fall
    number: Array  # the rounds so far

    def rows(self, values: Array) -> tuple[Array, Array]:
        """The rows for these values of c, and their derivatives with respect to c."""
        shifted = self.weights * values - self.multipliers / self.weights
        binds = self.is_equality | ~(shifted > 0)
        return where(binds, shifted, 0), where(binds, self.weights, 0)


@dataclass(frozen=True)
class Penalized(Rows):
    """The objective's rows, followed by one for each constraint."""

    objective: Rows
    constraints: Rows
    penalty: Penalty

    def residual(self, x: Point) -> Array:
        rows, _ = self.penalty.rows(self.constraints.residual(x))
        return _joined(self.objective.residual(x), rows)

    def linearize(self, x: Point) -> tuple[Array, Array]:
        residual, jacobian = self.objective.linearize(x)
        values, gradients = self.constraints.linearize(x)
        rows, factors = self.penalty.rows(values)
        extra = where(factors[:, None] == 0, 0, factors[:, None] * gradients)
        return _joined(residual, rows), _joined(jacobian, extra)

    def linearize_sparse(
        self, x: Point, box: Box | None, repairs: bool
    ) -> tuple[Array, SparseMatrix]:
        residual, jacobian = self.objective.linearize_sparse(x, box, repairs)
        values, gradients = self.constraints.linearize_sparse(x, box, repairs)
        rows, factors = self.penalty.rows(values)
        return _joined(residual, rows), jacobian.stacked_on(gradients.with_rows_scaled(factors))

    def change(self, x: Point, step: Array) -> Array:
        extra = self._factors(x) * self.constraints.change(x, step)
        return _joined(self.objective.change(x, step), extra)

    def rounding(self, x: Point) -> Array:
        return _joined(self.objective.rounding(x), self._factors(x) * self.constraints.rounding(x))

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        own = len(residual) - len(self.penalty.weights)
        terms = self.objective.terms(residual[:own], irls_share)
        return terms and Terms(*map(_joined, terms, Terms.plain(residual[own:])))

    def probe(self, norms: Probe, *arguments: PyTree) -> tuple[Array, ...]:
        def of_both(objective: Rows) -> tuple[Array, ...]:
            whole = lambda rows: norms(Penalized(objective, rows, self.penalty), *arguments)  # noqa: E731
            return self.constraints.probe(whole)

        return self.objective.probe(of_both)

    def is_near_enough(self, x: Point, offset: Array) -> Array:
        """Whether the next multipliers will move the point far more than further steps could."""
        rows, _ = self.penalty.rows(self.constraints.residual(x))
        shift = rows + self.penalty.multipliers / self.penalty.weights
        return offset < _INEXACTNESS * norm(shift)

    def _factors(self, x: Point) -> Array:
        return self.penalty.rows(self.constraints.residual(x))[1]


def _joined(first: Array, second: Array) -> Array:
    return namespace(first, second).concatenate([first, second])


class Round(NamedTuple):
    """Where a round ended. `column_norms` and `norm` are those of its last evaluation."""

    x: Point
    status: Array
    iterations: Array
    history: History | None
    column_norms: Array
    norm: Array
    optimality: Array
    penalty: Penalty

    @property
    def scale(self) -> Array:
        """D without memory: a constraint, like a bound, may rightly make columns vanish."""
        return self.column_norms

    @classmethod
    def first(
        cls, constraints: Constraints, start: Point, status: Array, history_length: int | None
    ) -> "Round":
        """What the first round starts from. There is none unless `status` is RUNNING."""
        like, xp = start.coordinates, namespace(start.coordinates)
        zeros = xp.zeros(len(constraints.is_equality), like.dtype)
        zero, count = xp.zeros((), like.dtype)[()], xp.int32(0)
        penalty = Penalty(
            is_equality=xp.asarray(constraints.is_equality),
            weights=zeros + 1,
            multipliers=zeros,
            violation=zeros,
            boost=zero + _FIRST_BOOST,
            stagnant=count,
            number=count,
        )
        trace = None if history_length is None else history.blank(history_length, like)
        return cls(
            x=start,
            status=count + status,
            iterations=count,
            history=trace,
            column_norms=xp.ones_like(like),
            norm=zero,
            optimality=zero + np.nan,
            penalty=penalty,
        )


def reweigh(last: Penalty, own: Evaluation, at: Linearized) -> Penalty:
    """Choose the weights of a new round. `own` evaluates the objective alone at its start."""
    xp, magnitude = namespace(at.values), own.x.magnitude()
    size = xp.maximum(own.norm, norm(own.column_norms * magnitude))
    if isinstance(at.gradients, SparseMatrix):
        # Each of many constraints concerns only its share of the problem.
        size = size / len(at.values) ** 0.5
    balanced = safe_divisor(size) / safe_divisor(absolute(at.values))
    weights = stiffness(at.gradients, own.column_norms)
    # Where the residual does not resist at all, compare sizes instead.
    reach = at.reach(magnitude) + absolute(at.values)
    weights = where(weights > 0, weights, safe_divisor(size) / safe_divisor(reach))
    # A constraint whose gradient nearly vanishes must not outweigh the whole problem.
    capped = (size > 0) & (at.values != 0)
    weights = last.boost * where(capped, xp.minimum(weights, balanced), weights)
    # A column that fades must not take a constraint's weight with it.
    weights = where(last.number > 0, xp.maximum(weights, last.weights / 10), weights)
    return last._replace(weights=weights)


def conclude(
    penalty: Penalty, reached: Evaluation, status: Array, at: Linearized, tolerance: float
) -> tuple[Array, Penalty]:
    """Update λ after a round that ended in `status`. A result of RUNNING asks for another round."""
    weights, values = penalty.weights, at.values
    multipliers = 0 - weights * penalty.rows(values)[0]
    binds = penalty.is_equality | (multipliers > 0)
    violation = where(binds, absolute(values), namespace(values).maximum(-values, 0))
    met = violation <= _allowed_violation(reached, at, tolerance)
    before, after = (norm(where(met, 0, weights * v)) for v in (penalty.violation, violation))
    reduction = where(before > 0, after / safe_divisor(before), 0)
    stagnant = where(reduction > _NO_REDUCTION, penalty.stagnant + 1, 0)
    growth = where(stagnant > 0, 10, where(reduction > _GOOD_REDUCTION, 3, 1))

    running, number = status == int(Status.RUNNING), penalty.number + 1
    ended = ~(running | is_success(status) | (status == int(Status.STALLED)))
    status = first_status(
        (met.all() & ~running, status),
        ((stagnant >= _MAX_STAGNANT_ROUNDS) | (ended & (stagnant > 0)), Status.INFEASIBLE),
        (ended, status),
        (number >= _MAX_ROUNDS, Status.INFEASIBLE),
    )
    boost = penalty.boost * growth
    return status, penalty._replace(
        multipliers=multipliers, violation=violation, boost=boost, stagnant=stagnant, number=number
    )


def _allowed_violation(reached: Evaluation, at: Linearized, tolerance: float) -> Array:
    """The violation that comes of moving each parameter within its tolerance."""
    size, norms = reached.x.magnitude(), reached.column_norms
    # A parameter whose answer is zero can only come close to it in its effect.
    is_zero = (norms > 0) & (norms * size <= reached.column_tolerances(tolerance))
    slack = where(is_zero, 2 * size, (tolerance + 4 * epsilon(size)) * size)
    return at.reach(slack) + 4 * at.rounding
