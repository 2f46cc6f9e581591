"""Within a `shard_map`, the type of an array names the axes of the mesh over which it varies.

The operands of a primitive must agree in that. JAX's own functions see to it, but a program that
is run again on other inputs has to do so itself.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax import lax
from jax.core import ShapedArray


def axes_of(value: Any) -> frozenset[str]:
    is_typed = isinstance(value, jax.core.Tracer)
    return jax.typeof(value).manual_axis_type.varying if is_typed else frozenset()


def alike(values: Sequence[Any]) -> list[Any]:
    """The same values, each of which varies over all the axes that any of them does."""
    own = list(map(axes_of, values))
    every = frozenset[str]().union(*own)
    return [
        value if axes == every else lax.pcast(value, tuple(every - axes), to="varying")
        for value, axes in zip(values, own, strict=True)
    ]


def plain_type(like: Any) -> ShapedArray:
    return ShapedArray(like.shape, like.dtype, getattr(like, "weak_type", False))


def typed_like(array: jax.ShapeDtypeStruct, other: ShapedArray) -> ShapedArray:
    """The type of an array that varies as the `other` does."""
    if not other.manual_axis_type.varying:
        return plain_type(array)
    sharding = other.sharding.update(spec=jax.sharding.PartitionSpec())
    return other.update(shape=array.shape, dtype=array.dtype, weak_type=False, sharding=sharding)
