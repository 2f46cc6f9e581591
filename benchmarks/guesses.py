"""Fits with no start, on seeded noisy draws in units from 1e-7 to 1e7, beside lmfit's guesses."""

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxlm
from benchmarks.tables import print_table, race, seconds
from jaxlm import models

# The powers of the units of x and of y in each kind of parameter.
UNITS = {
    **dict.fromkeys(("center", "sigma", "gamma", "fwhm", "width", "midpoint"), (1, 0)),
    **dict.fromkeys(("height", "amplitude", "offset", "intercept"), (0, 1)),
    **dict.fromkeys(("rate", "frequency"), (-1, 0)),
    "slope": (-1, 1),
}


class Family(NamedTuple):
    """Each parameter is drawn from its range, for x in [0, 10]. `peer` lists lmfit's parts."""

    model: models.Model
    points: int
    ranges: dict
    peer: tuple = ()


def peak(prefix, center, width="sigma", widths=(0.15, 0.7), heights=(1, 3)):
    return {f"{prefix}height": heights, f"{prefix}center": center, f"{prefix}{width}": widths}


LINE, FLOOR = {"slope": (-0.4, 0.4), "intercept": (-2, 2)}, {"offset": (-2, 2)}
WAVE = {"amplitude": (1, 3), "frequency": (0.3, 2), "phase": (-3, 3)}
FAMILIES = {
    "a peak on a slope": Family(
        models.Gaussian() + models.Linear(),
        150,
        peak("", (1.5, 8.5)) | LINE,
        ("Gaussian", "Linear"),
    ),
    "two unlike peaks": Family(
        models.Gaussian("a") + models.Lorentzian("b") + models.Constant(),
        200,
        peak("a_", (1.5, 8.5)) | peak("b_", (1.5, 8.5), "gamma") | FLOOR,
        ("Gaussian", "Lorentzian", "Constant"),
    ),
    "a damped sine": Family(
        models.DampedSine() + models.Constant(),
        150,
        WAVE | {"rate": (0.05, 0.6)} | FLOOR,
        ("Sine", "Exponential", "Constant"),
    ),
    "a decay on a floor": Family(
        models.Exponential() + models.Constant(),
        64,
        {"amplitude": (1, 3), "rate": (0.2, 3)} | FLOOR,
        ("Exponential", "Constant"),
    ),
}


def draw(family, count, seed=0, noise=0.05, x=None):
    """x, the data sets and their true parameters. Two peaks are at least 1.2 apart."""
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 10, family.points) if x is None else x
    truth = {name: rng.uniform(*ends, 8 * count + 50) for name, ends in family.ranges.items()}
    centers = np.sort(
        [v for name, v in truth.items() if name.endswith("center")] or [truth[next(iter(truth))]], 0
    )
    kept = np.flatnonzero((np.diff(centers, axis=0) > 1.2).all(0))[:count]
    truth = {name: values[kept] for name, values in truth.items()}
    y = family.model(x[None], **{name: values[:, None] for name, values in truth.items()})
    return x, y + rng.normal(0, noise, y.shape), truth


def rescaled(x, y, truth, of_x, of_y):
    powers = {name: UNITS.get(name.rpartition("_")[2], (0, 0)) for name in truth}
    return x * of_x, y * of_y, {k: truth[k] * of_x**a * of_y**b for k, (a, b) in powers.items()}


def in_all_units(family, seed=0):
    """100 draws, in ten pairs of units."""
    rng = np.random.default_rng(seed)
    for part, units in enumerate(rng.permuted(np.tile(np.logspace(-7, 7, 10), (2, 1)), axis=1).T):
        yield rescaled(*draw(family, 10, 10 * seed + part), *units)


def reaches(cost, best):
    return np.asarray(cost) <= np.asarray(best) * (1 + 1e-6)


def cost_in_lmfit(family, x, y):
    import lmfit

    parts = [getattr(lmfit.models, f"{k}Model")(prefix=f"p{i}_") for i, k in enumerate(family.peer)]
    first = parts[0] * parts[1] if family.peer[0] == "Sine" else parts[0] + parts[1]
    with warnings.catch_warnings(action="ignore"):
        try:
            guesses = [part.guess(y, x=x) for part in parts]
            found = sum(parts[2:], first).fit(y, sum(guesses[1:], guesses[0]), x=x)
        except (ValueError, TypeError):
            return np.inf
    return np.sum((found.best_fit - y) ** 2) / 2


def successes():
    rows = []
    for name, family in FAMILIES.items():
        counts = np.zeros(3, int)
        for x, y, truth in in_all_units(family):
            best = jaxlm.fit_batch(family.model, x, y, truth).cost
            alone = [jaxlm.fit(family.model, x, row).cost for row in y]
            peer = [cost_in_lmfit(family, x, row) for row in y]
            costs = alone, jaxlm.fit_batch(family.model, x, y).cost, peer
            counts += [reaches(cost, best).sum() for cost in costs]
        rows.append([name, *counts])
    header = ["model", "`fit`", "`fit_batch`", "lmfit"]
    print_table("Of 100 fits with no start, those that reach the optimum", header, rows)


def times(count=10_000):
    """Before anything else has compiled these batches."""
    rows = []
    for name, family in FAMILIES.items():
        x, y, truth = draw(family, count)
        rng = np.random.default_rng(1)
        good = {
            k: v + rng.normal(0, 0.02 * (1 if k[-6:] == "center" else abs(v)), count)
            for k, v in truth.items()
        }
        guessed, started = (partial(jaxlm.fit_batch, family.model, x, y, p0) for p0 in (None, good))
        first = seconds(guessed)
        warm = race({"guessed": guessed, "started": started}, rounds=2)
        each = [f"{1e6 * time / count:.1f}" for time in warm.values()]
        rows.append([name, f"{first:.1f}", *each, f"{warm['guessed'] / warm['started']:.2f}"])
    header = ["model", "first call, s", "with guesses, µs a fit", "from good starts, µs", "ratio"]
    print_table(f"{count:,} fits in float64, with and without their guesses", header, rows)


def main():
    times()
    successes()
