"""A checked call on a graph: the task, and the way back to the user's terms."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.core.options import Options, is_watched
from jaxlm.drivers.watch import Watcher
from jaxlm.graph import groups, solving
from jaxlm.graph.factors import Factors
from jaxlm.graph.groups import Group
from jaxlm.graph.kernels import Kernel, Mapped, Ready, rows_if_ready
from jaxlm.graph.structure import Joins, incidence_of, kinds_joined, structure_of
from jaxlm.graph.task import GraphTask
from jaxlm.graph.variables import Variables
from jaxlm.manifolds import elements
from jaxlm.manifolds.point import Slot
from jaxlm.numerics import Array, namespace, quietly
from jaxlm.problem.functions import as_result, count_rows, objective_of, robust_of, traced
from jaxlm.problem.inputs import Precision, is_concrete
from jaxlm.problem.objective import Objective
from jaxlm.problem.problem import checked_options
from jaxlm.problem.task import Outcome
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.cache import compiled, is_eager


@dataclass(frozen=True)
class GraphProblem:
    """`on_host`, the task's arrays and all results are NumPy's, until they are delivered."""

    task: GraphTask
    variables: Variables
    precision: Precision
    joins: Joins
    on_host: bool

    def analysed(self, linear_solver: str | None) -> GraphTask:
        structure = structure_of(self.joins, self.variables.kinds, linear_solver, self.on_host)
        return replace(self.task, incidence=structure.incidence, solver=structure.solver)

    def solve(self) -> Outcome:
        task = self.analysed(self.task.options.linear_solver)
        if not self.on_host:
            return solving.solve_compiled(task)
        if not is_watched(task.options):
            return solving.solve_on_host(task, None)
        watcher = Watcher(task.options, lambda x: self.precision.deliver(self.variables.build(x)))
        outcome = solving.solve_on_host(replace(task, options=watcher.options), watcher)
        watcher.announce(outcome.status)
        return outcome

    def cost(self) -> Array:
        if self.on_host:
            return quietly(_cost)(self.task)
        return compiled(_cost)(self.task.with_finite_slopes())


def _cost(task: GraphTask) -> Array:
    task = task.prepare()
    return task.cost(task.residuals(task.start))


@contextmanager
def graph_problem(
    factors: Sequence[Factors], values: PyTree, fixed: Any, loss: Any, options: Options
) -> Iterator[GraphProblem]:
    """The problem, to be solved within this context, which sets its precision."""
    factors = [group for group in factors if len(group)]
    if not factors:
        raise ValueError("The graph has no factors, so there is no residual. Give at least one.")
    variables = Variables.of(values)
    layout, parts = variables.layout, variables.layout.parts
    precision = Precision.of(layout.arrays, (values, factors))
    working = precision
    if on_host := is_eager() and is_concrete(parts, factors, fixed):
        # The start is copied, since a result may share its arrays.
        parts, factors = jax.tree.map(np.array, parts), in_numpy(factors)
        working = Precision(precision.dtype, to_numpy=True)
    with precision.scope():
        joins = tuple((group._wiring, kinds_joined(group._wiring, variables)) for group in factors)
        groups = tuple(
            group_of(group, kinds, variables, loss, working)
            for group, (_, kinds) in zip(factors, joins, strict=True)
        )
        options = _for_graphs(checked_options(options, working))
        start, held = layout.point(parts, working, None), variables.held(fixed)
        task = GraphTask(groups, start, held, incidence_of(joins, variables.kinds), None, options)
        yield GraphProblem(task, variables, precision, joins, on_host)


def in_numpy(factors: T) -> T:
    """A loss of the user's may have leaves that are no arrays."""
    converted: T = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, factors)
    return converted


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
    data = jax.tree.map(partial(_checked, len(factors), precision), _repeated(factors))
    singles, wholes = variables.single_slots, variables.layout.examples(precision)
    slots = tuple(singles[kind] for kind in kinds)
    arguments = [_one_variable(singles[kind], wholes[kind]) for kind in kinds]
    examples = arguments, jax.tree.map(_one_row, data)
    kernel: Kernel
    if not callable(factors.jac) and (rows := rows_if_ready(factors.residual, *examples)):
        kernel = Ready(jax.tree.map(precision.cast, data), factors.residual, rows)
    else:
        objective, rows = _objective(factors.residual, factors.jac, slots, *examples)
        kernel = Mapped.of(replace(objective, data=data), rows, sum(slot.size for slot in slots))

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
    return Group(kernel, model, robust and replace(robust, block=1), slots)


def _repeated(factors: Factors) -> tuple[PyTree, ...]:
    """The data, in which a lone manifold element, such as a sensor's offset, is repeated."""

    def repeated(leaf: Any) -> Array:
        return namespace(leaf).broadcast_to(leaf, (len(factors), *np.shape(leaf)))

    return tuple(jax.tree.map(repeated, d) if elements.is_lone(d) else d for d in factors.data)


def _checked(count: int, precision: Precision, leaf: Any) -> Any:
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
    residual: Callable[..., PyTree],
    jac: Any,
    slots: tuple[Slot, ...],
    arguments: list[Any],
    data: tuple[PyTree, ...],
) -> tuple[Objective, int]:
    _check_signature(residual, len(arguments), len(data))
    function = traced(
        lambda x, d: as_result(residual(*x, *d), "residual"), "residual", arguments, data
    )
    rows, _ = count_rows(function, "residual")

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
