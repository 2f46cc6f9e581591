"""Why a solve ended."""

import enum
from typing import Self, cast

import jax.numpy as jnp

from jaxlm.numerics import Array, Flag, int32, on_host


class Code(enum.IntEnum):
    """An enum that can be looked up by a scalar array, which some versions of Python refuse."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        is_scalar = getattr(value, "shape", None) == ()
        return cls(value.item()) if is_scalar and hasattr(value, "item") else None


class Status(Code):
    """The integer codes in a result's `status`.

    >>> Status(3).name
    'MAX_ITERATIONS'
    """

    RUNNING = 0
    CONVERGED = 1
    ZERO_RESIDUAL = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    FLAT = 5
    NONFINITE_RESIDUAL = 6
    NONFINITE_JACOBIAN = 7
    INFEASIBLE = 8
    TOO_FEW_POINTS = 9
    INVALID_INPUT = 10
    STOPPED = 11
    NEEDS_FALLBACK = 12
    RUNAWAY = 13
    RAISED = 14

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The solve has not finished. Take more steps.",
    Status.CONVERGED: "Converged: the point passed the first-order optimality test.",
    Status.ZERO_RESIDUAL: "Converged: the residual is zero to rounding level.",
    Status.MAX_ITERATIONS: (
        "Reached the iteration limit before an optimum. Start closer, bound parameters that run "
        "away, or raise Options(max_iterations=...)."
    ),
    Status.STALLED: (
        "No step lowers the cost, yet the point is not an optimum. Check that the residual is "
        "smooth and its Jacobian right, or try another start. If the residual is only "
        "approximate, raise Options(tolerance=...). A stiff problem may need float64."
    ),
    Status.FLAT: (
        "The residual does not respond to some parameters here, though it does elsewhere. "
        "Start closer, so that the model overlaps the data, or add bounds. In a batch, the data "
        "may hold only noise."
    ),
    Status.NONFINITE_RESIDUAL: (
        "The residual is NaN or infinite at the start. Check the data for infinities, and "
        "start inside the model's domain."
    ),
    Status.NONFINITE_JACOBIAN: (
        "The Jacobian is NaN or infinite at the start, also by finite differences. Move the "
        "start, or rewrite the singular term."
    ),
    Status.INFEASIBLE: (
        "Found no point that meets the constraints. Check that they agree with each other and "
        "with the bounds, or start closer to a feasible point."
    ),
    Status.TOO_FEW_POINTS: (
        "There are fewer data points than free parameters. Add data, or fix some parameters."
    ),
    Status.INVALID_INPUT: (
        "An input is out of range. Check that sigma and a loss's scale are positive, counts are "
        "not negative, and no lower bound is above its upper bound."
    ),
    Status.STOPPED: (
        "The callback stopped the solve before an optimum, at the best point so far. Start from "
        "that point to go on."
    ),
    Status.NEEDS_FALLBACK: (
        "The solve met trouble that Options(fallback=False) leaves out the code for: dependent or "
        "ill-conditioned columns, a Jacobian that is not finite, or slow progress. Turn the "
        "fallback on: Options(fallback=True)."
    ),
    Status.RUNAWAY: (
        "Some parameters run off towards infinity or zero, where the model tends to a simpler one. "
        "That is no minimum. Start closer, bound them, or fit that simpler model."
    ),
    Status.RAISED: (
        "Your function raised an exception for this member of a batch. Solve it alone to see the "
        "traceback."
    ),
}


def is_success(status: Array | Status) -> Array:
    return cast(Array, (status == int(Status.CONVERGED)) | (status == int(Status.ZERO_RESIDUAL)))


def as_status(code: Array) -> Status:
    return Status(code.item())


def first_status(
    *cases: tuple[Flag | bool, Array | int], otherwise: Array | int = Status.RUNNING
) -> Array:
    """The status, or other integer, of the first case whose condition holds."""
    status = otherwise
    for condition, code in reversed(cases):
        if on_host(condition):
            status = code if condition else status
        else:
            status = jnp.where(condition, _as_array(code), _as_array(status))
    return _as_array(status)


def _as_array(status: Array | int) -> Array:
    return int32(int(status)) if isinstance(status, int) else status
