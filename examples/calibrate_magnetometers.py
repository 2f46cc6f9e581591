"""Predict how a firmware's magnetometer calibration will fare on 10,000 sensors, all at once.

A sensor's readings p lie on an ellipsoid. Calibration finds a lower-triangular M and a bias b for
which ‖M(p − b)‖ is the strength of the Earth's field. The solver, its settings and its slightly
inexact Jacobian are those of Android's context hub.

A few percent of the sensors reach the iteration limit with a good answer that the firmware would
discard: its step threshold, 1e-7, is below the float32 rounding noise of their residuals.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.compat.contexthub import LmParams, LmStatus, lm_solve

FIELD, NOISE = 50.0, 0.2  # µT
READINGS = 50
PARAMS = LmParams(
    max_iterations=30, initial_u_scale=1e-4, gradient_threshold=1e-16, relative_step_threshold=1e-7
)
ROWS, COLUMNS = np.tril_indices(3)
START = np.float32([1, 0, 1, 0, 0, 1, 0, 0, 0])


def corrected(state, readings):
    matrix = jnp.zeros((3, 3), state.dtype).at[ROWS, COLUMNS].set(state[:6])
    centred = readings - state[None, 6:]
    return matrix, centred, jnp.matmul(centred, matrix.T, precision="highest")


def residual(state, readings):
    return jnp.linalg.norm(corrected(state, readings)[2], axis=1) - FIELD


def firmware_jacobian(state, readings):
    """Exact in M. For the bias, the firmware leaves out M's off-diagonal entries."""
    matrix, centred, field = corrected(state, readings)
    direction = field / jnp.linalg.norm(field, axis=1, keepdims=True)
    by_matrix = direction[:, ROWS] * centred[:, COLUMNS]
    return jnp.hstack([by_matrix, -direction * jnp.diag(matrix)[None]])


@jax.jit
@jax.vmap
def calibrate(readings):
    return lm_solve(residual, PARAMS, START, readings, jacobian=firmware_jacobian)


def simulate(rng, sensors):
    matrices = np.eye(3) + np.tril(rng.normal(0, 0.03, (sensors, 3, 3)))
    biases = rng.normal(0, 8, (sensors, 3))
    directions = rng.normal(size=(sensors, READINGS, 3))
    fields = FIELD * directions / np.linalg.norm(directions, axis=2, keepdims=True)
    readings = fields @ np.linalg.inv(matrices).mT + biases[:, None]
    return np.float32(readings + rng.normal(0, NOISE, readings.shape)), biases


def main(sensors=10_000):
    readings, biases = simulate(np.random.default_rng(0), sensors)
    state, status, num_iter = map(np.asarray, calibrate(readings))
    for code in np.unique(status):
        ended = status == code
        typical = np.median(num_iter[ended])
        print(
            f"{LmStatus(code).name:34}{ended.sum():6} sensors, typically {typical:.0f} iterations"
        )

    # Only these two statuses make the firmware adopt a calibration.
    good = [LmStatus.RELATIVE_STEP_SUFFICIENTLY_SMALL, LmStatus.GRADIENT_SUFFICIENTLY_SMALL]
    adopted = np.isin(status, good)
    errors = np.linalg.norm(state[:, 6:] - biases, axis=1)
    before, after = np.median(np.linalg.norm(biases, axis=1)), np.median(errors[adopted])
    print(f"median bias: {before:.2f} µT before, {after:.2f} µT left after calibration")
    return status, errors


if __name__ == "__main__":
    main()
