"""Solving a batch of fits a range at a time, so that only that range is ever in memory."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxlm.batch.axes import map_rows, per_fit_rows
from jaxlm.batch.host import Tick, bytes_per_fit
from jaxlm.fitting.result import FitResult, fit_result
from jaxlm.inputs.keys import checked_count
from jaxlm.inputs.problem import Problem
from jaxlm.inputs.stored import Stored
from jaxlm.report.progress import progress_bar

# Large beside a file's own chunks, and small beside memory.
_RANGE_BYTES = 1 << 25


def whole(problem: Problem, progress: bool | None) -> FitResult:
    batch = problem.batch
    assert batch is not None
    with progress_bar(progress, 0, math.prod(batch)) as tick:
        if any(isinstance(rows, Stored) for rows in per_fit_rows(problem.task)):
            return _solve(problem, 0, batch, tick)
        return fit_result(problem, problem.solve(tick))


def chunks(
    problem: Problem, start: int, length: int | None, progress: bool | None
) -> Iterator[tuple[slice, FitResult]]:
    if not problem.batch:
        raise ValueError("y is a single data set, so it has no chunks. Use fit.")
    total, *rest = problem.batch
    inner = math.prod(rest)
    if not isinstance(start, numbers.Integral) or not 0 <= start <= total:
        raise ValueError(f"start is {start!r}. Use a place on the first axis of y, up to {total}.")
    usual = max(_range_length(problem) // max(inner, 1), 1)
    step = checked_count(usual if length is None else length, "chunk_size", 1)

    def iterate() -> Iterator[tuple[slice, FitResult]]:
        with progress_bar(progress, start * inner, total * inner) as tick:
            for first in range(start, total, step):
                count = min(step, total - first)
                result = _solve(problem, first * inner, (count, *rest), tick)
                yield slice(first, first + count), result

    return iterate()


def _range_length(problem: Problem) -> int:
    return max(_RANGE_BYTES // max(bytes_per_fit(problem.task), 1), 1)


def _solve(problem: Problem, first: int, batch: tuple[int, ...], tick: Tick) -> FitResult:
    """The fits from `first` on, which fill the shape `batch`."""
    size, length = math.prod(batch), _range_length(problem)
    in_numpy = replace(problem, precision=replace(problem.precision, to_numpy=True))
    results: Any = None
    # The scope must not stay open while the caller's code runs between chunks.
    with problem.precision.scope():
        for done in range(0, max(size, 1), length):
            count = min(length, size - done)
            solved = _solve_range(in_numpy, slice(first + done, first + done + count), tick)
            if results is None:
                results = jax.tree.map(lambda a: np.empty((size, *a.shape[1:]), a.dtype), solved)
            for every, some in zip(*map(jax.tree.leaves, (results, solved)), strict=True):
                every[done : done + count] = some
        return problem.precision.deliver(results, batch)


def _solve_range(problem: Problem, rows: slice, tick: Tick) -> FitResult:
    task = map_rows(lambda array: array[rows], problem.task)
    part = replace(problem, task=task, batch=(rows.stop - rows.start,))
    return fit_result(part, part.solve(tick))
