"""How a solve ended, and its record of each step."""

import enum
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxlm.compat.symforce.linearization import Linearization
from jaxlm.compat.symforce.values import Values


class OptimizationStatus(enum.IntEnum):
    """`SUCCESS` is SymForce's: the error stopped changing, or fell below a threshold."""

    INVALID = 0
    SUCCESS = 1
    HIT_ITERATION_LIMIT = 2
    FAILED = 3


class FailureReason(enum.IntEnum):
    """Why the status is `FAILED`. `INVALID` means that it is not."""

    INVALID = 0
    LAMBDA_OUT_OF_BOUNDS = 1
    INITIAL_ERROR_NOT_FINITE = 2


Termination = tuple[OptimizationStatus, FailureReason]


@dataclass
class OptimizationIteration:
    """One step, or the start if `iteration` is −1. The last four fields need `debug_stats`."""

    iteration: int
    current_lambda: float
    new_error: float
    new_error_linear: float = 0.0
    relative_reduction: float = 0.0
    update_accepted: bool = False
    update_angle_change: float = 0.0
    update: np.ndarray | None = field(default=None, compare=False)
    values: Values | None = field(default=None, compare=False)
    residual: np.ndarray | None = field(default=None, compare=False)
    jacobian_values: np.ndarray | None = field(default=None, compare=False)


@dataclass
class OptimizationStats:
    """`iterate` appends to `iterations` and moves `best_index`; `optimize` fills the rest.

    >>> OptimizationStats().iterations
    []
    """

    iterations: list[OptimizationIteration] = field(default_factory=list)
    best_index: int = 0
    status: OptimizationStatus = OptimizationStatus.INVALID
    failure_reason: FailureReason = FailureReason.INVALID
    best_linearization: Linearization | None = field(default=None, compare=False)

    def __setattr__(self, name: str, value: Any) -> None:
        kind = {"status": OptimizationStatus, "failure_reason": FailureReason}.get(name)
        object.__setattr__(self, name, value if kind is None else kind(value))
