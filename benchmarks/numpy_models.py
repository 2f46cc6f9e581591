"""Batches of models that are written with NumPy, beside their twins in JAX."""

from functools import partial

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

import jaxlm
from benchmarks.tables import print_table, race, seconds

KERNEL = np.array([0.25, 0.5, 0.25])


def models(xp, special):
    def in_place(x, a, k, b):
        total = xp.zeros_like(x)
        for order in (1, 2):
            total += a / order * xp.exp(-order * k * x)
        return total + b

    return {
        "`erf`": lambda x, a, k, b: a * special.erf(k * (x - 3)) + b,
        "`wofz`": lambda x, a, k, b: a * special.wofz((x - 3 + 1j * b) / k).real,
        "`where`": lambda x, a, k, b: xp.where(x < 3, a * xp.exp(-k * x), b),
        "`convolve`": lambda x, a, k, b: xp.convolve(a * xp.exp(-k * x), KERNEL, "same") + b,
        "`polyval`": lambda x, a, k, b: xp.polyval(xp.stack([a, k, b]), x),
        "a sum in place": in_place,
    }


def main(count=30_000):
    x, rng, rows = np.linspace(0.1, 6, 48), np.random.default_rng(0), []
    twins = models(jnp, jax.scipy.special)
    for name, model in models(np, scipy.special).items():
        y = model(x, 2.0, 1.0, 0.5) + rng.normal(0, 0.02, (count, len(x)))
        fits = [partial(jaxlm.fit_batch, f, x, y, [1.7, 0.9, 0.6]) for f in (model, twins[name])]
        first = [seconds(fit) for fit in fits]
        np.testing.assert_allclose(*(fit().params for fit in fits), rtol=1e-8)
        ours, twin = race(dict(enumerate(fits)), rounds=3).values()
        times = f"{first[0]:.1f}", f"{first[1]:.1f}", f"{1e6 * ours / count:.1f}"
        rows.append([name, *times, f"{ours / twin:.2f}"])
    header = ["model", "first call, s", "its twin's, s", "warm, µs a fit", "× its twin's time"]
    print_table(f"{count:,} fits of a NumPy model, in float64", header, rows)
