"""Within a `shard_map`, the type of an array names the axes of the mesh over which it varies.

The operands of a primitive must agree in that, and so must the branches of a condition and the two
ends of a loop. JAX sees only to the first, and not for a program that is run again on other inputs.
"""

from functools import partial
from typing import Any, TypeVar, cast

import jax
from jax import lax
from jax.core import ShapedArray
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def axes_of(value: Any) -> frozenset[str]:
    is_typed = isinstance(value, jax.core.Tracer)
    return jax.typeof(value).manual_axis_type.varying if is_typed else frozenset()


def _over(axes: frozenset[str], value: Any) -> Any:
    """The same value, which varies over these axes too."""
    missing = axes - axes_of(value)
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def like(other: Any, tree: T) -> T:
    """The same tree, whose leaves vary as any of those of `other` do."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset[str]().union(*map(axes_of, jax.tree.leaves(other)))
    return cast(T, jax.tree.map(partial(_over, axes), tree))


def plain_type(array: Any) -> ShapedArray:
    """That of an array which is the same on all devices of the mesh that is set."""
    everywhere = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return ShapedArray(array.shape, array.dtype, array.weak_type, sharding=everywhere)


def typed_like(array: Any, other: ShapedArray) -> ShapedArray:
    """The type of an array that varies as the `other` does."""
    return cast(ShapedArray, plain_type(array).update(manual_axis_type=other.manual_axis_type))
