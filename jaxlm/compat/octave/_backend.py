"""The back end: jaxlm's solver, with Octave's iterations, callbacks and codes.

An iteration is an accepted step, which takes one Jacobian. A full step would lower S by the square
of the optimality, so `TolFun` is met at an optimality of √TolFun. The solve goes on to far less
while that is cheap, because multipliers and parameters are only as good as the optimality.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlm.compat.octave._hook import TOL_FUN
from jaxlm.compat.octave._hooked import Hooked
from jaxlm.compat.octave._settings import is_empty
from jaxlm.core.status import Status, is_success
from jaxlm.engine import callback, callback_constraints
from jaxlm.engine.callback_constraints import Position
from jaxlm.engine.callback_loop import EPSILON, Run, Tolerances, length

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
        progress = _Progress(hooked, hooked.start())
        multipliers, status = progress.solve()
        x, cvg = progress.ending(status)
        residual = hooked.residual(x)
        outp: dict[str, Any] = {"niter": progress.iterations}
        if cvg != _STOPPED:
            progress.tell("done", x)
            outp["lambda"] = hooked.multipliers(progress.at, multipliers)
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

    def __init__(self, hooked: Hooked, start: Position) -> None:
        self.hooked, self.hook, self.at = hooked, hooked.hook, start
        self.is_constrained = bool(len(start.values))
        self.is_paced = bool(np.isfinite(hooked.problem.stride).any())
        usual = _FEW_ITERATIONS if self.is_paced and not self.is_constrained else _MANY_ITERATIONS
        self.limit = usual if is_empty(self.hook.get("MaxIter")) else self.hook["MaxIter"]
        share = self.hook.get("TolFun", TOL_FUN)
        stalled = max(share**0.5, _LEAST_STALLED)
        self.tolerances = Tolerances(min(share, 1) ** 2, share, stalled, EPSILON**0.5)
        self.precision = hooked.each("fract_prec", 0)
        self.iterations, self.was_small, self.is_settled = 0, False, False
        self.best = start if hooked.is_feasible(start) else None
        self.answers: dict[str, Any] = {"stop": np.zeros(0, bool), "info": []}
        self._undamped = False

    def solve(self) -> tuple[np.ndarray, Status]:
        hooked, start = self.hooked, self.at
        if not (
            np.all(np.isfinite(start.sample.jacobian)) and np.all(np.isfinite(start.gradients))
        ):
            raise ValueError("A Jacobian is not finite at pin. Move the start, or check it.")
        self.tell("init", start.sample.x)
        if self.is_constrained:
            at, multipliers, status = callback_constraints.solve(
                hooked.problem, hooked.conditions, start, self.tolerances, self._watch
            )
        else:
            run, status = callback.solve(
                hooked.problem,
                start.sample,
                self.tolerances,
                lambda run: self._watch(run, Position.unconstrained(run.at)),
            )
            at, multipliers = Position.unconstrained(run.at), np.zeros(0)
        self._note(at)
        if not (self.iterations or self.is_stopped or self.limit < 1):
            # The one iteration of a start that cannot be bettered takes a step of zero.
            self._iterate(at)
            self.is_settled = is_success(status) and status != Status.ZERO_RESIDUAL
        return multipliers, status

    @property
    def is_stopped(self) -> bool:
        return bool(self.answers["stop"].any())

    def ending(self, status: Status) -> tuple[np.ndarray, int]:
        x = self.at.sample.x
        if self.is_stopped:
            return x, _STOPPED
        if self.is_settled or is_success(status):
            return x, _SMALL_STEP if self.is_settled else _OPTIMAL
        # Rounds come at the constraints from outside, but an early end should be feasible.
        choices = [] if self.best is None else [self.best.sample.x]
        if not (self.is_paced or self.hooked.is_feasible(self.at)):
            restored = self.hooked.restored(self.at)
            choices += [] if restored is None else [restored]
        return min(choices or [x], key=self.hooked.size), _UNFINISHED

    def tell(self, state: str, x: np.ndarray) -> None:
        listeners = self.hook.get("user_interaction") or []
        stops, infos = [], []
        for listener in [listeners] if callable(listeners) else listeners:
            vals = {"iteration": self.iterations, "residual": self.hooked.residual(x)}
            answer = listener(x.copy(), vals, state)
            stop, info = answer if isinstance(answer, tuple | list) else (answer, None)
            stops.append(bool(stop))
            infos.append(info)
        self.answers = {"stop": np.array(stops, bool), "info": infos}

    def _watch(self, run: Run, at: Position) -> bool:
        self._note(at)
        # A step that damping or a bound cut short says nothing of how close the optimum is.
        self._undamped = run.report.damping == 0 and not self.is_paced
        self._undamped |= run.passes(self.tolerances.stalled)
        return self.is_stopped or self.is_settled or self.iterations >= self.limit

    def _note(self, at: Position) -> None:
        before, x = self.at.sample.x, at.sample.x
        if x is before:
            return
        self._iterate(at)
        feasible = self.hooked.is_feasible(at)
        sizes = [length(position.sample.residual) for position in (at, self.best or at)]
        if feasible and sizes[0] <= sizes[1]:
            self.best = at
        change, allowed = np.abs(x - before), self.precision * (np.abs(x) + EPSILON**0.5)
        small = feasible and self._undamped and bool(np.all(change <= allowed))
        self.is_settled = small and (self.was_small or bool(np.all(change <= allowed / 10)))
        self.was_small = small

    def _iterate(self, at: Position) -> None:
        self.at, self.iterations = at, self.iterations + 1
        if self.hook.get("Display") == "iter":
            size = float(length(at.sample.residual))
            print(f"Iteration {self.iterations}: sum of squares {size * size:.6e}")
        if self.hook.get("plot_cmd"):
            self.hook["plot_cmd"](self.hooked.residual(at.sample.x))
        self.tell("iter", at.sample.x)
