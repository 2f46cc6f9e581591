"""Variable projection, for a global fit in which each set's own parameters enter linearly.

For given shared parameters θ, the best coefficients a_b of a set follow from one Newton step in
them alone, A_b δ_b = −g_b in the terms of `linear.arrow`. Each trial point is moved there before it
is judged. Then every g_b vanishes, and a step that damps θ alone is that of the problem in θ, with
Kaufman's Jacobian. The coordinates, and so the tests of optimality, the errors and the derivatives,
remain those of the full problem.

A point at which some A_b is nearly singular, or some a_b would leave its bounds, is not moved. The
step from it is that of any global fit.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlm.control import select, while_loop
from jaxlm.core.evaluation import Evaluation, Previous
from jaxlm.core.rows import IrlsShare
from jaxlm.core.status import Status
from jaxlm.linear.arrow import Arrow
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, absolute, all_true, epsilon, inner, namespace, norm, where
from jaxlm.problems.basis import SharedBasis
from jaxlm.problems.sets import GlobalProblem, System
from jaxlm.problems.task import Task

# A move costs an evaluation, so it must remove at least this share of the offset before the step.
_LEAST_OFFSET_SHARE = 0.03
# One move is exact but for rounding, which matters if the coefficients shrink by many digits.
_MAX_MOVES = 3


class _Projection(NamedTuple):
    """A point on the way to the best coefficients."""

    x: Point
    systems: System  # at x
    target: Point  # x with the best coefficients
    is_eliminated: Flag  # whether the target can be reached
    goes_on: Flag
    evaluations: Array


class SeparableProblem(GlobalProblem):
    """Unless the sets have `linear` coordinates, it is a plain `GlobalProblem`."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.basis = SharedBasis(self.sets, self.box) if SharedBasis.serves(self.sets) else None
        may_step = self.sets.linear > 0 and self.max_iterations > 0
        self._moves_start = may_step and self.input_status() == int(Status.RUNNING)

    def ordered_systems(self, x: Point, irls_share: IrlsShare) -> System:
        if self.basis is None:
            return super().ordered_systems(x, irls_share)
        return self.basis.systems_near(x)(x)

    def _evaluate(self, x: Point, previous: Previous) -> Evaluation:
        if not self.sets.linear:
            return super()._evaluate(x, previous)
        # The offset is infinite unless a step led here: at the start, and at the probes of a check,
        # which must stay where they are.
        infinite = np.array(np.inf, x.coordinates.dtype)
        offset = infinite if previous is None else previous.relative_offset
        is_start = self._moves_start & all_true(x.coordinates == self.start.coordinates)
        least_gain = _LEAST_OFFSET_SHARE * where(offset < 1, offset, 1)
        end = self._projected(x, (offset < np.inf) | is_start, least_gain)
        return self.evaluation(end.x, end.systems, previous, end.is_eliminated)

    def _projected(self, x: Point, may_move: Flag, least_gain: Array) -> _Projection:
        """Move while that removes more than the share `least_gain` of the residual.

        It is a loop, so that a trace holds the user's function once.
        """
        sets, box, xp, no = self.sets, self.box, namespace(x.coordinates), np.False_
        # A smaller share of the residual would not show in the cost.
        least_gain = xp.maximum(least_gain, epsilon(x.coordinates) ** 0.5)
        of_each_set = partial(self.ordered_systems, irls_share=None)
        systems_at = of_each_set if self.basis is None else self.basis.systems_near(x)

        def move(last: _Projection) -> _Projection:
            x, systems = last.target, systems_at(last.target)
            model, size = Arrow.of(systems.matrix, sets.shared), norm(systems.norm)
            gradient = model.flat_gradient
            step, is_regular = model.own_step(True if box is None else box.free(x, gradient))
            target = x.at(x.coordinates + step)
            is_eliminated = may_move & is_regular
            if box is not None:
                is_eliminated &= all_true(box.clip(target.coordinates) == target.coordinates)
            is_worth_it = absolute(inner(gradient, step)) ** 0.5 > least_gain * size
            goes_on = is_eliminated & is_worth_it & (last.evaluations < _MAX_MOVES)
            reached = _Projection(
                x=x,
                systems=systems,
                target=target,
                is_eliminated=is_eliminated,
                goes_on=goes_on,
                evaluations=last.evaluations + 1,
            )
            is_better = (last.evaluations == 0) | (size < norm(last.systems.norm))
            return select(is_better, reached, last._replace(is_eliminated=no, goes_on=no))

        zeros, size = xp.zeros(sets.count, x.coordinates.dtype), len(sets.order)
        blank = System(xp.broadcast_to(zeros, (size, size + 1, sets.count)), zeros, zeros)
        first = _Projection(
            x=x, systems=blank, target=x, is_eliminated=no, goes_on=~no, evaluations=xp.int32(0)
        )
        return while_loop(lambda last: last.goes_on, move, first)
