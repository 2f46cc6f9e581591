"""Functions that JAX cannot trace: those written with NumPy, SciPy or `math`, or with branches.

A single solve calls such a function as it is. A batch or a transformation needs a trace, which
proxies may give. That trace is believed only if it agrees with plain calls, at the start and where
the fits of an eager batch end.
"""

import linecache
import math
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen import internals
from jaxlm.codegen.cache import for_host, is_eager
from jaxlm.core.bounds import Box
from jaxlm.core.status import is_success
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.closures import may_update_numpy_in_place
from jaxlm.inputs.functions import (
    UntraceableError,
    count_rows,
    needs_numbers,
    objective_of,
    remedy_for,
    remedy_for_data,
    traced,
)
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, HostArray, ignore_fp_errors, namespace, safe_divisor
from jaxlm.problems.batched import Batch, zipped
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.counterparts import NoCounterpartError
from jaxlm.tracing.program import Program
from jaxlm.tracing.proxy import LostWriteError, with_proxies
from jaxlm.tracing.traced import Computation, Traced, Untraced, trace

# The line that stopped a trace is the last one outside these.
_LIBRARIES = frozenset("contextlib jax jaxlib jaxlm numpy pandas scipy".split())
_NO_PROGRAM = Program((), {}, (), ())
# The share by which the parameters move for the second check, as a start may hide a term.
_NUDGE = 0.05
# JAX's special functions may differ from SciPy's by this share.
_SPECIAL_ERROR = 1e-7
# Beside the extreme ones, so many successes and so many failures of a batch are checked.
_CHECKED_SUCCESSES, _CHECKED_FAILURES = 32, 8
# Places in a batch, counted round it.
_OTHER_FITS = (1, -1, 7, 101)


def any_function(
    function: Callable[..., PyTree], name: str, examples: PyTree, samples: PyTree
) -> Traced:
    """The function of (parameters, data): traced if JAX can do that, and else as it is.

    `examples` are the types of its arguments, and `samples` their values at the start.
    """
    if internals.has_lost_threads():
        return _without_runtime(function, name, examples, samples)
    try:
        found = _with_numpys_updates(function, name, examples) or traced(function, name, *examples)
    except Exception as error:
        refusal = error
    else:
        # A function that catches all exceptions answers a tracer with some constant.
        if is_eager() and not _reads_parameters(found, examples[0]):
            with suppress(Exception):
                return untraced(function, name, examples, samples)
        return found
    # Under a transformation there may be no plain call to show what became of a mask or a unit.
    if not is_eager() and remedy_for_data(refusal.__cause__ or refusal):
        raise refusal
    try:
        return untraced(function, name, examples, samples)
    except Exception:
        if needs_numbers(refusal):
            raise
    raise refusal


def _with_numpys_updates(
    function: Callable[..., PyTree], name: str, examples: PyTree
) -> Traced | None:
    """JAX traces plain arithmetic, but takes `a += b` for `a = a + b`, which no view sees."""
    if not may_update_numpy_in_place(function):
        return None
    # What JAX refuses is called as it is.
    traced(function, name, *examples)
    try:
        return traced(partial(with_proxies, function), name, *examples)
    except LostWriteError as error:
        raise UntraceableError(_why_untraceable(name, error)) from error
    except Exception:
        return None


def _without_runtime(
    function: Callable[..., PyTree], name: str, examples: PyTree, samples: PyTree
) -> Untraced:
    """In a forked process. Within a trace, any use of `jax.numpy` shows and runs nothing."""

    def stays_in_numpy() -> None:
        parts, data = _with_stand_ins(samples)
        if namespace(ignore_fp_errors(function)(jax.tree.map(_as_float, parts), data)) is not np:
            internals.about_to_run()

    if not is_eager():
        internals.about_to_run()
    jax.make_jaxpr(stays_in_numpy)()
    return untraced(function, name, examples, samples)


def _as_float(start: HostArray) -> HostArray:
    """A start may hold integers, which the solve never passes."""
    return start.astype(float if start.dtype.kind in "biu" else start.dtype)


def _reads_parameters(function: Traced, parameters: PyTree) -> bool:
    first = len(function.constants)
    return any(function.computation.reads[first : first + len(jax.tree.leaves(parameters))])


def untraced(
    function: Callable[..., PyTree], name: str, examples: PyTree, samples: PyTree
) -> Untraced:
    """The function with the types of its result."""
    plain = Untraced((), Computation(_NO_PROGRAM, None), function, name, EPSILON)
    if not is_eager():
        result = _by_proxy(plain, examples, samples).computation.result
        return replace(plain, computation=Computation(_NO_PROGRAM, result))
    parts, data = _with_stand_ins(samples)
    values = jax.tree.map(_as_float, parts), data
    try:
        answer = ignore_fp_errors(plain)(*values)
    except AttributeError as error:
        if error.name != "at":
            raise
        plain = replace(plain, call=lambda *given: function(*jax.tree.map(jnp.asarray, given)))
        answer = plain(*values)
    dtype = np.finfo(jax.tree.leaves(examples[0])[0].dtype).dtype

    def kind(leaf: HostArray) -> jax.ShapeDtypeStruct:
        is_complex = leaf.dtype.kind == "c"
        return jax.ShapeDtypeStruct(leaf.shape, np.result_type(dtype, 1j) if is_complex else dtype)

    inexact = [a.dtype for a in jax.tree.leaves(answer) if a.dtype.kind in "fc"]
    epsilon = max([EPSILON, *(float(np.finfo(own).eps) for own in inexact)])
    computation = Computation(_NO_PROGRAM, jax.tree.map(kind, answer))
    return replace(plain, computation=computation, epsilon=epsilon)


def from_some_fit(read: Callable[[int], T], is_batch: bool) -> T:
    """`read` of the first fit, or else of another: one that raises must not end its batch."""
    try:
        return read(0)
    except Exception as error:
        for fit in _OTHER_FITS if is_batch and not isinstance(error, UntraceableError) else ():
            with suppress(Exception):
                return read(fit)
        raise


def first_of(rows: Any, batch_ndim: int, fit: int = 0) -> Any:
    """The entries of the first fit, or of another; stand-ins, if those are not at hand."""
    if not batch_ndim:
        return rows
    if is_concrete(rows) and 0 not in rows.shape[:batch_ndim]:
        batch = rows.shape[:batch_ndim]
        place: Any = (*np.unravel_index(fit % math.prod(batch), batch), ...)
        return np.asarray(rows)[place]
    return _stand_in(rows.shape[batch_ndim:], rows.dtype)


def _is_at_hand(value: object) -> bool:
    return is_concrete(value) and not isinstance(value, jax.ShapeDtypeStruct)


def _stand_in(shape: tuple[int, ...], dtype: np.dtype[Any]) -> HostArray:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return np.zeros(shape)
    return np.random.default_rng(0).uniform(0.5, 1, shape).astype(dtype)


def _with_stand_ins(samples: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: np.asarray(a) if _is_at_hand(a) else _stand_in(a.shape, a.dtype), samples
    )


def _by_proxy(function: Untraced, examples: PyTree, samples: PyTree) -> Traced:
    """Of the data, those `samples` that are NumPy's become constants of the trace."""

    def call(inner: Callable[..., PyTree], parts: PyTree, data: PyTree) -> PyTree:
        return inner(
            parts, jax.tree.map(lambda a, b: a.copy() if _is_numpy(a) else b, samples[1], data)
        )

    try:
        return trace(partial(call, partial(with_proxies, function.call)), *examples)
    except LostWriteError as error:
        raise UntraceableError(_why_untraceable(function.name, error)) from error
    except Exception as error:
        stop = error
    # `jax.numpy` takes no proxy. A function that is written with it may only need numbers for data.
    with suppress(Exception):
        return trace(partial(call, function.call), *examples)
    if not needs_numbers(stop):
        try:
            _outside_any_trace(function, *_with_stand_ins(samples))
        except Exception as error:
            if type(error) is type(stop):
                raise error from None
    raise UntraceableError(_why_untraceable(function.name, stop)) from stop


def _is_numpy(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic)


@ignore_fp_errors
def _outside_any_trace(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    with jax.core.eval_context():
        return jax.tree.map(np.asarray, function(*arguments))


def _why_untraceable(name: str, error: Exception) -> str:
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES:
            path = frame.f_code.co_filename
            source = linecache.getline(path, line, frame.f_globals).strip()
            place = f' at "{path}", line {line}' + (f" (`{source}`)" if source else "")
    summary = str(error).strip().partition("\n")[0].rstrip(".")
    cause = summary if isinstance(error, NoCounterpartError) else f"it fails with: {summary}"
    remedy = remedy_for(error)
    is_of_write = isinstance(error, LostWriteError)
    rewrite = "Assign each result to a name" if is_of_write else "Write that line with jax.numpy"
    advice = f"it {remedy}" if remedy else f"{cause}. {rewrite}"
    return f"{name} cannot be traced{place}: {advice}."


def traced_tasks(tasks: Batch[Task]) -> Batch[Task]:
    """The tasks with a trace for each of their functions, or an `UntraceableError`."""
    start, box = tasks.rearranged(lambda task: task.start), tasks.rearranged(lambda task: task.box)
    objectives = traced_objective(tasks.rearranged(lambda task: task.objective), start, box)
    constraints = tasks.stacked.constraints
    if constraints is not None:
        rows = traced_objective(Batch(tasks.stacked.functions[1]), start, box)
        constraints = replace(constraints, rows=rows.stacked)
    return tasks.replace(objective=objectives, constraints=constraints)


def traced_objective(
    objectives: Batch[Objective], start: Batch[Point], box: Batch[Box | None] | None = None
) -> Batch[Objective]:
    if internals.has_lost_threads():
        raise UntraceableError(f"{internals.REMEDY}.")
    objective, own = objectives.stacked, (start.one_fit(), objectives.one_fit().data)
    x, data = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), own)
    examples = jax.eval_shape(Point.parts, x), data
    shared = jax.tree.map(lambda a: np.asarray(a) if _is_at_hand(a) else a, own[1])
    first = zipped(start, box, objectives).select(partial(first_of, batch_ndim=1))
    points = _points_to_check(first[0], first[1])

    def proxied(function: Traced | None) -> Any:
        if not isinstance(function, Untraced):
            return function
        found = _by_proxy(function, examples, (points[0], shared))
        _check_trace(found, function, points, first[2].data)
        return found

    function, jacobian = proxied(objective.function), proxied(objective.jacobian)
    objectives = objectives.replace(
        function=function, jacobian=jacobian, aux=proxied(objective.aux)
    )
    if function is objective.function:
        return objectives
    rows, mode = count_rows(function, "")[0], "rev" if objective.by_rows else None
    modes = objective_of(function, rows, x.size, mode, jacobian=jacobian)
    return objectives.replace(forward=modes.forward, reverse=modes.reverse, by_rows=modes.by_rows)


def check_endings(tasks: Batch[Task], plain: Task, outcome: Outcome) -> None:
    """Raise an `UntraceableError` unless the trace of `plain` is right where its solves ended.

    Plain calls for all of a batch would take longer than it did. So this takes the fits with the
    extremes of each parameter and of the cost, which a local fault would hit, and a sample.
    """
    x, status, cost = jax.tree.map(np.asarray, (outcome.x, outcome.status, outcome.cost))
    x = x if x.coordinates.ndim > 1 else jax.tree.map(lambda a: a[None], x)
    count = len(x.coordinates)
    succeeded = np.broadcast_to(is_success(status), count)
    for fit in _fits_to_check(x.coordinates, np.broadcast_to(cost, count), succeeded):
        end = jax.tree.map(itemgetter(fit), x)
        task = tasks.select(partial(first_of, batch_ndim=1, fit=fit))
        # A fit may have stalled at the edge of what is right in the trace.
        points = [end.parts()] if succeeded[fit] else _points_to_check(end, task.box, (0, 1, -1))
        for found, own in zip(task.functions, plain.functions, strict=True):
            if isinstance(own.function, Untraced):
                _check_trace(found.function, own.function, points, found.data)


def _fits_to_check(x: HostArray, cost: HostArray, succeeded: HostArray) -> list[int]:
    rng, has_ended = np.random.default_rng(0), np.isfinite(x.sum(1))
    good, bad = (np.flatnonzero(has_ended & flags) for flags in (succeeded, ~succeeded))
    chosen = [
        rng.choice(fits, min(len(fits), most), replace=False)
        for fits, most in ((good, _CHECKED_SUCCESSES), (bad, _CHECKED_FAILURES))
    ]
    if len(good):
        columns = (column[good] for column in (cost, *x.T[:_CHECKED_SUCCESSES]))
        chosen += [good[[column.argmin(), column.argmax()]] for column in columns]
    return sorted(set(np.concatenate(chosen).tolist()))


def with_functions_of(plain: Task, task: Task) -> Task:
    """The task as it was before its functions were traced, for the host."""
    objective, *rest = (
        replace(own, data=rows.data, observations=rows.observations)
        for own, rows in zip(plain.functions, task.functions, strict=True)
    )
    constraints = task.constraints and replace(task.constraints, rows=rest[0])
    return replace(task, objective=objective, constraints=constraints, mesh=None)


def _points_to_check(start: Point, box: Box | None, sides: Sequence[int] = (0, 1)) -> list[PyTree]:
    x = _with_stand_ins(start)
    at = np.nan_to_num(x.coordinates, nan=1, posinf=1, neginf=1)
    shares = np.random.default_rng(0).uniform(_NUDGE / 2, _NUDGE, at.shape).astype(at.dtype)
    points = [at + side * x.flat_part(shares * safe_divisor(at)) for side in sides]
    if box is not None and _is_at_hand(box.lower) and _is_at_hand(box.upper):
        points = [np.clip(point, np.asarray(box.lower), np.asarray(box.upper)) for point in points]
    return [x.at(point).parts() for point in points]


def sampled(function: Traced, parts: PyTree, data: PyTree) -> PyTree:
    """Its values in NumPy, with stand-ins for what is traced. None if there are none to be had."""
    arguments = _with_stand_ins((parts, data))
    if not isinstance(function, Untraced):
        is_at_hand = is_concrete(function.constants)
        return _outside_any_trace(_evaluate, function, *arguments) if is_at_hand else None
    try:
        return _outside_any_trace(function, *arguments)
    except Exception:
        # It may refuse stand-ins, or close over a traced value.
        return None


def _check_trace(found: Traced, function: Untraced, points: list[PyTree], data: PyTree) -> None:
    pairs = ([sampled(f, parts, data) for f in (function, found)] for parts in points)
    usable_pairs = [pair for pair in pairs if all(values is not None for values in pair)]
    if not jax.tree.leaves(usable_pairs):
        return
    wanted, seen = zip(*usable_pairs, strict=True)
    ours, theirs = (
        np.concatenate([np.ravel(a) for a in jax.tree.leaves(v)]) for v in (seen, wanted)
    )
    unit = max(function.epsilon, float(jnp.finfo(jax.tree.leaves(points)[0].dtype).eps))
    usable = np.abs(theirs) < jnp.finfo(jax.tree.leaves(points)[0].dtype).max
    allowed = max(unit**0.5, _SPECIAL_ERROR) * np.abs(theirs[usable]).max(initial=0)
    if ours.shape != theirs.shape or not np.all(np.abs(ours[usable] - theirs[usable]) <= allowed):
        raise UntraceableError(
            f"{function.name} cannot be traced: its trace gives other values than a plain call. "
            "It may draw random numbers, catch exceptions, or use a special function beyond the "
            "range in which JAX's is right. Write it with jax.numpy."
        )


_evaluate = for_host(Traced.__call__)
