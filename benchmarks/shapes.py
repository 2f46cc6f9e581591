"""Each line shape on a floor, with no start, on seeded noisy draws in units from 1e-7 to 1e7."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxlm
from benchmarks import guesses
from benchmarks.guesses import FLOOR, Family, draw, peak, reaches
from benchmarks.tables import print_table
from jaxlm import models

X = np.linspace(0, 10, 200)
KNOTS = np.linspace(0, 10, 6)
# A laser's pulse with a late echo, and a spectrometer's slit.
PULSE = np.exp(-(((X - 1.5) / 0.15) ** 2)) + 0.1 * np.exp(-(((X - 2) / 0.2) ** 2))
SLIT = np.clip(8.0 - abs(np.arange(-7, 8)), 0, 5)

# The powers of the units of x and of y in each kind of parameter.
UNITS = guesses.UNITS | dict.fromkeys(("left", "right", "shift"), (1, 0))
UNITS |= {f"s{i}": (0, 1) for i in range(len(KNOTS))}


class Case(NamedTuple):
    model_in: Callable[[float], models.Model]  # for a unit of x
    ranges: dict


def on_a_floor(shape, ranges):
    return Case(lambda unit: shape + models.Constant(), ranges | FLOOR)


ANYWHERE, WIDTHS = (1.5, 8.5), (0.15, 0.7)
LINE = {"amplitude": (1, 3), "center": ANYWHERE}
CASES = {
    "`Step`": on_a_floor(models.Step(), peak("", ANYWHERE, "width", (0.1, 1.5))),
    "`SplitGaussian`": on_a_floor(
        models.SplitGaussian(), peak("", ANYWHERE, "sigma_left") | {"sigma_right": (0.1, 1.2)}
    ),
    "`Pearson7`": on_a_floor(
        models.Pearson7(), peak("", ANYWHERE, "width", (0.2, 1)) | {"exponent": (0.6, 3)}
    ),
    "`ExpModifiedGaussian`": on_a_floor(
        models.ExpModifiedGaussian(),
        {"amplitude": (2, 6), "center": (1.5, 7), "sigma": (0.08, 0.5), "rate": (0.4, 3)},
    ),
    "`DoniachSunjic`": on_a_floor(
        models.DoniachSunjic(), LINE | {"gamma": WIDTHS, "asymmetry": (0, 0.5)}
    ),
    "`Fano`": on_a_floor(
        models.Fano(), LINE | {"amplitude": (0.5, 1.5), "gamma": WIDTHS, "q": (-4, 4)}
    ),
    "a `Gaussian` on a `Spline`": Case(
        lambda unit: models.Gaussian() + models.Spline(knots=KNOTS * unit),
        peak("", ANYWHERE, widths=(0.1, 0.4)) | {f"s{i}": (-2, 2) for i in range(len(KNOTS))},
    ),
    "a convolved `Lorentzian`": Case(
        lambda unit: models.Lorentzian().convolved(SLIT) + models.Constant(),
        peak("", ANYWHERE, "gamma", (0.1, 0.7)) | {"shift": (0, 0)} | FLOOR,
    ),
    "a convolved `Exponential`": on_a_floor(
        models.Exponential().convolved(PULSE),
        {"amplitude": (2, 6), "rate": (0.2, 3), "shift": (-0.4, 0.4)},
    ),
    "two convolved `Exponential`s": on_a_floor(
        (models.Exponential("a") + models.Exponential("b")).convolved(PULSE),
        {"a_amplitude": (3, 9), "a_rate": (0.3, 0.6), "b_amplitude": (5, 15), "b_rate": (2, 5)}
        | {"shift": (-0.4, 0.4)},
    ),
}


def successes(case, in_batch, seed=0, draws=10):
    """Of so many draws in each of ten pairs of units, those that end where true starts do."""
    rng, count = np.random.default_rng(seed), 0
    family = Family(case.model_in(1), len(X), case.ranges)
    held = {name: ends[0] for name, ends in case.ranges.items() if ends[0] == ends[1]}
    for part, units in enumerate(rng.permuted(np.tile(np.logspace(-7, 7, 10), (2, 1)), axis=1).T):
        x, y, truth = draw(family, draws, 10 * seed + part)
        x, y, model = x * units[0], y * units[1], case.model_in(units[0])
        truth = {k: v * np.prod(units ** UNITS.get(k.split("_")[-1], 0)) for k, v in truth.items()}
        fit = partial(jaxlm.fit, model, x, fixed=list(held))
        best = [fit(row, {k: v[i] for k, v in truth.items()}).cost for i, row in enumerate(y)]
        if in_batch:
            found = [jaxlm.fit_batch(model, x, y, held, fixed=list(held))]
        else:
            found = [fit(row, held) for row in y]
        costs = np.ravel([np.where(res.success, res.cost, np.inf) for res in found])
        count += reaches(costs, best).sum()
    return count


def main():
    rows = [[name, successes(case, False), successes(case, True)] for name, case in CASES.items()]
    title = "Of 100 fits with no start, those that succeed at the optimum"
    print_table(title, ["model", "`fit`", "`fit_batch`"], rows)
