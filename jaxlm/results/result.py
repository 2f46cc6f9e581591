"""What the results of all front ends have in common."""

import dataclasses
from typing import Any, Literal, Self, TypeGuard

import jax
import numpy as np

from jaxlm.core.history import History
from jaxlm.core.status import Status
from jaxlm.extras import require
from jaxlm.inputs.arrays import is_concrete
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree, static
from jaxlm.results.indexing import Chosen, Index, chosen_fits, picked
from jaxlm.results.report import Entry, Report, Table, as_html, as_text, spread_table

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
        return str(describe(self.status) + vars(self).get("_fault", ""))

    def __getitem__(self, index: Index) -> Self:
        """One solve of a batch, or a smaller batch. The index is NumPy's, over the batch axes.

        >>> t = np.arange(4.0)
        >>> res = jaxlm.fit_batch(lambda t, slope: slope * t, t, [2 * t, 3 * t], [1.0])
        >>> print(res[-1].predict().value.round(6), res[res.success].params.shape)
        [0. 3. 6. 9.] (2, 1)
        """
        return self._picked(chosen_fits(index, np.shape(self.status)))

    def _picked(self, chosen: Chosen) -> Self:
        return picked(self, np.shape(self.status), chosen)

    def to_dataframe(self) -> Any:
        """A pandas DataFrame with a row for each solve, indexed by the batch axes.

        >>> jaxlm.least_squares(lambda x: x**2 - 2, 1.0).to_dataframe().columns.tolist()
        ['x', 'cost', 'success', 'status', 'iterations']
        """
        columns = {name: np.ravel(values) for name, values in self._columns().items()}
        facts = {name: np.ravel(np.asarray(values)) for name, values in self._facts().items()}
        pandas = require("pandas", "pandas")
        facts["status"] = pandas.Categorical.from_codes(facts["status"], [s.name for s in Status])
        for name, values in facts.items():
            while name in columns:  # a parameter has taken it
                name += "_"
            columns[name] = values
        axes = [range(length) for length in self._batch_shape]
        index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else None
        return pandas.DataFrame(columns, index)

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.status)

    def _columns(self) -> dict[str, AnyArray]:
        """Each real number among the parameters, by name."""
        raise NotImplementedError

    def _facts(self) -> dict[str, AnyArray]:
        return {name: getattr(self, name) for name in ("cost", "success", "status", "iterations")}

    def _has_values(self) -> bool:
        arrays = [leaf for leaf in jax.tree.leaves(self) if isinstance(leaf, jax.Array)]
        return _is_status(self.status) and _is_data(self.cost) and all(map(_is_data, arrays))

    def _derivative_rows(self) -> list[tuple[str, str]]:
        return [] if self.derivatives == "exact" else [("derivatives", self.derivatives)]

    def _batch_report(self, noun: str, shown: list[Entry], omitted: int = 0) -> Report:
        """Counts by status, and the spread of the `shown` entries over the successes."""
        status, success = np.asarray(self.status), np.asarray(self.success, bool)
        if status.size == 0:
            return [f"An empty batch of shape {status.shape}."]
        shape = f" in shape {status.shape}" if status.ndim > 1 else ""
        plural = "" if status.size == 1 else "s"
        title = f"{status.size:,} {noun}{plural}{shape}, of which {success.sum():,} succeeded."
        rows = [(code.name, f"{count:,}", code.message) for code, count in _counts(status)]
        by_status = Table(("status", "count", "meaning"), rows, "<><")
        if not success.any():
            return [title, by_status]
        totals = [Entry("cost", self.cost), Entry("iterations", self.iterations)]
        kept = [Entry(name, np.asarray(value)[success]) for name, value in shown + totals]
        return [title, by_status, spread_table("successes", kept, omitted)]

    def _with_fault(self, fault: str) -> Self:
        # Not a field, so that results which failed have the same pytree structure as the others.
        vars(self)["_fault"] = fault
        return self

    def _repr(self, *names: str) -> str:
        fields = [f"{name}={brief(getattr(self, name))}" for name in (*names, "cost", "success")]
        fields += [f"status={_status_summary(self.status)}", f"iterations={brief(self.iterations)}"]
        return f"{type(self).__name__}(\n" + "".join(f"  {field},\n" for field in fields) + ")"


def _is_data(value: object) -> TypeGuard[Array]:
    """Whether this is an array whose values can be read here."""
    if isinstance(value, jax.Array):
        return is_concrete(value) and not value.is_deleted() and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def _is_status(value: object) -> TypeGuard[Array]:
    """Whether these are status codes. JAX may put a tracer, tangent, shape or axis in a leaf."""
    if not (_is_data(value) and value.dtype.kind == "i"):
        return False
    codes = np.asarray(value)
    return bool(((codes >= 0) & (codes < len(Status))).all())


def _counts(status: Array) -> list[tuple[Status, int]]:
    found = np.bincount(np.asarray(status).ravel())
    return [(Status(code), int(count)) for code, count in enumerate(found) if count]


def describe(status: Array) -> str:
    if np.ndim(status) == 0:
        return Status(int(status)).message
    return "\n".join(f"{count} of {status.size}: {code.message}" for code, count in _counts(status))


def _status_summary(status: object) -> str:
    if not _is_status(status):
        return repr(status)
    if status.ndim == 0:
        return Status(int(status)).name
    return "{" + ", ".join(f"{code.name}: {count}" for code, count in _counts(status)) + "}"


def brief(value: object) -> str:
    if isinstance(value, dict | list | tuple) and len(value) > _MAX_ITEMS:
        return f"<{type(value).__name__} of {len(value)} entries>"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    if not _is_data(value):
        text = repr(value)
        return text if len(text) <= _MAX_CHARACTERS else f"<{type(value).__name__}>"
    if value.size > _MAX_ITEMS:
        return f"<{value.dtype} array of shape {value.shape}>"
    return " ".join(np.array2string(np.asarray(value), separator=", ", precision=6).split())
