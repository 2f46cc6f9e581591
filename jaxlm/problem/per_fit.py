"""Marking the leaves of a pytree that differ from fit to fit. The rest are shared."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import numpy as np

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
    function: Callable[..., T], *arguments: PyTree, tick: Callable[[int], object] = int
) -> T:
    """`each` as a Python loop over NumPy arrays. `tick` is told of each fit that is done."""
    arguments, size = map_rows(np.asarray, arguments), batch_size(arguments)
    if size is None:
        return function(*arguments)
    results: Any = None
    # Even no fits have results of some shape.
    for i in range(max(size, 1)):
        row = partial(_row, index=i)
        found = jax.tree.map(np.asarray, function(*unmark(arguments, row)))
        if results is None:
            results = jax.tree.map(lambda a: np.empty((size, *a.shape), a.dtype), found)
        for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            whole[i : i + 1] = part
        tick(min(size, 1))
    return cast(T, results)


def _row(rows: np.ndarray, index: int) -> np.ndarray:
    return rows[index, ...] if len(rows) else np.ones(rows.shape[1:], rows.dtype)
