"""Batch fits on JAX's default device, beside the peers. The argument is the number of fits."""

import sys
from functools import partial

import jax

from benchmarks import peers, workloads
from benchmarks.speed import fit, to_numpy
from benchmarks.tables import print_table, race, seconds


def rows(workload):
    def ours(p0, y):
        return fit(workload._replace(y=y, p0=p0)).params

    on_device = jax.block_until_ready(jax.device_put((workload.p0, workload.y)))

    def copying(solve):
        return partial(to_numpy, solve, workload)

    # An eager call feeds the device in chunks. The peers have only `jit`.
    cases = {
        "with": {"jaxlm": copying(ours)},
        "without": {"jaxlm": partial(jax.jit(ours), *on_device)},
    }
    firsts = {transfers: seconds(calls["jaxlm"]) for transfers, calls in cases.items()}
    sample = workload.first(peers.FITS)
    lowest = peers.costs(sample, fit(sample).params)
    for name in peers.TOLERANCES:
        solve = jax.jit(peers.tuned(name, sample, lowest)[0])
        cases["with"][name], cases["without"][name] = copying(solve), partial(solve, *on_device)
    for transfers, calls in cases.items():
        first, times = firsts[transfers], race(calls, 3)
        rates = (f"{round(len(workload.y) / best, -2):,.0f}" for best in times.values())
        lead = min(times[name] for name in peers.TOLERANCES) / times["jaxlm"]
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
