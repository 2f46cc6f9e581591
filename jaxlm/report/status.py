"""Status codes in words."""

from typing import Any

import jax
import numpy as np

from jaxlm.core.status import Status
from jaxlm.inputs.arrays import is_concrete
from jaxlm.report.document import Table


def is_data(value: Any) -> bool:
    """Whether this is an array whose values can be read here."""
    if isinstance(value, jax.Array):
        return is_concrete(value) and not value.is_deleted() and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)


def is_status(value: Any) -> bool:
    """A result may hold anything in its place: a tracer, a tangent, a shape or an axis."""
    if not (is_data(value) and value.dtype.kind == "i"):
        return False
    codes = np.asarray(value)
    return bool(((codes >= 0) & (codes < len(Status))).all())


def counts(status: Any) -> list[tuple[Status, int]]:
    found = np.bincount(np.asarray(status).ravel())
    return [(Status(code), int(count)) for code, count in enumerate(found) if count]


def describe(status: Any) -> str:
    if np.ndim(status) == 0:
        return Status(int(status)).message
    return "\n".join(f"{count} of {status.size}: {code.message}" for code, count in counts(status))


def status_table(status: Any) -> Table:
    rows = [(code.name, f"{count:,}", code.message) for code, count in counts(status)]
    return Table(("status", "count", "meaning"), rows, "<><")
