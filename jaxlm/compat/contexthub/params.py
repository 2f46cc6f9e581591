"""The settings, statuses and size limits of the firmware's solver."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.status import Code
from jaxlm.inputs.arrays import as_array, is_concrete
from jaxlm.numerics import ignore_fp_errors

MAX_LM_STATE_DIMENSION = 10
MAX_LM_MEAS_DIMENSION = 50


class LmStatus(Code):
    """Why a solve ended. `RUNNING` is never returned.

    >>> LmStatus(4).name
    'CHOLESKY_FAIL'
    """

    RUNNING = 0
    RELATIVE_STEP_SUFFICIENTLY_SMALL = 1
    GRADIENT_SUFFICIENTLY_SMALL = 2
    HIT_MAX_ITERATIONS = 3
    CHOLESKY_FAIL = 4
    INVALID_DATA_DIMENSIONS = 5


@jax.tree_util.register_dataclass
@dataclass(slots=True)
class LmParams:
    """Settings of a solve. As in the firmware, none has a default.

    Attributes:
        max_iterations: The most steps to try, rejected ones included.
        initial_u_scale: The first damping, relative to the largest diagonal entry of JᵀJ.
        gradient_threshold: Stop once every entry of Jᵀf is smaller than this.
        relative_step_threshold: Stop once a step is no longer than this share of the state.

    >>> LmParams(30, 1e-4, gradient_threshold=1e-16, relative_step_threshold=1e-7).max_iterations
    30
    """

    max_iterations: Any
    initial_u_scale: Any
    gradient_threshold: Any
    relative_step_threshold: Any


def fits_buffers(state_dim: int, meas_dim: int) -> bool:
    return state_dim <= MAX_LM_STATE_DIMENSION and meas_dim <= MAX_LM_MEAS_DIMENSION


@ignore_fp_errors
def as_float32(value: Any, name: str) -> Any:
    if value is None:
        raise TypeError(f"{name} is None. Give numbers.")
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex. Give its real and imaginary parts as separate entries."
        )
    return array.astype(np.float32)


def as_stored(params: LmParams) -> LmParams:
    """A checked copy in the firmware's types: one uint32 and three float32."""
    if not isinstance(params, LmParams):
        raise TypeError(f"params is a {type(params).__name__}. Give an LmParams.")

    def number(name: str) -> Any:
        value = as_float32(getattr(params, name), f"params.{name}")
        if value.ndim:
            raise ValueError(
                f"params.{name} has shape {value.shape}. Give one number, or use vmap."
            )
        return np.float32(value) if is_concrete(value) else value

    return LmParams(
        _as_count(params.max_iterations),
        number("initial_u_scale"),
        number("gradient_threshold"),
        number("relative_step_threshold"),
    )


def _as_count(value: Any) -> Any:
    count = as_array(value, "params.max_iterations")
    if count.ndim == 0 and not is_concrete(count):
        return jnp.maximum(count, 0).astype(np.uint32)
    if count.ndim or not (0 <= float(count) < 2**32 and float(count).is_integer()):
        raise ValueError(f"params.max_iterations is {value!r}. Use an integer from 0 to 2**32 - 1.")
    return np.uint32(int(count))
