"""Finding the mesh of a call, and spreading a batch over devices that never wait for each other."""

from collections.abc import Callable, Sequence

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxlm.codegen.internals import is_eager
from jaxlm.numerics import Array, pad_with_last
from jaxlm.problems.batched import Batch, Part
from jaxlm.problems.task import AnyMesh, Task
from jaxlm.pytrees import T, map_leaves, tree_like


def without_explicit_axes(solve: Callable[[Batch[Task]], T], batch: Batch[Task]) -> T:
    """Solve on the automatic mesh, and give the results the types that the caller's mesh needs."""
    mesh = batch.stacked.mesh
    assert mesh is not None
    divides = not batch.is_lone and batch.size and batch.size % mesh.size == 0
    result = PartitionSpec(mesh.explicit_axes) if divides else PartitionSpec()
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        solve = jax.sharding.auto_axes(solve, out_sharding=result)
        return solve(batch.replace(mesh=automatic(mesh)))


def spread(solve: Callable[[Batch[Part]], T], batch: Batch[Part], mesh: AnyMesh) -> T:
    """Each device solves an equal share of the fits. The last fit repeats to even them out."""
    size = batch.size
    batch = batch.map(lambda rows: pad_with_last(rows, 0, -size % mesh.size))
    split = PartitionSpec(mesh.axis_names)
    specs = tree_like(batch, (split if is_own else PartitionSpec() for is_own in batch.flags))
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
    return map_leaves(lambda rows: rows[:size], sharded(batch))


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


def automatic(mesh: AnyMesh) -> AnyMesh:
    """The mesh with axes along which the compiler, and not the types, places each value."""
    kinds = (AxisType.Auto,) * len(mesh.axis_names)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, kinds)
    return AbstractMesh(
        mesh.axis_sizes, mesh.axis_names, kinds, abstract_device=mesh.abstract_device
    )


def resolve_mesh(inputs: T, mesh: object) -> tuple[T, AnyMesh | None]:
    """The inputs, and the user's mesh or else the one over which they are sharded.

    In an eager call, explicit axes become automatic, unless the caller has set such a mesh.
    """
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh is a {type(mesh).__name__}. Use jax.make_mesh(shape, axis_names).")
    if mesh is None:
        shardings = filter(None, map(_sharding_of, jax.tree.leaves(inputs)))
        mesh = next((each.mesh for each in shardings if any(each.spec)), None)
    if mesh is None or not is_eager() or jax.sharding.get_abstract_mesh().explicit_axes:
        return inputs, mesh

    def relabelled(leaf: object) -> object:
        sharding = _sharding_of(leaf)
        if sharding is None:
            return leaf
        return jax.device_put(leaf, NamedSharding(automatic(sharding.mesh), sharding.spec))

    return map_leaves(relabelled, inputs), automatic(mesh)


def _sharding_of(leaf: object) -> NamedSharding | None:
    if not isinstance(leaf, jax.Array):
        return None
    # Of a traced value, only an explicit sharding is known.
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    return sharding if isinstance(sharding, NamedSharding) else None
