"""An objective of many small residual blocks, each of which depends on a few variables."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol, Self

import jax

from jaxlm.core.bounds import Box
from jaxlm.core.rows import IrlsShare, Robust, Terms
from jaxlm.linear.sparse.blocks import Incidence, flatten
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, namespace, safe_sqrt
from jaxlm.problems.objective import Objective, unflatten_like
from jaxlm.tracing.program import Program
from jaxlm.tracing.traced import Computation, Traced


class BlockGroup(Protocol):
    """A pytree of residual blocks of one shape. `index` is its place in the `incidence`."""

    @property
    def loss(self) -> Robust | None:
        """A loss on the squared norm of each block."""

    def prepare(self) -> Self:
        """Do the work that is needed once for each solve. Only then can it be evaluated."""

    def is_valid(self) -> Flag:
        """Whether its noise and its loss make sense."""

    def with_finite_slopes(self) -> Self:
        """The group with the functions that are to be differentiated; see `tracing.derivatives`."""

    def residuals(self, x: Point, incidence: Incidence, index: int) -> Array:
        """The whitened residuals, of shape (blocks, rows)."""

    def linearize(self, x: Point, incidence: Incidence, index: int) -> tuple[Array, Array]:
        """The whitened residuals, and their Jacobians of shape (blocks, rows, columns)."""


@lru_cache(maxsize=32)
def _returning(types: tuple[jax.ShapeDtypeStruct, ...]) -> Traced:
    """A function that is never called. Equal types must give one object, which is compared."""
    return Traced((), Computation(Program((), {}, (), ()), types))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks(Objective):
    """The `groups` give the values, and `function` holds only their types."""

    groups: tuple[BlockGroup, ...] = field(kw_only=True)
    incidence: Incidence = field(kw_only=True)
    # Whether the solve has bounds, other than those that hold the fixed variables.
    is_bounded: bool = field(kw_only=True, metadata={"static": True})

    @classmethod
    def of(
        cls,
        groups: tuple[BlockGroup, ...],
        types: tuple[jax.ShapeDtypeStruct, ...],
        incidence: Incidence,
        is_bounded: bool,
    ) -> Self:
        return cls(_returning(types), groups=groups, incidence=incidence, is_bounded=is_bounded)

    @property
    def is_plain(self) -> bool:
        return all(group.loss is None for group in self.groups)

    @property
    def sparsity(self) -> Incidence:
        return self.incidence

    def prepare(self) -> Self:
        return replace(self, groups=tuple(group.prepare() for group in self.groups))

    def with_finite_slopes(self) -> Self:
        return replace(self, groups=tuple(group.with_finite_slopes() for group in self.groups))

    def is_valid(self) -> Flag:
        flags = [group.is_valid() for group in self.groups]
        return namespace(flags).stack(flags).all()

    def values(self, x: Point) -> tuple[Array, ...]:
        return tuple(group.residuals(x, self.incidence, i) for i, group in enumerate(self.groups))

    def residual(self, x: Point) -> Array:
        return flatten(self.values(x))

    def linearize_sparse(
        self, x: Point, box: Box | None = None, repairs: bool = True
    ) -> tuple[Array, SparseMatrix]:
        each = (group.linearize(x, self.incidence, i) for i, group in enumerate(self.groups))
        residuals, jacobians = zip(*each, strict=True)
        return flatten(residuals), SparseMatrix.of_blocks(list(jacobians), self.incidence)

    def weighted_blocks(self, x: Point, fixed: Array) -> tuple[list[Array], Array]:
        """The blocks of J as a step sees them, without the `fixed` columns, and √(2 cost)."""
        residual, jacobian = self.linearize_sparse(x)
        if (terms := self.terms(residual, None)) is not None:
            jacobian = jacobian.with_rows_scaled(safe_sqrt(terms.weight))
        return jacobian.without_columns(fixed).blocks, self.cost_norm(residual)

    def rounding(self, x: Point) -> Array:
        """Too dear to estimate for each factor. Most of it comes of rounding x anyway."""
        rows = sum(leaf.size for leaf in self.function.computation.result)
        return namespace(x.coordinates).zeros(rows, x.coordinates.dtype)

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        """Each block is weighted by ρ′, which gives a curvature that never overshoots."""
        if self.is_plain:
            return None
        parts = unflatten_like(residual, self.function.computation.result)
        each = map(_terms_of_blocks, parts, (group.loss for group in self.groups))
        return Terms(*map(flatten, zip(*each, strict=True)))


def _terms_of_blocks(residuals: Array, loss: Robust | None) -> Terms:
    plain = Terms.plain(residuals.ravel())
    return plain if loss is None else loss.apply(plain, None)
