"""Compile solves for GPUs, print the counts, and fail if any passes its limit.

With the argument `models`, count other batches too.
"""

import sys

import jax
import jaxlie
import numpy as np

import jaxlm
from benchmarks import workloads
from benchmarks.gpu_compiler import GPUS, compile_for
from jaxlm.batch.schedule import Schedule

FITS = 2**20
SLAB = Schedule().slab_width
SPOTS = workloads.spots(5, 1)
LIMITS = {"kernels": 20, "bytes a fit": 3000, "spilled bytes": 0, "temporary bytes a fit": 400}


def many(array, count=FITS):
    return jax.ShapeDtypeStruct((count, *array.shape[1:]), array.dtype)


def batch_counts(gpu, workload):
    def solve(y, p0):
        return jaxlm.fit_batch(workload.model, workload.x, y, p0)

    program = compile_for(gpu, solve, many(workload.y), many(workload.p0))
    step = program.widest_step()
    counts = step.kernels, step.traffic / SLAB, step.spills, program.temporary_bytes / FITS
    return program, dict(zip(LIMITS, map(round, counts), strict=True))


def single(y):
    return jaxlm.fit(SPOTS.model, SPOTS.x, y[0], SPOTS.p0[0])


def gradient(y):
    def total(y):
        return jax.vmap(lambda y: jaxlm.fit(SPOTS.model, SPOTS.x, y, SPOTS.p0[0]).params)(y).sum()

    return jax.grad(total)(y)


def global_fit(y):
    t, start = np.linspace(0, 4, y.shape[1], dtype=y.dtype), {"a": 1.0, "k": 1.0, "b": 0.0}
    return jaxlm.fit_global(workloads.decay, t, y, start, shared=["k"]).params


def graph(y):
    """A ring of poses, with a few numbers of each row as a measurement."""
    poses, first = jaxlie.SE2.from_xy_theta(y[:, 0], y[:, 1], y[:, 2]), np.arange(len(y))
    edges = np.c_[first, np.roll(first, 1)]
    ring = jaxlm.FactorGraph([jaxlm.Factors(jaxlm.graph.between, edges, poses)], fixed=[0])
    return ring.solve(poses).cost


# With the rows of their data.
OTHERS = {single: 1, gradient: 128, global_fit: 128, graph: 16}


def faults_of(program, is_batch):
    banned = ("callback", "lapack", *(["cusolver"] if is_batch else []))
    return [call for call in program.library_calls if any(word in call for word in banned)]


def check(gpu):
    program, counts = batch_counts(gpu, SPOTS)
    print(gpu, SPOTS.name, counts, flush=True)
    yield from (f"{name} over {LIMITS[name]}" for name in LIMITS if counts[name] > LIMITS[name])
    yield from faults_of(program, is_batch=True)
    # Which libraries a program calls does not depend on the GPU.
    for solve, rows in OTHERS.items() if gpu == GPUS[0] else ():
        program = compile_for(gpu, solve, many(SPOTS.y, rows))
        print(gpu, solve.__name__, "calls", sorted(program.library_calls), flush=True)
        yield from faults_of(program, is_batch=solve is gradient)


def other_models():
    chosen = (c for c in workloads.CURVES if c.model in (workloads.decay, workloads.hill))
    for workload in (workloads.spots(11, 1), *(workloads.curve(curve, 1) for curve in chosen)):
        print(GPUS[0], workload.name, batch_counts(GPUS[0], workload)[1], flush=True)


if __name__ == "__main__":
    print("JAX", jax.__version__)
    if sys.argv[1:] == ["models"]:
        other_models()
    elif faults := [f"{gpu}: {fault}" for gpu in GPUS for fault in check(gpu)]:
        sys.exit("\n".join(faults))
