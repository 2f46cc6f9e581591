"""All that depends on the version of JAX. Results are right without any of it, only slower.

A forked process inherits JAX's runtime without its threads, and hangs when it needs one.
"""

import gc
import os
import warnings
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

_VERSION = jax.__version_info__[:2]
_NEWEST_TRIED = (0, 12)
_MANY_ROWS = 128

# From the id of a conversion that someone else holds, to the array that it was made from.
_sources: dict[int, weakref.ref[np.ndarray] | None] = {}


def is_tried() -> bool:
    """Whether this JAX is known to have the undocumented options and attributes below."""
    return bool(_VERSION <= _NEWEST_TRIED)


@cache
def warn_of_slow_batches() -> None:
    """Once in a process."""
    newest = ".".join(map(str, _NEWEST_TRIED))
    warnings.warn(
        f"This jaxlm was tried only up to JAX {newest}, so on JAX {jax.__version__} it leaves out "
        "the compiler settings that make batches on a CPU several times faster. Results are the "
        f"same. For full speed, upgrade jaxlm or install 'jax=={newest}.*'.",
        RuntimeWarning,
        stacklevel=2,
    )


def compiler_options(optimize: bool) -> dict[str, bool | int] | None:
    """For one eager program on a CPU."""
    if jax.default_backend() != "cpu" or not is_tried():
        return None
    # The older emitters compile twice as fast, to code that is as good.
    emitters = {"xla_cpu_use_fusion_emitters": False} if _VERSION == (0, 10) else {}
    effort = {} if optimize else {"xla_backend_optimization_level": 0}
    return {"xla_cpu_prefer_vector_width": 512, **emitters, **effort}


def one_function_scope() -> AbstractContextManager[None]:
    """A call that is traced within this is compiled as one function on a CPU."""
    scope: AbstractContextManager[None] = set_xla_metadata(
        xla_cpu_small_call="true", inlineable="false"
    )
    return scope


def vectorises_sums_of(rows: int) -> bool:
    """Whether one reduction with many results runs well along so many rows."""
    return bool(_VERSION < (0, 11) and rows >= _MANY_ROWS)


def refresh(constants: list[Any], function: object) -> None:
    """Give today's values, at today's precision, to the NumPy arrays that a function closed over.

    JAX remembers its conversion of a NumPy array for as long as anything holds the result, whether
    or not the array or the x64 setting has changed since. A `jit` of the user's that once saw a
    float64 array with x64 off would so hand every later trace its old float32 copy. For the same
    reason, jaxlm must not hold such a conversion itself: only `constants` may refer to them.
    """
    for i in [i for i, value in enumerate(constants) if isinstance(value, np.ndarray)]:
        conversion = weakref.ref(constants[i])
        constants[i] = np.array(constants[i])
        # One that outlives the list is older than this trace.
        source = _source_of(conversion(), function)
        if source is not None:
            constants[i] = source.astype(jax.dtypes.canonicalize_dtype(source.dtype))


def _source_of(conversion: np.ndarray | None, function: object) -> np.ndarray | None:
    if conversion is None:
        return None
    key = id(conversion)
    if key not in _sources:
        # JAX's memory refers to each source weakly, which is the only trail back to it.
        references: Iterator[weakref.ref[Any]]
        references = (r for r in gc.get_objects() if type(r) is weakref.ref)
        if gc.get_freeze_count():
            references = chain(references, _arrays_within(function))
        _sources[key] = next((r for r in references if _converts_to(r(), conversion)), None)
        weakref.finalize(conversion, _sources.pop, key, None)
    reference = _sources[key]
    return None if reference is None else reference()


def _arrays_within(root: object) -> Iterator[weakref.ref[np.ndarray]]:
    """Nearest first. The collector no longer lists frozen objects, but still follows them."""
    seen, waiting = {id(root)}, deque([root])
    while waiting:
        for child in gc.get_referents(waiting.popleft()):
            if id(child) not in seen:
                seen.add(id(child))
                waiting.append(child)
                if type(child) is np.ndarray:
                    yield weakref.ref(child)


def _converts_to(array: Any, conversion: np.ndarray) -> bool:
    if type(array) is not np.ndarray or array.shape != conversion.shape:
        return False
    return any(value is conversion for value in jax.make_jaxpr(lambda: array)().consts)


REMEDY = (
    "JAX cannot run in a process that was forked after it had started, and would hang. Start the "
    "workers with multiprocessing.get_context('spawn'), or give all data to jaxlm.fit_batch, which "
    "uses every core"
)

_has_started = _has_lost_threads = False


def has_lost_threads() -> bool:
    return _has_lost_threads


def about_to_run() -> None:
    """To be called before any use of the runtime."""
    global _has_started
    if _has_lost_threads:
        raise RuntimeError(f"{REMEDY}.")
    _has_started = True


def _before_fork() -> None:
    """The user may have started the runtime too. No public API tells, but its threads do."""
    global _has_started
    for name in Path("/proc/self/task").glob("*/comm"):
        with suppress(OSError):
            _has_started = _has_started or "XLA" in name.read_text()


def _in_child() -> None:
    global _has_lost_threads
    _has_lost_threads = _has_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
