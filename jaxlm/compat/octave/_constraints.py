"""Bounds, `inequc` and `equc` as the one list of constraints that a back end sees.

Its order is: finite lower bounds, finite upper bounds, linear inequalities, linear equalities,
general inequalities, general equalities. Fixed parameters are folded into the constants.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat.octave._functions import Differentiable, Source
from jaxlm.compat.octave._settings import (
    Mask,
    Parameters,
    Settings,
    Struct,
    as_floats,
    column_major,
    is_empty,
    with_shape,
)
from jaxlm.numerics import EPSILON
from jaxlm.problems.differences import Floats

# A constraint's value below this counts as zero.
NEGLIGIBLE = 200 * EPSILON
_GROUPS = ("lower", "upper", "ineqlin", "eqlin", "ineqnonlin", "eqnonlin")


class ConstraintSetting(NamedTuple):
    """`inequc` or `equc`: the linear constraints mcᵀp + vc over all parameters, and a function."""

    mc: Floats
    vc: Floats
    source: Source | None

    @classmethod
    def of(cls, name: str, settings: Settings, parameters: Parameters) -> "ConstraintSetting":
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
        vc = column_major(with_shape(linear[1], (np.size(linear[1]),), f"vc in {name}"))
        mc = _coefficients(linear[0], len(vc), parameters, f"mc in {name}")
        if not (np.all(np.isfinite(mc)) and np.all(np.isfinite(vc))):
            raise ValueError(f"mc or vc in {name} is not finite. Leave that constraint out.")
        return cls(mc, vc, source)

    def __bool__(self) -> bool:
        return bool(len(self.vc) or self.source)


def _coefficients(mc: object, count: int, parameters: Parameters, what: str) -> Floats:
    parameters.require(isinstance(mc, Mapping), what)
    if not isinstance(mc, Mapping):
        return with_shape(mc, (parameters.size, count), what)
    parameters.check_names(mc, what)
    matrix = np.zeros((parameters.size, count))
    for name, _, where in parameters.pieces():
        if name in mc:
            matrix[where] = with_shape(mc[name], matrix[where].shape, f"{what}[{name!r}]")
    return matrix


class Constraints:
    """All the constraints, as functions of the free parameters."""

    def __init__(self, given: list[ConstraintSetting], parameters: Parameters, settings: Settings):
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
        counts += [function.first_values.size if function else 0 for function in self._general]
        self._groups = np.repeat(_GROUPS, counts)
        self.is_equality = np.isin(self._groups, ("eqlin", "eqnonlin"))

    def values(self, p: ArrayLike, mask: object = None) -> Floats:
        """The values that `mask` selects; by default, all."""
        whole, mask = self.parameters.completed(p), self._read_mask(mask)
        values = np.zeros(len(mask))
        values[: len(self.vc)] = whole[self.parameters.free] @ self.mc + self.vc
        for function, rows in self._selected(mask):
            values[rows] = column_major(function(whole))
        return np.where(np.abs(values) < NEGLIGIBLE, 0, values)[mask]

    def jacobian(self, p: ArrayLike, mask: object = None, hook: Struct | None = None) -> Floats:
        # The mask may be left out before the hook.
        if isinstance(mask, Mapping):
            mask, hook = None, mask
        whole, mask, hook = self.parameters.completed(p), self._read_mask(mask), hook or {}
        fixed, free = fixed_columns(self.parameters, hook), self.parameters.free
        matrix = np.zeros((len(mask), len(self.mc)))
        matrix[: len(self.vc)] = np.where(fixed[free], 0, self.mc.T)
        for function, rows in self._selected(mask):
            values = None if is_empty(hook.get("f")) else np.ravel(hook["f"])[rows]
            matrix[rows] = function.jacobian(whole, fixed, values)[:, free]
        return matrix[mask]

    def at_start(self) -> dict[str, dict[str, Floats]]:
        values = self.values(self.parameters.start[self.parameters.free])
        part = {name: values[self._groups == name] for name in _GROUPS}
        return {
            "inequ": {"lin_except_bounds": part["ineqlin"], "gen": part["ineqnonlin"]},
            "equ": {"lin": part["eqlin"], "gen": part["eqnonlin"]},
        }

    def split(self, multipliers: object) -> dict[str, object]:
        """A back end's flat multipliers by group, with those of bounds for each parameter."""
        parameters = self.parameters
        vector = with_shape(multipliers, self._groups.shape, "The back end's outp['lambda']")
        groups: dict[str, object] = {name: vector[self._groups == name] for name in _GROUPS}
        for name, bounded in zip(_GROUPS, self._bounded, strict=False):
            each = np.where(parameters.free, 0, np.nan)
            each[bounded] = vector[self._groups == name]
            groups[name] = parameters.to_struct(each) if parameters.is_configured else each
        return groups

    def _read_mask(self, mask: object) -> Mask:
        if mask is None:
            return np.ones(len(self._groups), bool)
        return with_shape(mask, self._groups.shape, "The mask of constraints").astype(bool)

    def _selected(self, mask: Mask) -> list[tuple[Differentiable, Mask]]:
        rows = (self._groups == name for name in _GROUPS[-2:])
        pairs = zip(self._general, rows, strict=True)
        return [(function, where) for function, where in pairs if function and mask[where].any()]


def fixed_columns(parameters: Parameters, hook: Struct) -> Mask:
    """The columns to leave zero: the user's fixed parameters, and those in a back end's hook."""
    fixed = ~parameters.free
    if not is_empty(hook.get("fixed")):
        fixed[parameters.free] = column_major(as_floats(hook["fixed"], "fixed")) != 0
    return fixed
