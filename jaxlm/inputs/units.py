"""Values that carry a unit: NumPy's durations, and quantities such as astropy's and pint's.

A model works on bare numbers. Where two inputs must share a unit, as `sigma` and `y` must, one is
converted. Other units that disagree get a warning, since only the model could say what is meant.
"""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from jaxlm.extras import warn

# The dtype of a duration, or the unit object of some library.
Unit: TypeAlias = Any

# A longer list holds data, of one kind.
_MOST_KINDS = 100


def unit_of(value: Any) -> Unit | None:
    """Of a list, that of its first entry, or the finest of its durations."""
    if isinstance(value, list | tuple):
        first = unit_of(value[0]) if value else None
        if is_duration(first):
            return np.result_type(*{unit for unit in map(unit_of, value) if is_duration(unit)})
        return first
    value = _data_of(value)
    if is_nddata(value):
        return value.unit
    if hasattr(type(value), "to"):
        unit = getattr(value, "unit", None)
        return getattr(value, "units", None) if unit is None else unit
    dtype = getattr(value, "dtype", None)
    if _has_time_zone(value):
        return np.dtype(f"m8[{value.dtype.unit}]")
    return dtype if isinstance(dtype, np.dtype) and dtype.kind == "m" else None


def _data_of(value: Any) -> Any:
    """A DataArray may hold a quantity."""
    is_labelled = hasattr(type(value), "dims") and hasattr(type(value), "data")
    return value.data if is_labelled and hasattr(type(value.data), "to") else value


def is_nddata(value: Any) -> bool:
    """astropy's containers, which NumPy reads without their masks or not at all."""
    return all(hasattr(type(value), part) for part in ("data", "mask", "uncertainty", "unit"))


def of_differences(unit: Unit) -> Unit:
    """That of a difference of two values: for AB magnitudes, magnitudes."""
    return getattr(unit, "function_unit", unit)


def _has_time_zone(value: Any) -> bool:
    """pandas gives such dates as the time since 1970."""
    return getattr(getattr(value, "dtype", None), "tz", None) is not None


def is_duration(unit: Unit | None) -> bool:
    return isinstance(unit, np.dtype)


def factor(unit: Unit, target: Unit) -> float | None:
    """How many of `target` make a step of one `unit`; None if they measure different things."""
    try:
        if is_duration(unit) and is_duration(target):
            return float(np.array(1, unit) / np.array(1, target))
        if is_duration(unit) or is_duration(target):
            return None
        one, zero = (_magnitude(_quantity(size, unit).to(target)) for size in (1.0, 0.0))
        return float(one - zero)
    except (TypeError, ValueError, AttributeError):
        return None


def _quantity(size: float, unit: Unit) -> Any:
    # pint refuses to multiply a unit with an offset.
    return unit._REGISTRY.Quantity(size, unit) if hasattr(unit, "_REGISTRY") else size * unit


def _magnitude(quantity: Any) -> Any:
    return quantity.magnitude if hasattr(type(quantity), "magnitude") else quantity.value


def bare(value: Any, name: str, target: Unit | None = None) -> Any:
    """The numbers of `value`, in the unit `target` if both have one. NaT becomes NaN."""
    value, unit = _data_of(value), unit_of(value)
    if is_nddata(value):
        is_plain = unit is None or target is None
        numbers = value.data if is_plain else bare(value.data * unit, name, target)
        return numbers if value.mask is None else np.ma.array(numbers, mask=value.mask)
    if unit is None:
        return value
    if isinstance(value, list | tuple):
        return [bare(entry, name, unit if target is None else target) for entry in value]
    ratio = 1.0 if target is None else factor(unit, target)
    if ratio is None:
        warn(
            f"{name} is in {unit}, which cannot be converted to {target}, so its numbers are used "
            "as they are. Give it in that unit, or as plain numbers."
        )
    if is_duration(unit):
        if _has_time_zone(value):
            value = value.to_numpy(f"M8[{value.dtype.unit}]").view(unit)
        array = np.asanyarray(value)
        return np.ma.filled(array / np.array(1, unit), np.nan) * (ratio or 1.0)
    converted = value if target is None or ratio is None else value.to(target)
    numbers = _magnitude(converted)
    return (
        np.ma.array(numbers, mask=value.mask) if isinstance(value, np.ma.MaskedArray) else numbers
    )


def warn_of_duration(name: str, unit: Unit) -> None:
    if is_duration(unit):
        word = np.datetime_data(unit)[0]
        warn(
            f"{name} holds durations of type {unit}, so its numbers count in '{word}', and so do "
            "the parameters. To choose the unit, divide by one, such as np.timedelta64(1, 's')."
        )


def angles_not_in_radians(named: Iterable[tuple[str, Unit | None]]) -> list[tuple[str, Unit]]:
    def is_other_angle(unit: Unit) -> bool:
        if hasattr(unit, "_REGISTRY"):
            base = _quantity(1.0, unit).to_base_units()
            return str(base.units) == "radian" and base.magnitude != 1
        return getattr(unit, "physical_type", None) == "angle" and unit.decompose().scale != 1

    known = ((name, unit) for name, unit in named if unit is not None)
    return [(name, unit) for name, unit in known if any(map(is_other_angle, _factors(unit)))]


def warn_of_angle(name: str, unit: Unit) -> None:
    warn(
        f"{name} is in {unit}, but the function gets only its numbers, and sin, cos and tan take "
        "those as radians. Convert it to radians, or use np.deg2rad in the function."
    )


def warn_of_disagreement(named: Iterable[tuple[str, Unit | None]]) -> None:
    """If any two of these, or any of their factors, measure one thing in two ways."""
    parts = [(name, part) for name, unit in named if unit is not None for part in _factors(unit)]
    for (name, unit), (other_name, other) in combinations(parts, 2):
        ratio = factor(unit, other)
        if ratio is not None and not np.isclose(ratio, 1, 1e-12, 0):
            warn(
                f"{name} uses the unit {unit} and {other_name} uses {other}, but the solver sees "
                "only their numbers. Convert one, or make sure that the model allows for it."
            )
            return


def _factors(unit: Unit) -> list[Unit]:
    """Of km/s, km and s."""
    if hasattr(unit, "_units"):
        return [type(unit)(name) for name in unit._units]
    bases = list(getattr(unit, "bases", [unit]))
    return bases if getattr(unit, "scale", 1) == 1 else [*bases, unit]


def first_like(entry: Any, entries: Iterable[Any]) -> Any:
    """The first of `entries` that measures what `entry` does."""
    unit = unit_of(entry)
    if unit is None:
        return entry
    measured = (other for other in entries if unit_of(other) is not None)
    return next((other for other in measured if factor(unit, unit_of(other))), entry)


def units_in(name: str, tree: Any) -> list[tuple[str, Unit | None]]:
    """For `warn_of_disagreement`. A list is taken as `as_array` converts it."""
    if isinstance(tree, Mapping):
        return [pair for key, part in tree.items() for pair in units_in(f"{name}[{key!r}]", part)]
    if isinstance(tree, list | tuple) and len(tree) <= _MOST_KINDS:
        return [(name, unit_of(first_like(entry, tree))) for entry in tree]
    return [(name, unit_of(tree))]
