"""Parameters as the user has them, a vector or a struct, and the settings of each."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxlm.compat.octave._settings import (
    DIFFERENCING,
    PER_PARAMETER,
    Settings,
    flat,
    is_empty,
    known,
    numbers_of,
    shaped,
)

_ZERO_OR_MORE = ("max_fract_change", "fract_prec")
_POSITIVE = ("diffp", "FinDiffRelStep")


class Parameters:
    """`start` is the flat vector, in which each named part is in column-major order.

    `each` holds the settings that have a value for each parameter, with their defaults filled in.
    """

    def __init__(self, pin: Any, settings: Settings) -> None:
        self.is_struct = isinstance(pin, Mapping)
        self._has_order = "param_order" in settings
        self.shapes = self._shapes_of(pin, settings)
        if self.is_struct:
            self.start = self.from_struct(pin, "pin")
            self._shape = self.start.shape
        else:
            given = numbers_of(pin, "pin")
            if given.shape[1:] not in ((), (1,)):
                raise ValueError(f"pin has shape {given.shape}. Use a vector, a column or a dict.")
            self.start, self._shape = flat(given), given.shape or (1,)
        self.size = len(self.start)
        if not np.all(np.isfinite(self.start)):
            raise ValueError("pin has an entry that is NaN or infinite. Start from finite values.")
        if self.shapes and sum(map(math.prod, self.shapes.values())) != self.size:
            raise ValueError(f"param_order and param_dims must describe {self.size} parameters.")
        self.is_configured = "param_config" in settings
        self._read_settings(settings)
        self.free = self.each["fixed"] == 0

    def require(self, by_name: bool, what: str) -> None:
        """Check that something can refer to the parameters by name, or by position."""
        if by_name and not self.shapes:
            raise ValueError(f"{what} refers to parameters by name. Give their param_order.")
        if not by_name and self.is_struct and not self._has_order:
            raise ValueError(
                f"pin is a struct, but {what} is not struct-based. Give param_order, or use "
                "param_config and the settings that end in _pstruct."
            )

    def pieces(self) -> Iterator[tuple[str, tuple[int, ...], slice]]:
        end = 0
        for name, shape in self.shapes.items():
            start, end = end, end + math.prod(shape)
            yield name, shape, slice(start, end)

    def to_struct(self, vector: Any) -> dict[str, Any]:
        return {
            name: vector[where].reshape(shape, order="F") if shape else vector[where.start]
            for name, shape, where in self.pieces()
        }

    def from_struct(self, struct: Mapping[str, Any], what: str) -> np.ndarray:
        self.check_names(struct, what, complete=True)
        parts = [shaped(struct[k], shape, f"{what}[{k!r}]") for k, shape in self.shapes.items()]
        return np.concatenate([np.zeros(0), *map(flat, parts)])

    def jacobian_of(self, given: Any, rows: int, what: str) -> np.ndarray:
        """A user's Jacobian, which is one matrix or blocks of columns by name."""
        if not isinstance(given, Mapping):
            dense = given.toarray() if hasattr(given, "toarray") else given
            return shaped(dense, (rows, self.size), what)
        self.check_names(given, what, complete=True)
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        return np.hstack([shaped(given[k], (rows, n), f"{what}[{k!r}]") for k, n in sizes.items()])

    def check_names(self, struct: Any, what: str, complete: bool = False) -> None:
        if not isinstance(struct, Mapping):
            raise TypeError(f"{what} is a {type(struct).__name__}. Use a dict of parameter names.")
        if set(struct) - set(self.shapes) or (complete and set(self.shapes) - set(struct)):
            raise ValueError(f"{what} has the names {list(struct)}. Use {list(self.shapes)}.")

    def presented(self, vector: Any, as_struct: bool) -> Any:
        """For the user. `vector` may be traced."""
        return self.to_struct(vector) if as_struct else vector.reshape(self._shape)

    def completed(self, free_values: Any) -> np.ndarray:
        """All parameters, from the free ones."""
        vector = self.start.copy()
        vector[self.free] = shaped(free_values, (self.free.sum(),), "p")
        return vector

    def labels(self) -> list[list[Any]]:
        """For each parameter its number, and any name and number within that, counted from one."""
        if not self.shapes:
            return [[i + 1] for i in range(self.size)]
        return [
            [i + 1, name, i + 1 - where.start]
            for name, _, where in self.pieces()
            for i in range(where.start, where.stop)
        ]

    def _shapes_of(self, pin: Any, settings: Settings) -> dict[str, tuple[int, ...]]:
        order = settings.get("param_order", list(pin) if self.is_struct else [])
        order = [order] if isinstance(order, str) else list(order)
        if len(set(order)) != len(order):
            raise ValueError(f"param_order is {order}. Name each parameter once.")
        if "param_dims" not in settings:
            starts = pin if self.is_struct else {}
            return {k: numbers_of(starts.get(k, 0), f"pin[{k!r}]").shape for k in order}
        if len(settings["param_dims"]) != len(order):
            raise ValueError("param_dims must have one shape for each name in param_order.")
        shapes = (tuple(int(size) for size in np.ravel(dims)) for dims in settings["param_dims"])
        return dict(zip(order, shapes, strict=True))

    def _read_settings(self, settings: Settings) -> None:
        given = self._configured(settings["param_config"]) if self.is_configured else {}
        for name in (name for name in PER_PARAMETER if name in settings):
            is_shared = name in DIFFERENCING and np.size(settings[name]) == 1
            if self.is_configured and (name in given or not is_shared):
                raise ValueError(f"{name} cannot be mixed with param_config. Move it there.")
            if not is_shared:
                self.require(False, name)
            given[name] = _vector(settings[name], (self.size,), name, name)
        self.is_differenced = "FinDiffType" in settings or any(
            not np.isnan(given[name]).all() for name in DIFFERENCING if name in given
        )
        self.each = each = {
            name: np.where(np.isnan(values), default, values)
            for name, default in PER_PARAMETER.items()
            for values in [given.get(name, np.full(self.size, np.nan))]
        }
        faults = [(name, "negative", each[name] < 0) for name in _ZERO_OR_MORE]
        faults += [(name, "not positive", each[name] <= 0) for name in _POSITIVE]
        for name, fault, where in [*faults, ("TypicalX", "zero", each["TypicalX"] == 0)]:
            if where.any():
                raise ValueError(f"{name} is {fault} for parameter {np.argmax(where) + 1}.")
        if "FinDiffType" in settings:
            each["diff_onesided"][:] = settings["FinDiffType"] == "forward"
        steps = each["FinDiffRelStep"] / np.where(each["diff_onesided"], 1, 2)
        each["diffp"] = np.where(np.isnan(steps), each["diffp"], steps)

    def _configured(self, config: Any) -> dict[str, np.ndarray]:
        self.require(True, "param_config")
        self.check_names(config, "param_config")
        given: dict[str, np.ndarray] = {}
        for part, shape, where in self.pieces():
            if not isinstance(config.get(part, {}), Mapping):
                raise TypeError(f"param_config[{part!r}] must be a dict of settings.")
            for key, value in config.get(part, {}).items():
                name = known(key, PER_PARAMETER)
                if not is_empty(value):
                    vector = _vector(value, shape, name, f"param_config[{part!r}][{key!r}]")
                    given.setdefault(name, np.full(self.size, np.nan))[where] = vector
        return given


def _vector(value: Any, shape: tuple[int, ...], name: str, what: str) -> np.ndarray:
    if name in DIFFERENCING and np.size(value) == 1:
        return np.full(math.prod(shape), numbers_of(value, what).item())
    return flat(shaped(value, shape, what))
