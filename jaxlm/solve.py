"""Least squares for any residual function, alone or in a batch."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.core.task import Outcome
from jaxlm.inputs.problem import Problem, Settings
from jaxlm.inputs.residual import residual_problem
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree, pytree
from jaxlm.report.document import Report
from jaxlm.report.entries import entries_of
from jaxlm.report.solutions import solution_report
from jaxlm.results import AnyArray, Result

Jacobian = Literal["fwd", "rev"] | Callable[..., PyTree] | None


@pytree
class Solution(Result):
    """The result of `least_squares`, with the fields that all results share.

    Attributes:
        x: The parameters, with the structure of the start.
        residual: What the residual function returns at `x`.
    """

    x: PyTree
    residual: PyTree

    def __repr__(self) -> str:
        return self._repr("x")

    def _columns(self) -> dict[str, AnyArray]:
        return {e.name: e.value for e in entries_of(self.x, np.ndim(self.status))}

    def _report(self) -> Report:
        return solution_report(self, self.x)


def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[Any] = (),
    *,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
) -> Solution:
    """Minimise ½‖residual(x, *args)‖² over x.

    Args:
        residual: Written with `jax.numpy`. It returns an array or a pytree of arrays.
        x0: The start: a pytree of arrays and manifold elements. A list of numbers is one vector.
        args: Further arguments of `residual`.
        jac: `"fwd"`, `"rev"`, or a function `jac(x, *args)` that returns the Jacobian in the
            tangent space. The default is `jax.jacfwd`, unless reverse mode is needed or far
            cheaper.
        bounds: `(lower, upper)`, each a scalar or a prefix of `x0`. Parts left out are unbounded.
        fixed: Parameters held at their start: a boolean prefix of `x0`, or names.
        constraints: Equalities and inequalities that `x` must meet.
        loss: One of `jaxlm.losses`, or a function ρ(z) of the squared residual.
        options: Settings of the solver.
        mesh: Devices that share the rows. By default, those over which the data are sharded.

    >>> sol = least_squares(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1.0])
    >>> print(sol.success, sol.x.round(9))
    True [1. 1.]
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    with residual_problem(residual, x0, args, jac, settings) as problem:
        return solution_of(problem, problem.solve())


def least_squares_batch(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[Any] = (),
    *,
    in_axes: Any = 0,
    batch_ndim: int = 1,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
) -> Solution:
    """Solve many independent problems, as `least_squares` would one by one, but far faster.

    Args:
        in_axes: The batch axis of each of `(x0, *args)`, as for `jax.vmap`; `None` shares a value.
            Scalars are always shared, and so is a start that is a plain list of numbers.
        batch_ndim: How many batch axes there are, beginning at the one that `in_axes` names.
        mesh: Devices that share the problems. By default, those over which the data are sharded.

    `bounds` and `fixed` are shared, or have the batch axes in front.

    >>> squares = np.array([4.0, 9.0, 16.0])
    >>> least_squares_batch(lambda x, a: x**2 - a, 1.0, (squares,)).x.round(9)
    array([2., 3., 4.])
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    with residual_problem(residual, x0, args, jac, settings, (in_axes, batch_ndim)) as problem:
        return solution_of(problem, problem.solve())


def solution_of(problem: Problem, outcome: Outcome) -> Solution:
    x = problem.layout.build(outcome.x.parts())
    solution = Solution(x=x, residual=outcome.residual, **problem.common_fields(outcome))
    return solution._with_fault(problem.fault(outcome, "residual"))
