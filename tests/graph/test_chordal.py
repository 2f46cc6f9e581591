import jaxlie
import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxlm
from jaxlm.graph import between, chordal_start
from tests.graphs import EDGES, TRUTH, poses_of, relative, ring


def test_exact_measurements_give_the_truth_from_any_start():
    start = np.where(np.arange(6)[:, None] == 2, TRUTH, 9.0)
    found = chordal_start(ring(relative(*TRUTH[EDGES.T])), poses_of(start), fixed=[2])
    assert_allclose(found.unit_complex_xy, poses_of(TRUTH).unit_complex_xy, atol=1e-10)


def test_each_component_in_space_keeps_its_first_pose():
    rng = np.random.default_rng(0)
    turns, places = Rotation.random(13, rng), rng.normal(size=(13, 3))
    i, j = np.vstack([EDGES, EDGES + 6]).T

    def rows(turns, places):
        return np.hstack([np.roll(turns.as_quat(), 1, 1), places])

    measured = rows(turns[i].inv() * turns[j], turns[i].inv().apply(places[j] - places[i]))
    factors = jaxlm.Factors(between, np.column_stack([i, j]), jaxlie.SE3(measured), sigma=0.1)
    start = np.where(np.arange(13)[:, None] % 6 == 0, rows(turns, places), np.eye(7)[0])
    found = chordal_start(jaxlm.FactorGraph([factors]), jaxlie.SE3(start)).wxyz_xyz
    assert_allclose(found[:, 4:], places, atol=1e-10)
    assert_allclose(np.abs(np.sum(found[:, :4] * rows(turns, places)[:, :4], 1)), 1)
