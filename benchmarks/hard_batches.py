"""Batches with many parameters, and batches in which every fit is ill-conditioned."""

import json
import sys
from functools import partial

import jax
import numpy as np

from benchmarks import peers, workloads
from benchmarks.speed import fit, to_numpy
from benchmarks.tables import in_a_process, print_table, race, seconds
from benchmarks.throughput import FIGURE

PEAKS = (1, 2, 3, 4, 5, 7, 10, 14, 20, 33)
# The peers' speed depends on how much of their Jacobians the cache holds, so they get a choice.
PEERS_SIZES = (64, 256, 1024, 4096)
_MOST_JACOBIAN_ENTRIES = 2**24


def lines(peaks):
    return workloads.row_of_lines(peaks, max(2**20 // peaks**2 // 2, 512) if peaks > 2 else 2**17)


def first_call(peaks, name="jaxlm", tolerance=None):
    """The seconds to an answer for 64 fits, which are nearly all spent compiling."""
    few = workloads.row_of_lines(int(peaks), 64)
    if name == "jaxlm":
        return seconds(partial(fit, few))
    return seconds(partial(to_numpy, jax.jit(peers.batch_solver(name, few, float(tolerance))), few))


def _seconds_a_fit(peaks):
    """For each solver, and the tolerance of each peer."""
    whole = lines(peaks)
    entries = whole.p0.shape[1] * len(whole.x)
    sizes = [size for size in PEERS_SIZES if size * entries <= _MOST_JACOBIAN_ENTRIES]
    sample = whole.first(sizes[-1])
    ours = lowest = peers.costs(sample, fit(sample).params)
    calls, tolerances = {("jaxlm", len(whole.y)): partial(fit, whole)}, {}
    for name in peers.TOLERANCES:
        solve, found, tolerances[name] = peers.tuned(name, sample, lowest)
        lowest = np.fmin(lowest, found)
        calls |= {(name, n): partial(to_numpy, jax.jit(solve), whole.first(n)) for n in sizes}
    assert peers.is_accurate(ours, lowest)
    times = {}
    for (name, size), best in race(calls, 2).items():
        times[name] = min(times.get(name, np.inf), best / size)
    return times, tolerances


def by_parameters():
    from matplotlib.figure import Figure

    curves = {}

    def row(peaks):
        times, tolerances = _seconds_a_fit(peaks)
        for name, each in times.items():
            curves.setdefault(name, {})[3 * peaks + 2] = 1e6 * each
        peer = min(tolerances, key=times.get)
        ours, theirs = (
            in_a_process("hard_batches", "first_call", peaks, *given)
            for given in ([], [peer, tolerances[peer]])
        )
        warm = (f"{1e6 * each:,.1f}" for each in times.values())
        lead = times[peer] / times["jaxlm"]
        return [3 * peaks + 2, *warm, f"{lead:.1f}", f"{ours:.1f} s", f"{ours / theirs:.1f}"]

    header = ["parameters", "jaxlm", *peers.TOLERANCES, "× faster peer", "first call", "× its time"]
    title = "Microseconds a fit for a row of Lorentzians, drawn in out/parameters.png"
    print_table(title, header, map(row, PEAKS))
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    for name, curve in curves.items():
        ax.loglog(list(curve), list(curve.values()), "o-", label=name, markersize=4)
    ax.set(xlabel="parameters", ylabel="µs a fit", title="Lorentzians, 32 points each, one core")
    ax.set_xticks(list(curves["jaxlm"]), map(str, curves["jaxlm"]))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.legend()
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE.with_name("parameters.png"), dpi=110)


def first_hard_call(ratio, noise):
    return seconds(partial(fit, workloads.close_decays(float(ratio), float(noise), 4096)))


def by_conditioning():
    """No solver is always accurate here. So a peer gets more steps until it is as good as jaxlm."""

    def row(ratio, noise):
        whole = workloads.close_decays(ratio, noise, 4096)
        first = in_a_process("hard_batches", "first_hard_call", ratio, noise)
        sample = whole.first(1024)
        wide = sample._replace(**{k: np.float64(getattr(sample, k)) for k in ("x", "y", "p0")})
        lowest = 2 * fit(wide).cost

        def accuracy(params):
            return np.mean(peers.costs(sample, params) <= 1.01 * lowest)

        calls, shares = {"jaxlm": partial(fit, whole)}, {"jaxlm": accuracy(fit(sample).params)}
        for name, tolerances in peers.TOLERANCES.items():
            for steps in (20, 50, 200, 1000):
                solve = jax.jit(peers.batch_solver(name, sample, tolerances[-1], steps))
                calls[name] = partial(to_numpy, solve, sample)
                shares[name] = accuracy(calls[name]())
                if shares[name] >= shares["jaxlm"] - 0.001:
                    break
        times = {name: best / len(calls[name].args[-1].y) for name, best in race(calls, 2).items()}
        cells = (f"{1e6 * times[name]:,.1f} ({shares[name]:.0%})" for name in calls)
        return [whole.name, *cells, f"{first:.1f} s"]

    cases = (2, 1e-3), (1.5, 1e-5), (1.5, 1e-4), (1.5, 1e-3)
    header = ["workload", "jaxlm", *peers.TOLERANCES, "first call"]
    title = "Microseconds a fit for three exponentials, and the share within 1% of float64's cost"
    print_table(title, header, (row(*case) for case in cases))


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
