"""Immutable dataclasses that JAX can carry through its transformations."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
PyTree = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as structure: it is hashed, not traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def hold_unless(condition: Array, tree: T) -> T:
    """The same values, which pass no derivative, not even a NaN, unless `condition` holds."""
    return jax.tree.map(
        lambda a: jnp.where(condition, a, lax.stop_gradient(a)) if is_inexact(a) else a, tree
    )


def restore(cls: type[T], **fields: Any) -> T:
    """An instance that skips the constructor's checks, since JAX may put anything in a leaf."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance
