"""Sparse problems. The names listed here are public, as are `FactorGraph` and `Factors`."""

from jaxlm.graph.chordal import chordal_start
from jaxlm.graph.residuals import between, reprojection

__all__ = ["between", "chordal_start", "reprojection"]
