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
from typing import TypeAlias, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.codegen import elementary, gram, sums
from jaxlm.codegen.fusion import stored, summed_terms, written_out_product
from jaxlm.codegen.gram import gram_p
from jaxlm.codegen.internals import LIBRARY_SIZE, bind, call_apart, trace_afresh
from jaxlm.codegen.sums import VECTOR_WIDTH, ends_in, ends_in_sums, sum_products_p
from jaxlm.numerics import Array, HostArray, on_host
from jaxlm.pytrees import PyTree, pytree, static, tree_like
from jaxlm.tracing import derivatives
from jaxlm.tracing.program import ELEMENTWISE, REDUCERS, flatten, is_call, pruned

Shape = tuple[int, ...]

# Reductions and matrix products that sum at most this many terms are written out.
_MOST_WRITTEN_OUT = 16
# So are partial reductions up to this length, where a library's call would split a block.
_MOST_KEPT_FROM_LIBRARY = 64
# The compiler has exact shortcuts for powers with these exponents.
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


# A plain array is shared by all fits.
Operand: TypeAlias = Batched | Array


def is_batched(node: object) -> bool:
    return isinstance(node, Batched)


@dataclass(frozen=True)
class Lanes:
    """A block of `width` fits, whose arrays get the batch as their first or last `axis`."""

    width: int
    axis: int = -1

    def spread(self, value: Operand, shape: Shape, dimensions: Shape | None = None) -> Array:
        """Broadcast a batched or shared value to `shape`, as `lax.broadcast_in_dim` would."""
        if isinstance(value, np.ndarray) and value.size and not any(value.strides):
            value, dimensions = value.flat[0], None
        own = range(len(value.shape if isinstance(value, Batched) else np.shape(value)))
        placed = [d + (self.axis == 0) for d in (own if dimensions is None else dimensions)]
        if isinstance(value, Batched):
            placed = [0, *placed] if self.axis == 0 else [*placed, len(shape)]
            value = value.along(self.axis)
        return lax.broadcast_in_dim(value, self._with_batch(shape), placed)

    def apply(self, function: Callable[..., object], *arguments: PyTree) -> PyTree:
        """Apply a function of one fit to `Batched` and shared leaves."""
        leaves, tree = jax.tree.flatten(arguments, is_leaf=is_batched)
        examples = [
            jax.ShapeDtypeStruct(a.shape, a.array.dtype) if is_batched(a) else a for a in leaves
        ]
        closed, result = trace_afresh(lambda row: function(*tree.unflatten(row)), examples)
        return tree_like(result, self._run(closed, leaves))

    def _with_batch(self, shape: Shape) -> Shape:
        return (self.width, *shape) if self.axis == 0 else (*shape, self.width)

    def _run(self, closed: core.ClosedJaxpr, values: list[Operand]) -> list[Operand]:
        def is_marked(call: core.JaxprEqn) -> bool:
            return any(call.primitive is p or ends_in(p, call) for p in (sum_products_p, gram_p))

        program, constants = flatten(closed, keep=is_marked)
        return program.run([*constants, *values], self._interpret)

    def _interpret(self, equation: core.JaxprEqn, values: list[Operand]) -> list[Operand]:
        name, params = equation.primitive.name, equation.params
        if name == "custom_jvp_call":
            return self._run(params["call_jaxpr"], values)
        if is_call(equation) and ends_in_sums(equation):
            return self._sums_over_rows(params["jaxpr"], values)
        if is_call(equation) and ends_in(gram_p, equation):
            return [_stored(self._laid_out(self._gram(params["jaxpr"], values)))]
        if (folded := derivatives.fold(equation, values)) is not None:
            return list(folded)
        if not any(map(is_batched, values)):
            # The derivative of a constant power has a constant exponent too.
            if name == "sub" and _is_constant(values[0]) and _is_constant(values[1]):
                return [np.subtract(values[0], values[1], dtype=equation.outvars[0].aval.dtype)]
            return values if name == "optimization_barrier" else bind(equation, values)
        if name == "while" and (ends := self._shared_loop(equation, values)) is not None:
            return ends
        if name == "dot_general" and summed_terms(equation) <= _MOST_WRITTEN_OUT:
            # Each entry is read many times, and XLA would compute it as often.
            return [self.apply(partial(written_out_product, equation), *map(_stored, values))]
        return [Batched(array, self.axis) for array in self._on_batched(equation, values)]

    def _laid_out(self, value: Operand) -> Operand:
        return Batched(value.along(self.axis), self.axis) if isinstance(value, Batched) else value

    def _shared_loop(self, loop: core.JaxprEqn, values: list[Operand]) -> list[Operand] | None:
        """A loop that only counts, by its first carry. `vmap` would put the fits first in it."""
        params = loop.params
        constants, (counter, *carry) = values[: -len(loop.outvars)], values[-len(loop.outvars) :]
        test, body = params["cond_jaxpr"], params["body_jaxpr"]
        if params["cond_nconsts"] or isinstance(counter, Batched):
            return None
        if not (_reads_only(test, 0) and _reads_only(body, len(constants))):
            return None
        shapes = [atom.aval.shape for atom in loop.outvars[1:]]

        def run(jaxpr: core.ClosedJaxpr, first: list[Operand], state: list[Array]) -> list[Operand]:
            return self._run(jaxpr, [*first, state[0], *(Batched(a, self.axis) for a in state[1:])])

        def advance(state: list[Array]) -> list[Array]:
            counter, *carry = run(body, constants, state)
            return [cast(Array, counter), *map(self.spread, carry, shapes)]

        first = [counter, *map(self.spread, carry, shapes)]
        counter, *ends = lax.while_loop(lambda state: run(test, [], state)[0], advance, first)
        return [counter, *(Batched(array, self.axis) for array in ends)]

    def _sums_over_rows(self, body: core.ClosedJaxpr, values: list[Operand]) -> list[Operand]:
        before, constants, within = sums.split(body)
        rows = sums.rows_of(within)
        if sums.batch_axis(self.width, rows) == 0:
            return Lanes(self.width, 0)._run(body, values)
        values, length = before.run([*constants, *values], self._interpret), sums.tile_length(rows)

        def sum_tile(start: Array | int) -> list[Array]:
            totals = self.apply(partial(sums.sum_tile, within), start, values)
            return [self.spread(total, ()) for total in totals]

        def add_tile(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            start, totals = state
            return start + np.uint32(length), list(map(lax.add, totals, sum_tile(start)))

        if length == rows:
            totals = sum_tile(0)
        else:
            totals = [jnp.zeros(self.width, aval.dtype) for aval in body.out_avals]
            first: tuple[Array, list[Array]] = np.zeros((), np.uint32), totals
            _, totals = lax.while_loop(lambda state: state[0] < rows, add_tile, first)
        return [Batched(total, -1) for total in totals]

    def _gram(self, body: core.ClosedJaxpr, values: list[Operand]) -> Operand:
        tiles, constants, matrix = gram.split(body)
        if tiles is None or self.width % VECTOR_WIDTH:
            return Lanes(self.width, 0)._run(body, values)[0]
        data = tiles.data.run([*constants, *values], self._interpret)

        def tile_at(start: Array, length: int) -> Array:
            def compute(start: Array, data: list[Array]) -> Array:
                return tiles.piece.run(tiles.cut(data, start, length))[0]

            return self.spread(self.apply(compute, start, data), (matrix.shape[0], length))

        return Batched(gram.across_fits(tile_at, matrix, self.width), -1)

    def _on_batched(self, equation: core.JaxprEqn, values: list[Operand]) -> Sequence[Array]:
        """The results, with the batch at `self.axis`, if at least one operand is batched."""
        name, params = equation.primitive.name, equation.params
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        shapes = [atom.aval.shape for atom in equation.invars]
        first, last = values[0], values[-1]
        if name == "div" and _is_broadcast(last, shape) and last.array.dtype.kind == "f":
            inverse = Batched(1 / last.array, last.axis)
            return [lax.mul(self.spread(first, shape), self.spread(inverse, shape))]
        if function := _elementary_function(equation, values):
            result = function(*(self.spread(value, shape) for value in values))
            return [result if self.axis == 0 else stored(result)]
        if name == "optimization_barrier":
            return [stored(array) for array in map(self.spread, values, shapes)]
        if name in ELEMENTWISE:
            return bind(equation, [self.spread(_stored_flag(a, shape), shape) for a in values])
        if name == "broadcast_in_dim":
            return [self.spread(_stored_flag(first, shape), shape, params["broadcast_dimensions"])]
        if name in ("concatenate", "stack") and self.axis == -1:
            return bind(equation, list(map(self.spread, values, shapes)))
        if equation.primitive is sum_products_p:
            vectors, groups = list(map(self.spread, values, shapes)), params["groups"]
            if self.axis == 0:
                return sums.reduce_products(vectors, groups, axis=1)
            return call_apart(lambda *given: sums.reduce_across_fits(given, groups), vectors)
        if isinstance(first, Batched):
            if name == "reshape" and params["dimensions"] is None:
                return [first.along(self.axis).reshape(self._with_batch(shape))]
            if name == "dynamic_slice" and not any(map(is_batched, values[1:])):
                zero = np.zeros((), equation.invars[1].aval.dtype)
                starts = cast(list[Array], values[1:])
                starts = [zero, *starts] if self.axis == 0 else [*starts, zero]
                return [lax.dynamic_slice(first.along(self.axis), starts, self._with_batch(shape))]
            axes = tuple(params["axes"]) if name in REDUCERS else None
            if axes is not None and self._writes_out(shapes[0], axes):
                rows = jnp.moveaxis(first.along(-1), axes, range(len(axes)))
                total = reduce(REDUCERS[name], list(rows.reshape(-1, *shape, self.width)))
                return [jnp.moveaxis(total, -1, self.axis)]
        in_axes = [a.axis if isinstance(a, Batched) else None for a in values]
        arrays = [a.array if isinstance(a, Batched) else a for a in values]
        return list(jax.vmap(lambda *row: bind(equation, row), in_axes, self.axis)(*arrays))

    def _writes_out(self, shape: Sequence[int], axes: Sequence[int]) -> bool:
        """Whether to write a reduction out, term by term."""
        is_for_library = self.axis == -1 and math.prod(shape) * self.width >= LIBRARY_SIZE
        is_partial = len(axes) < len(shape)
        most = _MOST_KEPT_FROM_LIBRARY if is_for_library and is_partial else _MOST_WRITTEN_OUT
        return 0 < math.prod(shape[a] for a in axes) <= most


def _elementary_function(
    equation: core.JaxprEqn, values: list[Operand]
) -> Callable[..., Array] | None:
    """The version of the equation's function that vectorises, if it needs and has one."""
    name, dtypes = equation.primitive.name, {atom.aval.dtype for atom in equation.invars}
    if len(dtypes) > 1 or not dtypes <= elementary.DTYPES:
        return None
    if name == "pow" and _is_constant(values[1]) and values[1] in _PLAIN_EXPONENTS:
        return None
    return elementary.FUNCTIONS.get(name)


def _reads_only(closed: core.ClosedJaxpr, place: int) -> bool:
    """Whether the first result depends on no argument but the one at `place`."""
    program, constants = flatten(closed)
    arguments = program.inputs[len(constants) :]
    read = pruned(program, program.outputs[:1]).registers_read()
    return read & {*arguments} <= {arguments[place]}


def _is_constant(value: Operand) -> TypeGuard[HostArray]:
    return not isinstance(value, Batched) and on_host(value) and np.ndim(value) == 0


def _is_broadcast(value: Operand, shape: Shape) -> TypeGuard[Batched]:
    """Whether the value is batched, and has fewer entries than a result of this shape."""
    return isinstance(value, Batched) and math.prod(value.shape) < math.prod(shape)


def _stored(value: Operand) -> Operand:
    return Batched(stored(value.array), value.axis) if isinstance(value, Batched) else value


def _stored_flag(value: Operand, shape: Shape) -> Operand:
    """Compute a condition once. XLA would repeat its arithmetic in every row that it selects."""
    return _stored(value) if _is_broadcast(value, shape) and value.array.dtype == bool else value
