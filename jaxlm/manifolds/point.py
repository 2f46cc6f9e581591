"""The parameters as one point of a product of manifolds, with a flat real tangent vector.

Real and complex arrays live in `coordinates`, where a step is an addition and bounds apply.
A manifold element is held apart; its coordinates are those of the chart centred on it: zero.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxlm.manifolds import elements
from jaxlm.numerics import Array, Flag, absolute, namespace, on_host, where
from jaxlm.pytrees import pytree, static


class Slot(NamedTuple):
    """One part of the parameters. A manifold element has a `tree`, and its tangent's `shape`."""

    kind: Literal["real", "complex", "manifold"]
    shape: tuple[int, ...]
    tree: PyTreeDef | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.kind == "complex" else 1)


def split(slots: Sequence[Slot], flat: Array) -> Iterator[tuple[Slot, Array]]:
    """Cut the last axis of `flat` into one piece for each slot."""
    start = 0
    for slot in slots:
        yield slot, flat[..., start : start + slot.size]
        start += slot.size


def _choose(flags: Flag, if_true: Array, if_false: Array) -> Array:
    """`where`, with `flags` over the leading axes: one for each element of an array of them."""
    xp = namespace(flags, if_true, if_false)
    spread = xp.expand_dims(flags, tuple(range(flags.ndim, if_true.ndim)))
    return xp.where(spread, if_true, if_false)


@pytree
class Point:
    """Points compare by identity, so that an evaluator can remember its work at each."""

    coordinates: Array
    # Each element is held as its leaves, so that the user's classes only ever see arrays.
    elements: tuple[list[Array], ...]
    slots: tuple[Slot, ...] = static()

    __eq__, __hash__ = object.__eq__, object.__hash__

    @classmethod
    def of_vector(cls, vector: Array) -> "Point":
        return cls(vector, (), (Slot("real", vector.shape),))

    @property
    def size(self) -> int:
        return self.coordinates.shape[-1]

    def at(self, coordinates: Array) -> "Point":
        return Point(coordinates, self.elements, self.slots)

    def parts(self) -> list[Any]:
        """The arrays and manifold elements, in order, behind any batch axes."""
        remaining, parts = iter(self.elements), []
        for slot, piece in split(self.slots, self.coordinates):
            if slot.kind == "complex":
                piece = piece[..., 0::2] + 1j * piece[..., 1::2]
            if slot.tree is not None:
                parts.append(slot.tree.unflatten(next(remaining)))
            else:
                parts.append(piece.reshape(piece.shape[:-1] + slot.shape))
        return parts

    def retract(self, delta: Array) -> "Point":
        """Take a step to first order. The Jacobian is that of this smooth map, at zero."""
        return self._moved_by(elements.first_order_retract, delta)

    def _moved_by(self, retract: Callable[..., object], delta: Array) -> "Point":
        moved = tuple(
            jax.tree.leaves(retract(tree.unflatten(leaves), step))
            for leaves, (tree, step) in zip(self.elements, self._by_element(delta), strict=True)
        )
        return Point(self.coordinates + self.euclidean_part(delta), moved, self.slots)

    def move(self, delta: Array, roughly: bool = False) -> "Point":
        """Take a step. An element whose step is zero keeps its exact value.

        With `roughly`, a trace moves by the first-order `retract`, which is less to compile.
        """
        if not self.elements:
            return self.at(self.coordinates + delta)
        is_host = on_host(delta) and on_host(self.coordinates)
        in_trace = elements.first_order_retract if roughly else elements.retract
        moved = self._moved_by(elements.retract_on_host if is_host else in_trace, delta)
        return moved.with_elements_of(self, delta == 0)

    def with_elements_of(self, other: "Point", chosen: Array) -> "Point":
        """Take from `other` the elements for all of whose coordinates `chosen` holds."""
        rows = zip(other.elements, self.elements, self._by_element(chosen), strict=True)
        picked = tuple(
            jax.tree.map(partial(_choose, mask.all(-1)), theirs, ours)
            for theirs, ours, (_, mask) in rows
        )
        return replace(self, elements=picked)

    def step_taken(self, reached: "Point", step: Array) -> Array:
        """What is left of `step`, which led to `reached`, after rounding and bounds."""
        return self.euclidean_part(reached.coordinates - self.coordinates, step)

    def euclidean_part(self, delta: Array, otherwise: Array | float = 0) -> Array:
        """`delta` at the coordinates of arrays, and `otherwise` at those of manifold elements."""
        if not self.elements:
            return delta
        is_flat = [slot.kind != "manifold" for slot in self.slots]
        return where(np.repeat(is_flat, [slot.size for slot in self.slots]), delta, otherwise)

    def magnitude(self) -> Array:
        """For each tangent coordinate, the size of the numbers that a step is added to."""
        if not self.elements:
            return absolute(self.coordinates)
        remaining, sizes = iter(self.elements), []
        for slot, piece in split(self.slots, self.coordinates):
            if slot.tree is not None:
                element = slot.tree.unflatten(next(remaining))
                piece = elements.magnitude(element).ravel().astype(piece.dtype)
            sizes.append(absolute(piece))
        return namespace(sizes).concatenate(sizes)

    def _by_element(self, flat: Array) -> Iterator[tuple[PyTreeDef, Array]]:
        for slot, piece in split(self.slots, flat):
            if slot.tree is not None:
                yield slot.tree, piece.reshape(slot.shape)
