"""Fit a small network with `as_optax`, and plot its loss against time beside Adam and L-BFGS."""

import itertools
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxlm

X = np.linspace(-1, 1, 200, dtype=np.float32)[:, None]
Y = np.sin(6 * X) * np.exp(X)


def new_network(widths=(1, 10, 10, 1)):
    rng = np.random.default_rng(0)
    return [
        {
            "w": jnp.array(rng.normal(0, 1.5 / a**0.5, (a, b))),
            "b": jnp.array(rng.normal(0, 0.5, (1, b))),
        }
        for a, b in itertools.pairwise(widths)
    ]


def residual(layers):
    hidden = X
    for layer in layers[:-1]:
        hidden = jnp.tanh(hidden @ layer["w"] + layer["b"])
    return hidden @ layers[-1]["w"] + layers[-1]["b"] - Y


def loss(layers):
    return jnp.mean(residual(layers) ** 2)


def lm_update(optimizer, layers, state):
    return optimizer.update(None, state, layers, residual_fn=residual)


def gradient_update(optimizer, layers, state):
    value, gradient = jax.value_and_grad(loss)(layers)
    return optimizer.update(gradient, state, layers, value=value, grad=gradient, value_fn=loss)


def train(optimizer, update, steps_a_point, points=40):
    """Seconds and losses along the way, without the time to compile."""

    def step(_, carry):
        updates, state = update(optimizer, *carry)
        return optax.apply_updates(carry[0], updates), state

    @jax.jit
    def advance(carry):
        carry = jax.lax.fori_loop(0, steps_a_point, step, carry)
        return carry, loss(carry[0])

    layers = new_network()
    carry = jax.tree.map(lambda a: jnp.asarray(np.asarray(a)), (layers, optimizer.init(layers)))
    curve = [(0, float(loss(layers)))]
    jax.block_until_ready(advance(carry))
    began = time.perf_counter()
    for _ in range(points):
        carry, value = jax.block_until_ready(advance(carry))
        curve.append((time.perf_counter() - began, float(value)))
    return np.transpose(curve)


def main(path=Path("out/train_network.png")):
    curves = {
        "jaxlm": train(jaxlm.as_optax(options=jaxlm.Options(initial_damping=1.0)), lm_update, 8),
        "Adam": train(optax.adam(1e-2), gradient_update, 1000),
        "L-BFGS": train(optax.lbfgs(), gradient_update, 50),
    }
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, (seconds, losses) in curves.items():
        axes.semilogy(seconds, losses, label=name)
        print(f"{name:7} loss {losses[-1]:.1e} after {seconds[-1]:.2f} s")
    axes.set(xlabel="seconds", ylabel="mean squared error")
    axes.legend()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    plt.close(figure)
    return {name: losses.min() for name, (_, losses) in curves.items()}


if __name__ == "__main__":
    main()
