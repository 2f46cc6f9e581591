"""Fitting a model to many data sets, a range at a time if only that range may be in memory."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from jaxlm.batch.chunks import Tick, bytes_per_fit, progress_bar
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.internals import is_eager
from jaxlm.core.options import Options
from jaxlm.fitting.priors import Priors
from jaxlm.fitting.problem import fit_problem
from jaxlm.fitting.result import FitResult, batch_result, fit_result
from jaxlm.fitting.ties import Tied
from jaxlm.inputs.arrays import Stored, checked_count
from jaxlm.inputs.bounds import Bounds
from jaxlm.inputs.constraints import Constraint
from jaxlm.inputs.data import Noise
from jaxlm.inputs.fit import FitProblem
from jaxlm.inputs.problem import Settings
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree, map_leaves
from jaxlm.uncertainty.batch_source import RememberedBatch


def fit_batch(
    model: Callable[..., object],
    x: PyTree,
    y: Any,
    p0: Any = None,
    *,
    x_per_fit: bool = False,
    sigma: Any = None,
    sigma_x: PyTree = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    tied: Tied | None = None,
    priors: Priors | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., object] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Fit many data sets, as `fit` would one by one, but far faster.

    The model's output is one data set, and the axes of `y` before it are batch axes. `p0`,
    `sigma`, `sigma_x`, `bounds`, `fixed` and `priors` are shared, or have the batch axes in front.
    A ready model guesses a start for each fit.

    Args:
        x_per_fit: Whether the arrays of `x` have the batch axes in front too.
        mesh: Devices that share the fits. By default, those over which the data are sharded.
        progress: Whether to show a bar. By default a long run does, in a terminal or a notebook.

    A `y` on disk (a `numpy.memmap`, an HDF5 data set or a Zarr array) is read a piece at a time.

    >>> t = np.arange(4.0)
    >>> res = fit_batch(lambda t, slope: slope * t, t, [2 * t, 3 * t], {"slope": 1.0})
    >>> res.params["slope"].round(9)
    array([2., 3.])
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    errors = Noise(sigma, absolute_sigma, noise, sigma_x)
    with fit_problem(
        model, x, y, p0, errors, settings, tied, priors, in_batch=True, x_per_fit=x_per_fit
    ) as problem:
        assert problem.batch is not None
        with progress_bar(progress, 0, math.prod(problem.batch)) as tick:
            if any(isinstance(rows, Stored) for rows in problem.tasks.per_fit_arrays):
                result = _solve_ranges(problem, 0, problem.batch, tick)
                return result._with_source(RememberedBatch.of(x, problem, y, sigma))
            return batch_result(x, *problem.solve(tick), y, sigma)


def fit_chunks(
    model: Callable[..., object],
    x: PyTree,
    y: Any,
    p0: Any = None,
    *,
    chunk_size: int | None = None,
    start: int = 0,
    x_per_fit: bool = False,
    sigma: Any = None,
    sigma_x: PyTree = None,
    absolute_sigma: bool = False,
    noise: Literal["gaussian", "poisson"] = "gaussian",
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    tied: Tied | None = None,
    priors: Priors | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., object] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Iterator[tuple[slice, FitResult]]:
    """`fit_batch` as an iterator: it yields a slice of the first axis of `y`, and its results.

    Args:
        chunk_size: The length of a slice. The default holds about 32 MB of data.
        start: Where to begin. To resume a job, give the `stop` of the last slice that it saved.

    >>> t = np.arange(4.0)
    >>> y = np.outer([2, 3, 4], t)
    >>> for rows, res in fit_chunks(lambda t, a: a * t, t, y, {"a": 1.0}, chunk_size=2):
    ...     print(rows, res.params["a"].round(9))
    slice(0, 2, None) [2. 3.]
    slice(2, 3, None) [4.]
    """
    if not is_eager():
        raise ValueError("fit_chunks does not work under jit, vmap or grad. Use fit_batch there.")
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    errors = Noise(sigma, absolute_sigma, noise, sigma_x)
    with fit_problem(
        model, x, y, p0, errors, settings, tied, priors, in_batch=True, x_per_fit=x_per_fit
    ) as problem:
        if not problem.batch:
            raise ValueError("y is a single data set, so it has no chunks. Use fit.")
    total, *rest = problem.batch
    inner = math.prod(rest)
    if not isinstance(start, numbers.Integral) or not 0 <= start <= total:
        raise ValueError(f"start is {start!r}. Use a place on the first axis of y, up to {total}.")
    usual = max(_range_length(problem) // max(inner, 1), 1)
    step = checked_count(usual if chunk_size is None else chunk_size, "chunk_size", 1)
    source = RememberedBatch.of(x, problem, y, sigma)

    def iterate() -> Iterator[tuple[slice, FitResult]]:
        with progress_bar(progress, start * inner, total * inner) as tick:
            for first in range(start, total, step):
                count = min(step, total - first)
                result = _solve_ranges(problem, first * inner, (count, *rest), tick)
                result._with_source(source.range(first * inner, (count, *rest)))
                yield slice(first, first + count), result

    return iterate()


def _range_length(problem: FitProblem) -> int:
    return max(current_schedule().range_bytes // max(bytes_per_fit(problem.tasks), 1), 1)


def _solve_ranges(problem: FitProblem, first: int, batch: tuple[int, ...], tick: Tick) -> FitResult:
    """Solve the fits from `first` on that fill the shape `batch`, a range of rows at a time."""
    size, length = math.prod(batch), _range_length(problem)
    in_numpy = replace(problem, precision=problem.precision.in_numpy())
    results: FitResult | None = None
    # The scope must not stay open while the caller's code runs between chunks.
    with problem.precision.scope():
        for done in range(0, max(size, 1), length):
            count = min(length, size - done)
            tasks = problem.tasks.map(itemgetter(slice(first + done, first + done + count)))
            solved = fit_result(*replace(in_numpy, tasks=tasks, batch=(count,)).solve(tick))
            if results is None:
                results = map_leaves(lambda a: np.empty((size, *a.shape[1:]), a.dtype), solved)
            for every, some in zip(*map(jax.tree.leaves, (results, solved)), strict=True):
                every[done : done + count] = some
        assert results is not None
        return problem.precision.deliver(results, batch)
