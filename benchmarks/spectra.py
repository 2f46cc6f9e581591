"""Sums of many peaks: a measured powder pattern, crowded bands of the wrong shape, and Voigts."""

import json
import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import voigt_profile

import jaxlm
from benchmarks.guesses import reaches
from benchmarks.tables import DATA, in_a_process, print_table, race, seconds
from jaxlm import models

POWDER_CENTERS = (35.6, 36.4, 38.9, 43.2, 54.4, 60.0, 70.1, 70.6, 71.7, 82.1, 83.6, 86.4)
# By the name of a model: its parameter for the width, and that of a peak of unit half width.
WIDTHS = {
    "Gaussian": ("sigma", 1 / np.sqrt(2 * np.log(2))),
    "Lorentzian": ("gamma", 1.0),
    "PseudoVoigt": ("fwhm", 2.0),
}


class Crowd(NamedTuple):
    """Peaks that are `gaps` half widths apart, with this `fraction` of Lorentzian, and a model."""

    shape: str
    peaks: int
    gaps: tuple
    fraction: float
    points: int = 600
    noise: float = 0.01


CROWDS = {
    "a band of 5 Gaussians": Crowd("Gaussian", 5, (1.3, 2.5), 0.0),
    "the same, with Lorentzian wings": Crowd("Gaussian", 5, (1.3, 2.5), 0.5),
    "8 Gaussians, fitted with Lorentzians": Crowd("Lorentzian", 8, (2, 8), 0.0),
    "12 noisy pseudo-Voigts": Crowd("PseudoVoigt", 12, (2, 15), 0.5, 1000, 0.03),
    "30 pseudo-Voigts, fitted with Gaussians": Crowd("Gaussian", 30, (2.5, 15), 0.4, 2000),
}


def sum_of(shape, count):
    return sum(getattr(models, shape)(f"p{i}") for i in range(count))


def draw(crowd, seed):
    """The model, x, y, the true parameters, and centres that are off by 0.4 half widths."""
    rng, count = np.random.default_rng(seed), crowd.peaks
    centers = 8 + np.cumsum([0, *rng.uniform(*crowd.gaps, count - 1)])
    widths, heights = rng.uniform(0.7, 1.4, count), 10 ** rng.uniform(-0.8, 0, count)
    x = np.linspace(0, centers[-1] + 8, crowd.points)
    squares = ((x[:, None] - centers) / widths) ** 2
    lines = (1 - crowd.fraction) * 0.5**squares + crowd.fraction / (1 + squares)
    y = lines @ heights + 0.3 + 0.2 * x / x[-1] + rng.normal(0, crowd.noise, len(x))
    (name, factor), truth = WIDTHS[crowd.shape], {"slope": 0.2 / x[-1], "intercept": 0.3}
    for i in range(count):
        own = {"height": heights[i], "center": centers[i], name: factor * widths[i]}
        own |= {"fraction": crowd.fraction} if crowd.shape == "PseudoVoigt" else {}
        truth |= {f"p{i}_{key}": value for key, value in own.items()}
    rough = np.sort(centers + rng.normal(0, 0.4, count))
    given = {f"p{i}_center": center for i, center in enumerate(rough)}
    return sum_of(crowd.shape, count) + models.Linear(), x, y, truth, given


def powder_pattern():
    """The model, x, y, sigma and the centres."""
    x, y = np.loadtxt(DATA / "data" / "spectra" / "SiC_Zn.dat").T
    x, y = (a[(x > 31) & (x < 90)] for a in (x, y))
    given = {f"p{i}_center": center for i, center in enumerate(POWDER_CENTERS)}
    return sum_of("PseudoVoigt", len(given)) + models.Polynomial(), x, y, np.sqrt(y), given


def in_lmfit(background, kind, starts):
    """A sum of lmfit's peaks, each with its dict of starts, and its parameters, all free."""
    import lmfit

    peaks = [getattr(lmfit.models, kind)(prefix=f"p{i}_") for i in range(len(starts))]
    model = sum(peaks, getattr(lmfit.models, background)())
    params = model.make_params()
    for i, start in enumerate(starts):
        for name, value in start.items():
            params[f"p{i}_{name}"].set(value=value, vary=True, expr="")
    return model, params


def powder_fits():
    """For each library, a call that returns χ². lmfit gets a whole start, and jaxlm the centres."""
    model, x, y, sigma, given = powder_pattern()
    floor, half = np.median(y), 0.2
    heights = [y[abs(x - center) < half / 2].max() - floor for center in POWDER_CENTERS]
    starts = [
        {"amplitude": 2.5 * half * height, "center": center, "sigma": half, "fraction": 0.5}
        for center, height in zip(POWDER_CENTERS, heights, strict=True)
    ]
    peer, params = in_lmfit("QuadraticModel", "PseudoVoigtModel", starts)
    params["c"].set(value=floor)
    # Its default method crawls along the bounds of the fractions.
    scaled = {"x_scale": "jac"}
    return {
        "jaxlm": lambda: 2 * float(jaxlm.fit(model, x, y, given, sigma=sigma).cost),
        "lmfit": lambda: (
            peer.fit(y, params, 1 / sigma, "least_squares", x=x, fit_kws=scaled).chisqr
        ),
    }


def voigt_fits():
    """Both start from the same eight Voigts, whose heights and widths are off by 15%."""
    rng, x = np.random.default_rng(0), np.linspace(0, 100, 1000)
    rows = rng.uniform([1, 0, 0.5, 0.5], [3, 0, 1, 1], (8, 4))
    rows[:, 1] = 8 + 12 * np.arange(8)
    model = sum_of("Voigt", len(rows)) + models.Linear()
    y = model(x, *rows.ravel(), 0.001, 0.2) + rng.normal(0, 0.02, len(x))
    rows = rows * [1.15, 1, 1.15, 1.15] + [0, 0.2, 0, 0]
    starts = [
        {
            "amplitude": h / voigt_profile(0, sigma, gamma),
            "center": c,
            "sigma": sigma,
            "gamma": gamma,
        }
        for h, c, sigma, gamma in rows
    ]
    peer, params = in_lmfit("LinearModel", "VoigtModel", starts)
    params["slope"].set(value=0)
    p0 = dict(zip(model.names, [*rows.ravel(), 0, 0], strict=True))
    return {
        "jaxlm": lambda: 2 * float(jaxlm.fit(model, x, y, p0).cost),
        "lmfit": lambda: peer.fit(y, params, x=x).chisqr,
    }


RACES = {"the powder pattern": powder_fits, "eight Voigts": voigt_fits}


def against_lmfit():
    rows = []
    for name, fits in RACES.items():
        calls = fits()
        first = {who: in_a_process("spectra", name, who) for who in calls}
        warm = race(calls, rounds=2)
        (ours, chi_square), (theirs, peer_chi_square) = first.values()
        times = ours, theirs, ours / theirs, *warm.values(), warm["jaxlm"] / warm["lmfit"]
        rows.append(
            [name, f"{chi_square:.6g}", f"{peer_chi_square:.6g}", *(f"{t:.2f}" for t in times)]
        )
    header = ["fit", "χ²", "lmfit's", "first call, s", "lmfit's", "ratio"]
    print_table("Spectra beside lmfit", [*header, "repeated, s", "lmfit's", "ratio"], rows)


def growth():
    rows = []
    for count in (4, 8, 16, 30):
        drawn = [draw(Crowd("Gaussian", count, (2.5, 15), 0.4, 2000), seed) for seed in range(3)]
        times = [seconds(partial(model.guess, x, y)) for model, x, y, *_ in drawn]
        rows.append([count, f"{np.median(times):.2f}"])
    print_table("A guess for 2,000 points of the wrong line shape", ["peaks", "s"], rows)


def successes(count=10):
    rows, options = [], jaxlm.Options(max_iterations=200)
    for name, crowd in CROWDS.items():
        counts = np.zeros(2, int)
        for seed in range(count):
            model, x, y, *starts = draw(crowd, seed)
            best, *costs = (
                jaxlm.fit(model, x, y, p0, options=options).cost for p0 in (*starts, None)
            )
            counts += reaches(costs, best)
        rows.append([name, *counts])
    title = f"Of {count} fits, those that end no higher than a fit from the truth"
    print_table(title, ["spectrum", "from rough centres", "with no start"], rows)


def main():
    against_lmfit()
    growth()
    successes()


if __name__ == "__main__":
    call, found = RACES[sys.argv[1]]()[sys.argv[2]], []
    print(json.dumps([seconds(lambda: found.append(call())), *found]))
