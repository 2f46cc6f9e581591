"""Chordal initialisation of a pose graph (Martinec and Pajdla, 2007; Carlone et al., 2015).

Without the constraint that they be rotations, the Rᵢ that minimise Σ w‖Rⱼ − Rᵢ Rᵢⱼ‖² solve a linear
system. Each is projected on the nearest rotation. The translations that minimise
Σ w‖tⱼ − tᵢ − Rᵢ tᵢⱼ‖² then solve another. Neither depends on the start.
"""

from typing import Any, cast

import numpy as np

from jaxlm.graph.factor_graph import FactorGraph
from jaxlm.graph.poses import PoseGraph, from_matrices, to_matrices
from jaxlm.pytrees import PyTree

# An edge that says nothing on rotation, or on translation, still keeps its ends together.
_LEAST_WEIGHT = 1e-9


def chordal_start(graph: FactorGraph, values: PyTree, *, fixed: Any = None) -> PyTree:
    """A start for a pose graph that, unlike odometry, is seldom near a poor local minimum.

    It uses the groups whose residual is `between`, on SE(2) or SE(3). Fixed poses keep their
    values, as does the first pose of each component that has none. It runs on the host, so not
    under `jit`. A false loop closure misleads it.

    >>> import jaxlie
    >>> step = jaxlie.SE2(np.array([[1.0, 0.0, 2.0, 0.0]]))
    >>> graph = jaxlm.FactorGraph([jaxlm.Factors(jaxlm.graph.between, [[0, 1]], step)])
    >>> poses = jaxlie.SE2(np.tile([1.0, 0.0, 0.0, 0.0], (2, 1)))
    >>> chordal_start(graph, poses).unit_complex_xy[1].round(9).tolist()
    [1.0, 0.0, 2.0, 0.0]
    """
    found = PoseGraph.of(graph, values, fixed)
    rotations, translations = to_matrices(found.poses)
    turns, shifts = to_matrices(found.measured)
    dim, anchored = translations.shape[1], _anchors(found)
    weights = np.diagonal(found.information, axis1=1, axis2=2)

    known = rotations.swapaxes(1, 2)
    links = turns.swapaxes(1, 2), np.zeros_like(turns), weights[:, dim:].mean(1)
    rotations = _nearest_rotations(_solve(found.edges, *links, known, anchored).swapaxes(1, 2))
    gaps = (rotations[found.edges[:, 0]] @ shifts[..., None]).swapaxes(1, 2)
    links = np.ones((len(gaps), 1, 1)), gaps, weights[:, :dim].mean(1)
    translations = _solve(found.edges, *links, translations[:, None], anchored)[:, 0]
    poses = from_matrices(rotations, translations)
    return found.values_with(np.where(anchored[:, None], found.poses, poses))


def _anchors(found: PoseGraph) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    count, anchored = len(found.poses), found.fixed.copy()
    joined = coo_array((np.ones(len(found.edges)), tuple(found.edges.T)), (count, count))
    components = csgraph.connected_components(joined, directed=False)[1]
    first = np.unique(components, return_index=True)[1]
    anchored[first[np.bincount(components, anchored) == 0]] = True
    return anchored


def _solve(
    edges: np.ndarray,
    maps: np.ndarray,
    gaps: np.ndarray,
    weights: np.ndarray,
    known: np.ndarray,
    anchored: np.ndarray,
) -> np.ndarray:
    """Minimise Σ w‖Xⱼ − M Xᵢ − gap‖² over the matrices X that are not `anchored`."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    count, size, _ = known.shape
    roots = np.sqrt(np.maximum(weights / (weights.max() or 1), _LEAST_WEIGHT))[:, None, None]

    def at_end(end: int, blocks: np.ndarray) -> Any:
        layout = roots * blocks, edges[:, end], np.arange(len(edges) + 1)
        return sparse.bsr_array(layout, (len(edges) * size, count * size)).tocsc()

    matrix = at_end(1, np.eye(size)) - at_end(0, maps)
    x, free = known.reshape(count * size, -1).copy(), np.repeat(~anchored, size)
    if free.any():
        right = (roots * gaps).reshape(len(edges) * size, -1) - matrix[:, ~free] @ x[~free]
        normal = (matrix[:, free].T @ matrix[:, free]).tocsc()
        factor = splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        x[free] = factor.solve(matrix[:, free].T @ right)
    return x.reshape(known.shape)


def _nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[:, :, -1] *= np.linalg.det(left @ right)[:, None]
    return cast(np.ndarray, left @ right)
