"""The other batch fitters, each at its fastest setting that is accurate enough."""

import ctypes
import subprocess
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

from benchmarks import nist, workloads

with suppress(ModuleNotFoundError):
    import optimistix
with suppress(ModuleNotFoundError), warnings.catch_warnings(action="ignore"):
    import jaxopt

FITS = 4096
# From the loosest, and so the fastest, down.
TOLERANCES = {"JAXopt": (1.0, 1e-1, 1e-2, 1e-3, 1e-4), "Optimistix": (1e-1, 1e-2, 1e-3, 1e-4)}
STEPS = {"JAXopt": 20, "Optimistix": 50}
INSTALLED = [name for name in TOLERANCES if find_spec(name.lower())]


def batch_solver(name, workload, tolerance, steps=None):
    """A function from (starts, y) to the parameters."""
    return jax.vmap(solver(name, lambda p, y: workload.model(workload.x, *p) - y, tolerance, steps))


def solver(name, residual, tolerance, steps=None):
    """A function from (start, y) to the parameters of one fit."""
    steps = steps or STEPS[name]

    def with_jaxopt(start, y):
        settings = {
            "solver": "cholesky",
            "materialize_jac": True,
            "maxiter": steps,
            "tol": tolerance,
        }
        return jaxopt.LevenbergMarquardt(residual, **settings).run(start, y).params

    def with_optimistix(start, y):
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
        return optimistix.least_squares(
            residual, solver, start, y, max_steps=steps, throw=False
        ).value

    return with_jaxopt if name == "JAXopt" else with_optimistix


def costs(workload, params):
    prediction = workloads.predict(workload.model, workload.x, params)
    return np.sum(np.square(prediction - workload.y, dtype=float), axis=1)


def is_accurate(found, lowest):
    """Whether 99.9% of the fits end within 0.1% of the lowest cost."""
    return np.mean(found <= 1.001 * np.fmin(found, lowest)) >= 0.999


def tuned(name, workload, lowest):
    """The solver, its costs and its tolerance: the loosest accurate one, or else the tightest."""
    for tolerance in TOLERANCES[name]:
        solve = batch_solver(name, workload, tolerance)
        found = costs(workload, jax.jit(solve)(workload.p0, workload.y))
        if is_accurate(found, lowest):
            break
    return solve, found, tolerance


@cache
def simd_kernel():
    """The hand-written fitter for spots, or None without its source or a C compiler."""
    source = nist.DATA / "baselines" / "spots_simd.c"
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "spots.so"
        flags = ["-O3", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
        try:
            subprocess.run(["cc", *flags, source, "-o", built], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        library = ctypes.CDLL(built)

    def fit(workload):
        params, side = workload.p0.copy(), round(workload.y.shape[1] ** 0.5)
        pointers = (ctypes.c_void_p(a.ctypes.data) for a in (workload.y, params))
        library.fit_spots(ctypes.c_long(len(params)), side, *pointers)
        return params

    return fit
