"""`jax.jit` with a bounded cache, since a notebook may define any number of models."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxlm.codegen.internals import (
    as_unseen,
    chosen_device,
    claim_runtime,
    compiler_options,
    is_eager,
)
from jaxlm.numerics import Array, HostArray
from jaxlm.pytrees import T, map_leaves
from jaxlm.tracing.settings import full_precision

P = ParamSpec("P")
Shared = TypeVar("Shared")
Argument = TypeVar("Argument")

# How many compiled programs are kept.
CAPACITY = 128
# Copying more entries for each call would cost more than handing them to JAX once.
_MOST_COPIED = 4096


@lru_cache(maxsize=CAPACITY)
def _jitted(
    function: Callable[..., object], tree: PyTreeDef, key: Hashable, eager: bool, optimize: bool
) -> jax.stages.Wrapped:
    # JAX keeps executables for as long as this closure lives.
    def jaxlm_call(*leaves: Array) -> object:
        with full_precision():
            return function(*tree.unflatten(leaves))

    return jax.jit(jaxlm_call, compiler_options=compiler_options(optimize) if eager else None)


def _look_up(
    function: Callable[..., object], arguments: Sequence[object], optimize: bool
) -> tuple[jax.stages.Wrapped, list[object]]:
    """The jitted function for these arguments, and the leaves to call it with."""
    claim_runtime()
    leaves, tree = jax.tree.flatten(arguments)
    types = tuple((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
    # The compiler's options depend on the device.
    return _jitted(function, tree, (types, chosen_device()), is_eager(), optimize), as_unseen(
        leaves
    )


def compiled(function: Callable[P, T], optimize: bool = True) -> Callable[P, T]:
    """Compile a function of pytrees once for each structure and set of shapes.

    `optimize=False` halves the time to compile, and suits work that costs less than its call.
    """

    @wraps(function)
    def call(*arguments: object) -> object:
        jitted, leaves = _look_up(function, arguments, optimize)
        return jitted(*leaves)

    return cast(Callable[P, T], call)


def executable(function: Callable[P, T], *examples: object) -> Callable[P, T]:
    """`compiled(function)` as this thread would compile it, for threads that lack its settings."""
    jitted, leaves = _look_up(function, examples, optimize=True)
    call = jitted.lower(*leaves).compile()
    return cast(Callable[P, T], lambda *arguments: call(*jax.tree.leaves(arguments)))


def for_host(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a small JAX function to one that returns NumPy arrays."""
    call: Callable[..., T] = compiled(function, optimize=False)
    return cast(Callable[P, T], lambda *given: jax.tree.map(np.asarray, call(*given)))


def compiled_partial(
    function: Callable[[Shared, Argument], T], shared: Shared, like: Argument, optimize: bool
) -> Callable[[Argument], T]:
    """`compiled(function)` with its first argument given, and so with less work in each call."""
    jitted, leaves = _look_up(function, (shared, like), optimize)
    held = [
        jax.device_put(leaf) if type(leaf) is np.ndarray and leaf.size > _MOST_COPIED else leaf
        for leaf in leaves[: len(leaves) - len(jax.tree.leaves(like))]
    ]
    return lambda argument: jitted(*held, *jax.tree.leaves(argument))


def in_chunks(
    function: Callable[[Shared, Argument], T],
    shared: Shared,
    rows: Argument,
    size: int,
    optimize: bool = False,
) -> T:
    """`function(shared, rows)` as NumPy arrays, `size` rows at a time, so that it compiles once.

    The arrays of `rows` share their first axis. Scalars go to every chunk.
    """
    leaves, tree = jax.tree.flatten(rows)
    count = next(len(leaf) for leaf in leaves if leaf.ndim)

    def piece(leaf: HostArray, start: int) -> HostArray:
        if start + size <= count:
            return leaf[start : start + size]
        # The last row is repeated, as the function may not be defined on zeros.
        return leaf.take(np.arange(start, start + size), 0, mode="clip")

    chunks = [
        tree.unflatten([piece(leaf, start) if leaf.ndim else leaf for leaf in leaves])
        for start in range(0, count, size)
    ]
    results = list(map(compiled_partial(function, shared, chunks[0], optimize), chunks))
    return map_leaves(lambda *parts: np.concatenate(parts)[:count], *results)
