"""The labels of pandas and xarray inputs, which must not be read by position in silence.

Starts, bounds and `fixed` are aligned by their labels. Data points are paired by position, as in
SciPy, with a warning if their labels disagree.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeGuard

import jax

from jaxlm.extras import warn
from jaxlm.inputs import units
from jaxlm.pytrees import T, map_leaves

if TYPE_CHECKING:
    from pandas import Index


class _Pandas(Protocol):
    """A Series or a DataFrame."""

    axes: "list[Index]"
    ndim: int

    def items(self) -> Iterable[tuple[object, object]]: ...
    def reindex(self, labels: "Index", *, axis: int) -> Self: ...


def _is_pandas(value: object) -> TypeGuard[_Pandas]:
    return hasattr(type(value), "reindex") and hasattr(value, "axes")


def labels_of(value: object) -> list[str] | None:
    """The index of a Series or the columns of a DataFrame, if all are strings."""
    labels = list(value.axes[-1]) if _is_pandas(value) else []
    return labels if labels and all(isinstance(label, str) for label in labels) else None


def as_dict_if_named(value: object, names: Sequence[str] | None) -> object:
    """A dict in place of a Series or DataFrame that has any of these names among its labels."""
    if _is_pandas(value) and not set(labels_of(value) or ()).isdisjoint(names or ()):
        return dict(value.items())
    return value


def ordered_by_names(value: Any, names: Sequence[str], name: str) -> object:
    """A labelled start in the order of `names`. One with no misplaced name stays as it is."""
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


def _aligned(value: _Pandas, axis: int, index: "Index") -> _Pandas:
    """Reorder an axis whose labels are a permutation of `index`."""
    if not _is_shuffled(value.axes[axis], index):
        return value
    return value.reindex(index, axis=axis % value.ndim)


def _is_shuffled(own: "Index", index: "Index") -> bool:
    is_other = len(own) == len(index) and not own.equals(index)
    return bool(is_other and own.is_unique and index.is_unique and own.isin(index).all())


def warn_of_other_order(name: str, tree: object, y: Any) -> None:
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


def aligned_with_start(value: object, start: object, name: str) -> object:
    """One side of the bounds, or `fixed`, in the order and the units of the start."""
    if _is_pandas(value) and _is_pandas(start):
        return _aligned(value, -1, start.axes[-1])
    if isinstance(value, Mapping) and isinstance(start, Mapping):
        return {key: aligned_with_start(part, start.get(key), name) for key, part in value.items()}
    lists = list, tuple
    if isinstance(value, lists) and isinstance(start, lists) and len(value) == len(start):
        pairs = zip(value, start, strict=True)
        parts = [aligned_with_start(a, units.first_of_same_kind(b, start), name) for a, b in pairs]
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    unit = units.unit_of(start)
    return value if unit is None else units.without_unit(value, name, unit)


def aligned_with_rows(tree: T, y: object) -> T:
    """Put each table that has a row for each row of the table `y` in the order of `y`."""
    if not _is_pandas(y):
        return tree
    return map_leaves(lambda a: _aligned(a, 0, y.axes[0]) if _is_pandas(a) else a, tree)
