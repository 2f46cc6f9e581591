"""One fit at a time: under `jit` beside Optimistix, and called eagerly beside lmfit."""

import itertools
import statistics
from functools import partial

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import optimistix

import jaxlm
from benchmarks import nist
from benchmarks.tables import print_table, race, seconds


def ours(problem, start):
    return jaxlm.least_squares(problem.residual, start).x


def with_optimistix(problem, start):
    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    residual = lambda b, _: problem.residual(b)  # noqa: E731
    return optimistix.least_squares(residual, solver, start, max_steps=2000, throw=False).value


def measure(problem):
    """For each solver: the first call, the warm call from each start, and the digits."""
    solvers = [jax.jit(partial(solver, problem)) for solver in (ours, with_optimistix)]
    starts = [jnp.asarray(start) for start in problem.starts]
    first = [seconds(partial(solve, starts[0])) for solve in solvers]
    warm = [race({solve: partial(solve, start) for solve in solvers}, 20) for start in starts]
    digits = [[nist.digits(solve(s), problem.certified) for s in starts] for solve in solvers]
    return [
        ([first[i]], [times[solve] for times in warm], digits[i]) for i, solve in enumerate(solvers)
    ]


def under_jit(names=None):
    with jax.enable_x64(True):
        measured = [measure(nist.load(name)) for name in names or nist.names()]
    medians = [
        [statistics.median(itertools.chain(*values)) for values in zip(*solver, strict=True)]
        for solver in zip(*measured, strict=True)
    ]
    rows = [
        [name, f"{1e6 * warm:.0f}", f"{first:.2f}", f"{digits:.1f}"]
        for name, (first, warm, digits) in zip(("jaxlm", "Optimistix"), medians, strict=True)
    ]
    (first, warm, _), (their_first, their_warm, _) = medians
    rows.append(["ratio", f"{their_warm / warm:.1f}× as fast", f"{first / their_first:.2f}×", ""])
    header = ["solver", "warm, µs", "first call, s", "digits"]
    print_table("Single solves under jit: medians over NIST's problems", header, rows)


def peak(arrays, x, height, centre, width, level):
    return height * arrays.exp(-(((x - centre) / width) ** 2) / 2) + level


def eager_row(points):
    x, rng = np.linspace(0, 10, points), np.random.default_rng(0)
    sets = peak(np, x, 3, 5, 1, 0.5) + rng.normal(0, 0.1, (16, points))
    start = {"height": 2.0, "centre": 4.5, "width": 1.5, "level": 0.0}
    theirs = lmfit.Model(lambda x, height, centre, width, level: peak(np, **locals()))
    params = theirs.make_params(**start)
    calls = {
        "jaxlm": lambda: [jaxlm.fit(partial(peak, jnp), x, y, start).cost for y in sets],
        "lmfit": lambda: [theirs.fit(y, params, x=x).chisqr / 2 for y in sets],
    }
    np.testing.assert_allclose(*(call() for call in calls.values()), rtol=1e-6)
    our_time, their_time = (1e3 * time / len(sets) for time in race(calls).values())
    return [f"{points:,}", f"{our_time:.2f}", f"{their_time:.2f}", f"{our_time / their_time:.2f}"]


def eager():
    header = ["points", "jaxlm.fit, ms", "lmfit, ms", "× lmfit's time"]
    print_table("Repeated eager fits of new data", header, map(eager_row, (40, 120, 10_000)))
