"""A residual function with its start and arguments, alone or in a batch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import compress
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import PyTreeDef

from jaxlm.batch.devices import resolve_mesh
from jaxlm.inputs import functions, units
from jaxlm.inputs.arrays import Precision, Shape, as_array, is_array_like, is_number_list
from jaxlm.inputs.closures import warn_of_angles
from jaxlm.inputs.functions import RowCount
from jaxlm.inputs.labels import labels_of
from jaxlm.inputs.layout import Layout, as_batch, with_arrays, with_leaves
from jaxlm.inputs.problem import Settings, UserProblem, tasks_of
from jaxlm.inputs.sparsity import entries_at, read_pattern, with_sparsity
from jaxlm.inputs.untraced import Arguments, at_some_fit, row_of_fit, traced_or_plain, untraced
from jaxlm.linear.sparse.matrix import Pattern
from jaxlm.numerics import Array, as_real, namespace
from jaxlm.problems.batched import Batch
from jaxlm.problems.task import Errors
from jaxlm.pytrees import PyTree
from jaxlm.tracing.proxy import Proxy, unwrapped
from jaxlm.tracing.traced import Traced, Untraced

_Reader = Callable[[Callable[..., PyTree], str, Arguments, Arguments], Traced]


@contextmanager
def residual_problem(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[object],
    jac: str | Callable[..., PyTree] | None,
    settings: Settings,
    batching: tuple[object, int] | None = None,
    has_aux: bool = False,
    *,
    errors: Errors = None,
    sparsity: object = None,
    by_steps: bool = False,
) -> Iterator[UserProblem]:
    """The problem, within the scope of its precision. `batching` is (in_axes, batch_ndim).

    `sparsity` is the user's `jac_sparsity`. A solve `by_steps` looks for none.
    """
    if errors not in (None, "scaled", "absolute"):
        raise ValueError(
            f"errors is {errors!r}. Use 'absolute' if the residuals are divided by their standard "
            "deviations, 'scaled' to estimate the noise from the residuals, or None."
        )
    functions.require_callable(residual, "residual")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args is a {type(args).__name__}. Use a tuple, such as args=(data,).")
    if not (jac is None or callable(jac) or (isinstance(jac, str) and jac in ("fwd", "rev"))):
        raise ValueError(f"jac is {jac!r}. Use None, 'fwd', 'rev' or a function jac(x, *args).")
    (x0, args), mesh = resolve_mesh((x0, args), settings.mesh)
    settings, labels = replace(settings.aligned_with(x0), mesh=mesh), labels_of(x0)
    in_start = [*units.units_in("x0", x0), *settings.units()]
    if any(unit is not None for _, unit in in_start):
        units.warn_of_disagreement([*in_start, *(("args", units.unit_of(a)) for a in args)])
        warn_of_angles(residual, in_start)
    leaves, tree = jax.tree.flatten((with_arrays(x0, "x0"), *map(_argument, args)))
    # The leaves of (x0, *args) that differ from fit to fit, by position.
    mapped, batch = _mapped_leaves(leaves, tree, x0, *batching) if batching else ({}, None)
    ndim = len(batch or ())

    def start_of(fit: int) -> PyTree:
        own = {i: row_of_fit(rows, ndim, fit) for i, rows in mapped.items()}
        return with_leaves(tree, leaves, own)[0]

    layout = Layout.of(start_of(0), "x0", labels)
    precision = Precision.of(layout.arrays, leaves)
    first_argument = tree.children()[0].num_leaves
    data = {i: rows for i, rows in mapped.items() if i >= first_argument}
    data |= {i: precision.cast(a) for i, a in data.items() if jnp.issubdtype(a.dtype, jnp.inexact)}

    def of_parts(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def with_arguments(parts: Sequence[object], rows: dict[int, Array]) -> PyTree:
            is_jax = isinstance(jax.tree.leaves(parts)[0], jax.core.Tracer)
            guarded = [_guarded(leaf, is_jax) for leaf in leaves]
            return function(layout.build(parts), *with_leaves(tree, guarded, rows)[1:])

        return with_arguments

    with precision.scope():
        data_types = {i: jax.ShapeDtypeStruct(a.shape[ndim:], a.dtype) for i, a in data.items()}
        examples = layout.examples(precision), data_types

        def read(
            function: Callable[..., PyTree], name: str, how: _Reader = traced_or_plain
        ) -> Traced:
            def at(fit: int) -> Traced:
                own = {i: row_of_fit(a, ndim, fit) for i, a in data.items()}
                return how(of_parts(function), name, examples, (layout.pick(start_of(fit)), own))

            return at_some_fit(at, batch is not None)

        pair = _WithAux(residual) if has_aux else None
        values = residual if pair is None else pair.residual
        function = read(lambda *given: functions.as_result(values(*given), "residual"), "residual")
        aux: Traced | None = None
        if pair is not None and isinstance(function, Untraced):
            aux = read(pair.arrays, "residual", untraced)
        elif pair is not None:
            aux = functions.traced(of_parts(pair.arrays), "residual", *examples)
        rows = functions.count_rows(function, "residual")
        pattern = None if sparsity is None else read_pattern(sparsity, rows, layout.size)
        if callable(jac):
            matrix = partial(_matrix, function.computation.result, layout, rows, pattern)
            jacobian = read(lambda *given: matrix(jac(*given)), "jac")
            objective = functions.objective_of(function, rows.real, layout.size, jacobian=jacobian)
        else:
            objective = functions.objective_of(function, rows.real, layout.size, mode=jac)
        per_fit = {i: as_batch(a, a.ndim - ndim, batch).stacked for i, a in data.items()}
        objectives = Batch(objective).replace(data=Batch.per_fit(per_fit), aux=aux)
        starts = layout.pick(with_leaves(tree, leaves, mapped)[0])
        tasks = tasks_of(objectives, rows, starts, layout, precision, batch, settings)
        problem = UserProblem(
            tasks=tasks if errors is None else tasks.replace(errors=errors),
            layout=layout,
            precision=precision,
            batch=batch,
            is_complex=rows.is_complex,
            aux_of=None if pair is None else pair.aux_of,
        )
        problem = problem.traced_if_needed()
        yield problem if by_steps else with_sparsity(problem, pattern)


class _WithAux:
    """A function that returns (residual, aux). What is no number in aux is handed on as it is."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        self._others: list[object] = []

    def residual(self, *arguments: PyTree) -> PyTree:
        return self._both(*arguments)[0]

    def arrays(self, *arguments: PyTree) -> list[Array]:
        leaves, self._tree = jax.tree.flatten(self._both(*arguments)[1])
        is_array = [is_array_like(a) or isinstance(a, Number | Proxy) for a in leaves]
        self._others = [None if numeric else a for a, numeric in zip(leaves, is_array, strict=True)]
        return [functions.returned_array(a, "residual") for a in compress(leaves, is_array)]

    def aux_of(self, arrays: list[Array]) -> PyTree:
        found = iter(arrays)
        return self._tree.unflatten(next(found) if a is None else a for a in self._others)

    def _both(self, *arguments: PyTree) -> Sequence[PyTree]:
        pair = self._function(*arguments)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                f"has_aux is true, but residual returned a {type(pair).__name__} that is no pair. "
                "Return (residual, aux), or leave has_aux out."
            )
        return pair


def _guarded(leaf: object, is_jax: bool) -> object:
    """Protect an argument from writes: a plain call gets a copy, and a trace a read-only view."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    guarded = leaf.view() if is_jax else leaf.copy("K")
    guarded.flags.writeable = not is_jax
    return guarded


def _argument(value: object) -> object:
    """Lists of numbers and pandas columns become arrays. All else reaches the residual as it is."""
    if isinstance(value, list) and is_number_list(value):
        return as_array(value, "args")
    return jax.tree.map(_column_as_array, value)


def _column_as_array(value: object) -> object:
    """The residual may give durations a unit of its own, and need not read text or dates."""
    if not hasattr(value, "to_numpy") or getattr(value, "ndim", None) != 1:
        return value
    try:
        is_duration = units.is_duration(units.unit_of(value))
        return np.asarray(value) if is_duration else as_array(value, "args")
    except (TypeError, ValueError):
        return value


def _mapped_leaves(
    leaves: list[Any], tree: PyTreeDef, x0: object, in_axes: object, ndim: int
) -> tuple[dict[int, Array], Shape]:
    """The leaves of (x0, *args) that are for each fit, batch axes first, and the batch shape."""
    count = len(tree.children())
    if isinstance(in_axes, int) and is_number_list(x0) and np.ndim(leaves[0]) == 1:
        in_axes = (None, *[in_axes] * (count - 1))
    example = (None, *[0] * (count - 1))
    remedy = f"Give in_axes an integer or None for x0 and for each of args, such as {example}."
    try:
        prefix = tuple(in_axes) if isinstance(in_axes, list) else in_axes
        whole = jax.tree.broadcast(prefix, tree.unflatten(leaves), is_leaf=lambda a: a is None)
        axes = tree.flatten_up_to(whole)
    except ValueError as error:
        raise ValueError(f"in_axes does not match (x0, *args). {remedy}") from error
    if not isinstance(ndim, int) or ndim < 1:
        raise ValueError(f"batch_ndim is {ndim!r}. Use the number of batch axes, at least 1.")

    mapped = {}
    for i, (leaf, axis) in enumerate(zip(leaves, axes, strict=True)):
        if axis is None or not is_array_like(leaf) or leaf.ndim == 0:
            continue
        array = as_array(leaf, "args")
        first = axis % array.ndim
        if not -array.ndim <= axis < array.ndim or first + ndim > array.ndim:
            raise ValueError(
                f"in_axes maps axis {axis} of an array of shape {array.shape}. {remedy}"
            )
        batch_axes = tuple(range(first, first + ndim))
        mapped[i] = namespace(array).moveaxis(array, batch_axes, tuple(range(ndim)))
    shapes = {rows.shape[:ndim] for rows in mapped.values()}
    if len(shapes) != 1:
        found = f"different batch shapes, {sorted(shapes)}" if shapes else "no batch axis"
        raise ValueError(f"x0 and args have {found}. {remedy}")
    return mapped, shapes.pop()


def _matrix(
    result: PyTree, layout: Layout, rows: RowCount, pattern: Pattern | None, jacobian: PyTree
) -> Array:
    """The user's Jacobian, given as one matrix or as `jax.jacfwd` would give it, in real rows.

    With a `pattern`, only its entries.
    """
    jacobian = unwrapped(jacobian)
    if scipy.sparse.issparse(jacobian):
        if pattern is not None and jacobian.shape == pattern.shape:
            return entries_at(pattern, jacobian)
        jacobian = jacobian.toarray()
    xp = namespace(jacobian)
    shape = (rows.real // 2 if rows.is_complex else rows.real, layout.size)
    outputs, slots = jax.tree.leaves(result), layout.slots
    blocks = jax.tree.leaves(jacobian)
    matrix: Array | None
    wanted = [output.shape + slot.shape for output in outputs for slot in slots]
    if [np.shape(block) for block in blocks] == wanted and all(s.kind != "complex" for s in slots):
        remaining = iter(blocks)
        grid = [[xp.reshape(next(remaining), (o.size, s.size)) for s in slots] for o in outputs]
        matrix = xp.block(grid)
    else:
        matrix = None if isinstance(jacobian, dict) else xp.asarray(jacobian)
    if matrix is None or xp.atleast_2d(matrix).shape != shape:
        raise ValueError(
            f"jac returned shapes {[np.shape(block) for block in blocks]}. Return a matrix of "
            f"shape {shape}: a row for each residual, and a column for each tangent coordinate."
        )
    matrix = matrix.reshape(shape)
    matrix = as_real(matrix.T + 0j).T if rows.is_complex else matrix
    return matrix if pattern is None else entries_at(pattern, matrix)
