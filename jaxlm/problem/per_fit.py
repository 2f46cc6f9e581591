"""Marking the leaves of a pytree that differ from fit to fit. The rest are shared."""

from collections.abc import Callable
from typing import Any

import jax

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


def each(function: Callable[..., T], *arguments: PyTree) -> T:
    """Apply a function of one fit to every fit, or just once if nothing is marked."""
    leaves, tree = jax.tree.flatten(arguments, is_leaf=is_per_fit)
    axes = [0 if is_per_fit(leaf) else None for leaf in leaves]
    if 0 not in axes:
        return function(*arguments)
    return jax.vmap(lambda *row: function(*tree.unflatten(row)), axes)(*unmark(leaves))
