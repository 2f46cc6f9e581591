"""What the speed of a batch depends on: its size, its stragglers, the cores, and the arithmetic."""

import hashlib
import json
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

from benchmarks import peers, workloads
from benchmarks.speed import fit, to_numpy
from benchmarks.tables import CORES, in_a_process, print_table, race, seconds

FIGURE = Path(__file__).parents[1] / "out" / "throughput.png"
SIZES = [4**power for power in range(11)]
# Beyond this the peers only get slower, and take minutes.
LARGEST_FOR_PEERS = 4**8
SPOTS = ((5, 2**18), (11, 2**17))


def by_size():
    from matplotlib.figure import Figure

    spots = workloads.spots(5, SIZES[-1])
    sample = spots.first(peers.FITS)
    lowest = peers.costs(sample, fit(sample).params)
    others = {name: jax.jit(peers.tuned(name, sample, lowest)[0]) for name in peers.TOLERANCES}
    rates = {}
    for size in SIZES:
        part = spots.first(size)
        calls = {"jaxlm": partial(fit, part)}
        if size <= LARGEST_FOR_PEERS:
            calls |= {name: partial(to_numpy, solve, part) for name, solve in others.items()}
        if peers.simd_kernel() and size >= 16:
            calls["C kernel, spots only"] = partial(peers.simd_kernel(), part)
        for name, best in race(calls, 5 if size <= peers.FITS else 1).items():
            rates.setdefault(name, {})[size] = size / best

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    for name, rate in rates.items():
        ax.loglog(list(rate), list(rate.values()), "o-", label=name, markersize=4)
    ax.set(xlabel="fits in the batch", ylabel="fits a second", title="5 × 5 spots, one core")
    ax.grid(alpha=0.3)
    ax.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=110)
    rows = [
        [f"{size:,}", *(f"{rate[size]:,.0f}" if size in rate else "" for rate in rates.values())]
        for size in SIZES
    ]
    print_table("Fits a second by batch size, drawn in out/throughput.png", ["fits", *rates], rows)


def stragglers():
    def row(side, count):
        spots = workloads.spots(side, count)
        calls = {"clean": partial(fit, spots), "mixed": partial(fit, workloads.emptied(spots))}
        clean, mixed = race(calls, 5).values()
        return [spots.name, f"{mixed / clean:.2f}"]

    header = ["workload", "× the time without them"]
    print_table("With 1% of the frames pure noise", header, (row(*case) for case in SPOTS))


def first_call(seed, tolerance=None):
    """The seconds for jaxlm, or with a tolerance for JAXopt."""
    spots = workloads.emptied(workloads.spots(5, 2**15), int(seed))
    if tolerance is None:
        return seconds(partial(fit, spots))
    solve = jax.jit(peers.batch_solver("JAXopt", spots, float(tolerance)))
    return seconds(partial(to_numpy, solve, spots))


def first_calls(seeds=range(1, 8)):
    """Whether some frame needs the second pass is a matter of chance, so there are several."""
    sample = workloads.spots(5, peers.FITS)
    tolerance = peers.tuned("JAXopt", sample, peers.costs(sample, fit(sample).params))[2]
    ours, theirs = np.transpose(
        [
            [in_a_process("throughput", "first_call", seed, *peer) for peer in ([], [tolerance])]
            for seed in seeds
        ]
    )
    rows = [
        [
            name,
            *(f"{t:.1f}" for t in (pick(ours), np.median(theirs), pick(ours) / np.median(theirs))),
        ]
        for name, pick in {"best": min, "median": np.median, "worst": max}.items()
    ]
    header = ["of seven batches", "jaxlm, s", "JAXopt's median, s", "× JAXopt's time"]
    print_table("The first call on 32,768 spots, 1% of them pure noise", header, rows)


def timed(side, count):
    """The warm seconds, and a digest of the results."""
    call = partial(fit, workloads.spots(int(side), int(count)))
    digest = hashlib.sha256(b"".join(a.tobytes() for a in jax.tree.leaves(call()))).hexdigest()
    return race({"fit": call})["fit"], digest


def cores():
    def row(side, count):
        (one, digest), (two, same) = (
            in_a_process("throughput", "timed", side, count, cores=CORES[:n]) for n in (1, 2)
        )
        return [f"spots {side} x {side}", f"{one / two:.2f}", "yes" if digest == same else "NO"]

    if len(CORES) > 1:
        header = ["workload", "× the speed of one", "the same bits"]
        print_table("On two cores", header, (row(*case) for case in SPOTS))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
