"""The user's residual and constraints as functions with Jacobians.

A back end sees the bounds, `inequc` and `equc` as one list of constraints. Its order is: finite
lower bounds, finite upper bounds, linear inequalities, linear equalities, general inequalities,
general equalities. Fixed parameters are folded into the constants.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlm.compat._function import Function
from jaxlm.compat.octave._settings import (
    Mask,
    Parameters,
    Settings,
    as_floats,
    column_major,
    is_empty,
    same_shape,
    with_shape,
)
from jaxlm.core.bounds import Box
from jaxlm.core.differences import difference_quotient, repair_jacobian
from jaxlm.inputs.arrays import is_number_list
from jaxlm.manifolds.point import Point
from jaxlm.numerics import EPSILON, Array, ignore_fp_errors, with_callers_warnings
from jaxlm.problems.differences import DensePattern, Floats, by_complex_step

UserFunction = Callable[..., ArrayLike]
Bounds = tuple[Floats, Floats]

# Octave's default `cstep`.
_IMAGINARY_STEP = 1e-20
# A constraint's value below this counts as zero.
NEGLIGIBLE = 200 * EPSILON
_GROUPS = ("lower", "upper", "ineqlin", "eqlin", "ineqnonlin", "eqnonlin")


class Source(NamedTuple):
    """A function as the user gave it. `kind` is "f", "inequc" or "equc"."""

    kind: str
    function: UserFunction
    jacobian: UserFunction | None = None
    data: tuple[object, ...] = ()


class Differentiable:
    """A user's function with its Jacobian, whose rows are the values in column-major order.

    Differences keep within `bounds`. Functions that take a mask are asked for all their values.
    """

    def __init__(self, source: Source, parameters: Parameters, bounds: Bounds) -> None:
        self.source, self.parameters, self.bounds = source, parameters, bounds
        settings, kind = parameters.settings, source.kind
        stem = "f" if kind == "f" else f"f_{kind}"
        self.name = "f" if kind == "f" else f"The function in {kind}"
        self._jacobian_name = "dfdp" if kind == "f" else f"The Jacobian in {kind}"
        if not callable(source.function):
            raise TypeError(f"{self.name} is a {type(source.function).__name__}. Use a function.")
        self._takes_struct = bool(settings.get(f"{stem}_pstruct"))
        self._gives_struct = bool(settings.get(f"d{stem}_pstruct", self._takes_struct))
        parameters.require(self._takes_struct, self.name)
        self._is_complex = bool(settings.get(f"complex_step_derivative_{kind}"))
        if source.jacobian is not None:
            parameters.require(self._gives_struct, self._jacobian_name)
            if self._is_complex:
                raise ValueError(
                    f"{self._jacobian_name} and complex_step_derivative_{kind} are both set. "
                    "Choose one."
                )
        self._cstep = settings.get("cstep", _IMAGINARY_STEP)
        self._takes_mask = bool(settings.get(f"{stem}_idx"))
        self._jacobian_takes_mask = bool(settings.get(f"d{stem}_idx"))
        # Until its length is known, the mask is an index that selects all.
        self._mask: slice | Mask = slice(None)
        exact = not (source.jacobian or self._is_complex or parameters.is_differenced)
        self._jacobian = source.jacobian and with_callers_warnings(source.jacobian)
        with jax.enable_x64(True):
            self._function = Function(self._call, self.name, parameters.start, np.atleast_1d, exact)
        self.first_values = self._function.at_vector(parameters.start)
        self._mask = np.ones(self.first_values.size, bool)

    def __call__(self, p: Floats) -> Floats:
        with jax.enable_x64(True):
            return self._function.at_vector(p)

    @ignore_fp_errors
    def jacobian(self, p: Floats, fixed: Mask, values: ArrayLike | None = None) -> Floats:
        """The `fixed` columns are zero. A user's Jacobian gets the `values` in its hook."""
        with jax.enable_x64(True):
            if self._jacobian is not None:
                matrix = self._users_jacobian(self._jacobian, p, fixed, values)
            elif self._is_complex:
                matrix = self._by_complex_step(p, fixed)
            elif self._function.is_exact:
                matrix = self._exactly(p, fixed)
            else:
                matrix = self._by_differences(p, fixed)
        return np.where(fixed, 0, matrix)

    def _call(self, p: Array) -> ArrayLike:
        given = self.parameters.presented(p, self._takes_struct)
        return self.source.function(given, *self.source.data, *[self._mask] * self._takes_mask)

    def _exactly(self, p: Floats, fixed: Mask) -> Floats:
        exact = np.where(fixed, 0, self._function.jacobian(p).reshape(-1, len(p), order="F"))
        box = Box(np.minimum(self.bounds[0], p), np.maximum(self.bounds[1], p))
        moved = lambda x: column_major(self(x.coordinates))  # noqa: E731
        return np.asarray(
            repair_jacobian(moved, Point.of_vector(p), column_major(self(p)), exact, box)
        )

    def _by_complex_step(self, p: Floats, fixed: Mask) -> Floats:
        def of_free(free: Floats) -> Floats:
            whole = p + 0j
            whole[~fixed] = free
            return np.ravel(self._function.uncompiled(whole), order="F")

        matrix, free = np.zeros((self.first_values.size, len(p))), p[~fixed]
        if len(free):
            matrix[:, ~fixed] = by_complex_step(of_free, DensePattern(len(free)), free, self._cstep)
        return matrix

    def _by_differences(self, p: Floats, fixed: Mask) -> Floats:
        """Differences with the steps and sides that Octave's settings prescribe."""
        each = self.parameters.each
        steps = each["diffp"] * np.maximum(np.abs(p), np.abs(each["TypicalX"]))
        lower, upper = np.minimum(self.bounds[0], p), np.maximum(self.bounds[1], p)
        low, high = np.maximum(p - steps, lower), np.minimum(p + steps, upper)
        # A one-sided step goes towards zero, unless a bound leaves more room on the other side.
        down = np.where(p >= 0, (p - steps >= lower), (p + steps > upper))
        cramped = np.where(down, p - steps < lower, p + steps > upper)
        down = np.where(cramped, p - low >= high - p, down)
        one_sided = each["diff_onesided"] != 0
        low, high = np.where(one_sided & ~down, p, low), np.where(one_sided & down, p, high)
        columns = np.flatnonzero(~fixed & (low < high))
        here = column_major(self(p)) if np.any(((low == p) | (high == p))[columns]) else np.zeros(0)

        def at(j: int, value: float) -> Floats:
            if value == p[j]:
                return here
            return column_major(self(np.where(np.arange(len(p)) == j, value, p)))

        matrix = np.zeros((self.first_values.size, len(p)))
        for j in columns.tolist():
            matrix[:, j] = difference_quotient([at(j, high[j]) - at(j, low[j])], [high[j] - low[j]])
        return matrix

    def _users_jacobian(
        self, jacobian: UserFunction, p: Floats, fixed: Mask, values: ArrayLike | None
    ) -> Floats:
        parameters, name = self.parameters, self._jacobian_name
        arguments = [parameters.presented(p.copy(), self._gives_struct), *self.source.data]
        arguments += [np.ones(self.first_values.size, bool)] * self._jacobian_takes_mask
        if _takes_hook(self.source.jacobian or jacobian, len(arguments) + 1):
            arguments.append(self._hook(fixed, values))
        return parameters.jacobian_of(jacobian(*arguments), self.first_values.size, name)

    def _hook(self, fixed: Mask, values: ArrayLike | None) -> dict[str, object]:
        parameters, each = self.parameters, self.parameters.each
        labels = np.fromiter(parameters.labels(), object)
        fields = {
            "fixed": fixed,
            "diffp": each["diffp"],
            "TypicalX": each["TypicalX"],
            "diff_onesided": each["diff_onesided"] != 0,
            "lbound": self.bounds[0],
            "ubound": self.bounds[1],
            "plabels": labels,
        }
        hook: dict[str, object] = {
            name: parameters.to_struct(vector.copy()) if self._gives_struct else vector.copy()
            for name, vector in fields.items()
        }
        bounds = np.column_stack(self.bounds)
        if self._gives_struct:
            hook["bounds"] = {name: bounds[where] for name, _, where in parameters.pieces()}
        else:
            hook |= {"bounds": bounds, "plabels": labels.tolist()}
        hook |= {"h": self._cstep, **parallel_settings(parameters.settings)}
        return hook if values is None else hook | {"f": values}


def parallel_settings(settings: Settings) -> dict[str, object]:
    return {
        "parallel_local": settings.get("parallel_local", False),
        "parallel_net": settings.get("parallel_net"),
    }


def _takes_hook(function: Callable[..., object], count: int) -> bool:
    """Whether argument number `count` is meant for a hook, and is not a bound default."""
    try:
        signature = inspect.signature(function)
        last = signature.parameters[list(signature.bind(*range(count)).arguments)[-1]]
    except (TypeError, ValueError):
        return False
    return last.default is last.empty or last.default is None or "hook" in last.name


class Curve(NamedTuple):
    """The data of a curve fit."""

    x: object
    y: Floats

    @classmethod
    def of(cls, x: object, y: ArrayLike) -> "Curve":
        return cls(np.array(x) if is_number_list(x) else x, np.atleast_1d(as_floats(y, "y")))


class Residual:
    """`f(p)`, or for a curve `f(p, x) - y`, unweighted."""

    def __init__(
        self, f: UserFunction, curve: Curve | None, parameters: Parameters, bounds: Bounds
    ) -> None:
        self.curve, dfdp = curve, parameters.settings.get("dfdp")
        source = Source("f", f, dfdp if callable(dfdp) else None, (curve.x,) if curve else ())
        self.model = Differentiable(source, parameters, bounds)
        self.shape = self.model.first_values.shape
        if not self.model.first_values.size:
            raise ValueError("f returned an empty array. Return at least one value.")
        if curve and not same_shape(curve.y.shape, self.shape):
            raise ValueError(
                f"f returned shape {self.shape}, but y has shape {curve.y.shape}. Make them equal."
            )
        self.observations = curve.y.reshape(self.shape) if curve else np.zeros(self.shape)
        self.first_values = self.model.first_values - self.observations

    def __call__(self, p: Floats) -> Floats:
        return self.model(p) - self.observations


class ConstraintSetting(NamedTuple):
    """`inequc` or `equc`: the linear constraints mcᵀp + vc over all parameters, and a function."""

    mc: Floats
    vc: Floats
    source: Source | None

    @classmethod
    def of(cls, name: str, parameters: Parameters) -> "ConstraintSetting":
        items = parameters.settings.get(name, [])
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
        source = Source(name, *functions) if functions else None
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

    def __init__(self, given: list[ConstraintSetting], parameters: Parameters) -> None:
        self.parameters, free = parameters, parameters.free
        bounds = parameters.each["lbound"], parameters.each["ubound"]
        self._general = [
            Differentiable(part.source, parameters, bounds) if part.source else None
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

    def jacobian(self, p: ArrayLike, mask: object = None, hook: Settings | None = None) -> Floats:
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


def fixed_columns(parameters: Parameters, hook: Settings) -> Mask:
    """The columns to leave zero: the user's fixed parameters, and those in a back end's hook."""
    fixed = ~parameters.free
    if not is_empty(hook.get("fixed")):
        fixed[parameters.free] = column_major(as_floats(hook["fixed"], "fixed")) != 0
    return fixed
