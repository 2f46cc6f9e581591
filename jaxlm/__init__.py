"""Nonlinear least squares in JAX. The names listed here are the public API."""

from jaxlm import graph, io, losses, manifolds, models, plot, xarray
from jaxlm._moved import keep_names as _keep_names
from jaxlm.core.history import History
from jaxlm.core.options import Options
from jaxlm.core.status import Status
from jaxlm.fitting.batch import fit_batch, fit_chunks
from jaxlm.fitting.fit import fit, fit_multistart
from jaxlm.fitting.global_fit import fit_global
from jaxlm.fitting.joint import DataSet, fit_joint
from jaxlm.fitting.result import FitResult
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.inputs.constraints import Equality, Inequality, LinearEquality, LinearInequality
from jaxlm.operation.watch import Progress
from jaxlm.optax import OptaxState, as_optax
from jaxlm.results.search import Search
from jaxlm.solve import Solution, State, init, least_squares, least_squares_batch, multistart, step
from jaxlm.uncertainty.bootstrap import Bootstrap
from jaxlm.uncertainty.derived import Estimate, Interval

_keep_names(
    {
        "jaxlm.constraints.kinds": "jaxlm.inputs.constraints",
        "jaxlm.drivers.stepwise": "jaxlm.operation.stepwise",
        "jaxlm.drivers.watch": "jaxlm.operation.watch",
        "jaxlm.engine.resume": "jaxlm.operation.stepwise",
        "jaxlm.engine.watch": "jaxlm.operation.watch",
        "jaxlm.fitting.bootstrap": "jaxlm.uncertainty.bootstrap",
        "jaxlm.fitting.derived": "jaxlm.uncertainty.derived",
        "jaxlm.fitting.goodness": "jaxlm.results.goodness",
        "jaxlm.fitting.levels": "jaxlm.uncertainty.derived",
        "jaxlm.graph.wiring": "jaxlm.graph.factors",
        "jaxlm.problem.constraints": "jaxlm.inputs.constraints",
        "jaxlm.stepping": "jaxlm.solve",
        "jaxlm.transformation": "jaxlm.optax",
    }
)

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "DataSet",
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
    "fit_global",
    "fit_joint",
    "fit_multistart",
    "graph",
    "init",
    "io",
    "least_squares",
    "least_squares_batch",
    "losses",
    "manifolds",
    "models",
    "multistart",
    "plot",
    "step",
    "xarray",
]
