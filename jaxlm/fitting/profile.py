"""Profile-likelihood intervals.

The profile P(θ) is the least cost with one parameter held at θ. An interval ends where

    ζ(θ) = √(2 (P(θ) − cost) / u)

reaches the critical value of Student's t. The unit u is the s² of the covariance; for Gaussian
noise this is the F-test. A robust cost curves by mean(ψ′) where the covariance has mean(ρ′), so
their ratio enters u too.

For a linear model ζ is linear in θ, so a secant from the linear estimate needs few solves. The
search is described in `crossing`. All ends of all intervals are one compiled batch.
"""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlm.core.box import Box
from jaxlm.core.statistics import dispersion, weighted_jacobian
from jaxlm.core.status import Status
from jaxlm.core.task import Task
from jaxlm.fitting.crossing import Ray, find_crossing
from jaxlm.fitting.levels import Interval, checked_levels, critical_values
from jaxlm.fitting.source import Source
from jaxlm.numerics import epsilon, nonzero, norm, root
from jaxlm.staging.cache import compiled

# Each solve starts beside its answer, so one that takes longer is running away.
_MOST_ITERATIONS = 300
# How near to their optimum the other parameters must come, in standard errors.
_STANDARD_ERRORS = 1e-3
# A fall of ζ² below zero by more than this, and than so many roundings, is a lower minimum.
_LOWER_MINIMUM = 0.01
_ROUNDINGS = 16


def profile_intervals(source: Source, level: Any, wanted: np.ndarray) -> Interval:
    """`wanted` flags the tangent coordinates to profile."""
    source.require_success("A profile")
    problem, outcome, levels = source.problem, source.outcome, checked_levels(level)
    precision, slots = problem.precision, problem.task.start.slots
    is_flat = np.repeat([s.kind != "manifold" for s in slots], [s.size for s in slots])
    targets = precision.cast(critical_values(levels.ravel(), source.dof))
    with precision.scope():
        solve = _in_turn if jax.default_backend() == "cpu" else _at_once
        fitted = outcome.cost, outcome.covariance, outcome.dof
        ends, found_lower = jax.device_get(solve(problem.task, *fitted, targets, wanted & is_flat))
        if found_lower and outcome.status != int(Status.ZERO_RESIDUAL):
            warnings.warn(
                "A profile found a lower cost than the fit's, so the intervals are those of a "
                "local minimum. Use fit_multistart.",
                RuntimeWarning,
                stacklevel=3,
            )
        sides = precision.deliver([np.array(side).reshape(*levels.shape, -1) for side in ends])
        return Interval(*map(problem.layout.like, sides))


def all_ends(
    task: Task, cost: Array, covariance: Any, dof: Any, targets: Array, wanted: Array, *, wide: bool
) -> tuple[Array, Array]:
    """The ends by side, level and coordinate, and whether a lower minimum turned up."""
    task = _for_profiles(task.prepare())
    unit, size = _unit(task, dof), task.start.size
    steps, directions = _first_guesses(task, covariance, unit)
    signs, critical, index = jnp.meshgrid(
        jnp.array([-1, 1], cost.dtype), targets, jnp.arange(size), indexing="ij"
    )
    rays = Ray(index, signs, critical, steps[index], directions[index], wanted[index])
    rays = jax.tree.map(lambda a: a.reshape(index.size, *a.shape[index.ndim :]), rays)
    search = partial(find_crossing, replace(task, errors=None), cost, unit)
    ends, least = jax.vmap(search)(rays) if wide else lax.map(search, rays)
    rounding = epsilon(cost) * cost + root(cost) * norm(task.objective.rounding(task.start))
    return ends.reshape(index.shape), jnp.min(
        least
    ) < -_LOWER_MINIMUM - _ROUNDINGS * rounding / unit


# On a CPU, LAPACK takes one matrix at a time anyway, and so no end waits for another.
_in_turn = compiled(partial(all_ends, wide=False))
_at_once = compiled(partial(all_ends, wide=True))


def _for_profiles(task: Task) -> Task:
    options = replace(
        task.options, max_iterations=_MOST_ITERATIONS, history=False, derivative="implicit"
    )
    # The cost is off by the square of this. Under constraints it would be by its first power.
    if task.constraints is None:
        tolerance = max(options.tolerance or 0, _STANDARD_ERRORS / task.rows**0.5)
        options = replace(options, tolerance=tolerance)
    everywhere = jnp.full_like(task.start.coordinates, jnp.inf)
    return replace(task, options=options, box=task.box or Box(-everywhere, everywhere))


def _unit(task: Task, dof: Array) -> Array:
    objective, x = task.objective, task.start
    unit = jnp.ones((), x.coordinates.dtype)
    if task.errors == "scaled":
        unit = dispersion(objective, x) ** 2 / jnp.maximum(dof, 1).astype(unit.dtype)
    if objective.loss is None:
        return unit
    residual, present = objective.residual(x), objective.observations.present()
    terms = objective.observations.terms(residual, None)
    _, slope, stiffness = objective.loss.profile(residual**2 if terms is None else terms.square)
    weight, response = (jnp.sum(a, where=present) for a in (slope, stiffness))
    return jnp.where(response > 0, unit * response / nonzero(weight), jnp.inf)


def _first_guesses(task: Task, covariance: Array, unit: Array) -> tuple[Array, Array]:
    """Each coordinate's standard error, and how all of them move when it moves by one."""
    variances = jnp.diagonal(covariance)
    is_sound = (variances > 0) & (variances < jnp.inf)
    directions = covariance / nonzero(variances)[:, None]
    directions = jnp.where(is_sound[:, None] & is_sound[None], directions, 0)
    # A parameter on a bound, or undetermined, has the error that it would have alone.
    objective = task.tamed().objective
    alone = root(unit) / norm(weighted_jacobian(objective, *objective.linearize(task.start)))
    alone = jnp.where((alone > 0) & (alone < jnp.inf), alone, nonzero(task.start.magnitude()))
    return jnp.where(is_sound, root(variances), alone), directions
