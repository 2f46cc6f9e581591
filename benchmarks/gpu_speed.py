"""Batch fits on JAX's default device, beside the peers. The argument is the number of fits."""

import sys
from functools import partial

import jax
import numpy as np

from benchmarks import peers, workloads
from benchmarks.speed import fit
from benchmarks.tables import print_table, race, seconds


def rows(workload):
    def ours(p0, y):
        return fit(workload._replace(y=y, p0=p0)).params

    sample = workload.first(peers.FITS)
    lowest = peers.costs(sample, fit(sample).params)
    others = {name: jax.jit(peers.tuned(name, sample, lowest)[0]) for name in peers.TOLERANCES}
    on_host = workload.p0, workload.y
    on_device = jax.block_until_ready(jax.device_put(on_host))

    def copying(solve):
        return np.asarray(solve(*on_host))

    # An eager call feeds the device in chunks. The peers have only `jit`.
    cases = {
        "with": {n: partial(copying, f) for n, f in {"jaxlm": ours, **others}.items()},
        "without": {
            n: partial(f, *on_device) for n, f in {"jaxlm": jax.jit(ours), **others}.items()
        },
    }
    for transfers, calls in cases.items():
        first, times = seconds(calls["jaxlm"]), race(calls, 3)
        rates = (f"{round(len(workload.y) / best, -2):,.0f}" for best in times.values())
        lead = min(times[name] for name in others) / times["jaxlm"]
        yield [workload.name, transfers, *rates, f"{lead:.1f}", f"{first:.1f} s"]


def main(count=2**18):
    curves = (c for c in workloads.CURVES if c.model in (workloads.decay, workloads.hill))
    cases = [workloads.spots(side, count) for side in (5, 11)]
    cases += [workloads.curve(curve, count) for curve in curves]
    header = ["workload", "transfers", "jaxlm", *peers.TOLERANCES, "× faster peer", "first call"]
    title = f"Fits a second, of {count:,}, on {jax.devices()[0].device_kind}"
    print_table(title, header, (row for case in cases for row in rows(case)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
