"""The unweighted residual μ − y of a fit, and R² = 1 − Σ|μ − y|² / Σ|y − ȳ|².

The sums leave out the missing points, where the residual is NaN. Both are computed on demand, so
that a result does not grow with its data.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np

from jaxlm.codegen.internals import outside_any_trace
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.fit import FitProblem
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, ignore_fp_errors, namespace, safe_divisor
from jaxlm.problems.batched import Batch, zipped
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree
from jaxlm.uncertainty.batch_source import RememberedBatch, RememberedSets, count_points
from jaxlm.uncertainty.derived import values_at
from jaxlm.uncertainty.source import (
    CHANGED_DATA,
    RememberedFit,
    cost_norms,
    data_shape,
    has_changed,
    points_of,
)

# The most values of a batch that are read at once, which limits the memory.
_LARGEST_BLOCK = 1 << 22

# From the residuals and the data, in flat rows, to what is wanted of each row.
Measure = Callable[[Array, Array], Array]


def residual(residual: Array, y: Array) -> Array:
    return residual


@ignore_fp_errors
def r_squared(residual: Array, y: Array) -> Array:
    """NaN for data that do not vary."""
    xp, known = namespace(residual, y), y == y

    def total(terms: Array) -> Array:
        return xp.where(known, terms, 0).sum(-1, keepdims=True)

    # A mean has rounding errors, which must not pass for a variation of the data.
    offsets = y - xp.take_along_axis(y, known.argmax(-1)[..., None], -1)
    mean = total(offsets) / known.sum(-1, keepdims=True).astype(y.real.dtype)
    deviations, residual = xp.where(known, offsets - mean, 0), xp.where(known, residual, 0)
    # In the units of y, the squares could underflow.
    scale = safe_divisor(xp.abs(deviations).max(-1, keepdims=True))
    unexplained, spread = (total(xp.abs(terms / scale) ** 2) for terms in (residual, deviations))
    return xp.where(spread > 0, 1 - unexplained / safe_divisor(spread), np.nan)[..., 0]


def measure_fit(measure: Measure, source: RememberedFit) -> Array:
    """Within the transformation that made the fit, this has derivatives."""
    problem, is_at_hand = source.problem, is_concrete(source.outcome.x, source.problem.task)
    with outside_any_trace() if is_at_hand else nullcontext(), problem.precision.scope():
        mean, y = values_at(Batch(problem.curve), Batch(source.outcome.x)), problem.data.y
        mean, y = jax.device_get((mean, y)) if is_at_hand else (mean, y)
        with np.errstate(all="ignore"):
            found = measure(mean.ravel() - y, y)
        return problem.precision.deliver(found.reshape(data_shape(problem) if found.ndim else ()))


def measure_batch(
    measure: Measure, source: RememberedBatch, params: PyTree, cost: Array, points: Array
) -> Array:
    """For each fit of a batch, or over all the sets of a global fit."""
    problem, is_global = source.problem, isinstance(source, RememberedSets)
    costs = source.costs if isinstance(source, RememberedSets) else np.ravel(cost)

    def blocks() -> Iterator[tuple[HostArray, HostArray]]:
        rows, ends = source.rows, points_of(problem, jax.device_get(params), source.shape)
        length = max(_LARGEST_BLOCK // math.prod(data_shape(problem)), 1)
        for block in (slice(first, first + length) for first in range(0, len(rows), length)):
            tasks, x = source.tasks_at(rows[block]), ends.map(itemgetter(block))
            difference, y = _residuals(problem, tasks, x)
            if costs is not None:
                norms = cost_norms(tasks.rearranged(lambda task: task.objective), x)
                lacks_points = not is_global and (count_points(y) != np.ravel(points)[block]).any()
                if lacks_points or has_changed(costs[block], *norms).any():
                    raise ValueError(CHANGED_DATA)
            yield difference, y

    empty = np.zeros((0, math.prod(data_shape(problem))), problem.data.y.dtype)
    with outside_any_trace(), problem.precision.scope():
        if is_global:
            found = measure(*(np.concatenate(parts, None) for parts in zip(*blocks(), strict=True)))
            shape = source.shape + data_shape(problem) if found.ndim else ()
        else:
            found = np.concatenate([measure(empty, empty), *(measure(*pair) for pair in blocks())])
            shape = source.shape + (data_shape(problem) if found.ndim > 1 else ())
        return problem.precision.deliver(found.reshape(shape))


@ignore_fp_errors
def _residuals(
    problem: FitProblem, tasks: Batch[Task], x: Batch[Point]
) -> tuple[HostArray, HostArray]:
    """The residuals and the data, with a flat row for each fit."""
    mean = np.asarray(values_at(tasks.rearranged(problem.curve_of), x))
    shape = zipped(tasks, x).size, math.prod(data_shape(problem))
    y = np.broadcast_to(replace(problem, tasks=tasks).data.y, shape)
    return mean.reshape(-1, shape[1]) - y, y
