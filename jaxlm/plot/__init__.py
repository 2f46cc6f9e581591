"""Figures of results. They need matplotlib, which is imported on first use."""

from jaxlm.plot.curves import fit
from jaxlm.plot.iterations import history
from jaxlm.plot.maps import parameter_map

__all__ = ["fit", "history", "parameter_map"]
