"""Peak memory, each case in a process of its own."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxlm
from benchmarks import workloads
from benchmarks.tables import in_a_process, print_table, seconds, with_peak


def spots(count):
    workload = workloads.spots(5, 100_000)
    y, p0 = (np.tile(a, (count // len(a), 1)) for a in (workload.y, workload.p0))
    return lambda: jaxlm.fit_batch(workload.model, workload.x, y, p0)


def gradient(iterations):
    workload = workloads.spots(5, 100_000)
    options = jaxlm.Options(max_iterations=iterations)

    def loss(y):
        return jaxlm.fit_batch(
            workload.model, workload.x, y, workload.p0, options=options
        ).params.sum()

    program = jax.jit(jax.grad(loss)).lower(workload.y).compile()
    return lambda: program(workload.y)


def smoothing(size):
    y = np.random.default_rng(0).normal(size=size)

    def solve():
        solution = jaxlm.least_squares(lambda x: (jnp.sinh(x) - y, 3 * jnp.diff(x)), np.zeros(size))
        assert solution.success
        return solution

    return solve


CASES = {
    "100,000 spots": lambda: spots(100_000),
    "1,000,000 spots": lambda: spots(1_000_000),
    "gradient of 100,000 spots, limit of 10 iterations": lambda: gradient(10),
    "the same, limit of 1,000 iterations": lambda: gradient(1000),
    "matrix-free, 100,000 parameters": lambda: smoothing(100_000),
}


def measure(name):
    call = CASES[name]()
    results, peak = with_peak(call)
    extra = peak - sum(a.nbytes for a in jax.tree.leaves(results)) / 1e6
    return [name, f"{extra:.0f} MB", f"{min(seconds(call) for _ in range(3)):.3f} s"]


def main():
    rows = (in_a_process("memory", name) for name in CASES)
    print_table("Memory", ["case", "peak beyond inputs and outputs", "warm time"], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
