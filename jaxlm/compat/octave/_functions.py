"""The user's residual and constraint functions, each with a Jacobian, over all parameters."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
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
    same_shape,
)
from jaxlm.core.bounds import Box
from jaxlm.core.differences import repair, slope
from jaxlm.inputs.arrays import is_number_list
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, ignore_fp_errors, with_callers_warnings
from jaxlm.problems.differences import DensePattern, Floats, by_complex_step

Bounds = tuple[Floats, Floats]

# Octave's default `cstep`.
_IMAGINARY_STEP = 1e-20


@dataclass(frozen=True)
class Source:
    """A function as the user gave it. `kind` is "f", "inequc" or "equc"."""

    kind: str
    function: Callable[..., ArrayLike]
    jacobian: Callable[..., ArrayLike] | None
    data: tuple[object, ...] = ()


class Differentiable:
    """A user's function with its Jacobian, whose rows are the values in column-major order.

    Differences keep within `bounds`. Functions that take a mask are asked for all their values.
    """

    def __init__(
        self, source: Source, parameters: Parameters, settings: Settings, bounds: Bounds
    ) -> None:
        self.source, self.parameters, self.bounds = source, parameters, bounds
        self.settings, kind = settings, source.kind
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
        """With zeros in the `fixed` columns. `values` reaches a user's Jacobian in its hook."""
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
        return np.asarray(repair(moved, Point.of_vector(p), column_major(self(p)), exact, box))

    def _by_complex_step(self, p: Floats, fixed: Mask) -> Floats:
        def of_free(free: Floats) -> Floats:
            whole = p + 0j
            whole[~fixed] = free
            return np.ravel(self._function.uncompiled(whole), order="F")

        matrix, free = np.zeros((self.first_values.size, len(p))), p[~fixed]
        if len(free):
            step = self.settings.get("cstep", _IMAGINARY_STEP)
            matrix[:, ~fixed] = by_complex_step(of_free, DensePattern(len(free)), free, step)
        return matrix

    def _by_differences(self, p: Floats, fixed: Mask) -> Floats:
        """With the steps and sides that Octave's settings prescribe."""
        each = self.parameters.each
        steps = each["diffp"] * np.maximum(np.abs(p), np.abs(each["TypicalX"]))
        lower, upper = np.minimum(self.bounds[0], p), np.maximum(self.bounds[1], p)
        low, high = np.maximum(p - steps, lower), np.minimum(p + steps, upper)
        # One side is the one towards zero, unless a bound leaves more room on the other.
        down = np.where(p >= 0, (p - steps >= lower), (p + steps > upper))
        cramped = np.where(down, p - steps < lower, p + steps > upper)
        down = np.where(cramped, p - low >= high - p, down)
        one_sided = each["diff_onesided"] != 0
        low, high = np.where(one_sided & ~down, p, low), np.where(one_sided & down, p, high)
        columns = np.flatnonzero(~fixed & (low < high))
        here = column_major(self(p)) if np.any(((low == p) | (high == p))[columns]) else np.zeros(0)

        def at(j: int, value: float) -> Floats:
            return (
                here
                if value == p[j]
                else column_major(self(np.where(np.arange(len(p)) == j, value, p)))
            )

        matrix = np.zeros((self.first_values.size, len(p)))
        for j in columns.tolist():
            matrix[:, j] = slope([at(j, high[j]) - at(j, low[j])], [high[j] - low[j]])
        return matrix

    def _users_jacobian(
        self, jacobian: Callable[..., ArrayLike], p: Floats, fixed: Mask, values: ArrayLike | None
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
        if self._gives_struct:
            pairs = zip(*(parameters.to_struct(b).items() for b in self.bounds), strict=True)
            hook["bounds"] = {
                k: np.column_stack([column_major(a), column_major(b)]) for (k, a), (_, b) in pairs
            }
        else:
            hook |= {"bounds": np.column_stack(self.bounds), "plabels": labels.tolist()}
        hook["h"] = self.settings.get("cstep", _IMAGINARY_STEP)
        return hook | parallel_settings(self.settings) | ({} if values is None else {"f": values})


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
        self,
        f: Callable[..., ArrayLike],
        curve: Curve | None,
        parameters: Parameters,
        settings: Settings,
        bounds: Bounds,
    ) -> None:
        dfdp = settings.get("dfdp")
        source = Source("f", f, dfdp if callable(dfdp) else None, (curve.x,) if curve else ())
        self.model = Differentiable(source, parameters, settings, bounds)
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
