"""All that depends on the version of JAX, on its internals, or on undocumented behaviour of XLA.

Hints to the compiler change only the speed. A compiler that misreads one can abort the process, so
they are given only to the versions of JAX that were tried, and never if the environment variable
JAXLM_COMPILER_HINTS is 0 at import. The workarounds for JAX's caches keep results right, so they
have no switch.
"""

import gc
import operator
import os
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, reduce
from itertools import chain
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core, source_info_util

from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree, T

Value = TypeVar("Value")

_VERSION = jax.__version_info__[:2]
_NEWEST_TRIED = (0, 12)
_WANTS_HINTS = os.environ.get("JAXLM_COMPILER_HINTS") != "0"

# XLA's CPU compiler hands a sum of this many terms to a library, as of JAX 0.10.
LIBRARY_SIZE = 4096
# It does not vectorise a reduction across fits that has many more results than this.
MOST_SUMS_PER_LOOP = 3
# It does not unroll a longer sum, and then does not vectorise it across the fits.
LONGEST_UNROLLED_SUM = 13
# It needs no buffer for a constant of up to this many bytes.
_SMALL_CONSTANT = 8192
# In JAX 0.10, it vectorises a reduction with many results along at least this many rows.
_FEWEST_VECTORISED_ROWS = 128
# The attributes of a call that XLA is to compile as one function.
_AS_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}
# The primitive that marks a value as varying within a `shard_map`.
MARK_VARYING = "pvary"


def gives_hints() -> bool:
    return _WANTS_HINTS and _VERSION <= _NEWEST_TRIED


@cache
def warn_of_slow_batches() -> None:
    """Say once in a process why there are no hints, unless the user has turned them off."""
    if _WANTS_HINTS:
        newest = ".".join(map(str, _NEWEST_TRIED))
        warnings.warn(
            f"This jaxlm was tried only up to JAX {newest}, so on JAX {jax.__version__} it leaves "
            "out the compiler settings that make batches on a CPU several times faster. Results "
            f"are the same. For full speed, upgrade jaxlm or install 'jax=={newest}.*'.",
            RuntimeWarning,
            stacklevel=2,
        )


def chosen_device() -> jax.Device | str | None:
    """The device or the platform that the user has set with `jax.default_device`."""
    return getattr(jax.config, "jax_default_device", None)


def default_platform() -> str:
    """Where JAX runs what is not placed. `jax.default_backend` ignores the user's choice."""
    chosen = chosen_device() or jax.default_backend()
    return chosen if isinstance(chosen, str) else str(chosen.platform)


def compiler_options(optimize: bool) -> dict[str, bool | int] | None:
    """The options for a program that is called eagerly. A nested `jit` can take none."""
    if default_platform() != "cpu" or not gives_hints():
        return None
    # The older emitters compile twice as fast, to code that is as good.
    emitters = {"xla_cpu_use_fusion_emitters": False} if _VERSION == (0, 10) else {}
    effort = {} if optimize else {"xla_backend_optimization_level": 0}
    return {"xla_cpu_prefer_vector_width": 512, **emitters, **effort}


def vectorises_sums_of(rows: int) -> bool:
    """Whether one reduction with many results runs well along this many rows."""
    return _VERSION < (0, 11) and rows >= _FEWEST_VECTORISED_ROWS


def call_apart(function: Callable[..., object], values: Sequence[Array]) -> list[Array]:
    """The leaves of `function(*values)`, from a call that XLA fuses nothing into or out of.

    The function must use every argument; see `call_as_one_function`.
    """
    if not gives_hints():
        return list(jax.tree.leaves(jax.jit(function)(*lax.optimization_barrier(values))))
    # Traced first, so that the calls within it go unmarked, and are inlined.
    closed, _ = trace_afresh(jax.jit(function), *values)
    # The compiler would move a constant into the call, and abort on the unused argument.
    values = [
        lax.optimization_barrier(value) if a.size * a.dtype.itemsize > _SMALL_CONSTANT else value
        for value, a in zip(values, closed.in_avals, strict=True)
    ]
    with set_xla_metadata(**_AS_ONE_FUNCTION):
        return list(core.jaxpr_as_fun(closed)(*values))


@contextmanager
def without_hints() -> Iterator[None]:
    """For a lowering rule that traces. Its calls would inherit the hints of the call around it."""
    with set_xla_metadata(**dict.fromkeys(_AS_ONE_FUNCTION)):
        yield


def call_as_one_function(
    run: Callable[[Sequence[Array]], list[Array]],
    values: Sequence[Array],
    in_place: Collection[int] = (),
) -> list[Array]:
    """`run(values)` as one compiled function, which writes into the values at `in_place`."""

    def block(*values: Array) -> tuple[list[Array], Array | bool]:
        # The compiler aborts if it has optimised away every use of an argument. This use stays,
        # but it would cost a copy of an argument that is changed in place.
        corners = [
            lax.ne(lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()), np.zeros((), a.dtype))
            for place, a in enumerate(values)
            if a.size and place not in in_place
        ]
        return run(values), reduce(operator.xor, corners, False)

    return list(lax.optimization_barrier(call_apart(block, values))[:-1])


# Within this context, arrays are computed at once, even while a function is being traced.
outside_any_trace = jax.core.eval_context


def is_eager() -> bool:
    """False under `jit`, `grad`, `vmap` and the like, even if no argument is being traced."""
    with outside_any_trace():
        outside = core.get_opaque_trace_state()
    return bool(core.get_opaque_trace_state() == outside)


def bind(equation: core.JaxprEqn, values: Sequence[Value]) -> list[Value]:
    """Apply an equation's primitive, under the settings with which it was traced."""
    primitive = equation.primitive
    # The user's line stays with the operation, for messages that name it.
    with equation.ctx.manager, source_info_util.user_context(equation.source_info.traceback):
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def source_of_rule(equation: core.JaxprEqn) -> str:
    """The name, file and line of a `custom_jvp` rule, or nothing if JAX does not tell."""
    rule = equation.params.get("jvp_jaxpr_fun")
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None) or ""


def trace_afresh(function: Callable[..., T], *examples: PyTree) -> tuple[core.ClosedJaxpr, T]:
    """The jaxpr, and the shapes of the result, with the present values of the globals."""
    # JAX caches traces by function object, so it gets a new one.
    return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)


# JAX remembers its conversion of a NumPy array for as long as anything holds the result, even if
# the array or the x64 setting has changed since. So once a user's `jit` has seen a float64 array
# with x64 off, every later trace and call gets the old float32 copy.

# From the id of a conversion that someone else holds, to the array that it was made from.
_sources: dict[int, weakref.ref[object] | None] = {}


def as_unseen(leaves: list[object]) -> list[object]:
    """The arguments of a call, with a new view of each NumPy array, which JAX cannot remember."""
    return [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in leaves]


def refresh(constants: list[Array], function: object) -> None:
    """Replace JAX's conversions of the arrays that `function` closed over by up-to-date copies.

    Within jaxlm, only `constants` may refer to the conversions: one that outlives its place in that
    list is taken to be older than this trace.
    """
    for i in [i for i, value in enumerate(constants) if isinstance(value, np.ndarray)]:
        conversion = weakref.ref(constants[i])
        constants[i] = np.array(constants[i])
        if conversion() is not None and (_VERSION <= _NEWEST_TRIED or remembers_conversions()):
            source = _source_of(conversion(), function)
            if isinstance(source, np.ndarray):
                constants[i] = source.astype(jax.dtypes.canonicalize_dtype(source.dtype))


@cache
def remembers_conversions() -> bool:
    """Whether this JAX has the memory of conversions, as all that were tried do."""
    array = np.zeros(2)
    return any(_converts_to(array, held) for held in jax.make_jaxpr(lambda: array)().consts)


def _source_of(conversion: object, function: object) -> object:
    key = id(conversion)
    if key not in _sources:
        # JAX's memory refers to each source weakly, which is the only trail back to it.
        references: Iterator[weakref.ref[object]]
        references = (r for r in gc.get_objects() if type(r) is weakref.ref)
        if gc.get_freeze_count():
            references = chain(references, _arrays_within(function))
        _sources[key] = next((r for r in references if _converts_to(r(), conversion)), None)
        weakref.finalize(conversion, _sources.pop, key, None)
    reference = _sources[key]
    return None if reference is None else reference()


def _arrays_within(root: object) -> Iterator[weakref.ref[object]]:
    """The arrays that `root` reaches, nearest first. This finds those that `gc.freeze` hides."""
    seen, waiting = {id(root)}, deque([root])
    while waiting:
        for child in gc.get_referents(waiting.popleft()):
            if id(child) not in seen:
                seen.add(id(child))
                waiting.append(child)
                if type(child) is np.ndarray:
                    yield weakref.ref(child)


def _converts_to(array: object, conversion: object) -> bool:
    if type(array) is not np.ndarray or array.shape != getattr(conversion, "shape", None):
        return False
    return any(value is conversion for value in jax.make_jaxpr(lambda: array)().consts)


# A forked process inherits JAX's runtime without its threads, and hangs when it needs one.
FORK_REMEDY = (
    "JAX cannot run in a process that was forked after it had started, and would hang. Start the "
    "workers with multiprocessing.get_context('spawn'), or give all data to jaxlm.fit_batch, which "
    "uses every core"
)

_has_started = _has_lost_threads = False


def has_lost_threads() -> bool:
    return _has_lost_threads


def claim_runtime() -> None:
    """Call this before any use of JAX's runtime. It raises where that use would hang."""
    global _has_started
    if _has_lost_threads:
        raise RuntimeError(f"{FORK_REMEDY}.")
    _has_started = True


def _before_fork() -> None:
    """The user may have started the runtime too. No public API tells, but its threads' names do."""
    global _has_started
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):
            _has_started = _has_started or "XLA" in name.read_text()


def _in_child() -> None:
    global _has_lost_threads
    _has_lost_threads = _has_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
