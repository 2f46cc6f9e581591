"""Reading the arguments of a call on a graph into a `Task`."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import compiled
from jaxlm.codegen.internals import is_eager
from jaxlm.core.bounds import Box
from jaxlm.core.options import Options, is_watched
from jaxlm.graph.factors import AnyLoss, Factors, Wiring
from jaxlm.graph.groups import ClosedForm, Group, Vmapped, noise_of
from jaxlm.graph.jacobians import closed_form_rows
from jaxlm.graph.variables import Variables
from jaxlm.inputs.arrays import Precision, is_concrete
from jaxlm.inputs.bounds import read_box
from jaxlm.inputs.constraints import Constraint, read_constraints
from jaxlm.inputs.functions import as_result, count_rows, objective_of, read_loss, traced
from jaxlm.inputs.problem import check_constraints, checked_options
from jaxlm.inputs.sparsity import with_solver, with_sparse_constraints
from jaxlm.inputs.untraced import traced_constraints
from jaxlm.linear.sparse.blocks import Incidence, Kind
from jaxlm.manifolds import elements
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import Array, ignore_fp_errors, namespace
from jaxlm.operation import dispatch
from jaxlm.operation.watch import Watcher
from jaxlm.problems.batched import Batch
from jaxlm.problems.blocks import Blocks
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T, map_leaves

# For each group of factors, its indices and the kind of variable in each argument.
Joins = tuple[tuple[Wiring, tuple[int, ...]], ...]


def kinds_joined(wiring: Wiring, variables: Variables) -> tuple[int, ...]:
    """The kind of variable in each argument of a residual. It checks that all indices exist."""
    kinds = tuple(variables.kind_of(name, "The variables of Factors") for name in wiring.names)
    counts = [variables.kinds[kind].variables for kind in kinds]
    for count, highest in zip(counts, wiring.indices.max(1), strict=True):
        if highest >= count:
            raise ValueError(
                f"The variables of Factors has index {highest}, but values holds {count} of that "
                "kind. Give a value for each variable, and count them from 0."
            )
    return kinds


@lru_cache(maxsize=32)
def _incidence_of(joins: Joins, kinds: tuple[Kind, ...]) -> Incidence:
    indices = tuple(tuple(wiring.indices) for wiring, _ in joins)
    return Incidence(indices, tuple(slot_kinds for _, slot_kinds in joins), kinds)


@dataclass(frozen=True)
class GraphProblem:
    """A checked call. If `on_host`, the task's arrays and all results are NumPy's."""

    task: Task
    variables: Variables
    precision: Precision
    on_host: bool

    def task_with_solver(self, linear_solver: str | None) -> Task:
        return with_solver(self.task, linear_solver, self.on_host)

    def solve(self) -> Outcome:
        task, watcher = self.task_with_solver(self.task.options.linear_solver), None
        if is_watched(task.options):
            deliver, values_at = self.precision.deliver, self.variables.values_at
            watcher = Watcher(task.options, lambda x: deliver(values_at(x)))
        outcome = dispatch.solve(Batch(task), int, watcher)
        if watcher is not None:
            watcher.announce(outcome.status)
        return outcome

    def cost(self) -> Array:
        if self.on_host:
            return ignore_fp_errors(_cost)(self.task.objective, self.task.start)
        return compiled(_cost)(self.task.objective.with_finite_slopes(), self.task.start)


def _cost(objective: Objective, x: Point) -> Array:
    return objective.prepare().cost(x)


@contextmanager
def graph_problem(
    factors: Sequence[Factors],
    values: PyTree,
    fixed: object,
    loss: AnyLoss,
    options: Options,
    bounds: object = None,
    constraints: Constraint | Sequence[Constraint] = (),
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
        pairs = zip(factors, joins, strict=True)
        groups, types = zip(
            *(group_of(group, kinds, variables, loss, working) for group, (_, kinds) in pairs),
            strict=True,
        )
        options = checked_options(options, working)
        if options.damping == "trust_region":
            raise ValueError("damping='trust_region' does not work on a graph. Use 'nielsen'.")
        start, incidence = (
            layout.points(parts, working, None),
            _incidence_of(joins, variables.kinds),
        )
        limits = read_box(bounds, None, layout, start, working, None)
        box = Box.unbounded(start.stacked) if limits is None else limits.stacked
        task = Task(
            objective=Blocks.of(groups, types, incidence, is_bounded=limits is not None),
            start=start.stacked,
            box=box.holding(start.stacked, variables.fixed_coordinates(fixed)),
            constraints=read_constraints(constraints, layout, working, variables.as_given),
            options=options,
            rows=sum(each.size for each in types),
        )
        check_constraints(task)
        if task.is_untraced and not on_host:
            task = replace(task, constraints=traced_constraints(Batch(task)))
        task = with_sparse_constraints(task, variables.kinds)
        yield GraphProblem(task, variables, precision, on_host)


def in_numpy(factors: T) -> T:
    """Convert only the JAX arrays: a loss of the user's may have leaves that are no arrays."""
    return map_leaves(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, factors)


def group_of(
    factors: Factors,
    kinds: Sequence[int],
    variables: Variables,
    loss: AnyLoss,
    precision: Precision,
) -> tuple[Group, jax.ShapeDtypeStruct]:
    """The factors as the solver sees them, and the type of their residuals.

    `loss` serves if they have none of their own.
    """
    data = jax.tree.map(partial(_checked_data, len(factors), precision), _broadcast_data(factors))
    single_slots, arrays = variables.single_slots, variables.layout.examples(precision)
    slots = tuple(single_slots[kind] for kind in kinds)
    arguments = [_one_variable(single_slots[kind], arrays[kind]) for kind in kinds]
    examples = arguments, jax.tree.map(_one_row, data)
    kernel: ClosedForm | Vmapped
    if not callable(factors.jac) and (rows := closed_form_rows(factors.residual, *examples)):
        kernel = ClosedForm(jax.tree.map(precision.cast, data), factors.residual, rows)
    else:
        objective, rows = _traced_objective(factors, slots, *examples)
        kernel = Vmapped.of(replace(objective, data=data), rows, sum(slot.size for slot in slots))

    noise = noise_of(factors.sigma, factors.information, len(factors), rows, precision)
    loss = loss if factors.loss is None else factors.loss
    if getattr(loss, "block", 1) not in (1, rows):
        raise ValueError("loss has a block, but here each factor is one already. Leave it out.")
    robust = read_loss(loss, rows, False, precision)
    group = Group(
        kernel=kernel, noise=noise, loss=robust and replace(robust, block=rows), slots=slots
    )
    return group, jax.ShapeDtypeStruct((len(factors), rows), precision.dtype)


def _broadcast_data(factors: Factors) -> tuple[PyTree, ...]:
    """The data, in which a lone manifold element, such as a sensor's offset, is repeated."""

    def repeated(leaf: Array) -> Array:
        return namespace(leaf).broadcast_to(leaf, (len(factors), *np.shape(leaf)))

    return tuple(
        jax.tree.map(repeated, d) if elements.is_single_element(d) else d for d in factors.data
    )


def _checked_data(count: int, precision: Precision, leaf: Array) -> Array:
    if np.shape(leaf)[:1] not in ((), (count,)):
        raise ValueError(
            f"data has an array of shape {leaf.shape}, but there are {count} factors. Give a row "
            "for each, and let the residual close over what they share."
        )
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return precision.cast(leaf)


def _one_row(leaf: Array | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _one_variable(slot: Slot, whole: PyTree) -> PyTree:
    leaves = [_one_row(leaf) for leaf in jax.tree.leaves(whole)]
    return leaves[0] if slot.tree is None else slot.tree.unflatten(leaves)


def _traced_objective(
    factors: Factors, slots: tuple[Slot, ...], arguments: list[PyTree], data: tuple[PyTree, ...]
) -> tuple[Objective, int]:
    """One factor's residual, traced on examples of its arguments, and its number of rows."""
    residual, jac = factors.residual, factors.jac
    _check_signature(residual, len(arguments), len(data))
    function = traced(
        lambda x, d: as_result(residual(*x, *d), "residual"), "residual", arguments, data
    )
    rows, _ = count_rows(function, "residual")

    def jacobian(x: list[PyTree], d: PyTree) -> jax.Array:
        assert callable(jac)
        blocks = jac(*x, *d)
        blocks = list(map(jnp.asarray, blocks if isinstance(blocks, list | tuple) else [blocks]))
        shapes = [(rows, slot.size) for slot in slots]
        given = [block.shape for block in blocks]
        if len(given) != len(shapes) or not all(map(_is_same_squeezed, given, shapes)):
            raise ValueError(f"jac returns shapes {given}. Return one for each variable: {shapes}.")
        return jnp.hstack(list(map(jnp.reshape, blocks, shapes)))

    own = traced(jacobian, "jac", arguments, data) if callable(jac) else None
    columns, mode = sum(slot.size for slot in slots), None if callable(jac) else jac
    return replace(objective_of(function, rows, columns, mode), jacobian=own), rows


def _is_same_squeezed(a: tuple[int, ...], b: tuple[int, ...]) -> bool:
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
