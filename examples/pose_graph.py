"""Solve a pose graph that has false loop closures, and plot it before and after.

python examples/pose_graph.py            # a generated walk through city blocks
python examples/pose_graph.py FILE.g2o
"""

import sys
from pathlib import Path

import jaxlie
import numpy as np

import jaxlm

SIGMA = np.array([0.03, 0.03, 0.004])


def as_poses(position, angle):
    return jaxlie.SE2(np.column_stack([np.cos(angle), np.sin(angle), position.real, position.imag]))


def generate(count=1500, false_closures=0, seed=0):
    """A graph of odometry and loop closures, the poses by odometry alone, and the true ones."""
    rng, side = np.random.default_rng(seed), int(count**0.5 / 4) * 4
    position, heading = [0j], [1 + 0j]
    while len(position) < count:
        here, ahead = position[-1], heading[-1]
        at_corner = here.real % 4 == here.imag % 4 == 0
        ahead *= (1, 1, 1j, -1j)[rng.integers(4)] if at_corner else 1
        if max(abs((here + ahead).real), abs((here + ahead).imag)) <= side:
            position.append(here + ahead)
            heading.append(ahead)
    position, heading = np.array(position), np.array(heading)

    closures, last_visit = [], {}
    for pose, place in enumerate(position):
        if place in last_visit:
            closures.append((last_visit[place], pose))
        last_visit[place] = pose
    edges = np.array([*zip(range(count - 1), range(1, count), strict=True), *closures])
    (i, j), noise = edges.T, rng.normal(size=(len(edges), 3)) * SIGMA
    turn = np.angle(heading[j] / heading[i]) + noise[:, 2]
    shift = (position[j] - position[i]) / heading[i] + noise[:, 0] + 1j * noise[:, 1]
    edges[len(edges) - false_closures :] = rng.integers(count, size=(false_closures, 2))

    def factors(part):
        measured = as_poses(shift[part], turn[part])
        return jaxlm.Factors(jaxlm.graph.between, edges[part], measured, sigma=SIGMA)

    graph = jaxlm.FactorGraph([factors(np.s_[: count - 1]), factors(np.s_[count - 1 :])], fixed=[0])
    angle = np.cumsum([0, *turn[: count - 1]])
    drifted = np.cumsum([0, *(np.exp(1j * angle[:-1]) * shift[: count - 1])])
    return graph, as_poses(drifted, angle), as_poses(position, np.angle(heading))


def solve_robustly(graph, start):
    """A wide loss first lets true closures pull the drift in; a narrow one then drops the false."""
    for scale in (10.0, 3.0):
        solution = graph.solve(start, loss=jaxlm.losses.Cauchy(scale))
        start = solution.x
    return solution


def draw(ax, title, graph, poses, distrusted):
    from matplotlib.collections import LineCollection

    xy = np.asarray(poses.translation())[:, :2]
    edges = np.concatenate([factors.indices for factors in graph.factors])
    ax.add_collection(LineCollection(xy[edges[distrusted]], colors="tab:red", lw=0.6, alpha=0.6))
    ax.add_collection(LineCollection(xy[edges[~distrusted]], colors="tab:blue", lw=0.8))
    ax.autoscale()
    ax.set(title=title, aspect="equal")


def main(path=None, output=Path("out/pose_graph.png")):
    from matplotlib.figure import Figure

    graph, start = jaxlm.io.read_g2o(path) if path else generate(false_closures=20)[:2]
    solution = solve_robustly(graph, start)
    distrusted = np.concatenate([np.linalg.norm(r, axis=1) for r in solution.residual]) > 6
    print(f"{solution.message} {distrusted.sum()} of {len(distrusted)} edges are distrusted.")

    figure = Figure(figsize=(11, 5.5), layout="constrained")
    before, after = figure.subplots(1, 2)
    draw(before, "Before", graph, start, distrusted)
    draw(after, "After, with the distrusted edges in red", graph, solution.x, distrusted)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=90)
    print(f"Wrote {output}")
    return solution, distrusted


if __name__ == "__main__":
    main(*sys.argv[1:2])
