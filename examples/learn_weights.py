"""Learn which channels of a detector to trust, by training through a batch of fits.

Some channels often glitch. Nobody says which: the only signal is the error of the fitted
parameters on calibration curves, and its gradient passes through `fit_batch`.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxlm

T = np.linspace(0, 4, 24, dtype=np.float32)
GLITCHY = np.array([2, 7, 8, 15, 20])


def decay(t, amplitude, rate):
    return amplitude * jnp.exp(-rate * t)


def simulate(rng, count):
    truth = rng.uniform([2, 0.5], [4, 1.2], (count, 2))
    y = truth[:, :1] * np.exp(-truth[:, 1:] * T) + rng.normal(0, 0.03, (count, len(T)))
    glitches = rng.random((count, len(GLITCHY))) < 0.4
    y[:, GLITCHY] += glitches * rng.normal(0, 1, glitches.shape)
    return np.float32(y), np.float32(truth)


def parameter_error(log_weights, y, truth):
    result = jaxlm.fit_batch(decay, T, y, [3.0, 1.0], sigma=jnp.exp(-log_weights))
    squares = jnp.sum((result.params - truth) ** 2, axis=1)
    return jnp.sqrt(jnp.mean(squares, where=result.success))


def main(steps=100):
    rng, optimizer = np.random.default_rng(0), optax.adam(0.1)
    error_and_gradient = jax.jit(jax.value_and_grad(parameter_error))
    held_out = simulate(rng, 512)
    log_weights = jnp.zeros(len(T))
    state = optimizer.init(log_weights)

    before, _ = error_and_gradient(log_weights, *held_out)
    for _ in range(steps):
        _, gradient = error_and_gradient(log_weights, *simulate(rng, 512))
        updates, state = optimizer.update(gradient, state)
        log_weights = optax.apply_updates(log_weights, updates)
    after, _ = error_and_gradient(log_weights, *held_out)

    distrusted = np.sort(np.argsort(log_weights)[: len(GLITCHY)])
    print(f"held-out parameter error  {before:.3f} before, {after:.3f} after")
    print(f"least trusted channels    {distrusted}, and the glitchy ones are {GLITCHY}")
    return before, after, distrusted


if __name__ == "__main__":
    main()
