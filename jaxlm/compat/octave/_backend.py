"""The back end: jaxlm's solver, with Octave's iterations, callbacks and codes.

An iteration is an accepted step, which takes one Jacobian. A full step would lower S by the square
of the optimality, so `TolFun` is met at an optimality of √TolFun. The solve goes on to far less
while that is cheap, because multipliers and parameters are only as good as the optimality.
A solve that ends early is projected onto its constraints with `cpiv`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.octave._functions import NEGLIGIBLE
from jaxlm.compat.octave._settings import (
    TOL_FUN,
    Mask,
    Settings,
    as_floats,
    column_major,
    is_empty,
    weights_of,
)
from jaxlm.core.bounds import Box
from jaxlm.core.constraints import Constraints
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.status import Status, as_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, ignore_fp_errors, norm, with_callers_warnings
from jaxlm.problems.callbacks import CallbackProblem, Callbacks, StepLimits, Tolerances, is_optimal
from jaxlm.problems.differences import Floats
from jaxlm.problems.on_host import HostFunction

# Differences cannot tell normals that are closer to dependent than this.
_DEPENDENT_NORMALS = 1e-4
# Projections converge quadratically, so these are plenty.
_MAX_PROJECTIONS = 8
# Octave's default `MaxIter`. With `max_fract_change`, it also limits how far a parameter can go.
_OCTAVE_ITERATIONS = 20
# Our default otherwise, which lets a hard problem finish.
_MAX_ITERATIONS = 1000
# The loosest optimality to accept at a stall is that of the default `TolFun`, or this if it is set
# lower, since differences could not tell less.
_MIN_STALLED_TOLERANCE = 1e-4
# Relative to the diagonal of M, a pivot below this shows a row that depends on the binding ones.
_DEPENDENT_PIVOT = 1e-11
# Rounding could make the pivots cycle.
_MAX_PIVOTS_PER_ROW = 50

# The values of `cvg`.
_STOPPED = -1
_UNFINISHED = 0
_SMALL_STEP = 2
_OPTIMAL = 3
_MESSAGES = {
    _STOPPED: "Stopped by a callback.",
    _SMALL_STEP: "Converged: the last steps were within fract_prec.",
    _OPTIMAL: "Converged: no step can lower the sum of squares by the share TolFun.",
}
_FAILURES = {
    Status.MAX_ITERATIONS: "Reached MaxIter before an optimum. Raise it, or start closer.",
    Status.STALLED: (
        "No step lowers the sum of squares, yet the point is not an optimum. Check that f is "
        "smooth, and that dfdp or diffp suits it."
    ),
}


class _Arguments:
    """A back end's arguments as rows, limits and `constraints`, which leave the bounds out."""

    def __init__(self, f: Callable[[Floats], ArrayLike], pin: ArrayLike, hook: Settings) -> None:
        self.hook, self._pin = hook, column_major(as_floats(pin, "pin"))
        self._f = HostFunction(with_callers_warnings(f), "f", partial(as_floats, name="f"))
        self._calls = {k: with_callers_warnings(v) for k, v in hook.items() if callable(v)}
        lower, upper = self.per_parameter("lbound", -np.inf), self.per_parameter("ubound", np.inf)
        if "lbound" not in hook and "bounds" in hook:
            lower, upper = np.array(hook["bounds"], float).T
        self._bounded = np.isfinite(lower), np.isfinite(upper)
        held = self.per_parameter("fixed", 0) != 0
        self._lower = np.where(held, self._pin, lower)
        self._upper = np.where(held, self._pin, upper)
        self._fixed, x = self._lower == self._upper, np.clip(self._pin, self._lower, self._upper)
        self.start, at_pin = Point.of_vector(x), hook if np.array_equal(x, self._pin) else {}
        if "f_pin" in at_pin:
            self._f.remember(x, as_floats(at_pin["f_pin"], "f"))
        self._first_jacobian = at_pin.get("dfdp_pin")
        self._weights: Floats = column_major(weights_of(hook, self._f.at_vector(x).shape))
        max_change = self.per_parameter("max_fract_change", np.inf)
        self.has_max_change = bool(np.isfinite(max_change).any())
        box = Box(self._lower, self._upper)
        self.limits = StepLimits(box, max_change if self.has_max_change else None)
        self.rows = Callbacks(self._weighted, self._jacobian)

        is_equality = np.ravel(hook.get("eq_idx", [])) != 0
        self._not_bound = np.arange(len(is_equality)) >= np.count_nonzero(self._bounded)
        self._is_equality = is_equality[self._not_bound]
        self.conditions = Callbacks(self._values, self._gradients, NEGLIGIBLE)
        runs = tuple((1, equal) for equal in self._is_equality.tolist())
        self.constraints = Constraints(self.conditions, runs) if runs else None

    def per_parameter(self, name: str, default: float) -> Floats:
        setting = np.nan if is_empty(self.hook.get(name)) else np.ravel(self.hook[name])
        values = np.full(len(self._pin), setting, float)
        return np.where(np.isnan(values), default, values)

    def residual(self, x: Floats) -> Floats:
        """Unweighted, and in the shape that `f` gives."""
        return self._f.at_vector(x).copy()

    def residual_norm(self, x: Point) -> float:
        return float(norm(self.rows.residual(x)))

    def balanced(self, x: Point, multipliers: Floats) -> Floats:
        """The multipliers, changed as little as will balance the cost's gradient.

        A round's test sees an error in a multiplier only as divided by its constraint's weight.
        """
        (residual, jacobian), binds = self.rows.linearize(x), self._is_equality | (multipliers > 0)
        norms = norm(jacobian)
        free = (self._lower < x.coordinates) & (x.coordinates < self._upper) & (norms > 0)
        normals = self.conditions.linearize(x)[1][binds][:, free] / norms[free]
        left = residual @ (jacobian[:, free] / norms[free]) - multipliers[binds] @ normals
        sizes = norm(normals, 1)
        if not np.all(np.isfinite(left)) or not np.all(sizes > 0):
            return multipliers
        balanced = multipliers.copy()
        balanced[binds] += np.linalg.lstsq(normals.T / sizes, left, _DEPENDENT_NORMALS)[0] / sizes
        return balanced if np.all(self._is_equality | (balanced >= 0)) else multipliers

    def multipliers(self, x: Point, others: Floats) -> Floats:
        """The multipliers of the bounds, which balance the rest of the gradient, then `others`."""
        residual, jacobian = self.rows.linearize(x)
        normals = self.conditions.linearize(x)[1]
        gradient = residual @ jacobian - others[others != 0] @ normals[others != 0]
        lower = np.where((x.coordinates <= self._lower) & ~self._fixed, np.maximum(gradient, 0), 0)
        upper = np.where((x.coordinates >= self._upper) & ~self._fixed, np.maximum(-gradient, 0), 0)
        return np.concatenate([lower[self._bounded[0]], upper[self._bounded[1]], others])

    def is_feasible(self, x: Point, gradients: Floats | None = None) -> bool:
        gradients = self.conditions.linearize(x)[1] if gradients is None else gradients
        values = self.conditions.residual(x)
        violation = np.where(self._is_equality, np.abs(values), -values)
        return bool(np.all(violation <= EPSILON**0.75 * np.abs(gradients) @ x.magnitude()))

    def nearest_feasible(self, at: Point) -> Point | None:
        """A feasible point close by, from projections onto the linearized constraints."""
        lower, upper, norms = self._lower, self._upper, norm(self.rows.linearize(at)[1])
        freedom = ~self._fixed / np.where(norms > 0, norms, norms.max() or 1)
        below, above, identity = np.isfinite(lower), np.isfinite(upper), np.eye(at.size)
        for _ in range(_MAX_PROJECTIONS):
            x, (values, gradients) = at.coordinates, self.conditions.linearize(at)
            rows = np.vstack([gradients, identity[below], -identity[above]]) * freedom
            slack = np.concatenate([values, (x - lower)[below], (upper - x)[above]])
            equal = np.pad(self._is_equality, (0, len(slack) - len(values)))
            if not (np.all(np.isfinite(rows)) and np.all(np.isfinite(slack))):
                return None
            try:
                pivot: Callable[..., tuple[ArrayLike, ...]] = self._calls.get("cpiv", cpiv)
                multipliers, binding, *_ = pivot(slack, rows @ rows.T, equal)
            except InconsistentError:
                return None
            step = freedom * (np.ravel(multipliers) @ rows[np.ravel(binding)])
            at = at.at(np.clip(x + step, lower, upper))
            if self.is_feasible(at, gradients):
                return at
        return None

    def _weighted(self, x: Floats) -> Floats:
        return self._weights * column_major(self._f.at_vector(x))

    def _jacobian(self, x: Floats, _: Floats) -> Floats:
        given = self._first_jacobian if x is self.start.coordinates else None
        if given is None:
            hook = {"fixed": self._fixed.copy(), "f": self.residual(x)}
            given = self._calls["dfdp"](x.copy(), hook)
        matrix = np.reshape(given, (len(self._weights), len(x)))
        return self._weights[:, None] * np.where(self._fixed, 0, matrix)

    def _values(self, x: Floats) -> Floats:
        if not self._not_bound.any():
            return np.zeros(0)
        mask = np.ones_like(self._not_bound)
        self._all_values = np.ravel(self._calls["f_cstr"](x.copy(), mask))
        return self._all_values[self._not_bound]

    def _gradients(self, x: Floats, values: Floats) -> Floats:
        if not len(values):
            return np.zeros((0, len(x)))
        mask, hook = self._not_bound.copy(), {"fixed": self._fixed.copy(), "f": self._all_values}
        return np.reshape(self._calls["df_cstr"](x.copy(), mask, hook), (-1, len(x)))


def lm_svd_feasible(
    f: Callable[[Floats], ArrayLike], pin: ArrayLike, hook: Settings
) -> tuple[Floats, Floats, int, dict[str, Any]]:
    """The default back end. Call it from your own to add to what it does.

    >>> from jaxlm.compat.octave import nonlin_residmin
    >>> def from_the_other_side(f, pin, hook):
    ...     stale = ("f_pin", "dfdp_pin")
    ...     return lm_svd_feasible(f, -pin, {k: v for k, v in hook.items() if k not in stale})
    >>> settings = {"Algorithm": from_the_other_side}
    >>> nonlin_residmin(lambda p: p**2 - 4, [1.0], settings)[0].round(6)
    array([-2.])
    """
    with jax.enable_x64(True):
        given = _Arguments(f, pin, hook)
        progress = _Progress(given)
        multipliers, status = progress.solve()
        end, cvg = progress.ending(status)
        x = np.asarray(end.coordinates)
        residual = given.residual(x)
        outp: dict[str, object] = {"niter": progress.iterations}
        if cvg != _STOPPED:
            progress.call_back("done", end)
            outp["lambda"] = ignore_fp_errors(given.multipliers)(progress.at, multipliers)
    message = _MESSAGES.get(cvg) or _FAILURES.get(status, status.message)
    if hook.get("Display") == "iter":
        print(message)
    outp |= {"user_interaction": progress.replies, "message": message}
    return x.copy(), residual, cvg, outp


class _Progress:
    """Counts iterations, shows them to the user, and says when a setting ends the solve."""

    def __init__(self, given: _Arguments) -> None:
        self.given, self.hook, self.at = given, given.hook, given.start
        is_paced = given.has_max_change and not given.constraints
        usual = _OCTAVE_ITERATIONS if is_paced else _MAX_ITERATIONS
        self.limit = usual if is_empty(self.hook.get("MaxIter")) else self.hook["MaxIter"]
        share = self.hook.get("TolFun", TOL_FUN)
        fast, stalled = min(share, 1) ** 2, max(share**0.5, _MIN_STALLED_TOLERANCE)
        self.tolerances = Tolerances(fast=fast, slow=share, stalled=stalled, zero=EPSILON**0.5)
        self.fract_prec = given.per_parameter("fract_prec", 0)
        self.iterations, self.was_small, self.is_settled, self._was_near = 0, False, False, False
        self.best: Point | None = None  # the feasible point of the least cost
        self.replies: dict[str, Any] = {"stop": np.zeros(0, bool), "info": []}
        calls, plot = self.hook.get("user_interaction") or [], self.hook.get("plot_cmd")
        self._listeners = list(map(with_callers_warnings, [calls] if callable(calls) else calls))
        self._plot = plot and with_callers_warnings(plot)

    @ignore_fp_errors
    def solve(self) -> tuple[Floats, Status]:
        given, start = self.given, self.at
        jacobians = (rows.linearize(start)[1] for rows in (given.rows, given.conditions))
        if not all(np.isfinite(jacobian).all() for jacobian in jacobians):
            raise ValueError("A Jacobian is not finite at pin. Move the start, or check it.")
        self.best = start if given.is_feasible(start) else None
        self.call_back("init", start)
        end = CallbackProblem(
            given.rows, given.limits, start, self.tolerances, self._listen, given.constraints
        ).solve()
        multipliers, status = np.zeros(0), as_status(end.status)
        if end.multipliers is not None:
            multipliers = np.asarray(end.multipliers)
            if is_success(status):
                multipliers = given.balanced(self.at, multipliers)
        if not (self.iterations or self.is_stopped or self.limit < 1):
            # The one iteration of a start that cannot be bettered takes a step of zero.
            self._count_iteration(start)
            self.is_settled = bool(is_success(status)) and status != Status.ZERO_RESIDUAL
        return multipliers, status

    @property
    def is_stopped(self) -> bool:
        return bool(self.replies["stop"].any())

    @ignore_fp_errors
    def ending(self, status: Status) -> tuple[Point, int]:
        if self.is_stopped:
            return self.at, _STOPPED
        if self.is_settled or is_success(status):
            return self.at, _SMALL_STEP if self.is_settled else _OPTIMAL
        # Rounds come at the constraints from outside, but an early end should be feasible.
        choices = [self.best]
        if not (self.given.has_max_change or self.given.is_feasible(self.at)):
            choices.append(self.given.nearest_feasible(self.at))
        points = filter(None, choices)
        return min(points, key=self.given.residual_norm, default=self.at), _UNFINISHED

    def call_back(self, state: str, at: Point) -> None:
        stops, infos, x = [], [], np.asarray(at.coordinates)
        for listener in self._listeners:
            vals = {"iteration": self.iterations, "residual": self.given.residual(x)}
            answer = listener(x.copy(), vals, state)
            stop, info = answer if isinstance(answer, tuple | list) else (answer, None)
            stops.append(bool(stop))
            infos.append(info)
        self.replies = {"stop": np.array(stops, bool), "info": infos}

    def _listen(self, at: Evaluation, damping: float, trials: int) -> bool:
        if at.x is not self.at:
            # A step that damping or a bound cut short says nothing of how close the optimum is.
            is_undamped = damping == 0 and not self.given.has_max_change
            self._record_step(at.x, is_full_step=self._was_near or is_undamped)
        self._was_near = is_optimal(at, self.tolerances.stalled)
        return self.is_stopped or self.is_settled or self.iterations >= self.limit

    def _record_step(self, at: Point, is_full_step: bool) -> None:
        given, change = self.given, np.abs(at.coordinates - self.at.coordinates)
        self._count_iteration(at)
        feasible = given.is_feasible(at)
        if feasible and given.residual_norm(at) <= given.residual_norm(self.best or at):
            self.best = at
        allowed = self.fract_prec * (at.magnitude() + EPSILON**0.5)
        small = feasible and is_full_step and bool(np.all(change <= allowed))
        self.is_settled = small and (self.was_small or bool(np.all(change <= allowed / 10)))
        self.was_small = small

    def _count_iteration(self, at: Point) -> None:
        self.at, self.iterations = at, self.iterations + 1
        if self.hook.get("Display") == "iter":
            size = self.given.residual_norm(at)
            print(f"Iteration {self.iterations}: sum of squares {size * size:.6e}")
        if self._plot:
            self._plot(self.given.residual(np.asarray(at.coordinates)))
        self.call_back("iter", at)


class InconsistentError(ValueError):
    """The constraints contradict each other."""


def cpiv(
    v: ArrayLike, m: ArrayLike, eq: ArrayLike | None = None
) -> tuple[Floats, Mask, Mask, Floats]:
    """Solve w = v + M l, w ≥ 0, l ≥ 0, lᵀw = 0 for semidefinite M.

    Returns the binding multipliers, the binding rows, the degenerate rows, and the last tableau.
    The rows in `eq` have w = 0, and a multiplier of either sign.

    The problem states the optimality of ½ lᵀM l + vᵀl over l ≥ 0. Constraints enter the binding set
    one at a time, the most violated first, and one whose multiplier falls to zero on the way leaves
    it (Goldfarb and Idnani, 1983). Each change is a principal pivot of the tableau [M v].
    """
    start = np.ravel(v).astype(float)
    count = len(start)
    tableau = np.column_stack([np.reshape(m, (count, count)), start])
    equal = np.zeros(count, bool) if eq is None or not np.size(eq) else np.ravel(eq) != 0
    diagonal = np.diag(tableau).copy()
    lengths = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    slack = _DEPENDENT_PIVOT * lengths * np.max(np.abs(start) / lengths, initial=0)
    binding, row, driven = np.zeros(count, bool), None, 0.0
    for _ in range(_MAX_PIVOTS_PER_ROW * count + 1):
        values = tableau[:, -1]
        regular = np.diag(tableau) > _DEPENDENT_PIVOT * diagonal
        if row is None:
            wrong = np.where(equal, np.abs(values), -values)
            waiting = ~binding & ((wrong > slack) | (equal & regular))
            if not waiting.any():
                return values[binding], binding, ~binding & ~regular & (values <= slack), tableau
            first = waiting & equal if np.any(waiting & equal) else waiting
            row, driven = int(np.argmax(np.where(first, wrong / lengths, -np.inf))), 0.0
        # How far the row's multiplier can grow before each binding one, or its own w, is zero.
        column = tableau[:, row]
        falling = binding & ~equal & (column * lengths < -_DEPENDENT_PIVOT * lengths[row])
        to_zero = values / np.where(falling, -column, 1)
        reach = np.where(falling, np.maximum(to_zero, driven), np.inf)
        own = -values[row] / column[row] if regular[row] else np.inf
        if not (regular[row] or falling.any()):
            break
        pivot = row if own <= reach.min() else int(np.argmin(reach))
        tableau, binding[pivot] = _pivoted(tableau, pivot), ~binding[pivot]
        row, driven = None if pivot == row else row, reach.min()
    raise InconsistentError("cpiv found no solution. Check that the constraints agree.")


def _pivoted(tableau: Floats, k: int) -> Floats:
    """Exchange the roles of w and l in row k."""
    row, column = tableau[k] / tableau[k, k], tableau[:, k]
    result: Floats = tableau - np.outer(column, row)
    result[k], result[:, k] = -row, column / tableau[k, k]
    result[k, k] = 1 / tableau[k, k]
    return result
