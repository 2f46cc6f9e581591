"""A pytest plugin that puts our two functions in the place of SciPy's, and removes its solvers."""

import sys

import scipy.optimize

from jaxlm.compat.scipy import curve_fit, least_squares


def pytest_configure():
    scipy.optimize.least_squares = least_squares
    scipy.optimize.curve_fit = scipy.optimize._minpack_py.curve_fit = curve_fit
    for name in ("trf", "dogbox", "call_minpack"):
        delattr(sys.modules["scipy.optimize._lsq.least_squares"], name)
    del scipy.optimize._minpack_py._minpack
