"""The error of a function of the parameters, to first order: var f = gᵀCg, with g = ∇f."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.batch.axes import each
from jaxlm.core.objective import Objective
from jaxlm.inputs.arrays import Precision
from jaxlm.inputs.functions import as_result, count_rows, objective_of, require_callable, traced
from jaxlm.inputs.layout import Layout, as_complex, marked
from jaxlm.manifolds.point import Point
from jaxlm.numerics import dot, epsilon, root
from jaxlm.pytrees import PyTree
from jaxlm.staging.cache import compiled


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


@compiled
def propagate(objective: Objective, x: Point, covariance: Any) -> Estimate:
    """The values of the objective's function, and their errors."""
    return each(_estimate, replace(objective, slope_at_zero=0.0), x, covariance)


def _estimate(objective: Objective, x: Point, covariance: Array) -> Estimate:
    value = objective.values(x)
    errors = _errors(objective.linearize(x)[1], covariance)
    leaves, tree = jax.tree.flatten(value)
    if any(map(jnp.iscomplexobj, leaves)):
        errors = as_complex(errors)
    pieces = jnp.split(errors, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [
        (piece if jnp.iscomplexobj(leaf) else piece.real).reshape(leaf.shape)
        for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return Estimate(value, tree.unflatten(shaped))


def _errors(gradients: Array, covariance: Array) -> Array:
    variances = jnp.diagonal(covariance)
    unknown = jnp.isinf(variances)
    unbounded = jnp.any(unknown[None] & (gradients != 0), axis=1)
    gradients = jnp.where((unknown | (variances == 0))[None], 0, gradients)
    covariance = jnp.where(unknown[:, None] | unknown[None], 0, covariance)
    variance = jnp.sum(dot(gradients, covariance) * gradients, axis=1)
    # Terms that cancel leave their rounding error, which must not pass for a small variance.
    floor = epsilon(variance) * dot(jnp.abs(gradients), root(jnp.diagonal(covariance))) ** 2
    return jnp.where(unbounded, jnp.inf, root(jnp.maximum(variance, floor)))
