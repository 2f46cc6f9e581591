"""The devices of a call: those of the mesh that was given, or over which its data are sharded."""

from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding

from jaxlm.problem.task import AnyMesh
from jaxlm.pytrees import T
from jaxlm.tracing.cache import is_eager


def automatic(mesh: AnyMesh) -> AnyMesh:
    """The mesh with axes along which the compiler, and not the types, places each value."""
    kinds = (AxisType.Auto,) * len(mesh.axis_names)
    if isinstance(mesh, Mesh):
        return Mesh(mesh.devices, mesh.axis_names, kinds)
    return AbstractMesh(
        mesh.axis_sizes, mesh.axis_names, kinds, abstract_device=mesh.abstract_device
    )


def on_mesh(inputs: T, mesh: Any) -> tuple[T, AnyMesh | None]:
    """The mesh, and the inputs with any explicit sharding left to the compiler where it can be."""
    if not (mesh is None or isinstance(mesh, Mesh)):
        raise TypeError(f"mesh is a {type(mesh).__name__}. Use jax.make_mesh(shape, axis_names).")
    if mesh is None:
        shardings = filter(None, map(_sharding_of, jax.tree.leaves(inputs)))
        mesh = next((each.mesh for each in shardings if any(each.spec)), None)
    if mesh is None or not is_eager() or jax.sharding.get_abstract_mesh().explicit_axes:
        return inputs, mesh

    def relabelled(leaf: Any) -> Any:
        sharding = _sharding_of(leaf)
        if sharding is None:
            return leaf
        return jax.device_put(leaf, NamedSharding(automatic(sharding.mesh), sharding.spec))

    return jax.tree.map(relabelled, inputs), automatic(mesh)


def _sharding_of(leaf: Any) -> NamedSharding | None:
    if not isinstance(leaf, jax.Array):
        return None
    # Of a traced value, only an explicit sharding is known.
    sharding = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    return sharding if isinstance(sharding, NamedSharding) else None
