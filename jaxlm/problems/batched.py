"""Marking the leaves of a pytree that differ from fit to fit. The rest are shared."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from jaxlm.extras import warn
from jaxlm.pytrees import PyTree, T, pytree


@pytree
class PerFit:
    rows: Any


def is_per_fit(node: Any) -> bool:
    return isinstance(node, PerFit)


def mark(tree: PyTree) -> PyTree:
    return jax.tree.map(PerFit, tree)


def unmark(tree: PyTree, change: Callable[[Any], Any] = lambda rows: rows) -> PyTree:
    """Replace each mark by `change` of its rows."""
    return jax.tree.map(lambda a: change(a.rows) if is_per_fit(a) else a, tree, is_leaf=is_per_fit)


def map_rows(change: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return unmark(tree, lambda rows: PerFit(change(rows)))


def per_fit_rows(tree: PyTree) -> list[Any]:
    return [a.rows for a in jax.tree.leaves(tree, is_leaf=is_per_fit) if is_per_fit(a)]


def batch_size(tree: PyTree) -> int | None:
    rows = per_fit_rows(tree)
    return rows[0].shape[0] if rows else None


def one_fit(tree: PyTree) -> PyTree:
    """The shapes and types that a single fit sees."""
    return unmark(tree, lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))


def each(function: Callable[..., T], *arguments: PyTree, axis_name: str | None = None) -> T:
    """Apply a function of one fit to every fit, or just once if nothing is marked."""
    leaves, tree = jax.tree.flatten(arguments, is_leaf=is_per_fit)
    axes = [0 if is_per_fit(leaf) else None for leaf in leaves]
    if 0 not in axes:
        return function(*arguments)

    def of_one(*row: Any) -> T:
        return function(*tree.unflatten(row))

    return jax.vmap(of_one, axes, axis_name=axis_name)(*unmark(leaves))


def each_on_host(
    function: Callable[..., T],
    *arguments: PyTree,
    tick: Callable[[int], object] = int,
    instead: Callable[[T], T] = lambda blank: blank,
) -> T:
    """`each` as a Python loop over NumPy arrays. `tick` is told of each fit that is done.

    A fit that raises gets NaN and zeros, or what `instead` makes of those, and there is a warning.
    An exception gets through only if all fits raise one.
    """
    arguments, size = map_rows(np.asarray, arguments), batch_size(arguments)
    if size is None:
        return function(*arguments)
    results: Any = None
    raised: list[int] = []
    errors: list[Exception] = []

    def store(found: T, rows: slice | list[int]) -> None:
        for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            whole[rows] = part

    # Even no fits have results of some shape.
    for i in range(max(size, 1)):
        try:
            found = jax.tree.map(np.asarray, function(*unmark(arguments, partial(_row, index=i))))
        except Exception as error:
            raised.append(i)
            errors = errors or [error]
        else:
            if results is None:
                results = jax.tree.map(lambda a: np.empty((size, *a.shape), a.dtype), found)
            store(found, slice(i, i + 1))
        tick(min(size, 1))
    if results is None:
        raise errors[0]
    if raised:
        store(instead(jax.tree.map(_blank, found)), raised)
        warn(
            f"Your function raised an exception for {len(raised):,} of {size:,} fits, which get no "
            f"result. The first is row {raised[0]}, with {errors[0]!r}."
        )
    return cast(T, results)


def _blank(like: np.ndarray) -> np.ndarray:
    return np.full_like(like, np.nan if like.dtype.kind in "fc" else 0)


def _row(rows: np.ndarray, index: int) -> np.ndarray:
    return rows[index, ...] if len(rows) else np.ones(rows.shape[1:], rows.dtype)
