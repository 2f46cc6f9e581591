"""From the user's `Factors` to a checked `Group`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.objective import Objective
from jaxlm.graph import noise
from jaxlm.graph.factors import Factors
from jaxlm.graph.groups import Group
from jaxlm.graph.residuals import between, between_jacobians, reprojection
from jaxlm.graph.variables import Variables
from jaxlm.inputs.arrays import Precision
from jaxlm.inputs.functions import as_result, count_rows, objective_of, robust_of, traced
from jaxlm.manifolds import lie
from jaxlm.manifolds.point import Slot
from jaxlm.pytrees import PyTree


def group_of(
    factors: Factors, kinds: tuple[int, ...], variables: Variables, loss: Any, precision: Precision
) -> Group:
    """`loss` serves if the factors have none of their own."""
    data = jax.tree.map(lambda leaf: _checked(leaf, len(factors), precision), factors.data)
    singles, wholes = variables.single_slots, variables.layout.examples(precision)
    slots = tuple(singles[kind] for kind in kinds)
    arguments = [_one_variable(singles[kind], wholes[kind]) for kind in kinds]
    examples, tree = jax.tree.flatten((arguments, jax.tree.map(_one_row, data)))
    # Our own residuals read no globals, so one trace serves all calls.
    trace = _remembered if factors.residual in (between, reprojection) else _objective
    objective, rows = trace(factors.residual, factors.jac, slots, tree, tuple(examples))

    noise.check_shapes(factors.sigma, factors.information, len(factors), rows)
    model: noise.Deviations | noise.Information | None = None
    if factors.sigma is not None:
        sigma = precision.cast(factors.sigma)
        model = noise.Deviations(sigma.reshape((1,) * (2 - sigma.ndim) + sigma.shape))
    if factors.information is not None:
        model = noise.Information(precision.cast(factors.information).reshape(-1, rows, rows))
    loss = loss if factors.loss is None else factors.loss
    if getattr(loss, "block", 1) not in (1, rows):
        raise ValueError("loss has a block, but here each factor is one already. Leave it out.")
    robust = robust_of(loss, rows, False, precision)
    return Group(
        replace(objective, data=data, loss=robust and replace(robust, block=1)), model, slots
    )


def _checked(leaf: Any, count: int, precision: Precision) -> Any:
    if np.shape(leaf)[:1] not in ((), (count,)):
        raise ValueError(
            f"data has an array of shape {leaf.shape}, but there are {count} factors. Give a row "
            "for each, and let the residual close over what they share."
        )
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return precision.cast(leaf)
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))


def _one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _one_variable(slot: Slot, whole: Any) -> Any:
    leaves = [_one_row(leaf) for leaf in jax.tree.leaves(whole)]
    return leaves[0] if slot.tree is None else slot.tree.unflatten(leaves)


def _objective(
    residual: Callable[..., PyTree], jac: Any, slots: tuple[Slot, ...], tree: Any, leaves: Any
) -> tuple[Objective, int]:
    arguments, data = tree.unflatten(leaves)
    _check_signature(residual, len(arguments), len(data))
    function = traced(lambda x, d: as_result(residual(*x, *d)), "residual", arguments, data)
    rows, _ = count_rows(function, "residual")
    group = lie.group_of(arguments[0])
    if jac is None and residual is between and group is not None and group.translation:
        given = traced(lambda x, d: between_jacobians(*x, *d), "jac", arguments, data)
        return replace(objective_of(function, rows, 2 * rows), jacobian=given), rows

    def jacobian(x: list[Any], d: PyTree) -> jax.Array:
        blocks = jac(*x, *d)
        blocks = list(map(jnp.asarray, blocks if isinstance(blocks, list | tuple) else [blocks]))
        shapes = [(rows, slot.size) for slot in slots]
        given = [block.shape for block in blocks]
        if len(given) != len(shapes) or not all(map(_is_same_but_for_ones, given, shapes)):
            raise ValueError(f"jac returns shapes {given}. Return one for each variable: {shapes}.")
        return jnp.hstack(list(map(jnp.reshape, blocks, shapes)))

    own = traced(jacobian, "jac", arguments, data) if callable(jac) else None
    columns, mode = sum(slot.size for slot in slots), None if callable(jac) else jac
    return replace(objective_of(function, rows, columns, mode), jacobian=own), rows


_remembered = lru_cache(maxsize=32)(_objective)


def _is_same_but_for_ones(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    return [size for size in a if size != 1] == [size for size in b if size != 1]


def _check_signature(residual: Callable[..., PyTree], variables: int, data: int) -> None:
    try:
        signature = inspect.signature(residual)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * (variables + data))
    except TypeError as error:
        raise ValueError(
            f"residual takes {list(signature.parameters)}, but Factors has {variables} variables "
            f"and {data} data for each factor. Give variables a row for each factor, as "
            "np.column_stack does, and data a tuple if there are several."
        ) from error
