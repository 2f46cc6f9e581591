"""How many steps the accelerators' schedule wastes, counted by running it on the CPU."""

import jax
import numpy as np

import jaxlm
from benchmarks import workloads
from benchmarks.tables import print_table
from jaxlm.batch.schedule import Schedule, scheduled


def steps(workload):
    """The steps of the first pass: executed over all lanes, and needed by the fits."""
    counts, first_pass_only = [], jaxlm.Options(fallback=False)

    def solve(y, p0):
        return jaxlm.fit_batch(workload.model, workload.x, y, p0, options=first_pass_only).status

    with scheduled(Schedule(lane_platforms=(), on_step=lambda *both: counts.append(both))):
        jax.jit(solve)(workload.y, workload.p0).block_until_ready()
    return np.sum(counts, axis=0, dtype=float)


def dim_spots(count):
    return workloads.emptied(workloads.spots(5, count, height=50))


def main(count=2**20):
    executed, needed = steps(dim_spots(count))
    rows = [[f"{count:,}", *(f"{n:.2f}" for n in (needed / count, executed / needed))]]
    header = ["fits", "steps that a fit needs", "executed over needed"]
    print_table("The accelerators' schedule on dim spots, 1% of them empty", header, rows)
