"""The user's constraints as one traced vector, and its multipliers taken apart again."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxlm.constraints.kinds import Constraint, Equality, Inequality, LinearEquality
from jaxlm.core.task import Constraints
from jaxlm.inputs.arrays import Precision, as_array
from jaxlm.inputs.functions import count_rows, objective_of, traced
from jaxlm.inputs.layout import Layout
from jaxlm.numerics import as_real, dot


def constraints_of(given: Any, layout: Layout, precision: Precision) -> Constraints | None:
    items = [given] if isinstance(given, Constraint) or callable(given) else list(given or ())
    functions = [_function_of(item, layout, precision) for item in items]
    if not functions:
        return None
    examples = layout.examples(precision)
    function = traced(lambda parts, _: [f(parts) for f in functions], "A constraint", examples, ())
    runs = tuple(
        (math.prod(result.shape), isinstance(item, Equality | LinearEquality))
        for item, result in zip(items, function.computation.result, strict=True)
    )
    if not any(count for count, _ in runs):
        return None
    rows, _ = count_rows(function, "A constraint")
    return Constraints(objective_of(function, rows, layout.size), runs)


def split_multipliers(constraints: Constraints | None, multipliers: Any) -> tuple[Any, ...]:
    """One array for each constraint, shaped like its value."""
    if constraints is None:
        return ()
    pieces, start = [], 0
    for result in constraints.rows.function.computation.result:
        end = start + math.prod(result.shape)
        pieces.append(multipliers[..., start:end].reshape(multipliers.shape[:-1] + result.shape))
        start = end
    return tuple(pieces)


def _function_of(
    item: Any, layout: Layout, precision: Precision
) -> Callable[[list[Any]], jax.Array]:
    if not isinstance(item, Constraint):
        raise TypeError(
            f"constraints holds a {type(item).__name__}. Use jaxlm.Equality, Inequality, "
            "LinearEquality or LinearInequality."
        )
    if isinstance(item, Equality | Inequality):
        return lambda parts: _real_valued(item.fn(layout.build(parts)))
    if any(slot.kind != "real" for slot in layout.slots):
        raise ValueError("A linear constraint needs real parameters. Use Equality or Inequality.")
    matrix = precision.cast(as_array(item.A, "A constraint's A"))
    target = precision.cast(as_array(item.b, "A constraint's b"))
    if matrix.ndim == 1:
        matrix = matrix[None]
    if matrix.shape[1:] != (layout.size,) or target.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            f"A linear constraint has A of shape {matrix.shape} and b of shape {target.shape}. "
            f"Give A {layout.size} columns, one for each parameter, and b one entry for each row."
        )
    return lambda parts: dot(matrix, jnp.concatenate([part.ravel() for part in parts])) - target


def _real_valued(value: Any) -> jax.Array:
    array = jnp.asarray(value)
    if array.dtype == bool:
        raise TypeError(
            "A constraint returned booleans. Return a value to be zero, or at least zero."
        )
    return as_real(array.ravel()) if jnp.iscomplexobj(array) else array
