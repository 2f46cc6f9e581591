"""The first pass on a block of vector lanes, each of which takes a new fit when its own ends.

So a fit costs the steps that it needs, and none waits for another. Every lane runs the same code,
so no result depends on the lane or on its neighbours.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.batch import first_pass
from jaxlm.codegen.fusion import fused
from jaxlm.codegen.lanes import Batched, Lanes, is_batched
from jaxlm.codegen.sums import batch_axis
from jaxlm.core.status import Status
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch, for_each_fit, zipped
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import PyTree, T

# Wider blocks leave the first-level cache. With 64, the compiler would unroll every loop.
_LANES = 80
_VECTOR = 16
# Long data sets are vectors already; many of them at once would only take memory.
_LARGEST_BLOCK_ROWS = 1 << 18

# Indices are unsigned, which spares each use the arithmetic for a negative one.
_ZERO, _ONE = np.uint32(0), np.uint32(1)


def width_for(rows: int) -> int:
    """That of a block of fits with so many rows each."""
    width = max(1, min(_LANES, _LARGEST_BLOCK_ROWS // rows))
    return width if width < _VECTOR else width - width % _VECTOR


class _Block(NamedTuple):
    """What the lanes hold, as `Batched` leaves; or what one of them holds, as arrays."""

    data: list[PyTree]  # the leaves of the prepared task that differ from fit to fit
    solve: PyTree  # a `first_pass.Solve`
    fits: PyTree  # the index of the fit


def in_lanes(
    batch: Batch[Task], count: Array, finish: Callable[[Task, first_pass.Ending], Outcome]
) -> Outcome:
    """Solve the first `count` fits. The results of any others mean nothing."""
    width = min(width_for(batch.stacked.rows), batch.size)

    def solve(batch: Batch[Task], count: Array) -> first_pass.Ending:
        return _diagnosed(batch, _endings(Lanes(width), batch, count), count)

    def result(task: Task, end: first_pass.Ending) -> Outcome:
        return finish(first_pass.prepare(task), end)

    ends = fused(solve, batch, count.astype(np.uint32))
    if not first_pass.needs_model(batch.stacked) and batch.stacked.as_single:
        # What is left to do is too little to be worth a loop.
        return for_each_fit(result, batch, Batch.per_fit(ends))
    return cast(Outcome, each_in_lanes(result, width, count, batch, Batch.per_fit(ends)))


def each_in_lanes(
    function: Callable[..., PyTree], width: int, count: Array, *arguments: PyTree
) -> PyTree:
    """`for_each_fit` a block at a time, for the first `count` of at least `width` fits."""
    return fused(partial(_each, function, width), count.astype(np.uint32), zipped(*arguments))


def _endings(lanes: Lanes, batch: Batch[Task], count: Array) -> first_pass.Ending:
    size, width = batch.size, lanes.width
    task = lanes.apply(first_pass.prepare, _block_at(batch, _ZERO, width))
    leaves, tree = jax.tree.flatten(task, is_leaf=is_batched)

    def task_of(data: list[Any]) -> Task:
        own = iter(data)
        return cast(Task, tree.unflatten([next(own) if is_batched(a) else a for a in leaves]))

    def retire(block: _Block, endings: PyTree, lane: Array) -> PyTree:
        # A lane that held no fit yet writes to row 0, which the first fit's ending overwrites.
        ending = first_pass.ending(batch.stacked, _of_lane(block.solve, lane))
        return with_rows(endings, ending, _of_lane(block.fits, lane))

    def admit(block: _Block, lane: Array, index: Array) -> _Block:
        row = partial(row_of, index=lax.min(index, count - _ONE))
        fit = first_pass.prepare(batch.select(row))
        data = [a for a, like in zip(jax.tree.leaves(fit), leaves, strict=True) if is_batched(like)]
        old = _of_lane(block, lane)
        new = _Block(data, first_pass.begin(fit, old.solve), index)
        return cast(
            _Block, jax.tree.map(partial(_in_lane, lane), block, old, new, is_leaf=is_batched)
        )

    def step(carry: tuple[_Block, PyTree, Array]) -> tuple[_Block, PyTree, Array]:
        block, endings, taken = carry
        has_ended = block.solve.state.status.array != int(Status.RUNNING)
        queue, ended = places_of(has_ended & (block.fits.array < count), np.uint32(width))
        # In one loop, the compiler would copy the block so as to read what it overwrites.
        endings = lax.fori_loop(
            _ZERO, ended, lambda i, e: retire(block, e, row_of(queue, i)), endings
        )
        block = lax.fori_loop(
            _ZERO, ended, lambda i, b: admit(b, row_of(queue, i), taken + i), block
        )
        solve = lanes.apply(first_pass.advance, task_of(block.data), block.solve)
        return block._replace(solve=_filled(lanes, solve)), endings, taken + ended

    def blank(like: Any, axis: int = -1) -> Batched:
        shape = (width, *like.shape) if axis == 0 else (*like.shape, width)
        return Batched(jnp.ones(shape, like.dtype), axis)

    data = [jax.ShapeDtypeStruct(a.shape, a.array.dtype) for a in leaves if is_batched(a)]
    solve = jax.eval_shape(lambda data: first_pass.begin(task_of(data)), data)
    first = _Block(
        [blank(leaf, _axis_of(leaf.size, width, batch.stacked.rows)) for leaf in data],
        jax.tree.map(blank, solve),
        Batched(jnp.zeros(width, np.uint32), -1),
    )
    ending = jax.eval_shape(partial(first_pass.ending, batch.stacked), solve)
    endings = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), ending)
    # Past the last fit, lanes repeat it, and are not asked again.
    start: Any = first, endings, jnp.asarray(_ZERO)
    _, ends, _ = lax.while_loop(lambda carry: carry[2] < count + np.uint32(width), step, start)
    return cast(first_pass.Ending, ends)


def _axis_of(size: int, width: int, rows: int) -> int:
    """Where the fits lie in a leaf of their data. A matrix over the rows is for a library."""
    return 0 if size >= rows**2 > 1 else batch_axis(width, rows) if size >= rows else -1


def _diagnosed(batch: Batch[Task], ends: first_pass.Ending, count: Array) -> first_pass.Ending:
    """Few fits give up, so they are taken one at a time."""
    if not first_pass.tells_noise(batch.stacked):
        return ends
    queue, failed = places_of(first_pass.gave_up(batch.stacked, ends), count)

    def diagnose(i: Array, statuses: Array) -> Array:
        index = row_of(queue, i)
        fit, end = zipped(batch, Batch.per_fit(ends)).select(partial(row_of, index=index))
        status = first_pass.diagnosed(first_pass.prepare(fit), end).status
        return cast(Array, with_rows(statuses, status, index))

    return ends._replace(status=lax.fori_loop(_ZERO, failed, diagnose, ends.status))


def _of_lane(tree: T, lane: Array) -> T:
    def read(leaf: Batched) -> Array:
        return row_of(leaf.array, lane, leaf.axis % leaf.array.ndim)

    return cast(T, jax.tree.map(read, tree, is_leaf=is_batched))


def _in_lane(lane: Array, leaf: Batched, old: Array, new: Array) -> Batched:
    if new is old:
        return leaf
    axis = leaf.axis % leaf.array.ndim
    return Batched(lax.dynamic_update_index_in_dim(leaf.array, new, lane, axis), leaf.axis)


def places_of(flags: Array, count: Array | np.uint32) -> tuple[Array, Array]:
    """The indices of those of the first `count` flags that hold, in front, and their number."""

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, places, found = state
        more = row_of(flags, index).astype(np.uint32)
        return index + _ONE, with_rows(places, index, found), found + more

    start: Any = _ZERO, jnp.zeros(len(flags), np.uint32), _ZERO
    _, places, found = lax.while_loop(lambda state: state[0] < count, visit, start)
    return places, found


def _each(
    function: Callable[..., PyTree], width: int, count: Array, arguments: Batch[tuple[PyTree, ...]]
) -> PyTree:
    lanes, size = Lanes(width), arguments.size

    @jax.jit
    def apply(arguments: Batch[tuple[PyTree, ...]], start: Array) -> PyTree:
        results = _filled(lanes, lanes.apply(function, *_block_at(arguments, start, width)))
        return jax.tree.map(lambda leaf: leaf.along(0), results, is_leaf=is_batched)

    def one_block(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        # The last block is moved back to lie within the batch.
        start, results = state
        write = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return start + np.uint32(width), jax.tree.map(write, results, apply(arguments, start))

    shapes = jax.eval_shape(apply, arguments, jnp.asarray(_ZERO))
    blank = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    start: Any = jnp.asarray(_ZERO), blank
    return lax.while_loop(lambda state: state[0] < count, one_block, start)[1]


def row_of(rows: Array, index: Array, axis: int = 0) -> Array:
    return cast(Array, lax.dynamic_index_in_dim(rows, index, axis, keepdims=False))


def with_rows(stacks: PyTree, rows: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), stacks, rows)


def _block_at(batch: Batch[T], start: Any, width: int) -> T:
    return batch.select(lambda rows: Batched(lax.dynamic_slice_in_dim(rows, start, width), 0))


def _filled(lanes: Lanes, tree: PyTree) -> PyTree:
    def fill(leaf: Any) -> Batched:
        return Batched(lanes.spread(leaf, leaf.shape if is_batched(leaf) else np.shape(leaf)), -1)

    return jax.tree.map(fill, tree, is_leaf=is_batched)
