"""The settings of JAX under which the solver's own code runs, whatever the caller has chosen.

All are scoped to this thread and to a `with` block.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import NamedTuple

import jax
import numpy as np

# The solver mixes flags and counts with floats, meets NaN as an ordinary outcome of a step, and
# steps on the host. By the name of each check that forbids this: its scope, and its lax value.
_RELAXED: dict[str, tuple[Callable[..., AbstractContextManager[object]], object]] = {
    "jax_numpy_dtype_promotion": (jax.numpy_dtype_promotion, "standard"),
    "jax_debug_nans": (jax.debug_nans, False),
    "jax_debug_infs": (jax.debug_infs, False),
    "jax_transfer_guard_host_to_device": (jax.transfer_guard_host_to_device, "allow"),
    "jax_transfer_guard_device_to_host": (jax.transfer_guard_device_to_host, "allow"),
    "jax_transfer_guard_device_to_device": (jax.transfer_guard_device_to_device, "allow"),
}


def full_precision() -> AbstractContextManager[object]:
    """Multiply matrices at full precision, unless the user has chosen another.

    An accelerator's default keeps too few digits to converge.
    """
    return nullcontext() if _chosen_precision() else jax.default_matmul_precision("highest")


@contextmanager
def relaxed() -> Iterator[None]:
    """Turn off those of JAX's checks that are meant for the caller's own code."""
    with ExitStack() as stack:
        for name, (scope, value) in _RELAXED.items():
            if getattr(jax.config, name) not in (None, value):
                stack.enter_context(scope(value))
        yield


@contextmanager
def solver_settings() -> Iterator[None]:
    with relaxed(), full_precision():
        yield


class Arithmetic(NamedTuple):
    """The settings at a call, for code that JAX traces after the call has returned."""

    x64: bool
    matmul_precision: str

    @classmethod
    def now(cls) -> "Arithmetic":
        x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        return cls(bool(x64), _chosen_precision() or "highest")

    @contextmanager
    def scope(self) -> Iterator[None]:
        precision = jax.default_matmul_precision(self.matmul_precision)
        with jax.enable_x64(self.x64), precision, relaxed():
            yield


def _chosen_precision() -> str | None:
    return getattr(jax.config, "jax_default_matmul_precision", None)
