"""pandas labels and units on starts, bounds and `fixed`, which must not be read by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax

from jaxlm.extras import warn
from jaxlm.inputs import units


def _is_pandas(value: Any) -> bool:
    return hasattr(type(value), "reindex") and hasattr(value, "axes")


def labels_of(value: Any) -> list[Any] | None:
    """Those of a Series, or the columns of a DataFrame, if they are words."""
    labels = list(value.axes[-1]) if _is_pandas(value) else []
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def by_name(value: Any, names: Sequence[Any] | None) -> Any:
    """A dict, if `value` has labels of which any is one of these names."""
    labels = labels_of(value)
    return value if set(labels or ()).isdisjoint(names or ()) else dict(value.items())


def in_order(value: Any, names: Sequence[str], name: str) -> Any:
    """A start in the order of the model's parameters, unless its labels are others."""
    labels = labels_of(value)
    if labels is None or all(a == b or a not in names for a, b in zip(labels, names, strict=False)):
        return value
    wanted = list(names[: len(labels)])
    if sorted(labels) != sorted(wanted):
        raise ValueError(
            f"{name} has the labels {labels}, but the parameters of model are {list(names)}. Use "
            "those names, or give an array."
        )
    return value[wanted]


def _aligned(value: Any, axis: int, index: Any) -> Any:
    """Labels that are those of `index` in another order are put in its order."""
    if not _is_shuffled(value.axes[axis], index):
        return value
    return value.reindex(index, axis=axis % value.ndim)


def _is_shuffled(own: Any, index: Any) -> bool:
    is_other = len(own) == len(index) and not own.equals(index)
    return bool(is_other and own.is_unique and index.is_unique and own.isin(index).all())


def warn_of_other_order(name: str, tree: Any, y: Any) -> None:
    """Points are paired with those of `y` by position, as in SciPy, whatever their labels say."""

    def disagrees(value: Any) -> bool:
        if _is_pandas(value) and _is_pandas(y):
            # Unless it is shaped like y, a table has a row for each point.
            return _is_shuffled(value.axes[-1 if value.ndim <= y.ndim else 0], y.axes[-1])
        if not all(hasattr(type(a), "indexes") and hasattr(type(a), "dims") for a in (value, y)):
            return False
        if [dim for dim in value.dims if dim in y.dims] != [d for d in y.dims if d in value.dims]:
            return True
        shared = value.indexes.keys() & y.indexes.keys()
        return any(_is_shuffled(value.indexes[dim], y.indexes[dim]) for dim in shared)

    if hasattr(type(y), "reindex") and any(map(disagrees, jax.tree.leaves(tree))):
        warn(
            f"{name} has the labels of y in another order, but their points are paired by "
            "position. Align the two, or give plain arrays if that is what you mean."
        )


def like_start(value: Any, start: Any, name: str) -> Any:
    """One side of the bounds, or `fixed`, in the order and the units of the start."""
    if _is_pandas(value) and _is_pandas(start):
        return _aligned(value, -1, start.axes[-1])
    if isinstance(value, Mapping) and isinstance(start, Mapping):
        return {key: like_start(part, start.get(key), name) for key, part in value.items()}
    are_lists = isinstance(value, list | tuple) and isinstance(start, list | tuple)
    if are_lists and len(value) == len(start):
        # A list of starts is converted to the first unit of each kind in it.
        parts = [
            like_start(a, units.first_like(b, start), name)
            for a, b in zip(value, start, strict=True)
        ]
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    unit = units.unit_of(start)
    return value if unit is None else units.bare(value, name, unit)


def like_rows(tree: Any, data: Any) -> Any:
    """Whatever has a row for each row of the table `data`, in its order."""
    if not _is_pandas(data):
        return tree
    return jax.tree.map(lambda a: _aligned(a, 0, data.axes[0]) if _is_pandas(a) else a, tree)
