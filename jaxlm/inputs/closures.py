"""The data that a user's function reads beside its arguments: closures, globals and attributes.

JAX takes neither pandas objects nor big-endian arrays. If a trace fails, it is tried again on a
copy of the function that reads plain arrays in their place. The original stays as it is.

What the code of a user's function shows, and of the user's other functions that it can reach.
"""

import copy
import dis
from collections import deque
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxlm.inputs.arrays import as_array, column_names, is_array_like
from jaxlm.inputs.units import unit_of

F = TypeVar("F")

_DEEPEST, _LONGEST_LIST = 12, 1000
# The user's data are not to be found inside these.
LIBRARIES = frozenset("builtins jax jaxlib jaxlie jaxlm numpy optax scipy".split())


class _Columns(dict[Any, Any]):
    """A table, whose columns are attributes too. Only those that are read are converted."""

    def __getitem__(self, name: Any) -> Any:
        return _plain(super().__getitem__(name))

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def with_plain_arrays(function: F) -> F:
    """The very function, if there is nothing to convert."""
    return cast(F, _mapped(function, _plain, {}, _DEEPEST))


def data_of(function: object) -> list[Any]:
    """The arrays, columns and quantities that it can reach."""
    found: list[Any] = []

    def note(value: Any) -> Any:
        names = column_names(value)
        found.extend([value] if names is None else [value[name] for name in names])
        return value

    _mapped(function, note, {}, _DEEPEST)
    return found


def _plain(value: Any) -> Any:
    if (names := column_names(value)) is not None:
        return _Columns({name: value[name] for name in names})
    is_plain = type(value) is np.ndarray and value.dtype.isnative and unit_of(value) is None
    # A residual has no missing points, so NaN could not stand for a mask.
    if is_plain or isinstance(value, np.number) or np.ma.is_masked(value):
        return value
    try:
        return as_array(value, "An array that the function reads")
    except (TypeError, ValueError):
        return value


def _mapped(
    node: Any, convert: Callable[[Any], Any], done: dict[int, tuple[Any, Any]], depth: int
) -> Any:
    """`node` with its data converted. What holds nothing that changes is not copied.

    `done` holds each node beside its result, so that the ids of temporary ones stay theirs.
    """
    if id(node) in done:
        return done[id(node)][1]
    if not depth or isinstance(node, jax.Array | type | ModuleType):
        return node
    done[id(node)] = node, node
    if is_array_like(node) or column_names(node) is not None:
        done[id(node)] = node, convert(node)
    else:
        parts, rebuild = _parts(node)
        changed = {key: _mapped(part, convert, done, depth - 1) for key, part in parts.items()}
        if any(changed[key] is not part for key, part in parts.items()):
            done[id(node)] = node, rebuild(changed)
    return done[id(node)][1]


def _parts(node: Any) -> tuple[dict[Any, Any], Callable[[dict[Any, Any]], Any]]:
    """What an object holds, and a way to make its like from other parts."""
    if isinstance(node, FunctionType):
        return read_by(node), partial(_function_like, node)
    if isinstance(node, MethodType):
        return {0: node.__func__, 1: node.__self__}, lambda new: MethodType(new[0], new[1])
    if isinstance(node, partial):
        held = {0: node.func, 1: node.args, 2: node.keywords}
        return held, lambda new: partial(new[0], *new[1], **new[2])
    if isinstance(node, list | tuple) and len(node) <= _LONGEST_LIST:
        make = getattr(node, "_make", type(node))
        return dict(enumerate(node)), lambda new: make(new.values())
    if type(node) is dict and len(node) <= _LONGEST_LIST:
        return node, dict
    is_own = type(node).__module__.partition(".")[0] not in LIBRARIES
    return getattr(node, "__dict__", {}) if is_own else {}, partial(_object_like, node)


def _object_like(node: object, attributes: dict[str, Any]) -> object:
    like = copy.copy(node)
    vars(like).update(attributes)
    return like


def read_by(function: FunctionType) -> dict[Any, Any]:
    """Its defaults, its cells by their places, and its globals by their names."""
    held: dict[Any, Any] = {None: (function.__defaults__, function.__kwdefaults__)}
    for place, cell in enumerate(function.__closure__ or ()):
        try:
            held[place] = cell.cell_contents
        except ValueError:
            continue
    if (function.__module__ or "").partition(".")[0] in LIBRARIES:
        return held
    names = set(names_in(function.__code__)) & function.__globals__.keys()
    return held | {name: function.__globals__[name] for name in names}


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


def _function_like(function: FunctionType, held: dict[Any, Any]) -> FunctionType:
    scope = function.__globals__ | {key: part for key, part in held.items() if isinstance(key, str)}
    cells = enumerate(function.__closure__ or ())
    closure = tuple(CellType(held[place]) if place in held else cell for place, cell in cells)
    like = FunctionType(function.__code__, scope, function.__name__, held[None][0], closure)
    like.__kwdefaults__ = held[None][1]
    return like


_MOST_OBJECTS = 400
_PLAIN = (str, float, int, type, type(None), np.ndarray)
_OF_JAX = frozenset({"jax", "jaxlib", "jaxlie"})
_TRIGONOMETRY = frozenset({"sin", "cos", "tan"})
_CONVERSIONS = frozenset({"deg2rad", "radians", "pi"})


def may_update_numpy_in_place(function: object) -> bool:
    """Whether it is not written for JAX, and has `+=` or its like, or sorts."""
    names, updates = set[str](), False
    for node, package in _reached(function, names):
        if package in _OF_JAX and (callable(node) or isinstance(node, ModuleType)):
            return False
        if isinstance(node, FunctionType) and package not in LIBRARIES:
            updates |= _has_augmented_assignment(node.__code__)
    return "at" not in names and (updates or "sort" in names)


def expects_radians(function: object) -> bool:
    """Whether it takes a sine, cosine or tangent, and shows no sign of converting an angle."""
    names = set[str]()
    deque(_reached(function, names), maxlen=0)
    return bool(names & _TRIGONOMETRY) and not names & _CONVERSIONS


def _reached(function: object, names: set[str]) -> Iterator[tuple[object, str]]:
    """Each object with its package. `names` gets the globals and attributes that the code reads."""
    waiting, seen = deque([function]), {id(function): function}
    while waiting and len(seen) < _MOST_OBJECTS:
        node = waiting.popleft()
        is_named = isinstance(node, FunctionType) or hasattr(type(node), "__wrapped__")
        home = node.__name__ if isinstance(node, ModuleType) else None
        home = home or (node if is_named else type(node)).__module__ or ""
        package = home.partition(".")[0]
        yield node, package
        if isinstance(node, FunctionType) and package not in LIBRARIES:
            names.update(names_in(node.__code__))
        for part in _named_members(
            node, package not in LIBRARIES or home == "jaxlm.models.model", names
        ):
            if id(part) not in seen and not isinstance(part, _PLAIN):
                seen[id(part)] = part
                waiting.append(part)


def _named_members(node: object, is_open: bool, names: set[str]) -> Iterator[object]:
    """Of a module or a class, only what some code has named."""
    if isinstance(node, FunctionType):
        yield from read_by(node).values()
    elif isinstance(node, MethodType):
        yield from (node.__func__, node.__self__)
    elif isinstance(node, partial):
        yield from (node.func, node.args, node.keywords)
    elif isinstance(node, list | tuple | dict):
        entries = node.values() if isinstance(node, dict) else node
        yield from entries if len(node) < _MOST_OBJECTS // 4 else ()
    elif is_open and isinstance(node, ModuleType):
        yield from (vars(node)[name] for name in names & vars(node).keys())
    elif is_open and not hasattr(type(node), "__array__"):
        yield from getattr(node, "__dict__", {}).values()
        methods = (a for cls in type(node).__mro__ for a in vars(cls).values())
        yield from (method for method in methods if isinstance(method, FunctionType))


@lru_cache(maxsize=1024)
def _has_augmented_assignment(code: CodeType) -> bool:
    steps = dis.get_instructions(code)
    if any(step.opname == "BINARY_OP" and step.argrepr.endswith("=") for step in steps):
        return True
    return any(_has_augmented_assignment(a) for a in code.co_consts if isinstance(a, CodeType))
