"""Which fits of a batch an index chooses. The rules are NumPy's, over the batch axes alone."""

import numbers
from collections.abc import Sequence
from types import EllipsisType
from typing import TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxlm.inputs.arrays import Shape, is_concrete
from jaxlm.numerics import HostArray
from jaxlm.pytrees import T, map_leaves

_AxisIndex: TypeAlias = ArrayLike | Sequence[int] | slice | EllipsisType | None
Index: TypeAlias = _AxisIndex | tuple[_AxisIndex, ...]
# For each batch axis, where the chosen fits lie along it. The arrays have the shape of the choice.
Chosen: TypeAlias = tuple[HostArray, ...]


def chosen_fits(index: Index, batch: Shape) -> Chosen:
    entries = index if isinstance(index, tuple) else (index,)
    if any(isinstance(entry, str) for entry in entries):
        raise TypeError(f"The index is {index!r}, but it chooses fits. Look names up in params.")
    if not batch:
        raise TypeError("This is a single result, so it takes no index. Only a batch does.")
    if not is_concrete(entries):
        raise TypeError("The index is traced. Use jax.tree.map(lambda a: a[index], result).")

    def along_batch(array: HostArray) -> HostArray:
        return np.array(np.broadcast_to(array, batch)[entries])  # type: ignore[index]

    try:
        is_one = along_batch(np.zeros((), bool)).ndim == 0
    except IndexError as error:
        raise IndexError(f"The batch has shape {batch}: {error}.") from None
    # A loop over the fits must not list the whole batch for each of them.
    places = [int(entry) for entry in entries if isinstance(entry, numbers.Integral)]
    if is_one and len(places) == len(batch):
        return tuple(np.array(place % length) for place, length in zip(places, batch, strict=True))
    return tuple(map(along_batch, np.indices(batch, sparse=True)))


def picked(tree: T, batch: Shape, chosen: Chosen) -> T:
    """The chosen fits of each array that has the batch axes. No view keeps the batch alive."""

    def pick(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray | jax.Array) or leaf.shape[: len(batch)] != batch:
            return leaf
        return np.array(leaf[chosen]) if isinstance(leaf, np.ndarray) else leaf[chosen]

    return map_leaves(pick, tree)
