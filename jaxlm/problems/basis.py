"""The normal equations of many sets whose models are combinations of the same curves.

With coefficients a_b of its own, and a last one of 1, set b has the model Σ_j a_bj φ_j(θ). Its
Jacobian has the columns φ_j for the coefficients, and Σ_j a_bj ∂φ_j/∂θ for θ. So the user's
function is evaluated once for all sets, and the rest is a few matrix products.

If the sets also have the same weights, the φ_j and their slopes are factored once, as B = QR. The
columns of R have the inner products of those of B, and stand in for them in JᵀJ. Only the residuals
and their products with B then pass over the data.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxlm.codegen.cache import for_host
from jaxlm.control import cond, is_known_true
from jaxlm.core.bounds import Box
from jaxlm.core.differences import repair_jacobian
from jaxlm.linear.factorizations import triangle
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, as_real, dot, namespace, norm, on_host, safe_divisor, where
from jaxlm.problems.noise import Gaussian
from jaxlm.problems.objective import Observations, flattened
from jaxlm.problems.sets import Sets, System, flags_of_parts
from jaxlm.pytrees import PyTree, map_leaves
from jaxlm.tracing.affine import offset_and_basis


class SharedBasis:
    """For sets that `serves` accepts. They are `alike` if they have the same weights and gaps."""

    def __init__(self, sets: Sets, box: Box | None) -> None:
        data = sets.observations
        assert isinstance(data, Gaussian)
        xp, known, self._sets = namespace(data.y), data.known, sets
        # Without what depends on the number of sets, so that the host compiles it once.
        self._model = replace(sets, observations=Observations(), is_per_set=(), count=0)
        self._box = map_leaves(self._theta, box)
        sigma = xp.ones((), data.y.real.dtype) if data.sigma is None else data.sigma
        weights = where(known, 1 / xp.atleast_2d(sigma), 0)
        self._y = as_real(where(known, data.y, 0) * weights)
        # The curves take each point's largest weight, and a set's own are shares of that.
        largest = weights.max(0, keepdims=True)
        self._largest = largest.astype(data.y.dtype)
        self.alike: Flag = (weights == largest).all()
        shares = None if is_known_true(self.alike) else weights / safe_divisor(largest)
        is_complex = data.y.dtype.kind == "c"
        self._shares = shares.repeat(2, 1) if shares is not None and is_complex else shares

    @staticmethod
    def serves(sets: Sets) -> bool:
        """Whether the sets have one basis, and rows that are just weighted differences."""
        data = sets.observations
        # The basis costs as much as one set for each of its curves.
        is_worth_it = sets.has_one_basis and sets.count > sets.linear
        return is_worth_it and type(data) is Gaussian and data.broken is None

    def systems_near(self, x: Point) -> Callable[[Point], System]:
        """`GlobalProblem.ordered_systems`, for the points that have the θ of `x`."""
        sets, y, shares, xp = self._sets, self._y, self._shares, namespace(x.coordinates)
        evaluate = _table_on_host if on_host(x.coordinates) else _table
        table = evaluate(self._model, self._theta(x.coordinates), self._box, self._largest)
        factor = _factored(table, sets.count)

        def systems(x: Point) -> System:
            own = x.coordinates[: sets.linear * sets.count].reshape(-1, sets.count)
            coefficients = xp.concatenate([own, xp.ones_like(own[:1])])
            return cond(
                self.alike,
                lambda: _systems(table, factor, coefficients, y, None),
                lambda: _systems(table, table, coefficients, y, shares),
            )

        return systems

    def _theta(self, vector: Array) -> Array:
        """Of a flat vector, the entries for the first set's other coordinates and the shared."""
        count, end = self._sets.count, len(vector) - self._sets.shared
        fixed = vector[self._sets.linear * count : end : count]
        return namespace(vector).concatenate([fixed, vector[end:]])


def _table(sets: Sets, theta: Array, box: Box | None, weights: Array) -> Array:
    """For each weighted curve φ_j, a row of values and then a row of slopes for each entry of θ."""
    is_linear = sets.in_users_order(np.arange(len(sets.order)) < sets.linear)
    flags, zero = flags_of_parts(is_linear, sets.slots), jnp.zeros(sets.linear, theta.dtype)

    def curves(theta: Point) -> Array:
        def arguments(own: Array) -> tuple[PyTree, ...]:
            at = sets.in_users_order(jnp.concatenate([own, theta.coordinates]))
            return Point(at, (), sets.slots).parts(), sets.data

        offset, basis = offset_and_basis(sets.function, flags, arguments, zero)
        values = jnp.vstack([flattened(basis).reshape(-1, sets.linear).T, flattened(offset)])
        # The model may be undefined at a point that every set misses.
        return as_real(jnp.where(weights == 0, 0, values * weights)).astype(zero.dtype).ravel()

    x = Point.of_vector(theta)
    slopes, values = jax.jacfwd(lambda at: (curves(x.at(at)),) * 2, has_aux=True)(theta)
    slopes = repair_jacobian(curves, x, values, slopes, box)
    return jnp.vstack([values, slopes.T]).reshape(1 + x.size, sets.linear + 1, -1).swapaxes(0, 1)


_table_on_host = for_host(_table)


def _factored(table: Array, count: int) -> Array:
    """Rᵀ in the form of the table, if that takes less arithmetic than JᵀJ of `count` sets."""
    curves, size, points = table.shape
    rows = curves * size
    if rows >= points or rows**2 > count * (curves + size) ** 2:
        return table
    return triangle(table.reshape(rows, points).T).T.reshape(curves, size, rows)


def _systems(
    table: Array, factor: Array, coefficients: Array, y: Array, weights: Array | None
) -> System:
    """`y` is weighted. `weights` are those that the `table` still lacks, for each set.

    The host reuses its arrays, since allocating one costs more than a pass over it.
    """
    xp, (curves, size, points) = namespace(table), table.shape
    residuals = dot(coefficients.T, table[:, 0])
    if weights is not None:
        residuals *= weights
    residuals -= y
    norms = norm(residuals, 1)
    if weights is not None:
        residuals *= weights
    products = dot(table.reshape(-1, points), residuals.T).reshape(curves, size, -1)
    gradient = xp.concatenate([products[:-1, 0], (products[:, 1:] * coefficients[:, None]).sum(0)])
    gram = _gram_matrices(factor, coefficients, weights)
    return System(xp.concatenate([gram, gradient[:, None]], 1), norms, norms)


def _gram_matrices(table: Array, coefficients: Array, weights: Array | None) -> Array:
    """JᵀJ for each set, with the sets last."""
    xp, basis, count = namespace(table), table[:-1, 0], coefficients.shape[1]
    linear, points = basis.shape
    columns = dot(coefficients.T, table[:, 1:].reshape(len(table), -1)).reshape(count, -1, points)
    if weights is not None:
        columns *= weights[:, None]
    corner = dot(columns, columns.swapaxes(1, 2)).transpose(1, 2, 0)
    if weights is None:
        local = xp.broadcast_to(dot(basis, basis.T)[:, :, None], (linear, linear, count))
    else:
        pairs = (basis[:, None] * basis[None]).reshape(-1, points)
        local = dot(pairs, (weights * weights).T).reshape(linear, linear, count)
        columns *= weights[:, None]
    coupling = dot(basis, columns.reshape(-1, points).T).reshape(linear, count, -1).swapaxes(1, 2)
    top, bottom = [local, coupling], [coupling.swapaxes(0, 1), corner]
    return xp.concatenate([xp.concatenate(top, 1), xp.concatenate(bottom, 1)])
