import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxlm
from benchmarks.graphs import COSTS, GRAPHS, read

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


def test_joint_marginals_of_poses_and_landmarks_agree_with_gtsam(tmp_path):
    import gtsam

    packed = GRAPHS / "samples" / "example.graph.gz"
    graph, start = jaxlm.io.read_g2o(packed)
    best = graph.solve(start, fixed={"poses": [0]}).x
    (tmp_path / "example.graph").write_bytes(gzip.decompress(packed.read_bytes()))
    theirs, values = gtsam.load2D(str(tmp_path / "example.graph"))
    keys = graph.ids["poses"].tolist(), [gtsam.symbol("l", i) for i in graph.ids["points"].tolist()]
    for key, (c, s, x, y) in zip(keys[0], best["poses"].unit_complex_xy, strict=True):
        values.update(key, gtsam.Pose2(x, y, np.arctan2(s, c)))
    steps = gtsam.VectorValues()
    for key, point in zip(keys[1], best["points"], strict=True):
        steps.insert(key, point - values.atPoint2(key))
    theirs.add(
        gtsam.PriorFactorPose2(0, values.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-7))
    )
    chosen = [keys[0][80], keys[0][5], keys[1][3], keys[1][20]]
    joint = gtsam.Marginals(theirs, values.retract(steps)).jointMarginalCovariance(
        gtsam.KeyVector(chosen)
    )
    expected = np.block([[joint.at(i, j) for j in chosen] for i in chosen])
    found = graph.joint_marginals(best, {"poses": [80, 5], "points": [3, 20]}, fixed={"poses": [0]})
    assert_allclose(found, expected, atol=1e-7 * expected.max())
