"""One interface to jaxlie's groups, to our own manifolds and to the user's, and arrays of them."""

from collections.abc import Iterable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.manifolds import lie
from jaxlm.manifolds.spd import SPD
from jaxlm.manifolds.sphere import Sphere
from jaxlm.numerics import Array
from jaxlm.pytrees import pytree


@pytree
class Stacked:
    """An array of elements of your own: `elements` is one whose arrays have an axis in front.

    Index it for one element, or use `jax.vmap` over `elements`.
    """

    elements: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.elements)[0])

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"index {index} is out of range for {len(self)} elements.")
        chosen = jax.tree.map(lambda leaf: leaf[index], self.elements)
        return Stacked(chosen) if isinstance(index, slice) or np.ndim(index) else chosen

    @property
    def tangent_dim(self) -> int:
        return tangent_shape(self._example())[-1]

    def get_batch_axes(self) -> tuple[int, ...]:
        return (len(self), *tangent_shape(self._example())[:-1])

    def retract(self, delta: Array) -> "Stacked":
        return Stacked(jax.vmap(retract)(self.elements, delta))

    def local(self, other: "Stacked") -> Array:
        return jax.vmap(local)(self.elements, other.elements)

    def _example(self) -> Any:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), self.elements)


def is_element(value: Any) -> bool:
    protocol = ("retract", "local", "tangent_dim")
    return has_batch_axes(value) or all(hasattr(value, name) for name in protocol)


def has_batch_axes(element: Any) -> bool:
    """Whether the element's type can hold an array of elements by itself."""
    return lie.is_group(element) or isinstance(element, Sphere | SPD | Stacked)


def stack(elements: Iterable[Any]) -> Any:
    """Join elements of one manifold into an array of them.

    jaxlie's groups, `Sphere` and `SPD` keep their type. Your own come back in a `Stacked`.

    >>> stack([Sphere(np.array([1.0, 0.0])), Sphere(np.array([0.0, 1.0]))]).vector.shape
    (2, 2)
    """
    given = list(elements)
    if not given or not all(is_element(e) and type(e) is type(given[0]) for e in given):
        raise ValueError("elements must hold one or more manifold elements, all of one type.")
    xp = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given)) else np
    joined = jax.tree.map(lambda *leaves: xp.stack(leaves), *given)
    return joined if has_batch_axes(joined) else Stacked(joined)


def tangent_shape(element: Any) -> tuple[int, ...]:
    batch = element.get_batch_axes() if has_batch_axes(element) else ()
    return (*batch, int(element.tangent_dim))


def retract(element: Any, delta: Any) -> Any:
    """Move an element, or a plain array, by the tangent step `delta`.

    Groups are perturbed on the right, x·exp(δ), with the translation first in δ.

    >>> retract(np.array([1.0, 2.0]), np.array([0.5, 0.5])).tolist()
    [1.5, 2.5]
    """
    if not is_element(element):
        return element + delta
    with jax.default_matmul_precision("highest"):
        if group := lie.group_of(element):
            step = group.exp(lie.components(delta))
            parts = group.compose(lie.components(lie.parameters(element)), step)
            moved = type(element)(jnp.stack(parts, -1))
        elif lie.is_group(element):
            moved = (element @ type(element).exp(delta)).normalize()
        else:
            moved = element.retract(jnp.asarray(delta))
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), moved, element)


def local(element: Any, other: Any) -> Array:
    """The tangent step that takes `element` to `other`: log(x⁻¹y) in a group, y − x for arrays.

    >>> local(np.array([1.0, 2.0]), np.array([1.5, 2.5])).tolist()
    [0.5, 0.5]
    """
    if not is_element(element):
        return cast(Array, other - element)
    with jax.default_matmul_precision("highest"):
        if group := lie.group_of(element):
            a, b = (lie.components(lie.parameters(x)) for x in (element, other))
            return jnp.stack(group.log(group.between(a, b)), -1)
        return cast(
            Array,
            (element.inverse() @ other).log() if lie.is_group(element) else element.local(other),
        )


def magnitude(element: Any) -> Array:
    """For each tangent coordinate, the size of the numbers that a step is added to."""
    shape, leaves = tangent_shape(element), jax.tree.leaves(element)
    if isinstance(element, SPD):
        return jnp.ones(shape, leaves[0].dtype)
    largest = [jnp.abs(leaf).reshape(*shape[:-1], -1).max(-1, keepdims=True) for leaf in leaves]
    sizes = jnp.broadcast_to(jnp.stack(largest).max(0), shape)
    group = lie.group_of(element)
    if group is None or not group.translation:
        return sizes
    # A turn is as fine far from the origin as near it.
    return sizes.at[..., group.translation :].set(1)
