"""A progress bar over the fits of a batch."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# A run that ends within so many seconds of compiling shows no bar, unless one was asked for.
_PATIENCE = 2.0


@contextmanager
def progress_bar(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function, for any thread, that adds to the fits that are done."""
    if wanted not in (None, True, False):
        raise TypeError(f"progress is {wanted!r}. Use True, False, or None to let jaxlm choose.")
    is_shown, lock = _has_viewer() if wanted is None else wanted, threading.Lock()
    bar: Any = None
    due: float | None = None

    def tick(count: int) -> None:
        nonlocal bar, done, due
        with lock:
            done += count
            due = due or time.monotonic() + (0 if wanted else _PATIENCE)
            if bar is not None:
                bar.update(count)
            elif is_shown and time.monotonic() >= due:
                # The text bar works in notebooks too, and needs no widgets.
                from tqdm import tqdm

                bar = tqdm(total=total, initial=done, unit="fit", unit_scale=True)

    try:
        yield tick
    finally:
        if bar is not None:
            bar.close()


def _has_viewer() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
