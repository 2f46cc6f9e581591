"""Least squares for any residual function: alone, in a batch, from many starts, or by steps."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxlm.batch.chunks import progress_bar
from jaxlm.core.history import History
from jaxlm.core.options import Options
from jaxlm.core.status import Status, is_success
from jaxlm.inputs.bounds import Bounds, centre_of_bounds
from jaxlm.inputs.constraints import Constraint
from jaxlm.inputs.problem import Settings, UserProblem
from jaxlm.inputs.residual import residual_problem
from jaxlm.losses import Loss
from jaxlm.operation import stepwise
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import PyTree, pytree
from jaxlm.results import faults
from jaxlm.results.report import Report, Table, count_entries, entries_of, format_number
from jaxlm.results.result import AnyArray, Result, describe
from jaxlm.results.search import Search, search

Jacobian = Literal["fwd", "rev"] | Callable[..., PyTree] | None

# More parameters than this are a state, not a list to read, and a report only counts them.
_MAX_LISTED = 12


@pytree
class Solution(Result):
    """The result of `least_squares`, with the fields that all results share.

    Attributes:
        x: The parameters, with the structure of the start.
        residual: What the residual function returns at `x`.
        aux: With `has_aux`, the second value that the function returns at `x`. Else None.
        stderr: With `errors`, the standard errors, shaped like the tangent of `x`. Else None.
        covariance: With `errors`, a matrix over the flattened tangent coordinates. Else None.
        dof: With `errors`, the residuals less the parameters that they determine. Else None.
    """

    x: PyTree
    residual: PyTree
    aux: PyTree = None
    stderr: PyTree = None
    covariance: AnyArray = None
    dof: AnyArray = None

    def __repr__(self) -> str:
        return self._repr("x")

    def _columns(self) -> dict[str, AnyArray]:
        ndim = np.ndim(self.status)
        values = {e.name: e.value for e in entries_of(self.x, ndim)}
        errors = () if self.stderr is None else entries_of(self.stderr, ndim)
        return values | {f"{e.name}_stderr": e.value for e in errors}

    def _report(self) -> Report:
        ndim = np.ndim(self.status)
        size = count_entries(self.x, ndim)
        entries = list(entries_of(self.x, ndim)) if size <= _MAX_LISTED else []
        if ndim:
            return self._batch_report("solve", entries)
        facts = [("cost", format_number(self.cost)), ("iterations", str(self.iterations))]
        rows = [(name, format_number(value, 9)) for name, value in entries]
        values = Table(("parameter", "value"), rows, "<>") if rows else f"x holds {size:,} numbers."
        errors = [] if self.stderr is None or not rows else list(entries_of(self.stderr, 0))
        if [e.name for e in errors] == [e.name for e in entries] != []:
            both = [(*row, format_number(e.value, 3)) for row, e in zip(rows, errors, strict=True)]
            values = Table(("parameter", "value", "stderr"), both, "<>>")
        return [self.message, values, Table(None, facts + self._derivative_rows(), "<>")]


def least_squares(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[object] = (),
    *,
    jac: Jacobian = None,
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., ArrayLike] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
    has_aux: bool = False,
    jac_sparsity: Any = None,
    errors: Literal["scaled", "absolute"] | None = None,
) -> Solution:
    """Minimise ½‖residual(x, *args)‖² over x.

    Args:
        residual: Any function that returns an array or a pytree of arrays. One that JAX cannot
            trace is differentiated by differences.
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
        has_aux: Whether `residual` returns `(residual, aux)`. The result then holds `aux` at
            the solution, with its derivatives.
        jac_sparsity: An array or a SciPy sparse matrix that is nonzero wherever the Jacobian may
            be. Without it, a large residual that can be traced has its pattern found.
        errors: Asks for `stderr` and `covariance`: `"absolute"` if each residual has been divided
            by its standard deviation, or `"scaled"` to estimate the noise from the residuals.

    >>> sol = least_squares(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1.0])
    >>> print(sol.success, sol.x.round(9))
    True [1. 1.]
    """
    settings = Settings(bounds, fixed, constraints, loss, options, mesh)
    with residual_problem(
        residual, x0, args, jac, settings, None, has_aux, errors=errors, sparsity=jac_sparsity
    ) as problem:
        return solution_of(*problem.solve())


def least_squares_batch(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[object] = (),
    *,
    in_axes: Any = 0,
    batch_ndim: int = 1,
    jac: Jacobian = None,
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., ArrayLike] | None = None,
    options: Options = Options(),
    mesh: Mesh | None = None,
    has_aux: bool = False,
    jac_sparsity: Any = None,
    errors: Literal["scaled", "absolute"] | None = None,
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
    batching = in_axes, batch_ndim
    with (
        residual_problem(
            residual,
            x0,
            args,
            jac,
            settings,
            batching,
            has_aux,
            errors=errors,
            sparsity=jac_sparsity,
        ) as problem,
        progress_bar(None, 0, math.prod(problem.batch or ())) as tick,
    ):
        return solution_of(*problem.solve(tick))


def solution_of(problem: UserProblem, outcome: Outcome) -> Solution:
    x = problem.layout.build(outcome.x.parts())
    aux = problem.aux_of and problem.aux_of(outcome.aux)
    solution = Solution(
        x=x,
        residual=outcome.residual,
        aux=aux,
        stderr=None if outcome.stderr is None else problem.layout.tangent_tree(outcome.stderr),
        covariance=outcome.covariance,
        dof=outcome.dof,
        **problem.common_fields(outcome),
    )
    fault = faults.diagnosis(problem, outcome, "residual") + problem.note
    return problem.precision.to_jax_if_expected(solution)._with_fault(fault)


def multistart(
    residual: Callable[..., PyTree],
    x0: PyTree = None,
    args: Sequence[object] = (),
    *,
    key: ArrayLike,
    starts: int = 128,
    spread: PyTree = None,
    jac: Jacobian = None,
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    constraints: Constraint | Sequence[Constraint] = (),
    loss: Loss | Callable[..., ArrayLike] | None = None,
    options: Options = Options(),
    has_aux: bool = False,
    jac_sparsity: Any = None,
) -> Search:
    """Run `least_squares` from many starts as one batch, and sort the minima that it finds.

    Args:
        x0: The first start. None is the middle of the bounds.
        key: A JAX random key, or an integer seed.
        starts: The number of starts.
        spread: The standard deviation of the starts around `x0`, given like a bound. A parameter
            without one is drawn between its bounds if both are finite, else with its own size as
            the spread, or 1 if it is zero.

    >>> squares = np.array([1.0, 4.0])
    >>> found = multistart(lambda x: x**2 - squares, [1, 1], key=0, starts=32, bounds=(-5, 6))
    >>> sorted(found.minima.x.round(9).tolist())
    [[-1.0, -2.0], [-1.0, 2.0], [1.0, -2.0], [1.0, 2.0]]
    """
    x0 = centre_of_bounds(bounds, fixed, "x0") if x0 is None else x0
    settings = Settings(bounds, fixed, constraints, loss, options)
    with residual_problem(
        residual, x0, args, jac, settings, None, has_aux, sparsity=jac_sparsity
    ) as problem:
        return search(problem, key, starts, spread, solution_of, solution_of)


@pytree
class State:
    """A solve between two steps.

    Attributes:
        x: The best point so far, with the structure of the start.
        cost: The cost there.
    """

    x: PyTree
    cost: AnyArray
    _memory: stepwise.Memory

    @property
    def status(self) -> AnyArray:
        return self._memory.status

    @property
    def iterations(self) -> AnyArray:
        return self._memory.iterations

    @property
    def optimality(self) -> AnyArray:
        return self._memory.optimality

    @property
    def history(self) -> History | None:
        return self._memory.history

    @property
    def done(self) -> AnyArray:
        """Whether the solve has ended. Further steps then change nothing."""
        return self.status != int(Status.RUNNING)

    @property
    def success(self) -> AnyArray:
        return is_success(self.status)

    @property
    def message(self) -> str:
        return describe(self.status)

    def __repr__(self) -> str:
        names = ("x", "cost", "status", "iterations")
        return f"State({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


def init(
    residual: Callable[..., PyTree],
    x0: PyTree,
    args: Sequence[object] = (),
    *,
    jac: Jacobian = None,
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    loss: Loss | Callable[..., ArrayLike] | None = None,
    options: Options = Options(),
) -> State:
    """The state before the first step. The arguments are those of `least_squares`.

    >>> def residual(x):
    ...     return x**2 - 2
    >>> state = init(residual, 1.0)
    >>> while not state.done:
    ...     state = step(residual, state)
    >>> print(state.x.round(9))
    1.414213562
    """
    settings = Settings.stepwise(bounds, fixed, loss, options)
    with residual_problem(residual, x0, args, jac, settings, by_steps=True) as problem:
        return _state(problem, stepwise.advance(problem.task, None))


def step(
    residual: Callable[..., PyTree],
    state: State,
    args: Sequence[object] = (),
    *,
    jac: Jacobian = None,
    bounds: Bounds | None = None,
    fixed: PyTree = None,
    loss: Loss | Callable[..., ArrayLike] | None = None,
    options: Options = Options(),
) -> State:
    """Try one step, and accept or reject it. Give the keyword arguments that `init` had."""
    if not isinstance(state, State):
        raise TypeError(f"state is a {type(state).__name__}. Pass what jaxlm.init returned.")
    settings = Settings.stepwise(bounds, fixed, loss, options)
    with residual_problem(residual, state.x, args, jac, settings, by_steps=True) as problem:
        return _state(problem, stepwise.advance(problem.task, state._memory))


def _state(problem: UserProblem, paused: stepwise.Paused) -> State:
    x, cost, memory = paused
    return State(problem.parameters(x), *problem.precision.deliver((cost, memory)))
