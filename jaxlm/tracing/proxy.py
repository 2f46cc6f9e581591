"""Tracing code that was written for NumPy, through the protocols by which NumPy lets go.

A `Proxy` stands for an array. While it holds numbers, NumPy itself computes with it, so that a
function may branch on its data or hand them to any library. Once it depends on a traced value,
each NumPy function and `scipy.special` ufunc goes to its namesake in JAX.

Only a slice is a view of another proxy, and a NumPy array cannot take traced values in place. Code
that relies on more is traced to something else, so a trace must be checked against a plain call.
"""

import importlib
import operator
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.numerics import Array, HostArray, on_host
from jaxlm.pytrees import PyTree
from jaxlm.tracing import special

# `np.array([a, b])` knows no protocol. So many traced numbers may become an array of objects.
_MOST_OBJECTS = 64
# More come of a loop over the points, whose compilation would never pay.
_MOST_OPERATIONS = 4000

_operations: ContextVar[list[int]] = ContextVar("operations")


class NoCounterpartError(TypeError):
    """JAX has no way to do what NumPy was asked for."""


def with_proxies(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function` with a proxy for each array, and give its result in plain arrays."""
    token = _operations.set([0])
    try:
        with np.errstate(all="ignore"):
            return unwrapped(function(*jax.tree.map(_of_copy, arguments)))
    finally:
        _operations.reset(token)


def _of_copy(array: Array) -> "Proxy":
    return Proxy(np.array(array) if on_host(array) else array)


def unwrapped(tree: PyTree) -> PyTree:
    def bare(leaf: Any) -> Any:
        is_boxed = isinstance(leaf, np.ndarray) and leaf.dtype == object
        if is_boxed and any(isinstance(entry, Proxy) for entry in leaf.flat):
            return jnp.array(unwrapped(leaf.tolist()))
        if isinstance(leaf, slice):
            return slice(*map(bare, (leaf.start, leaf.stop, leaf.step)))
        return leaf.array if isinstance(leaf, Proxy) else leaf

    return jax.tree.map(bare, tree)


def _wrapped(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: Proxy(a) if isinstance(a, jax.Array | np.ndarray) else a, tree)


def _is_known(tree: PyTree) -> bool:
    return all(map(on_host, jax.tree.leaves(tree)))


def _count() -> None:
    done = _operations.get([0])
    done[0] += 1
    if done[0] > _MOST_OPERATIONS:
        raise NoCounterpartError(f"it takes more than {_MOST_OPERATIONS} operations")


def _counterpart(function: Callable[..., Any]) -> Callable[..., Any]:
    name, found = function.__name__, None
    if isinstance(function, np.ufunc) and getattr(np, name, None) is not function:
        found = special.namesake(name)
    else:
        module = "numpy" if isinstance(function, np.ufunc) else function.__module__
        if module in ("numpy", "numpy.fft", "numpy.linalg"):
            found = getattr(importlib.import_module(f"jax.{module}"), name, None)
    if found is None:
        raise NoCounterpartError(f"JAX has no {name}")
    return found


def _in_jax(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """JAX takes no lists for arrays. A list may be one array, or several, or a shape."""

    def as_array(value: Any) -> Any:
        return jnp.array(value) if isinstance(value, list | tuple) else value

    def as_arrays(value: Any) -> Any:
        return [jnp.asarray(a) for a in value] if isinstance(value, list | tuple) else value

    _count()
    try:
        return function(*args, **kwargs)
    except TypeError:
        try:
            return function(*map(as_arrays, args), **kwargs)
        except TypeError:
            return function(*map(as_array, args), **kwargs)


class Proxy(np.lib.mixins.NDArrayOperatorsMixin):
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, array: Array) -> None:
        self.array = array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        targets = options.pop("out", ())
        inputs, options = unwrapped((given, options))
        chosen = options.pop("where") if method == "__call__" and "where" in options else True
        if _is_known((inputs, options)):
            result = getattr(ufunc, method)(*inputs, **options)
        else:
            function = _counterpart(ufunc)
            function = function if method == "__call__" else getattr(function, method)
            result = _in_jax(function, inputs, options)
        if not targets:
            return _wrapped(result)
        (target,) = targets
        return _stored(target, result, chosen)

    def __array_function__(
        self, function: Callable[..., Any], _: object, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        args, kwargs = unwrapped((args, kwargs))
        if _is_known((args, kwargs)):
            return _wrapped(function(*args, **kwargs))
        return _wrapped(_in_jax(_counterpart(function), args, kwargs))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> HostArray:
        if on_host(self.array) or dtype not in (None, object) or self.size > _MOST_OBJECTS:
            return np.array(self.array, dtype)
        entries = np.empty(self.size, object)
        for i, entry in enumerate(self.array.ravel()):
            entries[i] = Proxy(entry)
        return entries.reshape(self.shape)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.array)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "array":
            raise AttributeError(name)
        # For an array of objects, `np.exp` calls the method `exp` of each.
        if not hasattr(np.ndarray, name) and isinstance(ufunc := getattr(np, name, None), np.ufunc):
            return lambda *others: ufunc(self, *others)
        found = getattr(self.array, name)
        if not callable(found):
            return _wrapped(found)

        def method(*args: Any, **kwargs: Any) -> Any:
            args, kwargs = unwrapped((args, kwargs))
            owner = self.array if _is_known((args, kwargs)) else jnp.asarray(self.array)
            return _wrapped(getattr(owner, name)(*args, **kwargs))

        return method

    def __getitem__(self, index: Any) -> Any:
        if _is_basic(index) and np.ndim(np.broadcast_to(0, self.shape)[index]):
            return _Slice(self, index)
        index = unwrapped(index)
        if _is_known((self.array, index)):
            return _wrapped(self.array[index])
        _count()
        return Proxy(jnp.asarray(self.array)[np.array(index) if type(index) is list else index])

    def __setitem__(self, index: Any, value: Any) -> None:
        # `y[1:] += b` has written through already.
        if isinstance(value, _Slice) and value.whole is self and value.index is index:
            return
        index, value = unwrapped((index, value))
        if isinstance(self.array, np.ndarray) and _is_known((index, value)):
            self.array[index] = value
            return
        _count()
        array = jnp.asarray(self.array)
        value = jnp.asarray(value).astype(array.dtype)
        is_mask = isinstance(index, jax.Array) and index.dtype == bool
        if is_mask and index.shape == array.shape and value.ndim == 0:
            self.array = jnp.where(index, value, array)
        else:
            self.array = array.at[np.array(index) if type(index) is list else index].set(value)

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.array)

    def __float__(self) -> float:
        return float(self.array)

    def __complex__(self) -> complex:
        return complex(self.array)

    def __int__(self) -> int:
        return int(self.array)

    def __index__(self) -> int:
        return operator.index(cast(int, self.array))


class _Slice(Proxy):
    """A view, as NumPy's slices are: it reads and writes the `whole`."""

    def __init__(self, whole: Proxy, index: Any) -> None:
        _count()
        self.whole, self.index = whole, index

    @property
    def array(self) -> Array:
        return cast(Array, self.whole.array[self.index])

    @array.setter
    def array(self, value: Array) -> None:
        self.whole[self.index] = value


def _is_basic(index: Any) -> bool:
    entries = index if isinstance(index, tuple) else (index,)
    ends = (
        end
        for e in entries
        for end in ((e.start, e.stop, e.step) if isinstance(e, slice) else (e,))
    )
    return all(end is None or end is ... or isinstance(end, int | np.integer) for end in ends)


def _stored(target: Any, result: Array, chosen: Any) -> Any:
    """The result of a ufunc with `out=target`, as for `target += value`."""
    old = unwrapped(target)
    if isinstance(old, np.ndarray) and old.ndim and _is_known((result, chosen)):
        np.copyto(old, result, where=chosen)
        return target
    if chosen is not True or result.shape != old.shape:
        result = jnp.where(chosen, result, old)
    # A scalar never changes in place.
    if not isinstance(target, Proxy) or not target.ndim:
        return Proxy(result)
    target.array = result
    return target
