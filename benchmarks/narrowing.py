"""How many steps the accelerators' schedule wastes, counted by running it on the CPU."""

from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxlm
from benchmarks import workloads
from benchmarks.tables import print_table
from jaxlm.batch import stages
from jaxlm.fitting.problem import fit_problem
from jaxlm.inputs.fit import Noise
from jaxlm.inputs.problem import Settings


def steps(workload):
    """Those of the first pass: executed over all lanes, and needed by the fits."""
    counts, traced_step = [], stages._traced_step

    def counting(batch):
        step = traced_step(batch)

        def counted(task, solve):
            lanes, running = lax.psum((1, jnp.int32(stages._is_running(solve))), stages._FITS)
            jax.debug.callback(lambda *both: counts.append(both), lanes, running)
            return step(task, solve)

        return counted

    given = workload.model, workload.x, workload.y, workload.p0, Noise(None, False, "gaussian")
    settings = Settings(None, None, (), None, jaxlm.Options())
    with (
        fit_problem(*given, settings, in_batch=True) as problem,
        patch.object(stages, "_traced_step", counting),
    ):
        jax.block_until_ready(jax.jit(lambda tasks: stages.in_stages(tasks).status)(problem.tasks))
    jax.effects_barrier()
    return np.sum(counts, axis=0, dtype=float)


def dim_spots(count):
    return workloads.emptied(workloads.spots(5, count, height=50))


def main(count=2**20):
    executed, needed = steps(dim_spots(count))
    rows = [[f"{count:,}", *(f"{n:.2f}" for n in (needed / count, executed / needed))]]
    header = ["fits", "steps that a fit needs", "executed over needed"]
    print_table("The accelerators' schedule on dim spots, 1% of them empty", header, rows)
