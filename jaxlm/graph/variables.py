"""The user's values as one point, and the user's ways to pick some of them."""

import math
from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.graph.factors import UNNAMED
from jaxlm.inputs.arrays import as_array, broadcasts, is_concrete
from jaxlm.inputs.layout import Layout, with_arrays
from jaxlm.linear.sparse.blocks import Kind
from jaxlm.manifolds import elements
from jaxlm.manifolds.point import Point, Slot
from jaxlm.numerics import Array, namespace
from jaxlm.pytrees import PyTree, pytree, static


@pytree
class Selection:
    """Some variables of one kind, by their indices."""

    kind: int = static()
    indices: Array


@dataclass(frozen=True)
class Variables:
    """The user's values. Each name is one kind of variable, and one part of the `layout`.

    A part is `wrapped` if the user gave elements of their own class, which we put in a `Stacked`.
    """

    names: list[Hashable]
    layout: Layout
    wrapped: list[bool]

    @classmethod
    def of(cls, values: PyTree) -> "Variables":
        named = dict(values) if isinstance(values, Mapping) else {UNNAMED: values}
        given = [with_arrays(value, "values") for value in named.values()]
        parts = list(map(_as_array_of_variables, named, given))
        wrapped = [part is not value for part, value in zip(parts, given, strict=True)]
        # JAX would sort the keys of a plain dict.
        tree = parts[0] if UNNAMED in named else OrderedDict(zip(named, parts, strict=True))
        return cls(list(named), Layout.of(tree, "values"), wrapped)

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return tuple(Kind(s.shape[0], s.size // s.shape[0]) for s in self.layout.slots)

    @property
    def single_slots(self) -> list[Slot]:
        """The slot of one variable of each kind."""
        bare = (p.elements if isinstance(p, elements.Stacked) else p for p in self.layout.parts)
        return [
            Slot(slot.kind, slot.shape[1:], slot.tree and jax.tree.structure(part))
            for slot, part in zip(self.layout.slots, bare, strict=True)
        ]

    def kind_of(self, name: Hashable, argument: str) -> int:
        if name in self.names:
            return self.names.index(name)
        if name is UNNAMED and len(self.names) == 1:
            return 0
        if self.names == [UNNAMED]:
            raise ValueError(f"{argument} names {name!r}, but values is no dict. Make it one.")
        said = "names no values" if name is UNNAMED else f"names {name!r}"
        raise ValueError(f"{argument} {said}. Give a dict with keys from {self.names}.")

    def select(self, picked: object) -> dict[Hashable, Selection]:
        """The variables that are picked under each name. None stands for all."""
        if picked is None:
            every = (np.arange(kind.variables) for kind in self.kinds)
            picked = dict(zip(self.names, every, strict=True))
        named = picked if isinstance(picked, Mapping) else {UNNAMED: picked}
        kinds = {name: self.kind_of(name, "variables") for name in named}
        return {
            name: Selection(kind, _indices(named[name], self.kinds[kind].variables, "variables"))
            for name, kind in kinds.items()
        }

    def values_at(self, x: Point) -> PyTree:
        return self.as_given(x.parts())

    def tangents_at(self, flat: Array) -> PyTree:
        """A vector over the tangent coordinates, with the structure of the values."""
        tree = self.layout.tangent_tree(flat)
        return tree if self.names == [UNNAMED] else dict(tree)

    def as_given(self, parts: Sequence[PyTree]) -> PyTree:
        parts = [p.elements if bare else p for p, bare in zip(parts, self.wrapped, strict=True)]
        return parts[0] if self.names == [UNNAMED] else dict(zip(self.names, parts, strict=True))

    def fixed_coordinates(self, fixed: object) -> Array:
        """A flag for each tangent coordinate, from any form of the argument `fixed`."""
        if isinstance(fixed, str):
            fixed = [fixed]
        if isinstance(fixed, set | frozenset | range):
            fixed = list(fixed)
        if isinstance(fixed, list | tuple) and all(isinstance(name, str) for name in fixed):
            fixed = dict.fromkeys(fixed, True)
        if fixed is None or isinstance(fixed, bool):
            fixed = dict.fromkeys(self.names, bool(fixed))
        named = fixed if isinstance(fixed, Mapping) else {UNNAMED: fixed}
        given = {self.kind_of(name, "fixed"): picked for name, picked in named.items()}
        flags = [_fixed_flags(given.get(kind), slot) for kind, slot in enumerate(self.layout.slots)]
        return self.layout.join(flags, None)


def _as_array_of_variables(name: Hashable, value: PyTree) -> PyTree:
    label = "values" if name is UNNAMED else f"values[{name!r}]"
    is_element = elements.is_element(value)
    if not is_element and not hasattr(value, "shape"):
        raise TypeError(
            f"{label} is a {type(value).__name__}. Give an array, or an array of manifold "
            "elements, as jaxlm.manifolds.stack makes from a list."
        )
    leading = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(value)}
    if elements.is_single_element(value) or len(leading) != 1 or leading & {(), (0,)}:
        raise ValueError(f"{label} needs a first axis that runs over one or more variables.")
    return (
        elements.Stacked(value) if is_element and not elements.supports_batch_axes(value) else value
    )


def _indices(picked: object, count: int, argument: str) -> Array:
    """Checked positions among `count` variables. Negative ones count from the end."""
    indices: Array = as_array(list(picked) if isinstance(picked, set | range) else picked, argument)
    if indices.size and indices.dtype.kind not in "iu":
        raise TypeError(f"{argument} has dtype {indices.dtype}. Give integer indices.")
    if is_concrete(indices) and (indices := np.asarray(indices)).size:
        low, high = indices.min(), indices.max()
        if not -count <= low <= high < count:
            raise ValueError(
                f"{argument} has index {high if high >= count else low}, but there are {count} "
                "variables. Give positions in the values; a file's ids are in graph.ids."
            )
    return indices.astype(np.int32) % count


def _fixed_flags(picked: object, slot: Slot) -> Array:
    """Flags that broadcast to the slot's shape, from indices or from booleans."""
    count = slot.shape[0]
    if picked is None or isinstance(picked, set | range):
        picked = list(picked or ())
    flags: Array = as_array(picked, "fixed")
    flags = np.asarray(flags) if is_concrete(flags) else flags
    if flags.dtype != bool:
        indices = _indices(flags, count, "fixed").ravel()
        if namespace(indices) is np:
            flags = np.bincount(indices, minlength=count) > 0
        else:
            flags = jnp.zeros(count, bool).at[indices].set(True)
    if flags.shape in ((), (count,)):
        return flags.reshape(flags.size, *[1] * (len(slot.shape) - 1))
    if slot.kind != "manifold" and flags.ndim > 1 and broadcasts(flags.shape, slot.shape):
        return flags
    raise ValueError(
        f"fixed has booleans of shape {flags.shape}. Give one for each of the {count} variables, "
        f"or for plain arrays one for each of their {math.prod(slot.shape)} entries."
    )
