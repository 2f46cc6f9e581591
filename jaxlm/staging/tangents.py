"""Directional derivatives of functions that allow only one mode of differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxlm.numerics import dot
from jaxlm.pytrees import PyTree, T

Function = Callable[[PyTree], PyTree]

# An explicit Jacobian costs one evaluation for each input.
_MOST_EXPLICIT_INPUTS = 1000


def push(function: Function, at: PyTree, change: PyTree, forward: bool) -> PyTree:
    """Without `forward` mode, differentiate the linear map that reverse mode gives."""
    if forward:
        return jax.jvp(function, (at,), (change,))[1]
    value, pull_back = jax.vjp(function, at)
    return jax.vjp(pull_back, jax.tree.map(jnp.zeros_like, value))[1]((change,))[0]


def columns_of(function: Callable[[Array], T], zero: Array) -> tuple[T, list[T]]:
    """The value at `zero`, and the Jacobian there as separate columns."""
    value, push = jax.linearize(function, zero)
    return value, [push(unit) for unit in np.eye(zero.size, dtype=zero.dtype)]


def push_explicitly(function: Function, at: PyTree, change: PyTree) -> PyTree:
    """In forward mode alone, but in a form that reverse mode can transpose, if inputs are few."""
    flat, rebuild = ravel_pytree(at)
    if flat.size > _MOST_EXPLICIT_INPUTS or jnp.iscomplexobj(flat):
        return push(function, at, change, forward=True)
    jacobians = jax.jacfwd(lambda flat: function(rebuild(flat)))(flat)
    return jax.tree.map(lambda j: dot(j, ravel_pytree(change)[0].astype(j.dtype)), jacobians)
