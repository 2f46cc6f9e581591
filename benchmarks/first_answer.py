"""What a user waits for in a fresh process, once the imports are done.

Run as a module with the name of a script and of a library, it prints each step's time and result.
"""

import io
import json
import math
import statistics
import sys
import time
from functools import partial
from importlib import import_module

import numpy as np

from benchmarks.tables import in_a_process, print_table

SIGMAS = [1, 2, 3]
PEAK = {"height": 2.0, "centre": 4.5, "width": 1.5, "level": 0.0}
SLOPED = PEAK | {"slope": 0.0}
LOWER, UPPER = {"height": 0.0, "width": 0.1}, {"width": 5.0}


def models(arrays):
    def peak(x, height, centre, width, level):
        return height * arrays.exp(-(((x - centre) / width) ** 2) / 2) + level

    def sloped(x, height, centre, width, level, slope):
        return peak(x, height, centre, width, level) + slope * x

    return peak, sloped


def spectrum():
    """The points, those that stay when three are dropped, and the noise of these."""
    x, rng = np.linspace(0, 10, 120), np.random.default_rng(0)
    sigma = 0.08 + 0.005 * x
    y = models(np)[1](x, 3, 5, 1, 0.5, 0.04) + rng.normal(0, sigma)
    return x, y, *(np.delete(values, [17, 60, 101]) for values in (x, y, sigma))


def edits_in_jaxlm(arrays):
    import jaxlm

    (peak, sloped), (x, y, *kept, sigma) = models(import_module(arrays)), spectrum()
    refit = partial(jaxlm.fit, sloped, *kept, SLOPED)

    def values(result):
        return [float(result.params[name]) for name in PEAK]

    yield
    first = jaxlm.fit(peak, x, y, PEAK)
    print(first, file=io.StringIO())
    yield values(first)
    yield values(jaxlm.fit(sloped, x, y, SLOPED))
    yield values(refit())
    yield values(refit(sigma=sigma))
    yield values(bounded := refit(sigma=sigma, bounds=(LOWER, UPPER)))
    yield values(refit(sigma=sigma, bounds=(LOWER, UPPER), loss=jaxlm.losses.Huber()))
    upper = bounded.profile_intervals([math.erf(s / math.sqrt(2)) for s in SIGMAS]).upper
    yield [float(upper[name][-1]) for name in PEAK]


def edits_in_lmfit():
    import lmfit

    (peak, sloped), (x, y, kept_x, kept_y, sigma) = models(np), spectrum()

    def values(result):
        return [result.params[name].value for name in PEAK]

    yield
    first = lmfit.Model(peak).fit(y, x=x, **PEAK)
    print(first.fit_report(), file=io.StringIO())
    yield values(first)
    model = lmfit.Model(sloped)
    params = model.make_params(**SLOPED)
    yield values(model.fit(y, params, x=x))
    refit = partial(model.fit, kept_y, params, x=kept_x)
    yield values(refit())
    yield values(refit(weights=1 / sigma))
    for name in params:
        params[name].set(min=LOWER.get(name), max=UPPER.get(name))
    yield values(bounded := refit(weights=1 / sigma))
    yield values(refit(weights=1 / sigma, method="least_squares", fit_kws={"loss": "huber"}))
    ends = bounded.conf_interval(sigmas=SIGMAS)
    yield [ends[name][-1][1] for name in PEAK]


def numpy_fits(module, function):
    """Twenty fits of two NumPy models, each to another number of points."""
    library, rng = import_module(module), np.random.default_rng(0)
    problems = []
    for i in range(20):
        model, truth, start = [
            (lambda x, a, k, b: a * np.exp(-k * x) + b, [3, 0.7, 0.5], [1, 1, 0]),
            (models(np)[0], [3, 5, 1, 0.5], list(PEAK.values())),
        ][i % 2]
        x = np.linspace(0, 10, 50 + 7 * i)
        problems.append((model, x, model(x, *truth) + rng.normal(0, 0.1, len(x)), start))

    def fit(model, x, y, start):
        if function == "least_squares":
            return library.least_squares(lambda p: model(x, *p) - y, start).x
        bounds = (-10, 10) if function == "bounded curve_fit" else (-np.inf, np.inf)
        return library.curve_fit(model, x, y, start, bounds=bounds)[0]

    yield
    yield np.concatenate([fit(*problem) for problem in problems]).tolist()


def timed(script):
    """The script yields once its imports are done, and then after each step."""
    next(script)
    steps, began = [], time.perf_counter()
    for result in script:
        steps.append((1e3 * (time.perf_counter() - began), result))
        began = time.perf_counter()
    return steps


def compared(*sides, rounds):
    """For each side, the median time of each step and of the whole. The results must agree."""
    runs = [[in_a_process("first_answer", *side) for side in sides] for _ in range(rounds)]
    *ours, theirs = ([result for _, result in run] for run in runs[0])
    np.testing.assert_allclose(ours, [theirs] * len(ours), rtol=1e-3)
    times = [[[ms for ms, _ in run] for run in side] for side in zip(*runs, strict=True)]
    return [
        [*map(statistics.median, zip(*side, strict=True)), statistics.median(map(sum, side))]
        for side in times
    ]


def row(name, *times):
    """The last time is the peer's."""
    return [
        name,
        *(f"{t:.1f}" for t in times),
        ", ".join(f"{t / times[-1]:.2f}" for t in times[:-1]),
    ]


def edits(rounds=7):
    names = ["fit a peak, and print it", "add a slope", "drop three points", "add `sigma`"]
    names += ["add bounds", "add a Huber loss", "profile intervals", "all seven"]
    times = compared(
        *(["edits_in_jaxlm", m] for m in ("numpy", "jax.numpy")), ["edits_in_lmfit"], rounds=rounds
    )
    header = ["edit", "a NumPy model, ms", "a JAX model, ms", "lmfit, ms", "× lmfit's time"]
    print_table("Seven edits to one fit, in a fresh process", header, map(row, names, *times))


def scripts(rounds=7):
    rows = []
    for function in ("least_squares", "bounded curve_fit", "curve_fit"):
        sides = (["numpy_fits", m, function] for m in ("jaxlm.compat.scipy", "scipy.optimize"))
        rows.append(row(function, *(times[-1] for times in compared(*sides, rounds=rounds))))
    header = ["function", "jaxlm.compat.scipy, ms", "SciPy, ms", "× SciPy's time"]
    print_table("Twenty NumPy fits, in a fresh process", header, rows)


if __name__ == "__main__":
    print(json.dumps(timed(globals()[sys.argv[1]](*sys.argv[2:]))))
