"""Octave's settings, and the parameters as the user has them: a vector, or a struct (a dict)."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxlm.numerics import Array, HostArray

# The user's settings, or a back end's hook. The type of a value depends on its name.
Settings = Mapping[str, Any]
VectorOrStruct = ArrayLike | Mapping[str, ArrayLike]
Mask = NDArray[np.bool_]

# Octave's default `TolFun`.
TOL_FUN = 1e-4

# Settings with a value for each parameter, and their defaults. NaN is left to the back end.
_PER_PARAMETER = {
    "lbound": -np.inf,
    "ubound": np.inf,
    "fixed": 0.0,
    "max_fract_change": np.nan,
    "fract_prec": np.nan,
    "diffp": 1e-3,
    "TypicalX": 1e-4,
    "diff_onesided": 0.0,
    "FinDiffRelStep": np.nan,
}
# These also take one value for all parameters.
_DIFFERENCING = ("diffp", "TypicalX", "diff_onesided", "FinDiffRelStep")
_ZERO_OR_MORE = ("max_fract_change", "fract_prec")
_POSITIVE = ("diffp", "FinDiffRelStep")
_OTHER_NAMES = """
    weights inequc equc dfdp FinDiffType cstep TolFun MaxIter TolX FunValCheck Display Algorithm
    complex_step_derivative_f complex_step_derivative_inequc complex_step_derivative_equc
    user_interaction plot_cmd f_inequc_idx df_inequc_idx f_equc_idx df_equc_idx
    cpiv debug lm_svd_feasible_alt_s parallel_local parallel_net
    param_order param_dims param_config
    f_pstruct f_inequc_pstruct f_equc_pstruct df_pstruct df_inequc_pstruct df_equc_pstruct
    ret_dfdp ret_covd ret_covp ret_corp objf_type residuals covd
""".split()


def optimset(*arguments: Any, **named: object) -> dict[str, Any]:
    """Settings from earlier settings, pairs of a name and a value, and keywords, in that order.

    Names are matched without regard to case. `None` or an empty list stands for the default.

    >>> optimset(optimset("tolfun", 1e-8), MaxIter=50)
    {'TolFun': 1e-08, 'MaxIter': 50}
    """
    rest, pairs = list(arguments), []
    while rest and isinstance(rest[0], Mapping):
        pairs += rest.pop(0).items()
    if len(rest) % 2:
        raise ValueError(f"optimset got no value for {rest[-1]!r}. Give pairs of name and value.")
    pairs += [*zip(rest[::2], rest[1::2], strict=True), *named.items()]
    return {_proper_name(name, (*_PER_PARAMETER, *_OTHER_NAMES)): value for name, value in pairs}


def _proper_name(name: object, names: Iterable[str]) -> str:
    spellings = {option.lower(): option for option in names}
    if not isinstance(name, str):
        raise TypeError(f"The name of a setting is a {type(name).__name__}. Use a string.")
    if name.lower() not in spellings:
        (nearest,) = difflib.get_close_matches(name.lower(), spellings, 1, 0)
        raise ValueError(f"Unknown setting {name!r}. Did you mean {spellings[nearest]!r}?")
    return spellings[name.lower()]


def is_empty(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or (isinstance(value, list | tuple | str | Mapping) and not len(value))


def read_settings(settings: Settings | None) -> Settings:
    """The settings that are not left at their defaults."""
    if not (is_empty(settings) or isinstance(settings, Mapping)):
        raise TypeError(f"settings is a {type(settings).__name__}. Use a dict or optimset(...).")
    given = {} if is_empty(settings) else optimset(settings)
    given = {name: value for name, value in given.items() if not is_empty(value)}
    for name in ("TolFun", "MaxIter", "cstep"):
        if name in given and not isinstance(np.asarray(given[name]).tolist(), numbers.Real):
            raise ValueError(f"{name} is {given[name]!r}. Use one number.")
        if name in given and np.isnan(given[name]):
            del given[name]
        if given.get(name, 0) < 0 or (name == "cstep" and given.get(name) == 0):
            wanted = "a positive number" if name == "cstep" else "zero or more"
            raise ValueError(f"{name} is {given[name]!r}. Use {wanted}.")
    if given.get("FinDiffType", "central") not in ("forward", "central"):
        raise ValueError(f"FinDiffType is {given['FinDiffType']!r}. Use 'forward' or 'central'.")
    return given


def as_floats(value: Any, name: str) -> HostArray:
    """A float64 copy."""
    try:
        if not np.iscomplexobj(value):
            return np.array(value, float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} is not a rectangular array of real numbers.")


def column_major(array: HostArray) -> HostArray:
    return array.ravel(order="F")


def same_shape(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether two shapes agree, apart from axes of length one, which NumPy users leave out."""
    return [size for size in shape if size != 1] == [size for size in wanted if size != 1]


def with_shape(value: object, shape: tuple[int, ...], name: str) -> HostArray:
    array = as_floats(value, name)
    if not same_shape(array.shape, shape):
        raise ValueError(f"{name} has shape {array.shape}. Use shape {shape}.")
    return array.reshape(shape)


def weights_of(settings: Settings, shape: tuple[int, ...]) -> HostArray:
    if is_empty(settings.get("weights")):
        return np.ones(shape)
    weights = with_shape(settings["weights"], shape, "weights")
    weights[np.isnan(weights)] = 1
    if not np.all((weights >= 0) & (weights < np.inf)):
        raise ValueError("weights has a negative or infinite entry. Use zero or more.")
    return weights


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).parent == Path(__file__).parent:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Parameters:
    """The layout of the parameters, and their settings.

    Attributes:
        start: The flat vector, in which each named part is in column-major order.
        each: The settings that have a value for each parameter, with their defaults filled in.
        is_differenced: Whether the settings ask for finite differences.
    """

    def __init__(self, pin: VectorOrStruct, settings: Settings) -> None:
        self.settings, self.is_struct = settings, isinstance(pin, Mapping)
        self.shapes = self._shapes_of(pin, settings)
        if isinstance(pin, Mapping):
            self.start = self.from_struct(pin, "pin")
            self._shape = self.start.shape
        else:
            given = as_floats(pin, "pin")
            if given.shape[1:] not in ((), (1,)):
                raise ValueError(f"pin has shape {given.shape}. Use a vector, a column or a dict.")
            self.start, self._shape = column_major(given), given.shape or (1,)
        self.size = len(self.start)
        if not np.all(np.isfinite(self.start)):
            raise ValueError("pin has an entry that is NaN or infinite. Start from finite values.")
        if self.shapes and sum(map(math.prod, self.shapes.values())) != self.size:
            raise ValueError(f"param_order and param_dims must describe {self.size} parameters.")
        self.is_configured = "param_config" in settings
        self._read_settings(settings)
        self.free: Mask = self.each["fixed"] == 0

    def require(self, by_name: bool, what: str) -> None:
        """Check that `what` can refer to the parameters by name, or else by position."""
        if by_name and not self.shapes:
            raise ValueError(f"{what} refers to parameters by name. Give their param_order.")
        if not by_name and self.is_struct and "param_order" not in self.settings:
            raise ValueError(
                f"pin is a struct, but {what} is not struct-based. Give param_order, or use "
                "param_config and the settings that end in _pstruct."
            )

    def pieces(self) -> Iterator[tuple[str, tuple[int, ...], slice]]:
        end = 0
        for name, shape in self.shapes.items():
            start, end = end, end + math.prod(shape)
            yield name, shape, slice(start, end)

    def to_struct(self, vector: Array) -> dict[str, Array]:
        return {
            name: vector[where].reshape(shape, order="F") if shape else vector[where.start]
            for name, shape, where in self.pieces()
        }

    def from_struct(self, struct: Mapping[str, ArrayLike], what: str) -> HostArray:
        self.check_names(struct, what, complete=True)
        parts = [with_shape(struct[k], shape, f"{what}[{k!r}]") for k, shape in self.shapes.items()]
        return np.concatenate([np.zeros(0), *map(column_major, parts)])

    def jacobian_of(self, given: object, rows: int, what: str) -> HostArray:
        """A user's Jacobian, which is one matrix or blocks of columns by name."""
        if not isinstance(given, Mapping):
            dense = given.toarray() if hasattr(given, "toarray") else given
            return with_shape(dense, (rows, self.size), what)
        self.check_names(given, what, complete=True)
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        blocks = [with_shape(given[k], (rows, n), f"{what}[{k!r}]") for k, n in sizes.items()]
        return np.hstack(blocks)

    def check_names(self, struct: object, what: str, complete: bool = False) -> None:
        if not isinstance(struct, Mapping):
            raise TypeError(f"{what} is a {type(struct).__name__}. Use a dict of parameter names.")
        if set(struct) - set(self.shapes) or (complete and set(self.shapes) - set(struct)):
            raise ValueError(f"{what} has the names {list(struct)}. Use {list(self.shapes)}.")

    def presented(self, vector: Array, as_struct: bool) -> Array | dict[str, Array]:
        """The parameters as the user's functions take them. `vector` may be traced."""
        return self.to_struct(vector) if as_struct else vector.reshape(self._shape)

    def completed(self, free_values: ArrayLike) -> HostArray:
        """All parameters, from the free ones."""
        vector = self.start.copy()
        vector[self.free] = with_shape(free_values, (self.free.sum(),), "p")
        return vector

    def labels(self) -> list[list[int | str]]:
        """For each parameter its number, and any name and number within that, counted from one."""
        if not self.shapes:
            return [[i + 1] for i in range(self.size)]
        return [
            [i + 1, name, i + 1 - where.start]
            for name, _, where in self.pieces()
            for i in range(where.start, where.stop)
        ]

    def _shapes_of(self, pin: VectorOrStruct, settings: Settings) -> dict[str, tuple[int, ...]]:
        starts = pin if isinstance(pin, Mapping) else {}
        order = settings.get("param_order", list(starts))
        order = [order] if isinstance(order, str) else list(order)
        if len(set(order)) != len(order):
            raise ValueError(f"param_order is {order}. Name each parameter once.")
        if "param_dims" not in settings:
            return {k: as_floats(starts.get(k, 0), f"pin[{k!r}]").shape for k in order}
        if len(settings["param_dims"]) != len(order):
            raise ValueError("param_dims must have one shape for each name in param_order.")
        shapes = (tuple(int(size) for size in np.ravel(dims)) for dims in settings["param_dims"])
        return dict(zip(order, shapes, strict=True))

    def _read_settings(self, settings: Settings) -> None:
        given = self._configured(settings["param_config"]) if self.is_configured else {}
        for name in (name for name in _PER_PARAMETER if name in settings):
            is_shared = name in _DIFFERENCING and np.size(settings[name]) == 1
            if self.is_configured and (name in given or not is_shared):
                raise ValueError(f"{name} cannot be mixed with param_config. Move it there.")
            if not is_shared:
                self.require(False, name)
            given[name] = _vector(settings[name], (self.size,), name, name)
        self.is_differenced = "FinDiffType" in settings or any(
            not np.isnan(given[name]).all() for name in _DIFFERENCING if name in given
        )
        self.each = each = {
            name: np.where(np.isnan(values), default, values)
            for name, default in _PER_PARAMETER.items()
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

    def _configured(self, config: Settings) -> dict[str, HostArray]:
        self.require(True, "param_config")
        self.check_names(config, "param_config")
        given: dict[str, HostArray] = {}
        for part, shape, where in self.pieces():
            if not isinstance(config.get(part, {}), Mapping):
                raise TypeError(f"param_config[{part!r}] must be a dict of settings.")
            for key, value in config.get(part, {}).items():
                name = _proper_name(key, _PER_PARAMETER)
                if not is_empty(value):
                    vector = _vector(value, shape, name, f"param_config[{part!r}][{key!r}]")
                    given.setdefault(name, np.full(self.size, np.nan))[where] = vector
        return given


def _vector(value: ArrayLike, shape: tuple[int, ...], name: str, what: str) -> HostArray:
    if name in _DIFFERENCING and np.size(value) == 1:
        return np.full(math.prod(shape), as_floats(value, what).item())
    return column_major(with_shape(value, shape, what))
