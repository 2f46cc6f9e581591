"""A forked process inherits JAX's runtime without its threads, and hangs when it needs one."""

import os
from contextlib import suppress
from pathlib import Path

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
