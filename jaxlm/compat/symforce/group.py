"""What SymForce's rotations and poses have in common.

An element holds its storage vector along the last axis of `data`, in NumPy or in JAX. Any axes
before that are a batch, which lets `Values` retract all its poses at once.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.compat.symforce.params import DEFAULT_EPSILON
from jaxlm.inputs.arrays import as_array, namespace


def as_floats(value: Any, name: str) -> Any:
    """float64 on the host, where JAX's precision does not apply. Tracers stay as they are."""
    array = as_array(value, name)
    if array.dtype.kind == "c" or value is None:
        raise TypeError(f"{name} is {'None' if value is None else 'complex'}. Give real numbers.")
    return array if isinstance(array, jax.core.Tracer) else np.array(array, np.float64)


def as_vectors(value: Any, size: int, name: str) -> Any:
    """Vectors of `size` entries along the last axis. A single column counts as one vector."""
    array = as_floats(value, name)
    if array.size == size and (array.ndim == 0 or array.shape == (size, 1)):
        array = array.reshape(size)
    if array.shape[-1:] != (size,):
        raise ValueError(f"{name} has shape {array.shape}. Give a vector of {size} numbers.")
    return array


def components(array: Any) -> list[Any]:
    return [array[..., i] for i in range(array.shape[-1])]


def stack(*parts: Any) -> Any:
    """The inverse of `components`."""
    xp = jnp if any(isinstance(part, jax.Array) for part in parts) else np
    return xp.stack(xp.broadcast_arrays(*parts), axis=-1)


def length(array: Any, epsilon: Any = 0.0) -> Any:
    """√(vᵀv + ε²), which is never quite zero and so has a derivative everywhere."""
    square = (array * array).sum(axis=-1) + epsilon**2
    xp = namespace(square)
    return xp.sqrt(xp.maximum(square, np.finfo(square.dtype).tiny ** 0.5))


class Group:
    _IDENTITY: ClassVar[tuple[float, ...]]
    _TANGENT_DIM: ClassVar[int]
    data: Any
    # `array * element` is an error, not an array of elements.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda element: ([element.data], None), lambda _, leaves: cls._of(*leaves)
        )

    @classmethod
    def _of(cls, data: Any) -> Self:
        element = object.__new__(cls)
        element.data = data
        return element

    @classmethod
    def storage_dim(cls) -> int:
        return len(cls._IDENTITY)

    @classmethod
    def tangent_dim(cls) -> int:
        return cls._TANGENT_DIM

    @classmethod
    def identity(cls) -> Self:
        return cls.from_storage(cls._IDENTITY)

    @classmethod
    def from_storage(cls, vec: Any) -> Self:
        """The element with exactly this storage, which is not normalized."""
        return cls._of(as_vectors(vec, cls.storage_dim(), f"The storage of a {cls.__name__}"))

    def to_storage(self) -> Any:
        """A list, as in SymForce; an array while JAX is tracing."""
        return self.data if isinstance(self.data, jax.core.Tracer) else self.data.tolist()

    @classmethod
    def from_tangent(cls, vec: Any, epsilon: Any = DEFAULT_EPSILON) -> Self:
        return cls.identity().retract(vec, epsilon)

    def to_tangent(self, epsilon: Any = DEFAULT_EPSILON) -> Any:
        return self.identity().local_coordinates(self, epsilon)

    def retract(self, vec: Any, epsilon: Any = DEFAULT_EPSILON) -> Self:
        """Move by a tangent vector. Rotations are perturbed on the right."""
        name = f"The tangent vector of a {type(self).__name__}"
        return self._retract(as_vectors(vec, self._TANGENT_DIM, name), epsilon)

    def local_coordinates(self, b: Self, epsilon: Any = DEFAULT_EPSILON) -> Any:
        """The tangent vector that retracts this element to `b`, turning by at most π."""
        return self._local_coordinates(self._same_kind(b), epsilon)

    def compose(self, b: Self) -> Self:
        return self._compose(self._same_kind(b))

    def between(self, b: Self) -> Self:
        return self.inverse().compose(b)

    def __mul__(self, other: Any) -> Any:
        """Compose with another element, or transform points."""
        return self.compose(other) if isinstance(other, Group) else self.compose_with_point(other)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and np.array_equal(self.data, other.data)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.data}>"

    def _same_kind(self, other: Any) -> Self:
        if not isinstance(other, type(self)):
            raise TypeError(f"Got a {type(other).__name__}. Give a {type(self).__name__}.")
        return other

    def inverse(self) -> Self:
        raise NotImplementedError

    def compose_with_point(self, right: Any) -> Any:
        raise NotImplementedError

    def _compose(self, b: Self) -> Self:
        raise NotImplementedError

    def _retract(self, vec: Any, epsilon: Any) -> Self:
        raise NotImplementedError

    def _local_coordinates(self, b: Self, epsilon: Any) -> Any:
        raise NotImplementedError
