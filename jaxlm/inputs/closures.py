"""What a user's function reads beside its arguments: closures, globals and attributes.

`_contents` opens one object, and two walks are built on it.

`_mapped` visits the data, and can copy the function with other data. JAX takes neither pandas
objects nor big-endian arrays, so a trace that fails is tried again on a copy that reads plain
arrays. The original stays as it is.

`_reachable` visits the code, also in modules and classes, to guess what the function does.
"""

import copy
import dis
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, cast

import jax
import numpy as np

from jaxlm.extras import warn
from jaxlm.inputs.arrays import as_array, columns_of, is_array_like
from jaxlm.inputs.units import NamedUnit, has_angle_not_in_radians, unit_of
from jaxlm.pytrees import T

_Key = int | str | None

# A function may reach all of the user's program, so the search for data stops at this depth.
_DEEPEST = 12
# To bound its time, the search for data opens no longer list or dict.
_LONGEST_DATA_LIST = 1000
# The search for code runs in every call. It stops after this many objects.
_MOST_OBJECTS = 400
# A list or dict of this length would use up much of that budget, so it is not opened.
_LONG_CODE_LIST = _MOST_OBJECTS // 4
# These packages hold neither the user's data nor the user's code.
_LIBRARIES = frozenset("builtins jax jaxlib jaxlie jaxlm numpy optax scipy".split())
_JAX_PACKAGES = frozenset({"jax", "jaxlib", "jaxlie"})
_TYPES_WITHOUT_CODE = (str, float, int, type, type(None), np.ndarray)
_TRIGONOMETRY = frozenset({"sin", "cos", "tan"})
_ANGLE_CONVERSIONS = frozenset({"deg2rad", "radians", "pi"})


def _contents(node: object) -> tuple[dict[_Key, object], Callable[..., object]]:
    """What an object holds, and a function that makes a copy of it with other contents."""
    if isinstance(node, FunctionType):
        return _read_by(node), partial(_function_with, node)
    if isinstance(node, MethodType):
        return {0: node.__func__, 1: node.__self__}, lambda new: MethodType(new[0], new[1])
    if isinstance(node, partial):
        held: dict[_Key, object] = {0: node.func, 1: node.args, 2: node.keywords}
        return held, lambda new: partial(new[0], *new[1], **new[2])
    if isinstance(node, list | tuple) and len(node) <= _LONGEST_DATA_LIST:
        make = getattr(node, "_make", type(node))
        return dict(enumerate(node)), lambda new: make(new.values())
    if type(node) is dict and len(node) <= _LONGEST_DATA_LIST:
        return node, dict
    is_users = type(node).__module__.partition(".")[0] not in _LIBRARIES
    return getattr(node, "__dict__", {}) if is_users else {}, partial(_object_with, node)


def _read_by(function: FunctionType) -> dict[_Key, object]:
    """A function's defaults under None, its cells by their places, and its globals by name."""
    held: dict[_Key, object] = {None: (function.__defaults__, function.__kwdefaults__)}
    for place, cell in enumerate(function.__closure__ or ()):
        try:
            held[place] = cell.cell_contents
        except ValueError:  # the variable is not yet assigned
            continue
    if (function.__module__ or "").partition(".")[0] in _LIBRARIES:
        return held
    names = set(_names_in(function.__code__)) & function.__globals__.keys()
    return held | {name: function.__globals__[name] for name in names}


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code, or a function defined in it, refers to."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _function_with(function: FunctionType, held: dict[_Key, Any]) -> FunctionType:
    scope = function.__globals__ | {key: part for key, part in held.items() if isinstance(key, str)}
    cells = enumerate(function.__closure__ or ())
    closure = tuple(CellType(held[place]) if place in held else cell for place, cell in cells)
    copied = FunctionType(function.__code__, scope, function.__name__, held[None][0], closure)
    copied.__kwdefaults__ = held[None][1]
    return copied


def _object_with(node: object, attributes: dict[str, object]) -> object:
    copied = copy.copy(node)
    vars(copied).update(attributes)
    return copied


class _Columns(dict[object, object]):
    """A table, whose columns are attributes too. Only those that are read are converted."""

    def __getitem__(self, name: object) -> object:
        return _plain(super().__getitem__(name))

    def __getattr__(self, name: str) -> object:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def with_plain_arrays(function: T) -> T:
    """A copy that reads arrays which JAX takes, or the function itself if it does so already."""
    return cast(T, _mapped(function, _plain, {}, _DEEPEST))


def data_of(function: object) -> list[object]:
    """The arrays, columns and quantities that a function can reach."""
    found: list[object] = []

    def note(value: object) -> object:
        columns = columns_of(value)
        found.extend([value] if columns is None else columns.values())
        return value

    _mapped(function, note, {}, _DEEPEST)
    return found


def _plain(value: object) -> object:
    if (columns := columns_of(value)) is not None:
        return _Columns(columns)
    is_plain = type(value) is np.ndarray and value.dtype.isnative and unit_of(value) is None
    # A residual has no missing points, so NaN could not stand for a mask.
    if is_plain or isinstance(value, np.number) or np.ma.is_masked(value):
        return value
    try:
        return as_array(value, "An array that the function reads")
    except (TypeError, ValueError):
        return value


def _mapped(
    node: object,
    convert: Callable[[object], object],
    done: dict[int, tuple[object, object]],
    depth: int,
) -> object:
    """`node` with its arrays and tables converted. An object is copied only if one in it changes.

    `done` keeps each node alive beside its result, so that no other object can get its id.
    """
    if id(node) in done:
        return done[id(node)][1]
    if not depth or isinstance(node, jax.Array | type | ModuleType):
        return node
    done[id(node)] = node, node
    if is_array_like(node) or columns_of(node) is not None:
        done[id(node)] = node, convert(node)
    else:
        parts, rebuild = _contents(node)
        changed = {key: _mapped(part, convert, done, depth - 1) for key, part in parts.items()}
        if any(changed[key] is not part for key, part in parts.items()):
            done[id(node)] = node, rebuild(changed)
    return done[id(node)][1]


def may_update_numpy_in_place(function: object) -> bool:
    """Whether a function is not written for JAX, and has `+=` or the like, or sorts."""
    names, updates = set[str](), False
    for node, package in _reachable(function, names):
        if package in _JAX_PACKAGES and (callable(node) or isinstance(node, ModuleType)):
            return False
        if isinstance(node, FunctionType) and package not in _LIBRARIES:
            updates |= _has_augmented_assignment(node.__code__)
    return "at" not in names and (updates or "sort" in names)


def warn_of_angles(function: object, named: Iterable[NamedUnit]) -> None:
    """Warn if an angle not in radians meets a sine, cosine or tangent, and no conversion shows."""
    angles = [(name, unit) for name, unit in named if has_angle_not_in_radians(unit)]
    if not angles:
        return
    names = set[str]()
    deque(_reachable(function, names), maxlen=0)
    if names & _TRIGONOMETRY and not names & _ANGLE_CONVERSIONS:
        name, unit = angles[0]
        warn(
            f"{name} is in {unit}, but the function gets only its numbers, and sin, cos and tan "
            "take those as radians. Convert it to radians, or use np.deg2rad in the function."
        )


def _reachable(function: object, names: set[str]) -> Iterator[tuple[object, str]]:
    """Yield each object with its package, and add to `names` those that the user's code uses."""
    waiting, seen = deque([function]), {id(function): function}
    while waiting and len(seen) < _MOST_OBJECTS:
        node = waiting.popleft()
        is_function = isinstance(node, FunctionType) or hasattr(type(node), "__wrapped__")
        module = node.__name__ if isinstance(node, ModuleType) else None
        module = module or (node if is_function else type(node)).__module__ or ""
        package = module.partition(".")[0]
        yield node, package
        if isinstance(node, FunctionType) and package not in _LIBRARIES:
            names.update(_names_in(node.__code__))
        # A `Model` is ours, but may wrap the user's functions.
        is_users = package not in _LIBRARIES or module == "jaxlm.models.model"
        for part in _may_hold_code(node, is_users, names):
            if id(part) not in seen and not isinstance(part, _TYPES_WITHOUT_CODE):
                seen[id(part)] = part
                waiting.append(part)


def _may_hold_code(node: object, is_users: bool, names: set[str]) -> Iterator[object]:
    """An object's contents and methods. Of a module, only the members that are in `names`."""
    if isinstance(node, FunctionType | MethodType | partial):
        yield from _contents(node)[0].values()
    elif isinstance(node, list | tuple | dict):
        entries = node.values() if isinstance(node, dict) else node
        yield from entries if len(node) < _LONG_CODE_LIST else ()
    elif is_users and isinstance(node, ModuleType):
        yield from (vars(node)[name] for name in names & vars(node).keys())
    elif is_users and not hasattr(type(node), "__array__"):
        yield from getattr(node, "__dict__", {}).values()
        members = (a for cls in type(node).__mro__ for a in vars(cls).values())
        yield from (member for member in members if isinstance(member, FunctionType))


@lru_cache(maxsize=1024)
def _has_augmented_assignment(code: CodeType) -> bool:
    steps = dis.get_instructions(code)
    if any(step.opname == "BINARY_OP" and step.argrepr.endswith("=") for step in steps):
        return True
    return any(_has_augmented_assignment(a) for a in code.co_consts if isinstance(a, CodeType))
