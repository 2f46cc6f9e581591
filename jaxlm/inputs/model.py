"""Tracing `model(x, *params)`, which also tells the data axes of y from its batch axes.

Whether float32 is enough for a fit whose data are stored in it.

It is not if it blurs x, as it does timestamps, or if the model underflows or overflows on the way,
as one in SI units may. Such a fit runs in float64 where JAX's rules allow, and else warns.
"""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import is_eager
from jaxlm.inputs.arrays import (
    Precision,
    as_array,
    is_array_like,
    is_blurred,
    is_concrete,
    warn_of_rounding,
)
from jaxlm.inputs.bounds import stack_entries
from jaxlm.inputs.data import without_gaps
from jaxlm.inputs.functions import (
    UntraceableError,
    count_rows,
    objective_of,
    returned_array,
    traced,
)
from jaxlm.inputs.labels import in_order, labels_of
from jaxlm.inputs.layout import Layout, with_arrays
from jaxlm.inputs.untraced import any_function, first_of
from jaxlm.numerics import Array, HostArray, ignore_fp_errors, namespace, norm, on_host
from jaxlm.problems.on_host import HostObjective, as_numpy
from jaxlm.pytrees import PyTree
from jaxlm.tracing.traced import Traced, Untraced, without_overflow

Shape = tuple[int, ...]

_MOST_READINGS = 64


@dataclass(frozen=True)
class TracedModel:
    """One reading of the inputs. `x` are the predictors' arrays, as `function` takes them.

    One that the model does not read is replaced by zeros, so that its gaps do not count.
    """

    function: Traced
    layout: Layout
    x: list[Any]
    shape: Shape
    is_read: list[bool]
    batch_ndim: int  # of each array of x
    x_of: Callable[[list[Any]], PyTree]  # x as the model takes it, from such arrays

    def without_gaps(self, shape: Shape) -> tuple[list[Any], Any]:
        """Of a table, nothing shows which columns an untraced function reads."""
        if isinstance(self.function, Untraced) and len(self.x) > 1:
            return self.x, None
        return without_gaps(self.x, shape, self.batch_ndim)


def starts_of(model: Callable[..., Any], p0: Any, in_batch: bool) -> PyTree:
    if labels_of(p0):
        p0 = in_order(p0, positional_names(signature_of(model)), "p0")
    if isinstance(p0, Mapping):
        return with_arrays(dict(p0), "p0")
    if in_batch and isinstance(p0, list | tuple) and len({np.shape(entry) for entry in p0}) > 1:
        return stack_entries(list(p0), "p0")
    start = as_array(p0, "p0")
    return start if start.ndim else start[None]


def read_model(
    model: Callable[..., Any],
    x: PyTree,
    y_shape: Shape,
    p0: PyTree,
    precision: Precision,
    in_batch: bool,
    x_per_fit: bool,
    fit: int,
) -> TracedModel:
    """Find the first reading of the shapes under which the model gives one data set of y.

    A model that is not traced is called with the values of this `fit`.
    """
    labels = _check_signature(model, p0)
    errors: list[Exception] = []
    for one, batch_ndim in itertools.islice(
        _readings(p0, x, y_shape, in_batch, x_per_fit, fit), _MOST_READINGS
    ):
        try:
            layout = Layout.of(one, "p0", labels)
            found = trace_model(
                model,
                x,
                layout,
                precision,
                batch_ndim if x_per_fit else 0,
                None if in_batch else y_shape,
                fit,
            )
            _check_shape(found.shape, y_shape, in_batch, batch_ndim)
            return found
        except UntraceableError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    if errors:
        raise errors[-1]
    given = f"{jax.tree.map(np.shape, p0)}{' and x is for each fit' if x_per_fit else ''}"
    raise ValueError(
        f"p0 has shape {given}, but y has shape {y_shape}. Give one value for each parameter"
        + (
            ", with the batch axes of y in front for what differs from fit to fit."
            if in_batch
            else "."
        )
    )


def _readings(
    p0: PyTree, x: PyTree, y_shape: Shape, in_batch: bool, x_per_fit: bool, fit: int
) -> Iterator[tuple[PyTree, int | None]]:
    """The parameters of one fit, and the number of batch axes where that reading settles it."""
    leaves, tree = jax.tree.flatten(p0)
    named = isinstance(p0, dict)
    shareable = named or p0.ndim == 1
    arrays = [leaf for leaf in jax.tree.leaves(x) if is_array_like(leaf) and leaf.ndim]
    for ndim in range(1, len(y_shape) + 1) if in_batch else ():
        batch = y_shape[:ndim]
        if x_per_fit and any(leaf.shape[:ndim] != batch for leaf in arrays):
            continue
        if named:
            candidates = [i for i, leaf in enumerate(leaves) if np.shape(leaf)[:ndim] == batch]
        else:
            candidates = [0] if p0.shape[:-1] == batch else []
        fewest = 0 if x_per_fit and shareable else 1
        for count in range(len(candidates), fewest - 1, -1):
            for chosen in itertools.combinations(candidates, count):
                one = [first_of(a, ndim, fit) if i in chosen else a for i, a in enumerate(leaves)]
                yield tree.unflatten(one), ndim
    if shareable and not x_per_fit:
        yield p0, None


def trace_model(
    model: Callable[..., Any],
    x: PyTree,
    layout: Layout,
    precision: Precision,
    x_batch_ndim: int | None,
    whole: Shape | None,
    fit: int = 0,
) -> TracedModel:
    """A scalar prediction is spread over the `whole` data set, if that is known."""
    leaves, tree = jax.tree.flatten(x)
    positions = [i for i, leaf in enumerate(leaves) if is_array_like(leaf)]
    given = [leaves[i] for i in positions]

    others = [None if i in positions else leaf for i, leaf in enumerate(leaves)]

    def x_of(arrays: list[Any]) -> PyTree:
        filled = dict(zip(positions, arrays, strict=True))
        return tree.unflatten([filled.get(i, leaf) for i, leaf in enumerate(others)])

    def predict(parts: list[Any], arrays: list[Any]) -> Array:
        x, params = x_of(arrays), layout.build(parts)
        value = model(x, **params) if isinstance(params, dict) else model(x, *params)
        array = returned_array(value, "model")
        is_spread = whole is not None and array.ndim == 0
        return namespace(array).broadcast_to(array, whole) if is_spread else array

    def attempt(keep_integers: bool) -> TracedModel:
        arrays = [_predictor(a, precision, keep_integers) for a in given]
        examples = [jax.ShapeDtypeStruct(a.shape[x_batch_ndim:], a.dtype) for a in arrays]
        samples = layout.parts, [first_of(a, x_batch_ndim or 0, fit) for a in arrays]
        function = any_function(predict, "model", (layout.examples(precision), examples), samples)
        shape = function.computation.result.shape
        if isinstance(function, Untraced):
            return TracedModel(
                function, layout, arrays, shape, [True] * len(arrays), x_batch_ndim or 0, x_of
            )
        if keep_integers:
            interpreted = partial(without_overflow, function)
            function = traced(interpreted, "model", layout.examples(precision), examples)
        reads = function.computation.reads
        is_read = reads[len(reads) - len(arrays) :]
        pairs = zip(arrays, is_read, strict=True)
        arrays = [a if used or not on_host(a) else np.zeros_like(a) for a, used in pairs]
        return TracedModel(function, layout, arrays, shape, is_read, x_batch_ndim or 0, x_of)

    # Integers would wrap around in arithmetic, so they stay only if the model indexes with them.
    try:
        return attempt(keep_integers=False)
    except (TypeError, ValueError, IndexError):
        if not any(jnp.issubdtype(a.dtype, jnp.integer) for a in given):
            raise
    return attempt(keep_integers=True)


def _predictor(array: Any, precision: Precision, keep_integers: bool) -> Any:
    if keep_integers and jnp.issubdtype(array.dtype, jnp.integer):
        return array.astype(jax.dtypes.canonicalize_dtype(np.int64))
    return array if array.dtype == bool else precision.cast(array)


def _check_shape(shape: Shape, y_shape: Shape, in_batch: bool, batch_ndim: int | None) -> None:
    if batch_ndim is None:
        batch_ndim = max(len(y_shape) - len(shape), 0) if in_batch else 0
    if shape == y_shape[batch_ndim:]:
        return
    if in_batch:
        remedy = "The last axes of y must be one data set, and the batch axes of p0 those of y."
    elif y_shape[-len(shape) :] == shape:
        remedy = "To fit many data sets, use fit_batch."
    else:
        remedy = "Make x and y describe the same points."
    raise ValueError(f"model returns shape {shape}, but y has shape {y_shape}. {remedy}")


def _check_signature(model: Callable[..., Any], p0: PyTree) -> list[str] | None:
    """The names of positional parameters; None for named ones."""
    named = isinstance(p0, dict)
    count = len(p0) if named else p0.shape[-1]
    labels = [f"p{i}" for i in range(count)]
    signature = signature_of(model)
    if signature is None:
        return None if named else labels
    try:
        signature.bind(None, **p0) if named else signature.bind(None, *labels)
    except TypeError as error:
        given = f"the names {list(p0)}" if named else f"{count} values"
        by_name = [p.name for p in signature.parameters.values() if p.kind is p.KEYWORD_ONLY]
        by_place = [p.name for p in signature.parameters.values() if p.kind is p.POSITIONAL_ONLY]
        remedy = "Give one starting value for each."
        if by_name and not named:
            remedy = f"It takes {by_name} by keyword only, so give p0 as a dict."
        elif by_place[1:] and named:
            remedy = f"It takes {by_place[1:]} by position only, so give p0 as a list."
        raise ValueError(
            f"p0 has {given}, but the parameters of model are {list(signature.parameters)[1:]}. "
            + remedy
        ) from error
    if named:
        return None
    names = positional_names(signature)
    return names[:count] + labels[len(names) :]


def signature_of(model: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return None


def positional_names(signature: inspect.Signature | None) -> list[str]:
    parameters = () if signature is None else signature.parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[1:]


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
    read: Callable[[Precision], TracedModel],
    x: PyTree,
    y: Any,
    p0: PyTree,
    precision: Precision,
    in_batch: bool,
    is_ready_made: bool,
) -> tuple[TracedModel, Precision]:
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


@ignore_fp_errors
def _leaves_range(
    read: Callable[[Precision], TracedModel],
    found: TracedModel,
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


def _at_start(found: TracedModel, p0: PyTree, precision: Precision) -> HostArray:
    """The model beside its Jacobian, for the first fit."""

    def first(array: Any, ndim: int) -> HostArray:
        return np.asarray(array)[(0,) * (np.ndim(array) - ndim) + (...,)]

    layout, function = found.layout, found.function
    parts = jax.tree.map(lambda a, own: first(a, np.ndim(own)), layout.pick(p0), layout.parts)
    with precision.scope():
        start = as_numpy(layout.points(parts, precision, None).stacked)
        data = [first(a, a.ndim - found.batch_ndim) for a in found.x]
        objective = objective_of(function, count_rows(function, "model")[0], layout.size, data=data)
        return np.column_stack(HostObjective.of(objective, start).linearize(start))
