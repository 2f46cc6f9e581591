"""Minima at which the cost is not smooth in some parameters, or their columns vanish.

Interpolation puts a kink wherever a shift is a whole number of channels, and a width that enters by
its square has no column at zero. The linear model is wrong about such a parameter at any distance,
so the steps stall before the others have settled.

A parameter is cornered if the cost rises to both sides of it, far more sharply than J explains.
Those are held while the rest are solved for. The point is a minimum if they are then still
cornered, and each kink lies across its own parameter alone: moving over it changes no other entry
of the gradient. Then zero is among the subgradients. Along any other kink the cost may still fall,
so there the solve stays stalled.

This module reads the differences of `core.saddles`. `at` is the point at which the solve had ended.
"""

import numpy as np

from jaxlm.core.evaluation import Evaluation
from jaxlm.core.saddles import Look
from jaxlm.numerics import Array, Flag, absolute, diagonal, where

HELD_STEPS = 100
# The change of a cornered parameter's gradient is at least this multiple of what J explains.
_SHARPNESS = 2
# A kink may change the gradient of all other held parameters together by this share of its own.
_BETWEEN_KINKS = 0.5
# That of a free one may change by this multiple of what J explains, and this share of the kink's.
_EXPLAINED, _SPILL = 3, 0.1


def cornered(look: Look, at: Evaluation) -> Array:
    explained = at.column_norms * (at.column_norms * look.spans)
    return at.free & look.rises & (diagonal(look.changes) > _SHARPNESS * explained)


def are_minimum(look: Look, at: Evaluation, held: Array) -> Flag:
    """Whether the `held` parameters are at one, given that the others are."""
    # Each entry is a change of the gradient times a span, and so has the units of the cost.
    changes, effects = absolute(look.changes) * look.spans[None], at.column_norms * look.spans
    own, is_other = diagonal(changes), ~np.eye(len(held), dtype=bool)
    between = where(held[None] & is_other, changes, 0).sum(1)
    allowed = _EXPLAINED * (effects + at.norms.rounding)[:, None] * effects[None]
    spills = (at.free & ~held)[None] & ~(changes <= allowed + _SPILL * own[:, None])
    is_apart = (between <= _BETWEEN_KINKS * own) & ~spills.any(1)
    return (~held | (cornered(look, at) & is_apart)).all()
