"""Loops and branches that are Python's on NumPy values, and `lax`'s on traced ones."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import lax

from jaxlm import varying
from jaxlm.numerics import Array, Flag, P, all_true, on_host, where
from jaxlm.pytrees import T, map_leaves

# A matrix, as its product with a vector.
Product = Callable[[Array], Array]
Index = Array | int


def is_known_true(condition: Flag | bool) -> bool:
    """Whether the condition is known to hold, which a traced one never is.

    It guards shortcuts, which spare the host some work and must not change a result.
    """
    return condition is np.True_ or condition is True


def are_known_true(flags: Array) -> bool:
    return is_known_true(all_true(flags))


def select(condition: Flag | bool, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure; on the host, between any two things."""
    if on_host(condition):
        return if_true if condition else if_false
    return map_leaves(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def table_lookup(table: Sequence[float], index: Array, like: Array) -> Array:
    """`table[index]` in the type of `like`, or zero if there is no such entry."""
    is_chosen = np.arange(len(table), dtype=np.int32) == index
    entry: Array = where(is_chosen, np.array(table, like.dtype), 0).sum()
    return entry


def _varying_like(other: object, function: Callable[P, T]) -> Callable[P, T]:
    return lambda *args, **kwargs: varying.like(other, function(*args, **kwargs))


def cond(condition: Flag | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if on_host(condition):
        return if_true() if condition else if_false()
    result: T = lax.cond(condition, *(_varying_like(condition, f) for f in (if_true, if_false)))
    return result


def switch(index: Array, branches: Sequence[Callable[[T], T]], operand: T) -> T:
    if on_host(index):
        return branches[int(index)](operand)
    result: T = lax.switch(index, [_varying_like(index, f) for f in branches], operand)
    return result


def while_loop(goes_on: Callable[[T], Flag], advance: Callable[[T], T], state: T) -> T:
    while on_host(condition := goes_on(state)):
        if not condition:
            return state
        state = advance(state)
    return lax.while_loop(goes_on, _varying_like(state, advance), varying.like(state, state))


def fori_loop(count: int, advance: Callable[[Index, T], T], state: T, like: Array) -> T:
    """The loop is Python's if `like` is on the host."""
    if count and not on_host(like):
        state = lax.fori_loop(0, count, advance, varying.like(like, state))
    else:
        for index in range(count):
            state = advance(index, state)
    return state


def scan(
    advance: Callable[[T, Index], tuple[T, Array]], carry: T, count: int, like: Array
) -> Array:
    """The stacked outputs of `lax.scan` over `range(count)`, without the last carry."""
    if not on_host(like):
        return lax.scan(advance, carry, np.arange(count))[1]
    results = []
    for index in range(count):
        carry, result = advance(carry, index)
        results.append(result)
    return np.stack(results)


def for_each_row(function: Callable[[Array], T], rows: Array) -> T:
    """`jax.vmap` over one array."""
    if not on_host(rows):
        return jax.vmap(function)(rows)
    return map_leaves(lambda *leaves: np.stack(leaves), *map(function, rows))


def linear_solve(matrix: Product, right: Array, solve: Callable[[Product, Array], Array]) -> Array:
    """`solve(matrix, right)` for a symmetric matrix, with the derivative of an exact solve."""
    if on_host(right):
        return solve(matrix, right)
    solution: Array = lax.custom_linear_solve(matrix, right, solve, symmetric=True)
    return solution
