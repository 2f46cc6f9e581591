"""What the results of all front ends have in common."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from jaxlm.core.history import History
from jaxlm.core.status import Status
from jaxlm.inputs.arrays import is_concrete
from jaxlm.pytrees import PyTree

# NumPy or JAX, as the inputs were.
AnyArray = Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result:
    """In a batch, every array has the batch axes in front.

    Attributes:
        cost: ½‖r‖², or the robust or Poisson cost.
        success: Whether the point passed the optimality test.
        status: A code from `Status`.
        iterations: The steps tried, rejected ones included.
        history: The steps, if `Options(history=True)`.
        active_bounds: Shaped like the parameters: −1 on a lower bound, +1 on an upper one, else 0.
            None without bounds or fixed parameters.
        multipliers: One array for each constraint.
    """

    cost: AnyArray
    success: AnyArray
    status: AnyArray
    iterations: AnyArray
    history: History | None
    active_bounds: PyTree
    multipliers: tuple[AnyArray, ...]

    @property
    def message(self) -> str:
        """The status in words; for a batch, one line for each status that occurs."""
        return describe(self.status) + vars(self).get("_fault", "")

    def _with_fault(self, fault: str) -> Self:
        # Not a field, so that results which failed have the same pytree structure as the others.
        vars(self)["_fault"] = fault
        return self

    def _repr(self, *names: str) -> str:
        fields = [f"{name}={_brief(getattr(self, name))}" for name in (*names, "cost", "success")]
        fields += [
            f"status={_status_summary(self.status)}",
            f"iterations={_brief(self.iterations)}",
        ]
        return f"{type(self).__name__}(\n" + "".join(f"  {field},\n" for field in fields) + ")"


def _counts(status: AnyArray) -> list[tuple[Status, int]]:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return [(Status(int(code)), int(count)) for code, count in zip(codes, counts, strict=True)]


def describe(status: AnyArray) -> str:
    if np.ndim(status) == 0:
        return Status(int(status)).message
    return "\n".join(f"{count} of {status.size}: {code.message}" for code, count in _counts(status))


def _is_data(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | jax.Array) and is_concrete(value)


def _status_summary(status: Any) -> str:
    if not (_is_data(status) and status.dtype.kind == "i" and np.isin(status, list(Status)).all()):
        return repr(status)
    if status.ndim == 0:
        return Status(int(status)).name
    return "{" + ", ".join(f"{code.name}: {count}" for code, count in _counts(status)) + "}"


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    if not _is_data(value):
        return repr(value)
    if value.size > 12:
        return f"<{value.dtype} array of shape {value.shape}>"
    return " ".join(np.array2string(np.asarray(value), separator=", ", precision=6).split())
