"""The loop of SymForce's `Optimizer.Optimize`."""

import numbers

from jaxlm.compat.symforce.derivatives import with_derivative_check
from jaxlm.compat.symforce.linearization import LinearizeFunc
from jaxlm.compat.symforce.solver import LevenbergMarquardtSolver
from jaxlm.compat.symforce.stats import OptimizationStats, OptimizationStatus
from jaxlm.compat.symforce.values import Values


def optimize(
    solver: LevenbergMarquardtSolver, func: LinearizeFunc, values: Values, num_iterations: int = -1
) -> tuple[Values, OptimizationStats]:
    """Reset `solver` to `values` and iterate. Returns the best values and the stats.

    A negative `num_iterations` stands for the parameter `iterations`. A solver without an index
    is given one of all keys, sorted. `values` is left as it is.

    >>> from jaxlm.compat.symforce import OptimizerParams, linearizer
    >>> func, values = linearizer(lambda v: v.at("x") ** 2 - 9), Values({"x": 1.0})
    >>> best, stats = optimize(LevenbergMarquardtSolver(OptimizerParams()), func, values)
    >>> stats.status.name, round(best.at("x"), 6)
    ('SUCCESS', 3.0)
    """
    if not isinstance(solver, LevenbergMarquardtSolver) or not callable(func):
        raise TypeError("Call optimize(solver, func, values), with a LevenbergMarquardtSolver.")
    if not isinstance(num_iterations, numbers.Integral):
        raise TypeError(f"num_iterations is {num_iterations!r}. Give an integer.")
    params, stats = solver.params(), OptimizationStats()
    limit = params.iterations if num_iterations < 0 else num_iterations
    if limit <= 0:
        raise ValueError(f"The limit on iterations is {limit}. It must be positive.")
    if params.check_derivatives and not params.include_jacobians:
        raise ValueError("check_derivatives needs the Jacobian. Set include_jacobians=True.")
    solver.reset(values)
    index = solver._index or values.create_index(sorted(values))
    solver.set_index(index)
    if params.check_derivatives:
        func = with_derivative_check(func, index, solver._epsilon)

    stats.status = OptimizationStatus.HIT_ITERATION_LIMIT
    for _ in range(limit):
        if verdict := solver.iterate(func, stats):
            stats.status, stats.failure_reason = verdict
            break
    stats.best_linearization = solver.get_best_linearization()
    return solver.get_best_values(), stats
