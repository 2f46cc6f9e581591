"""Batches of small fits, in float32. `spots` follows the benchmark of Gpufit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    name: str
    model: Callable
    x: np.ndarray
    y: np.ndarray
    p0: np.ndarray

    def first(self, count):
        return self._replace(y=self.y[:count], p0=self.p0[:count])


def spot(xy, a, cx, cy, s, b):
    return a * jnp.exp(-((xy[0] - cx) ** 2 + (xy[1] - cy) ** 2) / (2 * s**2)) + b


def saturation(x, top, half):
    return top * x / (half + x)


def decay(t, a, k, b):
    return a * jnp.exp(-k * t) + b


def ringing(t, a, k, omega, phase, b):
    return a * jnp.exp(-k * t) * jnp.cos(omega * t + phase) + b


def lorentzians(x, a1, c1, w1, a2, c2, w2, b):
    return a1 / (1 + ((x - c1) / w1) ** 2) + a2 / (1 + ((x - c2) / w2) ** 2) + b


def peaks(x, *p):
    return sum(p[i] * jnp.exp(-(((x - p[i + 1]) / p[i + 2]) ** 2)) for i in (0, 3, 6)) + p[9]


def blurred(t, a, k, b):
    return jnp.convolve(a * jnp.exp(-k * t), jnp.array([0.1, 0.2, 0.4, 0.2, 0.1]), "same") + b


def predict(model, x, params):
    return np.asarray(jax.jit(jax.vmap(lambda p: model(x, *p)))(params))


def spots(side, count, seed=0):
    rng = np.random.default_rng(seed)
    xy = np.indices((side, side), np.float32).reshape(2, -1)
    truth = np.tile(np.float32([500, (side - 1) / 2, (side - 1) / 2, side / 5, 10]), (count, 1))
    truth[:, 1:3] += rng.uniform(-0.5, 0.5, (count, 2))
    y = rng.poisson(predict(spot, xy, truth)).astype(np.float32)
    p0 = (truth * rng.uniform(0.8, 1.2, truth.shape)).astype(np.float32)
    return Workload(f"spots {side} x {side}", spot, xy, y, p0)


# The model, its number of points on [0, 10], the truth, and how far the starts are from it.
CURVES = (
    (saturation, 16, [2, 1.5], 0.2),
    (decay, 64, [2, 0.6, 0.3], 0.2),
    (blurred, 64, [2, 0.6, 0.3], 0.2),
    (ringing, 100, [2, 0.3, 2, 0.5, 0.3], 0.1),
    (lorentzians, 128, [2, 3, 0.7, 1.5, 6.5, 0.9, 0.3], 0.1),
    (peaks, 256, [2, 2, 0.8, 1.5, 5, 0.9, 1, 8, 0.8, 0.3], 0.05),
)


def curve(model, points, truth, distance, count, seed=0):
    rng = np.random.default_rng(seed)
    x = np.linspace(0, 10, points, dtype=np.float32)
    truth = np.float32(truth * rng.uniform(0.95, 1.05, (count, len(truth))))
    y = predict(model, x, truth) + rng.normal(0, 0.05, (count, points))
    p0 = truth * rng.uniform(1 - distance, 1 + distance, truth.shape)
    name = f"{model.__name__}, {truth.shape[1]} parameters, {points} points"
    return Workload(name, model, x, np.float32(y), np.float32(p0))
