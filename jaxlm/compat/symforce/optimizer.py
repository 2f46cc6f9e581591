"""SymForce's `Optimizer.Optimize`: its loop, and its check of the derivatives.

The check holds J against central differences, and H and g against JᵀJ and Jᵀr.
"""

import numbers
from typing import Any, cast

import numpy as np

from jaxlm.compat.symforce.index import Index
from jaxlm.compat.symforce.linearization import (
    Linearization,
    LinearizeFunc,
    checked_copy,
    is_sparse,
    lower_triangle,
)
from jaxlm.compat.symforce.rules import Estimate
from jaxlm.compat.symforce.solver import LevenbergMarquardtSolver
from jaxlm.compat.symforce.stats import OptimizationStats, OptimizationStatus
from jaxlm.compat.symforce.values import Values

_EPSILON = float(np.finfo(np.float64).eps)
# No one step suits every scale of parameter, so a column passes if any of these confirms it.
# The first balances truncation against rounding for parameters of size one.
_STEPS = _EPSILON ** (1 / 3) * np.array([1, 1e-3, 1e3, 1e-6, 1e6])
# Far above the error of a central difference, and far below that of a wrong formula.
_TOLERANCE = 1e-4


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
        if termination := solver.iterate(func, stats):
            stats.status, stats.failure_reason = termination
            break
    stats.best_linearization = solver.get_best_linearization()
    return solver.get_best_values(), stats


def with_derivative_check(func: LinearizeFunc, index: Index, epsilon: float) -> LinearizeFunc:
    def checked(values: Values, linearization: Linearization) -> None:
        def linearize(at: Values) -> Linearization:
            func(at, linearization)
            return checked_copy(linearization, index.tangent_dim, keep_jacobian=True)

        def residual_at(delta: np.ndarray) -> np.ndarray:
            return cast(
                np.ndarray, linearize(Estimate(values, index, epsilon).move(delta).values).residual
            )

        given = linearize(values.copy())
        if given.jacobian is None:
            raise ValueError("check_derivatives needs the callback to set linearization.jacobian.")
        # The solver rejects a point outside the domain, where there is nothing to compare.
        if np.isfinite(given.error()):
            _check_jacobian(given, index, residual_at)
            _check_products(given)
        linearization.residual, linearization.jacobian = given.residual, given.jacobian
        linearization.hessian_lower, linearization.rhs = given.hessian_lower, given.rhs

    return checked


def _check_jacobian(given: Linearization, index: Index, residual_at: Any) -> None:
    def is_confirmed(j: int, step: float) -> bool:
        delta = step * np.eye(1, index.tangent_dim, j)[0]
        ahead, behind = residual_at(delta), residual_at(-delta)
        with np.errstate(all="ignore"):
            change = 2 * (given.jacobian @ delta)
            # A step so short that rounding hides its effect confirms nothing, so rounding is
            # allowed for only at the rate of the first step.
            rounding = 8 * _EPSILON * np.abs(given.residual).max(initial=0) * step / _STEPS[0]
            error = np.abs(ahead - behind - change).max(initial=0)
            return bool(error <= _TOLERANCE * np.abs(change).max(initial=0) + rounding)

    keys = [entry.key for entry in index.entries for _ in range(entry.tangent_dim)]
    for j, key in enumerate(keys):
        if not any(is_confirmed(j, step) for step in _STEPS):
            raise AssertionError(
                f"Column {j} of linearization.jacobian, for {key!r}, differs from finite "
                "differences. Differentiate r(retract(x, δ)) by δ at zero."
            )


def _check_products(given: Linearization) -> None:
    jacobian, residual, hessian = given.jacobian, given.residual, given.hessian_lower
    gram = lower_triangle(jacobian.T @ jacobian, "JᵀJ")
    if is_sparse(gram) != is_sparse(hessian):
        gram, hessian = (m.toarray() if is_sparse(m) else m for m in (gram, hessian))
    # By Cauchy and Schwarz, these bound the entries in any units.
    norms = np.sqrt(gram.diagonal())
    difference = hessian - gram
    rows, columns = difference.nonzero()
    errors = np.abs(np.ravel(difference[rows, columns])) if len(rows) else 0
    if not np.all(errors <= _TOLERANCE * norms[rows] * norms[columns]):
        raise AssertionError("linearization.hessian_lower is not the lower triangle of JᵀJ.")
    limits = _TOLERANCE * norms * np.linalg.norm(residual)
    if not np.all(np.abs(given.rhs - jacobian.T @ residual) <= limits):
        raise AssertionError("linearization.rhs is not Jᵀr.")
