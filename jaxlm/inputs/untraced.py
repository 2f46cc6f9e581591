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

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen import internals
from jaxlm.codegen.cache import for_host
from jaxlm.codegen.internals import is_eager, outside_any_trace
from jaxlm.core.bounds import Box
from jaxlm.core.constraints import Constraints
from jaxlm.core.status import is_success
from jaxlm.inputs import functions
from jaxlm.inputs.arrays import Shape, is_concrete, to_check
from jaxlm.inputs.closures import may_update_numpy_in_place
from jaxlm.inputs.functions import UntraceableError
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, HostArray, ignore_fp_errors, namespace, safe_divisor
from jaxlm.problems.batched import Batch, zipped
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T, map_leaves
from jaxlm.tracing.counterparts import NoCounterpartError
from jaxlm.tracing.program import Program
from jaxlm.tracing.proxy import LostWriteError, with_proxies
from jaxlm.tracing.traced import Computation, Traced, Untraced, trace

# What a function is called with: the parts of the parameters, and a pytree of data.
Arguments = tuple[Sequence[object], object]

# The line that stopped a trace is the last one outside these.
_LIBRARIES = frozenset("contextlib jax jaxlib jaxlm numpy pandas scipy".split())
_NO_PROGRAM = Program((), {}, (), ())
# The share by which the parameters move for the second check, as a start may hide a term.
_NUDGE = 0.05
# JAX's special functions may differ from SciPy's by this share.
_SPECIAL_ERROR = 1e-7
# Plain calls are slow, so only this many of a batch's successes are sampled for a check.
_CHECKED_SUCCESSES = 32
# Fewer failures are sampled, since each is checked at three points.
_CHECKED_FAILURES = 8
# Each parameter whose extremes are checked adds two fits, so only this many are.
_CHECKED_PARAMETERS = 32
# The fits to try if the first one raises: scattered indices, modulo the size of the batch.
_OTHER_FITS = (1, -1, 7, 101)


def traced_or_plain(
    function: Callable[..., PyTree], name: str, examples: Arguments, samples: Arguments
) -> Traced:
    """The function of (parameters, data): traced if JAX can do that, and else as it is.

    `examples` are the types of its arguments, and `samples` their values at the start.
    """
    if internals.has_lost_threads():
        return _without_runtime(function, name, examples, samples)
    try:
        found = _with_numpys_updates(function, name, examples)
        found = found or functions.traced(function, name, *examples)
    except Exception as error:
        refusal = error
    else:
        # A function that catches all exceptions answers a tracer with some constant.
        if is_eager() and not _reads_parameters(found, examples[0]):
            with suppress(Exception):
                return untraced(function, name, examples, samples)
        return found
    # Under a transformation there may be no plain call to show what became of a mask or a unit.
    if not is_eager() and functions.remedy_for_data(refusal.__cause__ or refusal):
        raise refusal
    try:
        return untraced(function, name, examples, samples)
    except Exception:
        if functions.needs_concrete_values(refusal):
            raise
    raise refusal


def _with_numpys_updates(
    function: Callable[..., PyTree], name: str, examples: Arguments
) -> Traced | None:
    """A trace by proxies, if needed: JAX takes `a += b` for `a = a + b`, which no view sees."""
    if not may_update_numpy_in_place(function):
        return None
    # What JAX refuses is called as it is.
    functions.traced(function, name, *examples)
    try:
        return functions.traced(partial(with_proxies, function), name, *examples)
    except LostWriteError as error:
        raise UntraceableError(_why_untraceable(name, error)) from error
    except Exception:
        return None


def _without_runtime(
    function: Callable[..., PyTree], name: str, examples: Arguments, samples: Arguments
) -> Untraced:
    """For a forked process, where JAX would hang. A trace shows any use of JAX, and runs none."""

    def stays_in_numpy() -> None:
        if namespace(ignore_fp_errors(function)(*_for_plain_call(samples))) is not np:
            internals.claim_runtime()

    if not is_eager():
        internals.claim_runtime()
    jax.make_jaxpr(stays_in_numpy)()
    return untraced(function, name, examples, samples)


def _for_plain_call(samples: Arguments) -> Arguments:
    parts, data = _with_stand_ins(samples)
    # A start may hold integers, which the solve never passes.
    return map_leaves(lambda a: a.astype(float if a.dtype.kind in "biu" else a.dtype), parts), data


def _reads_parameters(function: Traced, parameters: object) -> bool:
    first = len(function.constants)
    return any(function.computation.reads[first : first + len(jax.tree.leaves(parameters))])


def untraced(
    function: Callable[..., PyTree], name: str, examples: Arguments, samples: Arguments
) -> Untraced:
    """The function for plain calls, with the types of its result and their precision."""
    plain = Untraced((), Computation(_NO_PROGRAM, None), call=function, name=name, epsilon=EPSILON)
    if not is_eager():
        result = _by_proxy(plain, examples, samples).computation.result
        return replace(plain, computation=Computation(_NO_PROGRAM, result))
    values = _for_plain_call(samples)
    try:
        answer = ignore_fp_errors(plain)(*values)
    except AttributeError as error:
        if error.name != "at":
            raise
        plain = replace(plain, call=lambda *given: function(*jax.tree.map(jnp.asarray, given)))
        answer = plain(*values)
    dtype = np.finfo(jax.tree.leaves(examples[0])[0].dtype).dtype

    def type_of(leaf: HostArray) -> jax.ShapeDtypeStruct:
        is_complex = leaf.dtype.kind == "c"
        return jax.ShapeDtypeStruct(leaf.shape, np.result_type(dtype, 1j) if is_complex else dtype)

    inexact = [a.dtype for a in jax.tree.leaves(answer) if a.dtype.kind in "fc"]
    epsilon = max([EPSILON, *(float(np.finfo(own).eps) for own in inexact)])
    computation = Computation(_NO_PROGRAM, jax.tree.map(type_of, answer))
    return replace(plain, computation=computation, epsilon=epsilon)


def at_some_fit(read: Callable[[int], T], is_batch: bool) -> T:
    """`read(0)`, or else `read` of another fit, since one that raises must not end its batch."""
    try:
        return read(0)
    except Exception as error:
        for fit in _OTHER_FITS if is_batch and not isinstance(error, UntraceableError) else ():
            with suppress(Exception):
                return read(fit)
        raise


def row_of_fit(rows: Array, batch_ndim: int, fit: int = 0) -> Array:
    """The entries of one fit, or made-up numbers of their shape if they are not concrete."""
    if not batch_ndim:
        return rows
    is_key = jax.dtypes.issubdtype(rows.dtype, jax.dtypes.extended)
    if is_concrete(rows) and not is_key and 0 not in rows.shape[:batch_ndim]:
        batch = rows.shape[:batch_ndim]
        place = np.unravel_index(fit % math.prod(batch), batch)
        return np.asarray(to_check(rows)[place])
    return _stand_in(rows.shape[batch_ndim:], rows.dtype)


def _is_at_hand(value: object) -> bool:
    return is_concrete(value) and not isinstance(value, jax.ShapeDtypeStruct)


def _stand_in(shape: Shape, dtype: np.dtype) -> HostArray:
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return np.zeros(shape)
    return np.random.default_rng(0).uniform(0.5, 1, shape).astype(dtype)


def _with_stand_ins(samples: T) -> T:
    return map_leaves(
        lambda a: np.asarray(a) if _is_at_hand(a) else _stand_in(a.shape, a.dtype), samples
    )


def _by_proxy(function: Untraced, examples: Arguments, samples: Arguments) -> Traced:
    """Trace with proxies for the arrays. Data whose `samples` are NumPy's become constants."""

    def call(inner: Callable[..., PyTree], parts: object, data: object) -> PyTree:
        constant = np.ndarray, np.generic
        data = map_leaves(lambda a, b: a.copy() if isinstance(a, constant) else b, samples[1], data)
        return inner(parts, data)

    try:
        return trace(partial(call, partial(with_proxies, function.call)), *examples)
    except LostWriteError as error:
        raise UntraceableError(_why_untraceable(function.name, error)) from error
    except Exception as error:
        stop = error
    # `jax.numpy` takes no proxy. A function that is written with it may only need numbers for data.
    with suppress(Exception):
        return trace(partial(call, function.call), *examples)
    if not functions.needs_concrete_values(stop):
        try:
            _outside_any_trace(function, *_with_stand_ins(samples))
        except Exception as error:
            if type(error) is type(stop):
                raise error from None
    raise UntraceableError(_why_untraceable(function.name, stop)) from stop


@ignore_fp_errors
def _outside_any_trace(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    with outside_any_trace():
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
    remedy = functions.remedy_for(error)
    is_of_write = isinstance(error, LostWriteError)
    rewrite = "Assign each result to a name" if is_of_write else "Write that line with jax.numpy"
    advice = f"it {remedy}" if remedy else f"{cause}. {rewrite}"
    return f"{name} cannot be traced{place}: {advice}."


def traced_tasks(tasks: Batch[Task]) -> Batch[Task]:
    """The tasks with a trace for each of their functions, or an `UntraceableError`."""
    start, box = tasks.rearranged(lambda task: task.start), tasks.rearranged(lambda task: task.box)
    objectives = traced_objective(tasks.rearranged(lambda task: task.objective), start, box)
    return tasks.replace(objective=objectives, constraints=traced_constraints(tasks))


def traced_constraints(tasks: Batch[Task]) -> Constraints | None:
    if tasks.stacked.constraints is None:
        return None
    start, box = tasks.rearranged(lambda task: task.start), tasks.rearranged(lambda task: task.box)
    rows = traced_objective(Batch(tasks.stacked.functions[1]), start, box)
    return replace(tasks.stacked.constraints, rows=rows.stacked)


def traced_objective(
    objectives: Batch[Objective], start: Batch[Point], box: Batch[Box | None] | None = None
) -> Batch[Objective]:
    if internals.has_lost_threads():
        raise UntraceableError(f"{internals.FORK_REMEDY}.")
    objective, own = objectives.stacked, (start.one_fit(), objectives.one_fit().data)
    x, data = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), own)
    examples = jax.eval_shape(Point.parts, x), data
    shared = jax.tree.map(lambda a: np.asarray(a) if _is_at_hand(a) else a, own[1])
    fits = zipped(start, box, objectives)
    first_start, first_box, first_objective = fits.select(partial(row_of_fit, batch_ndim=1))
    points = _points_to_check(first_start, first_box)

    def proxied(function: Traced) -> Traced:
        if not isinstance(function, Untraced):
            return function
        found = _by_proxy(function, examples, (points[0], shared))
        _check_trace(found, function, points, first_objective.data)
        return found

    function = proxied(objective.function)
    jacobian, aux = (f and proxied(f) for f in (objective.jacobian, objective.aux))
    objectives = objectives.replace(function=function, jacobian=jacobian, aux=aux)
    if function is objective.function:
        return objectives
    rows, mode = functions.count_rows(function, "").real, "rev" if objective.by_rows else None
    modes = functions.objective_of(function, rows, x.size, mode, jacobian=jacobian)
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
        task = tasks.select(partial(row_of_fit, batch_ndim=1, fit=fit))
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
        columns = (column[good] for column in (cost, *x.T[:_CHECKED_PARAMETERS]))
        chosen += [good[[column.argmin(), column.argmax()]] for column in columns]
    return sorted(set(np.concatenate(chosen).tolist()))


def with_functions_of(plain: Task, task: Task) -> Task:
    """The task as it was before its functions were traced, for the host."""
    objective, *rest = (
        replace(own, data=rows.data, observations=rows.observations)
        for own, rows in zip(plain.functions, task.functions, strict=True)
    )
    constraints = task.constraints and replace(task.constraints, rows=rest[0])
    return replace(task, objective=objective, constraints=constraints, mesh=None, solver=None)


def _points_to_check(start: Point, box: Box | None, sides: Sequence[int] = (0, 1)) -> list[PyTree]:
    """The parts of a point for each of the `sides`: 0 is the start, and ±1 a nudge from it."""
    x = _with_stand_ins(start)
    at = np.nan_to_num(x.coordinates, nan=1, posinf=1, neginf=1)
    shares = np.random.default_rng(0).uniform(_NUDGE / 2, _NUDGE, at.shape).astype(at.dtype)
    points = [at + side * x.euclidean_part(shares * safe_divisor(at)) for side in sides]
    if box is not None and _is_at_hand(box.lower) and _is_at_hand(box.upper):
        points = [np.clip(point, np.asarray(box.lower), np.asarray(box.upper)) for point in points]
    return [x.at(point).parts() for point in points]


def values_on_host(function: Traced, parts: PyTree, data: PyTree) -> PyTree:
    """The function's values in NumPy, at stand-ins for traced arguments. None if that fails."""
    arguments = _with_stand_ins((parts, data))
    if not isinstance(function, Untraced):
        is_at_hand = is_concrete(function.constants)
        return _outside_any_trace(_evaluate, function, *arguments) if is_at_hand else None
    # It may refuse stand-ins, or close over a traced value.
    with suppress(Exception):
        return _outside_any_trace(function, *arguments)
    return None


def _check_trace(found: Traced, function: Untraced, points: list[PyTree], data: PyTree) -> None:
    pairs = ([values_on_host(f, parts, data) for f in (function, found)] for parts in points)
    usable_pairs = [pair for pair in pairs if all(values is not None for values in pair)]
    if not jax.tree.leaves(usable_pairs):
        return
    plain, seen = (
        np.concatenate([np.ravel(a) for a in jax.tree.leaves(values)])
        for values in zip(*usable_pairs, strict=True)
    )
    limits = jnp.finfo(jax.tree.leaves(points)[0].dtype)
    epsilon, usable = max(function.epsilon, float(limits.eps)), np.abs(plain) < limits.max
    allowed = max(epsilon**0.5, _SPECIAL_ERROR) * np.abs(plain[usable]).max(initial=0)
    if seen.shape != plain.shape or not np.all(np.abs(seen[usable] - plain[usable]) <= allowed):
        raise UntraceableError(
            f"{function.name} cannot be traced: its trace gives other values than a plain call. "
            "It may draw random numbers, catch exceptions, or use a special function beyond the "
            "range in which JAX's is right. Write it with jax.numpy."
        )


_evaluate = for_host(Traced.__call__)
