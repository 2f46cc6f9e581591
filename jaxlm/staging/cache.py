"""`jax.jit` with a bounded cache, since a notebook may define any number of models."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

CAPACITY = 128


@lru_cache(maxsize=CAPACITY)
def _jitted(function: Callable[..., Any], tree: Any, types: Hashable) -> Callable[..., Any]:
    # JAX keeps executables for as long as this closure lives.
    def jaxlm_call(*leaves: Any) -> Any:
        return function(*tree.unflatten(leaves))

    return jax.jit(jaxlm_call)


def compiled(function: F) -> F:
    """Compile a function of pytrees once for each structure and set of shapes."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
        return _jitted(function, tree, types)(*leaves)

    return cast(F, call)
