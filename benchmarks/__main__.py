"""Print all tables, or those named on the command line."""

import os
import platform
import sys

from benchmarks.tables import CORES

# Before JAX and the BLAS start their threads.
if CORES:
    os.sched_setaffinity(0, CORES[:1])

import jax

from benchmarks import (
    accuracy,
    callbacks,
    coupled,
    first_answer,
    graphs,
    guesses,
    hard_batches,
    intervals,
    memory,
    narrowing,
    nist,
    numpy_models,
    scale,
    shapes,
    single,
    sparse,
    spectra,
    speed,
    successes,
    throughput,
    transformed,
)

TABLES = {
    "edits": first_answer.edits,
    "scripts": first_answer.scripts,
    "accuracy": accuracy.main,
    "successes": successes.main,
    "guesses": guesses.main,
    "shapes": shapes.main,
    "spectra": spectra.main,
    "numpy": numpy_models.main,
    "global": coupled.global_fits,
    "projection": coupled.variable_projection,
    "orthogonal": coupled.orthogonal_fits,
    "batches": speed.batches,
    "parameters": hard_batches.by_parameters,
    "conditioning": hard_batches.by_conditioning,
    "sizes": throughput.by_size,
    "features": speed.features,
    "stragglers": throughput.stragglers,
    "first": throughput.first_calls,
    "noise": speed.noisy_batches,
    "cores": throughput.cores,
    "gradients": speed.gradients,
    "vmap": transformed.warm,
    "compile": transformed.first_calls,
    "single": single.under_jit,
    "eager": single.eager,
    "huge": scale.huge_fit,
    "disk": scale.from_disk,
    "poses": graphs.pose_graphs,
    "graph-compile": graphs.first_calls,
    "growing": graphs.growing_map,
    "bundle": graphs.bundle,
    "growth": graphs.growth,
    "sparse": sparse.main,
    "sparse-growth": sparse.growth,
    "intervals": intervals.main,
    "callbacks": callbacks.main,
    "memory": memory.main,
    "narrowing": narrowing.main,
}
NEED_DATA = {
    "accuracy",
    "single",
    "poses",
    "graph-compile",
    "growing",
    "bundle",
    "intervals",
    "spectra",
}

unknown = set(sys.argv[1:]) - TABLES.keys()
if unknown:
    sys.exit(f"There is no table {unknown.pop()!r}. Choose from {list(TABLES)}.")
print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}")
for name in sys.argv[1:] or TABLES:
    if name in NEED_DATA and not nist.FOLDER.is_dir():
        print(f"\nSkipped {name}: set JAXLM_DATA to the folder that holds data/.")
    else:
        TABLES[name]()
