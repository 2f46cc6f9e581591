"""The pattern of a Jacobian, as the user gave it or as its trace shows, and the sparse task."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
import scipy.sparse

from jaxlm.codegen.internals import is_eager
from jaxlm.inputs.arrays import as_array, is_concrete
from jaxlm.inputs.functions import RowCount, UntraceableError
from jaxlm.inputs.problem import UserProblem
from jaxlm.linear.sparse.blocks import Kind
from jaxlm.linear.sparse.choice import solver_for
from jaxlm.linear.sparse.matrix import Pattern
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, namespace
from jaxlm.problems import policies
from jaxlm.problems.colouring import colouring_of
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Task
from jaxlm.pytrees import PyTree, map_leaves
from jaxlm.tracing.sparsity import find_pattern
from jaxlm.tracing.traced import Computation

# Up to this many parameters, a dense factorization takes less time than finding the pattern.
_FEW_PARAMETERS = 200
# From this many on, a dense solve is slow. It says why, and NumPy code is worth compiling.
_MANY_PARAMETERS = 1000
# A sparse J needs at most this share of the products that a dense one does.
_MOST_PRODUCTS = 0.25
# The search for a pattern gives up at this many entries, which take about a gigabyte to solve with.
_MOST_ENTRIES = 20_000_000
# The patterns that are remembered for one function, each for other values of its indices.
_REMEMBERED = 4

_log = logging.getLogger("jaxlm")


def read_pattern(given: Any, rows: RowCount, columns: int) -> Pattern | None:
    """`jac_sparsity`, over the real rows. None if all of them are dense."""
    if not is_concrete(given):
        raise TypeError(
            "jac_sparsity is traced, but the pattern must be known when the solve is compiled. "
            "Build it with NumPy or scipy.sparse, and do not pass it through jit."
        )
    if not scipy.sparse.issparse(given):
        given = np.atleast_2d(as_array(given, "jac_sparsity"))
    shape = rows.real // 2 if rows.is_complex else rows.real, columns
    if given.shape != shape:
        raise ValueError(
            f"jac_sparsity has shape {given.shape}. Give {shape}: a row for each residual, and a "
            "column for each tangent coordinate."
        )
    entries = scipy.sparse.csr_array(given, copy=True) != 0
    if not entries.nnz:
        raise ValueError("jac_sparsity is all zeros. Make it nonzero wherever the Jacobian may be.")
    entries = entries[np.arange(shape[0]).repeat(2)] if rows.is_complex else entries
    entries.sort_indices()
    pattern = Pattern(entries)
    return None if pattern.dense_rows().all() else pattern


def entries_at(pattern: Pattern, jacobian: Array | scipy.sparse.sparray) -> Array:
    """The entries of a user's Jacobian, which may have no others if it is on the host."""
    if namespace(jacobian) is not np:
        return jacobian[pattern.rows, pattern.columns]
    stored = scipy.sparse.csr_array(jacobian)
    entries: HostArray = stored[pattern.rows, pattern.columns]
    if np.count_nonzero(entries) < stored.count_nonzero():
        rows, columns = stored.nonzero()
        known = pattern.rows * np.int64(pattern.shape[1]) + pattern.columns
        first = np.isin(rows * np.int64(pattern.shape[1]) + columns, known).argmin()
        raise ValueError(
            f"jac_sparsity lacks the entry [{rows[first]}, {columns[first]}], which jac returned. "
            "Make it nonzero wherever the Jacobian may be, at any point."
        )
    return entries


class _Search(NamedTuple):
    """What a search for a pattern found, and all of the function's constants that it went by."""

    pattern: Pattern | None
    cause: str | None
    is_known: list[bool]
    read: dict[int, HostArray]


_SEARCHES: WeakKeyDictionary[Computation, list[_Search]] = WeakKeyDictionary()


def _search(objective: Objective, like: Point, most: int) -> _Search:
    """`like` and the objective's data stand for any values of their shapes."""
    function, constants = objective.function, objective.function.constants
    is_known = list(map(is_concrete, constants))
    earlier = _SEARCHES.setdefault(function.computation, [])
    for found in earlier:
        same = (np.array_equal(constants[i], a, equal_nan=True) for i, a in found.read.items())
        if found.is_known == is_known and all(same):
            return found

    def residual(step: Array, unknown: tuple[Point, PyTree], known: tuple[Array, ...]) -> Array:
        x, data = unknown
        rows = replace(objective, function=replace(function, constants=known), data=data)
        return rows.residual(x.retract(step))

    unknown = map_leaves(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (like, objective.data))
    step = jax.ShapeDtypeStruct((like.size,), like.coordinates.dtype)
    entries, cause, read = find_pattern(residual, step, unknown, constants, most)
    pattern = None if entries is None else Pattern(entries)
    found = _Search(pattern, cause, is_known, {i: np.array(constants[i]) for i in read})
    earlier[:] = [found, *earlier[: _REMEMBERED - 1]]
    return found


def _coloured(objective: Objective, pattern: Pattern, kinds: tuple[Kind, ...]) -> Objective:
    pulls = objective.reverse and not objective.is_untraced
    return replace(objective, colouring=colouring_of(pattern, kinds, pulls))


def with_sparse_constraints(task: Task, kinds: tuple[Kind, ...]) -> Task:
    """Find the pattern of any constraints. What cannot be found counts as dense rows."""
    if task.constraints is None:
        return task
    rows, shape = task.functions[1], (len(task.constraints.is_equality), task.start.size)
    pattern = None if rows.is_untraced else _search(rows, task.start, _MOST_ENTRIES).pattern
    if pattern is None or not len(pattern.columns):
        pattern = Pattern(scipy.sparse.csr_array(np.ones(shape, bool)))
    return replace(
        task, constraints=replace(task.constraints, rows=_coloured(rows, pattern, kinds))
    )


def with_solver(task: Task, linear_solver: str | None, on_host: bool) -> Task:
    incidences = tuple(rows.sparsity for rows in task.functions)
    return replace(task, solver=solver_for(incidences, linear_solver, on_host))


def with_sparsity(problem: UserProblem, given: Pattern | None) -> UserProblem:
    """The problem with a sparse Jacobian, if its pattern is `given` or is worth finding."""
    task = problem.task
    if given is not None:
        _check_options(task)
        # Differences cannot take a dense row in few calls, as reverse mode can.
        if task.objective.jacobian is None and given.dense_rows().any():
            problem = _traced_if_large(problem)
        return _made_sparse(problem, given, is_given=True)
    if not _may_gain(task):
        return problem
    traced, size = _traced_if_large(problem), task.start.size
    if traced.task.objective.is_untraced:
        return _noted(problem, "the residual cannot be traced")
    one, most = traced.tasks.one_fit(), int(min(_MOST_PRODUCTS * task.rows * size, _MOST_ENTRIES))
    pattern, cause, _, _ = _search(one.objective, one.start, most)
    if pattern is None or not len(pattern.columns):
        return _noted(problem, f"of {cause}") if cause else problem
    is_dense = pattern.dense_rows()
    products = pattern.widths[~is_dense].max(initial=0) + is_dense.sum()
    if is_dense.all() or products > _MOST_PRODUCTS * size:
        return _noted(problem, "too many of its rows are")
    return _made_sparse(traced, pattern, is_given=False)


def _may_gain(task: Task) -> bool:
    options = task.options
    is_chosen = options.linear_solver is not None or options.damping == "trust_region"
    if task.start.size <= _FEW_PARAMETERS or is_chosen or task.mesh is not None:
        return False
    return task.objective.jacobian is None and policies.linear_solver(task) != "residual_space"


def _traced_if_large(problem: UserProblem) -> UserProblem:
    if problem.batch is None and problem.task.start.size >= _MANY_PARAMETERS:
        with suppress(UntraceableError):
            return problem.traced()
    return problem


def _noted(problem: UserProblem, reason: str) -> UserProblem:
    if problem.task.start.size < _MANY_PARAMETERS:
        return problem
    note = f"The Jacobian was taken as dense, because {reason}. If it is not, give jac_sparsity."
    _log.info(note)
    return replace(problem, note=f" {note}")


def _made_sparse(problem: UserProblem, pattern: Pattern, is_given: bool) -> UserProblem:
    tasks, kinds = problem.tasks, (Kind(pattern.shape[1], 1),)
    objectives, one = tasks.rearranged(lambda task: task.objective), tasks.one_fit()
    one = replace(one, objective=_coloured(one.objective, pattern, kinds))
    one = with_sparse_constraints(one, kinds)
    on_host = is_eager() and one.mesh is None and (tasks.is_lone or one.is_untraced)
    one = with_solver(one, one.options.linear_solver, on_host)
    objectives = objectives.replace(colouring=one.objective.colouring, has_given_pattern=is_given)
    tasks = tasks.replace(objective=objectives, constraints=one.constraints, solver=one.solver)
    return replace(problem, tasks=tasks)


def _check_options(task: Task) -> None:
    options = task.options
    if options.linear_solver not in (None, "cholesky", "cg") or options.damping == "trust_region":
        raise ValueError(
            "jac_sparsity works with linear_solver='cholesky' or 'cg', and without a trust region. "
            "Leave linear_solver and damping out of options."
        )
