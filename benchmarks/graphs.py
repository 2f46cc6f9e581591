"""Sparse problems, beside GTSAM and SciPy. First calls and memory are each in a fresh process."""

import gzip
import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tables import DATA, in_a_process, megabytes, print_table, race, seconds

GRAPHS = DATA / "data" / "graphs"
LADYBUG = "problem-49-7776-pre.txt.gz"
# The initial and the best known cost.
COSTS = {
    "intel.g2o.gz": (276.9978978, 22.50211654),
    "M3500.g2o.gz": (1317356.273, 68.95743912),
    "sphere2500.g2o.gz": (1305657.712, 675.7009629),
    "parking-garage.g2o.gz": (8363.601948, 0.6341923996),
    LADYBUG: (850912.4607, 13344.24),
}
EQUAL_COST = 1e-4
GROWN = range(300, 2401, 300)


def read(name):
    # Imported only where it is used, so that it does not count in the memory of a peer.
    import jaxlm

    return (jaxlm.io.read_bal if name == LADYBUG else jaxlm.io.read_g2o)(GRAPHS / name)


def ours(name):
    graph, values = read(name)
    return lambda: float(graph.solve(values).cost)


def under_jit(name):
    import jax

    with jax.enable_x64(True):
        arguments = jax.device_put(read(name))
    compiled = jax.jit(lambda graph, values: graph.solve(values).cost)

    def solve():
        with jax.enable_x64(True):
            return float(compiled(*arguments))

    return solve


def gradient_of_a_batch(name):
    """Four copies of the graph under `vmap`, differentiated with respect to their measurements."""
    import jax

    with jax.enable_x64(True):
        graph, values = jax.device_put(read(name))
        copies = jax.tree.map(lambda leaf: leaf[None].repeat(4, 0), graph.factors[0].data)

    def score(data, graph, values):
        edges = graph.factors[0].replace(data=data)
        poses = graph.replace(factors=[edges, *graph.factors[1:]]).solve(values).x
        return sum((leaf**2).sum() for leaf in jax.tree.leaves(poses))

    compiled = jax.jit(jax.grad(lambda *given: jax.vmap(score, (0, None, None))(*given).sum()))

    def gradient():
        with jax.enable_x64(True):
            return float(abs(jax.tree.leaves(compiled(copies, graph, values))[0]).max())

    return gradient


def with_gtsam(name, count=None):
    """Levenberg-Marquardt at its defaults, on the first `count` poses or on all."""
    import gtsam

    text = gzip.decompress((GRAPHS / name).read_bytes())
    if count is not None:
        text = up_to(count, text)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "graph.g2o").write_bytes(text)
        graph, values = gtsam.readG2o(str(path), b"SE3" in text)

    def solve():
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, values)
        optimizer.optimize()
        return optimizer.error()

    return solve


def up_to(count, text):
    """The lines of a file on its first poses."""
    ids = lambda words: words[1 : 2 + words[0].startswith(b"EDGE")]  # noqa: E731
    return b"\n".join(
        line for line in text.splitlines() if max(map(int, ids(line.split()))) < count
    )


def ours_on_a_part(name, count):
    import jaxlm

    with tempfile.TemporaryDirectory() as folder:
        text = up_to(count, gzip.decompress((GRAPHS / name).read_bytes()))
        (path := Path(folder) / "graph.g2o").write_bytes(text)
        graph, values = jaxlm.io.read_g2o(path)
    return lambda: float(graph.solve(values).cost)


def with_scipy(name):
    """As in SciPy's cookbook: `trf` on a sparse difference Jacobian, scaled by its columns."""
    from scipy import optimize, sparse
    from scipy.spatial.transform import Rotation

    graph, values = read(name)
    (camera, point), (pixels,) = graph.factors[0].indices.T, graph.factors[0].data
    split = values["cameras"].size

    def residual(x):
        c, p = x[:split].reshape(-1, 9)[camera], x[split:].reshape(-1, 3)[point]
        p = Rotation.from_rotvec(c[:, :3]).apply(p) + c[:, 3:6]
        p = -p[:, :2] / p[:, 2:]
        radius = np.sum(p**2, 1, keepdims=True)
        return (c[:, 6:7] * (1 + radius * (c[:, 7:8] + c[:, 8:] * radius)) * p - pixels).ravel()

    columns = np.hstack([9 * camera[:, None] + range(9), split + 3 * point[:, None] + range(3)])
    rows = np.arange(pixels.size).repeat(12)
    pattern = sparse.coo_array((np.ones(rows.size), (rows, columns.repeat(2, 0).ravel())))
    start = np.concatenate([values["cameras"].ravel(), values["points"].ravel()])
    settings = {"jac_sparsity": pattern, "x_scale": "jac", "ftol": 1e-4}
    return lambda: optimize.least_squares(residual, start, **settings).cost


def generated(count):
    import jaxlm
    from examples.pose_graph import generate

    graph, odometry, _ = generate(int(count))
    start = jaxlm.graph.chordal_start(graph, odometry)

    def solve():
        solution = graph.solve(start)
        assert solution.success
        return [sum(map(len, graph.factors)), int(solution.iterations)]

    return solve


def in_a_fresh_process(solver, argument):
    """The first and the second call's seconds, the peak in MB, and the result."""
    return in_a_process("graphs", solver.__name__, argument)


def pose_graphs():
    rows, ratios, firsts = [], [], []
    for name, (_, best) in list(COSTS.items())[:4]:
        calls = {solver: solver(name) for solver in (with_gtsam, ours, under_jit)}
        assert all(call() <= best * (1 + EQUAL_COST) for call in calls.values()), name
        theirs, *warm = race(calls).values()
        fresh = [in_a_fresh_process(solver, name) for solver in calls]
        ratios.append([theirs / time for time in warm])
        firsts.append([first for first, *_ in fresh])
        times = [f"{1000 * time:.0f} ({theirs / time:.1f}×)" for time in warm]
        peaks = " / ".join(f"{peak:.0f}" for _, _, peak, _ in fresh)
        label, cold = name.removesuffix(".g2o.gz"), " / ".join(f"{t:.2f}" for t in firsts[-1])
        rows.append([label, f"{1000 * theirs:.0f}", *times, cold, peaks])
    means = [f"{statistics.geometric_mean(each):.1f}×" for each in zip(*ratios, strict=True)]
    rows.append(
        [
            "geometric mean, or sum",
            "",
            *means,
            " / ".join(f"{t:.2f}" for t in np.sum(firsts, 0)),
            "",
        ]
    )
    header = ["", "GTSAM, ms", "eager, ms", "jit, ms", "first call, s", "peak, MB"]
    print_table("Pose graphs (triples are GTSAM / eager / jit)", header, rows)


def first_calls():
    """Each in a fresh process, right after Optimistix's, so that a drifting machine slows both."""
    rows = []
    cases = [(under_jit, name, "solve") for name in list(COSTS)[:4]]
    for solver, name, form in [*cases, (gradient_of_a_batch, "intel.g2o.gz", "grad of vmap")]:
        theirs = in_a_process("transformed", "Optimistix", "spots", "solve")
        first, *_ = in_a_fresh_process(solver, name)
        times = (f"{time:.1f}" for time in (first, theirs, first / theirs))
        rows.append([name.removesuffix(".g2o.gz"), form, *times])
    header = ["graph", "form", "jaxlm, s", "a small Optimistix solve, s", "× that"]
    print_table("The first call of a graph under jit", header, rows)


def growing_map():
    """A fresh process solves each size once, in turn. The solvers take turns at such processes."""
    solvers = with_gtsam, ours_on_a_part
    rounds = [[in_a_process("graphs", "grow", s.__name__) for s in solvers] for _ in range(5)]
    theirs, own = np.min(rounds, 0)
    rows = []
    for count, (time, cost), (their_time, their_cost) in zip(GROWN, own, theirs, strict=True):
        assert cost <= their_cost * (1 + EQUAL_COST), count
        rows.append([f"{count:,}", time, their_time])
    rows.append(["all after the first", *np.sum([row[1:] for row in rows[1:]], 0)])
    rows = [[name, f"{1000 * a:.0f}", f"{1000 * b:.0f}", f"{a / b:.2f}"] for name, a, b in rows]
    print_table("M3500 as it grows", ["poses", "jaxlm, ms", "GTSAM, ms", "jaxlm / GTSAM"], rows)


def bundle():
    theirs, their_cost = timed(with_scipy(LADYBUG))
    rows = [["SciPy", f"{theirs:.2f}", f"{their_cost:.1f}", "", ""]]
    for label, solver in {"jaxlm, eager": ours, "jaxlm, jit": under_jit}.items():
        first, warm, peak, cost = in_a_fresh_process(solver, LADYBUG)
        time = f"{warm:.2f} ({theirs / warm:.0f}×)"
        rows.append([label, time, f"{cost:.1f}", f"{first:.1f}", f"{peak:.0f}"])
    print_table("Ladybug-49", ["", "warm, s", "cost", "first call, s", "peak, MB"], rows)


def growth():
    rows = []
    for count in (1_000, 10_000, 100_000):
        first, warm, peak, (edges, steps) = in_a_fresh_process(generated, count)
        rows.append([f"{count:,}", f"{edges:,}", steps, f"{warm:.3f}", f"{first:.2f}", round(peak)])
    header = ["poses", "edges", "steps", "warm, s", "first call, s", "peak, MB"]
    print_table("Generated pose graphs", header, rows)


def timed(call):
    results = []
    return seconds(lambda: results.append(call())), results[0]


if __name__ == "__main__":
    if sys.argv[1] == "grow":
        print(json.dumps([timed(globals()[sys.argv[2]]("M3500.g2o.gz", n)) for n in GROWN]))
    else:
        call = globals()[sys.argv[1]](sys.argv[2])
        (first, _), (second, result) = timed(call), timed(call)
        print(json.dumps([first, second, megabytes("VmHWM"), result]))
