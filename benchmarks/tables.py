"""Measuring and printing. It imports no solver, so a peer's process holds only the peer."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

DATA = Path(os.environ.get("JAXLM_DATA", Path(__file__).resolve().parents[2] / "shared"))
# Those that the process began with.
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def in_a_process(module, *arguments, cores=None):
    """What a module of the benchmarks prints, as JSON, when it is run with these arguments."""
    command = [sys.executable, "-m", f"benchmarks.{module}", *map(str, arguments)]
    pinned = ["taskset", "--cpu-list", ",".join(map(str, cores))] if cores else []
    return json.loads(subprocess.check_output([*pinned, *command]))


def megabytes(field):
    """A figure of this process's memory, from Linux's /proc."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def with_peak(call):
    """The result, and by how many MB the resident memory rose at most."""
    before = megabytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")
    return finished(call()), megabytes("VmHWM") - before


def finished(result):
    return sys.modules["jax"].block_until_ready(result) if "jax" in sys.modules else result


def seconds(call):
    began = time.perf_counter()
    finished(call())
    return time.perf_counter() - began


def race(calls, rounds=7):
    """The best time of each warm call. They take turns, so a drifting machine slows all alike."""
    times = [[seconds(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, map(min, zip(*times[1:], strict=True)), strict=True))


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
