"""Chordal initialisation of a pose graph (Martinec and Pajdla, 2007; Carlone et al., 2015).

Without the constraint that they be rotations, the Rᵢ that minimise Σ w‖Rⱼ − Rᵢ Rᵢⱼ‖² solve a linear
system. Each is projected on the nearest rotation. The translations that minimise
Σ w‖tⱼ − tᵢ − Rᵢ tᵢⱼ‖² then solve another, in which a point that is sighted is one more tⱼ. Neither
depends on the start. A prior is an edge from the origin.

A position fix, as from GPS, says that the end of a lever on the robot is at a target in the world.
One fix says nothing of rotation. But several turn a whole connected component, by the rotation that
best takes the ends of their levers to their targets (Kabsch, 1976).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jaxlm.core.options import Options
from jaxlm.graph import pose_graph
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.factors import Factors
from jaxlm.graph.pose_graph import POINTS, POSES, Form, Measurements, PoseGraph, Sightings
from jaxlm.graph.problem import graph_problem
from jaxlm.numerics import ignore_fp_errors
from jaxlm.problems.blocks import Blocks
from jaxlm.pytrees import PyTree

# Weights stay within this factor of their median. So an edge that says nothing on rotation, or on
# translation, still keeps its ends together.
_WEIGHT_RANGE = 1e5
# A direction with a smaller share of a matrix's information has none.
_NO_INFORMATION = 1e-12
# A custom sighting is nearly linear in the point, so a few steps place it.
_LANDMARK_STEPS = 5


class _Links(NamedTuple):
    """Terms w‖Xⱼ − M Xᵢ − gap‖², for `ends` (i, j). The node −1 is the origin, where X is zero."""

    ends: np.ndarray
    maps: np.ndarray
    gaps: np.ndarray
    weights: np.ndarray


class _Fixes(NamedTuple):
    """Position fixes, with a row for each. The `weights` are along the world's axes."""

    poses: np.ndarray
    levers: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def chordal_start(graph: FactorGraph, values: PyTree, *, fixed: object = None) -> PyTree:
    """A start for a pose graph that, unlike odometry, is seldom near a poor local minimum.

    It uses the `between` factors on SE(2) or SE(3) and all factors on a single pose, such as priors
    and position fixes, and places the points that the poses see. Fixed variables keep their values,
    as does the first pose of each component that nothing else places. It runs on the host, so not
    under `jit`. A false loop closure misleads it.

    >>> import jaxlie
    >>> step = jaxlie.SE2(np.array([[1.0, 0.0, 2.0, 0.0]]))
    >>> graph = jaxlm.FactorGraph([jaxlm.Factors(jaxlm.graph.between, [[0, 1]], step)])
    >>> poses = jaxlie.SE2(np.tile([1.0, 0.0, 0.0, 0.0], (2, 1)))
    >>> chordal_start(graph, poses).unit_complex_xy[1].round(9).tolist()
    [1.0, 0.0, 2.0, 0.0]
    """
    arrays = PoseGraph.of(graph, values, fixed)
    for form, rows in arrays.measurements.items():
        if not all(np.isfinite(column).all() for column in rows):
            name = form.residual.__name__
            raise ValueError(f"graph has {name} factors whose data are not finite. Leave them out.")
    return arrays.values_with(*ignore_fp_errors(_poses_and_points)(arrays))


def _poses_and_points(graph: PoseGraph) -> tuple[np.ndarray, np.ndarray]:
    (count, width), dim = graph.poses.shape, graph.points.shape[1]
    edges = graph.measurements.get(Form.BETWEEN) or Measurements.empty(Form.BETWEEN, width)
    priors = graph.measurements.get(Form.PRIOR) or Measurements.empty(Form.PRIOR, width)
    if custom := [f.replace(loss=None) for f, joins in graph.custom if joins == (POSES,)]:
        priors = pose_graph.concatenated(priors, _as_priors(custom, graph.values))
    seen = pose_graph.sightings(graph.measurements, dim)
    fixes = _position_fixes(graph, priors)

    rotations, is_loose = _rotations(graph, edges, priors)
    rotations = _aligned(graph, edges, rotations, is_loose, _with_beacons(graph, fixes, seen))
    positions = _translations(graph, edges, rotations, fixes, seen)
    poses = pose_graph.poses_from(rotations, positions[:count])
    poses = np.where(graph.fixed_poses[:, None], graph.poses, poses)

    is_placed = np.isin(np.arange(len(graph.points)), seen.indices[:, 1])[:, None]
    points = pose_graph.triangulated(graph.measurements, poses, positions[count:])
    points = np.where(is_placed, positions[count:], points)
    points = np.where(graph.fixed_points, graph.points, points)
    return poses, _fit_to_custom_factors(graph, poses, points, is_placed | graph.fixed_points)


def _as_priors(custom: list[Factors], values: PyTree) -> Measurements:
    """Custom factors on single poses as priors: their own optimum, and JᵀJ there."""
    best = FactorGraph(custom).solve(values).x
    with graph_problem(custom, best, None, None, Options()) as problem:
        blocks, x = problem.task.objective.prepare(), problem.task.start
        assert isinstance(blocks, Blocks)
        jacobians, _ = blocks.weighted_blocks(x, np.zeros(x.size, bool))
    means = PoseGraph.of(FactorGraph([]), best, None).poses
    poses = np.concatenate([factors.indices[:, 0] for factors in custom])
    of_factors = np.concatenate([j.mT @ j for j in jacobians])
    information = pose_graph.segment_sum(of_factors, poses, len(means))
    indices = np.arange(len(means))[:, None]
    priors = Measurements(indices, means, pose_graph.identities(*means.shape), information)
    is_usable = information.any((1, 2)) & np.isfinite(information).all((1, 2))
    return pose_graph.rows_where(priors, is_usable)


def _marginal_weights(information: np.ndarray) -> np.ndarray:
    """The inverse variance of each coordinate, which is zero if the others can make up for it."""
    own = information.diagonal(axis1=1, axis2=2)
    is_known = own > _NO_INFORMATION**2 * own.sum(1, keepdims=True)
    scale = np.where(is_known, own**-0.5, 0)
    values, vectors = np.linalg.eigh(information * scale[:, :, None] * scale[:, None])
    shares = 1 / np.einsum("nij,nj->ni", vectors**2, 1 / np.maximum(values, _NO_INFORMATION))
    return np.where(is_known & (shares > _NO_INFORMATION**0.5), shares * own, 0)


def _position_fixes(graph: PoseGraph, priors: Measurements) -> _Fixes:
    measured = pose_graph.rotations_of(priors.measured)
    targets = pose_graph.translations_of(priors.measured)
    dim = targets.shape[1]
    information = measured @ priors.information[:, :dim, :dim] @ measured.mT
    rows = priors._replace(measured=targets, information=information)
    if positions := graph.measurements.get(Form.POSITION):
        rows = pose_graph.concatenated(rows, positions)
    levers = pose_graph.translations_of(rows.offsets)
    return _Fixes(rows.indices[:, 0], levers, rows.measured, _marginal_weights(rows.information))


def _with_beacons(graph: PoseGraph, fixes: _Fixes, seen: Sightings) -> _Fixes:
    """A sighting of a point that is fixed, or has a prior, is a fix too."""
    known, is_known = graph.points.copy(), np.array(graph.fixed_points.all(1))
    if rows := graph.measurements.get(Form.POINT_PRIOR):
        free = ~is_known[rows.indices[:, 0]]
        known[rows.indices[free, 0]], is_known[rows.indices[:, 0]] = rows.measured[free], True
    indices, levers, weights = pose_graph.rows_where(seen, is_known[seen.indices[:, 1]])
    weights = weights[:, None] * np.ones_like(levers)
    beacons = _Fixes(indices[:, 0], levers, known[indices[:, 1]], weights)
    return pose_graph.concatenated(fixes, beacons)


def _rotations(
    graph: PoseGraph, edges: Measurements, priors: Measurements
) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's rotation, and whether nothing but the start oriented its component."""
    measured, dim = pose_graph.rotations_of(edges.measured), graph.points.shape[1]
    means = pose_graph.rotations_of(priors.measured) @ pose_graph.rotations_of(priors.offsets).mT
    prior_weights = _marginal_weights(priors.information)[:, dim:].min(1)
    links = pose_graph.concatenated(
        _Links(edges.indices, measured.mT, np.zeros_like(measured), edges.weights[:, dim:].mean(1)),
        _from_origin(priors.indices[:, 0], means.mT, prior_weights),
    )
    solved, is_loose = _solve(links, pose_graph.rotations_of(graph.poses).mT, graph.fixed_poses)
    return _nearest_rotations(solved.mT), is_loose


def _aligned(
    graph: PoseGraph,
    edges: Measurements,
    rotations: np.ndarray,
    is_loose: np.ndarray,
    fixes: _Fixes,
) -> np.ndarray:
    """The rotations, with each loose component turned to fit its position fixes."""
    fixes = pose_graph.rows_where(fixes, is_loose[fixes.poses] & fixes.weights.any(1))
    if not len(fixes.poses):
        return rotations
    start = pose_graph.translations_of(graph.poses)[:, None]
    positions = _solve(_edge_links(edges, rotations), start, graph.fixed_poses)[0][:, 0]
    ends = positions[fixes.poses] + pose_graph.matvec(rotations[fixes.poses], fixes.levers)
    component = _components(edges.indices, len(positions))[:-1]
    which, weights, dim = component[fixes.poses], fixes.weights.max(1, keepdims=True), ends.shape[1]
    summed = partial(pose_graph.segment_sum, segments=which, count=component.max() + 1)
    targets = np.where(fixes.weights > 0, fixes.targets, ends)
    ends, targets = (a - (summed(weights * a) / summed(weights))[which] for a in (ends, targets))
    moments = summed((weights * targets)[:, :, None] * ends[:, None])
    # A tiny multiple of the identity keeps any rotation that the fixes leave open as it is.
    sizes = summed(weights * (ends**2 + 1)).sum(1)[:, None, None]
    ridge = np.where(sizes > 0, _NO_INFORMATION * sizes, 1) * np.eye(dim)
    aligned: np.ndarray = _nearest_rotations(moments + ridge)[component] @ rotations
    return aligned


def _edge_links(edges: Measurements, rotations: np.ndarray) -> _Links:
    weights = edges.weights[:, : rotations.shape[1]].mean(1)
    shifts = pose_graph.translations_of(edges.measured)
    return _shift_links(edges.indices, rotations, shifts, weights)


def _shift_links(
    ends: np.ndarray, rotations: np.ndarray, shifts: np.ndarray, weights: np.ndarray
) -> _Links:
    """Links that put each second node at `shifts` in the frame of the first."""
    gaps = pose_graph.matvec(rotations[ends[:, 0]], shifts)[:, None]
    return _Links(ends, np.ones((len(ends), 1, 1)), gaps, weights)


def _translations(
    graph: PoseGraph, edges: Measurements, rotations: np.ndarray, fixes: _Fixes, seen: Sightings
) -> np.ndarray:
    """The positions of the poses, followed by those of the points."""
    count, dim = rotations.shape[:2]
    sighted = _shift_links(np.add(seen.indices, [0, count]), rotations, seen.seen, seen.weights)
    relative = pose_graph.concatenated(_edge_links(edges, rotations), sighted)
    nodes, weights = fixes.poses, fixes.weights
    targets = fixes.targets - pose_graph.matvec(rotations[nodes], fixes.levers)
    if rows := graph.measurements.get(Form.POINT_PRIOR):
        nodes, targets = np.append(nodes, count + rows.indices), np.vstack([targets, rows.measured])
        weights = np.vstack([weights, _marginal_weights(rows.information)])
    start = np.vstack([pose_graph.translations_of(graph.poses), graph.points])
    held = np.vstack([graph.fixed_poses[:, None].repeat(dim, 1), graph.fixed_points])

    def along(axes: list[int]) -> np.ndarray:
        absolute = _from_origin(nodes, targets[:, None, axes], weights[:, axes[0]])
        links = pose_graph.concatenated(relative._replace(gaps=relative.gaps[..., axes]), absolute)
        return _solve(links, start[:, None, axes], held[:, axes[0]])[0][:, 0]

    are_alike = np.allclose(weights, weights[:, :1], atol=0) and (held == held[:, :1]).all()
    return along(list(range(dim))) if are_alike else np.hstack([along([i]) for i in range(dim)])


def _fit_to_custom_factors(
    graph: PoseGraph, poses: np.ndarray, points: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Fit the points that only custom factors see, with the poses held."""
    custom = [f.replace(loss=None) for f, joins in graph.custom if {*joins} == {POSES, POINTS}]
    if not custom or held.all():
        return points
    values = graph.values_with(poses, points)
    ends = np.cumsum([len(values[name]) for name in graph.point_names])
    flags = zip(graph.point_names, np.split(held, ends[:-1]), strict=True)
    fixed = dict.fromkeys(values, True) | dict(flags)
    options = Options(max_iterations=_LANDMARK_STEPS)
    best = FactorGraph(custom).solve(values, fixed=fixed, options=options)
    return np.where(held, points, np.concatenate([best.x[name] for name in graph.point_names]))


def _from_origin(nodes: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> _Links:
    size = targets.shape[1]
    ends = np.column_stack([np.full(len(nodes), -1), nodes])
    links = _Links(ends, np.zeros((len(nodes), size, size)), targets, weights)
    return pose_graph.rows_where(links, weights > 0)


def _components(ends: np.ndarray, count: int) -> np.ndarray:
    """The connected component of each node, followed by that of the origin."""
    from scipy.sparse import coo_array, csgraph

    joined = coo_array((np.ones(len(ends)), tuple(ends.T % (count + 1))), (count + 1, count + 1))
    labels: np.ndarray = csgraph.connected_components(joined, directed=False)[1]
    return labels


def _solve(links: _Links, start: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best X of each node, and whether its component is loose.

    Neither the origin nor a fixed node anchors a loose component, so its first node is held.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    (count, size, _), (ends, maps, gaps, weights) = start.shape, links
    components, anchored = _components(ends, count), np.append(fixed, True)
    is_loose = np.bincount(components, anchored) == 0
    anchored[np.unique(components, return_index=True)[1][is_loose]] = True
    median = np.median(weights[weights > 0]) if weights.any() else 1
    roots = np.sqrt(np.clip(weights / median, 1 / _WEIGHT_RANGE, _WEIGHT_RANGE))[:, None, None]

    def at_end(end: int, blocks: np.ndarray) -> sparse.csc_array:
        layout = roots * blocks, ends[:, end] % (count + 1), np.arange(len(ends) + 1)
        return sparse.bsr_array(layout, (len(ends) * size, (count + 1) * size)).tocsc()

    x = np.concatenate([start, np.zeros_like(start[:1])]).reshape((count + 1) * size, -1)
    if (free := np.repeat(~anchored, size)).any():
        matrix = at_end(1, np.eye(size)) - at_end(0, maps)
        right = (roots * gaps).reshape(len(ends) * size, -1) - matrix[:, ~free] @ x[~free]
        normal = (matrix[:, free].T @ matrix[:, free]).tocsc()
        factor = splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        x[free] = factor.solve(matrix[:, free].T @ right)
    return x[:-size].reshape(start.shape), is_loose[components[:-1]]


def _nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    rotations: np.ndarray = left @ right
    return rotations
