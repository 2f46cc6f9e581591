"""Which way a batch runs on each platform, and in what sizes.

Users get the defaults. Tests and benchmarks choose others with `scheduled`, for example to run an
accelerator's schedule on a CPU, in sizes so small that a few hundred fits take every branch.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import jax

from jaxlm.codegen.internals import default_platform
from jaxlm.numerics import Array


@dataclass(frozen=True)
class Schedule:
    """Only the fields that shape compiled code take part in comparisons, and so in cache keys."""

    # These platforms run the first pass in vector lanes, and all others in stages.
    lane_platforms: tuple[str, ...] = ("cpu",)
    # More threads than the largest GPUs run at once, given the registers that a step takes.
    slab_width: int = 1 << 17
    # Each stage compiles the step again.
    max_stages: int = 4
    # A narrower stage would be no faster.
    min_stage_width: int = 32
    # Up to this width, a step is no slower than the test for the end, which waits for the device.
    narrow_stage_width: int = 1 << 13
    # Called whenever a solver is traced.
    on_trace: Callable[[Literal["lanes", "stages", "single"]], object] = lambda solver: None
    # Called on the host at each step of a stage, with its width and the number of running fits.
    on_step: Callable[[Array, Array], None] | None = None

    # The devices for an eager batch that nothing places. By default, all local ones.
    devices: tuple[jax.Device, ...] = field(default=(), compare=False)
    # The free memory of each device. By default the device is asked.
    free_bytes: int | None = field(default=None, compare=False)
    # How much is read from disk at a time: large beside a file's chunks, and small beside memory.
    range_bytes: int = field(default=1 << 25, compare=False)
    # If False, an eager batch returns what the first pass found.
    eager_second_pass: bool = field(default=True, compare=False)
    # Called before each chunk of an eager batch, with its device if one was chosen.
    on_chunk: Callable[[jax.Device | None], object] = field(
        default=lambda device: None, compare=False
    )
    # A run that ends within this many seconds of its first chunk shows no bar, unless asked to.
    progress_delay: float = field(default=2.0, compare=False)

    @property
    def runs_eagerly_in_lanes(self) -> bool:
        return default_platform() in self.lane_platforms


_DEFAULT = Schedule()
_current = ContextVar("schedule", default=_DEFAULT)
# A value in the key of all JAX's caches. Making it empties them, so that waits until it is needed.
_cache_key = cache(jax.make_user_context)


def current_schedule() -> Schedule:
    return _current.get()


@contextmanager
def scheduled(schedule: Schedule) -> Iterator[None]:
    """Use `schedule` on this thread. No code that was compiled for another one is reused."""
    token = _current.set(schedule)
    try:
        with _cache_key()(None if schedule == _DEFAULT else schedule):
            yield
    finally:
        _current.reset(token)
