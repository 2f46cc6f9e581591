"""The summary of any solve, alone or in a batch."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxlm.pytrees import PyTree
from jaxlm.report.document import MOST_ROWS, Report, Table
from jaxlm.report.entries import Entry, count_entries, entries_of
from jaxlm.report.rounding import number
from jaxlm.report.status import status_table

# More parameters than these are a state, not a list to read.
_MOST_VALUES = 12


def solution_report(result: Any, x: PyTree) -> Report:
    ndim = np.ndim(result.status)
    size = count_entries(x, ndim)
    entries = list(entries_of(x, ndim)) if size <= _MOST_VALUES else []
    if ndim:
        return batch_report(result, "solve", entries, len(entries))
    facts = [("cost", number(result.cost)), ("iterations", str(result.iterations))]
    values = [(name, number(value, 9)) for name, value in entries]
    table = Table(("parameter", "value"), values, "<>") if values else f"x holds {size:,} numbers."
    return [result.message, table, Table(None, facts, "<>")]


def batch_report(result: Any, noun: str, entries: Iterable[Entry], size: int) -> Report:
    """Counts by status, and the spread of each entry over the solves that succeeded."""
    status, success = np.asarray(result.status), np.asarray(result.success, bool)
    if status.size == 0:
        return [f"An empty batch of shape {status.shape}."]
    shape = f" in shape {status.shape}" if status.ndim > 1 else ""
    plural = "" if status.size == 1 else "s"
    title = f"{status.size:,} {noun}{plural}{shape}, of which {success.sum():,} succeeded."
    if not success.any():
        return [title, status_table(status)]
    shown = list(itertools.islice(entries, MOST_ROWS))
    totals = [Entry("cost", result.cost), Entry("iterations", result.iterations)]
    rows = [(name, *_spread(np.asarray(value)[success])) for name, value in shown + totals]
    header = ("successes", "min", "16%", "median", "84%", "max")
    return [title, status_table(status), Table(header, rows, "<>>>>>", size - len(shown))]


def _spread(values: np.ndarray) -> list[str]:
    levels = np.percentile(values, [0, 16, 50, 84, 100], method="nearest")
    # Enough digits to tell the middle ones apart.
    tries = ([number(level, digits) for level in levels] for digits in range(4, 18))
    return next(texts for texts in tries if len(set(texts[1:4])) == len(set(map(str, levels[1:4]))))
