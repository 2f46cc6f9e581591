"""A long residual, evaluated one block of rows at a time so that J is never held.

Each block of [J r] shrinks to a triangle. The stack of those has the same normal equations as the
whole, and is factored in turn, so no digits are lost to squaring. On a mesh, each device takes its
share of the blocks, and only the triangles travel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxlm.codegen.internals import default_platform
from jaxlm.codegen.slicing import Axis, slicing
from jaxlm.core.rows import IrlsShare, Probe, Rows, Terms
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, norm, pad_with_last
from jaxlm.problems.objective import Objective
from jaxlm.problems.task import AnyMesh
from jaxlm.pytrees import PyTree, T, map_leaves
from jaxlm.tracing.derivatives import without_zero_terms
from jaxlm.tracing.traced import Computation, Traced

# A block of J should stay in a CPU's cache.
_CPU_ROWS = 4000
# A block should keep an accelerator busy.
_ACCELERATOR_ROWS = 1 << 19
# Up to this many columns are each differentiated alone, which skips the terms that are zero.
_FEW_COLUMNS = 16


@dataclass(frozen=True)
class RowBlocks:
    build: Callable[[list[PyTree]], Objective]  # makes one block's objective from sliced `arrays`
    arrays: list[PyTree]  # the user's data, the observations and the loss
    axes: list[Axis]  # along which each of them is sliced, if it is
    length: int  # of the sliced axes
    size: int  # the part of that length which a block takes
    shape: tuple[int, ...]  # of the function's values in one block
    axis: int  # the sliced axis of that shape
    mesh: AnyMesh | None

    @classmethod
    def of(cls, objective: Objective, x: Point, mesh: AnyMesh | None) -> "RowBlocks | None":
        """None unless each row depends only on the parameters and on its own data."""
        function, observations = objective.function, objective.observations
        results = jax.tree.leaves(function.computation.result)
        has_wide_loss = objective.loss is not None and objective.loss.block > 2
        if len(results) != 1 or objective.jacobian is not None or has_wide_loss:
            return None
        shape, devices = results[0].shape, 1 if mesh is None else mesh.size
        if max(shape, default=0) <= devices or not observations.is_pointwise:
            return None
        length, program = max(shape), function.computation.program
        rows = _CPU_ROWS if default_platform() == "cpu" else _ACCELERATOR_ROWS
        axis, share = shape.index(length), -(-length // devices)
        count = -(-share // max(rows * length // math.prod(shape), 1))
        size = -(-share // count)
        parts, first = jax.tree.leaves(x.parts()), len(function.constants)
        found = slicing(program, program.inputs[first : first + len(parts)], axis, size)
        if found is None:
            return None
        data = found.data.run([*function.constants, *parts, *jax.tree.leaves(objective.data)])
        piece = (*shape[:axis], size, *shape[axis + 1 :])
        computation = Computation(found.piece, jax.ShapeDtypeStruct(piece, results[0].dtype))
        observed, tree = jax.tree.flatten(observations)
        observed_axes = [axis if leaf.size == math.prod(shape) else None for leaf in observed]
        pairs = zip(observed, observed_axes, strict=True)
        observed = [leaf if cut is None else leaf.reshape(shape) for leaf, cut in pairs]

        def build(arrays: list[PyTree]) -> Objective:
            pairs = zip(arrays[len(data) : -1], observed_axes, strict=True)
            own = tree.unflatten(leaf if cut is None else leaf.ravel() for leaf, cut in pairs)
            block = Traced(tuple(arrays[: len(data)]), computation)
            return replace(objective, function=block, data=(), observations=own, loss=arrays[-1])

        return cls(
            build=build,
            arrays=[*data, *observed, objective.loss],
            axes=[*found.axes, *observed_axes, None],
            length=length,
            size=size,
            shape=piece,
            axis=axis,
            mesh=mesh,
        )

    def each(self, function: Callable[..., T], *shared: object) -> T:
        """`function(rows, *shared)` for each block, stacked. It may close over no traced value."""
        if self.mesh is None:
            return self._each_of_share(function, self.arrays, shared, 0, self.length)
        names, share = self.mesh.axis_names, -(-self.length // self.mesh.size)
        spare = share * self.mesh.size - self.length
        pairs = zip(self.arrays, self.axes, strict=True)
        arrays = [a if axis is None else pad_with_last(a, axis, spare) for a, axis in pairs]
        specs = [PartitionSpec(*([] if a is None else [None] * a + [names])) for a in self.axes]

        def on_device(arrays: list[PyTree], shared: tuple[object, ...]) -> T:
            offset = lax.axis_index(names) * share
            own = self._each_of_share(function, arrays, shared, offset, share)
            return map_leaves(partial(lax.all_gather, axis_name=names, tiled=True), own)

        whole = PartitionSpec()
        return jax.shard_map(
            on_device, mesh=self.mesh, in_specs=(specs, whole), out_specs=whole, check_vma=False
        )(arrays, shared)

    def probe(self, norms: Probe, *arguments: object) -> tuple[Array, ...]:
        return tuple(map(norm, self.each(norms, *arguments)))

    def _each_of_share(
        self,
        function: Callable[..., T],
        arrays: list[PyTree],
        shared: tuple[object, ...],
        offset: Array | int,
        share: int,
    ) -> T:
        """`each` for one device's `share` of the length, which begins at `offset`."""

        def of_block(wanted: Array) -> T:
            # The last block overlaps the one before, and counts only its own rows.
            start = jnp.minimum(wanted, share - self.size)
            cut = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
            pieces = [
                a if axis is None else cut(a, start, self.size, axis)
                for a, axis in zip(arrays, self.axes, strict=True)
            ]
            places = start + lax.broadcasted_iota(start.dtype, self.shape, self.axis).ravel()
            is_counted = (places >= wanted) & (offset + places < self.length)
            return function(_Block(self.build(pieces), is_counted), *shared)

        stacked: T = lax.map(of_block, jnp.arange(0, share, self.size))
        return stacked


@dataclass(frozen=True)
class _Block(Rows):
    """The rows of one block, with zeros for those that another block counts and for padding."""

    objective: Objective
    is_counted: Array

    def residual(self, x: Point) -> Array:
        return self._masked(self.objective.residual(x))

    def linearize(self, x: Point) -> tuple[Array, Array]:
        if x.size > _FEW_COLUMNS or self.objective.by_rows:
            residual, jacobian = self.objective.linearize(x)
            return self._masked(residual), jax.vmap(self._masked, 1, 1)(jacobian)
        residual, columns = without_zero_terms(self.objective.columns, x)
        return self._masked(residual), jnp.stack(list(map(self._masked, columns))).T

    def rounding(self, x: Point) -> Array:
        return self._masked(self.objective.rounding(x))

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        return map_leaves(self._masked, self.objective.terms(residual, irls_share))

    def _masked(self, rows: Array) -> Array:
        return jnp.where(jnp.repeat(self.is_counted, len(rows) // len(self.is_counted)), rows, 0)
