"""Rows from Python functions of a NumPy vector, which are never traced.

A call may be dear, so each is made once for a point, and a trial that is plainly worse gets no
Jacobian. Two things can only be measured here. One is noise, from third differences along a line.
The other is whether a zero column is the floor of a bowl, where differences find no slope.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from jaxlm.core.bounds import Box
from jaxlm.core.evaluation import Evaluation, Previous
from jaxlm.core.rows import IrlsShare, Robust, Rows, Terms
from jaxlm.linear.conjugate_gradients import MatrixFree
from jaxlm.linear.model import LinearModel
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, epsilon, norm, probing, safe_divisor
from jaxlm.problems import evaluators
from jaxlm.pytrees import T

Matrix: TypeAlias = HostArray | scipy.sparse.sparray | scipy.sparse.spmatrix
# Given x and the residual there.
Jacobian = Callable[[HostArray, HostArray], Matrix]

# With more parameters, a sparse Jacobian is worth keeping sparse.
_MOST_DENSE_COLUMNS = 500
# A norm that rose by so many rounding levels is rejected, whatever the Jacobian there.
_CERTAIN_RISE = 32
# Relative spacings at which to look for noise. Both move a parameter rounded to float32.
_SPACINGS, _POINTS = (3e-6, 3e-7), 9
# Third differences of a smooth function fall a thousandfold between the two, and those of noise
# by less than this.
_AGREEMENT = 10
# The deviation of a third difference of independent errors of size one.
_AMPLIFICATION = 20**0.5
# Moves, in units of a parameter, at which to look for the sides of a bowl.
_REACHES = 10.0 ** np.arange(1, 8)
# The side of a bowl rises by one power of the distance, to within this. That of a plateau does not.
_SAME_POWER = 0.1
# A function that fails within this share of a point that it accepted has a fault of its own.
_NEARBY = 1e-3
# What looks like noise is not believed beyond this share of the first residual.
LOUDEST_NOISE = 1e-3


def remembered(function: Callable[[Point], T]) -> Callable[[Point], T]:
    """The function, computed once for each point, for as long as something holds that point."""
    known: WeakKeyDictionary[Point, T] = WeakKeyDictionary()

    def recall(x: Point) -> T:
        value = known.get(x)
        if value is None:
            value = known[x] = function(x)
        return value

    return recall


class Callbacks(Rows):
    """Rows that the host evaluates.

    Attributes:
        noise: The error of each row, beyond what comes of rounding x.
        sharpen: Where the Jacobian is rough, this makes a better one for rows of so much noise.
        jacobian: The Jacobian at a point, dense or sparse as it was given.
    """

    def __init__(
        self,
        residual: Callable[[HostArray], HostArray],
        jacobian: Jacobian,
        noise: Array | float = 0.0,
        loss: Robust | None = None,
        sharpen: Callable[[Array | float], Jacobian] | None = None,
    ) -> None:
        self.noise, self.loss, self.sharpen = noise, loss, sharpen
        self._residual = remembered(lambda x: residual(np.asarray(x.coordinates)))
        self.differentiate_by(jacobian)

    def differentiate_by(self, jacobian: Jacobian) -> None:
        residual = self._residual
        self.jacobian = remembered(lambda x: jacobian(np.asarray(x.coordinates), residual(x)))

    def residual(self, x: Point) -> HostArray:
        return self._residual(x)

    def linearize(self, x: Point) -> tuple[HostArray, HostArray]:
        residual, jacobian = self._residual(x), self.jacobian(x)
        if not isinstance(jacobian, np.ndarray):
            is_large = x.size > _MOST_DENSE_COLUMNS
            jacobian = scipy.sparse.csr_array(jacobian) if is_large else jacobian.toarray()
        return residual, jacobian

    def rounding(self, x: Point) -> Array:
        return self.noise + np.zeros(len(self._residual(x)))

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        return None if self.loss is None else self.loss.apply(Terms.plain(residual), irls_share)

    def around(self, origin: Point) -> "Callbacks":
        """For probes, which may leave the function's domain: there the rows are NaN."""

        def residual(x: Point) -> HostArray:
            is_there = np.array_equal(x.coordinates, origin.coordinates)
            try:
                with probing():
                    return self._residual(origin if is_there else x)
            except (ArithmeticError, ValueError):
                if np.allclose(x.coordinates, origin.coordinates, rtol=_NEARBY, atol=0):
                    raise
                return np.full_like(self._residual(origin), np.nan)

        tolerant = copy(self)
        tolerant._residual = residual
        return tolerant


def _model_of(jacobian: Array, residual: Array) -> QR | MatrixFree:
    return (QR.of if isinstance(jacobian, np.ndarray) else MatrixFree.of_matrix)(jacobian, residual)


def evaluate(
    rows: Rows,
    box: Box | None,
    x: Point,
    previous: Previous,
    model_of: Callable[[Array, Array], LinearModel] = _model_of,
) -> Evaluation:
    """The evaluator for rows of Python functions, with or without a penalty's."""
    if isinstance(previous, Evaluation):
        size, norms = rows.cost_norm(rows.residual(x)), previous.norms
        share = norms.influence / safe_divisor(norms.residual)
        rounding = epsilon(size) * norms.residual + share * norms.rounding
        if not size <= norms.residual + _CERTAIN_RISE * rounding:
            return replace(previous, x=x, norms=norms._replace(residual=size))
    return evaluators.dense(model_of, rows, box, x, previous, repairs=False)


def measure_noise(rows: Rows, box: Box, x: Point) -> Array | None:
    """The error of each row, or None if the function is smooth.

    A function that rounds to float32 or solves an equation inside has far more than its
    derivatives suggest. The line starts beside the point, so that a kink there does not count.
    """
    at = x.coordinates
    roomier = np.where(box.upper - at >= at - box.lower, 1, -1)
    # Unlike shares, so that parameters which enter as a sum or a ratio do not cancel.
    shares = 0.5 + np.arange(1, x.size + 1) * (5**0.5 - 1) / 2 % 1
    levels = []
    for spacing in _SPACINGS:
        steps = spacing * np.arange(1, _POINTS + 1)[:, None] * (roomier * shares * abs(at))
        differences = np.diff([rows.residual(box.move(x, step)) for step in steps], 3, axis=0)
        levels.append(norm(differences) / (len(differences) ** 0.5 * _AMPLIFICATION))
    wide, narrow = map(norm, levels)
    return np.maximum(*levels) if 0 < wide < _AGREEMENT * narrow < np.inf else None


def is_floor_of_bowl(rows: Rows, box: Box, x: Point, direction: Array) -> bool:
    """Whether the cost rises to both sides as from a minimum, and not as from a plateau's edge."""
    here = rows.residual(x)
    size = rows.cost_norm(here)

    def climbs(direction: Array) -> bool:
        for reach in _REACHES:
            points = x.coordinates + reach * np.array([[0.25], [0.5], [1]]) * direction
            if np.any((points < box.lower) | (points > box.upper)):
                return bool(np.all(direction * x.coordinates <= 0))
            *nearer, far = (rows.residual(x.at(point)) for point in points)
            if not norm(far - here) <= epsilon(size) ** 0.5 * size:
                first, second = np.diff(np.log2([norm(r - here) for r in (*nearer, far)]))
                is_power = 1.9 < second < 4.1 and abs(first - second) < _SAME_POWER
                return bool(rows.cost_norm(far) > size and is_power)
        return False

    return climbs(direction) and climbs(-direction)
