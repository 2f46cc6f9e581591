import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from benchmarks.graphs import COSTS, read

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("shared")]


@pytest.mark.parametrize("name", COSTS)
def test_the_default_solve_reaches_the_best_known_cost(name):
    graph, values = read(name)
    sol = graph.solve(values)
    assert sol.success
    assert_allclose(graph.cost(values), COSTS[name][0], rtol=1e-9)
    assert_allclose(sol.cost, COSTS[name][1], rtol=1e-4)


@pytest.mark.parametrize("name", ["intel.g2o.gz", "samples/pose3example.txt"])
def test_gtsam_reads_what_is_written_and_agrees_on_marginals(name, tmp_path):
    import gtsam

    graph, start = read(name)
    poses, is_3d = jaxlm.graph.chordal_start(graph, start), "pose3" in name
    jaxlm.io.write_g2o(tmp_path / "out.g2o", graph.replace(fixed=[0]), poses)
    theirs, values = gtsam.readG2o(str(tmp_path / "out.g2o"), is_3d)
    assert_allclose(theirs.error(values), graph.cost(poses), rtol=1e-9)

    # GTSAM puts the rotation first in three dimensions.
    order = [3, 4, 5, 0, 1, 2] if is_3d else [0, 1, 2]
    first = (values.atPose3 if is_3d else values.atPose2)(0)
    prior = gtsam.PriorFactorPose3 if is_3d else gtsam.PriorFactorPose2
    theirs.add(prior(0, first, gtsam.noiseModel.Isotropic.Sigma(len(order), 1e-7)))
    marginals, chosen = gtsam.Marginals(theirs, values), range(1, len(graph.ids), 3)
    expected = np.array([marginals.marginalCovariance(i)[order][:, order] for i in chosen])
    scale = np.abs(expected).max((1, 2), keepdims=True)
    assert_allclose(graph.marginals(poses, chosen, fixed=[0]) / scale, expected / scale, atol=1e-5)
    with pytest.raises(ValueError, match="Fix a variable"):
        graph.marginals(poses, chosen)
