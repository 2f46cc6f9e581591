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
the solve is tried again from mirrored starts: first with the signs flipped of all parameters that
have run, and then from its origin with one sign flipped at a time.

This module proposes those points and reads their evaluations, for `core.phases`. Throughout, `at`
is the point at which the solve had ended, `origin` is its start, and `turn` counts the probes.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlm.control import table_lookup
from jaxlm.core.evaluation import ROUNDING_MARGIN, Evaluation
from jaxlm.numerics import (
    Array,
    Flag,
    absolute,
    count_true,
    epsilon,
    namespace,
    safe_divisor,
    where,
)

# A probe close by moves each parameter by up to this share. The small ones keep a narrow peak on
# its data.
_NEAR_PROBES = (3e-4, 3e-3, 3e-2, 0.3)
# A far probe is (factor, back, inward). It multiplies each parameter by the factor. On a log scale
# it also goes the share `back` of the way to the origin, and `inward` of the way to a size of one,
# which serves a solve that began at the limit.
_FAR_PROBES = (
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
PROBES = len(_NEAR_PROBES) + len(_FAR_PROBES)
# A pivot is lost within this multiple of the level to which its model resolves it.
_LOST = 4
# A lost pivot has returned at a near probe if it has grown by this factor.
_NEAR_RETURN = 10
# At a far probe, which changes J more, it must grow by this factor.
_FAR_RETURN = 30
# Far off, the errors of J may be larger. A pivot counts above this share of their square root.
_BELIEVED = 0.3
# A pivot that is above this when it first returns has returned all at once.
_ABRUPT = 0.1
# A parameter that has grown by this factor has exploded.
_EXPLOSION = 3e3
# A parameter whose whole effect is below this share of the residual is at zero, and has no size.
_AT_ZERO = 1e-2
# The most mirrored starts that are tried.
MAX_MIRRORS = 4
# The steps in which a solve from a mirrored start must converge.
MIRROR_STEPS = 100
# A parameter has run if its size has changed by this factor.
_RUN = 10


class RankSurvey(NamedTuple):
    """What the probes have shown about the lost pivots."""

    lost: Array  # the size of each pivot that is lost and has not yet returned; else infinity
    runs_away: Flag

    @classmethod
    def blank(cls, at: Evaluation) -> "RankSurvey":
        xp = namespace(at.gradient)
        return cls(xp.full_like(at.gradient, np.inf), xp.zeros((), bool)[()])

    @classmethod
    def of(cls, at: Evaluation, jacobian_error: float) -> "RankSurvey":
        """The pivots lost at the ending. A merely small one counts too, if an offset remains."""
        pivots, resolution = at.model.independence(at.free)
        floor, small = max(resolution, jacobian_error), epsilon(pivots) ** 0.5
        allowed = ROUNDING_MARGIN * (small * at.norms.influence + at.norms.rounding)
        limit = _LOST * where(at.offset > allowed, max(small, floor), floor + 0 * allowed)
        lost = where(pivots <= limit, namespace(pivots).maximum(pivots, floor), np.inf)
        return cls.blank(at)._replace(lost=lost)

    @property
    def is_undecided(self) -> Flag:
        return ~self.runs_away & (self.lost < np.inf).any()

    def after(
        self, at: Evaluation, origin: Array, turn: Array, reached: Evaluation, jacobian_error: float
    ) -> "RankSurvey":
        """The survey with the probe that has `reached` a point taken into account."""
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
        return RankSurvey(where(returns, np.inf, self.lost), runs_away)


def has_exploded(at: Evaluation, origin: Array) -> Flag:
    """Whether a parameter has grown so much that the probes may miss a return by degrees."""
    return (log_growth(at.x.coordinates, origin) > math.log(_EXPLOSION)).any()


def is_far(turn: Array) -> Flag:
    return turn >= len(_NEAR_PROBES)


def near_step(at: Evaluation, origin: Array, turn: Array) -> Array:
    """The step to a near probe. It is uneven, so that it separates equal parameters."""
    size, reach = at.x.magnitude(), at.norm / safe_divisor(at.column_norms)
    # A width that has shrunk until nothing is left of its peak is on its way to a limit too.
    has_collapsed = (size < _AT_ZERO * absolute(origin)) & (absolute(origin) < _AT_ZERO * reach)
    size = where((size < _AT_ZERO * reach) & ~has_collapsed, reach, size)
    mix = np.random.default_rng(0).permutation(np.linspace(-1, 1, 2 * at.x.size))[: at.x.size]
    is_movable, share = _is_movable(at), table_lookup(_NEAR_PROBES, turn, size)
    return where(is_movable, share * mix.astype(size.dtype) * size, 0)


def far_coordinates(at: Evaluation, origin: Array, turn: Array) -> Array:
    x, columns = at.x.coordinates, zip(*_FAR_PROBES, strict=True)
    factor, back, inward = (table_lookup(column, turn - len(_NEAR_PROBES), x) for column in columns)
    xp = namespace(x)
    shrink = xp.exp(-back * log_growth(x, origin) - inward * log_growth(x, xp.ones_like(x)))
    moved = where(back == 1, origin, factor * x * shrink)
    return where(_is_movable(at) | (at.free & has_exploded(at, origin)), moved, x)


def has_run(at: Evaluation, origin: Array) -> Flag:
    return (_log_change(at, origin) > math.log(_RUN)).any()


def mirrored(at: Evaluation, origin: Array, turn: Array) -> Array:
    """A start in which some parameters have the opposite of their sign at the ending.

    Turn 0 flips all that have run, and takes them half way back to the origin on a log scale. Each
    later turn flips one parameter of the origin, beginning with the one that has changed most.
    """
    x, place, change = at.x.coordinates, np.arange(at.x.size), _log_change(at, origin)
    half_way = -x * namespace(x).exp(-log_growth(x, origin) / 2)
    together = where(change > math.log(_RUN), half_way, origin)
    is_tied = (change[None] == change[:, None]) & (place[None] < place[:, None])
    rank = ((change[None] > change[:, None]) | is_tied).astype(np.int32).sum(1, dtype=np.int32)
    alone = where(rank == turn - 1, where(x < 0, absolute(origin), -absolute(origin)), origin)
    return where(turn == 0, together, alone)


def _log_change(at: Evaluation, origin: Array) -> Array:
    growth = log_growth(at.x.coordinates, origin)
    return where(_is_movable(at) & (origin != 0), absolute(growth), -1)


def _is_movable(at: Evaluation) -> Array:
    return at.free & (at.column_norms > 0)


def log_growth(x: Array, origin: Array) -> Array:
    """ln |x / origin| for each parameter, or zero where either of the two is zero."""
    xp = namespace(x, origin)
    growth = xp.log(absolute(x)) - xp.log(absolute(origin))
    return where(xp.isfinite(growth), growth, 0)
