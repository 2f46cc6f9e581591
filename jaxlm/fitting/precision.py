"""Whether float32 is enough for a fit whose data are stored in it.

It is not if it blurs x, as it does timestamps, or if the model underflows or overflows on the way,
as one in SI units may. Such a fit runs in float64 where JAX's rules allow, and else warns.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import compress
from typing import Any

import jax
import numpy as np

from jaxlm.fitting.model import Reading
from jaxlm.numerics import HostArray, norm, on_host, quietly
from jaxlm.problem.functions import count_rows, objective_of
from jaxlm.problem.inputs import Precision, is_array_like, is_blurred, is_concrete, warn_of_rounding
from jaxlm.problem.on_host import HostObjective, as_numpy
from jaxlm.pytrees import PyTree
from jaxlm.tracing.cache import is_eager
from jaxlm.tracing.traced import Untraced

# Numbers within this factor of one hardly leave the range of float32 in a model's products.
_ORDINARY = 1e4
# Rounding alone moves the model and its Jacobian by far less than this share.
_AGREEMENT = 1e-2
# Of an array, so many entries show its magnitude.
_SAMPLE, _SHORT = 1000, 16
# A larger Jacobian is not formed on the host for a check.
_LARGEST_JACOBIAN = 10_000_000

_WIDE = Precision(np.dtype(np.float64), to_numpy=True)


def read_at_enough_precision(
    read: Callable[[Precision], Reading],
    x: PyTree,
    y: Any,
    p0: PyTree,
    precision: Precision,
    in_batch: bool,
    is_ready_made: bool,
) -> tuple[Reading, Precision]:
    """`p0` is None if it is still to be guessed. A ready model's constants suit any precision."""
    found = read(precision)
    if precision.dtype != np.float32:
        return found, precision
    given = compress((a for a in jax.tree.leaves(x) if is_array_like(a)), found.is_read)
    named = [*(("x", a) for a in given), *([] if in_batch else [("y", y)])]
    cause = next((name for name, a in named if a.dtype != np.float32 and is_blurred(a)), None)
    if (
        cause is None
        and p0 is not None
        and _leaves_range(read, found, p0, precision, is_ready_made)
    ):
        cause = "The model, which underflows or overflows,"
    if cause is None:
        return found, precision
    if not precision.to_numpy and jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        warn_of_rounding(cause)
        return found, precision
    precision = replace(precision, dtype=_WIDE.dtype)
    return read(precision), precision


@quietly
def _leaves_range(
    read: Callable[[Precision], Reading],
    found: Reading,
    p0: PyTree,
    precision: Precision,
    is_ready_made: bool,
) -> bool:
    """Only a model with extraordinary numbers is compiled in both precisions, and compared."""
    constants = () if is_ready_made else found.function.constants
    numbers = found.x, constants, found.layout.pick(p0)
    if not (is_eager() and is_concrete(numbers)) or isinstance(found.function, Untraced):
        return False
    if count_rows(found.function, "model")[0] * found.layout.size > _LARGEST_JACOBIAN:
        return False
    scalars = [a for a in constants if np.ndim(a) == 0]
    # A constant of zero may have underflowed already.
    if all(map(_is_ordinary, jax.tree.leaves(numbers))) and all(map(np.any, scalars)):
        return False
    narrow, wide = _at_start(found, p0, precision), _at_start(read(_WIDE), p0, _WIDE)
    errors = np.where(np.isfinite(wide), narrow - wide, 0)
    return not np.all(norm(errors) <= _AGREEMENT * norm(np.where(np.isfinite(wide), wide, 0)))


def _is_ordinary(array: Any) -> bool:
    if not on_host(array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return True
    array = np.asarray(array)
    sizes = np.abs(array.flat[:: max(array.size // _SAMPLE, 1) | 1])
    # In a short vector, such as a start, each entry is a thing of its own.
    sizes = sizes if array.size <= _SHORT else np.fmax.reduce(sizes, keepdims=True)
    return not np.any((sizes > _ORDINARY) | ((sizes > 0) & (sizes < 1 / _ORDINARY)))


def _at_start(found: Reading, p0: PyTree, precision: Precision) -> HostArray:
    """The model beside its Jacobian, for the first fit."""

    def first(array: Any, ndim: int) -> HostArray:
        return np.asarray(array)[(0,) * (np.ndim(array) - ndim) + (...,)]

    layout, function = found.layout, found.function
    parts = jax.tree.map(lambda a, own: first(a, np.ndim(own)), layout.pick(p0), layout.parts)
    with precision.scope():
        start = as_numpy(layout.point(parts, precision, None))
        data = [first(a, a.ndim - found.batch_ndim) for a in found.x]
        objective = objective_of(function, count_rows(function, "model")[0], layout.size, data=data)
        return np.column_stack(HostObjective.of(objective, start).linearize(start))
