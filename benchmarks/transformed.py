"""`jit`, `vmap` and `grad` of a solve as a user first writes them, beside the peers."""

import itertools
import json
import statistics
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxlie
import numpy as np
from scipy.spatial.transform import Rotation

import jaxlm
from benchmarks import peers, workloads
from benchmarks.tables import in_a_process, print_table, race, seconds

FITS = 4096


def total(solution):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solution))


FORMS = {
    "solve": lambda f: f,
    "grad": lambda f: jax.grad(lambda start, y: total(f(start, y)), 1),
    "vmap": jax.vmap,
    "grad of vmap": lambda f: jax.grad(lambda start, y: total(jax.vmap(f)(start, y)), 1),
}


class Case(NamedTuple):
    """`residual(x, y)`. The peers have no manifolds, and solve for the vector that `chart` maps."""

    residual: Callable
    starts: np.ndarray
    y: np.ndarray
    chart: Callable = lambda x: x

    def arguments(self, solver):
        is_ours = solver in ("jaxlm", "no fallback")
        return jax.jit(jax.vmap(self.chart))(self.starts) if is_ours else self.starts, self.y

    def costs(self, solutions):
        return np.sum(np.square(jax.vmap(self.residual)(solutions, self.y), dtype=float), 1)


def of_workload(workload):
    return Case(lambda p, y: workload.model(workload.x, *p) - y, workload.p0, workload.y)


def curve(model, count):
    (kind,) = (kind for kind in workloads.CURVES if kind.model is model)
    return of_workload(workloads.curve(kind, count))


def poses(count):
    """From 20 points and their noisy images, starting at the identity."""
    rng = np.random.default_rng(0)
    points, turns = np.float32(rng.normal(size=(20, 3))), rng.normal(0, 0.4, (count, 3))
    seen = points @ Rotation.from_rotvec(turns).as_matrix().mT + rng.normal(0, 0.4, (count, 1, 3))
    y, starts = np.float32(seen + rng.normal(0, 0.02, seen.shape)), np.zeros((count, 6), np.float32)
    return Case(
        lambda pose, y: (jax.vmap(pose.apply)(points) - y).ravel(), starts, y, jaxlie.SE3.exp
    )


def ranges(count):
    """A place and a clock's offset, from the distances to eight beacons."""
    rng = np.random.default_rng(0)
    beacons, truths = np.float32(rng.normal(0, 10, (8, 3))), rng.normal(0, 2, (count, 4))
    y = np.linalg.norm(truths[:, None, :3] - beacons, axis=2) + truths[:, 3:]
    return Case(
        lambda p, y: jnp.linalg.norm(p[None, :3] - beacons, axis=1) + p[3] - y,
        np.float32(truths + rng.normal(0, 1, truths.shape)),
        np.float32(y + rng.normal(0, 0.05, y.shape)),
    )


CASES = {
    "spots": lambda count: of_workload(workloads.spots(5, count)),
    "spectrum": partial(curve, workloads.lorentzians),
    "pose": poses,
    "ranges": ranges,
    "hill": partial(curve, workloads.hill),
    "kurtosis": partial(curve, workloads.kurtosis),
}
FIRST_CASES = ("spots", "spectrum", "pose", "ranges")


def ours(case, start, y, fallback=True):
    options = jaxlm.Options(fallback=fallback)
    return jaxlm.least_squares(case.residual, start, (y,), options=options).x


def with_peer(name, case, start, y, tolerance=1e-4):
    solve = peers.solver(name, lambda x, y: case.residual(case.chart(x), y), tolerance)
    return case.chart(solve(start, y))


SOLVERS = {
    "jaxlm": ours,
    "no fallback": partial(ours, fallback=False),
    "Optimistix": partial(with_peer, "Optimistix"),
}


def program(solver, name, form):
    """The jitted function, and its arguments."""
    case = CASES[name](FITS)
    arguments = jax.tree.map(np.asarray, case.arguments(solver))
    arguments = arguments if "vmap" in form else jax.tree.map(lambda a: a[0], arguments)
    return jax.jit(FORMS[form](partial(SOLVERS[solver], case))), arguments


def warm_row(name):
    case = CASES[name](FITS)
    starts, y = jax.device_put(case.arguments("jaxlm"))
    mapped = jax.jit(jax.vmap(partial(ours, case)))
    batch = jax.jit(lambda starts, y: jaxlm.least_squares_batch(case.residual, starts, (y,)).x)
    calls = {"vmap": partial(mapped, starts, y), "batch": partial(batch, starts, y)}
    lowest = np.fmin(*(case.costs(call()) for call in calls.values()))
    assert peers.is_accurate(case.costs(calls["vmap"]()), lowest)
    for peer, tolerances in peers.TOLERANCES.items():
        for tolerance in tolerances:
            solve = jax.jit(jax.vmap(partial(with_peer, peer, case, tolerance=tolerance)))
            calls[peer] = partial(solve, jnp.asarray(case.starts), y)
            if peers.is_accurate(case.costs(calls[peer]()), lowest):
                break
    times = race(calls)
    rates = (f"{round(FITS / times[solver], -2):,.0f}" for solver in ("vmap", *peers.TOLERANCES))
    lead = min(times[peer] for peer in peers.TOLERANCES) / times["vmap"]
    return [name, *rates, f"{lead:.1f}", f"{times['vmap'] / times['batch']:.2f}"]


def warm():
    header = ["problem", "jaxlm", *peers.TOLERANCES, "× faster peer", "× the batch's time"]
    print_table("jit(vmap(least_squares)): fits a second", header, map(warm_row, CASES))


def first_calls():
    """Each in a fresh process."""
    rows, ratios = [], []
    for name, form in itertools.product(FIRST_CASES, FORMS):
        *own, theirs = (in_a_process("transformed", solver, name, form) for solver in SOLVERS)
        ratios.append([time / theirs for time in own])
        rows.append([name, form, f"{theirs:.1f} s", *(f"{ratio:.1f}" for ratio in ratios[-1])])
    for title, summary in (("geometric mean", statistics.geometric_mean), ("worst", max)):
        rows.append(
            [title, "", "", *(f"{summary(each):.1f}" for each in zip(*ratios, strict=True))]
        )
    header = ["problem", "form", "Optimistix", "jaxlm, × that", "without the fallback"]
    print_table("The first call under jit", header, rows)


if __name__ == "__main__":
    function, arguments = program(*sys.argv[1:])
    # The first program of a process also starts the compiler.
    jax.jit(jnp.sin)(1.0)
    print(json.dumps(seconds(partial(function, *arguments))))
