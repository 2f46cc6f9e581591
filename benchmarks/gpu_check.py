"""Compile solves for GPUs, print the counts, and fail if any passes its limit.

The arguments name the parts to run. By default those are all but `models`.
"""

import math
import sys
from functools import partial

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np

import jaxlm
from benchmarks import transformed, workloads
from benchmarks.gpu_compiler import GPUS, compile_for
from jaxlm.batch.schedule import Schedule

FITS = 2**20
SLAB = Schedule().slab_width
SPOTS = workloads.spots(5, 1)
LIMITS = {"kernels": 20, "bytes a fit": 3000, "spilled bytes": 0, "temporary bytes a fit": 400}


def many(array, count=FITS):
    return jax.ShapeDtypeStruct((count, *array.shape[1:]), array.dtype)


def report(name, program, counts, limited=(), is_batch=True):
    """Print the counts, and yield the faults: counts over their limits, and calls of a library."""
    calls = sorted(program.library_calls)
    shown = {key: math.ceil(10 * count) / 10 for key, count in counts.items()}
    print(f"{name}: {shown}, calls {calls}, {program.seconds:.0f} s to compile", flush=True)
    yield from (f"{name}: {key} over {LIMITS[key]}" for key in limited if counts[key] > LIMITS[key])
    banned = ("callback", "lapack", *(["cusolver"] if is_batch else []))
    yield from (f"{name} calls {call}" for call in calls if any(word in call for word in banned))


def batch(gpu, workload, fallback=True):
    def solve(y, p0):
        options = jaxlm.Options(fallback=fallback)
        return jaxlm.fit_batch(workload.model, workload.x, y, p0, options=options)

    program = compile_for(gpu, solve, many(workload.y), many(workload.p0))
    counts = step_counts(program.widest_step(), SLAB)
    counts["temporary bytes a fit"] = program.temporary_bytes / FITS
    name = f"{gpu}, {workload.name}{'' if fallback else ', no fallback'}"
    return report(name, program, counts, counts if workload is SPOTS else ())


def step_counts(step, fits):
    return {
        "kernels": step.kernels,
        "bytes a fit": step.traffic / fits,
        "spilled bytes": step.spills,
    }


def mapped(solver, case):
    arguments = jax.tree.map(partial(many, count=transformed.FITS), case.arguments(solver))
    return compile_for(GPUS[0], jax.vmap(partial(transformed.SOLVERS[solver], case)), *arguments)


def vmaps():
    # The first program of a process also starts the compiler.
    compile_for(GPUS[0], jnp.sin, many(SPOTS.y))
    for name in ("spots", "pose"):
        case = transformed.CASES[name](1)
        theirs, program = mapped("Optimistix", case), mapped("jaxlm", case)
        counts = step_counts(program.widest_step(), transformed.FITS)
        counts["× Optimistix's time to compile"] = program.seconds / theirs.seconds
        yield from report(f"vmap, {name}", program, counts, ("kernels", "spilled bytes"))


def many_parameters():
    """Peaks on a line. The counts are of one turn of every loop of both passes."""
    x = np.linspace(0, 10, 128, dtype=np.float32)

    def residual(p, y):
        heights, centres, widths = p[2:].reshape(3, -1, 1)
        return jnp.sum(heights * jnp.exp(-(((x - centres) / widths) ** 2)), 0) + p[0] + p[1] * x - y

    for size in (17, 32):
        case = transformed.Case(residual, np.ones((1, size), np.float32), x[None])
        program = mapped("jaxlm", case)
        counts = step_counts(program.all_loops(), transformed.FITS)
        yield from report(f"vmap, {size} parameters, all loops", program, counts)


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


def others():
    for solve, rows in {gradient: 128, single: 1, global_fit: 128, graph: 16}.items():
        program = compile_for(GPUS[0], solve, many(SPOTS.y, rows))
        yield from report(solve.__name__, program, {}, is_batch=solve is gradient)


def other_models():
    chosen = (c for c in workloads.CURVES if c.model in (workloads.decay, workloads.hill))
    for workload in (workloads.spots(11, 1), *(workloads.curve(curve, 1) for curve in chosen)):
        yield from batch(GPUS[0], workload)


PARTS = {
    "vmap": vmaps,
    "step": partial(batch, GPUS[1], SPOTS, fallback=False),
    "batch": partial(batch, GPUS[0], SPOTS),
    "parameters": many_parameters,
    "others": others,
    "models": other_models,
}

if __name__ == "__main__":
    print("JAX", jax.__version__)
    chosen = sys.argv[1:] or [name for name in PARTS if name != "models"]
    if faults := [fault for name in chosen for fault in PARTS[name]()]:
        sys.exit("\n".join(faults))
