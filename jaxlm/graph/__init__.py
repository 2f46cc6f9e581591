"""Sparse problems. The names listed here are public, as are `FactorGraph` and `Factors`."""

from jaxlm.graph.chordal import chordal_start
from jaxlm.graph.residuals import (
    bearing,
    bearing_range,
    between,
    distance,
    position,
    prior,
    reprojection,
    sighting,
)

__all__ = [
    "bearing",
    "bearing_range",
    "between",
    "chordal_start",
    "distance",
    "position",
    "prior",
    "reprojection",
    "sighting",
]
