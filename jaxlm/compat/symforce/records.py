"""SymForce's plain records: the solver's parameters, how a solve ended, and each of its steps."""

import enum
import numbers
from dataclasses import dataclass, field
from typing import Any

from jaxlm.compat.symforce.linearization import Linearization
from jaxlm.compat.symforce.values import Values
from jaxlm.numerics import HostArray


class LambdaUpdateType(enum.IntEnum):
    """How λ adapts: by fixed factors, or by the gain ratio. A step under `INVALID` raises."""

    INVALID = 0
    STATIC = 1
    DYNAMIC = 2


@dataclass(kw_only=True, slots=True)
class OptimizerParams:
    """The solver's settings, with SymForce's names and defaults.

    >>> OptimizerParams(lambda_update_type=2, iterations=20).lambda_update_type.name
    'DYNAMIC'
    """

    verbose: bool = False
    debug_stats: bool = False
    check_derivatives: bool = False
    include_jacobians: bool = False
    debug_checks: bool = False
    initial_lambda: float = 1.0
    lambda_lower_bound: float = 0.0
    lambda_upper_bound: float = 1e6
    lambda_update_type: LambdaUpdateType | int = LambdaUpdateType.STATIC
    lambda_up_factor: float = 4.0
    lambda_down_factor: float = 0.25
    dynamic_lambda_update_beta: float = 2.0
    dynamic_lambda_update_gamma: float = 3.0
    dynamic_lambda_update_p: int = 3
    use_diagonal_damping: bool = False
    use_unit_damping: bool = True
    keep_max_diagonal_damping: bool = False
    diagonal_damping_min: float = 1e-6
    iterations: int = 50
    early_exit_min_reduction: float = 1e-6
    early_exit_min_absolute_error: float = 0.0
    enable_bold_updates: bool = False

    def __setattr__(self, name: str, value: object) -> None:
        if name not in self.__annotations__:
            raise AttributeError(f"OptimizerParams has no field {name!r}.")
        object.__setattr__(self, name, _converted(name, value, self.__annotations__[name]))


def _converted(name: str, value: Any, kind: type) -> object:
    number = value.item() if getattr(value, "shape", None) == () else value
    if name == "lambda_update_type":
        if number not in list(LambdaUpdateType):
            raise ValueError(
                f"{name} is {value!r}. Use LambdaUpdateType.STATIC (1) or DYNAMIC (2)."
            )
        return LambdaUpdateType(number)
    if not isinstance(number, numbers.Real):
        raise TypeError(f"{name} is {value!r}. Give a value of type {kind.__name__}.")
    if kind is int and not float(number).is_integer():
        raise ValueError(f"{name} is {value!r}. Give a whole number.")
    return kind(number)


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
    update: HostArray | None = field(default=None, compare=False)
    values: Values | None = field(default=None, compare=False)
    residual: HostArray | None = field(default=None, compare=False)
    jacobian_values: HostArray | None = field(default=None, compare=False)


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
