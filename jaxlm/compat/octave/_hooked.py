"""A back end's arguments, as a problem for the solver."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxlm.compat.octave._constraints import NEGLIGIBLE
from jaxlm.compat.octave._pivoting import InconsistentError, cpiv
from jaxlm.compat.octave._settings import flat, is_empty, numbers_of, weights_of
from jaxlm.engine.callback_constraints import Conditions, Position
from jaxlm.engine.callback_loop import EPSILON, Callbacks, length
from jaxlm.engine.callback_rows import Sample

# Projections converge quadratically, so these are plenty.
_PROJECTIONS = 8


class Hooked:
    """The solver keeps bounds by itself, so `conditions` holds only the other constraints."""

    def __init__(self, f: Callable[..., Any], pin: Any, hook: Mapping[str, Any]) -> None:
        self.f, self.hook, self.pin = f, hook, flat(numbers_of(pin, "pin"))
        lower, upper = self.each("lbound", -np.inf), self.each("ubound", np.inf)
        if "lbound" not in hook and "bounds" in hook:
            lower, upper = np.array(hook["bounds"], float).T
        self._bounded = np.isfinite(lower), np.isfinite(upper)
        held = self.each("fixed", 0) != 0
        lower, upper = np.where(held, self.pin, lower), np.where(held, self.pin, upper)
        self.fixed, self._x = lower == upper, np.clip(self.pin, lower, upper)
        self._is_unmoved = np.array_equal(self._x, self.pin)
        known = self._is_unmoved and "f_pin" in hook
        self._last = self._x, numbers_of(hook["f_pin"] if known else f(self._x.copy()), "f")
        self._weights = flat(weights_of(hook, self._last[1].shape))
        stride = self.each("max_fract_change", np.inf)
        self.problem = Callbacks(self._weighted, self._jacobian, lower, upper, stride)

        is_equality = np.ravel(hook.get("eq_idx", [])) != 0
        order = np.arange(len(is_equality))
        self._others = order >= sum(side.sum() for side in self._bounded)
        rounding = np.full(self._others.sum(), NEGLIGIBLE)
        self.conditions = Conditions(
            self._values, self._gradients, is_equality[self._others], rounding
        )

    def each(self, name: str, default: float) -> np.ndarray:
        given: Any = self.hook.get(name)
        values = np.full(len(self.pin), np.nan if is_empty(given) else np.ravel(given), float)
        return np.where(np.isnan(values), default, values)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Unweighted, and in the shape that `f` gives."""
        if not np.array_equal(x, self._last[0]):
            self._last = x, numbers_of(self.f(x.copy()), "f")
        return self._last[1].copy()

    def start(self) -> Position:
        x, residual = self._x, self._weighted(self._x)
        if not (self._is_unmoved and "dfdp_pin" in self.hook):
            return self._position(self.problem.sample(x, residual))
        return self._position(Sample(x, residual, None, self._scaled(self.hook["dfdp_pin"]), 0.0))

    def multipliers(self, at: Position, own: np.ndarray) -> np.ndarray:
        """For all constraints, from those of `conditions`. Bounds take what pull is left."""
        x, problem = at.sample.x, self.problem
        with np.errstate(over="ignore", invalid="ignore"):
            pull = at.sample.residual @ at.sample.jacobian - own[own != 0] @ at.gradients[own != 0]
        lower = np.where((x <= problem.lower) & ~self.fixed, np.maximum(pull, 0), 0)
        upper = np.where((x >= problem.upper) & ~self.fixed, np.maximum(-pull, 0), 0)
        return np.concatenate([lower[self._bounded[0]], upper[self._bounded[1]], own])

    def is_feasible(self, at: Position) -> bool:
        return self._holds(at.sample.x, at.values, at.gradients)

    def restored(self, at: Position) -> np.ndarray | None:
        """A feasible point close by, from projections onto the linearized constraints."""
        x, values, gradients = at.sample.x, at.values, at.gradients
        lower, upper = self.problem.lower, self.problem.upper
        norms = length(at.sample.jacobian)
        freedom = ~self.fixed / np.where(norms > 0, norms, norms.max() or 1)
        below, above, identity = np.isfinite(lower), np.isfinite(upper), np.eye(len(x))
        for _ in range(_PROJECTIONS):
            rows = np.vstack([gradients, identity[below], -identity[above]]) * freedom
            slack = np.concatenate([values, (x - lower)[below], (upper - x)[above]])
            equal = np.pad(self.conditions.is_equality, (0, len(slack) - len(values)))
            if not (np.all(np.isfinite(rows)) and np.all(np.isfinite(slack))):
                return None
            try:
                pulls, binding, *_ = self.hook.get("cpiv", cpiv)(slack, rows @ rows.T, equal)
            except InconsistentError:
                return None
            x = np.clip(x + freedom * (np.ravel(pulls) @ rows[np.ravel(binding)]), lower, upper)
            values = self._values(x)
            if self._holds(x, values, gradients):
                return x
            gradients = self._gradients(x, values)
        return None

    def size(self, x: np.ndarray) -> float:
        return length(self._weighted(x))

    def _holds(self, x: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> bool:
        violation = np.where(self.conditions.is_equality, np.abs(values), -values)
        return bool(np.all(violation <= EPSILON**0.75 * np.abs(gradients) @ np.abs(x)))

    def _position(self, sample: Sample) -> Position:
        if not self._others.any():
            return Position.unconstrained(sample)
        values = self._values(sample.x)
        return Position(sample, values, self._gradients(sample.x, values))

    def _weighted(self, x: np.ndarray) -> np.ndarray:
        residual = flat(self.residual(x))
        with np.errstate(invalid="ignore"):
            return self._weights * residual

    def _jacobian(self, x: np.ndarray, _: np.ndarray) -> np.ndarray:
        hook = {"fixed": self.fixed.copy(), "f": self.residual(x)}
        return self._scaled(self.hook["dfdp"](x.copy(), hook))

    def _scaled(self, jacobian: Any) -> np.ndarray:
        matrix = np.reshape(jacobian, (len(self._weights), len(self.pin)))
        with np.errstate(invalid="ignore"):
            return self._weights[:, None] * np.where(self.fixed, 0, matrix)

    def _values(self, x: np.ndarray) -> np.ndarray:
        self._all = np.ravel(self.hook["f_cstr"](x.copy(), np.ones(len(self._others), bool)))
        return self._all[self._others]

    def _gradients(self, x: np.ndarray, _: np.ndarray) -> np.ndarray:
        hook = {"fixed": self.fixed.copy(), "f": self._all}
        return np.reshape(self.hook["df_cstr"](x.copy(), self._others.copy(), hook), (-1, len(x)))
