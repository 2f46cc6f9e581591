"""Keys, and where their entries lie in the storage and in the tangent vector."""

import enum
import operator
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, total_ordering
from typing import Any, NamedTuple

import numpy as np

from jaxlm.compat.symforce.geometry import Group, Pose2, Pose3, Rot2, Rot3
from jaxlm.numerics import namespace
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


def _rank(key: Key | str) -> tuple[Any, ...]:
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


GROUPS: dict[ValueType, type[Group]] = {
    ValueType.ROT2: Rot2,
    ValueType.ROT3: Rot3,
    ValueType.POSE2: Pose2,
    ValueType.POSE3: Pose3,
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

    storage: Any
    tangent: Any
    group: type[Group] | None = static()


@dataclass(frozen=True)
class Index:
    """The keys to optimize, in the order of the tangent vector. `Values.create_index` makes one."""

    storage_dim: int
    tangent_dim: int
    entries: tuple[IndexEntry, ...]

    @cached_property
    def _blocks(self) -> tuple[Block, ...]:
        found: dict[Any, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
        start = 0
        for entry in self.entries:
            storage, tangent = found[GROUPS.get(entry.type)]
            storage.extend(range(entry.offset, entry.offset + entry.storage_dim))
            tangent.extend(range(start, start + entry.tangent_dim))
            start += entry.tangent_dim

        def block(group: Any, storage: list[int], tangent: list[int]) -> Block:
            sizes = (group.storage_dim(), group.tangent_dim()) if group else (1, 1)
            places = (np.array(p, int) for p in (storage, tangent))
            rows = [p.reshape(-1, size) for p, size in zip(places, sizes, strict=True)]
            return Block(rows[0], rows[1], group)

        return tuple(block(group, *places) for group, places in found.items())


def retracted(blocks: tuple[Block, ...], data: Any, delta: Any, epsilon: Any) -> Any:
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


def tangent_between(index: Index, start: Any, end: Any, epsilon: Any) -> Any:
    """The inverse of `retracted`."""
    xp = namespace(start, end)
    pieces, places = [xp.zeros(0)], [np.zeros(0, int)]
    for block in index._blocks:
        a, b, group = start[block.storage], end[block.storage], block.group
        pieces.append(group._of(a).local_coordinates(group._of(b), epsilon) if group else b - a)
        places.append(block.tangent)
    order = np.argsort(np.concatenate([place.ravel() for place in places]))
    return xp.concatenate([piece.ravel() for piece in pieces])[order]
