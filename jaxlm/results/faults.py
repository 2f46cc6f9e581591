"""What the message of a failed, eager solve adds to its status: the row or parameters at fault."""

import math

import numpy as np
import scipy.sparse

from jaxlm.codegen.internals import is_eager
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.runaways import log_growth
from jaxlm.core.status import Status
from jaxlm.inputs.arrays import is_concrete
from jaxlm.inputs.problem import UserProblem
from jaxlm.numerics import Array, HostArray, epsilon, ignore_fp_errors, norm, probing, safe_divisor
from jaxlm.operation.dispatch import runs_on_host
from jaxlm.problems.on_host import as_numpy, host_task
from jaxlm.problems.task import Outcome

# A parameter takes part in a runaway if its relative error is at least this share of the largest.
_LEAST_PART = 0.05
# A solve that stalled or used up its steps may be running away, if a parameter grew by this factor.
_SUSPICIOUS_GROWTH = 30
# A longer list of parameters would bury the message.
_MAX_NAMES = 8


@ignore_fp_errors
def diagnosis(problem: UserProblem, outcome: Outcome, row_name: str) -> str:
    """A sentence to append to the message, or nothing. `row_name` is what it calls a row."""
    if problem.batch is not None or not is_concrete(outcome.status):
        return ""
    status = int(np.asarray(outcome.status))
    is_broken = status in (Status.NONFINITE_RESIDUAL, Status.NONFINITE_JACOBIAN)
    may_run = status in (Status.RUNAWAY, Status.STALLED, Status.MAX_ITERATIONS)
    if not (is_broken or may_run) or not (is_eager() and is_concrete(problem.task)):
        return ""
    if is_broken:
        return _first_not_finite(problem, status, row_name)
    is_small = runs_on_host(problem.task) and problem.task.solver is None
    return _running_away(problem, outcome, status) if is_small else ""


def _first_not_finite(problem: UserProblem, status: int, row_name: str) -> str:
    task = host_task(problem.task)
    if task.solver is None:
        residual, dense = linearize_and_repair(task.objective, task.box, task.start)
        jacobian = scipy.sparse.coo_array(dense)
    else:
        residual, sparse = task.objective.linearize_sparse(task.start, task.box)
        jacobian = sparse.to_scipy().tocoo()
    broken = np.column_stack(jacobian.coords)[~np.isfinite(jacobian.data)].tolist()
    if status == Status.NONFINITE_RESIDUAL:
        broken = [[row, 0] for row in np.flatnonzero(~np.isfinite(residual))[:1].tolist()]
    if not broken:
        return ""
    row, column = broken[0]
    place = f"{row_name} {row // 2 if problem.is_complex else row}"
    if status == Status.NONFINITE_RESIDUAL:
        return f" The first is at {place}."
    name = problem.layout.name_of(column)
    return f" The first is the derivative for parameter {name} at {place}."


def _running_away(problem: UserProblem, outcome: Outcome, status: int) -> str:
    x, origin = as_numpy(outcome.x), np.asarray(problem.task.start.coordinates)
    has_grown = log_growth(x.coordinates, origin) > math.log(_SUSPICIOUS_GROWTH)
    if status != Status.RUNAWAY and not has_grown.any():
        return ""
    task = host_task(problem.task)
    with probing():
        jacobian = np.nan_to_num(task.objective.linearize(x)[1], posinf=0, neginf=0)
    is_free = (x.coordinates != 0) & (True if task.box is None else ~task.box.fixed)
    errors, weakest = _relative_errors(jacobian[:, is_free], x.coordinates[is_free])
    is_running = np.zeros(x.size, bool)
    is_running[is_free] = errors >= _LEAST_PART * errors.max(initial=0)
    is_likely = weakest < epsilon(jacobian) ** (1 / 3) and (has_grown & is_running).any()
    if not is_running.any() or not (status == Status.RUNAWAY or is_likely):
        return ""
    chosen = np.flatnonzero(is_running)[:_MAX_NAMES].tolist()
    listed = ", ".join(f"{problem.layout.name_of(i)} ({x.coordinates[i]:.2g})" for i in chosen)
    return f" {'Running' if status == Status.RUNAWAY else 'These may be running'} away: {listed}."


def _relative_errors(jacobian: HostArray, x: Array) -> tuple[Array, float]:
    """Each parameter's relative standard error, up to a factor, and the least singular value."""
    lengths = safe_divisor(np.asarray(norm(jacobian), float))
    _, values, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    errors = norm(right / np.maximum(values, epsilon(jacobian))[:, None])
    return np.nan_to_num(np.asarray(errors / (lengths * np.abs(x)))), float(values.min(initial=1))
