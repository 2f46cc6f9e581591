"""A checked call on a graph: the task, and the way back to the user's terms."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.options import Options, is_watched
from jaxlm.drivers.watch import Watcher
from jaxlm.graph import groups, solving
from jaxlm.graph.factors import Factors
from jaxlm.graph.groups import Group
from jaxlm.graph.residuals import between, between_jacobians, reprojection
from jaxlm.graph.structure import Joins, incidence_of, kinds_joined, structure_of
from jaxlm.graph.task import GraphTask
from jaxlm.graph.variables import Variables
from jaxlm.manifolds import lie
from jaxlm.manifolds.point import Point, Slot
from jaxlm.problem.functions import as_result, count_rows, objective_of, robust_of, traced
from jaxlm.problem.inputs import Precision
from jaxlm.problem.objective import Objective
from jaxlm.problem.problem import checked_options
from jaxlm.problem.task import Outcome
from jaxlm.pytrees import PyTree


@dataclass(frozen=True)
class GraphProblem:
    task: GraphTask
    variables: Variables
    precision: Precision
    joins: Joins

    def analysed(self, linear_solver: str | None) -> GraphTask:
        structure = structure_of(self.joins, self.variables.kinds, linear_solver)
        return replace(self.task, incidence=structure.incidence, solver=structure.solver)

    def solve(self) -> Outcome:
        task = self.analysed(self.task.options.linear_solver)
        if is_watched(task.options):
            watcher = Watcher(task.options, self.values)
            return self.precision.deliver(solving.solve_watched(task, watcher))
        return self.precision.deliver(solving.solve(task))

    def values(self, x: Point) -> PyTree:
        return self.variables.build(self.precision.deliver(x))


@contextmanager
def graph_problem(
    factors: Sequence[Factors], values: PyTree, fixed: Any, loss: Any, options: Options
) -> Iterator[GraphProblem]:
    """The problem, to be solved within this context, which sets its precision."""
    factors = [group for group in factors if len(group)]
    if not factors:
        raise ValueError("The graph has no factors, so there is no residual. Give at least one.")
    variables = Variables.of(values)
    layout = variables.layout
    precision = Precision.of(layout.arrays, (values, factors))
    with precision.scope():
        joins = tuple((group._wiring, kinds_joined(group._wiring, variables)) for group in factors)
        groups = tuple(
            group_of(group, kinds, variables, loss, precision)
            for group, (_, kinds) in zip(factors, joins, strict=True)
        )
        options = _for_graphs(checked_options(options, precision))
        task = GraphTask(
            groups,
            layout.point(layout.parts, precision, None),
            variables.held(fixed),
            incidence_of(joins, variables.kinds),
            None,
            options,
        )
        yield GraphProblem(task, variables, precision, joins)


def _for_graphs(options: Options) -> Options:
    if options.derivative == "unrolled":
        raise ValueError("derivative='unrolled' does not work on a graph. Use 'implicit'.")
    if options.damping == "trust_region":
        raise ValueError("damping='trust_region' does not work on a graph. Use 'nielsen'.")
    return options


def group_of(
    factors: Factors, kinds: tuple[int, ...], variables: Variables, loss: Any, precision: Precision
) -> Group:
    """`loss` serves if the factors have none of their own."""
    data = jax.tree.map(lambda leaf: _checked(leaf, len(factors), precision), factors.data)
    singles, wholes = variables.single_slots, variables.layout.examples(precision)
    slots = tuple(singles[kind] for kind in kinds)
    arguments = [_one_variable(singles[kind], wholes[kind]) for kind in kinds]
    examples, tree = jax.tree.flatten((arguments, jax.tree.map(_one_row, data)))
    # Our own residuals read no globals, so one trace serves all calls.
    is_ready = factors.residual in (between, reprojection) and not callable(factors.jac)
    trace = _remembered if is_ready else _objective
    objective, rows = trace(factors.residual, factors.jac, slots, tree, tuple(examples))

    groups.check_shapes(factors.sigma, factors.information, len(factors), rows)
    model: groups.Deviations | groups.Information | None = None
    if factors.sigma is not None:
        sigma = precision.cast(factors.sigma)
        model = groups.Deviations(sigma.reshape((1,) * (2 - sigma.ndim) + sigma.shape))
    if factors.information is not None:
        model = groups.Information(precision.cast(factors.information).reshape(-1, rows, rows))
    loss = loss if factors.loss is None else factors.loss
    if getattr(loss, "block", 1) not in (1, rows):
        raise ValueError("loss has a block, but here each factor is one already. Leave it out.")
    robust = robust_of(loss, rows, False, precision)
    return Group(
        replace(objective, data=data, loss=robust and replace(robust, block=1)),
        model,
        slots,
        not is_ready,
    )


def _checked(leaf: Any, count: int, precision: Precision) -> Any:
    if np.shape(leaf)[:1] not in ((), (count,)):
        raise ValueError(
            f"data has an array of shape {leaf.shape}, but there are {count} factors. Give a row "
            "for each, and let the residual close over what they share."
        )
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return precision.cast(leaf)
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))


def _one_row(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _one_variable(slot: Slot, whole: Any) -> Any:
    leaves = [_one_row(leaf) for leaf in jax.tree.leaves(whole)]
    return leaves[0] if slot.tree is None else slot.tree.unflatten(leaves)


def _objective(
    residual: Callable[..., PyTree], jac: Any, slots: tuple[Slot, ...], tree: Any, leaves: Any
) -> tuple[Objective, int]:
    arguments, data = tree.unflatten(leaves)
    _check_signature(residual, len(arguments), len(data))
    function = traced(
        lambda x, d: as_result(residual(*x, *d), "residual"), "residual", arguments, data
    )
    rows, _ = count_rows(function, "residual")
    group = lie.group_of(arguments[0])
    if jac is None and residual is between and group is not None and group.translation:
        given = traced(lambda x, d: between_jacobians(*x, *d), "jac", arguments, data)
        return replace(objective_of(function, rows, 2 * rows), jacobian=given), rows

    def jacobian(x: list[Any], d: PyTree) -> jax.Array:
        blocks = jac(*x, *d)
        blocks = list(map(jnp.asarray, blocks if isinstance(blocks, list | tuple) else [blocks]))
        shapes = [(rows, slot.size) for slot in slots]
        given = [block.shape for block in blocks]
        if len(given) != len(shapes) or not all(map(_is_same_but_for_ones, given, shapes)):
            raise ValueError(f"jac returns shapes {given}. Return one for each variable: {shapes}.")
        return jnp.hstack(list(map(jnp.reshape, blocks, shapes)))

    own = traced(jacobian, "jac", arguments, data) if callable(jac) else None
    columns, mode = sum(slot.size for slot in slots), None if callable(jac) else jac
    return replace(objective_of(function, rows, columns, mode), jacobian=own), rows


_remembered = lru_cache(maxsize=32)(_objective)


def _is_same_but_for_ones(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
    return [size for size in a if size != 1] == [size for size in b if size != 1]


def _check_signature(residual: Callable[..., PyTree], variables: int, data: int) -> None:
    try:
        signature = inspect.signature(residual)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * (variables + data))
    except TypeError as error:
        raise ValueError(
            f"residual takes {list(signature.parameters)}, but Factors has {variables} variables "
            f"and {data} data for each factor. Give variables a row for each factor, as "
            "np.column_stack does, and data a tuple if there are several."
        ) from error
