"""The optimality conditions, as a function that vanishes at a solution, and their Jacobian.

With unknowns z = (δ, μ) for the point retract(x, δ) and the multipliers λ + μ,

    F(z) = (∇cost − Aᵀ(λ + μ), −c),

over the free coordinates and the active constraints; the other entries of F are z itself.
Coordinates on a bound follow that bound. K = ∂F/∂z is symmetric.

There are three ways to solve with K: `unrolled_inverse` for the few parameters of a batch,
`dense_inverse`, and `DenseOptimality.solve` by products for many parameters.

K holds JᵀJ, so inverting it as it stands would square the condition number. The dense form
changes to a basis T in which J's columns are orthonormal, and inverts TᵀKT, which is near the
identity. If K is singular, the minimiser is not unique, and K⁺ gives the derivative of least norm.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from jaxlm.codegen.sums import lower_pairs, sum_products, symmetric
from jaxlm.control import Product
from jaxlm.core.options import Options
from jaxlm.core.status import Status, is_success
from jaxlm.linear import covariance
from jaxlm.linear.conjugate_gradients import estimate_column_norms, solve_singular
from jaxlm.linear.covariance import ScaledInverse
from jaxlm.linear.factorizations import eigh, orthonormal_basis, rounding_level, svd, triangle
from jaxlm.linear.unrolled import MAX_WRITTEN_OUT, scaled_inverse
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, diagonal, dot, epsilon, norm, safe_divisor
from jaxlm.problems.batched import Part
from jaxlm.problems.objective import Objective
from jaxlm.problems.summary import dispersion, weighted_jacobian, with_values
from jaxlm.problems.task import Outcome, Task, Uncertainty, free_coordinates
from jaxlm.pytrees import T
from jaxlm.tracing.derivatives import columns_of, push, push_explicitly

# Columns whose norms differ by less than this factor need no preconditioner.
_EVEN_COLUMNS = 300


def is_movable(task: Task, outcome: Outcome) -> Array:
    """Which entries of z can move."""
    free = free_coordinates(task, outcome)
    if task.constraints is None or outcome.multipliers is None:
        return free
    return jnp.concatenate([free, task.constraints.active(outcome.multipliers)])


def _anchor(task: Task, outcome: Outcome) -> Point:
    """The solution, as a function of the bounds and the fixed values that hold it."""
    x, box = outcome.x, task.box
    if box is None:
        return x
    held = jnp.where(outcome.active_bounds == 1, box.upper, box.lower)
    at = jnp.where(free_coordinates(task, outcome), x.coordinates, held)
    return replace(x, coordinates=at).with_elements_of(task.start, box.fixed)


def point_at(task: Task, outcome: Outcome, z: Array) -> tuple[Point, Array | None]:
    """The point and the multipliers that z stands for."""
    delta, shift = jnp.split(jnp.where(is_movable(task, outcome), z, 0), [task.start.size])
    multipliers = None if outcome.multipliers is None else outcome.multipliers + shift
    return _anchor(task, outcome).retract(delta), multipliers


def _derivative(task: Task, function: Callable[[Part], T], at: Part, change: Part) -> T:
    """The directional derivative of a function of the task, by a mode that the task allows."""
    forward = all(rows.forward or not rows.reverse for rows in task.functions)
    if not forward and any("while" in f.function.computation.primitives for f in task.functions):
        raise TypeError(
            "This solve cannot be differentiated, as its residual holds a loop with a custom_vjp "
            "rule. For Diffrax, pass adjoint=diffrax.ForwardMode()."
        )
    tangent: T = push(function, at, change, forward)
    return tangent


def times_hessian(task: Task, outcome: Outcome, z: Array) -> Array:
    """K z."""
    return _derivative(task, partial(conditions, task, outcome), jnp.zeros_like(z), z)


def _influence(objective: Objective, residual: Array) -> Array:
    """The derivative of the cost with respect to the residual."""
    terms = objective.terms(residual, None)
    return residual if terms is None else terms.influence


def conditions(task: Task, outcome: Outcome, z: Array) -> Array:
    """F(z)."""
    movable = is_movable(task, outcome)
    x = _anchor(task, outcome)
    delta = jnp.where(movable, z, 0)[: x.size]
    moved, multipliers = point_at(task, outcome, z)
    # Gauss-Newton holds the Jacobians where they are, and so leaves their curvature out.
    at = delta if task.options.derivative == "implicit" else jnp.zeros_like(delta)

    def transposed(rows: Objective, vector: Array) -> Array:
        if rows.reverse:
            product: Array = jax.vjp(rows.residual_near(x), at)[1](vector)[0]
            return product
        if rows.colouring is not None:
            return rows.linearize_sparse(x.retract(at), repairs=False)[1].transposed(vector)
        return dot(vector, jax.jacfwd(rows.residual_near(x))(at))

    objective = task.objective
    result = transposed(objective, _influence(objective, objective.residual(moved)))
    if task.constraints is not None and multipliers is not None:
        rows = task.functions[1]
        result = jnp.concatenate([result - transposed(rows, multipliers), -rows.residual(moved)])
    return jnp.where(movable, result, z)


def observe(task: Task, outcome: Outcome, x: Point, multipliers: Array | None) -> Outcome:
    """`outcome` again, with each field that has a derivative recomputed from `x` and `task`."""
    cost = task.objective.cost(x)
    outcome = with_values(task, replace(outcome, x=x, cost=cost, multipliers=multipliers))
    if outcome.uncertainty is None:
        return outcome
    return replace(outcome, uncertainty=_uncertainty(task, outcome, outcome.uncertainty))


def _uncertainty(task: Task, outcome: Outcome, known: Uncertainty) -> Uncertainty:
    x, objective = outcome.x, task.objective
    matrix, scale = known.information.inverse
    free = free_coordinates(task, outcome)[None]
    scaled = jnp.where(free, weighted_jacobian(objective, *objective.linearize(x)) / scale[None], 0)
    active = None
    if task.constraints is not None and outcome.multipliers is not None:
        binds = task.constraints.active(outcome.multipliers)[:, None]
        active = jnp.where(binds & free, task.constraints.rows.linearize(x)[1] / scale[None], 0)
    matrix = covariance.with_inverse_derivative(matrix, dot(scaled.T, scaled), active)
    information = known.information._replace(inverse=ScaledInverse(matrix, scale))
    return Uncertainty(information, dispersion(objective, x), known.dof)


def has_derivative(options: Options, status: Array) -> Array:
    if not options.differentiate_unconverged:
        return is_success(status)
    is_unconverged = (status == int(Status.MAX_ITERATIONS)) | (status == int(Status.STALLED))
    return is_success(status) | is_unconverged


def dense_inverse(
    task: Task, outcome: Outcome, factor: Array | None, on_kinks: Array | None
) -> ScaledInverse:
    """K⁺, for which a coordinate that is on a kink stays there.

    `factor` is the triangular factor of J at the solution, if the solve has left one.
    """
    task = task.with_finite_slopes()
    movable = is_movable(task, outcome)
    movable = movable if on_kinks is None else movable & ~on_kinks
    basis, scale = _whitening(task, outcome, movable, factor)
    basis = basis if on_kinks is None else jnp.where(on_kinks[:, None], 0, basis)
    times = partial(times_hessian, task, outcome)
    matrix = dot(basis.T, jax.vmap(times, 1, 1)(basis / scale[:, None]) / scale[:, None])
    # Where a column of J nearly vanishes, the curvature of the residual takes over.
    shrink = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1))
    basis, matrix = basis * shrink[None], matrix * jnp.outer(shrink, shrink)

    finite = jnp.all(jnp.isfinite(matrix))
    values, vectors = eigh(jnp.where(finite, matrix, 0))
    kept = jnp.abs(values) > epsilon(values) ** 0.5
    directions = dot(basis, vectors)
    half = _off_null_space(directions, scale, ~kept)
    inverse = dot(half * jnp.where(kept, 1 / safe_divisor(values), 0)[None], half.T)
    return ScaledInverse(jnp.where(finite, inverse, jnp.nan), scale)


def _whitening(
    task: Task, outcome: Outcome, movable: Array, factor: Array | None
) -> tuple[Array, Array]:
    """T, as a matrix whose rows are still to be divided by the scale that comes with it."""
    x = _anchor(task, outcome)
    free, active = jnp.split(movable, [x.size])
    is_triangular = factor is not None
    if factor is None:
        factor = weighted_jacobian(task.objective, *task.objective.linearize(x))
    rows = jnp.where(free[None], factor, 0)
    if task.constraints is not None:
        _, gradients = task.constraints.rows.linearize(x)
        gradients = jnp.where(active[:, None] & free[None], gradients, 0)
        weights = safe_divisor(covariance.stiffness(gradients, norm(rows)))
        rows = jnp.concatenate([rows, weights[:, None] * gradients])
    # These rows also make the matrix tall, so that its SVD spans all directions.
    rows = jnp.concatenate([rows, jnp.where(free[None], 0, jnp.eye(x.size, dtype=rows.dtype))])
    scale = safe_divisor(norm(rows))
    _, values, right = svd(rows / scale[None] if is_triangular else triangle(rows / scale[None]))
    cutoff = rounding_level(values, task.rows) * jnp.max(values, initial=1)
    basis = right.T / jnp.where(values > cutoff, values, 1)[None]
    if task.constraints is None:
        return basis, scale
    lengths = safe_divisor(norm(dot(gradients / scale[None], basis), axis=1))
    return block_diag(basis, jnp.eye(len(active), dtype=basis.dtype)), jnp.append(scale, lengths)


def _off_null_space(directions: Array, scale: Array, is_null: Array) -> Array:
    """Project the scaled `directions` off those that are null, in the user's own units."""
    lengths = safe_divisor(jnp.sqrt(jnp.sum(directions**2, 0)))
    null = jnp.where(is_null[None], directions / lengths[None], 0)
    # Rounding in a null vector must not spill into parameters of very different size.
    takes_part = covariance.is_significant_share(jnp.sum(null**2, axis=1))
    null = jnp.where(takes_part[:, None], null, 0) / scale[:, None]
    axes = orthonormal_basis(null / safe_divisor(norm(null))[None])
    axes = jnp.where(jnp.any(null != 0, axis=1)[:, None], axes, 0)
    return directions - scale[:, None] * dot(axes, dot(axes.T, directions / scale[:, None]))


def unrolled_inverse(task: Task, outcome: Outcome, scale: Array) -> tuple[ScaledInverse, Array]:
    """K⁻¹ for a few parameters and no constraints, and whether K was clearly positive definite."""
    if outcome.x.elements or len(scale) > MAX_WRITTEN_OUT:
        # A step on a manifold moves all of an element's numbers, so no term would drop out.
        units = jnp.eye(len(scale), dtype=scale.dtype)
        hessian = jax.vmap(partial(times_hessian, task.with_finite_slopes(), outcome))(units)
    else:
        hessian = _hessian_by_entries(task, outcome.x)
    matrix, definite = scaled_inverse(hessian, scale, is_movable(task, outcome))
    return ScaledInverse(matrix, scale), definite


def _hessian_by_entries(task: Task, x: Point) -> Array:
    """K, from sums of which vector lanes leave out the terms that are zero.

    All of it is in forward mode, and so needs no finite slopes.
    """
    objective, residual = task.objective, task.objective.residual_near(x)
    is_exact = task.options.derivative == "implicit"

    def gradient_terms(delta: Array) -> list[Array]:
        _, columns = columns_of(residual, delta if is_exact else jnp.zeros_like(delta))
        influence = _influence(objective, residual(delta))
        return [influence * column for column in columns]

    pairs = lower_pairs(x.size)

    def hessian_terms() -> list[Array]:
        _, changes = columns_of(gradient_terms, jnp.zeros_like(x.coordinates))
        return [changes[j][i] for i, j in pairs]

    lower = sum_products(hessian_terms, tuple((k,) for k in range(len(pairs))))
    return symmetric(lower, x.size, x.size)


class DenseOptimality:
    """These conditions as an `operation.implicit.Optimality`."""

    def __init__(self, task: Task, outcome: Outcome) -> None:
        self._task, self._outcome = task.prepare().with_finite_slopes(), outcome
        self.size = len(is_movable(self._task, outcome))

    @staticmethod
    def to_differentiate(task: Task) -> Task:
        return task if task.sensitivity else replace(task, sensitivity=True)

    def conditions(self, task: Task, z: Array) -> Array:
        return conditions(task.prepare().with_finite_slopes(), self._outcome, z)

    def observe(self, task: Task, z: Array) -> Outcome:
        task = task.prepare().with_finite_slopes()
        return observe(task, self._outcome, *point_at(task, self._outcome, z))

    def hessian(self) -> Product:
        return partial(times_hessian, self._task, self._outcome)

    def solve(self, hessian: Product, right: Array) -> Array:
        """By the inverse that the solve has left, or for many parameters by conjugate gradients.

        A preconditioner changes which solution has the least norm, so it is used only where needed.
        """
        task, outcome, x = self._task, self._outcome, self._outcome.x
        if outcome.sensitivity is not None:
            return outcome.sensitivity.times(right)
        rows, pull_back = jax.vjp(task.objective.residual_near(x), jnp.zeros_like(x.coordinates))
        norms = estimate_column_norms(lambda vector: pull_back(vector)[0], rows)
        movable = is_movable(task, outcome)
        largest = safe_divisor(jnp.max(jnp.where(movable, norms, 0)))
        norms = jnp.where(movable & (norms > 0), norms, largest)
        is_unscaled = (task.rows < x.size) | (largest <= _EVEN_COLUMNS * jnp.min(norms))
        scale = jnp.where(movable, jnp.where(is_unscaled, largest, norms), 1)
        return solve_singular(lambda z: hessian(z / scale) / scale, right / scale) / scale

    def push(self, function: Callable[[Part], T], at: Part, change: Part) -> T:
        if all(rows.reverse for rows in self._task.functions):
            return _derivative(self._task, function, at, change)
        tangent: T = push_explicitly(function, at, change)
        return tangent
