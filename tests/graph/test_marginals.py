import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxlm import FactorGraph, Factors
from tests.graphs import TRUTH, measurements, optimum, poses_of, ring, whitened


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


@pytest.mark.slow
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
