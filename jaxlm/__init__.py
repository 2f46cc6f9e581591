"""Nonlinear least squares in JAX. The names listed here are the public API."""

from jaxlm import losses
from jaxlm.constraints.kinds import Equality, Inequality, LinearEquality, LinearInequality
from jaxlm.core.history import History
from jaxlm.core.options import Options
from jaxlm.core.status import Status
from jaxlm.fitting.batch import fit_batch
from jaxlm.fitting.fit import fit
from jaxlm.fitting.result import FitResult
from jaxlm.solve import Solution, least_squares, least_squares_batch
from jaxlm.stepping import State, init, step
from jaxlm.transformation import OptaxState, as_optax

__version__ = "0.1.0"

__all__ = [
    "Equality",
    "FitResult",
    "History",
    "Inequality",
    "LinearEquality",
    "LinearInequality",
    "OptaxState",
    "Options",
    "Solution",
    "State",
    "Status",
    "as_optax",
    "fit",
    "fit_batch",
    "init",
    "least_squares",
    "least_squares_batch",
    "losses",
    "step",
]
