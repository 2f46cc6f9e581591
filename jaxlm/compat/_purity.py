"""Whether tracing a function can be noticed, judged from its code without running it.

The judgement errs on the side of no. It accepts arithmetic and `jax` calls on numbers and arrays,
and helpers that keep to the same. It refuses anything that stores, catches an exception, or
reaches an object or a library that it does not know.
"""

import dis
import numbers
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "IMPORT_")
_MUTATORS = frozenset(
    "append extend insert pop popitem remove clear update setdefault sort reverse fill put resize "
    "tofile dump __setitem__ __iadd__".split()
)
_BUILTINS = frozenset("abs enumerate len list pow range reversed slice sum tuple zip".split())
# These call a method of their argument, so they work on traced values too.
_NUMPY_FUNCTIONS = frozenset("mean prod reshape squeeze sum transpose".split())
# Larger containers would take longer to search than to solve with.
_MOST_ITEMS = 1000


def is_pure(*values: Any) -> bool:
    """`values` are a function and the arguments that it will get."""
    return _is_inert(values, frozenset(), set())


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]] | None:
    """The globals and attributes that the code reads, or None if it has an effect."""
    loaded, attributes, rebound = set(), set(), set()
    for step in dis.get_instructions(code):
        if step.opname.startswith(_STORES) or step.opname == "POP_EXCEPT":
            return None
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            loaded.add(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            attributes.add(step.argval)
        elif step.opname == "STORE_DEREF":
            rebound.add(step.argval)
    for inner in (constant for constant in code.co_consts if isinstance(constant, CodeType)):
        if (names := _names(inner)) is None:
            return None
        loaded, attributes = loaded | names[0], attributes | names[1]
    if attributes & _MUTATORS or rebound.intersection(code.co_freevars):
        return None
    return frozenset(loaded), frozenset(attributes)


def _is_inert(value: Any, attributes: frozenset[str], seen: set[int]) -> bool:
    """`attributes` are those that the code which holds `value` may read from it."""
    if value is None or isinstance(value, numbers.Number | str | np.generic | jax.Array | slice):
        return True
    if type(value) is np.ndarray:
        return value.dtype != object
    if type(value) in (tuple, list, dict):
        items = value.values() if isinstance(value, dict) else value
        if len(items) > _MOST_ITEMS or id(value) in seen:
            return False
        return all(_is_inert(item, attributes, seen | {id(value)}) for item in items)
    if isinstance(value, ModuleType):
        return _is_inert_module(value, attributes)
    if isinstance(value, partial):
        return _is_inert((value.func, value.args, value.keywords), attributes, seen)
    if _is_of_jax(getattr(value, "__module__", None)) and callable(value):
        return True
    if _is_of_jax(type(value).__module__) and hasattr(value, "__wrapped__"):
        return _is_inert(value.__wrapped__, attributes, seen)
    return isinstance(value, FunctionType) and _is_pure_function(value, seen)


def _is_of_jax(module: Any) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in ("jax", "jaxlib")


def _is_inert_module(module: ModuleType, attributes: frozenset[str]) -> bool:
    if module.__name__ not in ("numpy", "math"):
        return _is_of_jax(module.__name__)
    used = attributes.intersection(dir(module)) - _NUMPY_FUNCTIONS
    return all(isinstance(vars(module).get(name, module), float | None) for name in used)


def _is_pure_function(function: FunctionType, seen: set[int]) -> bool:
    if id(function) in seen:
        return True
    if (names := _names(function.__code__)) is None:
        return False
    loaded, attributes = names
    scope = function.__globals__
    try:
        held = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        return False
    held += [scope[name] for name in loaded if name in scope]
    held += [function.__defaults__, function.__kwdefaults__]
    known = all(name in scope or name in _BUILTINS for name in loaded)
    return known and _is_inert(held, attributes, seen | {id(function)})
