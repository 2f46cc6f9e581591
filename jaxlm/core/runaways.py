"""Telling a fit that runs away from one at a minimum, and finding the minimum that it has missed.

A decay tends to a line as its rate goes to zero and its amplitude to infinity. On the way the
columns of J become parallel, and once rounding hides the difference, every first-order test passes.

Columns are dependent at true minima too. Probes of the pivots of J tell the cases apart:

    a lost pivot returns                  the point is
    close by                              a singular minimum, as where two rates coincide
    nowhere                               one of many minima, as for a product a·b
    far off, all at once                  one of many minima, where some rows are switched off
    far off, by degrees                   on its way to a limit: the fit runs away

Such a limit is mostly a wall between the two signs of a parameter, which the steps cannot cross. So
the solve is tried again from the other side: with all that have run turned over, and then from its
origin with one at a time.

This module proposes those points and reads their evaluations, for `core.phases`. Throughout, `at`
is the point at which the solve had ended.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlm.core.evaluation import ROUNDING_MARGIN, Evaluation
from jaxlm.numerics import (
    Array,
    Flag,
    absolute,
    count_true,
    epsilon,
    namespace,
    safe_divisor,
    table_lookup,
    where,
)

# A probe close by moves each parameter by up to this share. The small ones keep a narrow peak on
# its data.
_NEAR = (3e-4, 3e-3, 3e-2, 0.3)
# A far one multiplies each by a factor. In powers, it also goes a share of the way back to the
# origin, or towards a size of one for a solve that began at the limit.
_FAR = (
    (10, 0, 0),
    (0.1, 0, 0),
    (1, 0.25, 0),
    (100, 0, 0),
    (0.01, 0, 0),
    (1, 0.5, 0),
    (1e3, 0, 0),
    (1e-3, 0, 0),
    (1, 0.75, 0),
    (1, 1, 0),
    (1e6, 0, 0),
    (1, 0, 0.5),
    (1, 0, 0.75),
    (1, 0, 0.9),
)
PROBES = len(_NEAR) + len(_FAR)
# A pivot is lost within this multiple of the level to which its model resolves it.
_LOST = 4
# It returns when it grows by this factor, close by or far off.
_NEAR_RETURN, _FAR_RETURN = 10, 30
# Far off, the errors of J may be larger. A pivot counts above this share of their square root.
_BELIEVED = 0.3
# One that first returns at more than this has done so all at once.
_ABRUPT = 0.1
# A parameter that has grown by this factor has exploded.
_EXPLOSION = 3e3
# A parameter whose whole effect is below this share of the residual is at zero, and has no size.
_AT_ZERO = 1e-2

# So many new tries are made, each for so many steps.
MOST_MIRRORS, MIRROR_STEPS = 4, 100
# A parameter has run if its size has changed by this factor.
_RUN = 10


class Survey(NamedTuple):
    """What the probes have shown."""

    lost: Array  # the size of each pivot that is lost and has not yet returned; else infinity
    runs_away: Flag

    @classmethod
    def blank(cls, at: Evaluation) -> "Survey":
        xp = namespace(at.gradient)
        return cls(xp.full_like(at.gradient, np.inf), xp.zeros((), bool)[()])

    @classmethod
    def of(cls, at: Evaluation, jacobian_error: float) -> "Survey":
        """A pivot that is merely small is lost too, if the offset along it was not removed."""
        pivots, resolution = at.model.independence(at.free)
        floor, small = max(resolution, jacobian_error), epsilon(pivots) ** 0.5
        allowed = ROUNDING_MARGIN * (small * at.norms.influence + at.norms.rounding)
        limit = _LOST * where(at.offset > allowed, max(small, floor), floor + 0 * allowed)
        lost = where(pivots <= limit, namespace(pivots).maximum(pivots, floor), np.inf)
        return cls.blank(at)._replace(lost=lost)

    @property
    def is_open(self) -> Flag:
        return ~self.runs_away & (self.lost < np.inf).any()

    def after(
        self, at: Evaluation, origin: Array, turn: Array, reached: Evaluation, jacobian_error: float
    ) -> "Survey":
        pivots, resolution = reached.model.independence(at.free)
        believed = _BELIEVED * max(resolution, jacobian_error) ** 0.5
        returns = where(
            is_far(turn),
            (pivots > _FAR_RETURN * self.lost) & (pivots > believed),
            pivots > _NEAR_RETURN * self.lost,
        )
        # A column that was zero is a matter for the check of a plateau.
        is_comparable = count_true(reached.column_norms > 0) <= count_true(at.column_norms > 0)
        is_deep = is_far(turn) & has_exploded(at, origin)
        returns &= (is_comparable | is_deep) & reached.is_finite()
        runs_away = is_far(turn) & (returns & ((pivots < _ABRUPT) | is_deep)).any()
        return Survey(where(returns, np.inf, self.lost), runs_away)


def has_exploded(at: Evaluation, origin: Array) -> Flag:
    """Whether a parameter has grown so much that the probes may miss a return by degrees."""
    return (_growth(at.x.coordinates, origin) > math.log(_EXPLOSION)).any()


def is_far(turn: Array) -> Flag:
    return turn >= len(_NEAR)


def near_step(at: Evaluation, origin: Array, turn: Array) -> Array:
    """For one of the first `PROBES`, a move that parts like parameters."""
    size, reach = at.x.magnitude(), at.norm / safe_divisor(at.column_norms)
    # A width that has shrunk until nothing is left of its peak is on its way to a limit too.
    has_collapsed = (size < _AT_ZERO * absolute(origin)) & (absolute(origin) < _AT_ZERO * reach)
    size = where((size < _AT_ZERO * reach) & ~has_collapsed, reach, size)
    mix = np.random.default_rng(0).permutation(np.linspace(-1, 1, 2 * at.x.size))[: at.x.size]
    return where(
        _is_movable(at), table_lookup(_NEAR, turn, size) * mix.astype(size.dtype) * size, 0
    )


def far_coordinates(at: Evaluation, origin: Array, turn: Array) -> Array:
    """For one of the later `PROBES`."""
    x = at.x.coordinates
    factor, back, inward = (
        table_lookup(column, turn - len(_NEAR), x) for column in zip(*_FAR, strict=True)
    )
    xp = namespace(x)
    shrink = xp.exp(-back * _growth(x, origin) - inward * _growth(x, xp.ones_like(x)))
    moved = where(back == 1, origin, factor * x * shrink)
    return where(_is_movable(at) | (at.free & has_exploded(at, origin)), moved, x)


def has_run(at: Evaluation, origin: Array) -> Flag:
    return (_change(at, origin) > math.log(_RUN)).any()


def mirrored(at: Evaluation, origin: Array, turn: Array) -> Array:
    """A start in which some parameters have the sign that they have not at the end.

    In the first, all that have run are half way back, in powers. The other turns go to those whose
    size has changed most.
    """
    x, place, change = at.x.coordinates, np.arange(at.x.size), _change(at, origin)
    half_way = -x * namespace(x).exp(-_growth(x, origin) / 2)
    together = where(change > math.log(_RUN), half_way, origin)
    is_tied = (change[None] == change[:, None]) & (place[None] < place[:, None])
    rank = ((change[None] > change[:, None]) | is_tied).astype(np.int32).sum(1, dtype=np.int32)
    alone = where(rank == turn - 1, where(x < 0, absolute(origin), -absolute(origin)), origin)
    return where(turn == 0, together, alone)


def _change(at: Evaluation, origin: Array) -> Array:
    growth = _growth(at.x.coordinates, origin)
    return where(_is_movable(at) & (origin != 0), absolute(growth), -1)


def _is_movable(at: Evaluation) -> Array:
    return at.free & (at.column_norms > 0)


def _growth(x: Array, origin: Array) -> Array:
    """The logarithm of each parameter's growth; zero where either end is."""
    xp = namespace(x, origin)
    growth = xp.log(absolute(x)) - xp.log(absolute(origin))
    return where(xp.isfinite(growth), growth, 0)
