"""Warm profile intervals on NIST's problems, beside lmfit's `conf_interval`."""

import math

import lmfit
import numpy as np

import jaxlm
from benchmarks import nist
from benchmarks.tables import print_table, race

PROBLEMS = ("Misra1a", "Chwirut2", "Rat42")
# The default of conf_interval.
SIGMAS = (1, 2, 3)
LEVELS = [math.erf(sigma / math.sqrt(2)) for sigma in SIGMAS]


def with_lmfit(problem):
    """A function that gives the ends by side, level and parameter. lmfit gets a NumPy model."""
    formula = compile(problem.formula, problem.name, "eval")
    functions = {name: getattr(np, name) for name in ("exp", "cos", "sin", "arctan", "pi")}

    def residual(params):
        b = [param.value for param in params.values()]
        return eval(formula, functions, {"x": problem.x, "b": b}) - problem.y

    params = lmfit.create_params(**{f"b{i}": value for i, value in enumerate(problem.starts[1])})
    minimizer = lmfit.Minimizer(residual, params)
    result = minimizer.minimize()

    def ends():
        found = lmfit.conf_interval(minimizer, result, sigmas=list(SIGMAS))
        table = np.array([[value for _, value in found[name]] for name in params]).T
        return np.stack([table[: len(SIGMAS)][::-1], table[len(SIGMAS) + 1 :]])

    return ends


def row(problem, rounds):
    result = jaxlm.fit(problem.model, problem.x, problem.y, problem.starts[1])
    calls = {"jaxlm": lambda: result.profile_intervals(LEVELS), "lmfit": with_lmfit(problem)}
    ours, theirs = (np.asarray(call()) - result.params for call in calls.values())
    times = race(calls, rounds)
    return (
        problem.name,
        len(result.params),
        *(f"{1e3 * seconds:.2f}" for seconds in times.values()),
        f"{times['lmfit'] / times['jaxlm']:.0f}",
        f"{100 * np.max(np.abs(ours / theirs - 1)):.2f}%",
    )


def main(problems=PROBLEMS, rounds=7):
    print_table(
        "Profile intervals of all parameters at 1, 2 and 3 sigma, warm",
        ["problem", "parameters", "jaxlm, ms", "lmfit, ms", "ratio", "largest difference in reach"],
        (row(nist.load(name), rounds) for name in problems),
    )
