"""Evaluations by the host that check an ending: those of `core.probes`, and one for noise."""

import numpy as np

from jaxlm.core import probes
from jaxlm.core.status import Status, is_success
from jaxlm.engine.callback_loop import EPSILON, Callbacks, column_norms, length
from jaxlm.engine.callback_rows import Sample

# Relative spacings at which to look for noise. Both move a parameter rounded to float32.
_SPACINGS = (3e-6, 3e-7)
_POINTS = 9
# Third differences of a smooth function fall a thousandfold between the two, and those of noise
# by less than this.
_AGREEMENT = 10
# The deviation of a third difference of independent errors of size one.
_AMPLIFICATION = 20**0.5
# Moves, in units of a parameter, at which to look for the sides of a bowl.
_REACHES = 10.0 ** np.arange(1, 8)


def verdict(problem: Callbacks, at: Sample, status: Status) -> Status:
    """Withdraw a success that rests on underflow or on coarse rounding."""
    if not is_success(status):
        return status
    norms, size = column_norms(at.jacobian), length(at.residual)
    nudged = np.clip(at.x + probes.nudge(at.x, norms), problem.lower, problem.upper)
    predicted = length(norms * (nudged - at.x))
    if predicted > size:
        response = length(_residual(problem, at, nudged) - at.residual)
        if probes.is_coarse(size, predicted, response):
            return Status.STALLED
    idle = np.flatnonzero((norms == 0) & _movable(problem, at.x))
    if status == Status.CONVERGED and len(idle):
        singles = idle[: probes.MOST_PROBED, None] if len(idle) > 1 else ()
        if any(_on_plateau(problem, at, chosen) for chosen in (idle, *singles)):
            return Status.FLAT
    return status


def noise(problem: Callbacks, at: Sample) -> np.ndarray | None:
    """The error of each row, from third differences along a line, or None if there is none.

    A function that rounds to float32 or solves an equation inside has far more than its
    derivatives suggest. The line starts beside the point, so that a kink there does not count.
    """
    roomier = np.where(problem.upper - at.x >= at.x - problem.lower, 1, -1)
    # Unlike shares, so that parameters which enter as a sum or a ratio do not cancel.
    shares = 0.5 + np.arange(1, len(at.x) + 1) * (5**0.5 - 1) / 2 % 1
    direction = roomier * shares * np.abs(at.x) * _movable(problem, at.x)
    levels = []
    for spacing in _SPACINGS:
        points = at.x + spacing * np.arange(1, _POINTS + 1)[:, None] * direction
        values = [_residual(problem, at, x) for x in np.clip(points, problem.lower, problem.upper)]
        with np.errstate(invalid="ignore"):
            differences = np.diff(values, 3, axis=0)
        levels.append(length(differences) / (len(differences) ** 0.5 * _AMPLIFICATION))
    wide, narrow = map(length, levels)
    return np.maximum(*levels) if 0 < wide < _AGREEMENT * narrow < np.inf else None


def _movable(problem: Callbacks, x: np.ndarray) -> np.ndarray:
    held = (problem.stride == 0) | ((x == 0) & (problem.stride < np.inf))
    return (problem.lower < problem.upper) & ~held


def _on_plateau(problem: Callbacks, at: Sample, chosen: np.ndarray) -> bool:
    direction = np.zeros_like(at.x)
    direction[chosen] = np.where(at.x == 0, 1, at.x)[chosen]
    with np.errstate(all="ignore"):
        points = at.x + np.array(probes.MOVES[1:])[:, None] * direction
        moved = [_residual(problem, at, x) for x in np.clip(points, problem.lower, problem.upper)]
        changes = np.array([length(residual - at.residual) for residual in moved])
        costs = np.array([problem.measure(residual)[0] for residual in (at.residual, moved[0])])
    if not probes.is_plateau(length(at.residual), changes, costs):
        return False
    return not all(_climbs(problem, at, side * direction) for side in (1, -1))


def _climbs(problem: Callbacks, at: Sample, direction: np.ndarray) -> bool:
    """Whether the cost rises as from the floor of a bowl, and not as from the edge of a plateau.

    Differences find no slope for a parameter that has all but reached a minimum at zero.
    """
    size = problem.measure(at.residual)[0]
    for reach in _REACHES:
        points = at.x + reach * np.array([[0.5], [1]]) * direction
        if np.any((points < problem.lower) | (points > problem.upper)):
            return bool(np.all(direction * at.x <= 0))
        near, far = (_residual(problem, at, x) for x in points)
        with np.errstate(all="ignore"):
            change = length(far - at.residual)
            if not change <= EPSILON**0.5 * size:
                power = np.log2(change / length(near - at.residual))
                return bool(problem.measure(far)[0] > size and 1.9 < power < 4.1)
    return False


def _residual(problem: Callbacks, at: Sample, x: np.ndarray) -> np.ndarray:
    """A probe may leave the function's domain, which is no fault of the function's."""
    try:
        with np.errstate(all="ignore"):
            return problem.residual(x)
    except (ArithmeticError, ValueError):
        if np.allclose(x, at.x, rtol=1e-3, atol=0):
            raise
        return np.full_like(at.residual, np.nan)
