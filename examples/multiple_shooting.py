"""Recover the constants and the path of Lorenz's system from noisy readings of one coordinate.

One integration over the whole span would be hopeless: chaos multiplies any error a billionfold.
Multiple shooting integrates many short segments, each from a start of its own, and asks them to
join. The residual is plain JAX. jaxlm finds that each segment depends only on its own start and on
the three constants, and solves for all 903 unknowns by a sparse factorization.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

import jaxlm

CONSTANTS = np.array([10.0, 28.0, 8 / 3])
SEGMENTS, STEPS, DT, NOISE = 300, 10, 0.01, 1.0
TIMES = DT * np.arange(1, SEGMENTS * STEPS + 1)


def lorenz(state, constants):
    (x, y, z), (sigma, rho, beta) = state, constants
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


def shoot(start, constants):
    """The states after each Runge-Kutta step of one segment."""

    def slope(state):
        return jnp.stack(lorenz(state, constants))

    def step(state, _):
        k1 = slope(state)
        k2 = slope(state + DT / 2 * k1)
        k3 = slope(state + DT / 2 * k2)
        state = state + DT / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + DT * k3))
        return state, state

    return jax.lax.scan(step, start, length=STEPS)[1]


def residual(p, readings, slack):
    paths = jax.vmap(shoot, (0, None))(p["starts"], p["constants"])
    gaps = p["starts"][1:] - paths[:-1, -1]
    return ((paths[..., 0].ravel() - readings) / NOISE, gaps / slack), paths.reshape(-1, 3)


def simulate():
    settings = {"t_eval": TIMES, "rtol": 1e-10, "atol": 1e-10}
    truth = solve_ivp(
        lambda _, s: lorenz(s, CONSTANTS), (0, TIMES[-1]), [-6, -7, 22], **settings
    ).y.T
    return truth, truth[:, 0] + np.random.default_rng(0).normal(0, NOISE, len(TIMES))


def main(output=Path("out/multiple_shooting.png")):
    truth, readings = simulate()
    first = readings[::STEPS]
    starts = np.column_stack([first, first, np.full(SEGMENTS, 20.0)])
    p = {"constants": np.array([5.0, 20.0, 1.0]), "starts": starts}
    # Loose joins let each segment find its readings first. Tight ones then make one path of them.
    for slack in (1.0, 1e-3):
        sol = jaxlm.least_squares(residual, p, (readings, slack), has_aux=True)
        p = sol.x
        print(f"slack {slack:g}: constants {p['constants'].round(3)} in {sol.iterations} steps")
    print(f"true constants {CONSTANTS.round(3)}. {sol.message}")

    figure, axes = plt.subplots(3, sharex=True, figsize=(10, 6), layout="constrained")
    axes[0].plot(TIMES, readings, ".", color="0.7", markersize=2, label="readings")
    for axis, name, true, found in zip(axes, "xyz", truth.T, sol.aux.T, strict=True):
        axis.plot(TIMES, true, color="black", linewidth=2.2, label="true")
        axis.plot(TIMES, found, color="tab:orange", linewidth=1, label="recovered")
        axis.set_ylabel(name if name == "x" else f"{name}, never read")
    axes[-1].set_xlabel("time")
    axes[0].legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output)
    plt.close(figure)
    return sol, truth


if __name__ == "__main__":
    main()
