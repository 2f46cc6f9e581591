"""Where the primitives that only move elements put them, in NumPy.

The same code moves known values and patterns.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend import core

from jaxlm.numerics import HostArray
from jaxlm.tracing.program import REARRANGING, rearranged

# The primitives that `moved` knows.
MOVES = REARRANGING - {"iota"} | {"tile"}


def moved(equation: core.JaxprEqn, arrays: list[HostArray]) -> list[HostArray]:
    params, array = equation.params, arrays[0]
    match equation.primitive.name:
        case "pad":
            return [padded(array, arrays[1], params["padding_config"])]
        case "rev":
            return [np.asarray(np.flip(array, params["dimensions"]))]
        case "split":
            return np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "tile":
            return [np.tile(array, params["reps"])]
        case "unstack":
            return [np.asarray(part) for part in np.moveaxis(array, params["axis"], 0)]
    return rearranged(equation, arrays)


def padded(array: HostArray, value: HostArray, config: Sequence[Sequence[int]]) -> HostArray:
    """`lax.pad`, for which negative padding cuts elements off."""
    for axis, (low, high, interior) in enumerate(config):
        if low or high or interior:
            array, before = np.moveaxis(array, axis, 0), max(low, 0)
            spread = max(len(array) * (interior + 1) - interior, 0)
            whole = np.full((before + spread + max(high, 0), *array.shape[1:]), value, array.dtype)
            whole[before : before + spread : interior + 1] = array
            array = np.moveaxis(whole[before - low : before + spread + high], 0, axis)
    return array


class Places(NamedTuple):
    """Where each element that is gathered or scattered lies in the operand."""

    shape: tuple[int, ...]  # the operand's, but 1 along each axis on which the place is unknown
    flat: HostArray  # the index into a flattened array of that shape
    is_inside: HostArray  # false where the element is dropped, being out of bounds


class Windows(NamedTuple):
    """The blocks of an operand that a gather reads or a scatter writes. So do dynamic slices."""

    operand_shape: tuple[int, ...]
    shape: tuple[int, ...]  # of all the blocks together: the result, or the updates
    within: dict[int, int]  # from an axis of the operand to the axis that runs along it in a block
    batched: dict[int, int]  # from an axis of the operand to the axis of blocks that it pairs with
    indexed: tuple[int, ...]  # the operand's axes on which the blocks' starts are given
    clamps: bool

    def stacked(self, count: int) -> "Windows":
        """The blocks of `count` such operations on one operand, along a new first axis."""
        return self._replace(
            shape=(count, *self.shape),
            within={axis: own + 1 for axis, own in self.within.items()},
            batched={axis: own + 1 for axis, own in self.batched.items()},
        )

    def places(self, starts: Sequence[HostArray | None]) -> Places:
        """From the starts on each indexed axis, which are None where they are unknown."""
        sizes = {axis: self.shape[own] for axis, own in self.within.items()}
        last = {axis: self.operand_shape[axis] - sizes.get(axis, 1) for axis in self.indexed}
        given = dict(zip(self.indexed, starts, strict=True))
        unknown = {axis for axis, start in given.items() if start is None and last[axis]}
        shape = tuple(1 if i in unknown else n for i, n in enumerate(self.operand_shape))
        strides = [0 if i in unknown else math.prod(shape[i + 1 :]) for i in range(len(shape))]
        corner, is_inside = np.zeros((), np.int64), np.ones((), bool)
        for axis, start in given.items():
            if start is not None:
                start = np.expand_dims(start, tuple(self.within.values())).astype(np.int64)
                clamped = start.clip(0, last[axis])
                corner = corner + clamped * strides[axis]
                is_inside = is_inside if self.clamps else is_inside & (clamped == start)
        grids = np.indices(self.shape, sparse=True)
        offset = sum(grids[own] * strides[i] for i, own in (self.within | self.batched).items())
        return Places(shape, np.broadcast_to(corner + offset, self.shape), is_inside)


def windows_of(equation: core.JaxprEqn) -> Windows:
    """For a gather, a scatter, a dynamic slice or a dynamic update."""
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    operand, result = shapes[0], equation.outvars[0].aval.shape
    axes = tuple(range(len(operand)))
    if name.startswith("dynamic"):
        shape = result if name == "dynamic_slice" else shapes[1]
        return Windows(operand, shape, dict(zip(axes, axes, strict=True)), {}, axes, clamps=True)
    # The dimension numbers of a gather and of a scatter list the same things in the same order.
    in_block, collapsed, indexed, batching, index_batching = equation.params["dimension_numbers"]
    mode, modes = equation.params["mode"], lax.GatherScatterMode
    shape = result if name == "gather" else shapes[2]
    spanned = [axis for axis in axes if axis not in (*collapsed, *batching)]
    of_blocks = [axis for axis in range(len(shape)) if axis not in in_block]
    return Windows(
        operand_shape=operand,
        shape=shape,
        within=dict(zip(spanned, in_block, strict=True)),
        batched={axis: of_blocks[i] for axis, i in zip(batching, index_batching, strict=True)},
        indexed=tuple(indexed),
        clamps=mode != modes.FILL_OR_DROP if name == "gather" else mode == modes.CLIP,
    )
