"""Spreading the fits of a batch over the devices of a mesh, which never wait for each other."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
from jax.sharding import PartitionSpec

from jaxlm.numerics import Array, extended
from jaxlm.problem.mesh import automatic
from jaxlm.problem.per_fit import batch_size, is_per_fit, map_rows
from jaxlm.problem.task import AnyMesh, Task
from jaxlm.pytrees import PyTree, T


def without_explicit_axes(solve: Callable[[Task], PyTree], task: Task) -> PyTree:
    """Solve on the automatic mesh, and give the results the types that the caller's mesh needs."""
    mesh, size = task.mesh, batch_size(task)
    assert mesh is not None
    divides = size and size % mesh.size == 0
    result = PartitionSpec(mesh.explicit_axes) if divides else PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        solve = jax.sharding.auto_axes(solve, out_sharding=result)
        return solve(replace(task, mesh=automatic(mesh)))


def spread(solve: Callable[[T], PyTree], batch: T, mesh: AnyMesh) -> PyTree:
    size = batch_size(batch)
    assert size is not None
    batch = map_rows(lambda rows: extended(rows, 0, -size % mesh.size), batch)
    split = PartitionSpec(mesh.axis_names)
    specs = jax.tree.map(
        lambda leaf: split if is_per_fit(leaf) else PartitionSpec(), batch, is_leaf=is_per_fit
    )
    results = jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
    return jax.tree.map(lambda rows: rows[:size], results(batch))


def along_explicit_axes(
    solve: Callable[[Sequence[Array]], list[Array]],
    arrays: Sequence[Array],
    is_mapped: Sequence[bool],
) -> list[Array]:
    """If the types split the first axis of the mapped arrays, each device solves its own part."""
    shardings = (
        jax.typeof(a).sharding for a, mapped in zip(arrays, is_mapped, strict=True) if mapped
    )
    sharding = next((each for each in shardings if each.spec[0] is not None), None)
    if sharding is None:
        return solve(arrays)
    split = PartitionSpec(sharding.spec[0])
    specs = [split if mapped else PartitionSpec() for mapped in is_mapped]
    with jax.sharding.use_abstract_mesh(sharding.mesh):
        placed = list(map(jax.reshard, arrays, specs))
        return list(
            jax.shard_map(solve, in_specs=(specs,), out_specs=split, check_vma=False)(placed)
        )
