"""Residual fitting as in the optim package of GNU Octave: front ends, and a back end for them."""

from jaxlm.compat.octave._backend import lm_svd_feasible
from jaxlm.compat.octave._frontend import (
    curvefit_stat,
    nonlin_curvefit,
    nonlin_residmin,
    residmin_stat,
)
from jaxlm.compat.octave._settings import optimset

__all__ = [
    "curvefit_stat",
    "lm_svd_feasible",
    "nonlin_curvefit",
    "nonlin_residmin",
    "optimset",
    "residmin_stat",
]
