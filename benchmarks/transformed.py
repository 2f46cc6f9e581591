"""`jit`, `vmap` and `grad` of a solve as a user first writes them, beside the peers."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import optimistix

import jaxlm
from benchmarks import workloads

with warnings.catch_warnings(action="ignore"):
    import jaxopt

FITS = 4096
FORMS = {
    "solve": lambda f: f,
    "grad": lambda f: jax.grad(lambda start, y: jnp.sum(f(start, y) ** 2), 1),
    "vmap": jax.vmap,
    "grad of vmap": lambda f: jax.grad(lambda start, y: jnp.sum(jax.vmap(f)(start, y) ** 2), 1),
}


class Case(NamedTuple):
    """`residual(x, y)`. With a `chart`, x lies on a manifold, and the peers solve for its vector."""

    residual: Callable
    starts: np.ndarray
    y: np.ndarray
    chart: Callable | None = None


def of_workload(workload):
    return Case(lambda p, y: workload.model(workload.x, *p) - y, workload.p0, workload.y)


def curve(model, count):
    (kind,) = (kind for kind in workloads.CURVES if kind.model is model)
    return of_workload(workloads.curve(kind, count))


def poses(count):
    rng = np.random.default_rng(0)
    points = np.float32(rng.normal(size=(20, 3)))
    truths = np.float32(rng.normal(0, 0.4, (count, 6)))
    seen = jax.jit(jax.vmap(lambda v: jaxlie.SE3.exp(v).apply(points)))(truths)
    y = np.float32(seen + rng.normal(0, 0.02, seen.shape))
    return Case(lambda pose, y: (pose.apply(points) - y).ravel(), 0 * truths, y, jaxlie.SE3.exp)


CASES = {
    "spots": lambda count: of_workload(workloads.spots(5, count)),
    "spectrum": partial(curve, workloads.lorentzians),
    "pose": poses,
    "ringing": partial(curve, workloads.ringing),
    "hill": partial(curve, workloads.hill),
    "kurtosis": partial(curve, workloads.kurtosis),
}


def ours(case, start, y, fallback=True):
    options = jaxlm.Options() if fallback else jaxlm.Options(fallback=False)
    if case.chart is None:
        return jaxlm.least_squares(case.residual, start, (y,), options=options).x
    return jaxlm.least_squares(case.residual, case.chart(start), (y,), options=options).x.log()


def in_chart(case, x, y):
    return case.residual(x if case.chart is None else case.chart(x), y)


def with_optimistix(case, start, y, tolerance=1e-4):
    solver, residual = optimistix.LevenbergMarquardt(tolerance, tolerance), partial(in_chart, case)
    return optimistix.least_squares(residual, solver, start, y, max_steps=50, throw=False).value


def with_jaxopt(case, start, y, tolerance):
    settings = {"solver": "cholesky", "materialize_jac": True, "maxiter": 20, "tol": tolerance}
    return jaxopt.LevenbergMarquardt(partial(in_chart, case), **settings).run(start, y).params


SOLVERS = {"jaxlm": ours, "lean": partial(ours, fallback=False), "Optimistix": with_optimistix}


def program(solver, name, form):
    """The jitted function, and its arguments."""
    case = CASES[name](FITS)
    arguments = (case.starts, case.y) if "vmap" in form else (case.starts[0], case.y[0])
    return jax.jit(FORMS[form](partial(SOLVERS[solver], case))), arguments
