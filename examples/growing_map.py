"""Grow a map of landmarks step by step, and draw it with covariance ellipses.

A robot drives twice around a field, and measures the bearing and range of what is near. It is not
told which landmark it sees: the joint covariance of its pose and the map decides. The graph is
solved after every step, and nothing is compiled.

python examples/growing_map.py
"""

import time
from pathlib import Path

import jaxlie
import numpy as np

import jaxlm
from jaxlm.graph import bearing_range, between, prior

STEP_SIGMA, SIGHT_SIGMA = np.array([0.08, 0.04, 0.02]), np.array([0.03, 0.1])
REACH = 6.0
# A squared Mahalanobis distance that a true match exceeds once in 20,000 times.
GATE = 20.0


def as_poses(rows):
    """From rows of x, y and the heading."""
    x, y, angle = np.transpose(rows)
    return jaxlie.SE2(np.stack([np.cos(angle), np.sin(angle), x, y], -1))


def as_rows(poses):
    cos, sin, x, y = poses.unit_complex_xy.T
    return np.column_stack([x, y, np.arctan2(sin, cos)])


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def after(pose, step):
    return pose + np.append(rotation(pose[2]) @ step[:2], step[2])


def drive(count=60, seed=0):
    """The true landmarks, and for each step its odometry and what is then seen."""
    rng, angles = np.random.default_rng(seed), np.arange(12) * np.pi / 6
    radii = np.where(np.arange(12) % 2, 6.0, 13.0)
    marks = np.column_stack([radii * np.sin(angles), 9.5 - radii * np.cos(angles)])
    pose, step, log = np.zeros(3), np.array([2.0, 0.2, np.pi / 15]), []
    for _ in range(count):
        pose = after(pose, step)
        x, y = ((marks - pose[:2]) @ rotation(pose[2])).T
        seen = np.column_stack([np.arctan2(y, x), np.hypot(x, y)])[np.hypot(x, y) < REACH]
        noise = rng.normal(size=3) * STEP_SIGMA, rng.normal(size=seen.shape) * SIGHT_SIGMA[None]
        log.append((step + noise[0], seen + noise[1]))
    return marks, log


class Map:
    def __init__(self):
        self.poses, self.points = np.zeros((1, 3)), np.zeros((0, 2))
        self.steps, self.sightings, self.seen = [], [], []

    @property
    def values(self):
        points = {"points": self.points} if len(self.points) else {}
        return {"poses": as_poses(self.poses), **points}

    @property
    def graph(self):
        edges = np.arange(len(self.steps))[:, None] + np.array([[0, 1]])
        pose, point = np.reshape(self.sightings, (-1, 2)).T
        joins, seen = {"poses": pose, "points": point}, np.reshape(self.seen, (-1, 2))
        return jaxlm.FactorGraph(
            [
                jaxlm.Factors(prior, {"poses": [0]}, as_poses(np.zeros(3)), sigma=0.01),
                jaxlm.Factors(between, {"poses": edges}, as_poses(self.steps), sigma=STEP_SIGMA),
                jaxlm.Factors(bearing_range, joins, seen, sigma=SIGHT_SIGMA),
            ]
        )

    def advance(self, step, seen):
        self.steps.append(step)
        self.poses = np.vstack([self.poses, after(self.poses[-1], step)])
        for (angle, length), point in zip(seen, self.matches(seen), strict=True):
            if point is None:
                place = after(self.poses[-1], [length * np.cos(angle), length * np.sin(angle), 0])
                point, self.points = len(self.points), np.vstack([self.points, place[:2]])
            self.sightings.append((len(self.poses) - 1, point))
            self.seen.append((angle, length))
        solution = self.graph.solve(self.values)
        assert solution.success, solution.message
        self.poses, self.points = (
            as_rows(solution.x["poses"]),
            solution.x.get("points", self.points),
        )

    def matches(self, seen):
        """For each sighting, the landmark that explains it, or None."""
        if not len(self.points):
            return [None] * len(seen)
        chosen = {"poses": [-1], "points": range(len(self.points))}
        joint, pose = self.graph.joint_marginals(self.values, chosen), self.poses[-1]
        distances = np.zeros((len(seen), len(self.points)))
        for j, point in enumerate(self.points):
            # How the bearing and the range change with the pose, and with the point.
            x, y = rotation(pose[2]).T @ (point - pose[:2])
            polar = np.array([[-y, x] / (x**2 + y**2), [x, y] / np.hypot(x, y)])
            slopes = polar @ np.hstack([[[-1, 0, y], [0, -1, -x]], rotation(pose[2]).T])
            rows = np.r_[:3, 3 + 2 * j : 5 + 2 * j]
            spread = slopes @ joint[rows][:, rows] @ slopes.T + np.diag(SIGHT_SIGMA**2)
            misses = bearing_range(as_poses(pose), point, seen)
            distances[:, j] = np.sum(misses @ np.linalg.inv(spread) * misses, 1)
        return [row.argmin() if row.min() < GATE else None for row in distances]


def draw(ax, found, marks):
    """Ellipses are at three deviations."""
    from matplotlib.patches import Ellipse

    def ellipse(centre, covariance, colour):
        variances, axes = np.linalg.eigh(covariance)
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(Ellipse(centre, *6 * variances**0.5, angle=angle, color=colour, alpha=0.25))

    covariances = found.graph.marginals(found.values)
    for pose, covariance in zip(found.poses, covariances["poses"], strict=True):
        # A pose's covariance is in its own frame.
        turn = rotation(pose[2])
        ellipse(pose[:2], turn @ covariance[:2, :2] @ turn.T, "tab:blue")
    for point, covariance in zip(found.points, covariances["points"], strict=True):
        ellipse(point, covariance, "tab:orange")
    ax.plot(*found.poses[:, :2].T, ".-", lw=0.8, ms=3, label="poses")
    ax.plot(*found.points.T, ".", label="landmarks")
    ax.plot(*marks.T, "k+", label="true landmarks")
    ax.set(title=f"After {len(found.steps)} steps", aspect="equal")


def main(output=Path("out/growing_map.png")):
    from matplotlib.figure import Figure

    (marks, log), found, seconds = drive(), Map(), 0.0
    figure = Figure(figsize=(13, 5.8), layout="constrained")
    panels = dict(zip((24, 32, 60), figure.subplots(1, 3, sharex=True, sharey=True), strict=True))
    for count, (step, seen) in enumerate(log, 1):
        began = time.perf_counter()
        found.advance(step, seen)
        seconds += time.perf_counter() - began
        if count in panels:
            draw(panels[count], found, marks)
    print(f"{len(found.points)} landmarks after {len(log)} steps, in {seconds:.1f} s.")
    figure.legend(*panels[60].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=90)
    print(f"Wrote {output}")
    return found, marks


if __name__ == "__main__":
    main()
