"""`least_squares` and `curve_fit` as in `scipy.optimize`, solved by jaxlm."""

from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from jaxlm.compat.scipy._curve_fit import curve_fit
from jaxlm.compat.scipy._least_squares import least_squares

__all__ = ["Bounds", "OptimizeResult", "OptimizeWarning", "curve_fit", "least_squares"]
