"""The user's function as a real residual vector on the tangent space, with its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.internals import bind
from jaxlm.core.bounds import Box
from jaxlm.core.rows import IrlsShare, Robust, Rows, Terms
from jaxlm.linear.sparse.blocks import Incidence
from jaxlm.linear.sparse.matrix import SparseMatrix
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, absolute, as_real
from jaxlm.problems.colouring import Colouring
from jaxlm.pytrees import PyTree, pytree, static
from jaxlm.tracing.derivatives import columns_of, push, with_slope_at_zero
from jaxlm.tracing.rounding import with_rounding
from jaxlm.tracing.traced import Traced, Untraced


@pytree
class Observations:
    """How a function's values become residuals. By default they are the residuals."""

    is_gaussian: ClassVar[bool] = True
    is_pointwise: ClassVar[bool] = True  # whether each row depends on one value alone

    def prepare(self) -> "Observations":
        """Do the work that does not depend on the parameters."""
        return self

    def residual(self, values: Array) -> Array:
        return values

    def tangent(self, changes: Array) -> Array:
        """How the residual changes with the values, which lie along the last axis."""
        return changes

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        return None

    def is_valid(self) -> Flag:
        return np.True_

    def present(self) -> Array | None:
        """Which real rows hold a datum, if the rows are data."""
        return None

    def count(self) -> Array | None:
        """How many real rows hold a datum."""
        return None

    def mean(self) -> Array | None:
        """The values of a model that is the mean of the data everywhere, if the rows are data."""
        return None


@pytree
class Objective(Rows):
    """`function`, `jacobian` and `aux` take the parts of a point, then `data`.

    `forward` and `reverse` say which modes of differentiation the function allows, and
    `by_rows` chooses reverse mode for J. For `slope_at_zero`, see `tracing.derivatives`.
    """

    function: Traced
    data: PyTree = ()
    observations: Observations = Observations()
    loss: Robust | None = None
    jacobian: Traced | None = None
    aux: Traced | None = None
    colouring: Colouring | None = None  # if J is sparse; a `jacobian` then returns only its entries
    has_given_pattern: bool = static(default=False)  # whether that is the user's, and may be wrong
    forward: bool = static(default=True)
    reverse: bool = static(default=True)
    by_rows: bool = static(default=False)
    slope_at_zero: float | None = static(default=None)
    widens_sums: bool = static(default=False)  # whether normal equations of float32 are in float64

    @property
    def is_plain(self) -> bool:
        """Whether the cost is ½‖r‖²."""
        return self.loss is None and self.observations.is_gaussian

    @property
    def is_untraced(self) -> bool:
        """Whether only the host can evaluate it."""
        return any(isinstance(f, Untraced) for f in (self.function, self.jacobian, self.aux))

    @property
    def is_differenced(self) -> bool:
        function = self.function
        return isinstance(function, Untraced) and not function.is_exact and self.jacobian is None

    @property
    def work(self) -> float:
        """About how many numbers one evaluation reads and writes."""
        return sum(f.computation.work for f in (self.function, self.jacobian) if f is not None)

    @property
    def sparsity(self) -> Incidence:
        """Which variables each row joins, if J is sparse."""
        assert self.colouring is not None
        return self.colouring.packing.incidence

    def prepare(self) -> "Objective":
        return replace(self, observations=self.observations.prepare())

    def with_finite_slopes(self) -> "Objective":
        """The form that reverse mode can differentiate; see `tracing.derivatives`."""
        return replace(self, slope_at_zero=0.0)

    def values(self, x: Point) -> PyTree:
        """What the user's function returns."""
        interpret = (
            bind if self.slope_at_zero is None else partial(with_slope_at_zero, self.slope_at_zero)
        )
        return self.function(x.parts(), self.data, interpret=interpret)

    def aux_at(self, x: Point) -> PyTree:
        """The arrays that the user's function returns beside its residual."""
        return self.aux and Objective.values(replace(self, function=self.aux), x)

    def residual(self, x: Point) -> Array:
        return self._as_residual(self.values(x), x)

    def residual_near(self, x: Point) -> Callable[[Array], Array]:
        """The residual as a function of the step from `x`."""
        return lambda step: self.residual(x.retract(step))

    def linearize(self, x: Point) -> tuple[Array, Array]:
        if self.colouring is not None:
            residual, entries = self.entries(x)
            return residual, self.colouring.to_dense(entries, len(residual))
        if self.jacobian is not None:
            return self._with_own_jacobian(self.jacobian, x)
        differentiate = jax.jacrev if self.by_rows else jax.jacfwd
        both = differentiate(lambda delta: (self.residual(x.retract(delta)),) * 2, has_aux=True)
        jacobian, residual = both(jnp.zeros_like(x.coordinates))
        return residual, jacobian

    def entries(self, x: Point) -> tuple[Array, Array]:
        """The residual, and the entries of a sparse J."""
        assert self.colouring is not None
        if self.jacobian is not None:
            return self._with_own_jacobian(self.jacobian, x)
        zero = jnp.zeros_like(x.coordinates)
        return self.colouring.entries(self.residual_near(x), zero, self.forward)

    def linearize_sparse(
        self, x: Point, box: Box | None = None, repairs: bool = True
    ) -> tuple[Array, SparseMatrix]:
        assert self.colouring is not None
        residual, entries = self.entries(x)
        if repairs:
            entries = self.colouring.repaired(self.residual, x, residual, entries, box)
        return residual, self.colouring.packing.matrix(entries)

    def columns(self, x: Point) -> tuple[Array, list[Array]]:
        """As `linearize`, with each column differentiated alone."""
        return columns_of(self.residual_near(x), jnp.zeros_like(x.coordinates))

    def change(self, x: Point, step: Array) -> Array:
        change: Array = push(self.residual_near(x), jnp.zeros_like(step), step, self.forward)
        return change

    def rounding(self, x: Point) -> Array:
        return absolute(self.rounding_tangent(x))

    def rounding_tangent(self, x: Point) -> Array:
        """The change of each row under errors of one rounding unit; see `tracing.rounding`."""
        if not self.forward:
            return jnp.zeros_like(self.residual(x))

        def disturbed(amount: Array) -> Array:
            return self._as_residual(with_rounding(self.function, amount, x.parts(), self.data), x)

        zero = jnp.zeros((), x.coordinates.dtype)
        error = jax.jvp(disturbed, (zero,), (zero + 1,))[1]
        return jnp.where(jnp.isfinite(error), error, 0)

    def terms(self, residual: Array, irls_share: IrlsShare) -> Terms | None:
        return terms_of(self.observations, self.loss, residual, irls_share)

    def cost(self, x: Point) -> Array:
        residual = self.residual(x)
        terms = self.terms(residual, None)
        return (residual**2 if terms is None else terms.square).sum() / 2

    def is_valid(self) -> Flag:
        valid = self.observations.is_valid()
        return valid if self.loss is None else valid & self.loss.is_valid()

    def _with_own_jacobian(self, jacobian: Traced, x: Point) -> tuple[Array, Array]:
        return self.residual(x), jacobian(x.parts(), self.data).astype(x.coordinates.dtype)

    def _as_residual(self, values: PyTree, x: Point) -> Array:
        return as_real(self.observations.residual(flattened(values))).astype(x.coordinates.dtype)


def terms_of(
    observations: Observations, loss: Robust | None, residual: Array, irls_share: IrlsShare
) -> Terms | None:
    terms = observations.terms(residual, irls_share)
    return terms if loss is None else loss.apply(terms or Terms.plain(residual), irls_share)


def flattened(values: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(values)])


def unflatten_like(vector: Array, like: PyTree) -> PyTree:
    """A vector as a tree of these shapes. What is real there loses its imaginary part."""
    leaves, tree = jax.tree.flatten(like)
    pieces, start = [], 0
    for leaf in leaves:
        piece = vector[start : start + leaf.size].reshape(leaf.shape)
        pieces.append(piece if leaf.dtype.kind == "c" else piece.real)
        start += leaf.size
    return tree.unflatten(pieces)
