"""The error of a function of the parameters, to first order: var f = gᵀCg, with g = ∇f."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.manifolds.point import Point
from jaxlm.numerics import (
    Array,
    absolute,
    as_complex,
    dot,
    epsilon,
    namespace,
    quietly,
    root,
    where,
)
from jaxlm.problem.functions import as_result, count_rows, objective_of, require_callable, traced
from jaxlm.problem.inputs import Precision
from jaxlm.problem.layout import Layout, marked
from jaxlm.problem.objective import Objective, unflattened
from jaxlm.problem.on_host import HostObjective, as_numpy
from jaxlm.problem.per_fit import batch_size, each
from jaxlm.pytrees import PyTree
from jaxlm.tracing.cache import compiled, is_eager


class Estimate(NamedTuple):
    """A derived quantity and its standard error, of one structure."""

    value: PyTree
    stderr: PyTree


def derive(function: Callable[[PyTree], PyTree], params: PyTree, covariance: Any) -> Estimate:
    require_callable(function, "function")
    batch = covariance.shape[:-2] or None
    precision = Precision.of([covariance], (params, covariance))

    def of_one_fit(leaf: Any) -> Any:
        is_batched = batch and np.shape(leaf)[: len(batch)] == batch
        return np.zeros(leaf.shape[len(batch or ()) :], leaf.dtype) if is_batched else leaf

    with precision.scope():
        layout = Layout.of(jax.tree.map(of_one_fit, params), "params")
        quantity = traced(
            lambda parts, _: as_result(function(layout.build(parts))),
            "function",
            layout.examples(precision),
            (),
        )
        objective = objective_of(quantity, count_rows(quantity, "function")[0], layout.size)
        x = layout.point(layout.pick(params), precision, batch)
        estimate = propagate(objective, x, marked(precision.cast(covariance), 2, batch))
        return precision.deliver(estimate, batch)


def propagate(objective: Objective, x: Point, covariance: Array) -> Estimate:
    """The values of the objective's function, and their errors."""
    finite = replace(objective, slope_at_zero=0.0)
    if not is_eager() or batch_size((x, covariance)) is not None:
        return _estimate_each(finite, x, covariance)
    x, covariance = as_numpy((x, covariance))
    # A fit has compiled the plain form already.
    rows = HostObjective.of(objective, x)
    if not np.isfinite(rows.linearize(x)[1]).all():
        rows = HostObjective.of(finite, x)
    return _estimate(rows, x, covariance)


@compiled
def _estimate_each(objective: Objective, x: Point, covariance: Array) -> Estimate:
    return each(_estimate, objective, x, covariance)


@quietly
def _estimate(objective: Objective, x: Point, covariance: Array) -> Estimate:
    value = objective.values(x)
    errors = _errors(objective.linearize(x)[1], covariance)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        errors = as_complex(errors)
    return Estimate(value, unflattened(errors, value))


def _errors(gradients: Array, covariance: Array) -> Array:
    xp, variances = namespace(gradients), covariance.diagonal()
    unknown = xp.isinf(variances)
    unbounded = (unknown[None] & (gradients != 0)).any(axis=1)
    gradients = where((unknown | (variances == 0))[None], 0, gradients)
    covariance = where(unknown[:, None] | unknown[None], 0, covariance)
    variance = (dot(gradients, covariance) * gradients).sum(axis=1)
    # Terms that cancel leave their rounding error, which must not pass for a small variance.
    floor = epsilon(variance) * dot(absolute(gradients), root(covariance.diagonal())) ** 2
    return where(unbounded, np.inf, root(xp.maximum(variance, floor)))
