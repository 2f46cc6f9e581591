"""Spreading the fits of a batch over the devices of a mesh, which never wait for each other."""

from collections.abc import Callable

import jax
from jax.sharding import Mesh, PartitionSpec

from jaxlm.batch.axes import batch_size, is_per_fit, map_rows
from jaxlm.numerics import extended
from jaxlm.pytrees import PyTree


def spread(solve: Callable[[PyTree], PyTree], mesh: Mesh, batch: PyTree) -> PyTree:
    size, split = batch_size(batch), PartitionSpec(mesh.axis_names)
    assert size is not None
    batch = map_rows(lambda rows: extended(rows, 0, -size % mesh.size), batch)
    specs = jax.tree.map(
        lambda leaf: split if is_per_fit(leaf) else PartitionSpec(), batch, is_leaf=is_per_fit
    )
    results = jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=split, check_vma=False)
    return jax.tree.map(lambda rows: rows[:size], results(batch))
