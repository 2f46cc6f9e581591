"""The names of the settings, and the checks of those that are one value."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

Settings = dict[str, Any]

TOL_FUN = 1e-4

# Settings with a value for each parameter, and their defaults. NaN is left to the back end.
PER_PARAMETER = {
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
DIFFERENCING = ("diffp", "TypicalX", "diff_onesided", "FinDiffRelStep")
_OTHERS = """
    weights inequc equc dfdp FinDiffType cstep TolFun MaxIter TolX FunValCheck Display Algorithm
    complex_step_derivative_f complex_step_derivative_inequc complex_step_derivative_equc
    user_interaction plot_cmd f_inequc_idx df_inequc_idx f_equc_idx df_equc_idx
    cpiv debug lm_svd_feasible_alt_s parallel_local parallel_net
    param_order param_dims param_config
    f_pstruct f_inequc_pstruct f_equc_pstruct df_pstruct df_inequc_pstruct df_equc_pstruct
    ret_dfdp ret_covd ret_covp ret_corp objf_type residuals covd
""".split()


def optimset(*arguments: Any, **named: Any) -> Settings:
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
    return {known(name, (*PER_PARAMETER, *_OTHERS)): value for name, value in pairs}


def known(name: Any, names: Iterable[str]) -> str:
    """The proper spelling of a setting's name."""
    spellings = {option.lower(): option for option in names}
    if not isinstance(name, str):
        raise TypeError(f"The name of a setting is a {type(name).__name__}. Use a string.")
    if name.lower() not in spellings:
        (nearest,) = difflib.get_close_matches(name.lower(), spellings, 1, 0)
        raise ValueError(f"Unknown setting {name!r}. Did you mean {spellings[nearest]!r}?")
    return spellings[name.lower()]


def is_empty(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size == 0
    return value is None or (isinstance(value, list | tuple | str | Mapping) and not len(value))


def checked(settings: Any) -> Settings:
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


def numbers_of(value: Any, name: str) -> np.ndarray:
    """A float64 copy."""
    try:
        if not np.iscomplexobj(value):
            return np.array(value, float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} is not a rectangular array of real numbers.")


def flat(array: np.ndarray) -> np.ndarray:
    return array.ravel(order="F")


def fits(shape: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Whether two shapes agree, apart from axes of length one, which NumPy users leave out."""
    return [size for size in shape if size != 1] == [size for size in wanted if size != 1]


def shaped(value: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = numbers_of(value, name)
    if not fits(array.shape, shape):
        raise ValueError(f"{name} has shape {array.shape}. Use shape {shape}.")
    return array.reshape(shape)


def weights_of(settings: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    if is_empty(settings.get("weights")):
        return np.ones(shape)
    weights = shaped(settings["weights"], shape, "weights")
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
