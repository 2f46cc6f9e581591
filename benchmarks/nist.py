"""NIST's nonlinear regression problems (Statistical Reference Datasets), read in place."""

import json
import re
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from benchmarks.tables import DATA

FOLDER = DATA / "data" / "nist"
_FIRST_DATA_LINE = 61
_CERTIFIED_DIGITS = 11


@dataclass(frozen=True)
class Problem:
    name: str
    formula: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray
    cost: float

    def in_numpy(self, x, *b):
        return self.model(np.asarray(x), *b, arrays=np)

    def model(self, x, *b, arrays=jnp):
        functions = {name: getattr(arrays, name) for name in ("exp", "cos", "sin", "arctan", "pi")}
        return eval(self.formula, {"__builtins__": {}, **functions}, {"x": x, "b": b})

    def residual(self, b):
        return self.model(self.x, *b) - self.y

    def far_starts(self, count, seed):
        spread = np.random.default_rng(seed).normal(0, 0.7, (count, len(self.certified)))
        return self.certified * np.exp(spread)

    def is_optimum(self, cost):
        # Lanczos1's certified cost is itself at rounding level.
        return cost <= self.cost * (1 + 1e-6) + 1e-22


def names():
    return sorted(json.loads((FOLDER / "models.json").read_text()))


def load(name):
    lines = (FOLDER / f"{name}.dat").read_text().splitlines()
    rows = [line.split("=")[1].split() for line in lines if re.match(r"\s+b\d+ =", line)]
    table = np.array(rows, float).T
    (squares,) = [line.split()[-1] for line in lines if line.startswith("Residual Sum of Squares")]
    y, *x = np.loadtxt(lines[_FIRST_DATA_LINE - 1 :]).T
    return Problem(
        name,
        json.loads((FOLDER / "models.json").read_text())[name],
        np.squeeze(x),
        np.log(y) if name == "Nelson" else y,
        table[:2],
        table[2],
        table[3],
        float(squares) / 2,
    )


def digits(found, certified):
    """How many digits the worst entry has right."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return float(-np.log10(max(error, 10.0**-_CERTIFIED_DIGITS))) if np.isfinite(error) else 0.0
