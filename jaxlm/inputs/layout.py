"""The user's pytree of parameters, and its map to and from a `Point`.

A "part" is a leaf of that tree which is fitted: an array, or a whole manifold element.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from jaxlm.inputs.arrays import Precision, Shape, as_array, is_array_like, is_number_list
from jaxlm.manifolds import elements
from jaxlm.manifolds.lie import with_unit_rotation
from jaxlm.manifolds.point import Point, Slot, split
from jaxlm.numerics import Array, as_complex, namespace
from jaxlm.problems.batched import Batch, assemble, listed, zipped
from jaxlm.pytrees import PyTree, map_leaves

# In the models of these libraries, only floating-point arrays are parameters.
_MODEL_LIBRARIES = ("equinox", "flax.nnx")


def is_nn_module(node: object) -> bool:
    """Whether this is a module of Equinox or Flax."""
    return any(cls.__module__.startswith(_MODEL_LIBRARIES) for cls in type(node).__mro__)


def _is_parameter(leaf: Any, in_model: bool) -> bool:
    if elements.is_element(leaf):
        return True
    if in_model:
        return is_array_like(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)
    if is_array_like(leaf):
        return jax.dtypes.issubdtype(leaf.dtype, jnp.number)
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)


def with_arrays(tree: PyTree, name: str) -> PyTree:
    """Turn the numbers, lists of numbers and pandas columns in a tree of parameters into arrays."""

    def convert(node: object) -> object:
        if elements.is_element(node):
            if jax.tree.structure(node).node_data() is None:
                raise TypeError(
                    f"{name} holds a {type(node).__name__}, which JAX cannot carry. Register it "
                    "as a pytree, for example with jax.tree_util.register_dataclass."
                )
            return node
        if is_nn_module(node) or isinstance(node, jax.Array):
            return node
        if is_number_list(node) or is_array_like(node) or _is_parameter(node, False):
            return as_array(node, name)
        return node

    return jax.tree.map(
        convert,
        tree,
        is_leaf=lambda n: elements.is_element(n) or is_nn_module(n) or is_number_list(n),
    )


def with_leaves(tree: PyTreeDef, leaves: Sequence[object], others: Mapping[int, object]) -> PyTree:
    """Unflatten `leaves`, with `others` in place of those at the same positions."""
    return tree.unflatten([others.get(i, leaf) for i, leaf in enumerate(leaves)])


@dataclass(frozen=True)
class Layout:
    tree: PyTreeDef
    leaves: list[Any]  # of the start of one fit
    positions: list[int]  # of the parts among the leaves
    labels: Sequence[str] | None = None  # the names of the entries, if the start is one vector

    @classmethod
    def of(cls, parameters: PyTree, name: str, labels: Sequence[str] | None = None) -> "Layout":
        """`parameters` have been through `with_arrays`."""
        nodes = jax.tree.leaves(
            parameters, is_leaf=lambda n: elements.is_element(n) or is_nn_module(n)
        )
        flags = [
            _is_parameter(leaf, is_nn_module(node))
            for node in nodes
            for leaf in jax.tree.leaves(node, is_leaf=elements.is_element)
        ]
        leaves, tree = jax.tree.flatten(parameters, is_leaf=elements.is_element)
        positions = [i for i, flag in enumerate(flags) if flag]
        layout = cls(tree=tree, leaves=leaves, positions=positions, labels=labels)
        if layout.size == 0:
            raise ValueError(f"{name} holds no parameters. Give at least one starting value.")
        return layout

    @property
    def parts(self) -> list[Any]:
        return [self.leaves[i] for i in self.positions]

    @property
    def arrays(self) -> list[Array]:
        return [as_array(leaf, "a manifold element") for leaf in jax.tree.leaves(self.parts)]

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        return tuple(
            Slot("manifold", elements.tangent_shape(part), jax.tree.structure(part))
            if elements.is_element(part)
            else Slot("complex" if jnp.iscomplexobj(part) else "real", part.shape)
            for part in self.parts
        )

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.slots)

    def pick(self, tree: PyTree) -> list[Any]:
        """The parts of a tree with this structure."""
        leaves = self.tree.flatten_up_to(tree)
        return [leaves[i] for i in self.positions]

    def build(self, parts: Sequence[object]) -> PyTree:
        """The user's tree around these parts."""
        return with_leaves(self.tree, self.leaves, dict(zip(self.positions, parts, strict=True)))

    def tangent_tree(self, flat: Any) -> PyTree:
        """A vector over the tangent coordinates as the user's tree, with None for other leaves."""
        given = {}
        for position, (slot, piece) in zip(self.positions, split(self.slots, flat), strict=True):
            if slot.kind == "complex":
                piece = as_complex(piece)
            given[position] = piece.reshape(piece.shape[:-1] + slot.shape)
        return self.tree.unflatten([given.get(i) for i in range(len(self.leaves))])

    def examples(self, precision: Precision) -> list[object]:
        """The parts with a `ShapeDtypeStruct` for each array, to trace a function with."""

        def example(leaf: Array) -> jax.ShapeDtypeStruct:
            dtype = precision.complex_dtype if jnp.iscomplexobj(leaf) else precision.dtype
            return jax.ShapeDtypeStruct(np.shape(leaf), dtype)

        return map_leaves(example, self.parts)

    def points(
        self, parts: Sequence[Any], precision: Precision, batch: Shape | None
    ) -> Batch[Point]:
        """The point of each fit. A part with the `batch` axes in front differs between them."""
        pieces, held = [], []
        for slot, part, own in zip(self.slots, parts, self.parts, strict=True):
            if slot.kind != "manifold":
                pieces.append(precision.cast(part))
                continue
            pieces.append(np.zeros(slot.shape, precision.dtype))
            part = with_unit_rotation(map_leaves(lambda a: precision.cast(as_array(a, "x0")), part))
            pairs = zip(jax.tree.leaves(part), jax.tree.leaves(own), strict=True)
            held.append(listed(as_batch(a, np.ndim(b), batch) for a, b in pairs))
        coordinates = as_batch(self.join(pieces, batch), 1, batch)
        return assemble(partial(Point, slots=self.slots), coordinates, zipped(*held))

    def join(self, pieces: Sequence[Array], batch: Shape | None) -> Array:
        """An array for each part as one real vector, with the `batch` axes if any has them."""
        xp, pairs = namespace(pieces), list(zip(pieces, self.slots, strict=True))
        per_fit = any(piece.ndim > len(slot.shape) for piece, slot in pairs)
        leading = batch if per_fit and batch is not None else ()
        flat = []
        for piece, slot in pairs:
            if piece.shape != leading + slot.shape:
                piece = xp.broadcast_to(piece, leading + slot.shape)
            if slot.kind == "complex":
                piece = xp.stack([piece.real, piece.imag if xp.iscomplexobj(piece) else piece], -1)
            flat.append(piece.reshape((*leading, slot.size)))
        return flat[0] if len(flat) == 1 else xp.concatenate(flat, -1)

    def name_of(self, coordinate: int) -> str:
        """How the user would refer to a tangent coordinate."""
        paths = jax.tree.leaves_with_path(self.tree.unflatten(range(len(self.leaves))))
        ranges = split(self.slots, np.arange(self.size))
        for position, (slot, indices) in zip(self.positions, ranges, strict=True):
            if coordinate in indices:
                entry = (coordinate - int(indices[0])) // (2 if slot.kind == "complex" else 1)
                if self.labels is not None:
                    return self.labels[entry]
                path = jax.tree_util.keystr(paths[position][0], simple=True, separator=".")
                index = [int(i) for i in np.unravel_index(entry, slot.shape)]
                return f"{path or 'x'}{index or ''}"
        raise IndexError(coordinate)


def as_batch(array: Any, own_ndim: int, batch: Shape | None) -> Batch[Array]:
    """A row for each fit if the array has axes before its last `own_ndim`, and else shared.

    A `Stored` array stays on disk, and stands in the batch for the rows that are read from it.
    """
    if batch is None or array.ndim <= own_ndim:
        return Batch(array)
    own_shape = array.shape[array.ndim - own_ndim :]
    if array.shape != batch + own_shape:
        array = namespace(array).broadcast_to(array, batch + own_shape)
    return Batch.per_fit(array.reshape((math.prod(batch), *own_shape)))
