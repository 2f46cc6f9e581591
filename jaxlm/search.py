"""Least squares from many starts."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxlm.constraints.kinds import Constraint
from jaxlm.core.options import Options
from jaxlm.inputs.problem import Settings
from jaxlm.inputs.residual import residual_problem
from jaxlm.inputs.starts import centre_of
from jaxlm.losses import Loss
from jaxlm.pytrees import PyTree
from jaxlm.results.search import Search, search
from jaxlm.solve import Jacobian, solution_of


def multistart(
    residual: Callable[..., PyTree],
    x0: PyTree = None,
    args: Sequence[Any] = (),
    *,
    key: Any,
    starts: int = 128,
    spread: PyTree = None,
    jac: Jacobian = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., Any] | None = None,
    options: Options = Options(),
) -> Search:
    """Run `least_squares` from many starts as one batch, and sort the minima that it finds.

    Args:
        x0: The first start. None is the middle of the bounds.
        key: A JAX random key, or an integer seed.
        starts: How many.
        spread: The standard deviation of the starts around `x0`, given like a bound. A parameter
            without one is drawn between its bounds if both are finite, else with its own size as
            the spread, or 1 if it is zero.

    >>> squares = np.array([1.0, 4.0])
    >>> found = multistart(lambda x: x**2 - squares, [1, 1], key=0, starts=32, bounds=(-5, 6))
    >>> sorted(found.minima.x.round(9).tolist())
    [[-1.0, -2.0], [-1.0, 2.0], [1.0, -2.0], [1.0, 2.0]]
    """
    x0 = centre_of(bounds, fixed, "x0") if x0 is None else x0
    settings = Settings(bounds, fixed, constraints, loss, options)
    with residual_problem(residual, x0, args, jac, settings) as problem:
        return search(problem, key, starts, spread, solution_of, solution_of)
