"""Functions of the fitted parameters with their errors, and intervals at a confidence level.

To first order, var f = gᵀCg, where g = ∇f and C is the covariance of the parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxlm.codegen.cache import compiled
from jaxlm.codegen.internals import is_eager
from jaxlm.core.bounds import Box
from jaxlm.inputs import functions
from jaxlm.inputs.arrays import Precision
from jaxlm.inputs.functions import UntraceableError
from jaxlm.inputs.layout import Layout, as_batch
from jaxlm.inputs.untraced import row_of_fit, traced_objective, traced_or_plain, untraced
from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    absolute,
    as_complex,
    dot,
    epsilon,
    ignore_fp_errors,
    namespace,
    safe_sqrt,
    where,
)
from jaxlm.problems.batched import Batch, for_each_fit, for_each_fit_on_host
from jaxlm.problems.objective import Objective, unflatten_like
from jaxlm.problems.on_host import HostObjective, as_numpy
from jaxlm.pytrees import PyTree, T


class Interval(NamedTuple):
    """The two ends of an interval or a band. Given several levels, each has their axis in front."""

    lower: PyTree
    upper: PyTree


def checked_levels(level: object) -> np.ndarray:
    levels = np.asarray(level)
    if levels.dtype.kind != "f" or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"level is {level!r}. Use a probability between 0 and 1, such as 0.95, or 0.6827 for "
            "one standard error."
        )
    return levels.astype(float)


def critical_values(levels: np.ndarray, dof: float) -> np.ndarray:
    """How many standard errors each two-sided interval reaches, by Student's t."""
    from scipy.special import ndtri, stdtrit

    if dof <= 0:
        return np.full(levels.shape, np.inf)
    tails = (1 - levels) / 2
    return -np.asarray(ndtri(tails) if np.isinf(dof) else stdtrit(dof, tails))


class Estimate(NamedTuple):
    """A derived quantity and its standard error, of one structure."""

    value: PyTree
    stderr: PyTree


def derive(
    function: Callable[[PyTree], PyTree],
    params: PyTree,
    covariance: Array,
    by_differences: bool = False,
) -> Estimate:
    functions.require_callable(function, "function")
    batch = covariance.shape[:-2] or None
    precision = Precision.of([covariance], (params, covariance))

    def of_one_fit(leaf: Array) -> object:
        is_batched = batch and np.shape(leaf)[: len(batch)] == batch
        return row_of_fit(leaf, len(batch or ())) if is_batched else leaf

    with precision.scope():
        layout = Layout.of(jax.tree.map(of_one_fit, params), "params")
        quantity = (untraced if by_differences else traced_or_plain)(
            lambda parts, _: functions.as_result(function(layout.build(parts)), "function"),
            "function",
            (layout.examples(precision), ()),
            (layout.parts, ()),
        )
        rows = functions.count_rows(quantity, "function").real
        objective = functions.objective_of(quantity, rows, layout.size)
        x = layout.points(layout.pick(params), precision, batch)
        estimate = propagate(objective, x, as_batch(precision.cast(covariance), 2, batch))
        return precision.deliver(estimate, batch)


def propagate(objective: Objective, x: Batch[Point], covariance: Batch[Array]) -> Estimate:
    """The values of the objective's function, and their errors."""
    return measure_each_fit(_estimate, objective, x, covariance)


def measure_each_fit(
    measure: Callable[..., T],
    objective: Objective,
    x: Batch[Point],
    covariance: Batch[Array],
    *rest: PyTree,
) -> T:
    """Call `measure(objective, x, covariance, *rest)` for each fit, on the host or compiled."""
    objectives, is_lone = _traced_if_needed(Batch(objective), x)
    objective = objectives.stacked
    if is_lone or objective.is_untraced:
        return for_each_fit_on_host(partial(_on_host, measure), objective, x, covariance, *rest)
    finite = replace(objective, slope_at_zero=0.0)
    measured: T = _compiled_each(Partial(measure), finite, x, covariance, *rest)
    return measured


def values_at(objective: Batch[Objective], x: Batch[Point]) -> PyTree:
    """The values of the objective's function for each fit, without their errors."""
    objective, is_lone = _traced_if_needed(objective, x)
    if objective.stacked.is_untraced:
        return for_each_fit_on_host(ignore_fp_errors(Objective.values), objective, as_numpy(x))
    return compiled(for_each_fit, optimize=not is_lone)(Partial(Objective.values), objective, x)


def _traced_if_needed(
    objective: Batch[Objective], x: Batch[Point]
) -> tuple[Batch[Objective], bool]:
    """The objective, traced if it can be, and whether this is one eager fit and needs no trace."""
    is_lone = is_eager() and objective.is_lone and x.is_lone
    if objective.stacked.is_untraced and not is_lone:
        try:
            objective = traced_objective(objective, x)
        except UntraceableError:
            if not is_eager():
                raise
    return objective, is_lone


@ignore_fp_errors
def _on_host(
    measure: Callable[..., T], objective: Objective, x: Point, covariance: Array, *rest: PyTree
) -> T:
    x, covariance = as_numpy((x, covariance))
    # A parameter without variance may lie on a bound, beyond which the function may be undefined.
    is_held = covariance.diagonal() == 0
    box = Box(*(np.where(is_held, x.coordinates, side) for side in (-np.inf, np.inf)))
    # The fit has compiled this form already, so slopes are made finite only if they need it.
    rows = HostObjective.of(objective, x, box)
    if not objective.is_untraced and not np.isfinite(rows.linearize(x)[1]).all():
        rows = HostObjective.of(replace(objective, slope_at_zero=0.0), x)
    return measure(rows, x, covariance, *rest)


_compiled_each = compiled(for_each_fit)


def _estimate(objective: Objective, x: Point, covariance: Array) -> Estimate:
    value = objective.values(x)
    errors = propagated_errors(objective.linearize(x)[1], covariance)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        errors = as_complex(errors)
    return Estimate(value, unflatten_like(errors, value))


def propagated_errors(gradients: Array, covariance: Array) -> Array:
    """√(gᵀCg) for each row g. It is infinite if g involves a parameter of infinite variance."""
    xp, variances = namespace(gradients), covariance.diagonal()
    unknown = xp.isinf(variances)
    unbounded = (unknown[None] & (gradients != 0)).any(axis=1)
    gradients = where((unknown | (variances == 0))[None], 0, gradients)
    covariance = where(unknown[:, None] | unknown[None], 0, covariance)
    variance = (dot(gradients, covariance) * gradients).sum(axis=1)
    # Terms that cancel leave their rounding error, which must not pass for a small variance.
    floor = epsilon(variance) * dot(absolute(gradients), safe_sqrt(covariance.diagonal())) ** 2
    return where(unbounded, np.inf, safe_sqrt(xp.maximum(variance, floor)))
