"""Solving with K, the Jacobian of the optimality conditions, in three sizes.

K holds JᵀJ, so inverting it as it stands would square the condition number. The dense form
changes to a basis T in which J's columns are orthonormal, and inverts TᵀKT, which is near the
identity. If K is singular, the minimiser is not unique, and K⁺ gives the derivative of least norm.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag

from jaxlm.drivers.conditions import anchor, influence, times_hessian, unknowns
from jaxlm.drivers.summary import weighted_jacobian
from jaxlm.linear.conjugate_gradients import estimate_column_norms, solve_singular
from jaxlm.linear.covariance import ScaledInverse, stiffness, takes_part
from jaxlm.linear.factorizations import jaxlm_axes, jaxlm_eigh, rounding_level, svd, triangle
from jaxlm.linear.unrolled import scaled_inverse
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, diagonal, dot, epsilon, nonzero, norm
from jaxlm.problem.task import Outcome, Task
from jaxlm.tracing.derivatives import columns_of
from jaxlm.tracing.sums import lower_pairs, sum_products, symmetric

# Columns whose norms differ by less than this factor need no preconditioner.
_EVEN_COLUMNS = 300


def dense_inverse(
    task: Task, outcome: Outcome, factor: Array | None, on_kinks: Array | None
) -> ScaledInverse:
    """`factor` is the triangle of J at the solution, if the solve has left one.

    A coordinate that is on a kink stays there.
    """
    task = task.with_finite_slopes()
    movable = unknowns(task, outcome)
    movable = movable if on_kinks is None else movable & ~on_kinks
    basis, scale = _whitening(task, outcome, movable, factor)
    basis = basis if on_kinks is None else jnp.where(on_kinks[:, None], 0, basis)
    times = partial(times_hessian, task, outcome)
    matrix = dot(basis.T, jax.vmap(times, 1, 1)(basis / scale[:, None]) / scale[:, None])
    # Where a column of J nearly vanishes, the curvature of the residual takes over.
    shrink = lax.rsqrt(jnp.maximum(jnp.abs(diagonal(matrix)), 1))
    basis, matrix = basis * shrink[None], matrix * jnp.outer(shrink, shrink)

    finite = jnp.all(jnp.isfinite(matrix))
    values, vectors = jaxlm_eigh(jnp.where(finite, matrix, 0))
    kept = jnp.abs(values) > epsilon(values) ** 0.5
    directions = dot(basis, vectors)
    half = _off_null_space(directions, scale, ~kept)
    inverse = dot(half * jnp.where(kept, 1 / nonzero(values), 0)[None], half.T)
    return ScaledInverse(jnp.where(finite, inverse, jnp.nan), scale)


def _whitening(
    task: Task, outcome: Outcome, movable: Array, factor: Array | None
) -> tuple[Array, Array]:
    """T, as a matrix whose rows are still to be divided by the scale that comes with it."""
    x = anchor(task, outcome)
    free, active = jnp.split(movable, [x.size])
    is_short = factor is not None
    if factor is None:
        factor = weighted_jacobian(task.objective, *task.objective.linearize(x))
    rows = jnp.where(free[None], factor, 0)
    if task.constraints is not None:
        _, gradients = task.constraints.rows.linearize(x)
        gradients = jnp.where(active[:, None] & free[None], gradients, 0)
        weights = nonzero(stiffness(gradients, norm(rows)))
        rows = jnp.concatenate([rows, weights[:, None] * gradients])
    # These rows also make the matrix tall, so that its SVD spans all directions.
    rows = jnp.concatenate([rows, jnp.where(free[None], 0, jnp.eye(x.size, dtype=rows.dtype))])
    scale = nonzero(norm(rows))
    _, values, right = svd(rows / scale[None] if is_short else triangle(rows / scale[None]))
    cutoff = rounding_level(values, task.rows) * jnp.max(values, initial=1)
    basis = right.T / jnp.where(values > cutoff, values, 1)[None]
    if task.constraints is None:
        return basis, scale
    lengths = nonzero(norm(dot(gradients / scale[None], basis), axis=1))
    return block_diag(basis, jnp.eye(len(active), dtype=basis.dtype)), jnp.append(scale, lengths)


def _off_null_space(directions: Array, scale: Array, is_null: Array) -> Array:
    """Project the scaled `directions` off those that are null, in the user's own units."""
    lengths = nonzero(jnp.sqrt(jnp.sum(directions**2, 0)))
    null = jnp.where(is_null[None], directions / lengths[None], 0)
    # Rounding in a null vector must not spill into parameters of very different size.
    null = jnp.where(takes_part(jnp.sum(null**2, axis=1))[:, None], null, 0) / scale[:, None]
    axes = jaxlm_axes(null / nonzero(norm(null))[None])
    axes = jnp.where(jnp.any(null != 0, axis=1)[:, None], axes, 0)
    return directions - scale[:, None] * dot(axes, dot(axes.T, directions / scale[:, None]))


def unrolled_inverse(task: Task, outcome: Outcome, scale: Array) -> tuple[ScaledInverse, Array]:
    """K⁻¹ for a few parameters and no constraints, and whether K was clearly positive definite."""
    if outcome.x.elements:
        # A step on a manifold moves all of an element's numbers, so no term would drop out.
        units = jnp.eye(len(scale), dtype=scale.dtype)
        hessian = jax.vmap(partial(times_hessian, task.with_finite_slopes(), outcome))(units)
    else:
        hessian = _entry_by_entry(task, outcome.x)
    matrix, definite = scaled_inverse(hessian, scale, unknowns(task, outcome))
    return ScaledInverse(matrix, scale), definite


def _entry_by_entry(task: Task, x: Point) -> Array:
    """K, from sums of which vector lanes leave out the terms that are zero.

    All of it is in forward mode, and so needs no finite slopes.
    """
    objective = task.objective
    exact = task.options.derivative == "implicit"

    def residual(delta: Array) -> Array:
        return objective.residual(x.retract(delta))

    def gradient_terms(delta: Array) -> list[Array]:
        _, columns = columns_of(residual, delta if exact else jnp.zeros_like(delta))
        force = influence(objective, residual(delta))
        return [force * column for column in columns]

    pairs = lower_pairs(x.size)

    def hessian_terms() -> list[Array]:
        _, changes = columns_of(gradient_terms, jnp.zeros_like(x.coordinates))
        return [changes[j][i] for i, j in pairs]

    lower = sum_products(hessian_terms, tuple((k,) for k in range(len(pairs))))
    return symmetric(lower, x.size, x.size)


def solve_by_products(
    task: Task, outcome: Outcome, times: Callable[[Array], Array], right: Array
) -> Array:
    """K⁺ right by conjugate gradients, for many parameters.

    A preconditioner changes which solution has the least norm, so it is used only where needed.
    """
    x = outcome.x
    residual, pull_back = jax.vjp(
        lambda delta: task.objective.residual(x.retract(delta)), jnp.zeros_like(x.coordinates)
    )
    norms = estimate_column_norms(lambda vector: pull_back(vector)[0], residual)
    movable = unknowns(task, outcome)
    largest = nonzero(jnp.max(jnp.where(movable, norms, 0)))
    norms = jnp.where(movable & (norms > 0), norms, largest)
    plain = (task.rows < x.size) | (largest <= _EVEN_COLUMNS * jnp.min(norms))
    scale = jnp.where(movable, jnp.where(plain, largest, norms), 1)
    return solve_singular(lambda z: times(z / scale) / scale, right / scale) / scale
