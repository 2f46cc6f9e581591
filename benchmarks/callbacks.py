"""One small solve with NumPy callbacks, through each compat layer and through SciPy."""

import numpy as np
import scipy.optimize

from benchmarks.tables import print_table, race
from jaxlm.compat import contexthub as hub
from jaxlm.compat import octave
from jaxlm.compat import scipy as drop_in
from jaxlm.compat import symforce as sym

T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-0.7 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.02, T.shape)
START = np.array([1.0, 2.0, 0.0])


def residual(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def jacobian(p):
    decay = np.exp(-p[1] * T)
    return np.column_stack([decay, -p[0] * T * decay, np.ones_like(T)])


def with_symforce():
    def func(values, out):
        p = values.at("p")
        out.residual, slopes = residual(p), jacobian(p)
        out.hessian_lower, out.rhs = slopes.T @ slopes, slopes.T @ out.residual

    solver = sym.LevenbergMarquardtSolver(sym.OptimizerParams())
    best, stats = sym.optimize(solver, func, sym.Values({"p": START}))
    return best.at("p"), len(stats.iterations) - 1


def with_contexthub():
    tried = []

    def func(state, f_data, values, slopes):
        values[:] = residual(state)
        if slopes is None:
            tried.append(state)
        else:
            slopes[:] = jacobian(state).ravel()

    solver, state = hub.LmSolver(), np.zeros(3, np.float32)
    hub.lm_solver_init(solver, hub.LmParams(100, 1e-3, 1e-4, 1e-5), func)
    hub.lm_solver_set_data(solver, hub.LmData())
    hub.lm_solver_solve(solver, START, None, 3, len(T), state)
    return state, len(tried)


def with_octave():
    p, _, _, outp = octave.nonlin_residmin(residual, START, {"dfdp": jacobian})
    return p, outp["niter"]


def with_scipy(module, method):
    result = module.least_squares(residual, START, jacobian, method=method)
    return result.x, result.nfev - 1


def main(rounds=50):
    calls = {
        "jaxlm.compat.symforce": with_symforce,
        "jaxlm.compat.contexthub": with_contexthub,
        "jaxlm.compat.octave": with_octave,
        "jaxlm.compat.scipy": lambda: with_scipy(drop_in, "trf"),
        "SciPy, trf": lambda: with_scipy(scipy.optimize, "trf"),
        "SciPy, lm": lambda: with_scipy(scipy.optimize, "lm"),
    }
    rows = []
    for name, time in race(calls, rounds).items():
        x, steps = calls[name]()
        rows.append([name, f"{1e3 * time:.2f}", steps, f"{np.sum(residual(x) ** 2) / 2:.6g}"])
    title = "A callback solve of 3 parameters and 40 points"
    print_table(title, ["solver", "ms", "steps", "final cost"], rows)
