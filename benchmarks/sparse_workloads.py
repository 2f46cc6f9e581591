"""Large problems written as plain residuals, for NumPy and JAX alike, with their patterns.

Each takes the array library and about how many unknowns it should have. The pattern is what a user
of SciPy must write by hand; jaxlm is not given it.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse


class Workload(NamedTuple):
    residual: Callable
    start: np.ndarray
    pattern: Callable[[], sparse.sparray]


def _band(rows: int, columns: int, offsets: range) -> sparse.sparray:
    return sparse.diags_array([1.0] * len(offsets), offsets=list(offsets), shape=(rows, columns))


def bratu(xp: ModuleType, unknowns: int = 10_000) -> Workload:
    """Δu + 5 eᵘ = 0 on the unit square, with u = 0 on its edge."""
    n = round(unknowns**0.5)

    def residual(x):
        u = xp.pad(x.reshape(n, n), 1)
        inner = u[1:-1, 1:-1]
        laplacian = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * inner
        return (laplacian + 5 * xp.exp(inner) / (n + 1) ** 2).ravel()

    line = _band(n, n, range(-1, 2))
    return Workload(residual, np.zeros(n * n), lambda: sparse.kronsum(line, line))


def trajectory(xp: ModuleType, unknowns: int = 10_000) -> Workload:
    """The path of a driven pendulum and its three constants, from noisy angles."""
    n, dt, rng = unknowns // 2, 0.02, np.random.default_rng(0)
    drive, path = np.cos(0.7 * dt * np.arange(n - 1)), np.zeros((n, 2))

    def advance(xp, angle, rate, constants, drive):
        gravity, friction, force = constants
        rate = rate + dt * (force * drive - gravity * xp.sin(angle) - friction * rate)
        return angle + dt * rate, rate

    for k in range(n - 1):
        path[k + 1] = advance(np, *path[k], (2.0, 0.3, 1.0), drive[k])
    seen = path[:, 0] + 0.05 * rng.normal(size=n)

    def residual(x):
        angle, rate = x[:-3:2], x[1:-3:2]
        ahead = advance(xp, angle[:-1], rate[:-1], x[-3:], drive)
        gaps = [(angle[1:] - ahead[0]) / 1e-3, (rate[1:] - ahead[1]) / 1e-3]
        return xp.concatenate([(angle - seen) / 0.05, *gaps])

    def pattern():
        step = sparse.kron(_band(n - 1, n, range(2)), np.ones((1, 2)))
        constants = np.ones((n - 1, 3))
        angles = sparse.kron(sparse.eye_array(n), [[1, 0]])
        return sparse.block_array([[angles, None], [step, constants], [step, constants]])

    start = np.append(np.column_stack([seen, np.full(n, 0.1)]), [1.0, 0.1, 0.5])
    return Workload(residual, start, pattern)


def smoother(xp: ModuleType, unknowns: int = 10_000) -> Workload:
    """A smooth log-intensity under noisy data. Its second differences weigh 10,000 times more."""
    n, rng = unknowns, np.random.default_rng(0)
    seen = np.exp(np.sin(np.arange(n) / 400)) + 0.1 * rng.normal(size=n)

    def residual(x):
        return xp.concatenate([xp.exp(x) - seen, 1e4 * (x[2:] - 2 * x[1:-1] + x[:-2])])

    def pattern():
        return sparse.vstack([sparse.eye_array(n), _band(n - 2, n, range(3))])

    return Workload(residual, np.zeros(n), pattern)


def pose_graph(xp: ModuleType, unknowns: int = 10_000) -> Workload:
    """Laps of a circle in the plane, with odometry and closures between one lap and the next."""
    n, rng = unknowns // 3, np.random.default_rng(0)
    lap = round(2 * n**0.5)
    angle = 2 * np.pi * np.arange(n) / lap
    truth = np.column_stack([20 * np.cos(angle), 20 * np.sin(angle), angle + np.pi / 2])
    closures = rng.choice(n - lap, n // 3, replace=False)
    i, j = np.append(np.arange(n - 1), closures), np.append(np.arange(1, n), closures + lap)

    def between(xp, a, b):
        cos, sin, (dx, dy, turn) = xp.cos(a[:, 2]), xp.sin(a[:, 2]), (b - a).T
        return xp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], 1)

    sigma = np.array([[0.05, 0.05, 0.01]])
    seen = between(np, truth[i], truth[j]) + sigma * rng.normal(size=(len(i), 3))

    def residual(x):
        poses = x.reshape(n, 3)
        misfit = (between(xp, poses[i], poses[j]) - seen) / sigma
        return xp.concatenate([misfit, (poses[:1] - truth[:1]) / sigma]).ravel()

    def pattern():
        rows = np.append(np.tile(np.arange(len(i)), 2), len(i))
        joins = sparse.coo_array((np.ones(len(rows)), (rows, np.concatenate([i, j, [0]]))))
        return sparse.kron(joins, np.ones((3, 3)))

    start = truth + [0.5, 0.5, 0.1] * rng.normal(size=truth.shape)
    return Workload(residual, start.ravel(), pattern)


WORKLOADS = {
    "Bratu's equation": bratu,
    "trajectory": trajectory,
    "stiff smoother": smoother,
    "pose graph": pose_graph,
}
