"""One interface to jaxlie's groups, to our own manifolds and to the user's, and arrays of them."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxlm.codegen.cache import for_host, in_chunks
from jaxlm.manifolds import lie
from jaxlm.manifolds.spd import SPD
from jaxlm.manifolds.sphere import Sphere
from jaxlm.numerics import Array, HostArray, namespace, where
from jaxlm.pytrees import T, map_leaves, pytree

# Retracting this many coordinates takes about as long as the overhead of one compiled call.
_CHUNK_COORDINATES = 256


@pytree
class Stacked:
    """An array of your own manifold's elements. Each array in `elements` has an axis in front.

    Index it for one element, or use `jax.vmap` over `elements`.
    """

    elements: Any

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.elements)[0])

    def __getitem__(self, index: ArrayLike | Sequence[int] | slice) -> Any:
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

    def _example(self) -> object:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), self.elements)


def is_element(value: object) -> bool:
    protocol = ("retract", "local", "tangent_dim")
    return supports_batch_axes(value) or all(hasattr(value, name) for name in protocol)


def supports_batch_axes(element: object) -> bool:
    """Whether the element's type can hold an array of elements by itself."""
    return lie.is_group(element) or isinstance(element, Sphere | SPD | Stacked)


def _batch_axes(element: Any) -> tuple[int, ...]:
    # jaxlie's method would compile for each shape.
    if lie.group_of(element):
        return tuple(np.shape(lie.parameters(element))[:-1])
    return tuple(element.get_batch_axes())


def is_single_element(value: object) -> bool:
    """Whether this is one element, of a type that could hold an array of them."""
    return supports_batch_axes(value) and not _batch_axes(value)


def stack(elements: Iterable[object]) -> Any:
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
    return joined if supports_batch_axes(joined) else Stacked(joined)


def tangent_shape(element: Any) -> tuple[int, ...]:
    batch = _batch_axes(element) if supports_batch_axes(element) else ()
    return (*batch, int(element.tangent_dim))


def retract(element: Any, delta: ArrayLike) -> Any:
    """Move an element, or a plain array, by the tangent step `delta`.

    Groups are perturbed on the right, x·exp(δ), with the translation first in δ.

    >>> retract(np.array([1.0, 2.0]), np.array([0.5, 0.5])).tolist()
    [1.5, 2.5]
    """
    if not is_element(element):
        return element + delta
    with jax.default_matmul_precision("highest"):
        if group := lie.group_of(element):
            moved = _composed(group, element, group.exp(lie.components(jnp.asarray(delta))))
        elif lie.is_group(element):
            moved = (element @ type(element).exp(delta)).normalize()
        else:
            moved = element.retract(jnp.asarray(delta))
    return _in_dtypes_of(element, moved)


def first_order_retract(element: object, delta: Array) -> object:
    """`retract` to first order in `delta`, which for a group leaves less to differentiate."""
    if not (group := lie.group_of(element)):
        return retract(element, delta)
    step = group.first_order_exp(lie.components(delta))
    return _in_dtypes_of(element, _composed(group, element, step))


def retract_on_host(element: object, delta: HostArray) -> object:
    """`retract` for NumPy. The four groups compile nothing, and other types compile once."""
    if group := lie.group_of(element):
        return _composed(group, element, group.exp(lie.components(delta)))
    if delta.ndim == 1:
        return _retract_one(element, delta)
    size = max(1, _CHUNK_COORDINATES // delta[0].size)
    return in_chunks(_retract_rows, None, (element, delta), size)


def _composed(group: lie.Group, element: Any, step: lie.Parts) -> object:
    return type(element)(lie.from_components(group.compose(lie.components_of(element), step)))


def _in_dtypes_of(element: T, moved: T) -> T:
    return map_leaves(lambda new, old: new.astype(jnp.result_type(old)), moved, element)


def _retract_rows(_: None, rows: tuple[object, Array]) -> object:
    return retract(*rows)


_retract_one = for_host(retract)


def local(element: Any, other: Any) -> Array:
    """The tangent step that takes `element` to `other`: log(x⁻¹y) in a group, y − x for arrays.

    >>> local(np.array([1.0, 2.0]), np.array([1.5, 2.5])).tolist()
    [0.5, 0.5]
    """
    if not is_element(element):
        return cast(Array, other - element)
    with jax.default_matmul_precision("highest"):
        if group := lie.group_of(element):
            a, b = (lie.components(jnp.asarray(lie.parameters(x))) for x in (element, other))
            return jnp.stack(group.log(group.between(a, b)), -1)
        step = (element.inverse() @ other).log() if lie.is_group(element) else element.local(other)
        return cast(Array, step)


def magnitude(element: object) -> Array:
    """For each tangent coordinate, the size of the numbers that a step is added to."""
    shape, leaves = tangent_shape(element), jax.tree.leaves(element)
    xp = namespace(leaves)
    if isinstance(element, SPD):
        return xp.ones(shape, leaves[0].dtype)
    largest = [xp.abs(leaf).reshape(*shape[:-1], -1).max(-1, keepdims=True) for leaf in leaves]
    sizes = xp.broadcast_to(xp.stack(largest).max(0), shape)
    group = lie.group_of(element)
    if group is None or not group.translation:
        return sizes
    # A rotation's rounding error does not grow with the translation.
    return where(np.broadcast_to(np.arange(shape[-1]) < group.translation, shape), sizes, 1)
