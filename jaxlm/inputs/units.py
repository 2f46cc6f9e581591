"""Values that carry a unit: NumPy's durations, and quantities such as astropy's and pint's.

A model works on bare numbers. Where two inputs must share a unit, as `sigma` and `y` must, one is
converted. Other units that disagree get a warning, since only the model could say what is meant.
No library of units is imported: their objects are recognised by their attributes.
"""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any, Protocol, TypeAlias

import numpy as np

from jaxlm.extras import warn

# A longer list is taken for data in one unit, and its entries are not looked at one by one.
_LONGEST_MIXED_LIST = 100


class _LibraryUnit(Protocol):
    def __init__(self, name: str) -> None: ...
    def __rmul__(self, size: float) -> Any: ...
    def __pow__(self, exponent: int) -> "_LibraryUnit": ...


# The unit of a duration is its dtype.
Unit: TypeAlias = np.dtype[np.timedelta64] | _LibraryUnit
# The name of an input, as a message gives it, and its unit.
NamedUnit: TypeAlias = tuple[str, Unit | None]


def unit_of(value: object) -> Unit | None:
    """A list has the unit of its first entry, or the finest unit among its durations."""
    if isinstance(value, list | tuple):
        first = unit_of(value[0]) if value else None
        if isinstance(first, np.dtype):
            return np.result_type(*{u for u in map(unit_of, value) if isinstance(u, np.dtype)})
        return first
    value = _out_of_data_array(value)
    if hasattr(type(value), "to") or _is_nddata(value):
        unit: Unit | None = getattr(value, "unit", None)
        return getattr(value, "units", None) if unit is None else unit
    dtype: Any = getattr(value, "dtype", None)
    # pandas converts dates that have a time zone to the time since 1970.
    if _has_time_zone(dtype):
        return np.dtype(f"m8[{dtype.unit}]")
    return dtype if isinstance(dtype, np.dtype) and dtype.kind == "m" else None


def _out_of_data_array(value: Any) -> object:
    """The quantity that an xarray DataArray holds, or else the value itself."""
    is_labelled = hasattr(type(value), "dims") and hasattr(type(value), "data")
    return value.data if is_labelled and hasattr(type(value.data), "to") else value


def _is_nddata(value: object) -> bool:
    """NumPy reads these containers of astropy without their masks, or not at all."""
    return all(hasattr(type(value), part) for part in ("data", "mask", "uncertainty", "unit"))


def _has_time_zone(dtype: object) -> bool:
    return getattr(dtype, "tz", None) is not None


def unit_of_differences(unit: Unit) -> Unit:
    """It differs from `unit` on a logarithmic scale: AB magnitudes differ by magnitudes."""
    return getattr(unit, "function_unit", unit)


def is_duration(unit: Unit | None) -> bool:
    return isinstance(unit, np.dtype)


def conversion_factor(unit: Unit, target: Unit) -> float | None:
    """How many of `target` make a step of one `unit`; None if they measure different things."""
    try:
        if isinstance(unit, np.dtype) and isinstance(target, np.dtype):
            return float(np.array(1, unit) / np.array(1, target))
        if isinstance(unit, np.dtype) or isinstance(target, np.dtype):
            return None
        one, zero = (_magnitude(_quantity(size, unit).to(target)) for size in (1.0, 0.0))
        return float(one - zero)
    except (TypeError, ValueError, AttributeError):
        return None


def _quantity(size: float, unit: _LibraryUnit) -> Any:
    # pint refuses to multiply a unit with an offset.
    return unit._REGISTRY.Quantity(size, unit) if hasattr(unit, "_REGISTRY") else size * unit


def _magnitude(quantity: Any) -> Any:
    return quantity.magnitude if hasattr(type(quantity), "magnitude") else quantity.value


def without_unit(value: Any, name: str, target: Unit | None = None) -> object:
    """The numbers of `value`, converted to `target` if both have a unit. NaT becomes NaN."""
    unit, value = unit_of(value), _out_of_data_array(value)
    if _is_nddata(value):
        is_plain = unit is None or target is None
        numbers = value.data if is_plain else without_unit(value.data * unit, name, target)
        return numbers if value.mask is None else np.ma.array(numbers, mask=value.mask)
    if unit is None:
        return value
    if isinstance(value, list | tuple):
        return [without_unit(entry, name, unit if target is None else target) for entry in value]
    ratio = 1.0 if target is None else conversion_factor(unit, target)
    if ratio is None:
        warn(
            f"{name} is in {unit}, which cannot be converted to {target}, so its numbers are used "
            "as they are. Give it in that unit, or as plain numbers."
        )
    if isinstance(unit, np.dtype):
        if _has_time_zone(getattr(value, "dtype", None)):
            value = value.to_numpy(f"M8[{value.dtype.unit}]").view(unit)
        return np.ma.filled(np.asanyarray(value) / np.array(1, unit), np.nan) * (ratio or 1.0)
    numbers = _magnitude(value if target is None or ratio is None else value.to(target))
    is_masked = isinstance(value, np.ma.MaskedArray)
    return np.ma.array(numbers, mask=value.mask) if is_masked else numbers


def warn_of_duration(name: str, unit: Unit | None) -> None:
    if isinstance(unit, np.dtype):
        word = np.datetime_data(unit)[0]
        warn(
            f"{name} holds durations of type {unit}, so its numbers count in '{word}', and so do "
            "the parameters. To choose the unit, divide by one, such as np.timedelta64(1, 's')."
        )


def has_angle_not_in_radians(unit: Unit | None) -> bool:
    def is_other_angle(part: Any) -> bool:
        if hasattr(part, "_REGISTRY"):
            base = _quantity(1.0, part).to_base_units()
            return str(base.units) == "radian" and base.magnitude != 1
        return getattr(part, "physical_type", None) == "angle" and part.decompose().scale != 1

    return unit is not None and any(map(is_other_angle, _factors(unit)))


def warn_of_disagreement(named: Iterable[NamedUnit]) -> None:
    """Warn if two units, or any of their factors, measure one thing on different scales."""
    parts = [(name, part) for name, unit in named if unit is not None for part in _factors(unit)]
    for (name, unit), (other_name, other) in combinations(parts, 2):
        ratio = conversion_factor(unit, other)
        if ratio is not None and not np.isclose(ratio, 1, rtol=1e-12, atol=0):
            warn(
                f"{name} uses the unit {unit} and {other_name} uses {other}, but the solver sees "
                "only their numbers. Convert one, or make sure that the model allows for it."
            )
            return


def _factors(unit: Unit) -> list[Unit]:
    """The units that a compound one is made of: km and s for km/s."""
    if hasattr(unit, "_units"):
        return [type(unit)(name) for name in unit._units]
    bases = list(getattr(unit, "bases", [unit]))
    return bases if getattr(unit, "scale", 1) == 1 else [*bases, unit]


def first_of_same_kind(entry: object, entries: Iterable[object]) -> object:
    """The first of `entries` that measures what `entry` does. In a list, it sets their unit."""
    unit = unit_of(entry)
    if unit is None:
        return entry
    pairs = ((other, unit_of(other)) for other in entries)
    return next((a for a, own in pairs if own is not None and conversion_factor(unit, own)), entry)


def units_in(name: str, tree: object) -> list[NamedUnit]:
    """The units of a dict's, a list's or an array's numbers, once `as_array` has converted them."""
    if isinstance(tree, Mapping):
        return [pair for key, part in tree.items() for pair in units_in(f"{name}[{key!r}]", part)]
    if isinstance(tree, list | tuple) and len(tree) <= _LONGEST_MIXED_LIST:
        return [(name, unit_of(first_of_same_kind(entry, tree))) for entry in tree]
    return [(name, unit_of(tree))]
