"""A solve as one JAX primitive, with rules of its own.

    under         it becomes
    jit           `minimize`, traced when the program is lowered, and for that platform alone
    vmap          one flat batch, however deep the maps are nested
    jvp, grad     the solve, and one linear solve; see `implicit`

So no transformation walks through the solver's loop, and none traces it again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from operator import or_
from typing import Any, Generic, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh
from jax.tree_util import PyTreeDef

from jaxlm import varying
from jaxlm.batch import devices
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.cache import compiled
from jaxlm.numerics import Array
from jaxlm.operation import implicit
from jaxlm.operation.implicit import AnyTask, Optimality
from jaxlm.problems.batched import Batch
from jaxlm.problems.task import Outcome
from jaxlm.pytrees import map_leaves, tree_like
from jaxlm.tracing import traced
from jaxlm.tracing.program import SOLVE
from jaxlm.tracing.settings import Arithmetic


class Kind(NamedTuple, Generic[AnyTask]):
    """A kind of task, as the operation needs it. Each of its solvers takes one task or many."""

    # Solves as a loop that transformations can walk through, as a task that is not closed needs.
    inline: Callable[[Batch[AnyTask]], Outcome]
    # The shapes and types of one task's outcome, without a trace of the solver.
    outcome_like: Callable[[AnyTask], Outcome]
    optimality: type[Optimality[AnyTask]]
    # Whether a task can be traced later, apart from the caller's program.
    is_closed: Callable[[AnyTask], bool] = traced.is_closed
    # Any solvers that are faster than `inline` on their platform.
    on_cpu: Callable[[Batch[AnyTask]], Outcome] | None = None
    on_accelerator: Callable[[Batch[AnyTask]], Outcome] | None = None


@dataclass(frozen=True, repr=False)
class _Call(Generic[AnyTask]):
    """The primitive's one parameter. `tree` is the structure of the `Batch` of tasks."""

    kind: Kind[AnyTask]
    tree: PyTreeDef
    arithmetic: Arithmetic

    def __repr__(self) -> str:
        return f"<task of {self.tree.num_leaves} arrays>"

    def outcome_like(self, arrays: Sequence[Array | ShapedArray]) -> Outcome:
        batch = self.tree.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays)
        front = () if batch.is_lone else (batch.size,)
        with self.arithmetic.scope():
            one = self.kind.outcome_like(batch.one_fit())
        return map_leaves(lambda a: jax.ShapeDtypeStruct(front + a.shape, a.dtype), one)


solve_p = Primitive(SOLVE)
solve_p.multiple_results = True


def solve(kind: Kind[AnyTask], batch: Batch[AnyTask]) -> Outcome:
    batch = varying.like(batch, map_leaves(jnp.asarray, batch))
    if not kind.is_closed(batch.stacked):
        return implicit.differentiable(kind.inline, kind.optimality)(batch)
    leaves, tree = jax.tree.flatten(batch)
    call = _Call(kind, tree, Arithmetic.now())
    results = solve_p.bind(*leaves, call=call)
    return tree_like(call.outcome_like(leaves), results)


def _result_types(*arrays: ShapedArray, call: _Call[AnyTask]) -> list[ShapedArray]:
    return [varying.typed_like(a, arrays[0]) for a in jax.tree.leaves(call.outcome_like(arrays))]


def _run_now(*arrays: Array, call: _Call[AnyTask]) -> list[Array]:
    """A solve is always bound under `jit`, so this runs only where that is disabled."""
    with jax.disable_jit(False), call.arithmetic.scope():
        return list(jax.tree.leaves(compiled(_solver_of(call.kind))(call.tree.unflatten(arrays))))


@cache
def _solver_of(kind: Kind[AnyTask]) -> Callable[[Batch[AnyTask]], Outcome]:
    """The same function each time, since compiled code is cached by function."""
    return partial(solve, kind)


solve_p.def_abstract_eval(_result_types)
solve_p.def_impl(_run_now)


def _lower(
    platform: str | None, context: mlir.LoweringRuleContext, *values: Any, call: _Call[AnyTask]
) -> Any:
    is_in_lanes = platform in current_schedule().lane_platforms
    solver = (call.kind.on_cpu if is_in_lanes else call.kind.on_accelerator) or call.kind.inline

    def run(*arrays: Array) -> list[Array]:
        batch = call.tree.unflatten(arrays)
        outcome = _on_devices(call.kind, solver, batch, context.module_context.axis_context)
        chex.assert_trees_all_equal_shapes_and_dtypes(outcome, call.outcome_like(arrays))
        return list(jax.tree.leaves(outcome))

    # Within a `shard_map`, each device solves as if it were alone.
    types = [varying.plain_type(a) for a in context.avals_in if isinstance(a, ShapedArray)]
    context = context.replace(avals_in=types)
    with call.arithmetic.scope():
        return mlir.lower_fun(run)(context, *values)


def _on_devices(
    kind: Kind[AnyTask],
    solver: Callable[[Batch[AnyTask]], Outcome],
    batch: Batch[AnyTask],
    axes: mlir.AxisContext,
) -> Outcome:
    """A program for several devices gives each a part of a batch, as if by `shard_map`.

    Left to itself, the compiler would split the solver's own arrays, and then fail on the functions
    that `codegen.fusion` asks for.
    """
    chosen, size = jax.sharding.get_abstract_mesh(), batch.size
    if is_manual := isinstance(axes, mlir.SPMDAxisContext):
        count = math.prod(n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes)
    else:
        count = axes.num_devices
    if count == 1:
        return compiled(solver)(batch)
    if is_manual or batch.is_lone or not isinstance(size, int) or not size:
        return compiled(kind.inline)(batch)
    mesh = AbstractMesh((count,), ("fits",)) if chosen.empty else devices.automatic(chosen)
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        return devices.spread(compiled(solver), batch, mesh)


mlir.register_lowering(solve_p, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(solve_p, partial(_lower, None))


def _under_vmap(
    arrays: Sequence[Array], axes: Sequence[int | None], *, call: _Call[AnyTask]
) -> tuple[list[Array], list[int]]:
    mapped = [
        a if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arrays, axes, strict=True)
    ]
    is_mapped = [axis is not None for axis in axes]
    with call.arithmetic.scope():
        results = devices.along_explicit_axes(
            partial(_as_one_batch, call, is_mapped), mapped, is_mapped
        )
    return results, [0] * len(results)


def _as_one_batch(
    call: _Call[AnyTask], is_mapped: Sequence[bool], arrays: Sequence[Array]
) -> list[Array]:
    """Merge the new axis, which the mapped arrays have in front, with the axis of any batch."""
    outer = next(a.shape[0] for a, is_new in zip(arrays, is_mapped, strict=True) if is_new)
    batch = call.tree.unflatten(arrays)
    operands = list(zip(arrays, is_mapped, batch.flags, strict=True))
    inner = next(((a.shape[is_new],) for a, is_new, is_per_fit in operands if is_per_fit), ())
    size = outer * inner[0] if inner else outer

    def merged(rows: Array, is_new: bool, is_per_fit: bool) -> Array:
        if not (is_new or is_per_fit):
            return rows
        rows = rows if is_new else rows[None]
        rows = rows[:, None] if inner and not is_per_fit else rows
        own = rows.shape[1 + len(inner) :]
        return jnp.broadcast_to(rows, (outer, *inner, *own)).reshape(size, *own)

    tasks = tree_like(batch.stacked, (merged(*each) for each in operands))
    outcome = solve(call.kind, Batch.of(tasks, map(or_, is_mapped, batch.flags)))
    return [a.reshape(outer, *inner, *a.shape[1:]) for a in jax.tree.leaves(outcome)]


batching.primitive_batchers[solve_p] = _under_vmap


def _under_jvp(
    arrays: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, call: _Call[AnyTask]
) -> tuple[list[Array], list[Array | ad.Zero]]:
    kind, batch = call.kind, call.tree.unflatten(arrays)
    given = [None if isinstance(t, ad.Zero) else t for t in tangents]
    with call.arithmetic.scope():
        outcome, change = implicit.with_tangent(partial(solve, kind), kind.optimality, batch, given)
    changes = [
        ad.Zero(t.aval) if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(change)
    ]
    return jax.tree.leaves(outcome), changes


ad.primitive_jvps[solve_p] = _under_jvp
