"""Each way to solve, once, on JAX's default device: is the answer the CPU's, and how fast is it?

On a CPU the same code runs on the accelerators' schedule. The answers to match are those of eager
float64 solves on the CPU, which compile no solver. The argument is the number of fits.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxlm
from benchmarks import peers, workloads
from benchmarks.gpu_check import graph
from benchmarks.tables import print_table, race, seconds
from jaxlm.batch.schedule import Schedule, scheduled

# So many fits, spread over the batch, are solved on the CPU too.
SAMPLE = 32
# In standard errors for parameters, and else as a share of the largest value.
TOLERANCE = 0.01
# The schedule and the number of fits. A CPU gets sizes that suit it, and still several chunks.
ON_DEVICE = Schedule(), 2**19
ON_CPU = Schedule(lane_platforms=(), slab_width=2**8), 400


class Check(NamedTuple):
    name: str
    count: int  # of the solves in a call
    call: Callable
    error_of: Callable  # takes what `call` returns
    # From a peer's solver of one fit to a call that does the same work.
    for_peer: Callable | None = None


def on_cpu(function, *arguments):
    with jax.default_device("cpu"), jax.enable_x64(True):
        return function(*map(np.float64, arguments))


def relative_error(expected, found):
    return np.max(np.abs(found - expected)) / np.max(np.abs(expected))


def checks(spots):
    count, rng = len(spots.y), np.random.default_rng(0)
    rows = np.linspace(0, count - 1, SAMPLE).astype(int)
    p0, y = jax.device_put((spots.p0, spots.y))

    def fit(p0, y):
        return jaxlm.fit(spots.model, spots.x, y, p0)

    def solve(p0, y):
        return fit(p0, y).params

    def batch(p0, y):
        return jaxlm.fit_batch(spots.model, spots.x, y, p0).params

    def single(solve):
        return partial(jax.jit(solve), p0[0], y[0])

    def mapped(solve):
        return partial(jax.jit(jax.vmap(solve)), p0, y)

    def copying(solve):
        call = jax.jit(jax.vmap(solve))
        return lambda: np.asarray(call(spots.p0, spots.y))

    def differentiated(solve):
        return partial(
            jax.jit(jax.grad(lambda p0, y: jax.vmap(solve)(p0, y)[:, 0].sum(), 1)), p0, y
        )

    alone = [on_cpu(fit, spots.p0[i], spots.y[i]) for i in rows]
    assert all(one.success for one in alone)
    params, stderr = (
        np.array([getattr(one, name) for one in alone]) for name in ("params", "stderr")
    )

    def error(found):
        return np.max(np.abs(np.asarray(found)[rows] - params) / stderr)

    yield Check(
        "single", 1, single(solve), lambda p: np.max(abs(p - params[0]) / stderr[0]), single
    )
    yield Check("vmapped", count, mapped(solve), error, mapped)
    yield Check("batched, from the host", count, partial(batch, spots.p0, spots.y), error, copying)
    yield Check("batched, on the device", count, partial(batch, p0, y), error, mapped)

    # The height's central difference along a small change of the data.
    change = rng.normal(0, 0.01, spots.y.shape[1])
    ahead, behind = (
        np.array([on_cpu(solve, spots.p0[i], spots.y[i] + side * change)[0] for i in rows])
        for side in (1, -1)
    )

    def slope_error(gradient):
        return relative_error((ahead - behind) / 2, np.asarray(gradient)[rows] @ change)

    yield Check("differentiated", count, differentiated(solve), slope_error, differentiated)

    ring = np.float32(rng.normal([1, 0, np.pi / 8], 0.05, (16, 3)))
    cost_error = partial(relative_error, np.asarray(on_cpu(graph, ring)))
    yield Check("graph", 1, partial(jax.jit(graph), ring), cost_error)


def peer_solvers(spots):
    """Each peer that is installed, at its loosest tolerance that is as accurate as jaxlm."""
    sample = spots.first(peers.FITS)
    for name in peers.INSTALLED:
        with scheduled(Schedule()), jax.default_device("cpu"):
            found = jaxlm.fit_batch(sample.model, sample.x, sample.y, sample.p0)
        tolerance = peers.tuned(name, sample, peers.costs(sample, found.params))[2]
        yield name, peers.solver(name, lambda p, y: spots.model(spots.x, *p) - y, tolerance)


def main(count):
    device, spots = jax.devices()[0], workloads.spots(5, count)
    solvers, wrong = dict(peer_solvers(spots)), []

    def row(check):
        first, error = seconds(check.call), float(check.error_of(check.call()))
        if not error <= TOLERANCE:
            wrong.append(check.name)
        theirs = {name: check.for_peer(each) for name, each in solvers.items() if check.for_peer}
        times = race({"jaxlm": check.call} | theirs, 2)
        rates = (
            f"{check.count / times[name]:,.0f}" if name in times else ""
            for name in ("jaxlm", *solvers)
        )
        return [check.name, f"{error:.1e}", f"{first:.1f} s", *rates]

    title = f"Solves a second on {device.device_kind}, with {len(spots.y):,} spots in a batch"
    header = ["solve", "error", "first call", "jaxlm", *solvers]
    print_table(title, header, map(row, checks(spots)))
    if wrong:
        sys.exit(f"These differ from the CPU's answers by more than {TOLERANCE}: {wrong}")


if __name__ == "__main__":
    schedule, fits = ON_CPU if jax.default_backend() == "cpu" else ON_DEVICE
    with scheduled(schedule):
        main(int(sys.argv[1]) if sys.argv[1:] else fits)
