"""The first pass on a block of vector lanes, each of which takes a new fit when its own ends.

So a fit costs the steps that it needs, and none waits for another. Every lane runs the same code,
so no result depends on the lane or on its neighbours.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlm.batch import first_pass
from jaxlm.batch.accelerators import take
from jaxlm.batch.first_pass import Ending, Solve
from jaxlm.batch.schedule import current_schedule
from jaxlm.codegen.fusion import fused
from jaxlm.codegen.lanes import Batched, Lanes, is_batched
from jaxlm.codegen.sums import VECTOR_WIDTH, batch_axis
from jaxlm.core.status import Status
from jaxlm.linear.unrolled import MAX_WRITTEN_OUT
from jaxlm.numerics import Array
from jaxlm.problems.batched import Batch, for_each_fit, zipped
from jaxlm.problems.task import Outcome, Task
from jaxlm.pytrees import T, map_leaves

# Wider blocks leave the first-level cache. With 64, the compiler would unroll every loop.
_MAX_LANES = 80
# With more, a block's matrices leave the cache, and one fit's rows are long enough to be vectors.
_MAX_PARAMETERS_IN_LANES = 64
# Long data sets are vectors already; many of them at once would only take memory.
_MAX_BLOCK_ROWS = 1 << 18

# Indices are unsigned, which spares each use the arithmetic for a negative one.
_ZERO = cast(Array, np.uint32(0))
_ONE = np.uint32(1)


def width_for(rows: int, parameters: int, fits: int = _MAX_LANES) -> int:
    """The lanes for fits of this size. They fill whole registers, and may outnumber the `fits`."""
    width = max(1, min(_MAX_LANES, _MAX_BLOCK_ROWS // rows))
    width = min(fits, width if width < VECTOR_WIDTH else width - width % VECTOR_WIDTH)
    if parameters <= MAX_WRITTEN_OUT:
        return width
    # The compiler would unroll a few vectors of large matrices, and could run out of memory.
    return _MAX_LANES if width >= VECTOR_WIDTH and parameters <= _MAX_PARAMETERS_IN_LANES else 1


class _Block(NamedTuple):
    """The contents of all lanes, with `Batched` leaves; or of one lane, with arrays."""

    data: Sequence[Batched | Array]  # the leaves of the prepared task that differ from fit to fit
    solve: Solve
    fit_index: Batched | Array


def in_lanes(
    batch: Batch[Task], count: Array, finish: Callable[[Task, Ending], Outcome]
) -> Outcome:
    """Solve the first `count` fits. The results of any others mean nothing."""
    one = batch.one_fit()
    width = width_for(one.rows, one.start.size, batch.size)
    if width > batch.size:
        padded = in_lanes(take(batch, np.arange(width)), count, finish)
        return map_leaves(lambda rows: rows[: batch.size], padded)
    current_schedule().on_trace("lanes")

    def solve(batch: Batch[Task], count: Array) -> Ending:
        return _diagnosed(batch, _endings(Lanes(width), batch, count), count)

    def result(task: Task, end: Ending) -> Outcome:
        return finish(first_pass.prepare(task), end)

    ends = Batch.per_fit(fused(solve, batch, count.astype(np.uint32)))
    if not first_pass.needs_model(batch.stacked) and batch.stacked.as_single:
        # What is left to do is too little to be worth a loop.
        return for_each_fit(result, batch, ends)
    return each_in_lanes(result, width, count, batch, ends)


def each_in_lanes(function: Callable[..., T], width: int, count: Array, *arguments: object) -> T:
    """`for_each_fit` a block at a time, for the first `count` of at least `width` fits."""
    loop = partial(_loop_over_blocks, function, width)
    return fused(loop, count.astype(np.uint32), zipped(*arguments))


def _endings(lanes: Lanes, batch: Batch[Task], count: Array) -> Ending:
    """Each turn retires the fits that have ended, admits as many new ones, and steps all lanes."""
    size, width = batch.size, lanes.width
    task = lanes.apply(first_pass.prepare, _block_at(batch, _ZERO, width))
    leaves, tree = jax.tree.flatten(task, is_leaf=is_batched)

    def task_of(data: Sequence[object]) -> Task:
        own = iter(data)
        task: Task = tree.unflatten([next(own) if is_batched(a) else a for a in leaves])
        return task

    def retire(block: _Block, endings: Ending, lane: Array) -> Ending:
        # A lane that held no fit yet writes to row 0, which the first fit's ending overwrites.
        ending = first_pass.ending(batch.stacked, _of_lane(block.solve, lane))
        return with_row(endings, ending, row_of(_of_all_lanes(block.fit_index), lane))

    def admit(block: _Block, lane: Array, index: Array) -> _Block:
        row = partial(row_of, index=lax.min(index, count - _ONE))
        fit = first_pass.prepare(batch.select(row))
        data = [a for a, like in zip(jax.tree.leaves(fit), leaves, strict=True) if is_batched(like)]
        old = _of_lane(block, lane)
        new = _Block(data, first_pass.begin(fit, old.solve), index)
        return _map_batched(partial(_written_to_lane, lane), block, old, new)

    def turn(carry: tuple[_Block, Ending, Array]) -> tuple[_Block, Ending, Array]:
        block, endings, admitted = carry
        has_ended = _of_all_lanes(block.solve.state.status) != int(Status.RUNNING)
        is_free = has_ended & (_of_all_lanes(block.fit_index) < count)
        queue, ended = true_indices(is_free, np.uint32(width))
        # In one loop, the compiler would copy the block so as to read what it overwrites.
        endings = lax.fori_loop(
            _ZERO, ended, lambda i, ends: retire(block, ends, row_of(queue, i)), endings
        )
        block = lax.fori_loop(
            _ZERO, ended, lambda i, block: admit(block, row_of(queue, i), admitted + i), block
        )
        solve = lanes.apply(first_pass.advance, task_of(block.data), block.solve)
        return block._replace(solve=_all_batched(lanes, solve)), endings, admitted + ended

    def blank(like: jax.ShapeDtypeStruct, axis: int = -1) -> Batched:
        # A status of one is not RUNNING, so the first turn fills every lane.
        shape = (width, *like.shape) if axis == 0 else (*like.shape, width)
        return Batched(jnp.ones(shape, like.dtype), axis)

    data = [jax.ShapeDtypeStruct(a.shape, a.array.dtype) for a in leaves if is_batched(a)]
    solve = jax.eval_shape(lambda data: first_pass.begin(task_of(data)), data)
    first = _Block(
        [blank(leaf, _axis_of_fits(leaf.size, width, batch.one_fit())) for leaf in data],
        map_leaves(blank, solve),
        Batched(jnp.zeros(width, np.uint32), -1),
    )
    ending = jax.eval_shape(partial(first_pass.ending, batch.stacked), solve)
    start: tuple[_Block, Ending, Array] = first, zero_rows(size, ending), jnp.asarray(_ZERO)
    # Past the last fit, lanes repeat it, and are never retired.
    return lax.while_loop(lambda carry: carry[2] < count + np.uint32(width), turn, start)[1]


def _axis_of_fits(size: int, width: int, task: Task) -> int:
    """For a leaf of data with `size` entries a fit. Libraries want the fits of a matrix first."""
    rows = task.rows
    if size >= rows**2 > 1:
        return 0
    is_in_tiles = task.start.size > MAX_WRITTEN_OUT and width >= VECTOR_WIDTH
    return -1 if is_in_tiles or size < rows else batch_axis(width, rows)


def _diagnosed(batch: Batch[Task], ends: Ending, count: Array) -> Ending:
    """`first_pass.diagnosed`, one fit at a time, since few fits give up."""
    if not first_pass.tests_for_noise(batch.stacked):
        return ends
    queue, failed = true_indices(first_pass.gave_up(batch.stacked, ends), count)

    def diagnose(i: Array, statuses: Array) -> Array:
        index = row_of(queue, i)
        fit, end = zipped(batch, Batch.per_fit(ends)).select(partial(row_of, index=index))
        return with_row(statuses, first_pass.diagnosed(first_pass.prepare(fit), end).status, index)

    return ends._replace(status=lax.fori_loop(_ZERO, failed, diagnose, ends.status))


def _loop_over_blocks(
    function: Callable[..., T], width: int, count: Array, arguments: Batch[tuple[object, ...]]
) -> T:
    lanes, size = Lanes(width), arguments.size

    @jax.jit
    def apply(arguments: Batch[tuple[object, ...]], start: Array) -> T:
        results: T = lanes.apply(function, *_block_at(arguments, start, width))
        return _map_batched(lambda leaf: leaf.along(0), _all_batched(lanes, results))

    if size == width:
        # The compiler would drop the results that this one block overwrites, and then abort.
        whole: T = apply(arguments, jnp.asarray(_ZERO))
        return whole

    def add_block(state: tuple[Array, T]) -> tuple[Array, T]:
        # Dynamic slices move the last block back to lie within the batch.
        start, results = state
        write = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return start + np.uint32(width), map_leaves(write, results, apply(arguments, start))

    shapes = jax.eval_shape(apply, arguments, jnp.asarray(_ZERO))
    blank = map_leaves(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
    start: tuple[Array, T] = jnp.asarray(_ZERO), blank
    return lax.while_loop(lambda state: state[0] < count, add_block, start)[1]


def true_indices(flags: Array, count: Array | np.uint32) -> tuple[Array, Array]:
    """The indices at which `flags[:count]` is true, with padding after them, and their number."""

    def visit(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, indices, found = state
        more = row_of(flags, index).astype(np.uint32)
        return index + _ONE, with_row(indices, index, found), found + more

    start: tuple[Array, Array, Array] = _ZERO, jnp.zeros(len(flags), np.uint32), _ZERO
    return lax.while_loop(lambda state: state[0] < count, visit, start)[1:]


def row_of(rows: Array, index: Array, axis: int = 0) -> Array:
    row: Array = lax.dynamic_index_in_dim(rows, index, axis, keepdims=False)
    return row


def with_row(stack: T, row: T, index: Array) -> T:
    return map_leaves(lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), stack, row)


def zero_rows(count: int, like: T) -> T:
    return map_leaves(lambda a: jnp.zeros((count, *a.shape), a.dtype), like)


def _block_at(batch: Batch[T], start: Array, width: int) -> T:
    return batch.select(lambda rows: Batched(lax.dynamic_slice_in_dim(rows, start, width), 0))


def _map_batched(function: Callable[..., object], tree: T, *others: T) -> T:
    """`map_leaves`, for which a `Batched` is a leaf."""
    mapped: T = jax.tree.map(function, tree, *others, is_leaf=is_batched)
    return mapped


def _of_all_lanes(leaf: Batched | Array) -> Array:
    assert isinstance(leaf, Batched)
    return leaf.array


def _of_lane(tree: T, lane: Array) -> T:
    return _map_batched(lambda leaf: row_of(leaf.array, lane, leaf.axis % leaf.array.ndim), tree)


def _written_to_lane(lane: Array, leaf: Batched, old: Array, new: Array) -> Batched:
    if new is old:
        return leaf
    axis = leaf.axis % leaf.array.ndim
    return Batched(lax.dynamic_update_index_in_dim(leaf.array, new, lane, axis), leaf.axis)


def _all_batched(lanes: Lanes, tree: T) -> T:
    """Give every leaf the lanes as its last axis, even one that is the same in all of them."""

    def spread(leaf: Batched | Array) -> Batched:
        shape = leaf.shape if isinstance(leaf, Batched) else np.shape(leaf)
        return Batched(lanes.spread(leaf, shape), -1)

    return _map_batched(spread, tree)
