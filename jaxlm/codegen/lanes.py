"""`vmap` with a memory layout that fills a CPU's vector lanes.

Small arrays, such as parameters and normal equations, get the batch as their innermost axis, so
that each scalar operation of one fit becomes one vector instruction. `jax.vmap` would move that
axis to the front as soon as two operands disagreed about it. This interpreter puts it back after
every instruction, and hands to `vmap` the instructions for which it has no rule.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen import elementary, sums
from jaxlm.codegen.fusion import as_call, stored, written_out_product
from jaxlm.codegen.sums import OVER_ROWS, SUM_PRODUCTS, groups_of
from jaxlm.numerics import Array, on_host
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.tracing import derivatives
from jaxlm.tracing.program import ELEMENTWISE, REDUCERS, bind, flatten, trace_afresh

Shape = tuple[int, ...]

# Reductions over at most so many entries are written out.
_SHORT = 16
_PLAIN_EXPONENTS = (-1, 0, 1, 2, 3)


@pytree
class Batched:
    """An array for each fit. The batch is `axis` of `array`: the first or the last."""

    array: Array
    axis: int = static()

    @property
    def shape(self) -> Shape:
        return self.array.shape[1:] if self.axis == 0 else self.array.shape[:-1]

    def along(self, axis: int) -> Array:
        return jnp.moveaxis(self.array, self.axis, axis)


def is_batched(node: Any) -> bool:
    return isinstance(node, Batched)


@dataclass(frozen=True)
class Lanes:
    """A block of `width` fits, whose arrays get the batch as their first or last `axis`."""

    width: int
    axis: int = -1

    def spread(self, value: Any, shape: Shape, dimensions: Sequence[int] | None = None) -> Array:
        """Broadcast a batched or shared value to `shape`, as `lax.broadcast_in_dim` would."""
        if isinstance(value, np.ndarray) and value.size and not any(value.strides):
            value, dimensions = value.flat[0], None
        own = range(len(value.shape if is_batched(value) else np.shape(value)))
        placed = [d + (self.axis == 0) for d in (own if dimensions is None else dimensions)]
        if is_batched(value):
            placed = [0, *placed] if self.axis == 0 else [*placed, len(shape)]
            value = value.along(self.axis)
        return lax.broadcast_in_dim(value, self._whole(shape), placed)

    def apply(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Apply a function of one fit to `Batched` and shared leaves."""
        leaves, tree = jax.tree.flatten(arguments, is_leaf=is_batched)
        examples = [
            jax.ShapeDtypeStruct(a.shape, a.array.dtype) if is_batched(a) else a for a in leaves
        ]
        closed, result = trace_afresh(lambda row: function(*tree.unflatten(row)), examples)
        return jax.tree.structure(result).unflatten(self._run(closed, leaves))

    def _whole(self, shape: Shape) -> Shape:
        return (self.width, *shape) if self.axis == 0 else (*shape, self.width)

    def _run(self, closed: Any, values: list[Any]) -> list[Any]:
        program, constants = flatten(
            closed, keep=lambda name: name.startswith((OVER_ROWS, SUM_PRODUCTS))
        )
        return program.run([*constants, *values], self._interpret)

    def _interpret(self, equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name == "custom_jvp_call":
            return self._run(params["call_jaxpr"], values)
        if name == "jit" and params["name"] == OVER_ROWS:
            return self._sums(params["jaxpr"], values)
        folded = derivatives.fold(equation, values)
        if folded is not None:
            return folded
        if not any(map(is_batched, values)):
            # The derivative of a constant power has a constant exponent too.
            if name == "sub" and all(map(_is_constant, values)):
                return [np.subtract(*values, dtype=equation.outvars[0].aval.dtype)]
            return values if name == "optimization_barrier" else bind(equation, values)
        if name == "dot_general" and _summed_terms(equation) <= _SHORT:
            # Each entry is read many times, and XLA would compute it as often.
            values = [Batched(stored(a.array), a.axis) if is_batched(a) else a for a in values]
            return [self.apply(partial(written_out_product, equation), *values)]
        return [Batched(array, self.axis) for array in self._batched(equation, values)]

    def _sums(self, over_rows: Any, values: list[Any]) -> list[Any]:
        before, constants, within = sums.split(over_rows)
        rows = sums.rows_of(within)
        if sums.batch_axis(self.width, rows) == 0:
            return Lanes(self.width, 0)._run(over_rows, values)
        values, length = before.run([*constants, *values], self._interpret), sums.tile_length(rows)

        def sum_tile(start: Any) -> list[Array]:
            totals = self.apply(partial(sums.sum_tile, within), start, values)
            return [self.spread(total, ()) for total in totals]

        def add_tile(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            start, totals = state
            return start + np.uint32(length), list(map(lax.add, totals, sum_tile(start)))

        if length == rows:
            totals = sum_tile(0)
        else:
            avals = (atom.aval for atom in within.instructions[-1].equation.outvars)
            first: Any = np.uint32(0), [jnp.zeros(self.width, aval.dtype) for aval in avals]
            totals = lax.while_loop(lambda state: state[0] < rows, add_tile, first)[1]
        return [Batched(total, -1) for total in totals]

    def _batched(self, equation: core.JaxprEqn, values: list[Any]) -> Sequence[Array]:
        name, params = equation.primitive.name, equation.params
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        shapes = [atom.aval.shape for atom in equation.invars]
        if name == "div" and _grows(values[1], shape) and values[1].array.dtype.kind == "f":
            inverse = Batched(1 / values[1].array, values[1].axis)
            return [lax.mul(self.spread(values[0], shape), self.spread(inverse, shape))]
        if function := _in_arithmetic(equation, values):
            result = function(*(self.spread(value, shape) for value in values))
            return [result if self.axis == 0 else stored(result)]
        if name == "optimization_barrier":
            return [stored(array) for array in map(self.spread, values, shapes)]
        if name in ELEMENTWISE:
            return bind(
                equation, [self.spread(_stored_flag(value, shape), shape) for value in values]
            )
        if name == "broadcast_in_dim":
            return [
                self.spread(_stored_flag(values[0], shape), shape, params["broadcast_dimensions"])
            ]
        if name == "reshape" and params["dimensions"] is None:
            return [values[0].along(self.axis).reshape(self._whole(shape))]
        if name == "dynamic_slice" and not any(map(is_batched, values[1:])):
            starts, zero = values[1:], np.zeros((), equation.invars[1].aval.dtype)
            starts = [zero, *starts] if self.axis == 0 else [*starts, zero]
            return [lax.dynamic_slice(values[0].along(self.axis), starts, self._whole(shape))]
        if name in ("concatenate", "stack") and self.axis == -1:
            return bind(equation, list(map(self.spread, values, shapes)))
        if name == "jit":
            vectors = list(map(self.spread, values, shapes))
            groups = groups_of(params["name"])
            if self.axis == 0:
                return sums.reduce_products(vectors, groups, axis=1)
            return as_call(lambda *given: sums.reduce_across_fits(given, groups), vectors)
        if name in REDUCERS and 0 < math.prod(shapes[0][a] for a in params["axes"]) <= _SHORT:
            axes = tuple(params["axes"])
            rows = jnp.moveaxis(values[0].along(-1), axes, range(len(axes)))
            total = reduce(REDUCERS[name], list(rows.reshape(-1, *shape, self.width)))
            return [jnp.moveaxis(total, -1, self.axis)]
        given = [value.axis if is_batched(value) else None for value in values]
        arrays = [value.array if is_batched(value) else value for value in values]
        return list(jax.vmap(lambda *row: bind(equation, list(row)), given, self.axis)(*arrays))


def _summed_terms(product: core.JaxprEqn) -> int:
    (summed, _), _ = product.params["dimension_numbers"]
    return math.prod(product.invars[0].aval.shape[axis] for axis in summed)


def _in_arithmetic(equation: core.JaxprEqn, values: list[Any]) -> Callable[..., Array] | None:
    name, dtypes = equation.primitive.name, {atom.aval.dtype for atom in equation.invars}
    if name not in elementary.FUNCTIONS or len(dtypes) > 1 or not dtypes <= elementary.DTYPES:
        return None
    # The compiler has exact shortcuts for these.
    if name == "pow" and _is_constant(values[1]) and values[1] in _PLAIN_EXPONENTS:
        return None
    return elementary.FUNCTIONS[name]


def _is_constant(value: Any) -> bool:
    return not is_batched(value) and on_host(value) and np.ndim(value) == 0


def _grows(value: Any, shape: Shape) -> bool:
    return is_batched(value) and math.prod(value.shape) < math.prod(shape)


def _stored_flag(value: Any, shape: Shape) -> Any:
    """Compute a condition once. XLA would repeat its arithmetic in every row that it selects."""
    if _grows(value, shape) and value.array.dtype == bool:
        return Batched(stored(value.array), value.axis)
    return value
