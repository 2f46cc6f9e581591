"""Confidence levels, and the intervals that go with them."""

from typing import Any, NamedTuple

import numpy as np

from jaxlm.pytrees import PyTree


class Interval(NamedTuple):
    """The two ends of an interval or a band. Given several levels, each has their axis in front."""

    lower: PyTree
    upper: PyTree


def checked_levels(level: Any) -> np.ndarray:
    levels = np.asarray(level)
    if levels.dtype.kind != "f" or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"level is {level!r}. Use a probability between 0 and 1, such as 0.95, or 0.6827 for "
            "one standard error."
        )
    return levels.astype(float)


def critical_values(levels: np.ndarray, dof: float) -> np.ndarray:
    """How many standard errors each two-sided interval reaches, by Student's t."""
    from scipy.special import ndtri, stdtrit

    if dof <= 0:
        return np.full(levels.shape, np.inf)
    tails = (1 - levels) / 2
    return -np.asarray(ndtri(tails) if np.isinf(dof) else stdtrit(dof, tails))
