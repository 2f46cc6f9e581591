"""Large problems written as plain residuals, each solver in a fresh process.

Run as a module with a solver, a workload and a size, it prints the times, the cost and the memory.
"""

import json
import sys
import time

import numpy as np
from scipy import optimize, sparse
from scipy.optimize._numdiff import approx_derivative, group_columns
from scipy.sparse.linalg import spsolve

from benchmarks.sparse_workloads import WORKLOADS
from benchmarks.tables import in_a_process, print_table, seconds, with_peak

# A solve is as accurate as the best if its cost exceeds that one's by less than this share of it,
SAME_COST = 1e-8
# or of the first cost.
SAME_ZERO = 1e-18
# SciPy's `least_squares` is stopped after this many seconds.
PATIENCE = 20


def gauss_newton(workload):
    """Ten lines of SciPy: coloured differences, and SuperLU on the normal equations."""
    pattern, x = sparse.csc_array(workload.pattern()), workload.start
    coloured, r = (pattern, group_columns(pattern)), workload.residual(x)
    first = r @ r
    for _ in range(50):
        jacobian = approx_derivative(workload.residual, x, "2-point", f0=r, sparsity=coloured)
        x = x - spsolve((jacobian.T @ jacobian).tocsc(), jacobian.T @ r)
        before, r = r @ r, workload.residual(x)
        if abs(before - r @ r) < 100 * SAME_COST * before or r @ r < SAME_ZERO * first:
            break
    return x


def scipys_least_squares(workload):
    latest = workload.start

    def residual(x):
        if time.perf_counter() > deadline:
            raise TimeoutError
        return workload.residual(x)

    def remember(x):
        nonlocal latest
        latest = x

    deadline, pattern = time.perf_counter() + PATIENCE, workload.pattern()
    try:
        settings = {"x_scale": "jac", "gtol": None, "callback": remember}
        return optimize.least_squares(residual, latest, jac_sparsity=pattern, **settings).x
    except TimeoutError:
        return latest


def measure(solver, name, size):
    workload = plain = WORKLOADS[name](np, size)
    solve, found = {"scipy": scipys_least_squares}.get(solver, gauss_newton), {}
    if solver in ("jaxlm", "jit"):
        import jax

        import jaxlm
        from jaxlm.inputs import sparsity

        workload, find = WORKLOADS[name](jax.numpy, size), sparsity.find_pattern

        def timed(*arguments):
            began, result = time.perf_counter(), find(*arguments)
            found["pattern"] = time.perf_counter() - began
            return result

        def solution(start):
            return jaxlm.least_squares(workload.residual, start).x

        sparsity.find_pattern, call = timed, jax.jit(solution) if solver == "jit" else solution
        solve = jax.enable_x64(True)(lambda workload: np.asarray(call(workload.start)))
    began = time.perf_counter()
    x, found["memory"] = with_peak(lambda: solve(workload))
    found["first"] = time.perf_counter() - began
    if solver != "scipy":
        found["warm"] = min(seconds(lambda: solve(workload)) for _ in range(3))
    costs = (float(np.sum(plain.residual(at) ** 2)) for at in (x, plain.start))
    return found | dict(zip(("cost", "first cost"), costs, strict=True))


def _runs(name, size, solvers):
    """Each solver's figures, with a mark on those that fell short of the best cost."""
    runs = {solver: in_a_process("sparse", solver, name, size) for solver in solvers}
    best = min(run["cost"] for run in runs.values())
    for run in runs.values():
        is_equal = run["cost"] <= best * (1 + SAME_COST) + SAME_ZERO * run["first cost"]
        run["mark"] = "" if is_equal else ", short of the optimum"
    return runs.values()


def main():
    def row(name):
        ours, jitted, hand, library = _runs(name, 10_000, ("jaxlm", "jit", "hand", "scipy"))
        both = (f"{r['first']:.2f}, {r['warm']:.3f}{r['mark']}" for r in (ours, jitted, hand))
        ratios = (
            f"{ours['first'] / (2 * hand['first'] + 2):.2f}",
            f"{hand['warm'] / ours['warm']:.1f}",
        )
        return name, *both, f"{library['first']:.1f}{library['mark']}", *ratios

    header = ["10,000 unknowns", "jaxlm", "under `jit`", "Gauss-Newton", "`least_squares`"]
    header += ["first call / (2 × Gauss-Newton + 2 s)", "warm lead"]
    print_table("Sparse residuals: first and warm call, in seconds", header, map(row, WORKLOADS))


def growth():
    def row(name):
        small, large = (list(_runs(name, size, ("jaxlm", "hand"))) for size in (10_000, 100_000))
        pairs = list(zip(small, large, strict=True))
        times = (f"{b['warm']:.2f} s, × {b['warm'] / a['warm']:.0f}{b['mark']}" for a, b in pairs)
        memory = (f"{a['memory']:.0f}, {b['memory']:.0f}" for a, b in pairs)
        search = ", ".join(f"{run['pattern']:.2f}" for run in pairs[0])
        return name, f"{large[0]['first']:.1f} s", *times, *memory, search

    header = ["100,000 unknowns", "first call", "warm", "Gauss-Newton"]
    header += ["MB at both sizes", "Gauss-Newton's MB", "finding the pattern, s"]
    print_table("Sparse residuals at ten times the size", header, map(row, WORKLOADS))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
