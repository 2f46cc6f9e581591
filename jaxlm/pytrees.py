"""Immutable dataclasses that JAX can carry through its transformations."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.numerics import Array

T = TypeVar("T")
# A user's parameters or data, in whatever containers. Our own trees have their classes, or `T`.
PyTree: TypeAlias = Any


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Mark a field as structure: it is hashed, not traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def map_leaves(function: Callable[..., object], tree: T, *others: T) -> T:
    """`jax.tree.map`, for a function that gives an array for each array, so that the type stays."""
    mapped: T = jax.tree.map(function, tree, *others)
    return mapped


def tree_like(like: T, leaves: Iterable[object]) -> T:
    """A tree of these leaves, with the structure of `like`."""
    tree: T = jax.tree.structure(like).unflatten(leaves)
    return tree


def is_inexact(leaf: object) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def stop_gradient_unless(condition: Array, tree: T) -> T:
    """The same values, which pass no derivative, not even a NaN, unless `condition` holds."""
    return map_leaves(
        lambda a: jnp.where(condition, a, lax.stop_gradient(a)) if is_inexact(a) else a, tree
    )


def without_init(cls: type[T], **fields: object) -> T:
    """An instance that skips the constructor's checks, since JAX may put anything in a leaf."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance
