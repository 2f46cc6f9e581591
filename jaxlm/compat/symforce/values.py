"""SymForce's `Values`, named values in one flat array, with their keys and indexes."""

import enum
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, total_ordering
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.symforce import geometry
from jaxlm.compat.symforce.geometry import DEFAULT_EPSILON, Group, as_floats, as_vectors
from jaxlm.inputs.arrays import is_concrete
from jaxlm.numerics import Array, namespace
from jaxlm.pytrees import pytree, static


@total_ordering
@dataclass(frozen=True, eq=False)
class Key:
    """A letter, a subscript and a superscript, ordered in that sequence with absent parts first.

    A string is the key with that letter and nothing else.

    >>> sorted([Key("x", 10), Key("x", 2), "x", Key("a", 7, 1)])
    [a_7_1, 'x', x_2, x_10]
    """

    letter: str
    sub: int | None = None
    super: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.letter, str) or not self.letter:
            raise TypeError(f"A Key's letter is {self.letter!r}. Give a string, as in Key('x', 1).")
        for name in "sub", "super":
            if (part := getattr(self, name)) is not None:
                if not hasattr(part, "__index__"):
                    raise TypeError(f"A Key's {name} is {part!r}. Give an integer or None.")
                object.__setattr__(self, name, operator.index(part))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key | str) and _rank(self) == _rank(other)

    def __lt__(self, other: "Key | str") -> bool:
        return _rank(self) < _rank(other) if isinstance(other, Key | str) else NotImplemented

    def __hash__(self) -> int:
        is_plain = self.sub is None and self.super is None
        return hash(self.letter if is_plain else (self.letter, self.sub, self.super))

    def __repr__(self) -> str:
        parts = [self.letter, self.sub, self.super]
        return "_".join("" if part is None else str(part) for part in parts).rstrip("_")


def _rank(key: Key | str) -> tuple[str, bool, int | None, bool, int | None]:
    if isinstance(key, str):
        return key, False, None, False, None
    return key.letter, key.sub is not None, key.sub, key.super is not None, key.super


class ValueType(enum.Enum):
    """What an entry of `Values` holds."""

    SCALAR = enum.auto()
    VECTOR = enum.auto()
    MATRIX = enum.auto()
    ROT2 = enum.auto()
    ROT3 = enum.auto()
    POSE2 = enum.auto()
    POSE3 = enum.auto()


_GROUPS: dict[ValueType, type[Group]] = {
    ValueType.ROT2: geometry.Rot2,
    ValueType.ROT3: geometry.Rot3,
    ValueType.POSE2: geometry.Pose2,
    ValueType.POSE3: geometry.Pose3,
}


class IndexEntry(NamedTuple):
    """One entry of `Values`. `offset` is into the storage, and `shape` is that of an array."""

    key: Key | str
    type: ValueType
    offset: int
    storage_dim: int
    tangent_dim: int
    shape: tuple[int, ...] = ()

    @property
    def storage(self) -> slice:
        return slice(self.offset, self.offset + self.storage_dim)


@pytree
class Block:
    """All entries of one group, or all plain numbers, by their positions in both vectors."""

    storage: Array
    tangent: Array
    group: type[Group] | None = static()


@dataclass(frozen=True)
class Index:
    """The keys to optimize, in the order of the tangent vector. `Values.create_index` makes one."""

    storage_dim: int
    tangent_dim: int
    entries: tuple[IndexEntry, ...]

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        found: dict[type[Group] | None, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        start = 0
        for entry in self.entries:
            storage, tangent = found[_GROUPS.get(entry.type)]
            storage.extend(range(entry.offset, entry.offset + entry.storage_dim))
            tangent.extend(range(start, start + entry.tangent_dim))
            start += entry.tangent_dim

        def block(group: type[Group] | None, storage: list[int], tangent: list[int]) -> Block:
            stored, moved = (group.storage_dim(), group.tangent_dim()) if group else (1, 1)
            rows = np.array(storage, int).reshape(-1, stored)
            return Block(rows, np.array(tangent, int).reshape(-1, moved), group)

        return tuple(block(group, *places) for group, places in found.items())


def retracted(blocks: tuple[Block, ...], data: Array, delta: Array, epsilon: float) -> Array:
    """New storage, moved by the tangent vector `delta`."""
    data = namespace(data, delta).array(data)
    for block in blocks:
        old, step = data[block.storage], delta[block.tangent]
        new = block.group._of(old)._retract(step, epsilon).data if block.group else old + step
        if isinstance(data, np.ndarray):
            data[block.storage] = new
        else:
            data = data.at[block.storage].set(new)
    return data


def _tangent_between(index: Index, start: Array, end: Array, epsilon: float) -> Array:
    """The inverse of `retracted`."""
    xp = namespace(start, end)
    pieces, places = [xp.zeros(0)], [np.zeros(0, int)]
    for block in index._blocks:
        a, b, group = start[block.storage], end[block.storage], block.group
        pieces.append(group._of(a).local_coordinates(group._of(b), epsilon) if group else b - a)
        places.append(np.ravel(block.tangent))
    order = np.argsort(np.concatenate(places))
    return xp.concatenate([piece.ravel() for piece in pieces])[order]


class Values:
    """Scalars, vectors, matrices, rotations and poses, packed in the order of their insertion.

    A key is a `Key` or a string. Values are copied in and out, as float64.

    >>> values = Values({"scale": 2.0})
    >>> values.set(Key("p", 0), [1.0, 2.0]), values.set("scale", 3.0)
    (True, False)
    >>> values.at("scale"), values.data(), values.create_index([Key("p", 0)]).tangent_dim
    (3.0, [3.0, 1.0, 2.0], 2)
    """

    def __init__(
        self, entries: "Mapping[Key | str, ArrayLike | Group] | Values | None" = None
    ) -> None:
        # Copies share `_entries` until one of them changes it. `_buffer` has room to grow.
        self._entries: dict[Key | str, IndexEntry] = {}
        self._shares_entries = False
        self._buffer: Array = np.zeros(0)
        self._size = 0
        for key, value in dict(entries or {}).items():
            self.set(key, value)

    def set(self, key: Key | str | IndexEntry, value: ArrayLike | Group) -> bool:
        """Store `value`, and say whether the key is new. A key's type and size cannot change."""
        key = key.key if isinstance(key, IndexEntry) else key
        entry, flat = _packed(key, value, self._size)
        old = self._entries.get(key)
        if old is None:
            self._size += entry.storage_dim
            if self._size > len(self._buffer):
                room = np.zeros(self._size)
                self._buffer = namespace(self._buffer).concatenate([self._buffer, room])
            self._own_entries()[key] = entry
        elif _kind(old) != _kind(entry):
            raise TypeError(f"{key!r} holds a {_kind(old)}, not a {_kind(entry)}. Remove it first.")
        if is_concrete(self._buffer, flat):
            self._buffer[(old or entry).storage] = flat
        else:
            self._buffer = jnp.asarray(self._buffer).at[(old or entry).storage].set(flat)
        return old is None

    def at(self, key: Key | str | IndexEntry) -> Any:
        entry = self.index_entry_at(key.key if isinstance(key, IndexEntry) else key)
        flat = self._buffer[entry.storage].copy()
        if entry.type in _GROUPS:
            return _GROUPS[entry.type]._of(flat)
        if entry.type is ValueType.SCALAR and isinstance(flat, np.ndarray):
            return flat.item()
        return flat.reshape(entry.shape, order="F")

    def index_entry_at(self, key: Key | str) -> IndexEntry:
        if key not in self._entries:
            raise KeyError(f"The values have no key {key!r}. Set it first.")
        return self._entries[key]

    def has(self, key: Key | str) -> bool:
        return key in self._entries

    def keys(self, sort_by_offset: bool = True) -> list[Key | str]:
        """The keys, always in the order of the storage."""
        return list(self._entries)

    def num_entries(self) -> int:
        return len(self._entries)

    def empty(self) -> bool:
        return not self._entries

    def data(self) -> list[float] | Array:
        """The storage: a list, as in SymForce, or an array while JAX is tracing."""
        return self._storage.tolist() if is_concrete(self._buffer) else self._storage

    def create_index(self, keys: Iterable[Key | str] | bool = True) -> Index:
        """An index of `keys` in the order given, or else of all keys in that of the storage."""
        if isinstance(keys, Key | str):
            raise TypeError(f"keys is one key. Give a list: [{keys!r}].")
        entries = tuple(map(self.index_entry_at, self if isinstance(keys, bool) else keys))
        if len({entry.key for entry in entries}) < len(entries):
            raise ValueError("keys holds a key twice. List each key once.")
        storage_dim = sum(entry.storage_dim for entry in entries)
        return Index(storage_dim, sum(entry.tangent_dim for entry in entries), entries)

    def retract(self, index: Index, delta: ArrayLike, epsilon: float = DEFAULT_EPSILON) -> None:
        """Move the entries of `index` by the tangent vector `delta`, in place."""
        self._check(index)
        step = as_vectors(delta, index.tangent_dim, "delta")
        self._buffer = retracted(index._blocks, self._storage, step, epsilon)

    def local_coordinates(
        self, others: "Values", index: Index, epsilon: float = DEFAULT_EPSILON
    ) -> Array:
        """The tangent vector that retracts these values to `others`."""
        self._check(index)
        others._check(index)
        return _tangent_between(index, self._storage, others._storage, epsilon)

    def update(self, index: Index, other: "Values") -> None:
        """Copy the entries of `index` from `other`. Both must have them."""
        self._check(index)
        self.update_or_set(index, other)

    def update_or_set(self, index: Index, other: "Values") -> None:
        for entry in index.entries:
            self.set(entry.key, other.at(entry.key))

    def remove(self, key: Key | str) -> bool:
        """Forget a key, and say whether it was there. Its storage stays until `cleanup`."""
        return self._own_entries().pop(key, None) is not None

    def remove_all(self) -> None:
        vars(self).update(vars(Values()))

    def cleanup(self) -> int:
        """Close the gaps in the storage and return their size. Old indexes no longer fit."""
        before = self._size
        vars(self).update(vars(Values(self)))
        return before - self._size

    def copy(self) -> "Values":
        return self._with_storage(self._storage.copy())

    __copy__, __getitem__, __setitem__, __contains__, __len__ = copy, at, set, has, num_entries

    def __iter__(self) -> Iterator[Key | str]:
        return iter(self._entries)

    def __repr__(self) -> str:
        return f"Values({dict(self)})"

    @property
    def _storage(self) -> Array:
        return self._buffer[: self._size]

    def _with_storage(self, storage: Array) -> "Values":
        self._shares_entries = True
        twin = Values()
        vars(twin).update(vars(self), _buffer=storage)
        return twin

    def _own_entries(self) -> dict[Key | str, IndexEntry]:
        if self._shares_entries:
            self._entries, self._shares_entries = dict(self._entries), False
        return self._entries

    def _check(self, index: Index) -> None:
        for entry in index.entries:
            if self.index_entry_at(entry.key)[1:5] != entry[1:5]:
                raise ValueError(
                    f"The index does not fit these values: {entry.key!r} has another type or "
                    "place in them. Make it again with values.create_index(keys)."
                )


def _packed(key: object, value: object, offset: int) -> tuple[IndexEntry, Array]:
    if not isinstance(key, Key | str):
        raise TypeError(f"The key is {key!r}. Use a Key or a string.")
    for kind, group in _GROUPS.items():
        if isinstance(value, group):
            if value.data.ndim > 1:
                raise ValueError(f"The value of {key!r} is a batch. Give each element its own key.")
            return IndexEntry(key, kind, offset, value.data.size, group.tangent_dim()), value.data
    array = as_floats(value, f"The value of {key!r}")
    if array.ndim > 2:
        raise ValueError(f"The value of {key!r} has shape {array.shape}. Give at most two axes.")
    kind = ValueType.VECTOR if array.shape[1:] in ((), (1,)) else ValueType.MATRIX
    kind = kind if array.ndim else ValueType.SCALAR
    return IndexEntry(key, kind, offset, array.size, array.size, array.shape), array.T.ravel()


def _kind(entry: IndexEntry) -> str:
    sizes = {ValueType.VECTOR: f" of {entry.storage_dim}", ValueType.MATRIX: f" {entry.shape}"}
    return entry.type.name.capitalize() + sizes.get(entry.type, "")
