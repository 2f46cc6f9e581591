"""Train a network through a pose solve: it learns which matches of two point clouds to trust.

Each match comes with a few descriptors, which hint at whether it is false. Nobody says which are:
the only signal is the error of the pose, whose gradient passes through `vmap` of a solve on SE(3).
If Optimistix is installed, the same training is timed with it too.
"""

import importlib.util
import time
from functools import partial

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
import optax
from scipy.spatial.transform import Rotation

import jaxlm

MATCHES, DESCRIPTORS, HIDDEN = 24, 4, 16


def simulate(rng, scenes):
    """Points, their images, the descriptors of each match, and the true poses."""
    turns, shifts = (
        Rotation.from_rotvec(rng.normal(0, 0.3, (scenes, 3))),
        rng.normal(size=(scenes, 3)),
    )
    points = rng.normal(size=(scenes, MATCHES, 3))
    descriptors = rng.normal(size=(scenes, MATCHES, DESCRIPTORS))
    is_false = np.abs(descriptors[..., 0] + descriptors[..., 1]) > 1.5
    images = points @ turns.as_matrix().mT + shifts[:, None]
    images += np.where(is_false, 1.0, 0.01)[..., None] * rng.normal(size=images.shape)
    poses = np.c_[turns.as_quat(scalar_first=True), shifts]
    return tuple(map(np.float32, (points, images, descriptors, poses)))


def new_network(rng):
    shapes = {"first": (DESCRIPTORS, HIDDEN), "bias": (1, HIDDEN), "last": (HIDDEN, 1)}
    return {name: jnp.float32(rng.normal(0, 0.3, shape)) for name, shape in shapes.items()}


def trust(network, descriptors):
    return jax.nn.sigmoid(
        jnp.tanh(descriptors @ network["first"] + network["bias"]) @ network["last"]
    )


def misfit(pose, matches):
    points, images, weights = matches
    return weights * (jax.vmap(pose.apply)(points) - images)


def with_jaxlm(matches):
    sol = jaxlm.least_squares(misfit, jaxlie.SE3.identity(), (matches,))
    return sol.x, sol.success


def with_optimistix(matches):
    import optimistix

    sol = optimistix.least_squares(
        lambda twist, matches: misfit(jaxlie.SE3.exp(twist), matches),
        optimistix.LevenbergMarquardt(1e-4, 1e-4),
        jnp.zeros(6),
        matches,
        throw=False,
    )
    return jaxlie.SE3.exp(sol.value), sol.result == optimistix.RESULTS.successful


def pose_error(solve, network, scenes):
    """The root mean square of the error in the poses' matrices."""

    def of_scene(points, images, descriptors, truth):
        pose, success = solve((points, images, trust(network, descriptors)))
        return jnp.sum((pose.as_matrix() - jaxlie.SE3(truth).as_matrix()) ** 2), success

    squares, success = jax.vmap(of_scene)(*scenes)
    return jnp.sqrt(jnp.mean(squares, where=success))


def train(solve, steps, scenes):
    """The error on fresh scenes at each step, and the seconds that each step took."""
    rng, optimizer = np.random.default_rng(0), optax.adam(0.05)

    @jax.jit
    def step(network, state, batch):
        error, gradient = jax.value_and_grad(partial(pose_error, solve))(network, batch)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(network, updates), state, error

    network, errors, seconds = new_network(rng), [], []
    state = optimizer.init(network)
    for _ in range(steps):
        batch, began = simulate(rng, scenes), time.perf_counter()
        network, state, error = step(network, state, batch)
        errors.append(float(error))
        seconds.append(time.perf_counter() - began)
    return errors, seconds


def main(steps=40, scenes=256, with_peer=True):
    solvers, errors = {"jaxlm": with_jaxlm}, {}
    if with_peer and importlib.util.find_spec("optimistix"):
        solvers["Optimistix"] = with_optimistix
    print(f"{'':12}{'first error':>12}{'last error':>12}{'first step':>12}{'later steps':>13}")
    for name, solve in solvers.items():
        errors[name], seconds = train(solve, steps, scenes)
        times = f"{seconds[0]:10.1f} s{1e3 * np.median(seconds):10.1f} ms"
        print(f"{name:12}{errors[name][0]:12.4f}{errors[name][-1]:12.4f}{times}")
    return errors


if __name__ == "__main__":
    main()
