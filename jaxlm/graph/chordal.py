"""Chordal initialisation of a pose graph (Martinec and Pajdla, 2007; Carlone et al., 2015).

Without the constraint that they be rotations, the Rᵢ that minimise Σ w‖Rⱼ − Rᵢ Rᵢⱼ‖² solve a linear
system. Each is projected on the nearest rotation. The translations that minimise
Σ w‖tⱼ − tᵢ − Rᵢ tᵢⱼ‖² then solve another, in which a point that is sighted is one more tⱼ. Neither
depends on the start. A prior is an edge from the origin.

A fix says that a point on the robot, at the end of a lever, is at a target in the world. It says
nothing of one rotation. But several turn a whole component, by the rotation that best takes the
ends of their levers to their targets (Kabsch, 1976).
"""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxlm.core.options import Options
from jaxlm.graph import initial_values
from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.pose_graph import (
    BETWEEN,
    POINT_PRIOR,
    POINTS,
    POSES,
    POSITION,
    PRIOR,
    Measurements,
    PoseGraph,
    from_matrices,
    identities,
    to_matrices,
    turned,
)
from jaxlm.graph.problem import graph_problem
from jaxlm.numerics import ignore_fp_errors
from jaxlm.pytrees import PyTree

# Weights stay within this factor of their median. So an edge that says nothing on rotation, or on
# translation, still keeps its ends together.
_WEIGHT_RANGE = 1e5
# A direction with a smaller share of a matrix's information has none.
_NO_INFORMATION = 1e-12
# A sighting of the user's own is nearly linear in the point.
_LANDMARK_STEPS = 5


class _Links(NamedTuple):
    """Terms w‖Xⱼ − M Xᵢ − gap‖², for `ends` (i, j). The node −1 is the origin, where X is zero."""

    ends: np.ndarray
    maps: np.ndarray
    gaps: np.ndarray
    weights: np.ndarray


class _Fixes(NamedTuple):
    """`weights` are along the world's axes."""

    poses: np.ndarray
    levers: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def chordal_start(graph: FactorGraph, values: PyTree, *, fixed: Any = None) -> PyTree:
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
    found = PoseGraph.of(graph, values, fixed)
    for form, rows in found.measurements.items():
        if not all(np.isfinite(column).all() for column in rows):
            name = form.residual.__name__
            raise ValueError(f"graph has {name} factors whose data are not finite. Leave them out.")
    return found.values_with(*ignore_fp_errors(_placed)(found))


def _placed(found: PoseGraph) -> tuple[np.ndarray, np.ndarray]:
    count, dim = len(found.poses), found.points.shape[1]
    edges = found.measurements.get(BETWEEN) or _none(found.poses)
    priors = Measurements.joined(
        [found.measurements.get(PRIOR) or _none(found.poses, 1), _own_priors(found)]
    )
    seen = initial_values.sightings(found.measurements, dim)
    fixes = _fixes(found, priors)

    rotations, is_loose = _rotations(found, edges, priors)
    rotations = _aligned(found, edges, rotations, is_loose, _with_beacons(found, fixes, seen))
    places = _translations(found, edges, rotations, fixes, seen)
    poses = from_matrices(rotations, places[:count])
    poses = np.where(found.fixed_poses[:, None], found.poses, poses)

    is_placed = np.isin(np.arange(len(found.points)), seen.indices[:, 1])[:, None]
    points = initial_values.triangulated(found.measurements, poses, places[count:])
    points = np.where(found.fixed_points, found.points, np.where(is_placed, places[count:], points))
    return poses, _by_own_factors(found, poses, points, is_placed | found.fixed_points)


def _none(poses: np.ndarray, variables: int = 2) -> Measurements:
    size = 3 if poses.shape[1] == 4 else 6
    empty = poses[:0]
    return Measurements(np.zeros((0, variables), int), empty, empty, np.zeros((0, size, size)))


def _own_priors(found: PoseGraph) -> Measurements:
    """The user's factors on single poses as priors: where they alone lead, and how firmly."""
    own = [factors.replace(loss=None) for factors, joins in found.others if joins == (POSES,)]
    if not own:
        return _none(found.poses, 1)
    best = FactorGraph(own).solve(found.values).x
    with graph_problem(own, best, None, None, Options()) as problem:
        jacobians = problem.task.prepare().linearize(problem.task.start)[0]
    size = jacobians[0].shape[2]
    information = np.zeros((len(found.poses), size, size))
    for factors, jacobian in zip(own, jacobians, strict=True):
        np.add.at(information, factors.indices[:, 0], jacobian.mT @ jacobian)
    means = PoseGraph.of(FactorGraph([]), best, None).poses
    chosen = np.flatnonzero(information.any((1, 2)) & np.isfinite(information).all((1, 2)))
    offsets = identities(len(chosen), means.shape[1])
    return Measurements(chosen[:, None], means[chosen], offsets, information[chosen])


def _marginal_weights(information: np.ndarray) -> np.ndarray:
    """The inverse variance of each coordinate, which is zero if the others can make up for it."""
    own = information.diagonal(axis1=1, axis2=2)
    is_known = own > _NO_INFORMATION**2 * own.sum(1, keepdims=True)
    scale = np.where(is_known, own**-0.5, 0)
    values, vectors = np.linalg.eigh(information * scale[:, :, None] * scale[:, None])
    shares = 1 / np.einsum("nij,nj->ni", vectors**2, 1 / np.maximum(values, _NO_INFORMATION))
    return np.where(is_known & (shares > _NO_INFORMATION**0.5), shares * own, 0)


def _fixes(found: PoseGraph, priors: Measurements) -> _Fixes:
    turns, targets = to_matrices(priors.measured)
    dim = targets.shape[1]
    information = turns @ priors.information[:, :dim, :dim] @ turns.mT
    rows = priors._replace(measured=targets, information=information)
    if POSITION in found.measurements:
        rows = Measurements.joined([rows, found.measurements[POSITION]])
    levers = to_matrices(rows.offsets)[1]
    return _Fixes(rows.indices[:, 0], levers, rows.measured, _marginal_weights(rows.information))


def _with_beacons(found: PoseGraph, fixes: _Fixes, seen: initial_values.Sightings) -> _Fixes:
    """A sighting of a point that is fixed, or has a prior, is a fix too."""
    known, is_known = found.points.copy(), np.array(found.fixed_points.all(1))
    if rows := found.measurements.get(POINT_PRIOR):
        free = ~is_known[rows.indices[:, 0]]
        known[rows.indices[free, 0]], is_known[rows.indices[:, 0]] = rows.measured[free], True
    indices, levers, weights = (column[is_known[seen.indices[:, 1]]] for column in seen)
    more = indices[:, 0], levers, known[indices[:, 1]], weights[:, None] * np.ones_like(levers)
    return _Fixes(*map(np.concatenate, zip(fixes, more, strict=True)))


def _rotations(
    found: PoseGraph, edges: Measurements, priors: Measurements
) -> tuple[np.ndarray, np.ndarray]:
    """And for each pose, whether nothing but the start decided how its component is turned."""
    turns, dim = to_matrices(edges.measured)[0], found.points.shape[1]
    weights = edges.information.diagonal(axis1=1, axis2=2)[:, dim:].mean(1)
    means = to_matrices(priors.measured)[0] @ to_matrices(priors.offsets)[0].mT
    firmness = _marginal_weights(priors.information)[:, dim:].min(1)
    links = _joined(
        _Links(edges.indices, turns.mT, np.zeros_like(turns), weights),
        _from_origin(priors.indices[:, 0], means.mT, firmness),
    )
    solved, is_loose = _solve(links, to_matrices(found.poses)[0].mT, found.fixed_poses)
    return _nearest_rotations(solved.mT), is_loose


def _aligned(
    found: PoseGraph,
    edges: Measurements,
    rotations: np.ndarray,
    is_loose: np.ndarray,
    fixes: _Fixes,
) -> np.ndarray:
    fixes = _Fixes(*(column[is_loose[fixes.poses] & fixes.weights.any(1)] for column in fixes))
    if not len(fixes.poses):
        return rotations
    start = to_matrices(found.poses)[1][:, None]
    places = _solve(_steps(edges, rotations), start, found.fixed_poses)[0][:, 0]
    ends = places[fixes.poses] + turned(rotations[fixes.poses], fixes.levers)
    component = _components(edges.indices, len(places))[:-1]
    which, weights, dim = component[fixes.poses], fixes.weights.max(1, keepdims=True), ends.shape[1]

    def summed(rows: np.ndarray) -> np.ndarray:
        sums = np.zeros((component.max() + 1, *rows.shape[1:]))
        np.add.at(sums, which, rows)
        return sums

    targets = np.where(fixes.weights > 0, fixes.targets, ends)
    ends, targets = (a - (summed(weights * a) / summed(weights))[which] for a in (ends, targets))
    moments = summed((weights * targets)[:, :, None] * ends[:, None])
    # What the fixes leave open stays as it is.
    sizes = summed(weights * (ends**2 + 1)).sum(1)[:, None, None]
    ties = np.where(sizes > 0, _NO_INFORMATION * sizes, 1) * np.eye(dim)
    return cast(np.ndarray, _nearest_rotations(moments + ties)[component] @ rotations)


def _steps(edges: Measurements, rotations: np.ndarray) -> _Links:
    dim = rotations.shape[1]
    weights = edges.information.diagonal(axis1=1, axis2=2)[:, :dim].mean(1)
    return _moves(edges.indices, rotations, to_matrices(edges.measured)[1], weights)


def _moves(
    ends: np.ndarray, rotations: np.ndarray, shifts: np.ndarray, weights: np.ndarray
) -> _Links:
    gaps = turned(rotations[ends[:, 0]], shifts)[:, None]
    return _Links(ends, np.ones((len(ends), 1, 1)), gaps, weights)


def _translations(
    found: PoseGraph,
    edges: Measurements,
    rotations: np.ndarray,
    fixes: _Fixes,
    seen: initial_values.Sightings,
) -> np.ndarray:
    """Those of the poses, and then the points."""
    count, dim = rotations.shape[:2]
    sighted = _moves(np.add(seen.indices, [0, count]), rotations, seen.seen, seen.weights)
    relative = _joined(_steps(edges, rotations), sighted)
    nodes, weights = fixes.poses, fixes.weights
    targets = fixes.targets - turned(rotations[nodes], fixes.levers)
    if rows := found.measurements.get(POINT_PRIOR):
        nodes, targets = np.append(nodes, count + rows.indices), np.vstack([targets, rows.measured])
        weights = np.vstack([weights, _marginal_weights(rows.information)])
    start = np.vstack([to_matrices(found.poses)[1], found.points])
    held = np.vstack([found.fixed_poses[:, None].repeat(dim, 1), found.fixed_points])

    def along(axes: list[int]) -> np.ndarray:
        absolute = _from_origin(nodes, targets[:, None, axes], weights[:, axes[0]])
        links = _joined(relative._replace(gaps=relative.gaps[..., axes]), absolute)
        return _solve(links, start[:, None, axes], held[:, axes[0]])[0][:, 0]

    are_alike = np.allclose(weights, weights[:, :1], atol=0) and (held == held[:, :1]).all()
    return along(list(range(dim))) if are_alike else np.hstack([along([i]) for i in range(dim)])


def _by_own_factors(
    found: PoseGraph, poses: np.ndarray, points: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """The points that only the user's own factors see, fitted to those with the poses held."""
    own = [f.replace(loss=None) for f, joins in found.others if {*joins} == {POSES, POINTS}]
    if not own or held.all():
        return points
    values = found.values_with(poses, points)
    ends = np.cumsum([len(values[name]) for name in found.point_names])
    flags = zip(found.point_names, np.split(held, ends[:-1]), strict=True)
    fixed = dict.fromkeys(values, True) | dict(flags)
    options = Options(max_iterations=_LANDMARK_STEPS)
    best = FactorGraph(own).solve(values, fixed=fixed, options=options)
    return np.where(held, points, np.concatenate([best.x[name] for name in found.point_names]))


def _from_origin(nodes: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> _Links:
    size = targets.shape[1]
    ends = np.column_stack([np.full(len(nodes), -1), nodes])
    links = ends, np.zeros((len(nodes), size, size)), targets, weights
    return _Links(*(column[weights > 0] for column in links))


def _joined(*parts: _Links) -> _Links:
    return _Links(*map(np.concatenate, zip(*parts, strict=True)))


def _components(ends: np.ndarray, count: int) -> np.ndarray:
    """That of each node, and last of the origin."""
    from scipy.sparse import coo_array, csgraph

    joined = coo_array((np.ones(len(ends)), tuple(ends.T % (count + 1))), (count + 1, count + 1))
    return cast(np.ndarray, csgraph.connected_components(joined, directed=False)[1])


def _solve(links: _Links, start: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrices X, and which are in a component that only the start of its first node holds."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    (count, size, _), (ends, maps, gaps, weights) = start.shape, links
    components, anchored = _components(ends, count), np.append(fixed, True)
    is_loose = np.bincount(components, anchored) == 0
    anchored[np.unique(components, return_index=True)[1][is_loose]] = True
    usual = np.median(weights[weights > 0]) if weights.any() else 1
    roots = np.sqrt(np.clip(weights / usual, 1 / _WEIGHT_RANGE, _WEIGHT_RANGE))[:, None, None]

    def at_end(end: int, blocks: np.ndarray) -> Any:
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
    return cast(np.ndarray, left @ right)
