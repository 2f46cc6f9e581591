"""A linearization callback from a residual that is written in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.compat.symforce.index import Block, Index, retracted
from jaxlm.compat.symforce.linearization import Linearization, LinearizeFunc, Solve
from jaxlm.compat.symforce.params import DEFAULT_EPSILON
from jaxlm.compat.symforce.values import Values
from jaxlm.numerics import dot
from jaxlm.staging.cache import compiled
from jaxlm.staging.traced import Traced, trace


def linearizer(residual: Callable[[Values], Any], index: Index | None = None) -> LinearizeFunc:
    """A callback with the exact, dense Jacobian of `residual(values)`, which is written in JAX.

    `residual` returns an array or a pytree of arrays. It is traced in float64 after each reset of
    the solver, and compiled only if its computation is new. The Jacobian's columns follow `index`:
    by default the solver's, or all keys, sorted, if you call the callback yourself.

    >>> func, linearization = linearizer(lambda v: v.at("x") ** 2), Linearization()
    >>> func(Values({"x": 3.0}), linearization)
    >>> linearization.residual.tolist(), linearization.jacobian.tolist()
    ([9.0], [[6.0]])
    """
    if not callable(residual) or not isinstance(index, Index | None):
        raise TypeError("Call linearizer(residual), or add an index from values.create_index.")
    latest: tuple[Solve | None, Any, Any] = None, None, None

    def func(values: Values, linearization: Linearization) -> None:
        nonlocal latest
        solve, traced, columns = latest
        with jax.enable_x64(True):
            if solve is None or solve is not linearization._solve:
                solve = linearization._solve
                columns, traced = _columns(index, solve, values), _traced(residual, values)
                latest = solve, traced, columns
            parts = _linearize(traced, columns._blocks, values._storage)
        r, jacobian, hessian, rhs = map(np.array, parts)
        linearization.residual, linearization.jacobian = r, jacobian
        linearization.hessian_lower, linearization.rhs = hessian, rhs

    return func


def _columns(index: Index | None, solve: Solve | None, values: Values) -> Index:
    if solve is not None and index not in (None, solve.index):
        raise ValueError("linearizer's index is not the solver's. Leave it out, or give the same.")
    index = index or (solve.index if solve else values.create_index(sorted(values)))
    values._check(index)
    return index


def _traced(residual: Callable[[Values], Any], values: Values) -> Traced:
    def flat(storage: Array) -> Array:
        leaves = jax.tree.leaves(residual(values._with_storage(storage)))
        if not leaves or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError("residual returned nothing, or complex numbers. Return real arrays.")
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves], dtype=storage.dtype)

    try:
        return trace(flat, values._storage)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot trace residual. Write it with jax.numpy, or write the callback yourself."
        ) from error


@compiled
def _linearize(residual: Traced, blocks: tuple[Block, ...], storage: Array) -> tuple[Array, ...]:
    def moved(delta: Array) -> Array:
        return residual(retracted(blocks, storage, delta, DEFAULT_EPSILON))

    r = residual(storage)
    jacobian = jax.jacfwd(moved)(jnp.zeros(sum(block.tangent.size for block in blocks)))
    return r, jacobian, jnp.tril(dot(jacobian.T, jacobian)), dot(r, jacobian)
