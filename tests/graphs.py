"""Small graphs, and a cost for them that owes nothing to jaxlm."""

import jaxlie
import numpy as np
import scipy.optimize

import jaxlm

EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 0], [4, 1], [2, 5], [2, 3]])
ANGLES = np.arange(6) * np.pi / 3
TRUTH = np.column_stack([3 * np.sin(ANGLES), 3 - 3 * np.cos(ANGLES), ANGLES])
INFORMATION = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -0.3], [0.5, -0.3, 9.0]])


def poses_of(rows, xp=np):
    angle = rows[..., 2]
    return jaxlie.SE2(xp.stack([xp.cos(angle), xp.sin(angle), rows[..., 0], rows[..., 1]], -1))


def relative(a, b):
    shift = ((b - a)[:, :2] @ [1, 1j]) * np.exp(-1j * a[:, 2])
    return np.column_stack([shift.real, shift.imag, np.angle(np.exp(1j * (b - a)[:, 2]))])


def measurements(seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.3, (len(EDGES), 3))
    return relative(*TRUTH[EDGES.T]) + noise


def ring(measured, xp=np, information=INFORMATION, **settings):
    measured = poses_of(measured, xp)
    factors = jaxlm.Factors(
        jaxlm.graph.between, EDGES, measured, information=information, **settings
    )
    return jaxlm.FactorGraph([factors])


def whitened(rows, measured, information=INFORMATION):
    error = relative(measured, relative(*rows[EDGES.T]))
    half = error[:, 2] / 2
    v = (error[:, :2] @ [1, 1j]) * np.exp(-1j * half) / np.sinc(half / np.pi)
    return np.column_stack([v.real, v.imag, 2 * half]) @ np.linalg.cholesky(information)


def optimum(measured, first=TRUTH[0], information=INFORMATION, rho=None):
    """SciPy's poses and cost, with the first pose held."""

    def residual(free):
        rows = whitened(np.vstack([first, free.reshape(-1, 3)]), measured, information)
        squares = np.sum(rows**2, 1, keepdims=True)
        return (rows if rho is None else rows * np.sqrt(rho(squares) / squares)).ravel()

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    best = scipy.optimize.least_squares(residual, TRUTH[1:].ravel(), "3-point", **tight)
    return np.vstack([first, best.x.reshape(-1, 3)]), best.cost
