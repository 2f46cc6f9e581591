"""A JAX function of rows, run from the host in chunks of one size, so that it compiles once."""

from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from jaxlm.numerics import HostArray
from jaxlm.pytrees import T
from jaxlm.tracing.cache import Argument, Shared, bound


def in_chunks(
    function: Callable[[Shared, Argument], T],
    shared: Shared,
    rows: Argument,
    size: int,
    optimize: bool = False,
) -> T:
    """`function(shared, rows)` in NumPy. All arrays of `rows` but scalars have one first axis."""
    leaves, tree = jax.tree.flatten(rows)
    count = next(len(leaf) for leaf in leaves if leaf.ndim)

    def piece(leaf: HostArray, start: int) -> HostArray:
        if start + size <= count:
            return leaf[start : start + size]
        # The last row fills up, as the function may not be defined on zeros.
        return leaf.take(np.arange(start, start + size), 0, mode="clip")

    chunks = [
        tree.unflatten([piece(leaf, start) if leaf.ndim else leaf for leaf in leaves])
        for start in range(0, count, size)
    ]
    results = list(map(bound(function, shared, chunks[0], optimize), chunks))
    return cast(T, jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results))
