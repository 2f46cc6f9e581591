"""Within a `shard_map`, the type of an array names the axes of the mesh over which it varies.

The operands of a primitive must name the same axes, as must the branches of a `cond` and the input
and output of a loop. JAX aligns only operands, and not when a jaxpr is run again on other inputs.
"""

from functools import partial
from typing import TypeVar

import jax
from jax import lax
from jax.core import ShapedArray
from jax.sharding import NamedSharding, PartitionSpec

T = TypeVar("T")


def axes_of(value: object) -> frozenset[str]:
    is_typed = isinstance(value, jax.core.Tracer)
    return jax.typeof(value).manual_axis_type.varying if is_typed else frozenset()


def _over(axes: frozenset[str], value: T) -> T:
    """Mark `value` as varying over `axes` too."""
    missing = axes - axes_of(value)
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def like(other: object, tree: T) -> T:
    """Mark each leaf of `tree` as varying over every axis that a leaf of `other` varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset[str]().union(*map(axes_of, jax.tree.leaves(other)))
    marked: T = jax.tree.map(partial(_over, axes), tree)
    return marked


def plain_type(array: ShapedArray | jax.ShapeDtypeStruct) -> ShapedArray:
    """The type that `array` has if it is replicated over the current mesh."""
    everywhere = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return ShapedArray(array.shape, array.dtype, array.weak_type, sharding=everywhere)


def typed_like(array: ShapedArray | jax.ShapeDtypeStruct, other: ShapedArray) -> ShapedArray:
    """The type that `array` has if it varies over the same axes as `other`."""
    varied: ShapedArray = plain_type(array).update(manual_axis_type=other.manual_axis_type)
    return varied
