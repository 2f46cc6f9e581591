"""Many fits of one form, held as `jax.vmap` takes them: stacked arrays, and which are stacked."""

import dataclasses
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, compress
from operator import itemgetter
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxlm.extras import warn
from jaxlm.numerics import Array, HostArray
from jaxlm.pytrees import PyTree, T, map_leaves, pytree, static

Part = TypeVar("Part")

# Stands in for a stacked array, to see where a function puts it.
_STACKED = object()


@pytree
class Batch(Generic[T]):
    """A `T` for each fit. A lone solve is a batch in which nothing is stacked.

    Attributes:
        stacked: One `T`, whose per-fit arrays have the fits along a first axis. All fits share its
            other arrays, and its structure.
        is_per_fit: For each of its leaves, whether it has that axis. Empty if none has.
    """

    stacked: T
    is_per_fit: tuple[bool, ...] = static(default=())

    @staticmethod
    def of(stacked: Part, is_per_fit: Iterable[bool]) -> "Batch[Part]":
        flags = tuple(is_per_fit)
        return Batch(stacked, flags if any(flags) else ())

    @staticmethod
    def per_fit(stacked: Part) -> "Batch[Part]":
        """A batch that shares no array."""
        return Batch.of(stacked, [True] * len(jax.tree.leaves(stacked)))

    @property
    def is_lone(self) -> bool:
        return not self.is_per_fit

    @property
    def size(self) -> int:
        """The number of fits."""
        return 1 if self.is_lone else self.per_fit_arrays[0].shape[0]

    @property
    def flags(self) -> tuple[bool, ...]:
        """`is_per_fit`, with an entry for each leaf even in a lone solve."""
        return self.is_per_fit or (False,) * len(jax.tree.leaves(self.stacked))

    @property
    def per_fit_arrays(self) -> list[Array]:
        return list(compress(jax.tree.leaves(self.stacked), self.is_per_fit))

    def of_same_fits(self, results: Part) -> "Batch[Part]":
        """What `for_each_fit` gave for this batch, as a batch."""
        return Batch(results) if self.is_lone else Batch.per_fit(results)

    def select(self, pick: Callable[[Array], object]) -> T:
        """The tree with `pick` of each per-fit array, such as the row of one fit."""
        if self.is_lone:
            return self.stacked
        leaves, tree = jax.tree.flatten(self.stacked)
        pairs = zip(leaves, self.is_per_fit, strict=True)
        picked: T = tree.unflatten(pick(leaf) if is_own else leaf for leaf, is_own in pairs)
        return picked

    def map(self, change: Callable[[Array], Array]) -> "Batch[T]":
        """Change each per-fit array in a way that keeps the fits first, as a slice does."""
        return Batch(self.select(change), self.is_per_fit)

    def one_fit(self) -> T:
        """The shapes and types that a single fit sees."""
        return self.select(lambda rows: jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype))

    def rearranged(self, function: Callable[[T], Part]) -> "Batch[Part]":
        """Apply a function that picks or moves arrays, and computes nothing from them."""
        if self.is_lone:
            return Batch(function(self.stacked))
        places = jax.tree.leaves(function(self.select(lambda _: _STACKED)))
        return Batch.of(function(self.stacked), (leaf is _STACKED for leaf in places))

    def replace(self, **fields: object) -> "Batch[T]":
        """`dataclasses.replace` for each fit. A field is a `Batch`, or else shared."""
        return assemble(dataclasses.replace, self, **fields)


def zipped(*parts: object) -> Batch[tuple[PyTree, ...]]:
    """One batch of tuples. In this module, all fits share an argument that is no `Batch`."""
    batches = [part if isinstance(part, Batch) else Batch(part) for part in parts]
    stacked = tuple(batch.stacked for batch in batches)
    if all(batch.is_lone for batch in batches):
        return Batch(stacked)
    return Batch(stacked, tuple(chain.from_iterable(batch.flags for batch in batches)))


def unzipped(batch: Batch[tuple[PyTree, ...]]) -> list[Batch[PyTree]]:
    return [batch.rearranged(itemgetter(i)) for i in range(len(batch.stacked))]


def assemble(build: Callable[..., T], /, *parts: object, **named: object) -> Batch[T]:
    """`build(*parts, **named)` for each fit, where `build` only stores its arguments."""

    def call(given: tuple[PyTree, ...]) -> T:
        return build(*given[: len(parts)], **dict(zip(named, given[len(parts) :], strict=True)))

    return zipped(*parts, *named.values()).rearranged(call)


def listed(parts: Iterable[object]) -> Batch[list[Any]]:
    return zipped(*parts).rearranged(list)


def for_each_fit(function: Callable[..., T], *arguments: object, axis_name: str | None = None) -> T:
    """Apply a function of one fit to every fit by `jax.vmap`, or just once to a lone solve."""
    batch = zipped(*arguments)
    if batch.is_lone:
        return function(*batch.stacked)
    leaves, tree = jax.tree.flatten(batch.stacked)

    def of_one(*row: Array) -> T:
        return function(*tree.unflatten(row))

    axes = [0 if is_own else None for is_own in batch.is_per_fit]
    return jax.vmap(of_one, axes, axis_name=axis_name)(*leaves)


def for_each_fit_on_host(
    function: Callable[..., T],
    *arguments: object,
    tick: Callable[[int], object] = int,
    instead: Callable[[T], T] = lambda blank: blank,
) -> T:
    """`for_each_fit` as a Python loop over NumPy arrays. `tick` is told of each fit that is done.

    A fit that raises gets NaN and zeros, or what `instead` makes of those, and there is a warning.
    An exception gets through only if all fits raise one.
    """
    batch = zipped(*arguments).map(np.asarray)
    if batch.is_lone:
        return function(*batch.stacked)
    size = batch.size
    results: T | None = None
    raised: list[int] = []
    first_error: Exception | None = None

    def store(found: T, rows: slice | list[int]) -> None:
        for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
            whole[rows] = part

    # An empty batch runs one made-up fit, to learn the shapes of its results.
    for i in range(max(size, 1)):
        try:
            found = map_leaves(np.asarray, function(*batch.select(partial(_row, index=i))))
        except Exception as error:
            raised.append(i)
            first_error = error if first_error is None else first_error
        else:
            if results is None:
                results = map_leaves(lambda a: np.empty((size, *a.shape), a.dtype), found)
            store(found, slice(i, i + 1))
        tick(min(size, 1))
    if results is None:
        assert first_error is not None
        raise first_error
    if raised:
        store(instead(map_leaves(_blank, found)), raised)
        warn(
            f"Your function raised an exception for {len(raised):,} of {size:,} fits, which get no "
            f"result. The first is row {raised[0]}, with {first_error!r}."
        )
    return results


def _blank(like: HostArray) -> HostArray:
    return np.full_like(like, np.nan if like.dtype.kind in "fc" else 0)


def _row(rows: Array, index: int) -> Array:
    return rows[index, ...] if len(rows) else np.ones(rows.shape[1:], rows.dtype)
