"""Sums of products over the rows of a residual, in one pass.

The calls are named, so that a batch schedule can find them in a trace and lay them out well.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.numerics import Array
from jaxlm.tracing.program import ELEMENTWISE, Program, bind, flatten

# Each group lists the vectors whose product is to be summed.
Groups = tuple[tuple[int, ...], ...]

OVER_ROWS = "jaxlm_over_rows"
SUM_PRODUCTS = "jaxlm_sum_products_"
# Points added in each turn of the loop. More save stores, and cost compile time.
_POINTS_A_TURN = 4
# The rows of a vector, and so many that copying them costs what the few left over do.
_VECTOR, _MANY_ROWS = 8, 64


def lower_pairs(size: int) -> Groups:
    return tuple((i, j) for i in range(size) for j in range(i + 1))


def symmetric(lower: Sequence[Array], rows: int, columns: int) -> Array:
    """The leading block of a symmetric matrix, from its entries in the order of `lower_pairs`."""
    pairs = ((max(i, j), min(i, j)) for i in range(rows) for j in range(columns))
    return jnp.stack([lower[i * (i + 1) // 2 + j] for i, j in pairs]).reshape(rows, columns)


def products_of(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    return [reduce(lax.mul, [vectors[i] for i in group]) for group in groups]


def reduce_products(vectors: Sequence[Array], groups: Groups, axis: int = 0) -> list[Array]:
    terms = products_of(vectors, groups)
    zeros = [jnp.zeros((), term.dtype) for term in terms]
    return list(lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), (axis,)))


def sum_products(vectors: Callable[[], Sequence[Array]], groups: Groups) -> list[Array]:
    """Compute the vectors, and sum each group's product."""

    def over_rows() -> list[Array]:
        return _named_sums(vectors(), groups)

    over_rows.__name__ = OVER_ROWS
    return list(jax.jit(over_rows)())


def _named_sums(vectors: Sequence[Array], groups: Groups) -> list[Array]:
    def sums(*given: Array) -> list[Array]:
        return reduce_products(given, groups)

    sums.__name__ = SUM_PRODUCTS + "_".join("x".join(map(str, group)) for group in groups)
    return list(jax.jit(sums)(*vectors))


def gains_from_padding(over_rows: Any) -> bool:
    """Whether the jaxpr of `sum_products` should run `in_whole_vectors`.

    A loop along the rows takes those that fill no vector one at a time, each as slowly as a vector.
    But padding copies the data in each step, and would also store any rows that are rearranged.
    """
    program, _, total = _program_of(over_rows)
    (rows,) = total.invars[0].aval.shape
    made = (step.equation for step in program.instructions if _gives(rows, step.equation))
    is_plain = all(e.primitive.name in ELEMENTWISE or _is_uniform(e) for e in made)
    # The shortest loops are unrolled, and then not vectorised at all.
    is_slow = 2 * (rows % _VECTOR) > _VECTOR or _VECTOR < rows < 2 * _VECTOR
    return bool(is_plain and is_slow and rows < _MANY_ROWS)


def _program_of(over_rows: Any) -> tuple[Program, list[Any], core.JaxprEqn]:
    """With its constants, and the equation that sums."""
    program, constants = flatten(over_rows, keep=lambda name: name.startswith(SUM_PRODUCTS))
    calls = (step.equation for step in program.instructions)
    return program, constants, next(call for call in calls if call.primitive.name == "jit")


def _gives(rows: int, equation: core.JaxprEqn) -> bool:
    return [atom.aval.shape for atom in equation.outvars] == [(rows,)]


def _is_uniform(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "broadcast_in_dim" and equation.invars[0].aval.shape in (
        (),
        (1,),
    )


def in_whole_vectors(over_rows: Any, arguments: Sequence[Any]) -> list[Any]:
    """Run it with its elementwise work on padded rows, of which only the true ones are summed."""
    program, constants, total = _program_of(over_rows)
    (rows,) = total.invars[0].aval.shape
    length = rows + -rows % _VECTOR
    # The values are held, so that their ids stay theirs.
    known: dict[int, tuple[Any, Array]] = {}

    def padded(value: Any) -> Any:
        if np.shape(value) != (rows,):
            return value
        if id(value) not in known:
            # Stored, or its condition would enter the loop.
            known[id(value)] = value, lax.optimization_barrier(jnp.pad(value, (0, length - rows)))
        return known[id(value)][1]

    def interpret(equation: core.JaxprEqn, values: list[Any]) -> list[Any]:
        if equation is total:
            is_row = padded(np.ones(rows, bool))
            vectors = [jnp.where(is_row, padded(value), 0) for value in values]
            return _named_sums(vectors, groups_of(equation.params["name"]))
        if not _gives(rows, equation):
            pairs = zip(values, equation.invars, strict=True)
            return bind(
                equation, [v if np.shape(v) == a.aval.shape else v[:rows] for v, a in pairs]
            )
        if _is_uniform(equation):
            return [lax.broadcast_in_dim(values[0], (length,), range(np.ndim(values[0])))]
        return bind(equation, list(map(padded, values)))

    return program.run([*constants, *arguments], interpret)


def groups_of(name: str) -> Groups:
    groups = name.removeprefix(SUM_PRODUCTS).split("_")
    return tuple(tuple(map(int, group.split("x"))) for group in groups)


def sum_products_of_batch(vectors: Sequence[Array], groups: Groups, batch_axis: int) -> list[Array]:
    """As `reduce_products`, for matrices whose first or last axis is the batch."""
    if batch_axis == 0:
        return reduce_products(vectors, groups, axis=1)

    def add(sums: list[Array], point: Array | int) -> list[Array]:
        rows = [
            lax.dynamic_index_in_dim(v, point, 0, False, allow_negative_indices=False)
            for v in vectors
        ]
        return list(map(lax.add, sums, products_of(rows, groups)))

    def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        point, sums = state
        for _ in range(_POINTS_A_TURN):
            point, sums = lax.add(point, np.int32(1)), add(sums, point)
        return point, sums

    points = len(vectors[0])
    sums: list[Array] = [jnp.zeros(vectors[0].shape[1:], vectors[0].dtype)] * len(groups)
    for point in range(points % _POINTS_A_TURN):
        sums = add(sums, point)
    if points < _POINTS_A_TURN:
        return sums
    start: tuple[Any, list[Array]] = np.int32(points % _POINTS_A_TURN), sums
    return lax.while_loop(lambda state: lax.lt(state[0], np.int32(points)), turn, start)[1]
