"""Tracing `model(x, *params)`, which tells the batch axes of y.

The shapes alone may allow several readings of which axes are batch axes. They are tried in turn,
until the model gives one data set of y.

A user's code is traced on every call, since it may read globals. A ready model's trace is kept.
"""

import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import combinations, islice

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import CAPACITY
from jaxlm.codegen.internals import has_lost_threads, is_eager
from jaxlm.inputs.arrays import Precision, Shape, as_array, is_array_like, is_concrete, to_check
from jaxlm.inputs.bounds import stack_entries
from jaxlm.inputs.data import FitData
from jaxlm.inputs.functions import UntraceableError, returned_array, traced
from jaxlm.inputs.labels import labels_of, ordered_by_names
from jaxlm.inputs.layout import Layout, with_arrays, with_leaves
from jaxlm.inputs.untraced import Arguments, row_of_fit, traced_or_plain
from jaxlm.numerics import Array, namespace, on_host
from jaxlm.pytrees import PyTree
from jaxlm.tracing.traced import Traced, Untraced, without_overflow

# A function of x and the parameters.
ModelFn = Callable[..., object]

# Each reading costs a trace, and a dict of n starts may have 2ⁿ of them.
_MOST_READINGS = 64


@dataclass(frozen=True, kw_only=True)
class TracedModel:
    function: Traced  # of the parameters' parts and the arrays `x`
    layout: Layout
    x: list[Array]  # with zeros for an array that is not read, so that its gaps do not count
    shape: Shape  # of one data set
    is_read: list[bool]  # for each array of x
    batch_ndim: int  # of each array of x
    x_of: Callable[[Sequence[object]], PyTree]  # x as the model takes it, from such arrays

    def without_gaps(self, shape: Shape) -> tuple[list[Array], Array | None]:
        """Replace each NaN of x by a number, and flag the data points that had one.

        A missing point has no residual, but a NaN there would spoil reverse-mode derivatives.
        """
        # Nothing shows which columns of a table an untraced function reads.
        if isinstance(self.function, Untraced) and len(self.x) > 1:
            return self.x, None
        filled, broken, batch_ndim = [], None, self.batch_ndim
        for leaf in self.x:
            # The axes of the points are the last or the first of those that one fit has.
            own = tuple(range(batch_ndim, leaf.ndim))
            extra = len(own) - len(shape)
            spare = own[:extra] if leaf.shape[batch_ndim + extra :] == shape else own[len(shape) :]
            points = tuple(axis for axis in own if axis not in spare)
            can_have_gaps = leaf.dtype.kind == "f" and tuple(leaf.shape[a] for a in points) == shape
            if not can_have_gaps or (is_concrete(leaf) and not _has_nan(to_check(leaf))):
                filled.append(leaf)
                continue
            xp = namespace(leaf)
            gaps = xp.isnan(leaf)
            largest = xp.max(xp.where(gaps, -np.inf, leaf), points, keepdims=True)
            filled.append(xp.where(gaps, xp.where(largest > -np.inf, largest, 1), leaf))
            here = xp.any(gaps, spare).reshape((*leaf.shape[:batch_ndim], math.prod(shape)))
            broken = here if broken is None else broken | here
        return filled, broken


def _has_nan(array: Array) -> bool:
    return bool(namespace(array).isnan(array).any())


def read_p0(model: ModelFn, p0: object, in_batch: bool) -> PyTree:
    """`p0` as a dict of arrays, or as one array with the parameters along its last axis."""
    if labels_of(p0):
        p0 = ordered_by_names(p0, positional_names(signature_of(model)), "p0")
    if isinstance(p0, Mapping):
        return with_arrays(dict(p0), "p0")
    if in_batch and isinstance(p0, list | tuple) and len({np.shape(entry) for entry in p0}) > 1:
        return stack_entries(p0, "p0")
    start = as_array(p0, "p0")
    return start if start.ndim else start[None]


def read_model(
    model: ModelFn, data: FitData, p0: PyTree, precision: Precision, fit: int
) -> TracedModel:
    """Find the first reading of the shapes under which the model gives one data set of y.

    A model that is not traced is called with the values of this `fit`.
    """
    labels = _check_signature(model, p0)
    whole = None if data.in_batch else data.y.shape
    errors: list[Exception] = []
    for start, batch_ndim in islice(_readings(p0, data, fit), _MOST_READINGS):
        x_batch_ndim = (batch_ndim or 0) if data.x_per_fit else 0
        try:
            layout = Layout.of(start, "p0", labels)
            found = trace_model(model, data.x, layout, precision, x_batch_ndim, whole, fit)
            _check_shape(found.shape, data.y.shape, data.in_batch, batch_ndim)
            return found
        except UntraceableError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
    if errors:
        raise errors[-1]
    given = f"{jax.tree.map(np.shape, p0)}{' and x is for each fit' if data.x_per_fit else ''}"
    per_fit = ", with the batch axes of y in front for what differs from fit to fit"
    raise ValueError(
        f"p0 has shape {given}, but y has shape {data.y.shape}. Give one value for each parameter"
        f"{per_fit if data.in_batch else ''}."
    )


def _readings(p0: PyTree, data: FitData, fit: int) -> Iterator[tuple[PyTree, int | None]]:
    """For each reading, the start of one fit, and the number of batch axes if that is settled."""
    y_shape, x_per_fit = data.y.shape, data.x_per_fit
    leaves, tree = jax.tree.flatten(p0)
    named = isinstance(p0, dict)
    shareable = named or p0.ndim == 1
    arrays = [leaf for leaf in jax.tree.leaves(data.x) if is_array_like(leaf) and leaf.ndim]
    for ndim in range(1, len(y_shape) + 1) if data.in_batch else ():
        batch = y_shape[:ndim]
        if x_per_fit and any(leaf.shape[:ndim] != batch for leaf in arrays):
            continue
        if named:
            candidates = [i for i, leaf in enumerate(leaves) if np.shape(leaf)[:ndim] == batch]
        else:
            candidates = [0] if p0.shape[:-1] == batch else []
        fewest = 0 if x_per_fit and shareable else 1
        for count in range(len(candidates), fewest - 1, -1):
            for chosen in combinations(candidates, count):
                one = [row_of_fit(a, ndim, fit) if i in chosen else a for i, a in enumerate(leaves)]
                yield tree.unflatten(one), ndim
    if shareable and not x_per_fit:
        yield p0, None


def trace_model(
    model: ModelFn,
    x: PyTree,
    layout: Layout,
    precision: Precision,
    x_batch_ndim: int,
    whole: Shape | None,
    fit: int = 0,
) -> TracedModel:
    """A scalar prediction is spread over the `whole` data set, if that is known."""
    leaves, tree = jax.tree.flatten(x)
    positions = [i for i, leaf in enumerate(leaves) if is_array_like(leaf)]
    given = [leaves[i] for i in positions]
    # `x_of` outlives this call, and must not keep the user's arrays alive.
    others = [None if i in positions else leaf for i, leaf in enumerate(leaves)]

    is_plain = len(given) == len(leaves) and len(layout.parts) == len(layout.leaves)
    recipe = _recipe_of(model) if is_plain and is_eager() and not has_lost_threads() else None
    is_x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def x_of(arrays: Sequence[object]) -> PyTree:
        return with_leaves(tree, others, dict(zip(positions, arrays, strict=True)))

    def predict(parts: Sequence[object], arrays: Sequence[object]) -> Array:
        x, params = x_of(arrays), layout.build(parts)
        value = model(x, **params) if isinstance(params, dict) else model(x, *params)
        array = returned_array(value, "model")
        is_spread = whole is not None and array.ndim == 0
        return namespace(array).broadcast_to(array, whole) if is_spread else array

    def attempt(keep_integers: bool) -> TracedModel:
        arrays = [_predictor(a, precision, keep_integers) for a in given]
        examples = [jax.ShapeDtypeStruct(a.shape[x_batch_ndim:], a.dtype) for a in arrays]
        types = layout.examples(precision), examples
        samples = layout.parts, [row_of_fit(a, x_batch_ndim, fit) for a in arrays]
        key = recipe, layout.tree, tree, whole, tuple(types[0]), tuple(examples), is_x64
        function = _ready_trace(_ReadyCall(key, predict, types)) if recipe else None
        function = function or traced_or_plain(predict, "model", types, samples)
        shape, is_read = function.computation.result.shape, [True] * len(arrays)
        if not isinstance(function, Untraced):
            if keep_integers:
                function = traced(partial(without_overflow, function), "model", *types)
            reads = function.computation.reads
            is_read = reads[len(reads) - len(arrays) :]
        pairs = zip(arrays, is_read, strict=True)
        return TracedModel(
            function=function,
            layout=layout,
            x=[a if used or not on_host(a) else np.zeros_like(a) for a, used in pairs],
            shape=shape,
            is_read=is_read,
            batch_ndim=x_batch_ndim,
            x_of=x_of,
        )

    # Integers would wrap around in arithmetic, so they stay only if the model indexes with them.
    try:
        return attempt(keep_integers=False)
    except (TypeError, ValueError, IndexError):
        if not any(jnp.issubdtype(a.dtype, jnp.integer) for a in given):
            raise
    return attempt(keep_integers=True)


def _recipe_of(value: object) -> str | tuple[object, ...] | None:
    """What a model is built from, unless that holds code of the user's, which may read globals."""
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    is_ours = type(value).__module__.startswith("jaxlm.models.")
    # A model is equal to another of its type and `_arguments`.
    arguments = value._arguments() if is_ours and hasattr(value, "_arguments") else value
    if not isinstance(arguments, tuple):
        return None
    recipes = tuple(map(_recipe_of, arguments))
    return None if None in recipes else (type(value), recipes)


@dataclass(frozen=True)
class _ReadyCall:
    """A call of a ready model, whose trace depends on nothing but the `key`."""

    key: Hashable
    predict: Callable[..., Array] = field(compare=False)
    types: Arguments = field(compare=False)


@lru_cache(maxsize=CAPACITY)
def _ready_trace(call: _ReadyCall) -> Traced | None:
    """None if it fails. The general way then finds out why, or calls the model as it is."""
    with suppress(TypeError, ValueError, IndexError):
        return traced(call.predict, "model", *call.types)
    return None


def _predictor(array: Array, precision: Precision, keep_integers: bool) -> Array:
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


def _check_signature(model: ModelFn, p0: PyTree) -> list[str] | None:
    """Check that the model takes `p0`. Return a name for each entry, or None if it is a dict."""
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
    names = positional_names(signature)
    return None if named else names[:count] + labels[len(names) :]


def signature_of(model: ModelFn) -> inspect.Signature | None:
    try:
        return inspect.signature(model)
    except (TypeError, ValueError):
        return None


def positional_names(signature: inspect.Signature | None) -> list[str]:
    """The names of the parameters after x that can be given by position."""
    parameters = () if signature is None else signature.parameters.values()
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return names[1:]
