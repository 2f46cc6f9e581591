"""A tree of parameters as a list of named real numbers, in the order of the covariance."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.manifolds.elements import is_element
from jaxlm.pytrees import PyTree


class Entry(NamedTuple):
    """`value` has the batch axes, if there are any."""

    name: str
    value: Any


def arrays_of(tree: PyTree) -> list[tuple[str, Any]]:
    """The arrays of floating-point numbers in a tree, each with its path."""
    return [
        (_name(path), leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if hasattr(leaf, "shape") and jax.dtypes.issubdtype(leaf.dtype, jnp.inexact)
    ]


def _name(path: Any) -> str:
    numbered = (jax.tree_util.SequenceKey, jax.tree_util.FlattenedIndexKey)
    is_index = [isinstance(key, numbered) for key in path]
    steps = [jax.tree_util.keystr((key,), simple=True) for key in path]
    name = "".join(f"[{s}]" if index else f".{s}" for s, index in zip(steps, is_index, strict=True))
    return name[1:] if name.startswith(".") else f"x{name}"


def count_entries(tree: PyTree, batch_ndim: int) -> int:
    sizes = (
        math.prod(a.shape[batch_ndim:]) * (1 + jnp.iscomplexobj(a)) for _, a in arrays_of(tree)
    )
    return sum(sizes)


def entries_of(
    tree: PyTree, batch_ndim: int, labels: Sequence[str] | None = None
) -> Iterator[Entry]:
    """`labels` name the entries of a lone vector."""
    for path, leaf in arrays_of(tree):
        array = np.asarray(leaf)
        for index in np.ndindex(array.shape[batch_ndim:]):
            name = labels[index[0]] if labels and index else f"{path}{list(index) or ''}"
            value = array[(..., *index)]
            if np.iscomplexobj(value):
                yield from (Entry(f"{name}.real", value.real), Entry(f"{name}.imag", value.imag))
            else:
                yield Entry(name, value)


def in_tangent_shape(parameters: PyTree, tangent: PyTree) -> PyTree:
    """The parameters, with NaN in the shape of its tangent for each manifold element."""

    def pick(shaped: Any, value: Any) -> Any:
        if shaped is None:
            return None
        return np.full(shaped.shape, np.nan) if is_element(value) else value

    return jax.tree.map(pick, tangent, parameters, is_leaf=lambda node: node is None)


def flags_for(chosen: str | Sequence[str] | None, names: Sequence[str]) -> np.ndarray:
    """Which of `names` are chosen: all by default. The name of an array stands for its entries."""
    if chosen is None:
        return np.ones(len(names), bool)
    flags = np.zeros(len(names), bool)
    for one in [chosen] if isinstance(chosen, str) else chosen:
        matches = [name == one or name.startswith((f"{one}[", f"{one}.")) for name in names]
        if not any(matches):
            raise ValueError(f"names has {one!r}, which is no parameter. Use {list(names)}.")
        flags |= matches
    return flags
