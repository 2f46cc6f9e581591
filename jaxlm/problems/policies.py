"""Choosing the parts of a solve from a task's shapes and options."""

from collections.abc import Callable
from functools import partial
from typing import cast

from jaxlm.core.damping import Nielsen, TrustRegion
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Evaluate, Method
from jaxlm.core.options import Options, history_length
from jaxlm.core.retraction import FeasibleRetraction
from jaxlm.core.rows import Rows
from jaxlm.core.stopping import UntilOptimalOrStalled, default_tolerance
from jaxlm.linear import pivoted
from jaxlm.linear.cholesky import NormalEquations, ResidualSpace
from jaxlm.linear.conjugate_gradients import MatrixFree
from jaxlm.linear.model import LinearModel
from jaxlm.linear.qr import QR
from jaxlm.numerics import Array, on_host
from jaxlm.problems import callbacks, evaluators, sparse
from jaxlm.problems.on_host import plain_calls
from jaxlm.problems.row_blocks import RowBlocks
from jaxlm.problems.task import Task

_DENSE_MODELS: dict[str, Callable[[Array, Array], LinearModel]] = {
    "qr": QR.of,
    "cholesky": NormalEquations.of,
    "residual_space": ResidualSpace,
    "cg": MatrixFree.of_matrix,
}

# Up to this many parameters, a factorization costs little beside the Jacobian.
_FEW_PARAMETERS = 200
# If J has more entries, products with it are cheaper than holding it.
_MAX_JACOBIAN_ENTRIES = 30_000_000
# If the matrix to factor has more rows, conjugate gradients are cheaper.
_MAX_FACTOR_SIZE = 1500
# From this many entries on, J no longer fits in cache, and blocks of rows are faster.
_LONG_JACOBIAN = 30_000
# The customary start, at which the first step is nearly Gauss-Newton's.
_INITIAL_DAMPING = 1e-3


def linear_solver(task: Task) -> str:
    options, rows, columns = task.options, task.rows, task.start.size
    if task.solver is not None:
        return "sparse"
    if options.linear_solver is not None:
        return options.linear_solver
    if columns > _FEW_PARAMETERS and options.damping != "trust_region":
        is_large = rows * columns > _MAX_JACOBIAN_ENTRIES or min(rows, columns) > _MAX_FACTOR_SIZE
        if is_large and task.objective.reverse and task.objective.jacobian is None:
            return "cg"
        if columns >= 2 * rows:
            return "residual_space"
    return "cholesky" if options.derivative == "unrolled" else "qr"


def tolerance(task: Task) -> float:
    chosen = task.options.tolerance
    if chosen is not None:
        return float(chosen)
    resolved = (calls.least_tolerance for calls in map(plain_calls, task.functions) if calls)
    if task.solver is not None:
        return max([sparse.default_tolerance_of(task), *resolved])
    return max([default_tolerance(task.start.coordinates.dtype), *resolved])


def initial_damping(options: Options) -> Array | float:
    given = cast(Array | None, options.initial_damping)
    return _INITIAL_DAMPING if given is None else given


def has_sensitivity(task: Task) -> bool:
    """Whether derivatives of the solution are asked for, and take a dense inverse Hessian."""
    # Constraints make the system indefinite, which rules conjugate gradients out.
    is_dense = linear_solver(task) in ("qr", "cholesky") or task.constraints is not None
    return task.sensitivity and is_dense and task.solver is None


def method(task: Task, smooth: bool = False) -> Method[Evaluation]:
    """Steps are `smooth` if reverse mode can differentiate them."""
    options, name = task.options, linear_solver(task)
    if name == "sparse":
        return sparse.method(task, tolerance(task), smooth or options.derivative == "unrolled")
    has_radius = name == "qr" and options.damping != "nielsen" and options.initial_damping is None
    # Reverse mode cannot pass a loop of unknown length, and each round of CG is dear.
    few_rounds = smooth or options.derivative == "unrolled" or name == "cg"
    return Method(
        FeasibleRetraction(task.box, rounds=2 if few_rounds else None),
        TrustRegion() if has_radius else Nielsen(initial_damping(options)),
        UntilOptimalOrStalled(tolerance(task), options.max_iterations),
        history_length(options),
    )


def rows_of(task: Task) -> Rows | RowBlocks:
    """The objective of a prepared task, cut into blocks if it is long or shared by devices."""
    if on_host(task.start.coordinates):
        return task.objective
    is_long = task.rows * task.start.size >= _LONG_JACOBIAN or task.mesh is not None
    is_tall = task.start.size <= _FEW_PARAMETERS and linear_solver(task) == "qr"
    blocks = is_long and is_tall and RowBlocks.of(task.objective, task.start, task.mesh)
    return blocks or task.objective


def evaluator(task: Task, rows: Rows | RowBlocks, smooth: bool = False) -> Evaluate:
    if isinstance(rows, RowBlocks):
        return partial(evaluators.in_blocks, rows, task.box)
    name, is_traced = linear_solver(task), not on_host(task.start.coordinates)
    if name == "sparse":
        evaluate = sparse.evaluator(task, rows, smooth)
        is_dear = task.objective.is_differenced
        return partial(callbacks.sparing, evaluate, rows) if is_dear else evaluate
    if name == "cg" and is_traced:
        return evaluators.matrix_free(rows, task.box)
    if task.objective.is_differenced:
        evaluate = partial(evaluators.dense, _DENSE_MODELS[name], rows, task.box, repairs=False)
        return partial(callbacks.sparing, evaluate, rows)
    model_of = _DENSE_MODELS["cholesky" if smooth and name == "qr" else name]
    if model_of == QR.of and is_traced and task.start.size <= pivoted.MAX_COLUMNS:
        model_of = partial(pivoted.PivotedQR.of, is_bounded=task.box is not None)
    repairs = task.options.fallback and not smooth
    return partial(evaluators.dense, model_of, rows, task.box, repairs=repairs)
