"""Figures of results. They need matplotlib, which is imported on first use."""

from jaxlm.plot.curves import fit
from jaxlm.plot.solves import history, parameter_map

__all__ = ["fit", "history", "parameter_map"]
