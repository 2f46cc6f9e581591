"""`jax.jit` with a bounded cache, since a notebook may define any number of models.

A JAX function of rows, run from the host in chunks of one size, so that it compiles once.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxlm.codegen import internals
from jaxlm.codegen.internals import compiler_options
from jaxlm.numerics import HostArray
from jaxlm.pytrees import PyTree, T
from jaxlm.tracing.settings import full_precision

P = ParamSpec("P")
Shared = TypeVar("Shared")
Argument = TypeVar("Argument")

CAPACITY = 128
# Copying so many entries for each call would cost more than handing them to JAX once.
_LARGE = 4096


def is_eager() -> bool:
    """False under `jit`, `grad`, `vmap` and the like, even if no argument is being traced."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return bool(get_opaque_trace_state() == outside)


@lru_cache(maxsize=CAPACITY)
def _jitted(
    function: Callable[..., PyTree], tree: Any, types: Hashable, eager: bool, optimize: bool
) -> Callable[..., PyTree]:
    # JAX keeps executables for as long as this closure lives.
    def jaxlm_call(*leaves: Any) -> PyTree:
        with full_precision():
            return function(*tree.unflatten(leaves))

    return jax.jit(jaxlm_call, compiler_options=compiler_options(optimize) if eager else None)


def _look_up(
    function: Callable[..., PyTree], arguments: Sequence[PyTree], optimize: bool
) -> tuple[Callable[..., PyTree], list[Any]]:
    internals.about_to_run()
    leaves, tree = jax.tree.flatten(arguments)
    types = tuple((getattr(a, "shape", ()), getattr(a, "dtype", None)) for a in leaves)
    # JAX may remember an old conversion of the user's own array; see `versions.refresh`.
    leaves = [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in leaves]
    return _jitted(function, tree, types, is_eager(), optimize), leaves


def compiled(function: Callable[P, T], optimize: bool = True) -> Callable[P, T]:
    """Compile a function of pytrees once for each structure and set of shapes.

    Not to `optimize` takes half the time, and suits work that is less than the call around it.
    """

    @wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        jitted, leaves = _look_up(function, arguments, optimize)
        return jitted(*leaves)

    return cast(Callable[P, T], call)


def executable(function: Callable[P, T], *examples: PyTree) -> Callable[P, T]:
    """`compiled(function)` as this thread would compile it, for threads that lack its settings."""
    jitted, leaves = _look_up(function, examples, optimize=True)
    call = cast(Any, jitted).lower(*leaves).compile()
    return cast(Callable[P, T], lambda *arguments: call(*jax.tree.leaves(arguments)))


def for_host(function: Callable[P, T]) -> Callable[P, T]:
    """A small JAX function as one that gives NumPy arrays."""
    call = compiled(function, optimize=False)
    return cast(Callable[P, T], lambda *given: jax.tree.map(np.asarray, call(*given)))  # type: ignore[call-arg]


def compiled_partial(
    function: Callable[[Shared, Argument], T], shared: Shared, like: Argument, optimize: bool
) -> Callable[[Argument], T]:
    """`compiled(function)` with its first argument given, and so with less work in each call."""
    jitted, leaves = _look_up(function, (shared, like), optimize)
    held = leaves[: len(leaves) - len(jax.tree.leaves(like))]
    held = [jax.device_put(a) if type(a) is np.ndarray and a.size > _LARGE else a for a in held]
    return lambda argument: cast(T, jitted(*held, *jax.tree.leaves(argument)))


def in_chunks(
    function: Callable[[Shared, Argument], T],
    shared: Shared,
    rows: Argument,
    size: int,
    optimize: bool = False,
) -> T:
    """`function(shared, rows)` in NumPy. All arrays of `rows` but scalars have one first axis."""
    leaves, tree = jax.tree.flatten(rows)
    count = next(len(leaf) for leaf in leaves if leaf.ndim)

    def piece(leaf: HostArray, start: int) -> HostArray:
        if start + size <= count:
            return leaf[start : start + size]
        # The last row fills up, as the function may not be defined on zeros.
        return leaf.take(np.arange(start, start + size), 0, mode="clip")

    chunks = [
        tree.unflatten([piece(leaf, start) if leaf.ndim else leaf for leaf in leaves])
        for start in range(0, count, size)
    ]
    results = list(map(compiled_partial(function, shared, chunks[0], optimize), chunks))
    return cast(T, jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results))
