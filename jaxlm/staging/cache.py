"""`jax.jit` with a bounded cache, since a notebook may define any number of models."""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxlm.staging.context import is_eager

F = TypeVar("F", bound=Callable[..., Any])

CAPACITY = 128


def _compiler_options(hasty: bool) -> dict[str, Any] | None:
    """For this one program only, and only on versions that are known to have them."""
    version = jax.__version_info__[:2]
    if jax.default_backend() != "cpu" or version > (0, 12):
        return None
    # The older emitters compile twice as fast, to code that is as good.
    emitters = {"xla_cpu_use_fusion_emitters": False} if version == (0, 10) else {}
    effort = {"xla_backend_optimization_level": 0} if hasty else {}
    return {"xla_cpu_prefer_vector_width": 512, **emitters, **effort}


@lru_cache(maxsize=CAPACITY)
def _jitted(
    function: Callable[..., Any], tree: Any, types: Hashable, eager: bool, hasty: bool
) -> Callable[..., Any]:
    # JAX keeps executables for as long as this closure lives.
    def jaxlm_call(*leaves: Any) -> Any:
        return function(*tree.unflatten(leaves))

    return jax.jit(jaxlm_call, compiler_options=_compiler_options(hasty) if eager else None)


def compiled(function: F, hasty: bool = False) -> F:
    """Compile a function of pytrees once for each structure and set of shapes.

    A `hasty` compilation takes half the time, and suits work that is less than the call around it.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
        # JAX may remember an old conversion of the user's own array; see `constants`.
        leaves = [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in leaves]
        return _jitted(function, tree, types, is_eager(), hasty)(*leaves)

    return cast(F, call)
