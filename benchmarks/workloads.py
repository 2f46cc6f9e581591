"""Batches of small fits, in float32. `spots` follows the benchmark of Gpufit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf


class Workload(NamedTuple):
    name: str
    model: Callable
    x: np.ndarray
    y: np.ndarray
    p0: np.ndarray
    bounds: tuple | None = None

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


def inversion_recovery(t, a, b, t1):
    return a - b * jnp.exp(-t / t1)


def variable_flip(degrees, m0, e1):
    angle = jnp.deg2rad(degrees)
    return m0 * jnp.sin(angle) * (1 - e1) / (1 - e1 * jnp.cos(angle))


def kurtosis(b, s0, d, k):
    return s0 * jnp.exp(-b * d + (b * d) ** 2 * k / 6)


def stretched(t, a, tau, beta):
    return a * jnp.exp(-((t / tau) ** beta))


def hill(dose, bottom, top, half, slope):
    return bottom + (top - bottom) / (1 + (half / dose) ** slope)


def probit(dose, top, half, spread):
    return top * (1 + erf(jnp.log(dose / half) / spread)) / 2


def inhibition(s, vmax, km, ki):
    return vmax * s / (km + s + s**2 / ki)


def lifetime(t, a, tau, t0, width, b):
    return a * jnp.exp(-(t - t0) / tau) * (1 + erf((t - t0) / width - width / (2 * tau))) + b


def edge(x, height, centre, width, b):
    return height * (0.5 + jnp.arctan((x - centre) / width) / jnp.pi) + b


def transition(x, height, centre, width, b):
    return height * jnp.tanh((x - centre) / width) + b


def two_decays(t, a1, k1, a2, k2):
    return a1 * jnp.exp(-k1 * t) + a2 * jnp.exp(-k2 * t)


def predict(model, x, params):
    return np.asarray(jax.jit(jax.vmap(lambda p: model(x, *p)))(params))


def spots(side, count, seed=0, height=500):
    rng = np.random.default_rng(seed)
    xy = np.indices((side, side), np.float32).reshape(2, -1)
    truth = np.tile(np.float32([height, (side - 1) / 2, (side - 1) / 2, side / 5, 10]), (count, 1))
    truth[:, 1:3] += rng.uniform(-0.5, 0.5, (count, 2))
    y = rng.poisson(predict(spot, xy, truth)).astype(np.float32)
    p0 = (truth * rng.uniform(0.8, 1.2, truth.shape)).astype(np.float32)
    return Workload(f"spots {side} x {side}", spot, xy, y, p0)


def emptied(spots, seed=1):
    """With nothing but the background in 1% of the frames."""
    rng = np.random.default_rng(seed)
    is_empty = rng.random((len(spots.y), 1)) < 0.01
    return spots._replace(y=np.where(is_empty, np.float32(rng.poisson(10, spots.y.shape)), spots.y))


class Curve(NamedTuple):
    """`noise` is a deviation, and the starts are within a share `distance` of the truth."""

    model: Callable
    x: np.ndarray
    truth: list
    distance: float
    noise: float = 0.05


def even(points):
    return np.linspace(0, 10, points)


CURVES = (
    Curve(saturation, even(16), [2, 1.5], 0.2),
    Curve(decay, even(64), [2, 0.6, 0.3], 0.2),
    Curve(blurred, even(64), [2, 0.6, 0.3], 0.2),
    Curve(ringing, even(100), [2, 0.3, 2, 0.5, 0.3], 0.1),
    Curve(lorentzians, even(128), [2, 3, 0.7, 1.5, 6.5, 0.9, 0.3], 0.1),
    Curve(peaks, even(256), [2, 2, 0.8, 1.5, 5, 0.9, 1, 8, 0.8, 0.3], 0.05),
    # MRI: relaxometry and diffusion.
    Curve(inversion_recovery, np.geomspace(0.05, 5, 7), [1, 1.9, 1.1], 0.2, 0.02),
    Curve(variable_flip, np.array([2, 4, 8, 12, 18, 25]), [10, 0.9], 0.04, 0.02),
    Curve(kurtosis, np.linspace(0, 2.5, 16), [1, 1, 0.9], 0.2, 0.01),
    Curve(stretched, np.geomspace(0.05, 10, 31), [1, 2, 0.7], 0.2, 0.02),
    # Dose and response, and enzyme kinetics.
    Curve(hill, np.geomspace(0.01, 100, 12), [0.1, 1, 1, 1.2], 0.2, 0.02),
    Curve(probit, np.geomspace(0.03, 30, 9), [1, 1, 1.5], 0.2, 0.02),
    Curve(inhibition, np.geomspace(0.1, 50, 12), [2, 1, 15], 0.2, 0.02),
    # Fluorescence lifetime, and spectroscopy.
    Curve(lifetime, even(255), [1, 2.5, 1.5, 0.4, 0.1], 0.1, 0.03),
    Curve(edge, even(101), [1, 5, 0.6, 0.2], 0.1, 0.03),
    Curve(transition, even(21), [1, 5, 1.5, 0.3], 0.1, 0.03),
)


def curve(kind, count, seed=0):
    rng, x = np.random.default_rng(seed), np.float32(kind.x)
    truth = np.float32(kind.truth * rng.uniform(0.95, 1.05, (count, len(kind.truth))))
    y = predict(kind.model, x, truth) + rng.normal(0, kind.noise, (count, len(x)))
    p0 = truth * rng.uniform(1 - kind.distance, 1 + kind.distance, truth.shape)
    name = f"{kind.model.__name__}, {truth.shape[1]} parameters, {len(x)} points"
    return Workload(name, kind.model, x, np.float32(y), np.float32(p0))


def lines(x, *p):
    """Lorentzians on a sloping floor."""
    peaks = zip(p[:-2:3], p[1:-2:3], p[2:-2:3], strict=True)
    return sum(a / (1 + ((x - c) / w) ** 2) for a, c, w in peaks) + p[-2] + p[-1] * x


def lines_in_arrays(x, *p):
    """The same, with the peaks along an axis."""
    a, c, w = jnp.stack(p[:-2]).reshape(-1, 3).T[:, :, None]
    return jnp.sum(a / (1 + ((x[None] - c) / w) ** 2), 0) + p[-2] + p[-1] * x


def row_of_lines(peaks, count, model=lines, seed=0):
    """Evenly spaced lines with 32 points to each, and starts within a third of a width."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 32 * peaks, dtype=np.float32)
    width = 0.15 / peaks
    usual = np.column_stack([np.full(peaks, 2), (np.arange(peaks) + 0.5) / peaks, [width] * peaks])
    usual, spread = (
        np.append(usual, [0.3, 0.1]),
        np.append([0.2, width / 3, width / 10] * peaks, [0.03] * 2),
    )
    truth = np.float32(usual + spread * rng.uniform(-1, 1, (count, len(usual))))
    y = predict(model, x, truth) + rng.normal(0, 0.05, (count, len(x)))
    p0 = truth + spread * rng.uniform(-1, 1, truth.shape)
    name = f"{model.__name__}, {len(usual)} parameters, {len(x)} points"
    return Workload(name, model, x, np.float32(y), np.float32(p0))


def three_decays(t, a, k, b, m, c, n):
    return a * jnp.exp(-k * t) + b * jnp.exp(-m * t) + c * jnp.exp(-n * t)


def close_decays(ratio, noise, count):
    """Each rate is `ratio` times the one before. The nearer that is to one, the worse J is."""
    kind = Curve(three_decays, np.linspace(0, 5, 64), [1, 1, 1, ratio, 1, ratio**2], 0.1, noise)
    return curve(kind, count)._replace(name=f"rates 1 : {ratio:g} : {ratio**2:g}, noise {noise:g}")


def bounded_decays(noise, count, seed=0):
    """A fast and a slow part of a unit signal, as in diffusion MRI, from one start for all."""
    rng, t = np.random.default_rng(seed), np.float32(np.r_[0, np.geomspace(0.01, 1, 15)])
    share, fast, slow = rng.uniform([0.05, 10, 0.5], [0.4, 50, 2], (count, 3)).T
    y = predict(two_decays, t, np.float32([share, fast, 1 - share, slow]).T)
    y = np.float32(y + rng.normal(0, noise, y.shape))
    p0, bounds = np.tile(np.float32([0.2, 20, 0.8, 1]), (count, 1)), ([0, 4, 0, 0], [1, 200, 2, 4])
    return Workload(f"two decays, {noise:.1%} noise", two_decays, t, y, p0, bounds)
