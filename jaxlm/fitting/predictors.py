"""`x` as users have it: arrays, lists, tables and quantities, in any pytree."""

import math
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NoReturn

import jax
import numpy as np

from jaxlm.numerics import namespace
from jaxlm.problem import units
from jaxlm.problem.inputs import as_array, column_names, is_array_like, is_concrete, is_number_list
from jaxlm.pytrees import PyTree

Shape = tuple[int, ...]
# By the path of each array.
Units = Mapping[str, units.Unit]


class _NotNumbers:
    """A column of text or dates, which is an error only if the model reads it."""

    def __init__(self, message: str) -> None:
        self._message = message

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(self._message)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or name in ("shape", "dtype", "ndim", "columns"):
            raise AttributeError(name)
        self._refuse()

    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __neg__ = _refuse
    __getitem__ = __iter__ = __len__ = __jax_array__ = __pow__ = __rpow__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = _refuse
    __hash__ = object.__hash__


def with_columns(x: PyTree) -> PyTree:
    def opened(node: Any) -> Any:
        names = column_names(node)
        return node if names is None else {name: node[name] for name in names}

    return jax.tree.map(opened, x, is_leaf=is_number_list)


def predictors(x: PyTree, fitted_in: Units | None = None) -> tuple[PyTree, Units]:
    """`x` with arrays for its lists and columns, and their units. A table becomes a dict.

    New points are converted to the units that x was `fitted_in`.
    """
    found = {}

    def convert(path: Any, node: Any) -> Any:
        node = np.timedelta64(node) if isinstance(node, timedelta) else node
        if not (is_number_list(node) or isinstance(node, range) or is_array_like(node)):
            return node
        name = f"x{jax.tree_util.keystr(path)}"
        found[name] = units.unit_of(node)
        target = (found if fitted_in is None else fitted_in).get(name)
        try:
            return as_array(node if target is None else units.bare(node, name, target), name)
        except (TypeError, ValueError) as error:
            if not path:
                raise
            del found[name]
            return _NotNumbers(str(error))

    return jax.tree.map_with_path(convert, with_columns(x), is_leaf=is_number_list), found


def without_gaps(x: list[Any], shape: Shape, batch_ndim: int) -> tuple[list[Any], Any]:
    """Replace each NaN of x by a number, and say at which data points that was.

    A missing point has no residual, but a NaN there would still spoil reverse-mode derivatives.
    """
    filled, broken = [], None
    for leaf in x:
        own = tuple(range(batch_ndim, leaf.ndim))
        extra = len(own) - len(shape)
        spare = own[:extra] if leaf.shape[batch_ndim + extra :] == shape else own[len(shape) :]
        aligned = extra >= 0 and tuple(leaf.shape[a] for a in own if a not in spare) == shape
        if (
            not aligned
            or leaf.dtype.kind != "f"
            or (is_concrete(leaf) and not np.isnan(leaf).any())
        ):
            filled.append(leaf)
            continue
        xp = namespace(leaf)
        gaps, points = xp.isnan(leaf), tuple(a for a in own if a not in spare)
        largest = xp.max(xp.where(gaps, -np.inf, leaf), points, keepdims=True)
        filled.append(xp.where(gaps, xp.where(largest > -np.inf, largest, 1), leaf))
        here = xp.any(gaps, spare).reshape((*leaf.shape[:batch_ndim], math.prod(shape)))
        broken = here if broken is None else broken | here
    return filled, broken
