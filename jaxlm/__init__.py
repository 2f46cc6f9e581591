"""Nonlinear least squares in JAX. The names listed here are the public API."""

from jaxlm import graph, io, losses, manifolds, plot, xarray
from jaxlm.constraints.kinds import Equality, Inequality, LinearEquality, LinearInequality
from jaxlm.core.history import History
from jaxlm.core.options import Options
from jaxlm.core.status import Status
from jaxlm.engine.watch import Progress
from jaxlm.fitting.batch import fit_batch, fit_chunks
from jaxlm.fitting.bootstrap import Bootstrap
from jaxlm.fitting.derived import Estimate
from jaxlm.fitting.fit import fit
from jaxlm.fitting.levels import Interval
from jaxlm.fitting.result import FitResult
from jaxlm.fitting.search import fit_multistart
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.results.search import Search
from jaxlm.search import multistart
from jaxlm.solve import Solution, least_squares, least_squares_batch
from jaxlm.stepping import State, init, step
from jaxlm.transformation import OptaxState, as_optax

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "Equality",
    "Estimate",
    "FactorGraph",
    "Factors",
    "FitResult",
    "History",
    "Inequality",
    "Interval",
    "LinearEquality",
    "LinearInequality",
    "OptaxState",
    "Options",
    "Progress",
    "Search",
    "Solution",
    "State",
    "Status",
    "as_optax",
    "fit",
    "fit_batch",
    "fit_chunks",
    "fit_multistart",
    "graph",
    "init",
    "io",
    "least_squares",
    "least_squares_batch",
    "losses",
    "manifolds",
    "multistart",
    "plot",
    "step",
    "xarray",
]
