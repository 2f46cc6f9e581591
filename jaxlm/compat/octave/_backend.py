"""The back end: jaxlm's solver, with Octave's iterations, callbacks and codes.

An iteration is an accepted step, which takes one Jacobian. A full step would lower S by the square
of the optimality, so `TolFun` is met at an optimality of √TolFun. The solve goes on to far less
while that is cheap, because multipliers and parameters are only as good as the optimality.
"""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np

from jaxlm.compat._solve import CallbackProblem, Limits, Tolerances, passes
from jaxlm.compat.octave._constraints import NEGLIGIBLE
from jaxlm.compat.octave._pivoting import InconsistentError, cpiv
from jaxlm.compat.octave._settings import TOL_FUN, flat, is_empty, numbers_of, weights_of
from jaxlm.core.bounds import Box
from jaxlm.core.constraints import Constraints
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.status import Status, as_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, HostArray, ignore_fp_errors, norm, with_callers_warnings
from jaxlm.problems.callbacks import Callbacks

# Differences cannot tell normals that are closer to dependent than this.
_DEPENDENT = 1e-4
# Projections converge quadratically, so these are plenty.
_PROJECTIONS = 8
_STOPPED, _UNFINISHED, _SMALL_STEP, _OPTIMAL = -1, 0, 2, 3
# Octave's default, which with `max_fract_change` also limits how far a parameter can go, and ours.
_FEW_ITERATIONS, _MANY_ITERATIONS = 20, 1000
# The loosest optimality to accept at a stall is that of the default `TolFun`, or this if it is set
# lower, since differences could not tell less.
_LEAST_STALLED = 1e-4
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


class Hooked:
    """A back end's arguments. The solver keeps bounds itself, so `constraints` are the others."""

    def __init__(self, f: Callable[..., Any], pin: Any, hook: Mapping[str, Any]) -> None:
        self.hook, self._pin = hook, flat(numbers_of(pin, "pin"))
        self._f = with_callers_warnings(f)
        self._calls = {k: with_callers_warnings(v) for k, v in hook.items() if callable(v)}
        lower, upper = self.each("lbound", -np.inf), self.each("ubound", np.inf)
        if "lbound" not in hook and "bounds" in hook:
            lower, upper = np.array(hook["bounds"], float).T
        self._bounded = np.isfinite(lower), np.isfinite(upper)
        held = self.each("fixed", 0) != 0
        self._lower, self._upper = (
            np.where(held, self._pin, lower),
            np.where(held, self._pin, upper),
        )
        self._fixed, x = self._lower == self._upper, np.clip(self._pin, self._lower, self._upper)
        self.start, at_pin = Point.of_vector(x), hook if np.array_equal(x, self._pin) else {}
        self._last = x, numbers_of(at_pin["f_pin"] if "f_pin" in at_pin else f(x.copy()), "f")
        self._first_jacobian = at_pin.get("dfdp_pin")
        self._weights = flat(weights_of(hook, self._last[1].shape))
        stride = self.each("max_fract_change", np.inf)
        self.is_paced = bool(np.isfinite(stride).any())
        self.limits = Limits(Box(self._lower, self._upper), stride if self.is_paced else None)
        self.rows = Callbacks(self._weighted, self._jacobian)

        is_equality = np.ravel(hook.get("eq_idx", [])) != 0
        self._others = np.arange(len(is_equality)) >= sum(side.sum() for side in self._bounded)
        self._is_equality = is_equality[self._others]
        self.conditions = Callbacks(self._values, self._gradients, NEGLIGIBLE)
        runs = tuple((1, equal) for equal in self._is_equality.tolist())
        self.constraints = Constraints(self.conditions, runs) if runs else None

    def each(self, name: str, default: float) -> HostArray:
        given: Any = self.hook.get(name)
        values = np.full(len(self._pin), np.nan if is_empty(given) else np.ravel(given), float)
        return np.where(np.isnan(values), default, values)

    def residual(self, x: HostArray) -> HostArray:
        """Unweighted, and in the shape that `f` gives."""
        if not np.array_equal(x, self._last[0]):
            self._last = x, numbers_of(self._f(x.copy()), "f")
        return self._last[1].copy()

    def size(self, x: Point) -> float:
        return float(norm(self.rows.residual(x)))

    def balanced(self, x: Point, multipliers: HostArray) -> HostArray:
        """The least change that makes the binding constraints balance the cost's gradient.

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
        balanced[binds] += np.linalg.lstsq(normals.T / sizes, left, _DEPENDENT)[0] / sizes
        return balanced if np.all(self._is_equality | (balanced >= 0)) else multipliers

    def multipliers(self, x: Point, own: HostArray) -> HostArray:
        """For all constraints, from those of `constraints`. Bounds take what pull is left."""
        residual, jacobian = self.rows.linearize(x)
        pull = residual @ jacobian - own[own != 0] @ self.conditions.linearize(x)[1][own != 0]
        lower = np.where((x.coordinates <= self._lower) & ~self._fixed, np.maximum(pull, 0), 0)
        upper = np.where((x.coordinates >= self._upper) & ~self._fixed, np.maximum(-pull, 0), 0)
        return np.concatenate([lower[self._bounded[0]], upper[self._bounded[1]], own])

    def is_feasible(self, x: Point, gradients: HostArray | None = None) -> bool:
        gradients = self.conditions.linearize(x)[1] if gradients is None else gradients
        values = self.conditions.residual(x)
        violation = np.where(self._is_equality, np.abs(values), -values)
        return bool(np.all(violation <= EPSILON**0.75 * np.abs(gradients) @ x.magnitude()))

    def restored(self, at: Point) -> Point | None:
        """A feasible point close by, from projections onto the linearized constraints."""
        lower, upper, norms = self._lower, self._upper, norm(self.rows.linearize(at)[1])
        freedom = ~self._fixed / np.where(norms > 0, norms, norms.max() or 1)
        below, above, identity = np.isfinite(lower), np.isfinite(upper), np.eye(at.size)
        for _ in range(_PROJECTIONS):
            x, (values, gradients) = at.coordinates, self.conditions.linearize(at)
            rows = np.vstack([gradients, identity[below], -identity[above]]) * freedom
            slack = np.concatenate([values, (x - lower)[below], (upper - x)[above]])
            equal = np.pad(self._is_equality, (0, len(slack) - len(values)))
            if not (np.all(np.isfinite(rows)) and np.all(np.isfinite(slack))):
                return None
            try:
                pivot: Callable[..., Any] = self._calls.get("cpiv", cpiv)
                pulls, binding, *_ = pivot(slack, rows @ rows.T, equal)
            except InconsistentError:
                return None
            step = freedom * (np.ravel(pulls) @ rows[np.ravel(binding)])
            at = at.at(np.clip(x + step, lower, upper))
            if self.is_feasible(at, gradients):
                return at
        return None

    def _weighted(self, x: HostArray) -> HostArray:
        return cast(HostArray, self._weights * flat(self.residual(x)))

    def _jacobian(self, x: HostArray, _: HostArray) -> HostArray:
        given = self._first_jacobian if x is self.start.coordinates else None
        if given is None:
            hook = {"fixed": self._fixed.copy(), "f": self.residual(x)}
            given = self._calls["dfdp"](x.copy(), hook)
        matrix = np.reshape(given, (len(self._weights), len(x)))
        return cast(HostArray, self._weights[:, None] * np.where(self._fixed, 0, matrix))

    def _values(self, x: HostArray) -> HostArray:
        if not self._others.any():
            return np.zeros(0)
        self._all = np.ravel(self._calls["f_cstr"](x.copy(), np.ones(len(self._others), bool)))
        return self._all[self._others]

    def _gradients(self, x: HostArray, values: HostArray) -> HostArray:
        if not len(values):
            return np.zeros((0, len(x)))
        hook = {"fixed": self._fixed.copy(), "f": self._all}
        return np.reshape(self._calls["df_cstr"](x.copy(), self._others.copy(), hook), (-1, len(x)))


def lm_svd_feasible(
    f: Callable[..., Any], pin: Any, hook: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray, int, dict[str, Any]]:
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
        hooked = Hooked(f, pin, hook)
        progress = _Progress(hooked)
        multipliers, status = progress.solve()
        end, cvg = progress.ending(status)
        x = np.asarray(end.coordinates)
        residual = hooked.residual(x)
        outp: dict[str, Any] = {"niter": progress.iterations}
        if cvg != _STOPPED:
            progress.tell("done", end)
            outp["lambda"] = ignore_fp_errors(hooked.multipliers)(progress.at, multipliers)
    message = _MESSAGES.get(cvg) or _FAILURES.get(status, status.message)
    if hook.get("Display") == "iter":
        print(message)
    return (
        x.copy(),
        residual,
        cvg,
        outp | {"user_interaction": progress.answers, "message": message},
    )


class _Progress:
    """Counts iterations, shows them to the user, and says when a setting ends the solve."""

    def __init__(self, hooked: Hooked) -> None:
        self.hooked, self.hook, self.at = hooked, hooked.hook, hooked.start
        usual = _FEW_ITERATIONS if hooked.is_paced and not hooked.constraints else _MANY_ITERATIONS
        self.limit = usual if is_empty(self.hook.get("MaxIter")) else self.hook["MaxIter"]
        share = self.hook.get("TolFun", TOL_FUN)
        stalled = max(share**0.5, _LEAST_STALLED)
        self.tolerances = Tolerances(min(share, 1) ** 2, share, stalled, EPSILON**0.5)
        self.precision = hooked.each("fract_prec", 0)
        self.iterations, self.was_small, self.is_settled, self._was_near = 0, False, False, False
        self.best: Point | None = None
        self.answers: dict[str, Any] = {"stop": np.zeros(0, bool), "info": []}
        given, plot = self.hook.get("user_interaction") or [], self.hook.get("plot_cmd")
        self._listeners = list(map(with_callers_warnings, [given] if callable(given) else given))
        self._plot = plot and with_callers_warnings(plot)

    @ignore_fp_errors
    def solve(self) -> tuple[HostArray, Status]:
        hooked, start = self.hooked, self.at
        if not all(
            np.isfinite(r.linearize(start)[1]).all() for r in (hooked.rows, hooked.conditions)
        ):
            raise ValueError("A Jacobian is not finite at pin. Move the start, or check it.")
        self.best = start if hooked.is_feasible(start) else None
        self.tell("init", start)
        given = hooked.rows, hooked.limits, start, self.tolerances, self._watch, hooked.constraints
        end = CallbackProblem(*given).solve()
        multipliers, status = np.zeros(0), as_status(end.status)
        if end.multipliers is not None:
            multipliers = np.asarray(end.multipliers)
            if is_success(status):
                multipliers = hooked.balanced(self.at, multipliers)
        if not (self.iterations or self.is_stopped or self.limit < 1):
            # The one iteration of a start that cannot be bettered takes a step of zero.
            self._iterate(start)
            self.is_settled = bool(is_success(status)) and status != Status.ZERO_RESIDUAL
        return multipliers, status

    @property
    def is_stopped(self) -> bool:
        return bool(self.answers["stop"].any())

    @ignore_fp_errors
    def ending(self, status: Status) -> tuple[Point, int]:
        if self.is_stopped:
            return self.at, _STOPPED
        if self.is_settled or is_success(status):
            return self.at, _SMALL_STEP if self.is_settled else _OPTIMAL
        # Rounds come at the constraints from outside, but an early end should be feasible.
        choices = [self.best]
        if not (self.hooked.is_paced or self.hooked.is_feasible(self.at)):
            choices.append(self.hooked.restored(self.at))
        return min(filter(None, choices), key=self.hooked.size, default=self.at), _UNFINISHED

    def tell(self, state: str, at: Point) -> None:
        stops, infos, x = [], [], np.asarray(at.coordinates)
        for listener in self._listeners:
            vals = {"iteration": self.iterations, "residual": self.hooked.residual(x)}
            answer = listener(x.copy(), vals, state)
            stop, info = answer if isinstance(answer, tuple | list) else (answer, None)
            stops.append(bool(stop))
            infos.append(info)
        self.answers = {"stop": np.array(stops, bool), "info": infos}

    def _watch(self, at: Evaluation, damping: float, trials: int) -> bool:
        if at.x is not self.at:
            # A step that damping or a bound cut short says nothing of how close the optimum is.
            self._note(at.x, self._was_near or (damping == 0 and not self.hooked.is_paced))
        self._was_near = passes(at, self.tolerances.stalled)
        return self.is_stopped or self.is_settled or self.iterations >= self.limit

    def _note(self, at: Point, is_full_step: bool) -> None:
        hooked, change = self.hooked, np.abs(at.coordinates - self.at.coordinates)
        self._iterate(at)
        feasible = hooked.is_feasible(at)
        if feasible and hooked.size(at) <= hooked.size(self.best or at):
            self.best = at
        allowed = self.precision * (at.magnitude() + EPSILON**0.5)
        small = feasible and is_full_step and bool(np.all(change <= allowed))
        self.is_settled = small and (self.was_small or bool(np.all(change <= allowed / 10)))
        self.was_small = small

    def _iterate(self, at: Point) -> None:
        self.at, self.iterations = at, self.iterations + 1
        if self.hook.get("Display") == "iter":
            size = self.hooked.size(at)
            print(f"Iteration {self.iterations}: sum of squares {size * size:.6e}")
        if self._plot:
            self._plot(self.hooked.residual(np.asarray(at.coordinates)))
        self.tell("iter", at)
