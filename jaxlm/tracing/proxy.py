"""Tracing code that was written for NumPy, through NumPy's dispatch protocols.

A `Proxy` stands for an array. While it holds numbers, NumPy itself computes with it, so that a
function may branch on its data or hand them to any library. Once it depends on a traced value, it
admits only what JAX is known to compute alike; see `counterparts`.

JAX changes nothing in place, so a write gives the proxy a new value. A slice reads and writes its
parent, as in NumPy. Any other view of what was written to is stale, and reading it stops the
trace. A plain NumPy array cannot take a traced value at all. `total += term` still works, as it
binds the name anew, and the old array is filled with NaN so that a later use of it shows.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from jaxlm.numerics import Array, HostArray, on_host
from jaxlm.pytrees import PyTree, T, map_leaves
from jaxlm.tracing.counterparts import VIEWS, NoCounterpartError, counterpart, require_attribute

# `np.array([a, b])` does not dispatch, so up to this many traced numbers become objects in it.
_MOST_OBJECTS = 64
# More operations come from a Python loop over the points, whose compilation would never pay.
_MOST_OPERATIONS = 4000
# Fills stale arrays: a NaN that no data hold, and that survives arithmetic and float32.
_MARK = np.array(0x7FFD5A5A_00000000, np.uint64).view(np.float64)


class LostWriteError(NoCounterpartError):
    def __init__(self) -> None:
        super().__init__("it reads an array that was changed through a view or through `out=`")


@dataclass
class _Run:
    """One call of a function with proxies."""

    operations: int = 0
    # Plain arrays that a traced value was written to, with what they held.
    marked: list[tuple[HostArray, HostArray]] = field(default_factory=list)
    # By their ids, the plain arrays that JAX was given, with the copies that it got.
    copies: dict[int, tuple[HostArray, HostArray]] = field(default_factory=dict)


_run: ContextVar[_Run] = ContextVar("run")


def with_proxies(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Call `function` with a proxy for each array, and give its result in plain arrays."""
    token = _run.set(run := _Run())
    try:
        with np.errstate(all="ignore"):
            proxies = jax.tree.map(lambda a: Proxy(np.array(a) if on_host(a) else a), arguments)
            result = _snapshot(unwrapped(function(*proxies)))
        if not all(np.isnan(array).all() for array, _ in run.marked):
            raise LostWriteError
        return result
    finally:
        _run.reset(token)
        for array, held in reversed(run.marked):
            array[...] = held


def unwrapped(tree: PyTree) -> PyTree:
    """The tree with plain arrays in place of proxies, and of arrays of objects that hold some."""

    def bare(leaf: object) -> object:
        if _holds_objects(leaf) and any(isinstance(entry, Proxy) for entry in leaf.flat):
            return jnp.array(unwrapped(leaf.tolist()))
        if isinstance(leaf, slice):
            return slice(*map(bare, (leaf.start, leaf.stop, leaf.step)))
        array = leaf.array if isinstance(leaf, Proxy) else leaf
        if _run.get(_Run()).marked and _is_marked(array):
            raise LostWriteError
        return array

    return jax.tree.map(bare, tree)


def _holds_objects(value: object) -> TypeGuard[HostArray]:
    return isinstance(value, np.ndarray) and value.dtype == object


def _is_marked(value: object) -> bool:
    if not isinstance(value, np.ndarray | np.inexact | float | complex):
        return False
    array = np.asarray(value)
    if array.dtype.kind not in "fc":
        return False
    bits = np.abs(array.real.astype(np.float64)).view(np.uint64)
    return bool((bits == _MARK.view(np.uint64)).any())


def _mark(array: HostArray) -> None:
    """Fill a stale array with `_MARK`, until the call ends."""
    if array.dtype.kind not in "fc" or array.real.itemsize < 4:
        raise LostWriteError
    _run.get(_Run()).marked.append((array, array.copy()))
    array[...] = _MARK


def _snapshot(tree: T) -> T:
    """Copy the NumPy arrays, which may change before JAX reads them at the end of the trace."""
    copies = _run.get(_Run()).copies

    def copied(leaf: object) -> object:
        if type(leaf) is not np.ndarray:
            return leaf
        # One copy for all uses lets the compiler share what is computed from it.
        if id(leaf) not in copies or not np.array_equal(copies[id(leaf)][1], leaf):
            copies[id(leaf)] = leaf, leaf.copy()
        return copies[id(leaf)][1]

    return map_leaves(copied, tree)


def _wrapped(tree: PyTree, views_of: Sequence["Proxy"] = ()) -> PyTree:
    def wrap(leaf: object) -> object:
        return Proxy(leaf, views_of) if isinstance(leaf, jax.Array | np.ndarray) else leaf

    return jax.tree.map(wrap, tree)


def _is_known(tree: object) -> bool:
    return all(map(on_host, jax.tree.leaves(tree)))


def _count_operation() -> None:
    run = _run.get(_Run())
    run.operations += 1
    if run.operations > _MOST_OPERATIONS:
        raise NoCounterpartError(f"it takes more than {_MOST_OPERATIONS} operations")


def _in_jax(
    function: Callable[..., Array], args: Sequence[object], kwargs: dict[str, object]
) -> Array:
    """Call a function of JAX, which takes no lists for arrays: try each reading of the lists."""

    def as_array(value: object) -> object:
        return jnp.array(value) if isinstance(value, list | tuple) else value

    def as_arrays(value: object) -> object:
        return [jnp.asarray(a) for a in value] if isinstance(value, list | tuple) else value

    _count_operation()
    args, kwargs = _snapshot((args, kwargs))
    try:
        return function(*args, **kwargs)
    except TypeError:
        try:
            return function(*map(as_arrays, args), **kwargs)
        except TypeError:
            return function(*map(as_array, args), **kwargs)


@dataclass(eq=False)
class _Memory:
    """What an array and its views share in NumPy."""

    # The traced writes to it so far.
    writes: int = 0
    # The arrays of objects that stand for it, with the entries that they were given.
    boxes: list[tuple[HostArray, list[object]]] = field(default_factory=list)

    def is_unchanged_since(self, writes: int) -> bool:
        are_kept = (all(map(operator.is_, box.flat, entries)) for box, entries in self.boxes)
        return self.writes == writes and all(are_kept)

    def note_write(self) -> int:
        for box, entries in self.boxes:
            box[...] = entries[:] = [_MARK.item()] * len(entries)
        self.writes += 1
        return self.writes


class Proxy(np.lib.mixins.NDArrayOperatorsMixin):
    """An array, of numbers or traced, that behaves as NumPy's. It may be a view of others."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, array: Array, views_of: Sequence["Proxy"] = ()) -> None:
        self._array = array
        # Each memory that it may lie in, with the count of writes there that it has seen.
        shared = {memory: memory.writes for other in views_of for memory in other._base._seen}
        self._seen: dict[_Memory, int] = shared or {_Memory(): 0}

    @property
    def _base(self) -> "Proxy":
        return self

    @property
    def array(self) -> Array:
        if not all(memory.is_unchanged_since(writes) for memory, writes in self._seen.items()):
            raise LostWriteError
        return self._array

    def _write(self, value: Array) -> None:
        old = self.array
        if isinstance(old, np.ndarray) and old.dtype.kind in "fc" and old.flags.writeable:
            # `np.asarray` may have given this very array out.
            _mark(old)
        self._seen = {memory: memory.note_write() for memory in self._seen}
        self._array = value

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_"):
            super().__setattr__(name, value)
        elif _is_known(unwrapped((self, value))):
            setattr(self.array, name, unwrapped(value))
        elif name in ("real", "imag") and self.dtype.kind == "c":
            parts = {"real": self.real, "imag": self.imag, name: value}
            self[...] = parts["real"] + 1j * parts["imag"]
        else:
            raise NoCounterpartError(f"a traced array cannot be given another .{name}")

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *given: object, **options: Any
    ) -> object:
        if any(isinstance(a, _Piece) for a in given):
            return NotImplemented
        targets = options.pop("out", ())
        inputs, options = unwrapped((given, options))
        chosen = options.pop("where") if method == "__call__" and "where" in options else True
        if _is_known((inputs, options)):
            result = getattr(ufunc, method)(*inputs, **options)
        elif method == "at":
            raise NoCounterpartError(f"JAX's {ufunc.__name__}.at changes nothing in place")
        else:
            function = counterpart(ufunc)
            function = function if method == "__call__" else getattr(function, method)
            result = _in_jax(function, inputs, options)
        if not targets:
            return _wrapped(result)
        (target,) = targets
        return _written_to(target, result, chosen)

    def __array_function__(
        self, function: Callable[..., object], _: object, args: Any, kwargs: dict[str, Any]
    ) -> object:
        if function is np.piecewise:
            return _piecewise(*args, **kwargs)
        bare, options = unwrapped((args, kwargs))
        bases = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, Proxy)]
        if _is_known((bare, options)):
            return _wrapped_from_numpy(function(*bare, **options), bases)
        if function is np.nan_to_num and not options.get("copy", (*bare, True)[1]):
            raise NoCounterpartError("JAX's nan_to_num changes nothing in place")
        result = _in_jax(counterpart(function), bare, options)
        if function is np.meshgrid and options.get("copy", True):
            bases = []
        is_view = function.__name__ in VIEWS and (function is not np.einsum or len(bare) == 2)
        return _wrapped(result, bases if is_view else ())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> HostArray:
        if on_host(self.array) or dtype not in (None, object) or self.size > _MOST_OBJECTS:
            return np.array(self.array, dtype, copy=copy)
        entries: list[object] = [Proxy(entry) for entry in self.array.ravel()]
        box = np.fromiter(entries, object, self.size)
        for memory in self._base._seen if self.ndim and not copy else ():
            memory.boxes.append((box, entries))
        return box.reshape(self.shape)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(_snapshot(self.array))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "array":
            raise AttributeError(name)
        # For an array of objects, `np.exp` calls the method `exp` of each.
        if not hasattr(np.ndarray, name) and isinstance(ufunc := getattr(np, name, None), np.ufunc):
            return lambda *others: ufunc(self, *others)
        if not on_host(self.array):
            require_attribute(name)
        found = getattr(self.array, name)
        if not callable(found):
            return _wrapped(found, [self] if name in VIEWS else ())

        def method(*args: object, **kwargs: object) -> object:
            args, kwargs = unwrapped((args, kwargs))
            if _is_known((self.array, args, kwargs)):
                return _wrapped_from_numpy(getattr(self.array, name)(*args, **kwargs), [self])
            require_attribute(name)
            owner, args, kwargs = _snapshot((self.array, args, kwargs))
            is_view = name in VIEWS and (name != "astype" or not kwargs.get("copy", True))
            result = getattr(jnp.asarray(owner), name)(*args, **kwargs)
            return _wrapped(result, [self] if is_view else ())

        return method

    def sort(self, axis: int = -1, kind: str | None = None) -> None:
        self[...] = np.sort(cast(HostArray, self), axis)

    def fill(self, value: object) -> None:
        self[...] = value

    def __getitem__(self, index: Any) -> Any:
        if _is_basic(index) and np.ndim(np.broadcast_to(0, self.shape)[index]):
            return _Slice(self, index)
        index = unwrapped(index)
        if _is_known((self.array, index)):
            return _wrapped_from_numpy(self.array[index], [self])
        _count_operation()
        array, index = _snapshot((self.array, index))
        return Proxy(jnp.asarray(array)[np.array(index) if type(index) is list else index])

    def __setitem__(self, index: Any, value: Any) -> None:
        # `y[1:] += b` has written through already.
        if isinstance(value, _Slice) and value._parent is self and value._index is index:
            return
        index, value = unwrapped((index, value))
        if isinstance(self.array, np.ndarray) and _is_known((index, value)):
            self.array[index] = value
            return
        _count_operation()
        array, index, value = _snapshot((self.array, index, value))
        array = jnp.asarray(array)
        value = jnp.asarray(value).astype(array.dtype)
        is_mask = isinstance(index, jax.Array) and index.dtype == bool
        if is_mask and index.shape == array.shape and value.ndim == 0:
            self._write(jnp.where(index, value, array))
        else:
            self._write(array.at[np.array(index) if type(index) is list else index].set(value))

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[object]:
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
    """A view that reads and writes its parent."""

    def __init__(self, parent: Proxy, index: Any) -> None:
        _count_operation()
        self._parent, self._index = parent, index

    @property
    def _base(self) -> Proxy:
        return self._parent._base

    @property
    def array(self) -> Array:
        return cast(Array, self._parent.array[self._index])

    def _write(self, value: Array) -> None:
        self._parent[self._index] = value


def _wrapped_from_numpy(result: PyTree, bases: Sequence[Proxy]) -> PyTree:
    """Wrap what NumPy itself has computed. Its memory shows which of `bases` it is a view of."""

    def wrap(leaf: object) -> object:
        if not isinstance(leaf, np.ndarray):
            return leaf
        return Proxy(leaf, [base for base in bases if np.may_share_memory(leaf, base.array)])

    return jax.tree.map(wrap, result)


def _is_basic(index: object) -> bool:
    """Whether NumPy would return a view for this index."""
    entries = index if isinstance(index, tuple) else (index,)
    ends = (
        end
        for e in entries
        for end in ((e.start, e.stop, e.step) if isinstance(e, slice) else (e,))
    )
    return all(end is None or end is ... or isinstance(end, int | np.integer) for end in ends)


def _written_to(target: object, result: Array, chosen: Array | bool) -> object:
    """The result of a ufunc with `out=target` and `where=chosen`, as for `target += value`."""
    old = unwrapped(target)
    if isinstance(old, np.ndarray) and old.ndim and _is_known((result, chosen)):
        np.copyto(old, result, where=chosen)
        return target
    if chosen is not True or result.shape != old.shape:
        result = jnp.where(_snapshot(chosen), _snapshot(result), _snapshot(old))
    # A scalar never changes in place.
    if not old.ndim:
        return Proxy(result)
    if isinstance(target, Proxy):
        target._write(result)
        return target
    if _holds_objects(target):
        target[...] = _MARK.item()
    elif isinstance(target, np.ndarray):
        _mark(target)
    return Proxy(result)


class _Piece(np.lib.mixins.NDArrayOperatorsMixin):
    """A piece of `np.piecewise` of traced extent. It holds all points, so it admits only ufuncs."""

    def __init__(self, points: Proxy) -> None:
        self.points = points

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *given: Any, **options: object
    ) -> object:
        is_pointwise = method == "__call__" and ufunc.signature is None and not options
        if not is_pointwise or any(np.ndim(a) for a in given if not isinstance(a, _Piece)):
            self._refuse()
        return _Piece(ufunc(*(a.points if isinstance(a, _Piece) else a for a in given)))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NoCounterpartError(
            "a function of np.piecewise does more than arithmetic point by point, on a piece that "
            "the parameters choose. Use np.where"
        )

    __array__ = __array_function__ = __getitem__ = __len__ = __bool__ = __float__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()


def _piecewise(
    x: Any, condlist: Any, funclist: Sequence[Any], *args: object, **kwargs: object
) -> Proxy:
    x = x if isinstance(x, Proxy) else Proxy(np.asarray(x))
    conditions = list(condlist) if np.ndim(condlist[0]) == x.ndim else [condlist]
    if len(funclist) == len(conditions) + 1:
        conditions.append(~cast(Array, sum(np.not_equal(c, 0) * 1 for c in conditions) > 0))
    result = cast(Proxy, np.zeros_like(x))
    for condition, piece in zip(conditions, funclist, strict=True):
        mask = unwrapped(np.not_equal(condition, 0))
        if not on_host(mask):
            value = piece(_Piece(x), *args, **kwargs) if callable(piece) else piece
            value = value.points if isinstance(value, _Piece) else value
            result[...] = np.where(Proxy(mask), value, result)
        elif mask.any():
            result[mask] = piece(x[mask], *args, **kwargs) if callable(piece) else piece
    return result
