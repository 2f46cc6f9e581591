"""Rows of several kinds in one residual: the data sets of a joint fit, and priors.

The function returns one array for each part. Each part turns its own values into real rows, under
its own noise model and its own loss, so the cost of the whole is the sum of the parts' costs.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from typing import ClassVar, Self

from jaxlm.core.rows import IrlsShare, Robust, Terms
from jaxlm.losses import Derivatives
from jaxlm.numerics import Array, Flag, as_real, namespace
from jaxlm.problems.noise import Data
from jaxlm.problems.objective import Observations
from jaxlm.pytrees import map_leaves, pytree, static


def _pieces(vector: Array, sizes: Sequence[int]) -> Iterator[Array]:
    """Cut along the last axis."""
    return (
        vector[..., end - size : end] for size, end in zip(sizes, accumulate(sizes), strict=True)
    )


def _joined(*pieces: Array) -> Array:
    return namespace(pieces).concatenate(pieces, axis=-1)


def real_rows(data: Data) -> int:
    return data.y.shape[-1] * (2 if data.y.dtype.kind == "c" else 1)


@pytree
class Stacked(Observations):
    is_pointwise: ClassVar[bool] = False
    parts: tuple[Data, ...]

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return all(part.is_gaussian for part in self.parts)

    def prepare(self) -> Self:
        return replace(self, parts=tuple(part.prepare() for part in self.parts))

    def residual(self, values: Array) -> Array:
        return self._rows(values, lambda part, own: part.residual(own))

    def tangent(self, changes: Array) -> Array:
        return self._rows(changes, lambda part, own: part.tangent(own))

    def _rows(self, values: Array, convert: Callable[[Data, Array], Array]) -> Array:
        pieces = _pieces(values, [part.y.shape[-1] for part in self.parts])
        rows = []
        for part, own in zip(self.parts, pieces, strict=True):
            # One complex part makes the values of all complex.
            is_widened = own.dtype.kind == "c" and part.y.dtype.kind != "c"
            rows.append(as_real(convert(part, own.real if is_widened else own)))
        return _joined(*rows)

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        if self.is_gaussian:
            return None
        pairs = zip(self.parts, _pieces(residual, list(map(real_rows, self.parts))), strict=True)
        each = (part.terms(rows, irls_share) or Terms.plain(rows) for part, rows in pairs)
        return map_leaves(_joined, *each)

    def is_valid(self) -> Flag:
        return _all(part.is_valid() for part in self.parts)

    def present(self) -> Array:
        return _joined(*(part.present() for part in self.parts))

    def count(self) -> Array | None:
        counts = [count for part in self.parts if (count := part.count()) is not None]
        return sum(counts[1:], counts[0]) if len(counts) == len(self.parts) else None

    def mean(self) -> Array:
        return _joined(*(part.mean() for part in self.parts))


@pytree
class StackedLoss(Robust):
    """The loss of each part, or None where the rows stay plain. `rho` and `scale` are not read."""

    parts: tuple[Robust | None, ...]
    sizes: tuple[int, ...] = static()  # the real rows of each part

    @classmethod
    def of(cls, parts: Sequence[Robust | None], sizes: Sequence[int]) -> "StackedLoss | None":
        first = next((loss for loss in parts if loss is not None), None)
        return None if first is None else cls(first.rho, first.scale, 1, tuple(parts), tuple(sizes))

    def is_valid(self) -> Flag:
        return _all(loss.is_valid() for loss in self.parts if loss is not None)

    def apply(self, terms: Terms, irls_share: IrlsShare) -> Terms:
        pieces = map(Terms, *(_pieces(vector, self.sizes) for vector in terms))
        pairs = zip(self.parts, pieces, strict=True)
        each = (own if loss is None else loss.apply(own, irls_share) for loss, own in pairs)
        return map_leaves(_joined, *each)

    def derivatives(self, squares: Array) -> Derivatives:
        def of_part(loss: Robust | None, own: Array) -> Derivatives:
            ones = namespace(own).ones_like(own)
            return (own, ones, ones) if loss is None else loss.derivatives(own)

        return map_leaves(_joined, *map(of_part, self.parts, _pieces(squares, self.sizes)))


def _all(flags: Iterable[Flag]) -> Flag:
    return reduce(operator.and_, flags)
