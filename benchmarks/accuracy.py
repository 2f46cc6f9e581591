"""Certified digits and far starts on the NIST problems."""

import warnings
from collections import defaultdict
from types import SimpleNamespace

import jax
import numpy as np
import scipy.optimize

import jaxlm
from benchmarks import nist
from benchmarks.tables import print_table

FAR_STARTS = 20


def scipy_solve(residual, start, **keywords):
    with warnings.catch_warnings(action="ignore"):
        try:
            return scipy.optimize.least_squares(
                lambda b: np.asarray(residual(b)), start, **keywords
            )
        except ValueError:
            return SimpleNamespace(x=start, cost=np.inf)


def scipy_tight(method, residual, jacobian, start):
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
    return scipy_solve(
        residual, start, jac=lambda b: np.asarray(jacobian(b)), method=method, **tight
    )


def solvers(problem):
    import optimistix

    residual, jacobian = jax.jit(problem.residual), jax.jit(jax.jacfwd(problem.residual))

    @jax.jit
    def with_optimistix(start):
        solver = optimistix.LevenbergMarquardt(1e-15, 1e-15)
        keywords = {"max_steps": 2000, "throw": False}
        return optimistix.least_squares(lambda b, _: residual(b), solver, start, **keywords).value

    return {
        "jaxlm, defaults": lambda start: jaxlm.least_squares(problem.residual, start).x,
        "SciPy `trf`, defaults": lambda start: scipy_solve(residual, start).x,
        "SciPy `trf`, tight": lambda start: scipy_tight("trf", residual, jacobian, start).x,
        "SciPy `lm`, tight": lambda start: scipy_tight("lm", residual, jacobian, start).x,
        "Optimistix, tight": with_optimistix,
    }, residual


def main():
    if not nist.FOLDER.is_dir():
        print("\nThe accuracy table needs the NIST problems. Set JAXLM_DATA.")
        return
    digits, wins = defaultdict(list), defaultdict(int)
    with jax.enable_x64(True):
        for problem in map(nist.load, nist.names()):
            methods, residual = solvers(problem)
            for name, solve in methods.items():
                digits[name] += [
                    nist.digits(solve(start), problem.certified) for start in problem.starts
                ]
                for start in problem.far_starts(FAR_STARTS, seed=2):
                    with np.errstate(all="ignore"):
                        wins[name] += problem.is_optimum(
                            np.sum(np.square(residual(solve(start)))) / 2
                        )
    print_table(
        "NIST problems",
        [
            "solver",
            "runs of 54 with ≥ 4 digits",
            "≥ 6",
            "≥ 9",
            f"far starts solved, of {27 * FAR_STARTS}",
        ],
        [
            [name, *(np.sum(np.array(found) >= k) for k in (4, 6, 9)), wins[name]]
            for name, found in digits.items()
        ],
    )
