"""What the results of all front ends have in common."""

import dataclasses
from typing import Any, Literal, Self

import jax
import numpy as np

from jaxlm.core.history import History
from jaxlm.core.status import Status
from jaxlm.pytrees import PyTree, static
from jaxlm.results import report
from jaxlm.results.report import Report, as_html, as_text, is_data, is_status

# NumPy or JAX, as the inputs were.
AnyArray = Any

# A `repr` shows only the size of an array or container with more items, so that it stays short.
_MAX_ITEMS = 12
# It shows only the type of any other value whose own `repr` is longer than this.
_MAX_CHARACTERS = 600


class Reported:
    """Prints as a report, also in Jupyter. If it holds no concrete values, it prints its `repr`."""

    def _report(self) -> Report:
        raise NotImplementedError

    def _has_values(self) -> bool:
        raise NotImplementedError

    def __str__(self) -> str:
        return as_text(self._report()) if self._has_values() else repr(self)

    def _repr_html_(self) -> str:
        return as_html(self._report() if self._has_values() else [repr(self)])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Result(Reported):
    """In a batch, every array has the batch axes in front. Printing a result gives a report.

    Attributes:
        cost: ½‖r‖², or the robust or Poisson cost.
        success: Whether the point passed the optimality test.
        status: A code from `Status`.
        iterations: The steps tried, rejected ones included.
        optimality: The number that the optimality test compares with the tolerance: the share of
            the residual that a further step could remove. None in results stored before it existed.
        history: The steps, if `Options(history=True)`.
        active_bounds: Shaped like the parameters: −1 on a lower bound, +1 on an upper one, else 0.
            None without bounds or fixed parameters.
        multipliers: One array for each constraint.
        derivatives: How the Jacobian was taken: `"exact"`, by autodiff or from a given `jac`, or
            by `"differences"` of a function that was not traced.
    """

    cost: AnyArray
    success: AnyArray
    status: AnyArray
    iterations: AnyArray
    history: History | None
    active_bounds: PyTree
    multipliers: tuple[AnyArray, ...]
    derivatives: Literal["exact", "differences"] = static(default="exact")
    optimality: AnyArray = None

    @property
    def message(self) -> str:
        """The status in words; for a batch, one line for each status that occurs."""
        return str(report.describe(self.status) + vars(self).get("_fault", ""))

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each solve, indexed by the batch axes.

        >>> jaxlm.least_squares(lambda x: x**2 - 2, 1.0).to_dataframe().columns.tolist()
        ['x', 'cost', 'success', 'status', 'iterations']
        """
        return report.frame_of(self._columns(), self._facts())

    def _columns(self) -> dict[str, AnyArray]:
        """Each real number among the parameters, by name."""
        raise NotImplementedError

    def _facts(self) -> dict[str, AnyArray]:
        return {name: getattr(self, name) for name in ("cost", "success", "status", "iterations")}

    def _has_values(self) -> bool:
        arrays = [leaf for leaf in jax.tree.leaves(self) if isinstance(leaf, jax.Array)]
        return is_status(self.status) and is_data(self.cost) and all(map(is_data, arrays))

    def _with_fault(self, fault: str) -> Self:
        # Not a field, so that results which failed have the same pytree structure as the others.
        vars(self)["_fault"] = fault
        return self

    def _repr(self, *names: str) -> str:
        fields = [f"{name}={brief(getattr(self, name))}" for name in (*names, "cost", "success")]
        fields += [f"status={_status_summary(self.status)}", f"iterations={brief(self.iterations)}"]
        return f"{type(self).__name__}(\n" + "".join(f"  {field},\n" for field in fields) + ")"


def _status_summary(status: object) -> str:
    if not is_status(status):
        return repr(status)
    if status.ndim == 0:
        return Status(int(status)).name
    return "{" + ", ".join(f"{code.name}: {count}" for code, count in report.counts(status)) + "}"


def brief(value: object) -> str:
    if isinstance(value, dict | list | tuple) and len(value) > _MAX_ITEMS:
        return f"<{type(value).__name__} of {len(value)} entries>"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if not is_data(value):
        text = repr(value)
        return text if len(text) <= _MAX_CHARACTERS else f"<{type(value).__name__}>"
    if value.size > _MAX_ITEMS:
        return f"<{value.dtype} array of shape {value.shape}>"
    return " ".join(np.array2string(np.asarray(value), separator=", ", precision=6).split())
