import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm import FactorGraph, Factors
from jaxlm.graph import bearing, between
from tests.graphs import TRUTH, World, measurements, optimum, poses_of, ring, whitened


def test_blocks_match_the_dense_inverse_and_a_free_gauge_is_named():
    best, _ = optimum(measurements())

    def moved(delta):
        delta = np.vstack([np.zeros(3), delta.reshape(-1, 3)])
        shift = (delta[:, :2] @ [1, 1j]) * np.exp(1j * best[:, 2])
        rows = best + np.column_stack([shift.real, shift.imag, delta[:, 2]])
        return whitened(rows, measurements()).ravel()

    jacobian = np.column_stack([moved(step) - moved(-step) for step in 1e-6 * np.eye(15)]) / 2e-6
    dense = np.linalg.inv(jacobian.T @ jacobian)
    graph = ring(measurements())
    blocks = graph.marginals(poses_of(best), [3, 0, -1], fixed=[0])
    assert_allclose(blocks, [dense[6:9, 6:9], np.zeros((3, 3)), dense[12:, 12:]], atol=1e-8)
    assert graph.marginals(poses_of(best), 3, fixed=[0]).shape == (3, 3)
    with pytest.raises(ValueError, match="Fix a variable"):
        graph.marginals(poses_of(best), [3])
    with pytest.raises(ValueError, match="variables has index 6"):
        graph.marginals(poses_of(TRUTH), [6], fixed=[0])


def test_variables_of_mixed_sizes_and_idle_ones():
    rng = np.random.default_rng(0)
    maps = rng.normal(size=(40, 3, 7))
    graph = FactorGraph(
        [
            Factors(
                lambda small, large, matrix: matrix[:, :2] @ small + matrix[:, 2:] @ large,
                {"small": np.arange(40) % 20, "large": 0},
                maps,
            )
        ]
    )
    jacobian = np.zeros((40, 3, 45))
    for i in range(40):
        jacobian[i][:, [2 * (i % 20), 2 * (i % 20) + 1, *range(40, 45)]] = maps[i]
    dense = np.linalg.inv(np.einsum("fri,frj->ij", jacobian, jacobian))
    blocks = graph.marginals({"small": np.zeros((21, 2)), "large": np.zeros((1, 5))})
    assert_allclose(blocks["large"][0], dense[40:, 40:], atol=1e-12)
    assert_allclose(blocks["small"][7], dense[14:16, 14:16], atol=1e-12)
    assert_allclose(blocks["small"][20], np.diag([np.inf, np.inf]))


def test_joint_marginals_match_a_dense_inverse(driver):
    rng = np.random.default_rng(0)
    edges = np.vstack([np.arange(29)[:, None] + [0, 1], rng.integers(30, size=(20, 2))])
    information = np.array([[2.0, 0.5], [0.5, 1.0]])
    steps = Factors(between, edges, np.zeros((49, 2)), information=information)
    incidence = np.eye(30)[edges[:, 1]] - np.eye(30)[edges[:, 0]]
    nodes = np.pad(np.linalg.inv((incidence.T @ incidence)[1:, 1:]), (1, 0))
    chosen = np.array([17, 0, 3, 17, -1])
    joint = driver(lambda x, i: FactorGraph([steps], fixed=[0]).joint_marginals(x, i))
    expected = np.kron(nodes[chosen][:, chosen], np.linalg.inv(information))
    assert_allclose(joint(np.zeros((30, 2)), chosen), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_gradient_of_a_variance_is_that_of_the_dense_inverse():
    edges = np.vstack([np.arange(29)[:, None] + [0, 1], [[1, 3], [2, 20], [7, 28]]])
    sigma = np.random.default_rng(0).uniform(0.5, 2, (32, 1))

    def variances(sigma):
        graph = FactorGraph([Factors(between, edges, np.zeros((32, 1)), sigma=sigma)], fixed=[0])
        start = np.zeros((30, 1))
        return graph.joint_marginals(start, [25]).sum() + graph.marginals(start)[9].sum()

    # With C = (JᵀJ)⁻¹, a row j = a / σ gives ∂Cᵢᵢ/∂σ = 2 (Cj)ᵢ² / σ.
    rows = (np.eye(30)[edges[:, 1]] - np.eye(30)[edges[:, 0]])[:, 1:] / sigma
    shares = rows @ np.linalg.inv(rows.T @ rows)[:, [24, 8]]
    expected = 2 * (shares**2).sum(1, keepdims=True) / sigma
    assert_allclose(jax.jit(jax.grad(variances))(sigma), expected, atol=1e-11)


def test_a_landmark_with_one_bearing_blocks_nothing(driver):
    poses = poses_of(np.array([[0.0, 0, 0], [1, 0, 0]]))
    motion = Factors(between, {"poses": [[0, 1]]}, poses_of(np.array([1.0, 0, 0])), sigma=0.1)
    rays = Factors(bearing, {"poses": [1, 1], "marks": [0, 1]}, [np.pi / 4, 0], sigma=0.01)
    graph = FactorGraph([motion, rays], fixed={"poses": [0]})
    found = driver(graph.marginals)({"poses": poses, "marks": np.array([[3.0, 2.0], [3.0, 0.0]])})
    assert_allclose(found["poses"][1], 0.01 * np.eye(3), atol=1e-12)
    across = 0.1**2 + 2**2 * (0.1**2 + 0.01**2)
    assert_allclose(found["marks"], [np.diag([np.inf, np.inf]), np.diag([np.inf, across])])


@pytest.mark.parametrize("dim", [2, 3])
def test_variables_that_move_together_are_named_and_block_no_other(dim):
    world = World(dim)
    sound = [world.motion(), world.factors("prior", [0])]
    # The points keep their shape, and so can slide together along the one ray.
    gaps = Factors(between, {"points": [[0, 1], [1, 2]]}, np.diff(world.points, axis=0))
    rays = world.factors("bearing", [3])
    ray = rays.replace(
        variables={"poses": [3], "points": [0]}, data=(rays.data[0][:1], rays.data[1])
    )
    graph, poses = FactorGraph([*sound, gaps, ray]), {"poses": range(7)}
    for method in (FactorGraph.marginals, FactorGraph.joint_marginals):
        found, expected = (method(g, world.truth, poses) for g in (graph, FactorGraph(sound)))
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, atol=1e-9, equal_nan=False), found, expected
        )
        with pytest.raises(ValueError, match=r"includes values\['points'\]\[2\] leaves") as error:
            method(graph, world.truth, {"poses": [1], "points": [2]})
        assert "each component" not in str(error.value)
