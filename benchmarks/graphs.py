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


def read(name):
    # Imported only where it is used, so that it does not count in the memory of a peer.
    import jaxlm

    return (jaxlm.io.read_bal if name == LADYBUG else jaxlm.io.read_g2o)(GRAPHS / name)


def ours(name):
    graph, values = read(name)
    return lambda: float(graph.solve(values).cost)


def with_gtsam(name):
    """Levenberg-Marquardt at its defaults, which reach the best known cost."""
    import gtsam

    text = gzip.decompress((GRAPHS / name).read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "graph.g2o").write_bytes(text)
        graph, values = gtsam.readG2o(str(path), b"SE3" in text)

    def solve():
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, values)
        optimizer.optimize()
        return optimizer.error()

    return solve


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
    rows, ratios = [], []
    for name, (_, best) in list(COSTS.items())[:4]:
        calls = {solver: solver(name) for solver in (ours, with_gtsam)}
        assert all(call() <= best * (1 + EQUAL_COST) for call in calls.values()), name
        warm = race(calls)
        (first, _, peak, _), (their_first, _, their_peak, _) = (
            in_a_fresh_process(solver, name) for solver in calls
        )
        ratios.append(warm[with_gtsam] / warm[ours])
        times = [f"{1000 * time:.1f}" for time in warm.values()]
        firsts, peaks = f"{first:.1f} / {their_first:.2f}", f"{peak:.0f} / {their_peak:.0f}"
        rows.append([name.removesuffix(".g2o.gz"), *times, f"{ratios[-1]:.1f}×", firsts, peaks])
    rows.append(["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.1f}×", "", ""])
    header = ["", "jaxlm, ms", "GTSAM, ms", "ratio", "first call, s", "peak, MB"]
    print_table("Pose graphs (pairs are jaxlm / GTSAM)", header, rows)


def bundle():
    costs, rows = [], []
    peer = with_scipy(LADYBUG)
    theirs = seconds(lambda: costs.append(peer()))
    first, warm, peak, cost = in_a_fresh_process(ours, LADYBUG)
    rows.append(["jaxlm", f"{warm:.2f}", f"{cost:.1f}", f"{first:.1f}", f"{peak:.0f}"])
    rows.append(["SciPy", f"{theirs:.2f} ({theirs / warm:.0f}×)", f"{costs[0]:.1f}", "", ""])
    print_table("Ladybug-49", ["", "warm, s", "cost", "first call, s", "peak, MB"], rows)


def growth():
    rows = []
    for count in (1_000, 10_000, 100_000):
        first, warm, peak, (edges, steps) = in_a_fresh_process(generated, count)
        rows.append([f"{count:,}", f"{edges:,}", steps, f"{warm:.3f}", f"{first:.1f}", round(peak)])
    header = ["poses", "edges", "steps", "warm, s", "first call, s", "peak, MB"]
    print_table("Generated pose graphs", header, rows)


if __name__ == "__main__":
    call, results = globals()[sys.argv[1]](sys.argv[2]), []
    times = [seconds(lambda: results.append(call())) for _ in range(2)]
    print(json.dumps([*times, megabytes("VmHWM"), results[-1]]))
