"""Print all tables, or those named on the command line."""

import os
import platform
import sys

# Before JAX and the BLAS start their threads.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax

from benchmarks import accuracy, memory, speed

TABLES = {
    "accuracy": accuracy.main,
    "batches": speed.batches,
    "features": speed.features,
    "gradients": speed.gradients,
    "memory": memory.main,
}

unknown = set(sys.argv[1:]) - TABLES.keys()
if unknown:
    sys.exit(f"There is no table {unknown.pop()!r}. Choose from {list(TABLES)}.")
print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}")
for name in sys.argv[1:] or TABLES:
    TABLES[name]()
