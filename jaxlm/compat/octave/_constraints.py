"""Bounds, `inequc` and `equc` as the one list of constraints that a back end sees.

Its order is: finite lower bounds, finite upper bounds, linear inequalities, linear equalities,
general inequalities, general equalities. Fixed parameters are folded into the constants.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from jaxlm.compat.octave._functions import Differentiable, Source
from jaxlm.compat.octave._settings import Parameters, Settings, flat, is_empty, numbers_of, shaped
from jaxlm.numerics import EPSILON

# A constraint's value below this counts as zero.
NEGLIGIBLE = 200 * EPSILON
_GROUPS = ("lower", "upper", "ineqlin", "eqlin", "ineqnonlin", "eqnonlin")


class Given(NamedTuple):
    """One of the two settings, over all parameters."""

    mc: np.ndarray
    vc: np.ndarray
    source: Source | None

    @classmethod
    def of(cls, name: str, settings: Settings, parameters: Parameters) -> "Given":
        items = settings.get(name, [])
        items = list(items) if isinstance(items, list | tuple) else [items]
        functions = [item for item in items if callable(item)]
        linear = [item for item in items if not callable(item) and item is not None]
        order = [callable(item) for item in items if item is not None]
        is_grouped = order in (sorted(order), sorted(order, reverse=True))
        if len(linear) not in (0, 2) or len(functions) > 2 or not is_grouped:
            raise ValueError(
                f"{name} must be a list of mc and vc, or of a function and perhaps its Jacobian, "
                "or of both, such as [mc, vc, function]."
            )
        source = None
        if functions:
            source = Source(name, functions[0], functions[1] if functions[1:] else None)
        if all(map(is_empty, linear)):
            return cls(np.zeros((parameters.size, 0)), np.zeros(0), source)
        vc = flat(shaped(linear[1], (np.size(linear[1]),), f"vc in {name}"))
        mc = _coefficients(linear[0], len(vc), parameters, f"mc in {name}")
        if not (np.all(np.isfinite(mc)) and np.all(np.isfinite(vc))):
            raise ValueError(f"mc or vc in {name} is not finite. Leave that constraint out.")
        return cls(mc, vc, source)

    def __bool__(self) -> bool:
        return bool(len(self.vc) or self.source)


def _coefficients(mc: Any, count: int, parameters: Parameters, what: str) -> np.ndarray:
    parameters.require(isinstance(mc, Mapping), what)
    if not isinstance(mc, Mapping):
        return shaped(mc, (parameters.size, count), what)
    parameters.check_names(mc, what)
    matrix = np.zeros((parameters.size, count))
    for name, _, where in parameters.pieces():
        if name in mc:
            matrix[where] = shaped(mc[name], matrix[where].shape, f"{what}[{name!r}]")
    return matrix


class Constraints:
    """Its functions take the free parameters."""

    def __init__(self, given: tuple[Given, Given], parameters: Parameters, settings: Settings):
        self.parameters, free = parameters, parameters.free
        bounds = parameters.each["lbound"], parameters.each["ubound"]
        self._general = [
            Differentiable(part.source, parameters, settings, bounds) if part.source else None
            for part in given
        ]
        self._bounded = below, above = [free & np.isfinite(side) for side in bounds]
        identity = np.eye(parameters.size)
        mc = np.hstack([identity[:, below], -identity[:, above], *(part.mc for part in given)])
        vc = np.concatenate([-bounds[0][below], bounds[1][above], *(part.vc for part in given)])
        self.mc, self.vc = mc[free] + 0.0, vc + parameters.start[~free] @ mc[~free]
        counts = [below.sum(), above.sum(), *(len(part.vc) for part in given)]
        counts += [function.first.size if function else 0 for function in self._general]
        self._groups = np.repeat(_GROUPS, counts)
        self.is_equality = np.isin(self._groups, ("eqlin", "eqnonlin"))

    def values(self, p: Any, mask: Any = None) -> np.ndarray:
        """The values that `mask` selects; by default, all."""
        whole, mask = self.parameters.completed(p), self._checked(mask)
        values = np.zeros(len(mask))
        values[: len(self.vc)] = whole[self.parameters.free] @ self.mc + self.vc
        for function, rows in self._selected(mask):
            values[rows] = flat(function(whole))
        return cast(np.ndarray, np.where(np.abs(values) < NEGLIGIBLE, 0, values)[mask])

    def jacobian(self, p: Any, mask: Any = None, hook: Any = None) -> np.ndarray:
        if isinstance(mask, Mapping):
            mask, hook = None, mask
        whole, mask, hook = self.parameters.completed(p), self._checked(mask), hook or {}
        fixed, free = fixed_of(self.parameters, hook), self.parameters.free
        matrix = np.zeros((len(mask), len(self.mc)))
        matrix[: len(self.vc)] = np.where(fixed[free], 0, self.mc.T)
        for function, rows in self._selected(mask):
            values = None if is_empty(hook.get("f")) else np.ravel(hook["f"])[rows]
            matrix[rows] = function.jacobian(whole, fixed, values)[:, free]
        return cast(np.ndarray, matrix[mask])

    def at_start(self) -> dict[str, dict[str, np.ndarray]]:
        values = self.values(self.parameters.start[self.parameters.free])
        part = {name: values[self._groups == name] for name in _GROUPS}
        return {
            "inequ": {"lin_except_bounds": part["ineqlin"], "gen": part["ineqnonlin"]},
            "equ": {"lin": part["eqlin"], "gen": part["eqnonlin"]},
        }

    def split(self, multipliers: Any) -> dict[str, Any]:
        """A back end's flat multipliers by group, with those of bounds for each parameter."""
        parameters = self.parameters
        vector = shaped(multipliers, self._groups.shape, "The back end's outp['lambda']")
        groups: dict[str, Any] = {name: vector[self._groups == name] for name in _GROUPS}
        for name, bounded in zip(_GROUPS, self._bounded, strict=False):
            each = np.where(parameters.free, 0, np.nan)
            each[bounded] = groups[name]
            groups[name] = parameters.to_struct(each) if parameters.is_configured else each
        return groups

    def _checked(self, mask: Any) -> np.ndarray:
        if mask is None:
            return np.ones(len(self._groups), bool)
        return cast(np.ndarray, shaped(mask, self._groups.shape, "The mask of constraints") != 0)

    def _selected(self, mask: np.ndarray) -> list[tuple[Differentiable, np.ndarray]]:
        rows = (self._groups == name for name in _GROUPS[-2:])
        pairs = zip(self._general, rows, strict=True)
        return [(function, where) for function, where in pairs if function and mask[where].any()]


def fixed_of(parameters: Parameters, hook: Mapping[str, Any]) -> np.ndarray:
    """The columns to leave zero: the user's fixed parameters, and those in a back end's hook."""
    fixed = ~parameters.free
    if not is_empty(hook.get("fixed")):
        fixed[parameters.free] = flat(numbers_of(hook["fixed"], "fixed")) != 0
    return cast(np.ndarray, fixed)
