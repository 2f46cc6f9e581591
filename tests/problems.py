"""Models and data that many tests share, so that they share compiled code too."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 4, 20)
TRUTH = np.array([3.0, 0.8, 0.5])
START = [2.0, 1.0, 0.2]


def decay(t, a, k, b):
    return a * jnp.exp(-k * t) + b


def decay_numpy(t, a, k, b):
    return a * np.exp(-k * t) + b


def decay_jacobian(t, a, k, b):
    return np.stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)], axis=1)


def decay_data(*batch, noise=0.05, seed=0):
    return decay_numpy(T, *TRUTH) + np.random.default_rng(seed).normal(0, noise, (*batch, len(T)))


def line(t, a, b):
    return a + b * t


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def linear(x, matrix, target):
    return matrix @ x - target


def central_differences(function, at, step=1e-5):
    """The Jacobian of `function`, with the axis of `at` last."""
    at = np.asarray(at, float)
    moves = step * np.eye(at.size).reshape(-1, *at.shape)
    slopes = [
        (np.asarray(function(at + h)) - np.asarray(function(at - h))) / (2 * step) for h in moves
    ]
    return np.stack(slopes, axis=-1)


def largest_cosine(jacobian, residual):
    """The largest cosine between the residual and a column: zero at a stationary point."""
    jacobian = jacobian / np.maximum(np.abs(jacobian).max(axis=0), 1e-300)
    lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300) * np.linalg.norm(residual)
    return np.max(np.abs(residual @ jacobian) / lengths)


def tight(residual, start, **settings):
    """SciPy's optimum at its tightest tolerances, and the standard errors there."""
    limits = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = scipy.optimize.least_squares(
        residual, start, "3-point", x_scale="jac", **limits, **settings
    )
    variance = 2 * found.cost / (len(found.fun) - len(found.x))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))
