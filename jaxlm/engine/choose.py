"""Choosing the parts of the careful solver from a task's shapes and options."""

from collections.abc import Callable
from functools import partial

from jax import Array
from jax.typing import ArrayLike

from jaxlm.core import linearize
from jaxlm.core.damping import Damping, Nielsen, TrustRegion
from jaxlm.core.iteration import Evaluate, Method
from jaxlm.core.objective import Rows
from jaxlm.core.options import Options
from jaxlm.core.stopping import Careful, default_tolerance
from jaxlm.core.strips import Strips
from jaxlm.core.task import Task
from jaxlm.linear.cholesky import NormalEquations, ResidualSpace
from jaxlm.linear.model import LinearModel
from jaxlm.linear.qr import QR

_DENSE_MODELS: dict[str, Callable[[Array, Array], LinearModel]] = {
    "qr": QR.of,
    "cholesky": NormalEquations.of,
    "residual_space": ResidualSpace,
}

# Up to so many parameters, a factorization costs little beside the Jacobian.
_FEW_PARAMETERS = 200
# Beyond these sizes of J and of the matrix to factor, products with J are the better buy.
_LARGEST_JACOBIAN = 30_000_000
_LARGEST_FACTOR = 1500

# From this size, J no longer fits in cache, and strips are faster.
_LONG_JACOBIAN = 30_000

_INITIAL_DAMPING = 1e-3


def linear_solver(task: Task) -> str:
    options, rows, columns = task.options, task.rows, task.start.size
    if options.linear_solver is not None:
        return options.linear_solver
    if columns > _FEW_PARAMETERS and options.damping != "trust_region":
        fits = rows * columns <= _LARGEST_JACOBIAN and min(rows, columns) <= _LARGEST_FACTOR
        if not fits and task.objective.reverse and task.objective.jacobian is None:
            return "cg"
        if columns >= 2 * rows:
            return "residual_space"
    return "cholesky" if options.derivative == "unrolled" else "qr"


def tolerance(task: Task) -> float:
    chosen = task.options.tolerance
    return default_tolerance(task.start.coordinates.dtype) if chosen is None else float(chosen)


def initial_damping(options: Options) -> ArrayLike:
    return _INITIAL_DAMPING if options.initial_damping is None else options.initial_damping


def damping(task: Task) -> Damping:
    options = task.options
    if (
        linear_solver(task) == "qr"
        and options.damping != "nielsen"
        and options.initial_damping is None
    ):
        return TrustRegion()
    return Nielsen(initial_damping(options))


def method(task: Task) -> Method:
    options = task.options
    # Reverse mode cannot pass a loop of unknown length, and each round of CG is dear.
    few_rounds = options.derivative == "unrolled" or linear_solver(task) == "cg"
    return Method(
        damping(task),
        Careful(tolerance(task), options.max_iterations),
        bound_rounds=2 if few_rounds else None,
        history_length=options.max_iterations if options.history else None,
    )


def rows_of(task: Task) -> Rows | Strips:
    """The objective of a prepared task, cut into strips if it is long or shared by devices."""
    is_long = task.rows * task.start.size >= _LONG_JACOBIAN or task.mesh is not None
    is_tall = task.start.size <= _FEW_PARAMETERS and linear_solver(task) == "qr"
    strips = is_long and is_tall and Strips.of(task.objective, task.start, task.mesh)
    return strips or task.objective


def evaluator(task: Task, rows: Rows | Strips) -> Evaluate:
    if isinstance(rows, Strips):
        return partial(linearize.in_strips, rows, task.box)
    name = linear_solver(task)
    if name == "cg":
        return linearize.matrix_free(rows, task.box)
    mend = task.options.derivative != "unrolled"
    return partial(linearize.dense, _DENSE_MODELS[name], rows, task.box, mend=mend)
