"""Immutable dataclasses that JAX can carry through its transformations."""

import dataclasses
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

from jaxlm.numerics import Array

T = TypeVar("T")
PyTree = Any


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as structure: it is hashed, not traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and register it as a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def stop_gradient_unless(condition: Array, tree: T) -> T:
    """The same values, which pass no derivative, not even a NaN, unless `condition` holds."""
    return cast(
        T,
        jax.tree.map(
            lambda a: jnp.where(condition, a, lax.stop_gradient(a)) if is_inexact(a) else a, tree
        ),
    )


def without_init(cls: type[T], **fields: Any) -> T:
    """An instance that skips the constructor's checks, since JAX may put anything in a leaf."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance
