"""Residuals and Jacobians that the host has evaluated, in the form that a linearization takes.

Arrays are padded to one of a few sizes, so that many problems share one compilation. A padded row
is zero, and a padded parameter is fixed at zero, so neither changes a step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlm.core import linearize
from jaxlm.core.box import Box
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.terms import Caution, Robust, Terms
from jaxlm.linear.conjugate_gradients import MatrixFree, Operator, Product
from jaxlm.linear.qr import QR
from jaxlm.manifolds.point import Point
from jaxlm.pytrees import pytree, static

# Below these sizes, a step costs little more than its dispatch.
_LEAST_ROWS, _LEAST_COLUMNS = 128, 8


def padded(count: int, least: int = _LEAST_COLUMNS) -> int:
    """Sizes double at first. Later, when the work counts, they grow by a quarter at most."""
    size = max(least, 1 << (count - 1).bit_length())
    return size if size <= 8 * least else -(-count // (size // 8)) * (size // 8)


def pad(array: np.ndarray, shape: tuple[int, ...], filler: float = 0) -> np.ndarray:
    result = np.full(shape, filler, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


class Sample(NamedTuple):
    """A problem at `x`. `profile` is that of a robust loss, with a row for each of its parts."""

    x: np.ndarray
    residual: np.ndarray
    profile: np.ndarray | None
    jacobian: Any
    rounding: np.ndarray | float


@pytree
class Entries:
    """A sparse Jacobian."""

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = static()

    def products(self) -> tuple[Product, Product]:
        def product(inner: Array, outer: Array, size: int) -> Product:
            return lambda vector: jax.ops.segment_sum(self.values * vector[inner], outer, size)

        return (
            product(self.columns, self.rows, self.shape[0]),
            product(self.rows, self.columns, self.shape[1]),
        )


@pytree
class Table:
    """A padded sample. `vectors` holds the residual, its rounding, and any profile."""

    vectors: Any
    jacobian: Any

    @classmethod
    def of(cls, sample: Sample, capacity: int | None) -> "Table":
        """`capacity` is the padded number of entries, if the Jacobian is to stay sparse."""
        rows, columns = sample.jacobian.shape
        shape = padded(rows, _LEAST_ROWS), padded(columns)
        vectors = np.zeros((2 if sample.profile is None else 5, shape[0]))
        vectors[0, :rows], vectors[1, :rows] = sample.residual, sample.rounding
        if sample.profile is not None:
            vectors[2:, :rows] = sample.profile
        if capacity is None:
            return cls(vectors, pad(sample.jacobian, shape))
        matrix = sample.jacobian.tocoo()
        parts = (matrix.data, matrix.row.astype(np.int32), matrix.col.astype(np.int32))
        values, row, column = (pad(part, (capacity,)) for part in parts)
        return cls(vectors, Entries(values, row, column, shape))

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.jacobian, Entries)

    def evaluate(self, box: Box, x: Point, previous: Evaluation | None) -> Evaluation:
        rows = _Tangent(self, x)
        if not self.is_sparse:
            return linearize.dense(QR.of, rows, box, x, previous, mend=False)
        at = linearize.matrix_free(rows, box)(x, previous)
        assert isinstance(at.model, MatrixFree)
        # The model outlives this call, so it carries its own Jacobian.
        operator = Operator(Entries.products)
        return replace(at, model=replace(at.model, x=self.jacobian, operator=operator))


@pytree
class _Tabulated(Robust):
    """A loss whose profile is known at the one residual to which it will be applied."""

    rho: Any

    def profile(self, squares: Array) -> tuple[Array, Array, Array]:
        return self.rho[0], self.rho[1], self.rho[2]


class _Tangent(NamedTuple):
    """The `Rows` of the linear model that touches the residual at `origin`."""

    table: Table
    origin: Point

    def residual(self, x: Point) -> Array:
        return self.table.vectors[0] + self.change(x, x.coordinates - self.origin.coordinates)

    def linearize(self, x: Point) -> tuple[Array, Array]:
        return self.table.vectors[0], self.table.jacobian

    def change(self, x: Point, step: Array) -> Array:
        return self.table.jacobian.products()[0](step)

    def rounding(self, x: Point) -> Array:
        return self.table.vectors[1]

    def terms(self, residual: Array, caution: Caution) -> Terms | None:
        if len(self.table.vectors) == 2:
            return None
        loss = _Tabulated(self.table.vectors[2:], jnp.ones(()), 1)
        return loss.apply(Terms.plain(residual), caution)
