"""Profile-likelihood intervals.

The profile P(θ) is the least cost with one parameter held at θ. An interval ends where

    ζ(θ) = √(2 (P(θ) − cost) / u)

reaches the critical value of Student's t. The unit u is the s² of the covariance; for Gaussian
noise this is the F-test. A robust cost curves by mean(ψ′) where the covariance has mean(ρ′), so
their ratio enters u too.

Each end is sought along a ray, with one solve for each distance d that is tried. For a linear model
ζ is linear in d, so the secant needs few. Until a point outside the interval is known, d grows by a
limited factor; after that it stays in the bracket, which is halved when the secant would leave it
or is slow.

A solve can land too high, in another minimum or outside the model's domain, but never too low. So
a point inside is certain, and one outside ends the search only once it has been solved from the
point inside that is next to it.
"""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxlm.core.bounds import Box
from jaxlm.core.differences import linearize_and_repair
from jaxlm.core.minimize import Minimum
from jaxlm.core.status import Status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, HostArray, epsilon, norm, safe_divisor, with_entry
from jaxlm.operation import dispatch
from jaxlm.problems.on_host import as_numpy, host_task
from jaxlm.problems.summary import dispersion, weighted_jacobian
from jaxlm.problems.task import Task
from jaxlm.uncertainty.derived import Interval, checked_levels, critical_values
from jaxlm.uncertainty.source import RememberedFit

# Each solve starts beside its answer, so one that takes longer is running away.
_MAX_ITERATIONS = 300
# How near to their optimum the other parameters must come, in standard errors.
_STANDARD_ERRORS = 1e-3
# If ζ² falls this far below zero, beyond its rounding, the profile has found a lower minimum.
_LOWER_MINIMUM = 0.01
# The rounding error of the cost is an estimate, and is allowed for with this factor.
_ROUNDINGS = 16
# The search for an end stops once ζ or the distance is known to this relative accuracy.
_TOLERANCE = 1e-4
# The distance grows by at most this factor. A longer stride could pass over a ridge.
_GROWTH = 3
# A secant that has not arrived after this many rounds takes turns with bisection.
_SECANT_ROUNDS = 8
# A search that has not arrived after this many rounds gives NaN.
_MAX_ROUNDS = 120


def profile_intervals(source: RememberedFit, level: ArrayLike, wanted: HostArray) -> Interval:
    """`wanted` flags the tangent coordinates to profile."""
    source.require_all_data("A profile")
    source.require_success("A profile")
    problem, levels = source.problem, checked_levels(level)
    slots, targets = problem.task.start.slots, critical_values(levels.ravel(), source.dof)
    is_flat = np.repeat([s.kind != "manifold" for s in slots], [s.size for s in slots])
    is_free = True if problem.tied is None else ~problem.tied
    ends = np.full((2, len(targets), len(wanted)), np.nan, problem.precision.dtype)
    with problem.precision.scope(), np.errstate(all="ignore"):
        profiles = _Profiles(source)
        for index in np.flatnonzero(wanted & is_flat & is_free).tolist():
            ends[:, :, index] = [profiles.ends(index, sign, targets) for sign in (-1, 1)]
        found_lower = profiles.found_lower_minimum()
    if found_lower and source.outcome.status != int(Status.ZERO_RESIDUAL):
        warnings.warn(
            "A profile found a lower cost than the fit's, so the intervals are those of a "
            "local minimum. Use fit_multistart.",
            RuntimeWarning,
            stacklevel=3,
        )
    sides = (problem.layout.tangent_tree(side.reshape(*levels.shape, -1)) for side in ends)
    with problem.precision.scope():
        return problem.precision.to_jax_if_expected(Interval(*sides))


class _Profiles:
    """The profiles of one fit, and the least ζ² that any of them has met."""

    def __init__(self, source: RememberedFit) -> None:
        task, outcome = _for_profiles(source.problem.task), as_numpy(source.outcome)
        assert outcome.covariance is not None and outcome.dof is not None
        self.task = host_task(task)
        self.minimize = dispatch.minimizer(task, self.task)
        self.box = self.task.box or Box.unbounded(self.task.start)
        self.cost, self.unit = outcome.cost[()], _cost_unit(self.task, int(outcome.dof))
        self.steps, self.directions = _first_guesses(self.task, outcome.covariance, self.unit)
        self.least = 0.0

    def found_lower_minimum(self) -> bool:
        error = norm(self.task.objective.rounding(self.task.start))
        rounding = epsilon(self.cost) * self.cost + np.sqrt(self.cost) * error
        return bool(self.least < -_LOWER_MINIMUM - _ROUNDINGS * rounding / self.unit)

    def ends(self, index: int, sign: int, targets: HostArray) -> HostArray:
        """The parameter's value at each target of ζ, or NaN where that is not certain."""
        ray, found = _Ray(self, index, sign), np.empty(len(targets))
        # Each search goes on from the one before.
        for place in np.argsort(targets):
            found[place] = ray.value_at(ray.distance_to(targets[place]))
        return found

    def solve_held(self, x: Point, index: int, value: Array) -> tuple[Minimum, float]:
        """The solve with one parameter held, and ζ there."""
        box = Box(*(with_entry(side, index, value) for side in (self.box.lower, self.box.upper)))
        end = self.minimize(x, box)
        square = float((end.norm**2 - 2 * self.cost) / self.unit)
        # The constraints or the model's domain may rule this value out.
        if end.status == int(Status.INFEASIBLE) or not np.isfinite(end.norm):
            square = np.inf
        self.least = min(self.least, square)
        return end, np.sqrt(max(square, 0))


class _Ray:
    """One side of one parameter's profile.

    `inside` is the largest distance known to be in the interval. There the solution is `x` and ζ is
    `level`. `room` is the distance to the bound, and `rate` the latest estimate of dd/dζ.
    """

    def __init__(self, profiles: _Profiles, index: int, sign: int) -> None:
        self.profiles, self.index, self.sign = profiles, index, sign
        self.x = profiles.task.start
        self.centre = self.x.coordinates[index]
        self.bound = (profiles.box.upper if sign > 0 else profiles.box.lower)[index]
        self.room, self.step = np.float64(abs(self.bound - self.centre)), profiles.steps[index]
        # dx/dd, at first that of the linear model.
        self.direction = sign * profiles.directions[index]
        self.inside = self.level = np.float64(0)
        self.rate = np.float64(self.step)

    def value_at(self, distance: float) -> Array:
        at: Array = self.bound if distance >= self.room else self.centre + self.sign * distance
        return at

    def distance_to(self, target: float) -> float:
        unit, rounding = self.profiles.unit, epsilon(self.centre)
        # Exact data leave no interval, and data that say nothing of the noise leave no limit.
        if np.isinf(target) or np.isinf(unit):
            return np.inf
        if unit == 0 or self.room == 0:
            return 0.0
        # Beyond the horizon, rounding spoils the solves, and the interval counts as open.
        horizon = min(self.step * target / rounding**0.5, self.room)
        if self.inside >= horizon:
            return np.inf
        if self.level >= target:
            return self.inside
        last, outside, extrapolates = (self.inside, self.level), np.inf, True
        farthest = _GROWTH * self.inside or np.inf
        d = min(self.inside + self.rate * (target - self.level), farthest, self.room)

        for rounds in range(1, _MAX_ROUNDS + 1):
            end, zeta = self._solve(d, extrapolates)
            # Where the others run away, the cost has reached its limit all the same.
            solved = bool(is_success(end.status)) or end.status == int(Status.RUNAWAY)
            is_inside = zeta < target
            arrived = solved and abs(zeta - target) <= _TOLERANCE * target
            if is_inside or arrived:
                self._advance(end.x, d, zeta)
                outside = np.inf if d >= outside else outside
            else:
                outside = d
            if self.inside >= horizon and is_inside:
                return np.inf
            if arrived:
                return d
            width = _TOLERANCE * self.inside + 4 * rounding * abs(self.centre)
            is_closed = outside - self.inside <= max(width, rounding * self.step)
            is_confirmed = not is_inside and not extrapolates
            if is_closed and is_confirmed:
                return self.inside if solved or np.isinf(zeta) else np.nan

            secant = d + (target - zeta) * (d - last[0]) / (zeta - last[1])
            last = (np.float64(d), np.float64(zeta)) if np.isfinite(zeta) else last
            limit = outside if outside < np.inf else min(_GROWTH * self.inside, self.room)
            is_slow = rounds > _SECANT_ROUNDS and rounds % 2 == 0
            if outside < np.inf and not is_confirmed and (is_closed or secant >= outside):
                d, extrapolates = outside, False
            elif self.inside < secant < limit and not is_slow:
                d, extrapolates = secant, True
            elif outside < np.inf:
                d, extrapolates = (self.inside + outside) / 2, False
            else:
                d, extrapolates = limit, True
        return np.nan

    def _solve(self, d: float, extrapolates: bool) -> tuple[Minimum, float]:
        x = start = self.x
        if extrapolates:
            shift = (self.direction * (d - self.inside)).astype(x.coordinates.dtype)
            start = x.at(x.coordinates + x.euclidean_part(shift))
        end, zeta = self.profiles.solve_held(start, self.index, self.value_at(d))
        slope = (end.x.coordinates - x.coordinates) / (d - self.inside or 1)
        self.direction = slope if is_success(end.status) else np.zeros_like(slope)
        return end, zeta

    def _advance(self, x: Point, d: float, zeta: float) -> None:
        if zeta > self.level and d > self.inside:
            self.rate = (d - self.inside) / (zeta - self.level)
        self.x, self.inside, self.level = x, np.float64(d), np.float64(zeta)


def _for_profiles(task: Task) -> Task:
    options = replace(
        task.options, max_iterations=_MAX_ITERATIONS, history=False, derivative="implicit"
    )
    # A loose tolerance leaves an error in the cost of second order; under constraints, of first.
    if task.constraints is None:
        tolerance = max(options.tolerance or 0, _STANDARD_ERRORS / task.rows**0.5)
        options = replace(options, tolerance=tolerance)
    return replace(task, options=options)


def _cost_unit(task: Task, dof: int) -> np.float64:
    """The unit u of the cost, from the definition of ζ."""
    objective, x, unit = task.objective, task.start, np.float64(1)
    if task.errors == "scaled":
        unit = np.float64(dispersion(objective, x)) ** 2 / max(dof, 1)
    if objective.loss is None:
        return unit
    residual, present = objective.residual(x), objective.observations.present()
    terms = objective.observations.terms(residual, None)
    _, slope, curvature = objective.loss.derivatives(residual**2 if terms is None else terms.square)
    weight, response = slope[present].sum(), curvature[present].sum()
    return np.float64(unit * response / safe_divisor(weight) if response > 0 else np.inf)


def _first_guesses(task: Task, covariance: Array, unit: float) -> tuple[HostArray, HostArray]:
    """Each coordinate's standard error, and how all of them move when it moves by one."""
    variances = covariance.diagonal()
    is_known = (variances > 0) & (variances < np.inf)
    directions = np.where(is_known[:, None] & is_known[None], covariance / variances[:, None], 0)
    # A parameter on a bound, or undetermined, has the error that it would have alone.
    jacobian = weighted_jacobian(
        task.objective, *linearize_and_repair(task.objective, task.box, task.start)
    )
    alone = np.sqrt(unit) / norm(jacobian)
    alone = np.where((alone > 0) & (alone < np.inf), alone, safe_divisor(task.start.magnitude()))
    return np.where(is_known, np.sqrt(variances), alone), directions
