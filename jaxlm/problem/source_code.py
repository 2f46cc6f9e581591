"""What the code of a user's function shows, and of the user's other functions that it can reach."""

import dis
from collections import deque
from collections.abc import Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from jaxlm.problem.closures import LIBRARIES, names_in, read_by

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
        for part in _parts(node, package not in LIBRARIES or home == "jaxlm.models.model", names):
            if id(part) not in seen and not isinstance(part, _PLAIN):
                seen[id(part)] = part
                waiting.append(part)


def _parts(node: object, is_open: bool, names: set[str]) -> Iterator[object]:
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
